"""Slots cut into rows, with a bit mask for each row: the layout of the refill loop."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.layout import LARGE
from jaxsim._core.words import U32

# About this many rows keep a step's work well above its overhead.
_ROWS = 1024


class Grid(NamedTuple):
    """Slots as `rows` rows of `width`, with `bits` slots to each word of a row's mask.

    Neighbouring slots are in neighbouring words, so that packing them vectorises.
    """

    rows: int
    width: int
    bits: int

    @property
    def words(self) -> int:
        return self.width // self.bits

    @classmethod
    def covering(cls, size: int) -> "Grid":
        """A grid for at least this many slots, with no padding if it can be avoided."""
        widest = min(max(size // _ROWS, 32), 1024, size)
        # Rows that divide the slots need no padding, and a multiple of 8 rows shards evenly.
        # Many slots are made even in number, so that a round can take them in pairs.
        for whole in () if size % 2 and size >= LARGE else (size // math.gcd(size, 8), size):
            for width in range(widest, widest // 3, -1):
                for bits in range(32, min(width, 16) - 1, -1):
                    if whole % width == 0 and width % bits == 0 and width <= 32 * bits:
                        return cls(size // width, width, bits)
        width = -(-widest // 32) * 32
        return cls(-(-size // width), width, 32)


def pack(flags: Array) -> Array:
    """The second axis of `flags` as the bits of one word."""
    place = lax.broadcasted_iota(U32, flags.shape, 1)
    return jnp.sum(flags.astype(U32) << place, axis=1, dtype=U32)


def lowest_bit(word: Array) -> Array:
    """The index of the lowest set bit."""
    return lax.population_count(~word & (word - 1)).astype(np.int32)


def pick(rows: Array, column: Array) -> Array:
    """One element of each row."""
    return jax.vmap(lambda row, j: row.at[j].get(mode="clip", wrap_negative_indices=False))(
        rows, column
    )


def of_slot(parameter: Array, column: Array) -> Array:
    """A parameter's value at one slot of each row."""
    return pick(parameter.reshape(column.size, -1), column) if parameter.ndim else parameter
