"""Laying out a draw for a CPU's vectors: a large one as a wide kernel of `_jax/halfwords.py`, and
any other as a kernel of its own, by `_jax/storing.py`.

A draw must be arithmetic alone, and its result has no derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import Source
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import on_cpu
from jaxsim._jax.fusion import materialised
from jaxsim._jax.halfwords import Halfwords, cut, join, joined, packed, repeated
from jaxsim._jax.storing import staged, stored

# From this many slots the faster kernel repays its second pass and its compilation.
WIDE_FROM = 2**14
# Beyond this many, glibc maps the halfwords afresh at each call, and for a short kernel the page
# faults cost more than the lanes save.
_WIDE_UP_TO = 2**23 - 2**10
# Only a last axis at least this long is vectorised well.
_LONG_AXIS = 64


def repays(source: Source, parameters: Sequence[Array]) -> bool:
    """Whether to go wide. Copies of two arrays of parameters would take too much memory."""
    return (
        source.size >= WIDE_FROM
        and not (source.lean or source.rare)
        and sum(p.size > 1 for p in parameters) < 2
    )


def _repeated(
    draw: Callable[..., Array], source: Source, length: int, *parameters: Array | Halfwords
) -> Array:
    """`draw(source, *parameters)` for slots that are repeated along a last axis of this length."""
    shape = (*source.shape, length)
    chosen = None if source.chosen is None else packed(source.chosen)
    inputs = [packed(x) for x in (source.attempt, *parameters)]

    def kernel() -> Array:
        index = repeated(source.index if chosen is None else joined(chosen), shape)
        attempt, *given = (
            repeated(joined(x), shape) if isinstance(x, Halfwords) else x for x in inputs
        )
        return draw(source.at(index, attempt), *given)

    return materialised(kernel, source.key.high)


def in_halfwords(
    draw: Callable[..., Array], source: Source, dtype: Any, *parameters: Array | Halfwords
) -> Array:
    """`draw(source, *parameters)`, which has this dtype. Each parameter is a scalar or one a slot."""
    axis, dtype = len(source.shape), np.dtype(dtype)
    pieces = _repeated(lambda *a: cut(draw(*a), axis), source, dtype.itemsize // 2, *parameters)
    return join(pieces, axis, dtype)


def with_stored_bits(source: Source) -> Source:
    """The source with its bits made in a wide kernel, for a long kernel that cannot be wide."""
    axis = len(source.shape)

    def halves(source: Source) -> Array:
        place, (high, low) = lax.broadcasted_iota(U32, source.shape, axis), source.bits()
        return (jnp.where(place < 2, high, low) >> (place & 1) * 16).astype(np.uint16)

    pieces = _repeated(halves, source, 4)
    high, low = (join(pieces[..., i : i + 2], axis, np.dtype(U32)) for i in (0, 2))
    return source._replace(made=Words(high, low))


def wide(
    draw: Callable[..., Array], source: Source, *parameters: Array, dtype: Any = None
) -> Array:
    """`draw(source, *parameters)`, arranged for a CPU's vectors.

    The parameters broadcast to the slots. The result has `dtype`, by default that of the source.
    """
    if source.chosen is not None:  # it is a part of some larger kernel
        return draw(source, *parameters)
    parameters = lax.stop_gradient(parameters)
    if not repays(source, parameters):
        return stored(draw(source, *map(staged, parameters)))
    long = source.shape if source.shape[-1] >= _LONG_AXIS else (source.size,)

    def on_a_cpu() -> Array:
        given = [
            p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, source.shape).reshape(long)
            for p in parameters
        ]
        if source.size <= _WIDE_UP_TO:
            draws = in_halfwords(draw, source.with_shape(long), dtype or source.dtype, *given)
        elif long == source.shape:
            draws = draw(source, *given)
        else:
            draws = materialised(lambda: draw(source.with_shape(long), *given), source.key.high)
        return draws.reshape(source.shape)

    return on_cpu(on_a_cpu, lambda: draw(source, *parameters))


def in_pairs(transform: Callable[[Words], Array], source: Source) -> Array:
    """`transform(source.single())`, laid out so that neighbours compute their block once."""
    if source.dtype == np.float64 or source.chosen is not None or source.size < 2:
        return wide(lambda source: transform(source.single()), source)
    *outer, last = (
        source.shape
        if source.shape[-1] >= _LONG_AXIS and source.shape[-1] % 2 == 0
        else (source.size,)
    )
    shape = (*outer, -(-last // 2), 2)

    def on_a_cpu() -> Array:
        pair = jnp.broadcast_to(source.with_shape(shape[:-1]).index[..., None], shape)
        side = lax.broadcasted_iota(U32, shape, len(shape) - 1)
        draws = stored(transform(source.at(pair, source.attempt).either(side)), inner=1)
        return lax.slice_in_dim(draws.reshape(*outer, -1), 0, last, axis=-1).reshape(source.shape)

    return on_cpu(on_a_cpu, lambda: transform(source.single()))
