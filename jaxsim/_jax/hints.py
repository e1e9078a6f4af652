"""The flag that turns compiler hints off, to test that no hint changes a draw.

A hint is a function of `fusion.py`, `fusion_barrier.py` or `threads.py`, or a layout of `_core/layout.py`.
Only `partial_sums`, which is an exact sum of integers, stays as it is.

Relies on: `jax.clear_caches` dropping every trace. A break shows in `tests/jax/test_hints.py`.
"""

import contextlib
from collections.abc import Iterator

import jax

_enabled = True


def hints_enabled() -> bool:
    return _enabled


@contextlib.contextmanager
def without_hints() -> Iterator[None]:
    """Trace with no hints, in every thread. JAX's caches are cleared on the way in and out."""
    global _enabled
    before = _enabled
    try:
        _enabled = False
        jax.clear_caches()
        yield
    finally:
        _enabled = before
        jax.clear_caches()
