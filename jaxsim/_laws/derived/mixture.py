"""Finite mixtures, of distributions of numbers or of vectors."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.arrays import as_weights
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._core.bits import subkey_words, to_key
from jaxsim._core.words import Words
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._jax.tiered import tiered
from jaxsim._laws.data.discrete import Discrete, discrete
from jaxsim._laws.derived.derived import log_between
from jaxsim._laws.derived.mapped import rounding_map
from jaxsim._laws.derived.selection import gather_parameters, select
from jaxsim._laws.named.count_distribution import CountDistribution
from jaxsim._laws.protocol.distribution import (
    Distribution,
    Unavailable,
    as_distribution,
    widened_expectation,
)
from jaxsim._laws.protocol.extended import (
    edge_mass_of_tails,
    event_axes,
    log_prob,
    log_tails,
    log_tails_before,
    quantile,
)
from jaxsim._laws.protocol.families import Families, representatives
from jaxsim._laws.protocol.hooks import Traits, widest_float
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.solve import implicit_quantile, solve_quantile
from jaxsim._laws.protocol.sums import weighted_sum
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._laws.protocol.vector import Vector, refuse_pathwise_derivative
from jaxsim._math.counts import is_integer, promote, saturating_cast
from jaxsim._math.elementary import (
    floor_power_of_two,
    log,
    log_add,
    log_or_minus_inf,
    with_derivative_of,
)
from jaxsim._math.search import first_value, search, take

T = TypeVar("T")

# Up to this many components are not stacked, and are added in turn: all of that is one kernel.
_FEW = 4
# A derivative is held under the exponential of this, so that an unused one is 0 and not NaN.
_LOG_LARGEST = 80.0
# Beside a density, a step of the CDF is an atom if its share of the tail has a log above this.
_LOG_LEAST_STEP = -9.0
_WEIGHTS = "the weights of a mixture of vectors"


def _leading(rows: Array, ndim: int) -> Array:
    """An array with a row for each component, whose rows are given `ndim` axes by broadcasting."""
    return jnp.expand_dims(rows, range(1, ndim + 2 - rows.ndim))


def _log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) along a first axis, with no NaN gradient where every term is -inf."""
    if len(terms) <= _FEW:
        return functools.reduce(log_add, terms)
    top = lax.stop_gradient(terms).max(axis=0)
    top = jnp.where(jnp.isfinite(top), top, 0)
    return top + log_or_minus_inf(jnp.exp(terms - top[None]).sum(axis=0))


class Mixture(Distribution):
    """A draw from a component chosen at random. Build one with `mixture`."""

    _has_moments_of_parts = True
    _components: tuple[Distribution, ...] | Families[Distribution]  # the latter in a checked copy
    _choice: Discrete

    @property
    def _families(self) -> Families[Distribution]:
        return Families.of(self._components, _FEW + 1)

    @property
    def _representatives(self) -> Sequence[Distribution]:
        return representatives(self._components)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*{d.batch_shape for d in (self._choice, *self._representatives)})

    @property
    def is_discrete(self) -> bool:
        return all(d.is_discrete for d in self._representatives)

    @property
    def dtype(self) -> np.dtype:
        return checks.default_int() if all(map(is_integer, self._representatives)) else self._float

    @property
    def support(self) -> Pair:
        return _outermost_ends(self)

    @property
    def _float(self) -> np.dtype:
        return widest_float(self._representatives)

    @property
    def _traits(self) -> Traits:
        parts = [d._traits for d in self._representatives]
        lower, upper = zip(*(t.bounded for t in parts), strict=True)

        def resolution() -> Array:
            return self._each(lambda d: d._traits.resolution(), self.batch_shape).sum(axis=0)

        def gaps() -> Array:
            return self._has_gap() | self._families.map(lambda d: jnp.any(d._traits.gaps())).any()

        return Traits(
            atoms=any(t.atoms for t in parts),
            density=all(t.density for t in parts),
            cdf=all(t.cdf for t in parts),
            bounded=(all(lower), all(upper)),
            resolution=resolution,
            neg_log_limits=None,
            gaps=gaps,
        )

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = self._families.checked(lambda law: law._checked(dtype))
        return self._replace(_components=safe), valid & self._choice._valid

    def _each(self, method: Callable[[Distribution], ArrayLike], shape: tuple[int, ...]) -> Array:
        """`method` of each component along a first axis, as floats of this shape."""
        return self._each_of(lambda law: [method(law)], shape)[0]

    def _each_of(
        self, method: Callable[[Distribution], Sequence[ArrayLike]], shape: tuple[int, ...]
    ) -> list[Array]:
        """`_each`, for a method with several results."""

        def broadcast(v: ArrayLike) -> Array:
            return jnp.broadcast_to(jnp.asarray(v).astype(self._float), shape)

        return self._families.map(
            lambda law: list(map(broadcast, method(law))), size=math.prod(shape)
        )

    def _weighted(self, logs: Array, zeros: Array) -> Array:
        """The log of the weighted sum of exp(logs) along a first axis.

        Where a log is -inf, the same element of `zeros` has the derivative of its exponential.
        """
        log_weights = jnp.moveaxis(self._choice._log_p.astype(self._float), -1, 0)
        log_weights, weights = (_leading(v, logs.ndim - 1) for v in (log_weights, self._weights()))
        total = _log_sum(log_weights + jnp.where(log_weights > -np.inf, logs, 0))
        some = jnp.isfinite(total)

        def share(log_value: ArrayLike, used: Array) -> Array:
            gap = jnp.where(used & some, log_value, 0) - jnp.where(used & some, total, 0)
            return jnp.where(used & some, jnp.exp(jnp.minimum(gap, _LOG_LARGEST)), 0)

        unweighted = share(logs, (log_weights == -np.inf) & jnp.isfinite(logs))
        lost = weights * (unweighted + zeros * share(0.0, logs == -np.inf))
        return with_derivative_of(total, total + jnp.log1p(lost.sum(axis=0)))

    def _weights(self) -> Array:
        """The components' probabilities, along a first axis."""
        return jnp.moveaxis(self._choice._masses_with_derivative().astype(self._float), -1, 0)

    def _chosen(self, chosen: Array, method: Callable[[Distribution], T]) -> T:
        """For each element of `chosen`, `method` of that component there."""
        return select(self._families, chosen, method)

    def _drawn(
        self, key: Array, shape: tuple[int, ...], draw: Callable[[Distribution, Array], T]
    ) -> tuple[Array, T]:
        """The component that each draw comes from, and what `draw(component, key)` gives there."""
        words = subkey_words(key, len(self._components) + 1)
        chosen = self._choice._sample(to_key(Words(words.high[-1], words.low[-1])), shape)
        components, among_them = gather_parameters(self._families, chosen)
        return chosen, select(
            components, among_them, lambda law, key_words: draw(law, to_key(key_words)), words
        )

    def _plain_draws(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws, with no derivative in the weights."""
        dtype = self.dtype
        return self._drawn(key, shape, lambda law, key: law._sample(key, shape).astype(dtype))[1]

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        x = self._plain_draws(key, shape)
        if self._traits.atoms:
            return x
        # A choice has no derivative, so let the weights move the draw as they move its quantile.
        weights_only = self._replace(_components=lax.stop_gradient(self._components))
        return with_derivative_of(x, x + implicit_quantile(weights_only, jnp.zeros_like(x), x))

    def _has_gap(self) -> Array:
        """Whether the components' supports leave a gap, at which the quantile function jumps."""
        lower, upper = self._each_of(lambda law: law.support, self.batch_shape)
        spread = self._each(lambda law: not law.is_discrete, self.batch_shape) > 0
        covered = (
            (lower[:, None] < lower[None]) & (upper[:, None] >= lower[None]) & spread[:, None]
        ).any(0)
        beyond = (upper > jnp.where(spread, upper, -np.inf).max(0)).any()
        return (~covered & (lower > lower.min(0))).any() | beyond

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        # Each component has its own ends.
        return (
            jnp.zeros(x.shape, bool),
            jnp.zeros(x.shape, bool),
            x,
        )

    def _log_prob(self, x: Array) -> Array:
        if self._traits.atoms and not self.is_discrete:
            raise Unavailable(
                "a mixture of discrete and continuous parts has neither a density nor a mass "
                "function; for a distribution of one number use cdf, or else log_prob of each component"
            )
        shape = x.shape[: x.ndim - len(self.event_shape)]
        logs, zeros = self._each_of(lambda law: (log_prob(law, x), law._edge_mass(x)), shape)
        if (
            self.is_discrete
            and not self.event_shape
            and any(map(rounding_map, self._representatives))
        ):
            logs = self._with_near_atoms(x, logs)
        return self._weighted(logs, zeros)

    def _with_near_atoms(self, x: Array, logs: Array) -> Array:
        """The components' log masses at x, counting each atom that is within a mapped component's
        rounding of x.
        """
        at = lax.stop_gradient(x).astype(self._float)

        def rounding_of(law: Distribution) -> ArrayLike:
            rounding = rounding_map(lax.stop_gradient(law))
            return rounding._slack(at) if rounding else 0.0

        slack = jnp.where(logs > -np.inf, self._each(rounding_of, at.shape), 0).max(axis=0)

        def near(law: Distribution, log_mass: Array) -> Array:
            if rounding_map(law):
                return log_mass
            around = log_between(log_tails_before(law, at - slack), log_tails(law, at + slack))[0]
            return jnp.where(
                (log_mass == -np.inf) & (slack > 0), around.astype(log_mass.dtype), log_mass
            )

        return self._families.map(near, logs)

    def _edge_mass(self, x: Array) -> Array:
        return edge_mass_of_tails(self, x)

    def _log_tails(self, x: Array) -> Pair:
        return self._weighted_tails(*self._each_of(lambda law: log_tails(law, x), x.shape))

    def _log_tails_before(self, x: Array) -> Pair:
        return self._weighted_tails(*self._each_of(lambda law: log_tails_before(law, x), x.shape))

    def _weighted_tails(self, below: Array, above: Array) -> Pair:
        """The mixture's log tails, from those of its components along a first axis."""
        lower, upper = (
            self._weighted(tail, jnp.where(other == 0, -other, 0))
            for tail, other in ((below, above), (above, below))
        )
        return (  # the weights may not add up to exactly 1
            with_derivative_of(jnp.where(upper == -np.inf, 0, lower), lower),
            with_derivative_of(jnp.where(lower == -np.inf, 0, upper), upper),
        )

    def _average(self, rows: Array) -> Array:
        """The weighted sum along a first axis, after which come the batch axes and any others."""
        batch = self.batch_shape
        flat = rows.reshape(len(rows), *batch, math.prod(rows.shape[1 + len(batch) :]))
        weights = _leading(self._weights(), len(batch))
        return weighted_sum(weights, flat).reshape(rows.shape[1:])

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        families = self._families
        parts = families.by_group(lambda law: law._atoms(lower, upper))
        known = [
            (v if len(positions) == 1 else v.reshape(-1, *v.shape[2:])).astype(self.dtype)
            for v, positions in zip(parts, families.positions, strict=True)
            if v is not None
        ]
        return jnp.concatenate(known) if len(known) == len(parts) else None

    def _expect(self, values: Integrand) -> Array:
        batch, dtype = self.batch_shape, self._float
        return self._average(
            self._families.map(lambda law: widened_expectation(law, batch, values).astype(dtype))
        )

    def _moments(self, moment: Callable[[Distribution], Array]) -> Array:
        """A moment of each component, along a first axis."""
        return self._each(moment, self.batch_shape + self.event_shape)

    def _mean(self) -> Array:
        return self._average(self._moments(lambda law: law._mean()))

    def _variance(self) -> Array:
        means = self._moments(lambda law: law._mean())
        mean = self._average(means)
        centre = jnp.where(jnp.isfinite(mean), mean, 0)
        whole = jnp.where(abs(centre) < 2**30, jnp.round(centre), 0)
        origin = lax.stop_gradient(whole if is_integer(self) else centre)

        def offset(law: Distribution, mean: Array) -> Array:
            if isinstance(law, CountDistribution) and is_integer(self):
                return law._mean_from(saturating_cast(origin, self.dtype)).astype(mean.dtype)
            return mean - origin

        offsets = self._families.map(offset, means)
        rest = jnp.where(jnp.isfinite(mean), self._average(offsets), 0)
        return self._average(self._moments(lambda law: law._variance()) + (offsets - rest) ** 2)

    def _search(self, level: TailProb) -> Array:
        """The quantile by bisection on the CDF, with no derivative."""

        def reached(x: Array) -> Array:
            return level.reached_by(*log_tails(self, x), ties=self._traits.atoms)

        return first_value(reached, level.p.shape, self.dtype)

    def _on_atoms(self, x: Array) -> Array:
        """Where x is a component's atom it takes that value, and moves with it."""
        if not self._traits.atoms:
            return x
        point = lax.stop_gradient(x)

        def atom_of(law: Distribution, weight: Array) -> Pair:
            if not law._traits.atoms:
                return jnp.zeros(x.shape, bool), point
            fixed = lax.stop_gradient(law)
            before = log_tails_before(fixed, point)
            at = log_tails(fixed, point)
            mass, tail = log_between(before, at)
            here = (weight > 0) & (mass > (-np.inf if law.is_discrete else tail + _LOG_LEAST_STEP))
            middle = (log_add(a, b) - math.log(2) for a, b in zip(before, at, strict=True))
            level = TailProb.of_logs(*(jnp.where(here, v, -math.log(2)) for v in middle))
            atom = point if is_integer(law) else quantile(law, level.astype(law._float))
            return here, atom.astype(x.dtype)

        here, atoms = self._families.map(atom_of, lax.stop_gradient(self._weights()))
        last = len(here) - 1 - here[::-1].argmax(axis=0)
        return jnp.where(here.any(axis=0), take(jnp.moveaxis(atoms, 0, -1), last), x)

    def _quantile(self, level: TailProb) -> Array:
        if not self.is_discrete:
            return self._on_atoms(solve_quantile(self, level, Mixture._search))
        x = lax.stop_gradient(self)._search(lax.stop_gradient(level))
        return x if is_integer(self) else self._on_atoms(x)

    def __repr__(self) -> str:
        return f"mixture({list(self._representatives)!r}, weights={show(jnp.exp(self._choice._log_p))})"


@tiered
def _outermost_ends(law: Mixture) -> Pair:
    """The lowest and highest ends of the components that have some weight."""
    families = law._families
    logs = jnp.expand_dims(law._choice._log_p, [axis - 1 for axis in event_axes(law)])
    examples = [d.support for d in families.representatives()]

    def outermost(side: int) -> Array:
        ends_of_families = [ends[side] for ends in examples]
        shape = np.broadcast_shapes(logs.shape[:-1], *(v.shape for v in ends_of_families))
        dtype = functools.reduce(lambda a, b: promote(a, b)[0], ends_of_families).dtype
        ends = families.map(lambda d: jnp.broadcast_to(d.support[side].astype(dtype), shape))
        used = jnp.broadcast_to(
            _leading(jnp.moveaxis(logs, -1, 0), len(shape)) > -np.inf, ends.shape
        )
        ends = jnp.where(used, ends, take(jnp.moveaxis(ends, 0, -1), used.argmax(axis=0)))
        return ends.max(axis=0) if side else ends.min(axis=0)

    with jax.numpy_rank_promotion("allow"):
        return outermost(0), outermost(1)


class VectorMixture(Vector, Mixture):
    """A mixture of distributions of vectors. Gradients in its weights use the score function."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._representatives[0].event_shape

    @property
    def _bounded_axes(self) -> tuple[tuple[bool, bool], ...]:
        ends = np.all([cast(Vector, d)._bounded_axes for d in self._representatives], axis=0)
        return tuple((bool(lower), bool(upper)) for lower, upper in ends)

    @property
    def _traits(self) -> Traits:
        return super(Vector, self)._traits._replace(bounded=super()._traits.bounded)

    def _chosen_by(self, level: TailProb) -> tuple[Array, TailProb]:
        """A component, and a level whose first coordinate is uniform again.

        The choice goes by the place of that coordinate within its octave, so every component
        keeps both its tails at the ends of the unit interval.
        """
        choice = lax.stop_gradient(self._choice)
        level = level.inside()
        first = lax.stop_gradient(level.p[..., 0])
        octave = floor_power_of_two(jnp, jnp.maximum(first, np.finfo(first.dtype).tiny))
        place = jnp.clip(first / octave - 1, 0, 1).astype(choice._float)
        cell = search(lambda read: read(choice._below) > place, choice._cells, place.shape)
        start = jnp.where(cell > 0, take(choice._below, cell - 1), 0)
        stretch = 1 / (take(choice._below, cell) - start).astype(first.dtype)
        p = jnp.minimum(
            octave + (level.p[..., 0] - octave * (1 + start.astype(first.dtype))) * stretch,
            2 * octave,
        )
        p = jnp.maximum(p, octave)
        return cell, TailProb(
            level.p.at[..., 0].set(p), level.log_p.at[..., 0].set(log(p)), level.upper
        )

    def _quantile(self, level: TailProb) -> Array:
        refuse_pathwise_derivative(_WEIGHTS, self._choice)
        cell, inner_level = self._chosen_by(level)
        dtype = self.dtype
        return self._chosen(
            cell, lambda law: quantile(law, inner_level.astype(law._float)).astype(dtype)
        )

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        refuse_pathwise_derivative(_WEIGHTS, self._choice)
        return self._plain_draws(key, shape)

    def _expect(self, values: Integrand) -> Array:
        return Distribution._expect(self, values)


def mixture(components: Sequence[Distribution | SciPyLaw], weights: Numbers) -> Distribution:
    """The distribution of a draw from `components[i]`, chosen in proportion to `weights[i]`.

    Components may be of any kind, and their batch shapes broadcast with the weights' leading
    axes. Components of one family are computed as one batch. A draw costs one draw from every
    component, or one in all from 8 or more of a named family. Quantiles bisect the CDF.

    Args:
        components: a list of distributions, all of numbers or all of vectors of one length.
        weights: a non-negative weight for each, along a last axis.

    Returns:
        The mixture, which is discrete if every component is.

    Example:
        >>> two = js.mixture([js.Normal(0, 1), js.Normal(20, 1)], [1, 3])
        >>> round(float(two.cdf(10)), 6)
        0.25
    """
    if isinstance(components, Distribution):
        raise TypeError("components must be a list of distributions")
    parts = tuple(as_distribution("each component", d, vectors=True) for d in components)
    choice = discrete(as_weights("weights", weights))
    if choice._cells != len(parts):
        raise ValueError(f"got {len(parts)} components but {choice._cells} weights")
    shapes = {f"component {i}": d.batch_shape for i, d in enumerate(parts)}
    checks.broadcast_shape({"weights": choice.batch_shape, **shapes})
    if len(events := {d.event_shape for d in parts}) > 1:
        raise ValueError(f"components must have one event_shape, got {sorted(events)}")
    if len(parts[0].event_shape) > 1:
        raise ValueError("components must draw numbers or vectors; pick among matrices inside fn")
    return (VectorMixture if parts[0].event_shape else Mixture)(_components=parts, _choice=choice)
