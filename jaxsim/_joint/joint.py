"""`joint`: marginal distributions, tied by a copula."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._core.bits import subkey_words, to_key
from jaxsim._core.layout import call_unfused
from jaxsim._core.words import Words
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._jax.tiered import tiered
from jaxsim._joint.copula import Copula, coordinates_first
from jaxsim._joint.elliptical import Gaussian
from jaxsim._laws.named.lognormal import LogNormal
from jaxsim._laws.named.normal import Normal, level_of_z
from jaxsim._laws.protocol.distribution import Distribution, Unavailable, as_distribution
from jaxsim._laws.protocol.extended import log_prob, log_tails, quantile
from jaxsim._laws.protocol.families import Families, representatives
from jaxsim._laws.protocol.hooks import Traits, widest_float
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._laws.protocol.vector import Vector, refuse_pathwise_derivative
from jaxsim._math.elementary import nan_derivative_unless

T = TypeVar("T")


class Joint(Vector):
    """The distribution of a vector, from its marginals and a copula. Build one with `joint`.

    Attributes:
        marginals: the distribution of each coordinate.
        copula: what ties them, or None if they are independent.
    """

    _has_moments_of_parts = True
    marginals: tuple[Distribution, ...]  # or in a checked copy, their `Families`
    copula: Copula | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(d.batch_shape for d in self._parts))

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (len(self.marginals),)

    @property
    def is_discrete(self) -> bool:
        return all(d.is_discrete for d in self._representatives)

    @property
    def dtype(self) -> np.dtype:
        whole = all(jnp.issubdtype(d.dtype, jnp.integer) for d in self._representatives)
        return checks.default_int() if whole else self._float

    @property
    def support(self) -> Pair:
        return _corners(self)

    @property
    def _float(self) -> np.dtype:
        return widest_float(self._parts)

    @property
    def _traits(self) -> Traits:
        atoms = any(d._traits.atoms for d in self._representatives)
        return super()._traits._replace(atoms=atoms, density=not atoms)

    @property
    def _parts(self) -> tuple[Distribution, ...]:
        """One marginal of each family, and the copula."""
        return (
            tuple(self._representatives)
            if self.copula is None
            else (*self._representatives, self.copula)
        )

    @property
    def _representatives(self) -> Sequence[Distribution]:
        return representatives(self.marginals)

    def _each(self, method: Callable[..., T], *rows: object) -> T:
        """`method(marginal, *its rows)` for each marginal, along a first axis."""
        families = Families.of(self.marginals)
        return families.stack(families.by_group(method, *rows, call=call_unfused))

    @property
    def _has_counts(self) -> bool:
        return any(d.is_discrete for d in self._representatives)

    @property
    def _bounded_axes(self) -> tuple[tuple[bool, bool], ...]:
        bounded = [d._traits.bounded for d in self._representatives]
        stacked = self.marginals
        return tuple(stacked.per_member(bounded) if isinstance(stacked, Families) else bounded)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = Families.of(self.marginals).checked(lambda law: law._checked(dtype))
        copula, is_valid = self.copula._checked(dtype) if self.copula else (None, jnp.asarray(True))
        return self._replace(marginals=safe, copula=copula), valid & is_valid

    def _for_pathwise_draws(self) -> Self:
        """The distribution for pathwise draws. It refuses derivatives that a discrete marginal or a
        gap would bias.
        """
        families = Families.of(self.marginals)
        counts = [d for d in families.groups if jnp.issubdtype(d.dtype, jnp.integer)]
        refuse_pathwise_derivative("the parameters of a count that is part of a vector", counts)
        if self._has_counts:
            return self._replace(
                copula=refuse_pathwise_derivative(
                    "a copula that has a discrete marginal", self.copula
                )
            )
        if not checks.is_traced(self.copula):
            return self
        smooth = families.all(families.by_group(lambda law: ~jnp.any(law._traits.gaps())))
        return self._replace(
            copula=jax.tree.map(
                lambda v: v if v.dtype == bool else nan_derivative_unless(smooth, v), self.copula
            )
        )

    def _at_levels(self, level: TailProb) -> Array:
        """Each marginal's quantile, at probabilities whose coordinates lie along a first axis."""

        def one(law: Distribution, level: TailProb) -> Array:
            return quantile(law, level.astype(law._float)).astype(self.dtype)

        return jnp.moveaxis(self._each(one, level), 0, -1)

    def _through_copula(self, level: TailProb) -> TailProb:
        """Dependent uniforms from independent ones, with coordinates first."""
        level = coordinates_first(level)
        if self.copula is None:
            return level
        return call_unfused(self.copula._conditionals, level.astype(self.copula._float).inside())

    def _quantile(self, level: TailProb) -> Array:
        return self._at_levels(self._for_pathwise_draws()._through_copula(level))

    def _at_normals(self, z: Array) -> Array:
        """Each marginal's quantile, at the probabilities of these standard normals."""

        def one(law: Distribution, z: Array) -> Array:
            if isinstance(law, Normal | LogNormal):  # which need no tail in between
                return law._at_z(z.astype(law._float)).astype(self.dtype)
            return quantile(law, level_of_z(z).astype(law._float)).astype(self.dtype)

        return jnp.moveaxis(self._each(one, z), 0, -1)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        copula = self._for_pathwise_draws().copula
        if type(copula) is Gaussian:
            return self._at_normals(copula._normals(copula._source(key, shape)))
        if copula is not None:
            return self._at_levels(copula._drawn(key, shape))

        def one(law: Distribution, words: Words) -> Array:
            return law._sample(to_key(words), shape).astype(self.dtype)

        return jnp.moveaxis(self._each(one, subkey_words(key, len(self.marginals))), 0, -1)

    def _log_copula_density(self, level: TailProb) -> Array:
        """The copula's log density."""
        if self.copula is None:
            return jnp.zeros((), self._float)
        level = level.astype(self.copula._float).inside()
        return self.copula._log_density(level).astype(self._float)

    def _log_prob(self, x: Array) -> Array:
        if self.copula is not None and self._traits.atoms:
            raise Unavailable(
                "log_prob under a copula needs a density for every marginal; use estimate for the "
                "probability of an event, or log_prob of each of the marginals"
            )
        x = jnp.moveaxis(x, -1, 0)
        logs = self._each(lambda law, x: log_prob(law, x).astype(self._float), x)
        none = (logs == -np.inf).any(0)
        if self.copula is None:
            return jnp.where(none, -np.inf, logs.sum(0))
        level = self._each(
            lambda law, x: TailProb.of_logs(*log_tails(law, x)).astype(self._float), x
        )
        return jnp.where(none, -np.inf, logs.sum(0) + self._log_copula_density(level))

    def _of_marginals(self, moment: Callable[[Distribution], Array]) -> Array:
        """A moment of each marginal, along a last axis."""

        def one(law: Distribution) -> Array:
            return jnp.broadcast_to(moment(law).astype(self._float), self.batch_shape)

        return jnp.moveaxis(self._each(one), 0, -1)

    def _mean(self) -> Array:
        return self._of_marginals(lambda law: law._mean())

    def _variance(self) -> Array:
        return self._of_marginals(lambda law: law._variance())

    def _entropy(self) -> Array:
        if self.copula is not None and self._traits.atoms:
            return super()._entropy()
        total = self._of_marginals(lambda law: law._entropy()).sum(-1)
        return total if self.copula is None else total + self.copula._entropy().astype(self._float)

    def __repr__(self) -> str:
        return f"joint({list(self.marginals)!r}, copula={self.copula!r})"


@tiered
def _corners(law: Joint) -> Pair:
    """The lower and upper corners of the support."""
    families = Families.of(law.marginals)
    shape = np.broadcast_shapes(
        *(end.shape for d in families.representatives() for end in d.support)
    )

    def ends(marginal: Distribution) -> list[Array]:
        return [jnp.broadcast_to(end.astype(law._float), shape) for end in marginal.support]

    lower, upper = (jnp.moveaxis(v, 0, -1) for v in families.map(ends))
    return lower, upper


def joint(marginals: Sequence[Distribution | SciPyLaw], copula: Copula | None = None) -> Joint:
    """The distribution of a vector whose coordinates have these distributions, and depend on each
    other as a copula says.

    Each tail of the copula reaches the marginal's quantile from its own side, so extremes keep
    their digits.

    Args:
        marginals: a distribution of one number for each coordinate. Under a copula each needs a
            `ppf`.
        copula: one of `jaxsim.copula`. By default the coordinates are independent.

    Returns:
        The distribution, with draws along a last axis: integers if every marginal's are, and
        otherwise floats.

    Example:
        >>> losses = js.joint([js.LogNormal(), js.Pareto(3)], js.copula.gumbel(2))
        >>> losses.sample(random.key(0), 5).shape, float(losses.marginals[1].mean())
        ((5, 2), 1.5)
    """
    if not isinstance(marginals, Sequence) or not marginals:
        raise TypeError(
            f"marginals must be a list with a distribution for each coordinate, got {marginals!r}"
        )
    laws = tuple(as_distribution(f"marginal {i}", d) for i, d in enumerate(marginals))
    if copula is not None and not isinstance(copula, Copula):
        raise TypeError(
            f"copula must be one of jaxsim.copula, such as copula.gaussian(corr); got {copula!r}"
        )
    if copula is not None and copula.event_shape != (len(laws),):
        raise ValueError(
            f"got {len(laws)} marginals, but the copula has {copula.event_shape[0]} coordinates; "
            f"give it dim={len(laws)}, or a matrix of that size"
        )
    if copula is not None:  # which draws by inversion
        laws = tuple(d._with_tables() for d in laws)
    shapes = {f"marginal {i}": d.batch_shape for i, d in enumerate(laws)}
    checks.broadcast_shape(shapes | {"copula": () if copula is None else copula.batch_shape})
    return Joint(marginals=laws, copula=copula)
