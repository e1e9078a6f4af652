"""The base of the distributions that are made from one other distribution."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers
from jaxsim._jax.tracing import to_device
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import complete_tails, edge_mass_of_tails
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.counts import is_integer, promote
from jaxsim._math.elementary import log_subtract

# The reciprocal of a mass with a log below this would overflow.
LOG_LEAST = -80.0


class Derived(Distribution):
    """A distribution built on `_base`. Its draws have the base's dtype by default. A subclass must
    state its traits.
    """

    _base: Distribution

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(
            self._base.batch_shape, *(v.shape for v in self._parameters_of_operator())
        )

    @property
    def is_discrete(self) -> bool:
        return self._base.is_discrete

    @property
    def dtype(self) -> np.dtype:
        return self._base.dtype

    @property
    def _float(self) -> np.dtype:
        return self._base._float

    def _parameters_of_operator(self) -> tuple[Array, ...]:
        """The parameters that broadcast with the base."""
        raise NotImplementedError

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        base, valid = self._base._checked(dtype)
        return self._replace(_base=base), valid

    def _edge_mass(self, x: Array) -> Array:
        return edge_mass_of_tails(self, x)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        if not self._traits.atoms:
            return super()._inside(x)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        return jnp.zeros(x.shape, bool), jnp.zeros(x.shape, bool), x  # the base has its own ends


class Bounded(Derived):
    """A distribution kept between two bounds, both included."""

    _static: ClassVar[tuple[str, ...]] = ("_cut",)
    _cut: tuple[bool, bool]  # whether each bound is finite
    _lower: Array
    _upper: Array

    @property
    def _bounded(self) -> tuple[bool, bool]:
        lower, upper = self._base._traits.bounded
        return self._cut[0] or lower, self._cut[1] or upper

    def _parameters_of_operator(self) -> tuple[Array, ...]:
        return self._lower, self._upper

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        if not self._traits.atoms:
            return super()._inside(x)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        below = jnp.less(*promote(x, self._lower))
        return below, jnp.greater_equal(*promote(x, self._upper)), x

    def _completed_before(self, x: Array, inner: Pair) -> Pair:
        """`_log_tails_before`, from its values between the bounds."""
        below = jnp.less_equal(*promote(x, self._lower))
        above = jnp.greater(*promote(x, self._upper))
        return complete_tails(self, x, (below, above), inner, -np.inf, 0.0)

    def _base_atoms(self, lower: Array, upper: Array) -> Array | None:
        """The base's `_atoms` between these bounds and its own."""
        bounds = lax.stop_gradient(self._parameters_of_operator())
        return self._base._atoms(
            jnp.maximum(*promote(lower, bounds[0])), jnp.minimum(*promote(upper, bounds[1]))
        )

    def _outside(self, x: Array) -> Array:
        """Where x is outside the bounds."""
        return jnp.less(*promote(x, self._lower)) | jnp.greater(*promote(x, self._upper))


def given_bounds(lower: Numbers | None, upper: Numbers | None) -> list[Array | np.ndarray]:
    """The arguments as arrays, with an infinity for None."""
    given = ("lower", lower, -np.inf), ("upper", upper, np.inf)
    return [checks.as_array(name, none if v is None else v) for name, v, none in given]


def as_bounds(given: list[Array | np.ndarray], dist: Distribution, whole: bool) -> list[Array]:
    """Checked bounds. Those of counts are integers if they can be, since a float32 would round them."""

    def one(name: str, value: Array | np.ndarray) -> Array:
        if isinstance(value, Array):
            fits = whole and is_integer(value)
        else:
            fits = whole and bool(np.all((value == np.floor(value)) & (abs(value) < 2**31)))
        if fits:
            return to_device(value.astype(dist.dtype))
        return checks.parameter(name, value, checks.NUMBER, checks.working_dtype(dist._float))

    with jax.ensure_compile_time_eval():  # known bounds stay known, for NumPyro to list
        return [
            one(name, checks.to_host(v)) for name, v in zip(("lower", "upper"), given, strict=True)
        ]


def log_between(start: Pair, end: Pair) -> Pair:
    """The log mass between two points, from their log tails, and the log of the larger tail in the
    difference.
    """
    from_below = end[0] < start[1]
    larger = jnp.where(from_below, end[0], start[1])
    smaller, other = (jnp.where(from_below, start[i], end[1 - i]) for i in (0, 1))
    logs = log_subtract(larger, smaller)
    # Where the smaller tail is 0, the other has its derivative.
    lost = (smaller == -np.inf) & (other == 0) & (logs > LOG_LEAST)
    return logs + jnp.where(lost, other, 0) * jnp.exp(-jnp.where(lost, logs, 0)), larger
