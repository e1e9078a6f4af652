"""The times of the events of a Poisson process."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all
from jaxsim._checks.types import Numbers
from jaxsim._core import standard
from jaxsim._core.bits import Source, subkeys
from jaxsim._functions.traced import Traced
from jaxsim._jax.control import counted_loop
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import when_differentiated

# Thinning draws at least this many candidates in a round, and may take this many rounds.
_LEAST_CANDIDATES, _MOST_ROUNDS = 64, 2**18
# The rate is compared with its bound at every candidate, and at this many evenly spaced times.
_GRID = 64
# It may pass its bound by this many roundings.
_ROUNDINGS = 4
_TOO_MANY = "more than max_events = {} events happened before time {}; raise max_events"
_OUT_OF_BOUNDS = "the rate must be in [0, bound], but it is {} at time {}, with bound = {}"
_TOO_LOOSE = "bound * until = {} candidates are too many to thin; lower bound, or raise max_events"


class _Events(NamedTuple):
    times: Array
    total: Array  # more than len(times) if some did not fit
    worst_time: Array  # where the rate is furthest outside [0, bound], if it is anywhere
    finished: Array


def _arrivals(source: Source, rate: Array) -> Array:
    """Running sums of exponential gaps. A parallel sum may round out of order, which is undone."""
    sums = lax.cummax(jnp.cumsum(standard.exponential(source)))
    return jnp.where(rate > 0, sums / jnp.where(rate > 0, rate, 1), np.inf)


def _excess(rates: Array, bound: Array) -> Array:
    """How far each rate is outside its range. It is positive for NaN."""
    top = bound * (1 + _ROUNDINGS * float(np.finfo(bound.dtype).eps))
    return jnp.where(rates == rates, jnp.maximum(rates - top, -rates), np.inf)


def _thinned(source: Source, rate: Traced, bound: Array, until: Array, room: int) -> _Events:
    """Keep each event at the rate `bound` with probability rate(t) / bound (Lewis and Shedler 1979)."""
    size = max(room, _LEAST_CANDIDATES)
    rate, bound, until = lax.stop_gradient((rate, bound, until))

    def worse(worst: tuple[Array, Array], t: Array, rates: Array) -> tuple[Array, Array]:
        excess = jnp.where(t <= until, _excess(rates, bound), 0)
        i = excess.argmax()
        return jnp.maximum(excess[i], worst[0]), jnp.where(excess[i] > worst[0], t[i], worst[1])

    def step(
        state: tuple[Array, Array, Array, tuple[Array, Array]], number: Array
    ) -> tuple[tuple[Array, Array, Array, tuple[Array, Array]], Array]:
        start, times, count, worst = state
        t = start + _arrivals(source.fork("gaps").round(number, (size,)), bound)
        rates = rate(jnp.minimum(t, until)).astype(t.dtype)
        u = standard.uniform(source.fork("thinning").round(number, (size,)))
        kept = (t <= until) & (u * bound < rates) & (count <= room)
        places = count + jnp.cumsum(kept, dtype=np.int32)
        times = times.at[jnp.where(kept, places - 1, room)].set(t, mode="drop")
        return (t[-1], times, places[-1], worse(worst, t, rates)), (t[-1] <= until) & (
            places[-1] <= room
        )

    zero = jnp.zeros_like(until)
    grid = until * (np.arange(_GRID, dtype=until.dtype) + 0.5) / _GRID
    worst = worse((zero, zero), grid, rate(grid).astype(grid.dtype))
    start = zero, jnp.full(room, np.inf, until.dtype), jnp.int32(0), worst
    feasible = bound * until < size * (_MOST_ROUNDS / 2)
    end, times, count, worst = counted_loop(step, start, _MOST_ROUNDS, feasible)[0]
    return _Events(
        times, count, jnp.where(worst[0] > 0, worst[1], -1), (end > until) | (count > room)
    )


@functools.partial(jax.jit, static_argnums=0)
def _poisson_process_events(
    room: int, key: Array, rate: Traced | None, bound: Array, until: Array
) -> tuple[_Events, Array]:
    """The events for each member of the batch, and the rate at each `worst_time`."""

    def one(key: Array, bound: Array, until: Array) -> _Events:
        source = Source.create(key, (room + 1,), until.dtype)
        if rate:
            return _thinned(source, rate, bound, until, room)
        t = _arrivals(source, bound)
        count = (t <= until).sum(dtype=np.int32)
        return _Events(
            jnp.where(t <= until, t, np.inf)[:room], count, -jnp.ones_like(until), count >= 0
        )

    bound, until = jnp.broadcast_arrays(bound, until)
    if batch := until.shape:
        rows = jax.vmap(one)(subkeys(key, math.prod(batch)), bound.ravel(), until.ravel())
        events = jax.tree.map(lambda v: v.reshape(batch + v.shape[1:]), rows)
    else:
        events = one(key, bound, until)
    return events, rate(events.worst_time) if rate else bound


def _no_gradient() -> NoReturn:
    raise TypeError(
        "thinning has no derivative in a parameter of the rate; wrap that in jax.lax.stop_gradient, or "
        "map the times of a process of rate 1 through the inverse of the cumulative rate"
    )


@public_entry
def poisson_process(
    key: Array,
    rate: Numbers | Callable[[Array], ArrayLike],
    until: Numbers,
    max_events: int,
    *,
    bound: Numbers | None = None,
) -> tuple[Array, Array]:
    """The times of the events of a Poisson process, from time 0.

    A rate that varies is drawn by thinning (Lewis and Shedler 1979). More than `max_events` events,
    or a rate outside [0, bound], raises `ValueError`. Under a trace the count is then -1 and the
    times are NaN. The times have a gradient in a constant rate, and refuse one in a function.

    Args:
        key: a JAX key.
        rate: the mean number of events in a unit of time, or a function of one time that gives it,
            written with `jax.numpy`.
        until: the time at which the process ends.
        max_events: the length of the result. The mean count plus 7 times its root, plus 10, is
            exceeded less than once in 10**10.
        bound: for a function, a number that it does not exceed. The work is in proportion to it.

    Returns:
        The times in rising order along a last axis, padded with inf, and their count. Arrays among
        the arguments broadcast to a batch of independent processes.

    Example:
        >>> times, count = random.poisson_process(random.key(0), 2.0, 10.0, 70)
        >>> times.shape, bool(count == (times <= 10).sum())
        ((70,), True)
    """
    dtype = checks.default_float()
    room = checks.as_count("max_events", max_events, 0, 2**30)
    function = None
    if callable(rate):
        if bound is None:
            raise ValueError(
                "a rate that is a function needs bound=, a number that it never exceeds"
            )
        function = Traced("rate", rate, jax.ShapeDtypeStruct((), dtype))
        if function.result.shape or len(function.program.results) > 1:
            raise ValueError(f"rate must return one number, got shape {function.result.shape}")
        function = when_differentiated(_no_gradient, function)
    name, given = ("bound", bound) if function else ("rate", rate)
    top = checks.parameter(name, given, checks.NON_NEGATIVE, dtype)
    end = checks.parameter("until", until, checks.NON_NEGATIVE, dtype)
    checks.broadcast_shape({name: top.shape, "until": end.shape})
    events, worst_rate = _poisson_process_events(room, checks.as_key(key), function, top, end)
    found, worst_rate, top, end = jax.tree.map(
        checks.to_host, checks.without_derivative((events, worst_rate, top, end))
    )
    listed = [
        Check(found.worst_time < 0, _OUT_OF_BOUNDS, (worst_rate, found.worst_time, top)),
        Check(found.finished, _TOO_LOOSE, (top * end,)),
        Check(found.total <= room, _TOO_MANY, (room, end)),
    ]
    if bound is not None and not function:
        limit = checks.to_host(checks.as_array("bound", bound))
        listed.append(Check(top <= limit, _OUT_OF_BOUNDS, (top, 0, limit)))
    valid = require_all(listed, ())
    if not checks.is_traced(valid):
        return events.times, events.total
    with jax.numpy_rank_promotion("allow"):
        valid &= checks.NON_NEGATIVE.check(name, top) & checks.NON_NEGATIVE.check("until", end)
        return checks.mask_invalid(valid[..., None], events.times), checks.mask_invalid(
            valid, events.total
        )
