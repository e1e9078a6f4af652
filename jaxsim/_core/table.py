"""The cumulative table of a discrete distribution, and its search.

A float32 running sum loses small cells, so the table is kept in 63-bit fixed point. A guide table
(Chen and Asau 1974) settles nearly every draw with one look-up, and bisection settles the rest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import words
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.layout import as_kernel
from jaxsim._core.padding import in_whole_rows
from jaxsim._core.refill import with_fast_path
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import on_cpu, scan
from jaxsim._jax.serialization import storable
from jaxsim._math.search import COMPARE_ALL, bisect, search, take

_ONE = U32(2**31)  # the high word of probability 1
# Room for the error in a float sum of probabilities.
_MARGIN = 2.0**-12
# Below this many draws, bisection alone is as fast and compiles sooner.
_GUIDED_FROM = 4096
# Up to this many cells, the few draws that the guide leaves open just search the whole table.
_SEARCH_ALL = 2048
# A walk draws its bits for about this many moves at a time.
_WALK_BLOCK = 2**14


@storable
class Table(NamedTuple):
    """Cell i holds the 63-bit numbers from `edges[i - 1]` up to but not including `edges[i]`."""

    edges: Words  # leading axes are batch axes
    guide: Array | None


def _edges(probabilities: Array) -> Words:
    """Exact running totals of the probabilities, rescaled so that the last is 2**63."""
    running = words.cumulative_sum(words.from_fraction(probabilities * (0.5 * (1 - _MARGIN))))
    total = Words(running.high[-1], running.low[-1])
    # With d the shortfall, 1 / (1 - d) = 1 + d + d**2 + ... The rest is small enough for a float,
    # and is rounded down so that no edge passes the last.
    d = words.negate(words.add(total, total))
    rough = words.to_fraction(d, probabilities.dtype)
    rest = rough**3 / (1 - rough) * (1 - 8 * float(np.finfo(rough.dtype).eps))
    gain = words.add(words.add(d, words.scale(d, d)), words.from_fraction(rest))
    edges = words.add(running, words.scale(running, gain))
    inner = words.less(running, total)
    return Words(jnp.where(inner, edges.high, _ONE), jnp.where(inner, edges.low, 0))


def guide_table(buckets: Array, size: int) -> tuple[Array, Array]:
    """From the bucket in which each cell ends, in rising order: for each of `size` buckets, how
    many cells end in it, and how many end in it or before (Chen and Asau 1974).
    """
    count = jnp.zeros(size, U32).at[buckets].add(1, mode="drop", indices_are_sorted=True)
    return count, words.running_count(count)


def _guide(edges: Words) -> Array:
    """For each bucket of top bits, its first cell and the next bits of that cell's upper edge.

    A threshold of 0 means that the bucket holds more than one edge and needs a search. Entries are
    stored inverted, since XLA would cut the kernel at a look-up with several users.
    """
    cells = edges.high.size
    needed = (cells - 1).bit_length()
    # More buckets mean fewer searches, until the guide falls out of the cache.
    bits = max(min(needed + 5, 15), needed + (3 if needed <= 17 else 2 if needed <= 22 else 1))
    spare = 32 - bits
    top = jnp.where(edges.high == _ONE, U32(2**32 - 1), (edges.high << 1) | (edges.low >> 31))
    bucket = (top >> spare).astype(np.int32)
    offset = top & (2**spare - 1)
    bucket = jnp.where(edges.high == _ONE, 2**bits, bucket)
    count, ended = guide_table(bucket, 2**bits)
    first = ended - count
    threshold = jnp.where(count == 1, take(offset, first), 0)
    return ~((first << spare) | jnp.where(count == 0, 2**spare - 1, threshold))


@functools.partial(jax.jit, static_argnames="guided")
def build(probabilities: Array, guided: bool = True) -> Table:
    """The table of probabilities along the last axis, whose sum is within 1e-4 of 1."""
    edges = _edges
    for _ in probabilities.shape[:-1]:
        edges = jax.vmap(edges)
    table = edges(lax.stop_gradient(probabilities))
    guided = guided and probabilities.ndim == 1 and probabilities.size > COMPARE_ALL
    return Table(table, _guide(table) if guided else None)


def _edge_test(table: Table, bits: Words) -> Callable[[Callable[[Array], Array]], Array]:
    """A test for `search`: whether a cell's upper edge is above the point that these bits give."""
    point = Words(bits.high >> 1, (bits.high << 31) | (bits.low >> 1))
    return lambda read: words.less(
        point, Words(*(jnp.broadcast_to(read(w), bits.high.shape) for w in table.edges))
    )


def locate(table: Table, bits: Words) -> Array:
    """The cell that holds the top 63 of these bits, by search alone."""
    return search(_edge_test(table, bits), table.edges.high.shape[-1], bits.high.shape)


def draw(table: Table, source: Source) -> Array:
    """A cell for each slot: the same as `locate`, but through the guide when that is faster."""
    guide = table.guide
    cells = table.edges.high.shape[-1]
    # A guide that is not used is not built either, under `jit`.
    if guide is None or guide.ndim > 1 or source.size < max(_GUIDED_FROM, cells // 16):
        return locate(table, source.bits())
    spare = 33 - guide.size.bit_length()
    mask = 2**spare - 1

    def settle(source: Source) -> Array:
        point = source.bits()
        if cells <= _SEARCH_ALL:
            return locate(table, point)
        return on_cpu(lambda: within_bucket(point), lambda: locate(table, point))

    def within_bucket(point: Words) -> Array:
        bucket = point.high >> spare
        low = (~take(guide, bucket) >> spare).astype(np.int32)
        high = (~take(guide, bucket + 1) >> spare).astype(np.int32)
        high = jnp.where(bucket == guide.size - 1, cells - 1, high)
        beyond = _edge_test(table, point)
        return bisect(lambda i: beyond(lambda column: take(column, i)), low, high)

    def look_up() -> Array:
        top = as_kernel(lambda source: source.bits().high, source)
        entry = ~take(guide, top >> spare)
        threshold, offset = entry & mask, top & mask
        cell = (entry >> spare).astype(np.int32) + (offset > threshold).astype(np.int32)
        return jnp.where((threshold == 0) | (offset == threshold), -1, cell)

    return with_fast_path(source, look_up, lambda cell: cell < 0, settle)


def sample(table: Table, key: Array, shape: tuple[int, ...]) -> Array:
    """`draw` for a shape of any size, which ends with the table's batch axes."""

    def block(key: Array, shape: tuple[int, ...], *edges: Array) -> Array:
        part = Table(Words(*edges), None) if edges else table

        def cells(shape: tuple[int, ...]) -> Array:
            return draw(part, Source.create(key, shape, np.float32))

        return cells(shape) if edges else in_whole_rows(cells, shape)

    batch = [jnp.expand_dims(w, range(len(shape) + 1 - w.ndim)) for w in table.edges if w.ndim > 1]
    return in_blocks(block, key, shape, *batch)


def walk(table: Table, valid: Array, key: Array, start: Array, steps: int) -> Array:
    """Paths along a new last axis, in which each cell is drawn from the row that the last one names.

    A path is -1 after a state of -1, or one whose row is not `valid`.
    """
    cells = table.edges.high.shape[-1]
    depth = (cells - 1).bit_length()
    # A first row for the state -1, and a power of two of cells in each.
    high, low = (
        jnp.pad(w, [(1, 0), (0, 2**depth - cells)], constant_values=last).ravel()
        for w, last in zip(table.edges, (_ONE, U32(0)), strict=True)
    )
    alive = jnp.concatenate([jnp.zeros(1, bool), valid])
    source = Source.create(key, (), np.float32)

    def step(state: Array, point: Words) -> tuple[Array, Array]:
        index = (state + 1) << depth
        for level in reversed(range(depth)):
            probe = index + (2**level - 1)
            edge = Words(take(high, probe), take(low, probe))
            index = jnp.where(words.less(point, edge), index, probe + 1)
        state = jnp.where(take(alive, state + 1), index & (2**depth - 1), -1)
        return state, state

    def block(state: Array, number: Array) -> tuple[Array, Array]:
        bits = source.round(number, (length, start.size)).bits()
        return scan(step, state, Words(bits.high >> 1, (bits.high << 31) | (bits.low >> 1)))

    if not (steps and start.size):
        return jnp.zeros((*start.shape, steps), np.int32)
    blocks = -(-steps // max(_WALK_BLOCK // start.size, 1))
    length = -(-steps // blocks)
    path = scan(block, start.ravel(), jnp.arange(blocks, dtype=U32))[1]
    return path.reshape(-1, start.size)[:steps].T.reshape(*start.shape, steps)
