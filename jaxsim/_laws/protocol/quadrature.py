"""Expectations without drawing: quadrature over a law's quantiles, or a sum over its counts.

The variable of integration is the depth, -log of the nearer tail's probability, with a sign for
its side. In it the term of a power tail is an exponential, whose rate tells whether the expectation
exists and how much lies beyond the last node.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._jax.control import counted_loop
from jaxsim._laws.protocol.extended import log_prob, quantile, tails
from jaxsim._laws.protocol.level import Level
from jaxsim._math.counts import saturate
from jaxsim._math.elementary import log, with_derivative_of

if TYPE_CHECKING:
    from jaxsim._laws.protocol.distribution import Distribution

Integrand = Callable[[Array], Array]

# Lobatto's five nodes on [0, 1] with their weights, and what Simpson's weights add to those.
_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_TO_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6 - _WEIGHTS
# Panels on each side at first. Each round then cuts this many of the worst into four.
_PANELS, _ROUNDS, _WORST = 96, 12, 24
# A tail's rate is measured over this last share of its depth. One below this does not converge.
_BASELINE, _SLOWEST_RATE = 0.2, 2e-3
# In a panel this narrow, a change of the values at this many times their usual rate is a jump.
_JUMP_WIDTH, _JUMP_RATE = 1e-3, 100.0
# Counts in a sum. Over a wider window they thin out as this power of their number.
_COUNTS, _THINNING = 2**15, 4


def deepest(dtype: np.dtype) -> float:
    """A depth past any draw, at which a light tail is spent and a heavy one has yet to overflow."""
    return 150.0 if dtype == np.float64 else 60.0


def _level(t: Array) -> Level:
    log_p = -math.log(2) - abs(t)
    return Level(jnp.exp(log_p), log_p, t > 0)


def _column(row: np.ndarray, like: Array) -> np.ndarray:
    return row.astype(like.dtype).reshape(-1, *[1] * like.ndim)


def _terms(dist: Distribution, values: Integrand, t: Array) -> tuple[Array, Array]:
    """The quantiles at these depths, and the values there."""
    x = quantile(dist, _level(t.reshape(-1, *dist.batch_shape)))
    v = values(x)
    rounded = jnp.isfinite(x) & (
        (x == dist.support[0].astype(x.dtype)) | (x == dist.support[1].astype(x.dtype))
    )
    v = jnp.where(
        rounded[..., None] & jnp.isinf(v) & (not dist._has_atoms), 0, v
    )  # a pole on an end
    return x.reshape(t.shape), v.reshape(*t.shape, -1)


def _nodes(edges: Array) -> Array:
    return edges[None, :-1] + _column(_NODES, edges) * jnp.diff(edges, axis=0)[None]


def _panels(rule: np.ndarray, edges: Array, v: Array) -> Array:
    weights = _column(rule, edges) * _level(_nodes(edges)).p * jnp.diff(edges, axis=0)[None]
    return jnp.where(weights[..., None] != 0, weights[..., None] * v, 0).sum(axis=0)


def _refined(dist: Distribution, values: Integrand, edges: Array) -> Array:
    """The edges, with more where the values bend or jump. Unused ones repeat the last."""
    used, tolerance = len(edges), 4 * float(np.finfo(edges.dtype).eps)

    def step(edges: Array, count: Array) -> tuple[Array, Array]:
        v = _terms(dist, values, _nodes(edges))[1]
        v = jnp.where(jnp.isfinite(v), v, 0)
        scale = _panels(_WEIGHTS, edges, abs(v)).sum(axis=0, keepdims=True)
        error = (abs(_panels(_TO_SIMPSON, edges, v)) / jnp.where(scale > 0, scale, 1)).sum(axis=-1)
        worst = jnp.moveaxis(lax.top_k(jnp.moveaxis(error, 0, -1), _WORST)[1], -1, 0)
        left, right = (jnp.take_along_axis(edges, worst + i, 0) for i in (0, 1))
        new = jnp.concatenate([left + share * (right - left) for share in (0.25, 0.5, 0.75)])
        start = used + count.astype(np.int32) * len(new)
        return jnp.sort(lax.dynamic_update_slice_in_dim(edges, new, start, 0), 0), error > tolerance

    spare = jnp.broadcast_to(edges[-1], (3 * _WORST * _ROUNDS, *edges.shape[1:]))
    return counted_loop(step, jnp.concatenate([edges, spare]), _ROUNDS)[0]


def beyond(inner: Array, outer: Array, distance: ArrayLike) -> Array:
    """The integral past `outer` of a term that is `inner` this far before, and falls exponentially."""
    some = (outer != 0) & (inner != 0) & jnp.isfinite(inner) & jnp.isfinite(outer)
    rate = (log(abs(jnp.where(some, inner, 2))) - log(abs(jnp.where(some, outer, 1)))) / distance
    rest = jnp.where(some, outer, 0) / jnp.where(rate > _SLOWEST_RATE, rate, 1)
    endless = (some & (rate <= _SLOWEST_RATE)) | jnp.isinf(outer)
    return jnp.where(endless, jnp.where(outer > 0, np.inf, -np.inf), rest)


def over_quantiles(dist: Distribution, values: Integrand) -> Array:
    """The mean of `values(X)` for any law with a quantile function."""
    dtype, batch, fixed = dist._float, dist.batch_shape, lax.stop_gradient(dist)
    lower, upper = (
        jnp.broadcast_to(jnp.asarray(d, dtype), batch) - math.log(2) for d in fixed._depths
    )
    shares = _column(np.linspace(0, 1, _PANELS + 1) ** 3, lower)
    edges = jnp.concatenate([-lower[None] * shares[:0:-1], upper[None] * shares])
    edges = lax.stop_gradient(_refined(fixed, lambda x: lax.stop_gradient(values(x)), edges))

    ends = jnp.stack([-lower, upper])
    t = _nodes(edges)
    flat = jnp.concatenate([t.reshape(-1, *batch), ends * (1 - _BASELINE), ends])
    x, v = _terms(dist, values, flat)
    far = v[-4:] * _level(flat[-4:]).p[..., None]
    x, v = x[:-4].reshape(t.shape), v[:-4].reshape(*t.shape, -1)
    rest = beyond(far[:2], far[2:], _BASELINE * abs(ends)[..., None])
    # Past a finite end the term falls with the probability alone, unless the values have a pole.
    scale = lax.stop_gradient(_panels(_WEIGHTS, edges, abs(v)).sum(axis=0))
    rest = jnp.where(
        jnp.isinf(far[2:]) | (abs(far[2:]) > np.finfo(dtype).eps * 1e-3 * scale), rest, 0
    )
    panels = _panels(_WEIGHTS, edges, v)
    if dist._has_density:
        # Autodiff sees no slope in a jump. Its share is its size times the mass that crosses it.
        width, rise = jnp.diff(edges, axis=0)[..., None], lax.stop_gradient(v[-1] - v[0])
        weighted = abs(rise) * _level(t[2]).p[..., None]
        jumps = (width < _JUMP_WIDTH) & (weighted > _JUMP_RATE * width * scale) & jnp.isfinite(rise)
        crossing = (
            jnp.where(jumps, rise, 0)
            * tails(dist, lax.stop_gradient(x[0] / 2 + x[-1] / 2))[1][..., None]
        )
        panels = with_derivative_of(panels, jnp.where(jumps, crossing, panels))
    return panels.sum(axis=0) + rest.sum(axis=0)


def weighted_sum(weights: Array, v: Array) -> Array:
    """The sum over a first axis. A value that has no weight may be anything."""
    return (weights[..., None] * jnp.where((weights[..., None] == 0) & ~jnp.isfinite(v), 0, v)).sum(
        axis=0
    )


def over_counts(dist: Distribution, values: Integrand) -> Array:
    """The mean of `values(X)` for a law on whole numbers with one smooth bump and light tails."""
    dtype, blank = dist._float, jnp.zeros(dist.batch_shape, dist._float)
    depth = _column(np.array([-1.0, 1.0]), blank) * (deepest(dtype) + blank[None])
    first, last = quantile(lax.stop_gradient(dist), _level(depth))
    first, last = (
        jnp.maximum(first - 1, 0),
        last + (last < np.iinfo(last.dtype).max).astype(last.dtype),
    )
    i = _column(np.arange(_COUNTS), blank)
    skipped = jnp.maximum((last - first).astype(dtype) - (_COUNTS - 1), 0)
    offset = saturate(i + skipped * (i / (_COUNTS - 1)) ** _THINNING, first.dtype)
    k = first + jnp.minimum(offset, last - first)
    gaps = jnp.diff(k, axis=0, prepend=k[:1] - 1, append=k[-1:]).astype(dtype)
    share = jnp.where(skipped > 0, (gaps[:-1] + gaps[1:]) / 2, gaps[:-1])
    weights = share * (jnp.exp(log_prob(dist, k)) + dist._edge_mass(k))
    return weighted_sum(weights / weights.sum(axis=0), values(k))


def widened_expectation(part: Distribution, batch: tuple[int, ...], values: Integrand) -> Array:
    """`part._expect`, for values that take and give the wider batch shape of a law built on it."""
    own = (1,) * (len(batch) - len(part.batch_shape)) + part.batch_shape
    extra = [axis for axis, (a, b) in enumerate(zip(own, batch, strict=True)) if a != b]
    last = list(range(-len(extra) - 1, -1))

    def folded(x: Array) -> Array:  # the axes that the part lacks ride along as more values
        v = values(jnp.broadcast_to(x.reshape(len(x), *own), (len(x), *batch)))
        return jnp.moveaxis(v, [axis + 1 for axis in extra], last).reshape(*x.shape, -1)

    kept = [size for axis, size in enumerate(batch) if axis not in extra]
    return jnp.moveaxis(
        part._expect(folded).reshape(*kept, *(batch[axis] for axis in extra), -1), last, extra
    )
