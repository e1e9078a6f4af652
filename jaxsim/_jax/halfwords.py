"""Numbers stored as 16-bit halfwords, which makes a CPU kernel *wide*: 16 numbers at a time.

LLVM gives a loop as many lanes as its widest load or store fits into 256 bits: 8 for float32 and
4 for float64. A kernel that loads and stores only halfwords gets 16. That fills the registers of
AVX-512, and with AVX2 gives the CPU two chains of work to overlap. Such a kernel repeats each slot
once for each halfword, and a second, cheap pass joins them.

Relies on: LLVM computing a number once for all its halfwords, which holds for what `vectors.py`
allows. A break shows in `tests/jax_inside/test_kernels.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.fusion import hidden_zero


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")


def cut(x: Array, axis: int) -> Array:
    """Halfword j of each number at place j of an axis along which x is repeated."""
    pattern = lax.bitcast_convert_type(x, _unsigned(x.dtype))
    place = lax.broadcasted_iota(pattern.dtype, x.shape, axis)
    return (pattern >> (place * 16)).astype(np.uint16)


def join(stored: Array, axis: int, dtype: np.dtype) -> Array:
    first, *rest = (
        lax.index_in_dim(stored, j, axis, keepdims=False).astype(_unsigned(dtype))
        for j in range(stored.shape[axis])
    )
    for j, half in enumerate(rest, 1):
        first |= half << (16 * j)
    return lax.bitcast_convert_type(first, dtype)


class Halfwords(NamedTuple):
    """An input, stored as halfwords along a new first axis, from which they load fastest."""

    stored: Array
    dtype: np.dtype


def joined(x: Array | Halfwords) -> Array:
    return join(x.stored, 0, x.dtype) if isinstance(x, Halfwords) else x


def packed(x: Array | Halfwords) -> Array | Halfwords:
    """An array as `Halfwords`. A scalar is loaded outside the loop, and stays as it is."""
    if isinstance(x, Halfwords) or x.ndim == 0:
        return x
    return Halfwords(cut(jnp.broadcast_to(x, (x.dtype.itemsize // 2, *x.shape)), 0), x.dtype)


def repeated(x: Array, shape: tuple[int, ...]) -> Array:
    """x along a new last axis, in a way that keeps XLA from computing with it before the repeat."""
    zero = hidden_zero(lax.broadcasted_iota(np.uint32, shape, len(shape) - 1))
    pattern = lax.bitcast_convert_type(x, _unsigned(x.dtype))[..., None]
    return lax.bitcast_convert_type(pattern | zero.astype(pattern.dtype), x.dtype)
