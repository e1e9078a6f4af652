"""Timing: contestants take turns in one process, and compilation is timed apart."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsim._core.bits import Source
from jaxsim._core.layout import in_groups

# A peer this many times slower than the fastest cannot set the ratio, so it is timed once.
_HOPELESS = 4
# Peers with a column of their own, which do not count towards the ratio.
APART = ("mkl", "randompack")


class Jitted:
    """A JAX function with its arguments, which are passed so that nothing is folded away."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, jax.device_put(arguments)

    def compile(self) -> tuple[Callable[[], Any], float, int]:
        """The call, the seconds to trace and compile it, and its bytes of temporaries and output."""
        jax.clear_caches()
        start = time.perf_counter()
        jitted = jax.jit(self.function)
        memory: Any = jitted.lower(*self.arguments).compile().memory_analysis()
        seconds = time.perf_counter() - start
        peak = memory.temp_size_in_bytes + memory.output_size_in_bytes
        return lambda: jitted(*self.arguments), seconds, peak


Contestant = Jitted | Callable[[], Any]


@dataclasses.dataclass
class Case:
    name: str
    draws: int  # units of work in one call
    ours: Contestant
    peers: dict[str, Contestant]
    target: float | None = None  # times faster than the fastest peer
    peer_draws: int | None = None  # if a peer's call does a different amount of work
    rival: str | None = None  # the peer that the target is for, in place of the fastest


@dataclasses.dataclass
class Result:
    name: str
    draws: int
    nanoseconds: float
    peer_nanoseconds: dict[str, float]
    ratios: dict[str, float]
    target: float | None
    rival: str | None
    compile_seconds: float | None
    peer_compile_seconds: dict[str, float]
    peak_bytes: int | None
    over_floor: float | None  # our time over that of our random bits alone

    @property
    def ratio(self) -> float:
        """How many times faster than the fastest peer that is not `APART`."""
        return min(value for name, value in self.ratios.items() if name not in APART)

    @property
    def missed(self) -> bool:
        return self.ratios.get(self.rival or "", self.ratio) < (self.target or 0)


@functools.cache
def bits_alone(n: int) -> Callable[[], Any]:
    """The floor: random words alone, at the width of the default float."""
    dtype = jax.dtypes.canonicalize_dtype(np.float64)

    def word(source: Source) -> jax.Array:
        high, low = source.single()
        return high if dtype == np.float32 else high.astype(np.uint64) << 32 | low.astype(np.uint64)

    def bits(key: jax.Array) -> jax.Array:
        source = Source.create(key, (n,), dtype)
        return in_groups(word, source, 2 * source.variates_in_a_block)

    return Jitted(bits, jax.random.key(0)).compile()[0]


def _seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        jax.block_until_ready(call())
    return (time.perf_counter() - start) / repeats


def measure(case: Case, rounds: int, floor: Callable[[], Any] | None = None) -> Result:
    calls, compiles, peak = {}, {}, None
    for name, contestant in {"jaxsim": case.ours, **case.peers}.items():
        if isinstance(contestant, Jitted):
            calls[name], compiles[name], memory = contestant.compile()
            peak = memory if name == "jaxsim" else peak
        else:
            calls[name] = contestant
    if floor:
        calls["floor"] = floor
    for call in calls.values():
        _seconds(call)
    first = {name: _seconds(call) for name, call in calls.items()}
    fastest = min(first[name] for name in case.peers if name not in APART)
    times: dict[str, list[float]] = {
        name: []
        for name in calls
        if name not in case.peers or name in APART or first[name] < _HOPELESS * fastest
    }
    for _ in range(rounds if fastest < 0.3 else min(rounds, 3)):
        for name, seen in times.items():  # each turn lasts about 20 ms, or one call
            seen.append(_seconds(calls[name], max(1, round(0.02 / first[name]))))
    medians = {name: 1e9 * statistics.median(times.get(name, [first[name]])) for name in calls}
    ours = medians.pop("jaxsim") / case.draws
    over_floor = ours * case.draws / medians.pop("floor") if floor else None
    each = {name: value / (case.peer_draws or case.draws) for name, value in medians.items()}
    ratios = {name: theirs / ours for name, theirs in each.items()}
    seconds = compiles.pop("jaxsim", None)
    return Result(
        case.name,
        case.draws,
        ours,
        each,
        ratios,
        case.target,
        case.rival,
        seconds,
        compiles,
        peak,
        over_floor,
    )
