"""The bits of scrambled Sobol points."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core.bits import Source
from jaxsim._core.words import U32, Words
from jaxsim._jax.fusion_barrier import barrier

Bits = TypeVar("Bits", Array, np.ndarray)

MAX_DIMENSIONS = 21201  # as many as SciPy has direction numbers for
# Even, so that x ^ (x * c) changes each bit by the bits under it alone.
_MIXERS = (U32(0x9E3779B8), U32(0x6A09E666), U32(0xBB67AE84), U32(0x3C6EF372))


def _reversed(x: Bits) -> Bits:
    """Each word with its 32 bits in reverse order."""
    for shift, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


@functools.cache
def _directions(dimensions: int, bits: int) -> np.ndarray:
    """Direction numbers with their bits reversed.

    In Gray-code order, point 2**j is the point before it plus number j. SciPy takes that step from
    its count of points alone, so setting the count reads off each number without a walk.
    """
    from scipy.stats import qmc  # slow to import

    if dimensions > MAX_DIMENSIONS:
        raise ValueError(f"Sobol points have at most {MAX_DIMENSIONS} dimensions, got {dimensions}")
    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    points = [engine.random(1)[0]]
    for j in range(bits):
        engine.num_generated = 2**j
        points.append(engine.random(1)[0])
    whole = (np.array(points) * 2**32).astype(U32)
    return _reversed(whole[1:] ^ whole[:-1])


def coordinate_bits(
    source: Source,
    replicate: Array,
    parts: Sequence[tuple[Array, int]],
    axes: Array | np.ndarray,
    dimensions: int,
) -> Words:
    """64 bits for the coordinates `axes`, along a new last axis, of the points at some indices.

    Those are sums of `parts` with no bit in common, each given with a number that it stays below.
    Each replicate has its own nested scramble (Owen 1995), done by a hash in which a digit
    depends only on those before it (Laine and Karras 2011).
    """
    index, replicate = sum(part for part, _ in parts)[..., None], replicate[..., None]  # type: ignore[index]
    axis = jnp.expand_dims(axes.astype(U32), range(index.ndim - 1))
    x = jnp.zeros((), U32)
    for part, count in parts:  # a point is linear in the bits of its index
        gray = (part ^ (part >> 1))[..., None]
        of_part = jnp.zeros((), U32)
        table = _directions(dimensions, max((count - 1).bit_length(), 1))
        for j, row in enumerate(
            barrier(jnp.asarray(table)[:, axes]) if isinstance(axes, Array) else table[:, axes]
        ):
            of_part ^= jnp.where((gray >> j) & 1, row.reshape(axis.shape), 0)
        x ^= of_part
    stream = replicate * MAX_DIMENSIONS + axis
    seeds = [word for name in "ab" for word in source.fork(name).at(stream, U32(0)).bits()]  # type: ignore[arg-type]
    # Makes each point uniform.
    shift = source.fork("shift").at(stream, jnp.zeros((), U32)).bits().high
    # They are then not constants, and XLA would repeat them for each point.
    if isinstance(axes, Array):
        x, shift, *seeds = map(barrier, (x, shift, *seeds))
    for seed, mixer in zip(seeds, _MIXERS, strict=True):
        x = (x + seed) * (seed >> 15 | 1)
        x ^= x * mixer
    high = _reversed(x) ^ shift
    return Words(
        high, source.fork("low").at(jnp.broadcast_to(index, high.shape), stream).bits().low
    )
