"""Slice sampling by stepping out and shrinking (Neal 2003)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsim._checks.types import PyTree
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._jax.control import counted_loop, loop, scan
from jaxsim.mcmc._kernel import (
    Info,
    Kernel,
    LogDensity,
    State,
    Targeted,
    as_floats,
    positive,
    spread_over,
    step_source,
)

# The widest interval, in widths. Sharing it at random between the sides keeps the target.
_MAX_WIDTHS = 128
# After this many candidates the point stays. A move and its reverse take equally many, so that
# keeps the target too.
_MAX_SHRINKS = 200
# The tuned width over the geometric mean of the moves: about 3 standard deviations of a normal.
_WIDTH_PER_MOVE = 5


def _update(
    at: Callable[[Array], Array], source: Source, x: Array, logdensity: Array, width: Array
) -> tuple[Array, Array, Array, Array]:
    """One coordinate's new value, its log density, the NaNs met, and whether a cap was reached."""
    first, second = source.two()
    # Heights are taken relative to the current one, which a large log density would round away.
    depth = variates.exponential(source.fork("level").bits(), source.dtype)
    left = x - width * variates.uniform(first, x.dtype)
    share = jnp.minimum(_MAX_WIDTHS * variates.uniform(second, x.dtype), _MAX_WIDTHS - 1).astype(
        np.int32
    )
    allowed = jnp.stack([share, _MAX_WIDTHS - 1 - share])
    outward = jnp.stack([-width, width])

    def judge(y: Array) -> tuple[Array, Array, Array]:
        value = at(y)
        return (
            value,
            (value - logdensity > -depth) & (value < np.inf) & jnp.isfinite(y),
            ~(value < np.inf),
        )

    def step_out(state: PyTree) -> tuple[Any, Array]:
        ends, budget, moving, invalid = state
        _, inside, broken = (jnp.stack(v) for v in zip(judge(ends[0]), judge(ends[1]), strict=True))
        invalid += (moving & broken).sum(dtype=np.int32)
        moving &= inside
        ends = jnp.where(moving, ends + outward, ends)
        budget = budget - moving.astype(np.int32)
        moving &= budget > 0
        return (ends, budget, moving, invalid), moving

    start = (jnp.stack([left, left + width]), allowed, allowed > 0, jnp.int32(0))
    ends, budget, _, invalid = loop(step_out, start, _MAX_WIDTHS)
    # A side with a small share runs out by design. Only a long walk is worth reporting.
    capped = ((budget == 0) & (allowed >= _MAX_WIDTHS // 2)).any()

    def shrink(state: PyTree, attempt: Array) -> tuple[Any, Array]:
        low, high, y, value, searching, invalid = state
        u = variates.uniform(source.fork("shrink").at(source.index, attempt).bits(), x.dtype)
        candidate = low + u * (high - low)
        height, inside, broken = judge(candidate)
        found = searching & inside
        low = jnp.where(candidate < x, candidate, low)
        high = jnp.where(candidate < x, high, candidate)
        invalid += (searching & broken).astype(np.int32)
        searching &= ~inside
        return (
            low,
            high,
            jnp.where(found, candidate, y),
            jnp.where(found, height, value),
            searching,
            invalid,
        ), searching

    searched = counted_loop(
        shrink, (ends[0], ends[1], x, logdensity, jnp.asarray(True), invalid), _MAX_SHRINKS
    )
    _, _, y, value, stuck, invalid = searched[0]
    return y, value, invalid, capped | stuck


class _Slice(Targeted):
    """A slice sampler (Neal 2003)."""

    _width: PyTree

    def _prepared(self, position: PyTree) -> tuple[PyTree, PyTree]:
        position = as_floats(position)
        return position, spread_over("width", self._width, position)

    def step(self, rng_key: Array, state: State) -> tuple[State, Info]:
        source = step_source(rng_key)
        start, unravel = ravel_pytree(state.position)
        widths = ravel_pytree(state.tuning)[0]
        index = jnp.arange(start.size, dtype=np.uint32)

        def coordinate(carry: tuple[Array, Array], i: Array) -> tuple[Any, Any]:
            x, logdensity = carry

            def at(value: Array) -> Array:
                return self._at(unravel(jnp.where(index == i, value, x)))

            value, logdensity, *counts = _update(
                at, source.at(i, jnp.uint32(0)), x[i], logdensity, widths[i]
            )
            return (jnp.where(index == i, value, x), logdensity), counts

        (x, logdensity), (invalid, capped) = scan(coordinate, (start, state.logdensity), index)
        moved = x != start
        info = Info.of(moved.astype(x.dtype).mean(), moved.any(), invalid.sum(), capped.sum())
        return State(unravel(x), logdensity, state.tuning), info

    def _warm(self, key: Array, state: State, t: Array, total: int) -> State:
        new, _ = self.step(key, state)
        width, unravel = ravel_pytree(state.tuning)
        move = abs(ravel_pytree(new.position)[0] - ravel_pytree(state.position)[0])
        gain = (t + 2).astype(width.dtype) ** -0.6
        factor = jnp.where(move > 0, _WIDTH_PER_MOVE * move / width, 0.5) ** gain
        return new._replace(tuning=unravel(jnp.clip(width * factor, 1e-30, 1e30)))


def slice(logdensity: LogDensity, width: PyTree = 1.0) -> Kernel:
    """Slice sampling, a coordinate at a time. Warm-up in `run` tunes each coordinate's width.

    An interval grows to 128 widths at most and shrinks 200 times at most. Both caps keep the
    target, and are counted in `capped`.

    Args:
        logdensity: the unnormalised log target at one position.
        width: the first interval's width: a number, an array, or a pytree like the position.

    Returns:
        A kernel for `run`.

    Example:
        >>> kernel = js.mcmc.slice(js.Gamma(3).log_prob)
        >>> round(float(js.mcmc.run(random.key(0), kernel, 1.0, 5000).samples.mean()), 1)
        3.0
    """
    return _Slice(_logdensity=logdensity, _width=positive("width", width))
