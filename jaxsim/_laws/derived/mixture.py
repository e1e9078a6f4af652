"""Finite mixtures, of laws of numbers or of vectors."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.arrays import as_weights
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._core.bits import subkeys
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._laws.data.discrete import Discrete, discrete
from jaxsim._laws.derived.derived import log_between
from jaxsim._laws.derived.mapped import rounding_map
from jaxsim._laws.named.lattice import Lattice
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
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._laws.protocol.solve import implicit, solved
from jaxsim._laws.protocol.sums import weighted_sum
from jaxsim._laws.protocol.vector import Vector, without_path
from jaxsim._math.counts import comparable, is_whole, saturate
from jaxsim._math.elementary import log, log_add, power_below, with_derivative_of
from jaxsim._math.search import first_value, search, take

# A derivative is held under the exponential of this, so that an unused one is 0 and not NaN.
_LOG_LARGEST = 80.0
# Beside a density, a step of the CDF is an atom if its share of the tail has a log above this.
_LOG_LEAST_STEP = -9.0
_WEIGHTS = "the weights of a mixture of vectors"


class Mixture(Distribution):
    """A draw from a component chosen at random. Build one with `mixture`."""

    _components: tuple[Distribution, ...]
    _choice: Discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(d.batch_shape for d in (self._choice, *self._components)))

    @property
    def is_discrete(self) -> bool:
        return all(d.is_discrete for d in self._components)

    @property
    def dtype(self) -> np.dtype:
        whole = all(is_whole(d) for d in self._components)
        return checks.default_int() if whole else self._float

    @property
    def support(self) -> Pair:
        def outermost(side: int, pick: Callable[[Array, Array], Array]) -> Array:
            ends = [d.support[side] for d in self._components]
            logs = jnp.expand_dims(self._choice._log_p, [axis - 1 for axis in event_axes(self)])
            used = [logs[..., i] > -np.inf for i in range(len(ends))]
            end, seen = ends[0], used[0]
            for other, counts in zip(ends[1:], used[1:], strict=True):
                end, other = comparable(end, other)
                end = jnp.where(counts, jnp.where(seen, pick(end, other), other), end)
                seen |= counts
            return end

        with jax.numpy_rank_promotion("allow"):
            return outermost(0, jnp.minimum), outermost(1, jnp.maximum)

    @property
    def _float(self) -> np.dtype:
        return max((d._float for d in self._components), key=lambda dtype: dtype.itemsize)

    @property
    def _traits(self) -> Traits:
        parts = [d._traits for d in self._components]
        lower, upper = zip(*(t.bounded for t in parts), strict=True)
        return Traits(
            atoms=any(t.atoms for t in parts),
            density=all(t.density for t in parts),
            cdf=all(t.cdf for t in parts),
            bounded=(all(lower), all(upper)),
            resolution=lambda: sum(jnp.asarray(t.resolution(), self._float) for t in parts),
            depths=None,
            gaps=lambda: jnp.array([self._has_gap(), *(t.gaps() for t in parts)]).any(),
        )

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = zip(*(d._checked(dtype) for d in self._components), strict=True)
        return self._replace(_components=safe), functools.reduce(
            jnp.logical_and, valid, self._choice._valid
        )

    def _weighted(self, logs: Sequence[Array], zeros: Sequence[ArrayLike]) -> Array:
        """The log of the weighted sum. Where a log is -inf, one of the `zeros` has its derivative."""
        log_weights = jnp.moveaxis(self._choice._log_p.astype(self._float), -1, 0)
        logs = [v.astype(self._float) for v in logs]
        terms = (w + jnp.where(w > -np.inf, v, 0) for w, v in zip(log_weights, logs, strict=True))
        total = functools.reduce(log_add, terms)
        some = jnp.isfinite(total)

        def share(log_value: ArrayLike, used: Array) -> Array:
            gap = jnp.where(used & some, log_value, 0) - jnp.where(used & some, total, 0)
            return jnp.where(used & some, jnp.exp(jnp.minimum(gap, _LOG_LARGEST)), 0)

        lost = sum(
            p
            * (
                share(v, (w == -np.inf) & jnp.isfinite(v))
                + jnp.asarray(zero, self._float) * share(0.0, v == -np.inf)
            )
            for p, w, v, zero in zip(self._weights(), log_weights, logs, zeros, strict=True)
        )
        return with_derivative_of(total, total + jnp.log1p(lost))

    def _weights(self) -> Array:
        return jnp.moveaxis(self._choice._linear().astype(self._float), -1, 0)

    def _chosen(self, chosen: Array, draws: Sequence[Array]) -> Array:
        """One component's draw in each slot."""
        x = [v.astype(self.dtype) for v in draws]
        chosen = jnp.expand_dims(chosen.astype(np.int32), range(chosen.ndim, x[0].ndim))
        return lax.select_n(jnp.broadcast_to(chosen, x[0].shape), *x)

    def _drawn(self, key: Array, shape: tuple[int, ...]) -> Array:
        keys = subkeys(key, len(self._components) + 1)
        draws = [d._sample(keys[i], shape) for i, d in enumerate(self._components)]
        return self._chosen(self._choice._sample(keys[-1], shape), draws)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        x = self._drawn(key, shape)
        if self._traits.atoms:
            return x
        # A choice has no derivative, so let the weights move the draw as they move its quantile.
        weights_only = self._replace(_components=lax.stop_gradient(self._components))
        return with_derivative_of(x, x + implicit(weights_only, jnp.zeros_like(x), x))

    def _has_gap(self) -> Array:
        """Whether some component starts beyond the reach of all that start before it."""
        lower, upper = (
            jnp.stack(
                [
                    jnp.broadcast_to(d.support[i].astype(self._float), self.batch_shape)
                    for d in self._components
                ]
            )
            for i in (0, 1)
        )
        spread = np.array([not d.is_discrete for d in self._components]).reshape(
            -1, *[1] * len(self.batch_shape)
        )
        covered = (
            (lower[:, None] < lower[None]) & (upper[:, None] >= lower[None]) & spread[:, None]
        ).any(0)
        beyond = (upper > jnp.where(spread, upper, -np.inf).max(0)).any()
        return (~covered & (lower > lower.min(0))).any() | beyond

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        return (
            jnp.zeros(x.shape, bool),
            jnp.zeros(x.shape, bool),
            x,
        )  # each component has its own ends

    def _log_prob(self, x: Array) -> Array:
        if self._traits.atoms and not self.is_discrete:
            raise Unavailable(
                "a mixture of discrete and continuous parts has neither a density nor a mass "
                "function; for a law of one number use cdf, or else log_prob of each component"
            )
        logs = [log_prob(d, x) for d in self._components]
        if self.is_discrete and not self.event_shape:
            logs = self._with_near_atoms(x, logs)
        return self._weighted(logs, [d._edge_mass(x) for d in self._components])

    def _with_near_atoms(self, x: Array, logs: list[Array]) -> list[Array]:
        """An atom that a function has rounded is one with any other that lies within that rounding."""
        maps = [rounding_map(d) for d in self._components]
        at = lax.stop_gradient(x).astype(self._float)
        slacks = [
            jnp.where(
                own > -np.inf, lax.stop_gradient(m)._slack(jnp.broadcast_to(at, own.shape)), 0
            )
            for m, own in zip(maps, logs, strict=True)
            if m
        ]
        if not slacks:
            return logs
        slack = functools.reduce(jnp.maximum, slacks)

        def near(law: Distribution, own: Array) -> Array:
            around = log_between(log_tails_before(law, at - slack), log_tails(law, at + slack))[0]
            return jnp.where((own == -np.inf) & (slack > 0), around.astype(own.dtype), own)

        parts = zip(self._components, maps, logs, strict=True)
        return [own if m else near(d, own) for d, m, own in parts]

    def _edge_mass(self, x: Array) -> Array:
        return edge_mass_of_tails(self, x)

    def _log_tails(self, x: Array) -> Pair:
        return self._weighted_tails([log_tails(d, x) for d in self._components])

    def _log_tails_before(self, x: Array) -> Pair:
        return self._weighted_tails([log_tails_before(d, x) for d in self._components])

    def _weighted_tails(self, parts: Sequence[Pair]) -> Pair:
        below, above = zip(*parts, strict=True)
        lower, upper = (
            self._weighted(own, [jnp.where(v == 0, -v, 0).astype(self._float) for v in other])
            for own, other in ((below, above), (above, below))
        )
        return (  # the weights may not add up to exactly 1
            with_derivative_of(jnp.where(upper == -np.inf, 0, lower), lower),
            with_derivative_of(jnp.where(lower == -np.inf, 0, upper), upper),
        )

    def _over_parts(self, parts: Sequence[Array]) -> Array:
        """The weighted sum of arrays that have the batch shape and one more axis."""
        stacked = jnp.stack(jnp.broadcast_arrays(*(v.astype(self._float) for v in parts)))
        return weighted_sum(self._column(self._weights()), self._column(stacked, 1))

    def _column(self, x: Array, own: int = 0) -> Array:
        """An array along the components, with every batch axis after that one."""
        return jnp.expand_dims(x, range(1, 2 + own + len(self.batch_shape) - x.ndim))

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        parts = [d._atoms(lower, upper) for d in self._components]
        known = [v.astype(self.dtype) for v in parts if v is not None]
        return jnp.concatenate(known) if len(known) == len(parts) else None

    def _expect(self, values: Integrand) -> Array:
        return self._over_parts(
            [widened_expectation(d, self.batch_shape, values) for d in self._components]
        )

    def _averaged(self, parts: Sequence[Array]) -> Array:
        """The weighted sum of a moment of each component."""
        if self.event_shape:
            return self._over_parts([jnp.atleast_1d(v) for v in parts])
        return self._over_parts([v[..., None] for v in parts])[..., 0]

    def _mean(self) -> Array:
        return self._averaged([d._mean() for d in self._components])

    def _variance(self) -> Array:
        mean = self._mean()
        centre = jnp.where(jnp.isfinite(mean), mean, 0).astype(self._float)
        whole = jnp.where(abs(centre) < 2**30, jnp.round(centre), 0)
        origin = lax.stop_gradient(whole if is_whole(self) else centre)

        def offset(law: Distribution) -> Array:
            if isinstance(law, Lattice) and is_whole(self):
                return law._mean_from(saturate(origin, self.dtype)).astype(self._float)
            return law._mean().astype(self._float) - origin

        offsets = list(map(offset, self._components))
        rest = jnp.where(jnp.isfinite(mean), self._averaged(offsets), 0)
        pairs = zip(self._components, offsets, strict=True)
        return self._averaged(
            [d._variance().astype(self._float) + (v - rest) ** 2 for d, v in pairs]
        )

    def _search(self, level: Level) -> Array:
        def reached(x: Array) -> Array:
            return level.reached_by(*log_tails(self, x), ties=self._traits.atoms)

        return first_value(reached, level.p.shape, self.dtype)

    def _on_atoms(self, x: Array) -> Array:
        """Where x is a component's atom it takes that value, and moves with it."""
        still, point = lax.stop_gradient((self, x))
        for law, fixed, weight in zip(
            self._components, still._components, still._weights(), strict=True
        ):
            if not law._traits.atoms:
                continue
            before, at = log_tails_before(fixed, point), log_tails(fixed, point)
            mass, tail = log_between(before, at)
            here = (weight > 0) & (mass > (-np.inf if law.is_discrete else tail + _LOG_LEAST_STEP))
            middle = (log_add(a, b) - math.log(2) for a, b in zip(before, at, strict=True))
            level = Level.of_logs(*(jnp.where(here, v, -math.log(2)) for v in middle))
            atom = point if is_whole(law) else quantile(law, level.astype(law._float))
            x = jnp.where(here, atom.astype(x.dtype), x)
        return x

    def _quantile(self, level: Level) -> Array:
        if not self.is_discrete:
            return self._on_atoms(solved(self, level, Mixture._search))
        x = lax.stop_gradient(self)._search(lax.stop_gradient(level))
        return x if is_whole(self) else self._on_atoms(x)

    def __repr__(self) -> str:
        return f"mixture({list(self._components)!r}, weights={show(jnp.exp(self._choice._log_p))})"


class VectorMixture(Vector, Mixture):
    """A mixture of laws of vectors. Its weights reach a mean by their score."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._components[0].event_shape

    @property
    def _bounded_axes(self) -> tuple[tuple[bool, bool], ...]:
        ends = np.all([cast(Vector, d)._bounded_axes for d in self._components], axis=0)
        return tuple((bool(lower), bool(upper)) for lower, upper in ends)

    @property
    def _traits(self) -> Traits:
        return super(Vector, self)._traits._replace(bounded=super()._traits.bounded)

    def _chosen_by(self, level: Level) -> tuple[Array, Level]:
        """A component, and a level whose first coordinate is uniform again.

        The choice goes by the place of that coordinate within its octave, so every component
        keeps both its tails at the ends of the unit interval.
        """
        choice, level = lax.stop_gradient(self._choice), level.inside()
        first = lax.stop_gradient(level.p[..., 0])
        octave = power_below(jnp, jnp.maximum(first, np.finfo(first.dtype).tiny))
        place = jnp.clip(first / octave - 1, 0, 1).astype(choice._float)
        cell = search(lambda read: read(choice._below) > place, choice._cells, place.shape)
        start = jnp.where(cell > 0, take(choice._below, cell - 1), 0)
        stretch = 1 / (take(choice._below, cell) - start).astype(first.dtype)
        p = jnp.minimum(
            octave + (level.p[..., 0] - octave * (1 + start.astype(first.dtype))) * stretch,
            2 * octave,
        )
        p = jnp.maximum(p, octave)
        return cell, Level(
            level.p.at[..., 0].set(p), level.log_p.at[..., 0].set(log(p)), level.upper
        )

    def _quantile(self, level: Level) -> Array:
        without_path(_WEIGHTS, self._choice)
        cell, own = self._chosen_by(level)
        return self._chosen(cell, [quantile(d, own.astype(d._float)) for d in self._components])

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        without_path(_WEIGHTS, self._choice)
        return self._drawn(key, shape)

    def _expect(self, values: Integrand) -> Array:
        return Distribution._expect(self, values)


def mixture(components: Sequence[Distribution | SciPyLaw], weights: Numbers) -> Distribution:
    """The law of a draw from `components[i]`, chosen in proportion to `weights[i]`.

    Components may be of any kind, and their batch shapes broadcast with the weights' leading
    axes. A draw costs one draw from every component. Quantiles bisect the CDF.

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
    return (VectorMixture if parts[0].event_shape else Mixture)(_components=parts, _choice=choice)
