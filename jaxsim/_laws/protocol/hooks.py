"""The hooks that a distribution implements, from which all its public methods are derived.

They get valid parameters and, unless they say otherwise, points inside the support.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._jax.pytree import Pytree
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log, log_or_minus_inf

# A table's quantiles are trusted down to this many times the least mass that it resolves.
TRUSTED = 1e4


class Traits(NamedTuple):
    """Static facts about a distribution. An operator derives each from its inputs, so none has a
    default.

    The flags are known even under a trace. The others take work, and so are functions.
    """

    atoms: bool  # some single values may have mass
    density: bool
    cdf: bool
    bounded: tuple[bool, bool]  # each end of the support is finite
    resolution: Callable[[], ArrayLike]  # the tail probability below which tails are not known
    # Minus the log of the least probability at which each tail's quantile can be trusted. None
    # leaves that to the resolution.
    neg_log_limits: Callable[[], tuple[ArrayLike, ArrayLike]] | None
    # The distribution is not discrete, and its quantile is known to jump.
    gaps: Callable[[], ArrayLike]

    @classmethod
    def plain(cls, bounded: tuple[bool, bool], *, discrete: bool = False) -> "Traits":
        """Those of a distribution with a density or a mass function, known to the ends of its tails."""
        return cls(discrete, not discrete, True, bounded, lambda: 0.0, None, lambda: False)


class Hooks(Pytree):
    """The base of `Distribution`: what each subclass implements."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of distributions that this object holds."""
        raise NotImplementedError

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw of one distribution: () for a number."""
        return ()

    @property
    def support(self) -> Pair:
        """The lowest and highest values, which may be infinite."""
        raise NotImplementedError

    @property
    def is_discrete(self) -> bool:
        """Whether `log_prob` is a mass and not a density."""
        return False

    @property
    def dtype(self) -> np.dtype:
        """The dtype of draws and quantiles."""
        return self._float

    @property
    def _float(self) -> np.dtype:
        """The dtype of probabilities."""
        raise NotImplementedError

    @property
    def _traits(self) -> Traits:
        """What kind of distribution this is."""
        raise NotImplementedError

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        """A copy that is safe to compute with in `dtype`, and where the original was valid."""
        raise NotImplementedError

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        """Where any x is below and above the range in which tails vary, and x moved into it."""
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        """The log density, or at any x the log mass."""
        raise NotImplementedError

    def _edge_mass(self, x: Array) -> ArrayLike:
        """Zeros with the derivative of any mass that is exactly 0, which its log cannot hold."""
        return 0.0

    def _tails(self, x: Array) -> Pair:
        """P(X <= x) and P(X > x). Write this, or their logs, or both."""
        below, above = self._log_tails(x)
        return jnp.exp(below), jnp.exp(above)

    def _log_tails(self, x: Array) -> Pair:
        """The logs of `_tails`."""
        below, above = self._tails(x)
        return log_or_minus_inf(below), log_or_minus_inf(above)

    def _log_tails_before(self, x: Array) -> Pair:
        """The logs of P(X < x) and P(X >= x) at any x. Only a distribution with atoms is asked."""
        raise NotImplementedError

    def _quantile(self, level: TailProb) -> Array:
        """The smallest x at which the CDF reaches this level."""
        raise NotImplementedError

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        """Points along a new first axis that hold all of a discrete distribution's mass between two
        bounds.

        They may repeat, and have no mass. Very many are thinned. None if they cannot be listed.
        """
        raise NotImplementedError


def widest_float(laws: Iterable[Hooks]) -> np.dtype:
    """The dtype of the probabilities of a distribution that is made from these."""
    return max((law._float for law in laws), key=lambda dtype: dtype.itemsize)


def neg_log_prob_limits(law: Hooks) -> Pair:
    """For the lower and the upper tail, -log of the least probability at which quantiles can be trusted."""
    traits = law._traits
    if traits.neg_log_limits is None:
        return (neg_log_prob_limit(traits.resolution(), law._float),) * 2
    lower, upper = traits.neg_log_limits()
    return jnp.asarray(lower, law._float), jnp.asarray(upper, law._float)


def neg_log_prob_limit(resolution: ArrayLike, dtype: np.dtype) -> Array:
    """That limit, for a table that resolves probabilities down to `resolution`."""
    return -log(TRUSTED * jnp.asarray(resolution, dtype))
