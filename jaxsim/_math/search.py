"""Table look-ups, and binary searches of a table, the integers or the floats."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._jax.control import counted_loop, loop, on_cpu, scan
from jaxsim._jax.fusion_barrier import barrier

# Up to this many cells, comparing with every edge beats a look-up.
COMPARE_ALL = 16
# An accelerator narrows a search by up to this many bits at a step.
_FAN_BITS = 7
# Its last step is unrolled. With no reduction in it, it joins the kernel that uses the result.
_LAST_BITS = 5
# From this many numbers in a row, `argmax` is quicker in two passes.
_TWO_PASSES_FROM = 64


def take(table: Array, cell: Array) -> Array:
    """`table[..., cell]`, where the batch axes of `table` broadcast against those of `cell`."""
    cell = jnp.clip(cell, 0, table.shape[-1] - 1)  # or `checkify` would report what the mode clips
    if table.ndim == 1:
        return table.at[cell].get(mode="clip", wrap_negative_indices=False)
    shape = jnp.broadcast_shapes(cell.shape, table.shape[:-1])
    table = jnp.expand_dims(table, range(len(shape) + 1 - table.ndim))
    cell = jnp.broadcast_to(cell, shape)[..., None]
    return jnp.take_along_axis(table, cell, axis=-1, mode="clip")[..., 0]


def search(
    reached: Callable[[Callable[[Array], Array]], Array], cells: int, shape: tuple[int, ...]
) -> Array:
    """Binary search for the first cell at which a monotone test holds, or else the last cell.

    The test is given a function that reads any column of the table at the cell in question.
    """
    first = jnp.zeros(shape, np.int32)
    if cells <= COMPARE_ALL:
        tests = (reached(functools.partial(_column, i=i)) for i in range(cells - 1))
        return sum(((~t).astype(np.int32) for t in tests), first)
    return first_index(
        lambda cell: reached(lambda column: take(column, cell)), first, cells - 1, cells
    )


def first_index(reached: Callable[[Array], Array], low: Array, high: ArrayLike, most: int) -> Array:
    """`bisect` in a fixed number of steps, for ranges of up to `most` indices.

    Each step is a kernel on an accelerator, so there it tests many indices at once.
    """

    def advanced(start: Array, stride: Array) -> Array:
        index = start + stride - 1
        passed = (index < high) & ~reached(jnp.minimum(index, high))
        return jnp.where(passed, start + stride, start)

    def halving() -> Array:
        strides = 2 ** np.arange((most - 1).bit_length(), dtype=np.int32)[::-1]
        return scan(lambda start, stride: (advanced(start, stride), None), low, strides)[0]

    def fanning_out() -> Array:
        start = low
        left = (most - 1).bit_length()
        last = min(left, _LAST_BITS)
        for level in range(-(-(left - last) // _FAN_BITS), 0, -1):
            bits = -(-(left - last) // level)
            left -= bits
            strides = jnp.arange(1, 2**bits, dtype=np.int32) << left
            start = jax.vmap(advanced, (None, 0), -1)(start, strides).max(axis=-1)
        once = jax.jit(advanced)
        moves = (once(start, np.int32(stride)) for stride in range(1, 2**last))
        return functools.reduce(lax.max, moves, start)

    return on_cpu(halving, fanning_out)


def _column(table: Array, i: int) -> Array:
    return table[..., i]


def midpoint(low: Array, high: Array) -> Array:
    """floor((low + high) / 2) for integers, without overflow."""
    return (low >> 1) + (high >> 1) + (low & high & 1)


def bisect(
    reached: Callable[[Array], Array], low: Array, high: Array, guess: Array | None = None
) -> Array:
    """Bisection for the first integer in [low, high) at which `reached` holds, or else `high`.

    From a `guess` it is an exponential (galloping) search: strides double until they overshoot.
    """

    def narrow(low: Array, high: Array, probe: Array) -> tuple[Array, Array, Array]:
        done = reached(probe)
        return jnp.where(done | (low == high), low, probe + 1), jnp.where(done, probe, high), done

    def halve(bounds: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        low, high, _ = narrow(*bounds, midpoint(*bounds))
        return (low, high), low < high

    def stride(
        state: tuple[Array, Array, Array], count: Array
    ) -> tuple[tuple[Array, Array, Array], Array]:
        low, high, done = narrow(*state)
        step = (1 << jnp.minimum(count, bits - 2).astype(low.dtype)) - 1
        centre = midpoint(low, high)
        down = high - jnp.minimum(step + 1, high - centre)
        return (low, high, jnp.where(done, down, low + jnp.minimum(step, centre - low))), low < high

    bits = 8 * low.dtype.itemsize
    if guess is None:
        return loop(halve, (low, high), bits)[0]
    return counted_loop(stride, (low, high, jnp.clip(guess, low, high)), 2 * bits + 1)[0][0]


def _subnormals(dtype: np.dtype) -> np.ndarray:
    """How many positive subnormal floats there are."""
    return np.array(np.finfo(dtype).tiny).view(f"i{dtype.itemsize}") - 1


def rank_of(x: Array) -> Array:
    """A float's place among all floats. Subnormal ones read as 0, and are left out."""
    skipped = _subnormals(x.dtype)
    size = jnp.maximum(lax.bitcast_convert_type(abs(x), skipped.dtype) - skipped, 0)
    return jnp.where(x < 0, -size, size)


def of_rank(rank: Array, dtype: np.dtype) -> Array:
    """The inverse of `rank_of`."""
    size = lax.bitcast_convert_type(jnp.where(rank == 0, 0, abs(rank) + _subnormals(dtype)), dtype)
    return jnp.where(rank < 0, -size, size)


def first_value(
    reached: Callable[[Array], Array], shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    """The smallest number of this dtype at which a monotone test holds, by bisection on its bits."""
    if jnp.issubdtype(dtype, jnp.integer):
        info = np.iinfo(dtype)
        return bisect(reached, jnp.full(shape, info.min, dtype), jnp.full(shape, info.max, dtype))
    dtype = np.dtype(np.float64 if dtype == np.float64 else np.float32)
    top = rank_of(jnp.full(shape, np.inf, dtype))
    return of_rank(bisect(lambda rank: reached(of_rank(rank, dtype)), -top, top), dtype)


def argmax(x: Array) -> Array:
    """The first index of the largest number along a last axis, which has no NaN.

    It takes two plain reductions of floats, which a CPU vectorises. XLA's own runs on scalars.
    """
    size = x.shape[-1]
    if not _TWO_PASSES_FROM <= size <= 2 ** np.finfo(np.float32).nmant:
        return lax.argmax(x, x.ndim - 1, np.int32)
    x = barrier(x, inner=1)
    index = lax.broadcasted_iota(np.int32, x.shape, x.ndim - 1).astype(np.float32)
    return jnp.where(x == x.max(-1, keepdims=True), index, size - 1).min(-1).astype(np.int32)
