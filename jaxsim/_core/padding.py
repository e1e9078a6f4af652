"""Drawing at a shape that a CPU vectorises, whatever shape was asked for.

XLA vectorises only a kernel's last axis, so a short one runs on scalars. It also splits the first
axis among the cores. If that split is uneven and there is no other long axis, it tests the bound
for each element, which again leaves a long kernel scalar, and up to ten times slower.

A slot is one element of the output, and its bits depend on its flat index alone. So the slots can be
drawn as rows of `_ROW`, with a few more at the end, and give the same draws.
"""

import math
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim import _checks as checks
from jaxsim._jax.fusion_barrier import barrier
from jaxsim._jax.hints import hints_enabled

T = TypeVar("T")

_ROW = 64
# Smaller outputs are not split among cores, and under `vmap` their padding would be a large share.
_PADDED_FROM = 256
# From here the padding also suits the number of cores, for the kernels that flatten the rows.
_PAD_FOR_CORES_ABOVE = 2**16
# A last axis under this length is too short for vectors.
_SHORT_AXIS = 16
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def nominal_size(size: int) -> int:
    """The size to use when choosing an algorithm. It is the same before and after padding, on any
    number of cores.
    """
    return size if size < _PADDED_FROM else min(-(-size // _ROW) * _ROW, _PAD_FOR_CORES_ABOVE)


def _padded_size(size: int) -> int:
    """The number of slots to draw, in whole rows."""
    step = _ROW if size <= _PAD_FOR_CORES_ABOVE else math.lcm(_ROW, 8 * _CORES)
    return -(-size // step) * step


def _is_awkward(batch: tuple[int, ...]) -> bool:
    """Whether a CPU would run the kernels of this many draws on scalars, and rows may be used instead."""
    size = math.prod(batch)
    if not _PADDED_FROM <= size < checks.MAX_DRAWS // 2 or not hints_enabled():
        return False
    # If the size shares a factor with the device count, it may be sharded, and flattening gathers it.
    if jax.default_backend() != "cpu" or math.gcd(size, jax.device_count()) > 1:
        return False
    # A step of a kernel makes up to 4 slots, or 8 if there are many.
    splits_unevenly = size % ((4 if size <= _PAD_FOR_CORES_ABOVE else 8) * _CORES) != 0
    return splits_unevenly or batch[-1] < _SHORT_AXIS


def in_whole_rows(
    draw: Callable[..., T],
    shape: tuple[int, ...],
    parameters: Sequence[Array] = (),
    event_axes: int = 0,
) -> T:
    """`draw(shape, *parameters)`, at a shape that a CPU vectorises.

    Each parameter starts with an axis for each of `shape`. The last `event_axes` are one draw.
    """
    axes = len(shape) - event_axes
    batch, event = shape[:axes], shape[axes:]
    size = math.prod(batch)
    # Broadcasting a parameter repeats its set-up in every slot, which pays only for a short last axis.
    may_broadcast = not event and batch and batch[-1] < _SHORT_AXIS
    sizes = {math.prod(p.shape[:axes]) for p in parameters}
    if not (sizes <= {1} or (not event and (sizes <= {1, size} or may_broadcast))):
        return draw(shape, *parameters)
    if not _is_awkward(batch):
        return draw(shape, *parameters)
    rows = (_padded_size(size) // _ROW, _ROW)

    def in_rows(p: Array) -> Array:
        if math.prod(p.shape[:axes]) == 1:
            return p.reshape(1, 1, *p.shape[axes:])
        flat = jnp.broadcast_to(p, batch).ravel()
        return barrier(jnp.pad(flat, (0, math.prod(rows) - size), "edge").reshape(rows), inner=2)

    def as_asked(draws: Array) -> Array:
        each = draws.shape[2:]
        return barrier(draws, inner=draws.ndim).reshape(-1, *each)[:size].reshape(*batch, *each)

    return jax.tree.map(as_asked, draw((*rows, *event), *map(in_rows, parameters)))


def flattened_if_awkward(draw: Callable[[tuple[int, ...]], Array], shape: tuple[int, ...]) -> Array:
    """`draw(shape)` along one axis, if the last axis is short or the number of draws is odd. An odd
    number is rounded up to a multiple of 64.

    It is for a sampler whose draws depend on their shape, so it does the same on every machine.
    """
    size = math.prod(shape)
    if not _PADDED_FROM <= size < checks.MAX_DRAWS // 2:
        return draw(shape)
    if size % 2:
        draws = draw((-(-size // _ROW) * _ROW,))
    elif shape[-1] < _SHORT_AXIS:
        draws = draw((size,))
    else:
        return draw(shape)
    return barrier(draws, inner=draws.ndim)[:size].reshape(*shape, *draws.shape[1:])
