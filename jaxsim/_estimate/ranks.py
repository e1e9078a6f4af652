"""Order statistics of a stream, in memory that does not grow with it.

Each wanted rank has a bracket of floats, cut into bins. A pass counts the values in each bin, and
the bin that holds the rank becomes the next bracket. A sorted pilot gives the first brackets, so
that one pass is usual. An atom takes a few, until its bin is a single float.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.types import PyTree
from jaxsim._estimate.design import REPLICATES, Design, Extent
from jaxsim._estimate.job import Batch, Job, Layout, Passes, evaluate
from jaxsim._estimate.moments import Sum
from jaxsim._functions.backend import DEVICE, HOST
from jaxsim._jax.pytree import Pytree
from jaxsim._math.search import first_value, of_rank, rank_of, take

# A bracket has 2**11 bins, or 2**13 if there are few in all: one pass then serves 10**8 values.
_BIN_BITS, _FEW_BRACKETS = (11, 13), 12
_PILOT = 2**14
# The pilot's bracket reaches this many standard deviations of its rank on each side.
_PILOT_REACH = 4.5
# The two ranks that measure a quantile's error are this many standard deviations from its own.
REACH = 2.0
# Enough to narrow any bracket to one float64, after a first one that missed.
_MOST_PASSES = 8


def _bin_bits(shares: Array, groups: int) -> int:
    return _BIN_BITS[groups * shares.size <= _FEW_BRACKETS]


class Ranks(Pytree):
    """Counts of one number's values, for the ranks at some shares of n."""

    shares: Array  # below each wanted rank: shape (3, levels), with the level itself in the middle
    shift: Array  # added to the values, so that a bracket around 0 has even bins
    low: Array  # the bracket's first float, by its rank among floats
    coarseness: Array  # a bin is 2**this floats wide
    counts: Sum  # for each group of points and each bin

    @classmethod
    def between(
        cls, shares: Array, low: Array, high: Array, even: ArrayLike, groups: int
    ) -> "Ranks":
        shift = jnp.where(
            even & (low < high) & jnp.isfinite(2 * (high - low) - low), (high - low) - low, 0
        )
        first, last = rank_of(low + shift), rank_of(high + shift)
        bits = 8 * first.dtype.itemsize + 1 - lax.clz((last >> 1) - (first >> 1) + 1)
        zeros = jnp.zeros(
            (groups, shares.size * (2 ** _bin_bits(shares, groups) + 1) + 1), low.dtype
        )
        return cls(
            shares=shares,
            shift=shift,
            low=first,
            coarseness=jnp.maximum(bits - _bin_bits(shares, groups), 0),
            counts=Sum(zeros, zeros),
        )

    @classmethod
    def from_pilot(cls, shares: Array, values: Array, groups: int) -> "Ranks":
        """`values` has NaN where it is not in use."""
        size, ordered = (values == values).sum().astype(shares.dtype), jnp.sort(values)
        reach = _PILOT_REACH * jnp.sqrt(size * shares * (1 - shares)) + 2
        low, high = (jnp.round(size * shares + side * reach) for side in (-1, 1))
        low, high = (
            jnp.where((place < 0) | (place >= size), end, take(ordered, place.astype(np.int32)))
            for place, end in ((low, -np.inf), (high, np.inf))
        )
        return cls.between(shares, low, high, True, groups)

    def _bin(self, y: Array) -> Array:
        """The sum of each bracket's bin, which rises with y and so parts the floats more finely still."""
        total = jnp.zeros(y.shape, np.int32)
        for shift, low, bits in zip(
            *(v.ravel() for v in (self.shift, self.low, self.coarseness)), strict=True
        ):
            rank = rank_of(y + shift)
            own = (
                jnp.minimum(
                    lax.shift_right_logical(rank - low, bits).astype(f"u{y.dtype.itemsize}"),
                    2 ** _bin_bits(self.shares, len(self.counts.total)),
                )
                + 1
            )
            total += jnp.where(rank < low, 0, own.astype(np.int32))
        return total

    def plus(self, y: Array, used: Array, group: Array) -> "Ranks":
        """For several `Ranks` and their values, along a first axis."""
        _, groups, bins = shape = self.counts.total.shape
        row = lax.broadcasted_iota(np.int32, y.shape, 0) * groups + group[None]
        cell = jnp.where(used[None] & (y == y), jax.vmap(Ranks._bin)(self, y) + row * bins, -1)
        more = (
            jnp.zeros(math.prod(shape), np.int32)
            .at[cell.ravel()]
            .add(1, mode="drop", wrap_negative_indices=False)
        )
        return self._replace(counts=self.counts.plus(more.reshape(shape).astype(y.dtype)))

    def found(self) -> tuple[Array, Array, Array, "Ranks"]:
        """The values, each level's standard error, whether another pass is needed, and its start."""
        by_group, dtype = self.counts.value, self.shift.dtype
        counts, n = by_group.sum(0), by_group.sum()
        below, above = jnp.cumsum(counts), jnp.cumsum(counts[::-1])[::-1] - counts
        upper, share = self.shares > 0.5, self.shares[..., None]
        reached = jnp.where(
            upper[..., None], above[None, None] <= n * (1 - share), below[None, None] >= n * share
        )
        cell = (reached & (below[None, None] > 0)).argmax(-1).astype(np.int32)
        first, after = first_value(
            lambda y: self._bin(y) >= jnp.stack([cell, cell + 1]), (2, *cell.shape), dtype
        )
        last, inside = of_rank(rank_of(after) - 1, dtype), counts[cell]
        last = jnp.where(self._bin(jnp.full_like(last, np.inf)) <= cell, np.inf, last)
        past = jnp.where(
            upper,
            above[cell] + inside - n * (1 - self.shares),
            n * self.shares - below[cell] + inside,
        )
        value = first + jnp.clip(past / inside, 0, 1) * (last - first)
        value = jnp.where(jnp.isfinite(value), value, jnp.where(upper, last, first))

        level = self.shares[1]
        independent, spread = jnp.sqrt(n * level * (1 - level)), None
        if len(by_group) > 1:
            own = jnp.cumsum(by_group, axis=1)[:, cell[1]]
            gaps = own - by_group.sum(1, keepdims=True) * (own.sum(0) / n)[None]
            # The gap between neighbouring values is random too, which counts where pairs cancel all else.
            spread = jnp.maximum(
                jnp.sqrt((gaps**2).sum(0) * len(own) / (len(own) - 1) + 1 / 4), 1.5
            )
        spread = independent if spread is None else spread
        # A bin is fine enough if it holds few values, and is narrow beside the error that it serves.
        error = (value[2] - value[0]) / (2 * REACH) * spread / independent
        coarse = (inside > jnp.maximum(spread / 2, 1)[None]) | ~(last - first <= error[None] / 2)
        again = Ranks.between(self.shares, first, last, False, len(by_group))
        return value, error, (coarse & (last > first) & (n > 0)).any(), again


class _Counter(Pytree):
    """`Ranks` for each element of each leaf, along a first axis."""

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
    return jnp.moveaxis(y.reshape(*y.shape[:2], -1), -1, 0)


@functools.partial(jax.jit, static_argnums=1)
def _first_counter(
    job: Job, layout: Layout, levels: Array, n: Array, steps: Array | None
) -> _Counter:
    design, batch = layout.design, evaluate(job, layout, jnp.int32(0))
    gap = REACH * jnp.sqrt(levels * (1 - levels) / n)
    shares = jnp.clip(jnp.stack([levels - gap, levels, levels + gap]), 0, 1)
    groups = design.rows if design.replicated else REPLICATES if design.per_cell > 1 else 1
    part = np.s_[:, : _PILOT // design.rows] if design.replicated else np.s_[:1, :_PILOT]

    def start(y: Array) -> Ranks:
        return Ranks.from_pilot(shares, jnp.where(batch.used, y, np.nan)[part].ravel(), groups)

    return _Counter(ranks=[jax.vmap(start)(_elements(y)) for y in batch.values[0]], steps=steps)


@jax.jit
def _read(counter: _Counter) -> tuple[list[tuple[Array, Array]], Array, _Counter]:
    values, errors, coarse, again = zip(
        *(jax.vmap(Ranks.found)(r) for r in counter.ranks), strict=True
    )
    return (
        list(zip(values, errors, strict=True)),
        jnp.concatenate(coarse).any(),
        counter._replace(ranks=list(again)),
    )


def order_statistics(
    passes: Passes, levels: Array, n: Array, steps: Array | None
) -> list[tuple[Array, Array]]:
    """For each leaf: values of shape (3, levels, ...), at and beside each level, and their errors."""
    passes = passes._replace(job=checks.without_derivative(passes.job))
    counter = _first_counter(passes.job, passes.layout, levels, n, steps)

    def narrow(state: tuple[PyTree, _Counter]) -> tuple[tuple[PyTree, _Counter], Array]:
        found, coarse, counter = _read(passes.run(state[1]))
        return (found, counter), coarse

    blank = jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), jax.eval_shape(_read, counter)[0])
    found = (DEVICE if checks.under_trace(counter) else HOST).loop(
        narrow, (blank, counter), _MOST_PASSES
    )[0]
    return [
        (jnp.moveaxis(values, 0, -1).reshape(3, -1, *v.shape), error.T.reshape(-1, *v.shape))
        for (values, error), v in zip(found, passes.job.function.program.results, strict=True)
    ]
