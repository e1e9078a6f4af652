"""Finite mixtures."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._core.bits import subkeys
from jaxsim._distributions.base import (
    Distribution,
    Level,
    Pair,
    Unavailable,
    as_distribution,
    log_prob,
    log_tails,
)
from jaxsim._distributions.solve import implicit, solved
from jaxsim._distributions.tabular import Discrete, discrete
from jaxsim._math.counts import comparable
from jaxsim._math.elementary import log_add, with_derivative_of
from jaxsim._math.search import first_value


class Mixture(Distribution):
    """A draw from a component chosen at random. Build one with `mixture`."""

    _components: tuple[Distribution, ...]
    _choice: Discrete

    def __init__(self, components: tuple[Distribution, ...], choice: Discrete) -> None:
        self._set(_components=components, _choice=choice)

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
            used = [self._choice._log_p[..., i] > -np.inf for i in range(len(ends))]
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

    def _weighted(self, logs: Sequence[Array]) -> Array:
        terms = []
        for i, value in enumerate(logs):
            weight = self._choice._log_p[..., i].astype(self._float)
            terms.append(weight + jnp.where(weight > -np.inf, value.astype(self._float), 0))
        return functools.reduce(log_add, terms)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        keys = subkeys(key, len(self._components) + 1)
        chosen = self._choice._sample(keys[-1], shape).astype(np.int32)
        draws = [
            d._sample(keys[i], shape).astype(self.dtype) for i, d in enumerate(self._components)
        ]
        x = lax.select_n(chosen, *draws)
        if self._has_atoms:
            return x
        # A choice has no derivative, so let the weights move the draw as they move its quantile.
        weights_only = self._replace(_components=lax.stop_gradient(self._components))
        return with_derivative_of(x, x + implicit(weights_only, jnp.zeros_like(x), x))

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        lower, upper = self.support
        return jnp.less(*comparable(x, lower)), jnp.greater_equal(*comparable(x, upper)), x

    def _log_prob(self, x: Array) -> Array:
        if self._has_atoms and not self.is_discrete:
            raise Unavailable(
                "a mixture of discrete and continuous parts has neither a density nor a mass "
                "function; use cdf, or log_prob of each component"
            )
        return self._weighted([log_prob(d, x) for d in self._components])

    def _log_tails(self, x: Array) -> Pair:
        below, above = zip(*(log_tails(d, x) for d in self._components), strict=True)
        return self._weighted(below), self._weighted(above)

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


def mixture(components: Sequence[Distribution], weights: Numbers) -> Distribution:
    """The law of a draw from `components[i]`, chosen in proportion to `weights[i]`.

    Components may be of any kind, and their batch shapes broadcast with the weights' leading
    axes. A draw costs one draw from every component. Quantiles bisect the CDF.

    Args:
        components: a list of distributions.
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
    parts = tuple(as_distribution("each component", d) for d in components)
    choice = discrete(weights)
    if choice._cells != len(parts):
        raise ValueError(f"got {len(parts)} components but {choice._cells} weights")
    shapes = {f"component {i}": d.batch_shape for i, d in enumerate(parts)}
    checks.broadcast_shape({"weights": choice.batch_shape, **shapes})
    return Mixture(parts, choice)
