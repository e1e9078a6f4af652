"""Finite mixtures."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._core.bits import subkeys
from jaxsim._distributions.base import Distribution, Unavailable
from jaxsim._distributions.edges import event_axes, log_prob, log_tails
from jaxsim._distributions.level import Level, Pair
from jaxsim._distributions.moments import Integrand, weighted_sum, widened_expectation
from jaxsim._distributions.solve import implicit, solved
from jaxsim._distributions.tabular import Discrete
from jaxsim._math.counts import comparable
from jaxsim._math.elementary import log_add, with_derivative_of
from jaxsim._math.search import first_value

# A derivative is held under the exponential of this, so that an unused one is 0 and not NaN.
_LOG_LARGEST = 80.0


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
        whole = all(jnp.issubdtype(d.dtype, jnp.integer) for d in self._components)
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
    def _has_atoms(self) -> bool:
        return any(d._has_atoms for d in self._components)

    @property
    def _has_density(self) -> bool:
        return all(d._has_density for d in self._components)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        lower, upper = zip(*(d._bounded for d in self._components), strict=True)
        return all(lower), all(upper)

    @property
    def _resolution(self) -> Any:
        return sum(jnp.asarray(d._resolution, self._float) for d in self._components)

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

    def _scored_sample(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        keys = subkeys(key, len(self._components) + 1)
        chosen = self._choice._sample(keys[-1], shape)
        return self._chosen(
            chosen, [d._scored_sample(keys[i], shape) for i, d in enumerate(self._components)]
        )

    def _chosen(self, chosen: Array, drawn: Sequence[tuple[Array, Array | None]]) -> Pair:
        """One component's draw and score in each slot, with the score of the choice."""
        chosen, shape, (draws, scores) = (
            chosen.astype(np.int32),
            chosen.shape,
            zip(*drawn, strict=True),
        )
        own = (
            jnp.zeros(shape, self._float) if s is None else s.astype(self._float) for s in scores
        )
        score = lax.select_n(chosen, *own) + log_prob(self._choice, chosen).astype(self._float)
        x = [v.astype(self.dtype) for v in draws]
        return lax.select_n(
            jnp.broadcast_to(jnp.expand_dims(chosen, range(len(shape), x[0].ndim)), x[0].shape), *x
        ), score

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        x = self._scored_sample(key, shape)[0]
        if self._has_atoms:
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
        return (~covered & (lower > lower.min(0))).any() | beyond | super()._has_gap()

    def _with_paths_watched(self, speak: Callable[[], object]) -> Self:
        if not self._is_scored:
            return super()._with_paths_watched(speak)
        return self._replace(
            _components=tuple(d._with_paths_watched(speak) for d in self._components)
        )

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        return (
            jnp.zeros(x.shape, bool),
            jnp.zeros(x.shape, bool),
            x,
        )  # each component has its own ends

    def _log_prob(self, x: Array) -> Array:
        if self._has_atoms and not self.is_discrete:
            raise Unavailable(
                "a mixture of discrete and continuous parts has neither a density nor a mass "
                "function; for a law of one number use cdf, or else log_prob of each component"
            )
        return self._weighted(
            *zip(*((log_prob(d, x), d._edge_mass(x)) for d in self._components), strict=True)
        )

    def _log_tails(self, x: Array) -> Pair:
        below, above = zip(*(log_tails(d, x) for d in self._components), strict=True)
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
        return self._averaged(
            [
                d._variance().astype(self._float) + (d._mean().astype(self._float) - centre) ** 2
                for d in self._components
            ]
        )

    def _search(self, level: Level) -> Array:
        def reached(x: Array) -> Array:
            return level.reached_by(*log_tails(self, x), ties=self._has_atoms)

        return first_value(reached, level.p.shape, self.dtype)

    def _quantile(self, level: Level) -> Array:
        if self.is_discrete:
            return lax.stop_gradient(self)._search(lax.stop_gradient(level))
        return solved(self, level, Mixture._search)

    def __repr__(self) -> str:
        return f"mixture({list(self._components)!r}, weights={show(jnp.exp(self._choice._log_p))})"
