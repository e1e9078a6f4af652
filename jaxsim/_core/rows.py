"""Slots cut into rows, with a bit mask for each row: the layout of the refill loop."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.wide import Pieces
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
        widest = min(max(size // _ROWS, 32), 1024, size)
        # Rows that divide the slots need no padding, and a multiple of 8 rows shards evenly.
        for whole in size // math.gcd(size, 8), size:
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


def partial_sums(x: Array) -> Array:
    """Up to 32 numbers that add up to x's sum.

    XLA makes three kernels of a sum over a long axis, and only one of a sum over short axes.
    """
    axes = [math.gcd(len(x), 32)]
    rest = len(x) // axes[0]
    while (factor := max(d for d in range(1, 33) if rest % d == 0)) > 1:
        axes, rest = [*axes, factor], rest // factor
    x = x.reshape(*axes, rest, *x.shape[1:])
    return x.sum(axis=range(1, x.ndim), dtype=U32)


def lowest_bit(word: Array) -> Array:
    return lax.population_count(~word & (word - 1)).astype(np.int32)


def pick(rows: Array, column: Array) -> Array:
    return jax.vmap(lambda row, j: row.at[j].get(mode="clip", wrap_negative_indices=False))(
        rows, column
    )


def of_slot(parameter: Array | Pieces, column: Array) -> Array | Pieces:
    """A parameter's value at one slot of each row."""
    if isinstance(parameter, Pieces):
        planes = parameter.stored.reshape(len(parameter.stored), column.size, -1)
        return Pieces(jax.vmap(pick, (0, None))(planes, column), parameter.dtype)
    return pick(parameter.reshape(column.size, -1), column) if parameter.ndim else parameter
