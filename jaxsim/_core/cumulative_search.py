"""Categorical draws from weights that change at each call, by a search of their cumulative sums.

A cell is a category, and its edge is its cumulative weight. The weights are at most 1.

The sums are exact, in 63-bit fixed point, as those of `table.py` are. That table scales each edge
to a total of 1, once for all its draws. Here each draw is scaled to the total instead.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks import mask_invalid
from jaxsim._core import words
from jaxsim._core.bits import Source
from jaxsim._core.layout import in_pairs
from jaxsim._core.padding import in_whole_rows
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import if_any, inline_jit, on_cpu, scan
from jaxsim._jax.fusion_barrier import barrier, columns, input_barrier
from jaxsim._math.search import COMPARE_ALL, first_index, take

# Up to this many cells, weights are divided by their count and not their sum, which leaves 48 bits.
_UNSCALED_UP_TO = 2**11
# Up to this many draws from a row, comparing each with every edge costs less than halving.
_MAX_DRAWS_COMPARED = 2
# The first levels of a search compare with every one of their edges, which needs no look-up.
_LEVELS_COMPARED = 4
# With few cells, the bits in a weight's low word. `_MAX_CELLS_COMPARED` such words add up within an int32.
_LOW_BITS = 25
# With one or two draws from a row, comparing with this many edges in one kernel costs least.
_MAX_CELLS_COMPARED = 32
_CELL_BITS = U32(2**31 - 1)
# With few draws, running sums are kept only for groups of this many cells...
_GROUP = 8
# ...which repays a second search from this many cells, and this many for each draw.
_GROUPED_FROM = 256
_MIN_CELLS_PER_DRAW = 8
# Many groups are rounded up to a multiple of this, which a CPU splits evenly among its cores.
_EVEN_SPLIT = 192
_SPLIT_FROM = 2**11


def _point(source: Source, total: Words) -> Words:
    """A uniform 64-bit integer below the total, for each slot."""
    return words.scale(Words(*(jnp.broadcast_to(w, source.shape) for w in total)), source.bits())


def is_few(cells: int, rows: int, draws: int) -> bool:
    """Whether `among_few` is the method for this many draws from these rows of weights."""
    return cells <= (_MAX_CELLS_COMPARED if draws <= _MAX_DRAWS_COMPARED * rows else COMPARE_ALL)


def among_few(weights: Sequence[Array], source: Source) -> Array:
    """Categorical draws by comparison with every cumulative sum. `weights` has one array for each
    cell, and the largest weight is between 1/8 and 1.
    """
    # Each weight is two signed words, which a CPU converts from floats sooner than unsigned ones.
    # The low word has sum_bound for the carries of all the cells, so the two are summed apart.
    scaled = [w * (2.0**30 / 2 ** (len(weights) - 1).bit_length()) for w in weights]
    highs = [w.astype(np.int32) for w in scaled]
    rests = (w - high.astype(w.dtype) for w, high in zip(scaled, highs, strict=True))
    lows = [(rest * 2.0**_LOW_BITS).astype(np.int32) for rest in rests]
    *edges, (high, low) = zip(itertools.accumulate(highs), itertools.accumulate(lows), strict=True)
    spare = 32 - _LOW_BITS
    point = _point(source, Words((high + (low >> _LOW_BITS)).astype(U32), low.astype(U32) << spare))
    at = point.high.astype(np.int32), (point.low >> spare).astype(np.int32)
    cell = jnp.zeros(source.shape, np.int32)
    for edge in edges:
        high, low = (jnp.broadcast_to(w, source.shape) - x for w, x in zip(edge, at, strict=True))
        cell -= (high + ((low - 1) >> _LOW_BITS)) >> 31  # adds 1 if the edge is not above the point
    return cell


def sample_among_few(
    key: Array, shape: tuple[int, ...], weights: Sequence[Array], valid: Array
) -> Array:
    """`among_few` as one kernel, with -1 where a row is not `valid`."""

    def draw(shape: tuple[int, ...], valid: Array, *weights: Array) -> Array:
        cell = among_few(weights, Source.create(key, shape, np.float32))
        return barrier(mask_invalid(valid, cell))

    each = [jnp.expand_dims(v, range(len(shape) - v.ndim)) for v in (valid, *weights)]
    return in_whole_rows(draw, shape, each)


def edges_of(weights: Array, scaled: bool = False) -> Words:
    """The cumulative sums, in fixed point. If `scaled`, they end near 2**63 however few the cells."""
    cells = weights.shape[-1]
    sum_bound = weights.sum(-1, keepdims=True) if scaled or cells > _UNSCALED_UP_TO else cells
    parts = words.from_fraction(
        weights * (0.499 / sum_bound)
    )  # a total under 2**63, despite rounding

    def by_scan() -> Words:
        """XLA makes a few instructions of this loop, and takes three times as long for a `cumsum`."""
        by_cell = jax.tree.map(lambda w: jnp.moveaxis(barrier(w), -1, 0), parts)
        zero = jax.tree.map(lambda w: jnp.zeros_like(w[0]), by_cell)
        sums = scan(lambda total, w: (words.add(total, w),) * 2, zero, by_cell)[1]
        return jax.tree.map(lambda w: jnp.moveaxis(w, 0, -1), sums)

    return on_cpu(by_scan, lambda: words.sums_by_cumsum(parts))


def _search_high_words(edges: Array, point: Array) -> tuple[Array, Array]:
    """Binary search for the first edge that is not below the point, and whether it equals it.

    All are under 2**31, so the sign of a difference compares them with no branch. The top bit of
    the search's state is free, and records a tie.
    """

    def advanced(state: Array, edge: Array, stride: Array | int) -> Array:
        return (state + ((edge - point) >> 31) * stride) | ((edge == point).astype(U32) << 31)

    def halve(state: Array, stride: Array) -> tuple[Array, None]:
        return advanced(state, take(edges, (state & _CELL_BITS) + (stride - 1)), stride), None

    cells = edges.shape[-1]
    levels = max((cells - 1).bit_length() - _LEVELS_COMPARED, 1)
    state = jnp.zeros(point.shape, U32)
    for pivot in range(2**levels - 1, cells, 2**levels):
        state = advanced(state, jnp.broadcast_to(edges[..., pivot], point.shape), 2**levels)
    state = scan(halve, state, 2 ** np.arange(levels, dtype=U32)[::-1])[0]
    return (state & _CELL_BITS).astype(np.int32), state > _CELL_BITS


def locate(edges: Words, point: Callable[[], Words], high_word: Callable[[], Array]) -> Array:
    """The first cell whose edge is above the point, which is below the last edge.

    The point and its high word are functions, since a CPU seldom needs more than the high word.
    """
    cells = edges.high.shape[-1]
    first = jnp.zeros(jax.eval_shape(point).high.shape, np.int32)

    def holds(at: Words, cell: Array) -> Array:
        return words.less(at, Words(take(edges.high, cell), take(edges.low, cell)))

    def search(at: Words) -> Array:
        return first_index(lambda cell: holds(at, cell), first, cells - 1, cells)

    def by_high_words() -> Array:
        """Half the look-ups. The low words matter only where a high one ties."""
        high = high_word()
        cell, tied = _search_high_words(edges.high, high)

        def past_ties() -> Array:
            at = Words(high, barrier(point().low))
            later = jnp.where(holds(at, cell), cell, cell + 1)
            return if_any(~holds(at, later), lambda: search(at), lambda: later)

        return if_any(tied, past_ties, lambda: cell)

    if first.size * cells <= _MAX_DRAWS_COMPARED * edges.high.size:
        shape = (*first.shape, cells)
        both = barrier(words.side_by_side(point()), inner=1)
        each = Words(*(jnp.broadcast_to(both[..., i, None], shape) for i in (0, 1)))
        passed = ~words.less(each, Words(*(jnp.broadcast_to(w, shape) for w in edges)))
        return passed.sum(-1, dtype=np.int32)
    return on_cpu(by_high_words, lambda: search(point()))


def _searched(weights: Array, source: Source) -> Array:
    """Categorical draws by one binary search of all the cumulative sums."""
    edges = edges_of(weights)
    total = Words(edges.high[..., -1], edges.low[..., -1])

    def high_word() -> Array:
        return in_pairs(lambda part, *total: _point(part, Words(*total)).high, source, *total)

    return locate(edges, inline_jit(lambda: _point(source, total)), high_word)


def among_many(weights: Array, source: Source) -> Array:
    """Categorical draws from weights along a last axis. With few draws, a first search picks a
    group of cells.
    """
    *batch, cells = weights.shape
    groups = -(-cells // _GROUP)
    groups += -groups % _EVEN_SPLIT if groups > _SPLIT_FROM else 0
    few_groups = is_few(groups, math.prod(batch), source.size)
    if weights.size < _MIN_CELLS_PER_DRAW * source.size or (
        cells < _GROUPED_FROM and not few_groups
    ):
        return _searched(weights, source)
    # Group g holds the cells g, g + groups, g + 2 groups, ..., so the groups' sums add whole slices.
    # A slice that would pass the end is shifted back, and its overlap is zeroed. A sum is a float: it
    # rounds the group's share, and the second search keeps each member's part of it.
    firsts = np.arange(_GROUP, dtype=np.int32) * groups
    starts = np.minimum(firsts, cells - groups)
    place = lax.broadcasted_iota(np.int32, (*batch, groups), len(batch))
    slices = (
        jnp.where(place >= first - start, weights[..., start : start + groups], 0)
        for first, start in zip(firsts.tolist(), starts.tolist(), strict=True)
    )
    sums = functools.reduce(jnp.add, slices) / _GROUP
    if few_groups:
        group = barrier(among_few(columns(sums), source))
    else:
        group = _searched(barrier(sums), source)
    firsts_of, starts_of = (jnp.expand_dims(v, range(1, group.ndim + 1)) for v in (firsts, starts))
    cell = group[None] + starts_of
    members = list(input_barrier(jnp.where(cell >= firsts_of, take(weights, cell), 0)))
    top = functools.reduce(jnp.maximum, members)
    member = barrier(among_few([w / top for w in members], source.fork("member")))
    return group + jnp.minimum(member * groups, cells - groups)
