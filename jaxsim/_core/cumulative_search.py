"""Categorical draws from weights that change at each call, by a search of their cumulative sums.

The sums are exact, in 63-bit fixed point, as those of `table.py` are. That table scales each edge
to a total of 1, once for all its draws. Here each draw is scaled to the total instead.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core import words
from jaxsim._core.bits import Source
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import if_any, on_cpu, scan
from jaxsim._jax.fusion_barrier import barrier, input_barrier
from jaxsim._math.search import first_index, take

# Up to this many cells, 48 bits are left even if the number of cells stands in for their total.
_UNSCALED_UP_TO = 2**11
# Up to this many draws from a row, comparing each with every edge costs less than halving.
_COMPARED_UP_TO = 2
# With few draws, running sums are kept only for groups of this many cells...
_GROUP = 8
# ...which repays a second search from this many cells, and this many for each draw.
_GROUPED_FROM, _CELLS_A_DRAW = 512, 8


def _point(source: Source, total: Words) -> Words:
    """A uniform 64-bit integer below the total, for each slot."""
    return words.scale(Words(*(jnp.broadcast_to(w, source.shape) for w in total)), source.bits())


def among_few(columns: Sequence[Array], source: Source) -> Array:
    """Categorical draws by comparison with every cumulative sum. `columns` has one array of weights
    for each cell, and the largest weight is 1.
    """
    unit = 0.5 / 2 ** (len(columns) - 1).bit_length()
    *edges, total = itertools.accumulate(
        (words.from_fraction(w * unit) for w in columns), words.add
    )
    point = _point(source, total)
    cell = jnp.zeros(source.shape, np.int32)
    for edge in edges:
        reached = words.less(point, Words(*(jnp.broadcast_to(w, source.shape) for w in edge)))
        cell = jnp.where(reached, cell, cell + 1)
    return cell


def edges_of(weights: Array, scaled: bool = False) -> Words:
    """The cumulative sums, in fixed point. If `scaled`, they end near 2**63 however few the cells."""
    cells = weights.shape[-1]
    room = weights.sum(-1, keepdims=True) if scaled or cells > _UNSCALED_UP_TO else cells
    parts = words.from_fraction(weights * (0.499 / room))

    def in_turn() -> Words:
        """XLA makes a few instructions of this loop, and takes three times as long for a `cumsum`."""
        columns = jax.tree.map(lambda w: jnp.moveaxis(barrier(w), -1, 0), parts)
        zero = jax.tree.map(lambda w: jnp.zeros_like(w[0]), columns)
        sums = scan(lambda total, w: (words.add(total, w),) * 2, zero, columns)[1]
        return jax.tree.map(lambda w: jnp.moveaxis(w, 0, -1), sums)

    return on_cpu(in_turn, lambda: words.sums_by_cumsum(parts))


def locate(edges: Words, point: Words) -> Array:
    """The first cell whose edge is above the point, which is below the last edge."""
    cells = edges.high.shape[-1]
    first = jnp.zeros(point.high.shape, np.int32)

    def holds(point: Words, cell: Array) -> Array:
        return words.less(point, Words(take(edges.high, cell), take(edges.low, cell)))

    def search(point: Words) -> Array:
        return first_index(lambda cell: holds(point, cell), first, cells - 1, cells)

    def by_high_words() -> Array:
        """Half the look-ups. The low words matter only where a high one ties."""
        both = barrier(words.side_by_side(point), inner=1)
        kept = Words(input_barrier(both[..., 0]), both[..., 1])

        def halve(cell: Array, stride: Array) -> tuple[Array, None]:
            # High words are under 2**31, so the sign of their difference needs no branch.
            return cell + ((take(edges.high, cell + (stride - 1)) - kept.high) >> 31) * stride, None

        strides = 2 ** np.arange((cells - 1).bit_length(), dtype=U32)[::-1]
        cell = scan(halve, first.astype(U32), strides)[0].astype(np.int32)
        cell = jnp.where(holds(kept, cell), cell, cell + 1)
        return if_any(~holds(kept, cell), lambda: search(kept), lambda: cell)

    if point.high.size * cells <= _COMPARED_UP_TO * edges.high.size:
        shape = (*first.shape, cells)
        both = barrier(words.side_by_side(point), inner=1)
        each = Words(*(jnp.broadcast_to(both[..., i, None], shape) for i in (0, 1)))
        passed = ~words.less(each, Words(*(jnp.broadcast_to(w, shape) for w in edges)))
        return passed.sum(-1, dtype=np.int32)
    return on_cpu(by_high_words, lambda: search(point))


def _searched(weights: Array, source: Source) -> Array:
    """Categorical draws by one binary search of all the cumulative sums."""
    edges = edges_of(weights)
    return locate(edges, _point(source, Words(edges.high[..., -1], edges.low[..., -1])))


def among_many(weights: Array, source: Source) -> Array:
    """Categorical draws from weights along a last axis. With few draws, a first search picks a
    group of cells.
    """
    *batch, cells = weights.shape
    if cells < _GROUPED_FROM or weights.size < _CELLS_A_DRAW * source.size:
        return _searched(weights, source)
    # A group's members lie far apart, so that its sum is one of whole vectors. That sum is a float:
    # it rounds the group's share, and the second search keeps each member's part of it.
    groups = -(-cells // _GROUP)
    padded = barrier(jnp.pad(weights, [(0, 0)] * len(batch) + [(0, groups * _GROUP - cells)]))
    group = _searched(functools.reduce(jnp.add, jnp.split(padded, _GROUP, -1)) / _GROUP, source)
    places = jnp.expand_dims(np.arange(_GROUP, dtype=np.int32) * groups, range(1, group.ndim + 1))
    members = list(input_barrier(take(padded, group[None] + places)))
    top = functools.reduce(jnp.maximum, members)
    return group + groups * barrier(among_few([w / top for w in members], source.fork("member")))
