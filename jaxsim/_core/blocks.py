"""Splitting an output that is too large for a 32-bit counter into blocks, each with its own key."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core.bits import subkeys

T = TypeVar("T")

# The number of blocks has as many of these factors as it can, so that no block spans two devices.
_DEVICE_COUNTS = 2**10 * 3 * 5 * 7
_MULTIPLES_TRIED = 4096


def _count(length: int, longest: int) -> int:
    """How many blocks to cut an axis into: if possible, a number that divides its length."""
    least = -(-length // longest)
    unit = math.gcd(length, _DEVICE_COUNTS)
    first = -(-least // unit) * unit
    multiples = range(first, first + _MULTIPLES_TRIED * unit, unit)
    return next((count for count in multiples if length % count == 0), least)


def in_blocks(
    draw: Callable[..., T],
    key: Array,
    shape: tuple[int, ...],
    *parameters: Array,
    whole_axes: int = 0,
) -> T:
    """`draw(key, shape, *parameters)` for a shape of any size.

    The parameters start with an axis for each of `shape`. The last `whole_axes` are never cut.
    """
    axis = next((i for i, size in enumerate(shape) if size > 1), 0)
    if math.prod(shape) <= checks.MAX_DRAWS or axis >= len(shape) - whole_axes:
        return draw(key, shape, *parameters)
    before = shape[:axis]
    length = shape[axis]
    after = shape[axis + 1 :]
    count = _count(length, max(checks.MAX_DRAWS // math.prod(after), 1))
    each = -(-length // count)

    def cut(x: Array) -> Array:
        padding = [(0, count * each - length if i == axis else 0) for i in range(x.ndim)]
        return jnp.pad(x, padding, "edge").reshape(*before, count, each, *x.shape[axis + 1 :])

    def join(x: Array) -> Array:
        x = x.reshape(*before, count * each, *x.shape[axis + 2 :])
        return lax.slice_in_dim(x, 0, length, axis=axis) if count * each > length else x

    def block(key: Array, *parts: Array) -> T:
        return in_blocks(draw, key, (*before, each, *after), *parts, whole_axes=whole_axes)

    keys = in_blocks(lambda key, shape: subkeys(key, shape[0]), key, (count,))
    axes = [axis if p.shape[axis] > 1 else None for p in parameters]
    given = [cut(p) if p.shape[axis] > 1 else p for p in parameters]
    return jax.tree.map(join, jax.vmap(block, (0, *axes), axis)(keys, *given))
