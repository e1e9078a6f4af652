"""Kernels that fill the widest vector registers of a CPU.

LLVM gives a loop as many lanes as its widest load or store fits into 256 bits: 8 for float32 and
4 for float64, even where the CPU has room for 16. So a kernel here loads and stores its numbers
as 16-bit pieces, and a second, cheap pass puts them together. LLVM computes each number once for
all its pieces, 16 at a time. With AVX-512 that is about twice as fast, and with AVX2 it is no
slower.

This holds for arithmetic alone. A look-up, a loop or a library call would be repeated for each
piece. The pieces carry no derivative.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import Source
from jaxsim._core.control import materialised, on_cpu
from jaxsim._core.words import U32, Words

# From this many slots the faster kernel repays its second pass and its compilation.
WIDE_FROM = 2**14
# Beyond this many, glibc maps the pieces afresh at each call, and for a short kernel the page
# faults cost more than the lanes save.
_WIDE_UP_TO = 2**23 - 2**10
# Only a last axis at least this long is vectorised well.
_LONG_AXIS = 64


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")


def _cut(x: Array, axis: int) -> Array:
    """Piece j of each number at place j of an axis along which x is repeated."""
    pattern = lax.bitcast_convert_type(x, _unsigned(x.dtype))
    place = lax.broadcasted_iota(pattern.dtype, x.shape, axis)
    return (pattern >> (place * 16)).astype(np.uint16)


def _join(stored: Array, axis: int, dtype: np.dtype) -> Array:
    first, *rest = (
        lax.index_in_dim(stored, j, axis, keepdims=False).astype(_unsigned(dtype))
        for j in range(stored.shape[axis])
    )
    for j, piece in enumerate(rest, 1):
        first |= piece << (16 * j)
    return lax.bitcast_convert_type(first, dtype)


@dataclasses.dataclass(frozen=True)
class Pieces:
    """An input, stored as 16-bit pieces along a new first axis, from which they load fastest."""

    stored: Array
    dtype: np.dtype

    @classmethod
    def of(cls, x: Array) -> "Pieces":
        return cls(_cut(jnp.broadcast_to(x, (x.dtype.itemsize // 2, *x.shape)), 0), x.dtype)

    def joined(self) -> Array:
        return _join(self.stored, 0, self.dtype)


def packed(x: Any) -> Any:
    """An array as `Pieces`. A scalar is loaded outside the loop, and stays as it is."""
    return x if isinstance(x, Pieces) or np.ndim(x) == 0 else Pieces.of(x)


def repays(size: int, parameters: Sequence[Array]) -> bool:
    """Whether to go wide. Copies of two arrays of parameters would take too much memory."""
    return size >= WIDE_FROM and sum(p.size > 1 for p in parameters) < 2


def _stored(
    draw: Callable[..., Array], source: Source, pieces: int, *parameters: Array | Pieces
) -> Array:
    """`draw(source, *parameters)` for slots that are repeated along a last axis of `pieces`."""
    shape = (*source.shape, pieces)
    chosen, *inputs = map(packed, (source.chosen, source.attempt, *parameters))

    def kernel() -> Array:
        # LLVM sees that this is 0. XLA does not, or it would move the work out of the kernel.
        zero = lax.broadcasted_iota(U32, shape, len(source.shape)) << 16 << 16

        def repeated(x: Array) -> Array:
            pattern = lax.bitcast_convert_type(x, _unsigned(x.dtype))[..., None]
            return lax.bitcast_convert_type(pattern | zero.astype(pattern.dtype), x.dtype)

        index = repeated(chosen.joined() if chosen else source.index)
        attempt, *given = (repeated(x.joined()) if isinstance(x, Pieces) else x for x in inputs)
        return draw(source.at(index, attempt), *given)

    return materialised(kernel, source.key.high)


def in_pieces(
    draw: Callable[..., Array], source: Source, dtype: Any, *parameters: Array | Pieces
) -> Array:
    """`draw(source, *parameters)`, which has this dtype. Each parameter is a scalar or one a slot."""
    axis, dtype = len(source.shape), np.dtype(dtype)
    stored = _stored(lambda *a: _cut(draw(*a), axis), source, dtype.itemsize // 2, *parameters)
    return _join(stored, axis, dtype)


def with_stored_bits(source: Source) -> Source:
    """The source with its bits made in a wide kernel, for a long kernel that cannot be wide."""
    axis = len(source.shape)

    def halves(source: Source) -> Array:
        place, (high, low) = lax.broadcasted_iota(U32, source.shape, axis), source.bits()
        return (jnp.where(place < 2, high, low) >> (place & 1) * 16).astype(np.uint16)

    stored = _stored(halves, source, 4)
    high, low = (_join(stored[..., i : i + 2], axis, np.dtype(U32)) for i in (0, 2))
    return dataclasses.replace(source, made=Words(high, low))


def wide(
    draw: Callable[..., Array], source: Source, *parameters: Array, dtype: Any = None
) -> Array:
    """`draw(source, *parameters)`, arranged for a CPU's vectors if there are many slots.

    The parameters broadcast to the slots. The result has `dtype`, by default that of the source.
    """
    if source.chosen is not None or not repays(source.size, parameters):
        return draw(source, *parameters)
    parameters = lax.stop_gradient(parameters)
    long = source.shape if source.shape[-1] >= _LONG_AXIS else (source.size,)

    def on_a_cpu() -> Array:
        given = [
            p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, source.shape).reshape(long)
            for p in parameters
        ]
        if source.size <= _WIDE_UP_TO:
            draws = in_pieces(draw, source.with_shape(long), dtype or source.dtype, *given)
        elif long == source.shape:
            draws = draw(source, *given)
        else:
            draws = materialised(lambda: draw(source.with_shape(long), *given), source.key.high)
        return draws.reshape(source.shape)

    return on_cpu(on_a_cpu, lambda: draw(source, *parameters))
