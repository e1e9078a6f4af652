"""Long eager loops, cut into short compiled calls so that they show progress and obey Ctrl-C."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_CALL_SECONDS = 0.2


def _bar(progress: bool | None, total: int, unit: str) -> Any:
    """A tqdm progress bar, or None if none is wanted."""
    if progress is False or (progress is None and not (sys.stderr and sys.stderr.isatty())):
        return None
    try:
        from tqdm import tqdm
    except ImportError:
        if progress:
            raise ImportError("progress=True needs tqdm: pip install tqdm") from None
        return None
    return tqdm(total=total, unit=unit, unit_scale=True, delay=0 if progress else 1)


def in_calls(
    advance: Callable[[T, int, int], T],
    state: T,
    steps: int,
    progress: bool | None,
    work: int,
    unit: str,
    finished: Callable[[T], bool] = lambda _: False,
) -> T:
    """Run `advance(state, start, stop)` over all the steps, which add up to `work` units."""
    bar = _bar(progress, work, unit)
    start = 0
    size = 1
    # All processes of a distributed job must make the same calls, so they cannot go by the clock.
    fixed = -(-steps // 128) if jax.process_count() > 1 else None
    try:
        while start < steps and not finished(state):
            stop = min(start + (fixed or size), steps)
            began = time.perf_counter()
            state = jax.block_until_ready(advance(state, start, stop))
            pace = _CALL_SECONDS / max(time.perf_counter() - began, 1e-6)
            start = stop
            size = max(1, int(size * min(pace, 16)))
            if bar is not None:
                bar.update(work * stop // steps - bar.n)
    finally:
        if bar is not None:
            bar.close()
    return state
