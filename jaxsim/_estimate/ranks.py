"""Order statistics of a stream, in memory that does not grow with it.

Each wanted rank has a bracket of floats, cut into bins. A pass counts the values in each bin, and
the bin that holds the rank becomes the next bracket. A sorted pilot gives the first brackets, so
that one pass is usual. An atom takes a few, until its bin is a single float.
"""

import functools
import math
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._estimate.design import REPLICATES, Design, Extent
from jaxsim._estimate.moments import Sum
from jaxsim._estimate.run_plan import Batch, Passes
from jaxsim._functions.backend import DEVICE, HOST
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import zeros
from jaxsim._math.search import first_value, of_rank, rank_of, take

_WithErrors: TypeAlias = tuple[Array, Array]  # order statistics, and their standard errors

# A bracket has 2**11 bins, or 2**13 if there are few in all: one pass then serves 10**8 values.
_BIN_BITS = (11, 13)
_FEW_BRACKETS = 12
_PILOT = 2**14
# The pilot's bracket reaches this many standard deviations of its rank on each side.
_PILOT_REACH = 4.5
# The two ranks that measure a quantile's error are this many standard deviations from its own.
REACH = 2.0
# Enough to narrow any bracket to one float64, after a first one that missed.
_MOST_PASSES = 8


def _bin_bits(shares: Array, groups: int) -> int:
    """log2 of the number of bins in each bracket."""
    return _BIN_BITS[groups * shares.size <= _FEW_BRACKETS]


class Ranks(Pytree):
    """Histograms of a scalar's values, in a bracket around each wanted order statistic."""

    shares: Array  # below each wanted rank: shape (3, levels), with the level itself in the middle
    shift: Array  # added to the values, so that a bracket around 0 has even bins
    low: Array  # the bracket's first float, by its rank among floats
    coarseness: Array  # a bin is 2**this floats wide
    counts: Sum  # for each group of points and each bin

    @classmethod
    def between(
        cls, shares: Array, low: Array, high: Array, even: ArrayLike, groups: int
    ) -> "Ranks":
        """Empty histograms for these brackets. Their bins are of equal width if `even`, and else
        hold equally many floats.
        """
        shift = jnp.where(
            even & (low < high) & jnp.isfinite(2 * (high - low) - low), (high - low) - low, 0
        )
        first, last = rank_of(low + shift), rank_of(high + shift)
        bits = 8 * first.dtype.itemsize + 1 - lax.clz((last >> 1) - (first >> 1) + 1)
        none = jnp.zeros(
            (groups, shares.size * (2 ** _bin_bits(shares, groups) + 1) + 1), low.dtype
        )
        return cls(
            shares=shares,
            shift=shift,
            low=first,
            coarseness=jnp.maximum(bits - _bin_bits(shares, groups), 0),
            counts=Sum(none, none),
        )

    @classmethod
    def from_pilot(cls, shares: Array, values: Array, groups: int) -> "Ranks":
        """The first brackets, from a pilot sample that has NaN where it is not in use."""
        size = (values == values).sum().astype(shares.dtype)
        ordered = jnp.sort(values)
        reach = _PILOT_REACH * jnp.sqrt(size * shares * (1 - shares)) + 2
        low, high = (jnp.round(size * shares + side * reach) for side in (-1, 1))
        low, high = (
            jnp.where((place < 0) | (place >= size), end, take(ordered, place.astype(np.int32)))
            for place, end in ((low, -np.inf), (high, np.inf))
        )
        return cls.between(shares, low, high, True, groups)

    def _bin(self, y: Array) -> Array:
        """One bin number for y: the sum of its bins in every bracket, which is monotone in y."""
        total = jnp.zeros(y.shape, np.int32)
        for shift, low, bits in zip(
            *(v.ravel() for v in (self.shift, self.low, self.coarseness)), strict=True
        ):
            rank = rank_of(y + shift)
            in_bracket = (
                jnp.minimum(
                    lax.shift_right_logical(rank - low, bits).astype(f"u{y.dtype.itemsize}"),
                    2 ** _bin_bits(self.shares, len(self.counts.total)),
                )
                + 1
            )
            total += jnp.where(rank < low, 0, in_bracket.astype(np.int32))
        return total

    def plus(self, y: Array, used: Array, group: Array) -> "Ranks":
        """Add values to the histograms. `self` and y have a first axis of elements."""
        _, groups, bins = shape = self.counts.total.shape
        row = lax.broadcasted_iota(np.int32, y.shape, 0) * groups + group[None]
        cell = jnp.where(used[None] & (y == y), jax.vmap(Ranks._bin)(self, y) + row * bins, -1)
        more = (
            jnp.zeros(math.prod(shape), np.int32)
            .at[cell.ravel()]
            .add(1, mode="drop", wrap_negative_indices=False)
        )
        return self._replace(counts=self.counts.plus(more.reshape(shape).astype(y.dtype)))

    def _cumulative(self) -> tuple[Array, Array, Array]:
        """The count in each bin, that up to it, and that beyond it."""
        counts = self.counts.value.sum(0)
        return counts, jnp.cumsum(counts), jnp.cumsum(counts[::-1])[::-1] - counts

    def cells(self) -> Array:
        """The bin that holds each wanted rank."""
        _, below, above = self._cumulative()
        n = self.counts.value.sum()
        share = self.shares[..., None]
        reached = jnp.where(
            share > 0.5, above[None, None] <= n * (1 - share), below[None, None] >= n * share
        )
        return (reached & (below[None, None] > 0)).argmax(-1).astype(np.int32)

    def ends(self, cell: Array) -> tuple[Array, Array]:
        """The first and last float of these bins."""
        dtype = self.shift.dtype
        first, after = first_value(
            lambda y: self._bin(y) >= jnp.stack([cell, cell + 1]), (2, *cell.shape), dtype
        )
        last = of_rank(rank_of(after) - 1, dtype)
        return first, jnp.where(self._bin(jnp.full_like(last, np.inf)) <= cell, np.inf, last)

    def found(self, cell: Array, first: Array, last: Array) -> tuple[Array, Array, Array, "Ranks"]:
        """The order statistics, each level's standard error, whether another pass is needed, and
        its brackets.
        """
        by_group = self.counts.value
        counts, below, above = self._cumulative()
        n = by_group.sum()
        upper = self.shares > 0.5
        inside = counts[cell]
        past = jnp.where(
            upper,
            above[cell] + inside - n * (1 - self.shares),
            n * self.shares - below[cell] + inside,
        )
        value = first + jnp.clip(past / inside, 0, 1) * (last - first)
        value = jnp.where(jnp.isfinite(value), value, jnp.where(upper, last, first))

        level = self.shares[1]
        independent = jnp.sqrt(n * level * (1 - level))
        spread = None
        if len(by_group) > 1:
            group_counts = jnp.cumsum(by_group, axis=1)[:, cell[1]]
            gaps = group_counts - by_group.sum(1, keepdims=True) * (group_counts.sum(0) / n)[None]
            # The gap between neighbouring values is random too, which counts where pairs
            # cancel all else.
            spread = jnp.maximum(
                jnp.sqrt((gaps**2).sum(0) * len(group_counts) / (len(group_counts) - 1) + 1 / 4),
                1.5,
            )
        spread = independent if spread is None else spread
        # A bin is fine enough if it holds few values, and is narrow beside the error
        # that it serves.
        error = (value[2] - value[0]) / (2 * REACH) * spread / independent
        coarse = (inside > jnp.maximum(spread / 2, 1)[None]) | ~(last - first <= error[None] / 2)
        again = Ranks.between(self.shares, first, last, False, len(by_group))
        return value, error, (coarse & (last > first) & (n > 0)).any(), again


class _Counter(Pytree):
    """`Ranks` for each element of each leaf, along a first axis."""

    is_exact: ClassVar[bool] = True
    ranks: list[Ranks]
    steps: Array | None  # how many count, if the run stopped early

    @property
    def finished(self) -> None:
        return None

    def plus(self, design: Design, extent: Extent, batch: Batch) -> "_Counter":
        used = batch.used if self.steps is None else batch.used & (batch.step < self.steps)
        groups = self.ranks[0].counts.total.shape[1]
        group = lax.broadcasted_iota(np.int32, used.shape, 0 if design.replicated else 1) % groups
        ranks = self.ranks
        for leaves in batch.values:
            ranks = [r.plus(_elements(y), used, group) for r, y in zip(ranks, leaves, strict=True)]
        return self._replace(ranks=ranks)


def _elements(y: Array) -> Array:
    """Values of shape (rows, columns, ...), with their elements along a first axis."""
    return jnp.moveaxis(y.reshape(*y.shape[:2], -1), -1, 0)


@functools.partial(tiered, static_argnums=[0], repeatable=True)
def _first_counter(
    design: Design, batch: Batch, levels: Array, n: Array, steps: Array | None
) -> _Counter:
    """The accumulator for the first pass, with brackets from the first batch."""
    gap = REACH * jnp.sqrt(levels * (1 - levels) / n)
    shares = jnp.clip(jnp.stack([levels - gap, levels, levels + gap]), 0, 1)
    groups = design.rows if design.replicated else REPLICATES if design.per_cell > 1 else 1
    rows, columns = (design.rows, _PILOT // design.rows) if design.replicated else (1, _PILOT)
    pilot = [y[:rows, :columns] for y in batch.values[0]]
    used = batch._replace(lengths=batch.lengths[:rows], values=[pilot]).used

    def start(y: Array) -> Ranks:
        return Ranks.from_pilot(shares, jnp.where(used, y, np.nan).ravel(), groups)

    return _Counter(ranks=[jax.vmap(start)(_elements(y)) for y in pilot], steps=steps)


# Reading the counts takes three calls. The search in the middle is the long one, and it is exact,
# so it alone may be compiled once it is hot without changing the last bits of a quantile.


@functools.partial(tiered, repeatable=True)
def _cells(counter: _Counter) -> list[Array]:
    """`Ranks.cells` for every element."""
    return list(map(jax.vmap(Ranks.cells), counter.ranks))


@tiered
def _ends(counter: _Counter, cells: list[Array]) -> list[tuple[Array, Array]]:
    """`Ranks.ends` for every element."""
    return list(map(jax.vmap(Ranks.ends), counter.ranks, cells))


@functools.partial(tiered, static_argnums=[0], repeatable=True)
def _found(
    shapes: tuple[tuple[int, ...], ...],
    counter: _Counter,
    cells: list[Array],
    ends: list[tuple[Array, Array]],
) -> tuple[list[_WithErrors], Array, _Counter]:
    """`Ranks.found` for every element, in the shapes of the function's leaves."""
    found, coarse, again = [], [], []
    for shape, ranks, cell, bin_ends in zip(shapes, counter.ranks, cells, ends, strict=True):
        values, error, is_coarse, narrower = jax.vmap(Ranks.found)(ranks, cell, *bin_ends)
        found.append(
            (jnp.moveaxis(values, 0, -1).reshape(3, -1, *shape), error.T.reshape(-1, *shape))
        )
        coarse.append(is_coarse)
        again.append(narrower)
    return found, jnp.concatenate(coarse).any(), counter._replace(ranks=again)


def order_statistics(
    passes: Passes, levels: Array, n: Array, steps: Array | None
) -> list[_WithErrors]:
    """For each leaf: values of shape (3, levels, ...), at and beside each level, and their errors."""
    passes = passes._replace(inputs=checks.without_derivative(passes.inputs))
    shapes = tuple(v.shape for v in passes.inputs.function.program.results)
    counter = _first_counter(passes.layout.design, passes.first_batch(), levels, n, steps)

    def narrow(
        state: tuple[list[_WithErrors], _Counter],
    ) -> tuple[tuple[list[_WithErrors], _Counter], Array]:
        counter = passes.run(state[1])
        cells = _cells(counter)
        found, coarse, counter = _found(shapes, counter, cells, _ends(counter, cells))
        return (found, counter), checks.to_host(coarse)

    blank = [(zeros((3, len(levels), *v)), zeros((len(levels), *v))) for v in shapes]
    backend = DEVICE if checks.under_trace(counter) else HOST
    return backend.loop(narrow, (blank, counter), _MOST_PASSES)[0]
