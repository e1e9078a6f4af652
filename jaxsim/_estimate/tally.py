"""Streaming sums for one leaf of a function's value, with no loss of digits or counts."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsim import _checks as checks
from jaxsim._core import words
from jaxsim._core.words import U32, Words
from jaxsim._estimate.design import RUN, Design, Extent
from jaxsim._estimate.job import Batch
from jaxsim._jax.control import shortcut
from jaxsim._math.elementary import power_below, root, with_derivative_of
from jaxsim._math.search import search

T = TypeVar("T")

# The origin is the mean of up to this many of the first values.
_ORIGIN_FROM = 1024
# The tails of a leaf are watched if it has up to this many elements. Sizes are binned by the top
# bits of their float32 pattern, which gives two bins an octave.
_WATCHED_UP_TO, _SIZE_SHIFT = 64, 22
_SIZE_BINS = 2 ** (31 - _SIZE_SHIFT)
# Up to this many elements of a leaf are summed apart, since a short last axis vectorises badly.
_APART_UP_TO = 16
# The error of a total that may be off by a few values, in units of their spread.
_UNSEEN = 2


class Sum(NamedTuple):
    """A float sum and the rounding error that it has shed (Knuth's two-sum)."""

    total: Array
    lost: Array

    def plus(self, x: Array) -> "Sum":
        total = self.total + x
        back = total - self.total
        lost = lax.stop_gradient((self.total - (total - back)) + (x - back))
        return Sum(total, self.lost + jnp.where(jnp.isfinite(total), lost, 0))

    @property
    def value(self) -> Array:
        return self.total + self.lost


def _counted(total: Words, more: Array) -> Words:
    return words.add(total, Words(jnp.zeros_like(total.high), more.astype(U32)))


def _binned(values: Array, used: Array, edges: Array) -> Array:
    def reached(read: Callable[[Array], Array]) -> Array:
        return read(limits) > values

    limits = jnp.concatenate([edges[:-1], jnp.nextafter(edges[-1:], np.inf), edges[-1:]])
    cell = search(reached, limits.size, values.shape)
    cell = jnp.where(used & ~jnp.isnan(values), cell, limits.size)
    return _counts_of(cell, limits.size)


def _counts_of(cell: Array, size: int) -> Array:
    """For cells of shape (rows, columns, ...), how often each of `size` occurs, along a last axis."""
    count = jnp.vectorize(
        lambda c: jnp.zeros(size, U32).at[c].add(1, mode="drop"), signature="(n)->(m)"
    )
    return count(jnp.moveaxis(cell, 1, -1)).sum(axis=0, dtype=U32)


def as_counts(count: Words, n: int) -> Any:
    if n < 2**31:
        return count.low.astype(np.int32)
    if checks.default_int() == np.int64:
        return count.high.astype(np.int64) << 32 | count.low.astype(np.int64)
    if checks.is_traced(count):
        return words.to_fraction(count, np.dtype(np.float32)) * 2.0**64
    return np.asarray(count.high, np.int64) << 32 | np.asarray(count.low, np.int64)


class Tally(NamedTuple):
    """Sums of d = (value - origin) / unit.

    Any origin near the mean serves. The unit is a power of two near the largest distance from it so
    far, so that no square leaves the float range. It is 0, and read as 1, until values differ.
    """

    origin: Array
    unit: Array
    first: Sum  # one for each replicate, or a single one
    second: Sum
    within_pairs: Sum
    trace: Array
    nonfinite: Words
    counts: Words | None  # below the edges, in each bin, and above them
    peaks: Array | None  # how many runs had their largest distance in each bin of sizes

    @classmethod
    def start(
        cls,
        design: Design,
        checkpoints: int,
        shape: tuple[int, ...],
        edges: Array | None,
        watch: bool,
    ) -> "Tally":
        def zeros(*outer: int, inner: tuple[int, ...] = (), dtype: DTypeLike = float) -> Array:
            return jnp.zeros((*outer, *shape, *inner), dtype)

        groups = design.rows if design.replicated else 1
        counts = None if edges is None else Words(*[zeros(inner=(edges.size + 1,), dtype=U32)] * 2)
        peaks = zeros(inner=(_SIZE_BINS,)) if watch and math.prod(shape) <= _WATCHED_UP_TO else None
        sums = Sum(zeros(groups), zeros(groups)), Sum(zeros(), zeros()), Sum(zeros(), zeros())
        return cls(
            zeros(),
            zeros(),
            *sums,
            zeros(checkpoints),
            Words(*[zeros(dtype=U32)] * 2),
            counts,
            peaks,
        )

    def _in_units_of(self, unit: Array) -> "Tally":
        factor = jnp.where(unit > 0, self.unit / jnp.where(unit > 0, unit, 1), 1)

        def times(power: int, tree: T) -> T:
            return jax.tree.map(lambda x: x * jnp.broadcast_to(factor**power, x.shape), tree)

        return self._replace(
            unit=unit,
            first=times(1, self.first),
            trace=times(1, self.trace),
            second=times(2, self.second),
            within_pairs=times(2, self.within_pairs),
        )

    def _centred(self, step: Array, used: Array, sets: list[Array], y: Array) -> "Tally":
        """With an origin and a unit that suit this step too."""
        few, sound = y[0, :_ORIGIN_FROM], (used & jnp.isfinite(y))[0, :_ORIGIN_FROM]
        rough, size = jnp.where(sound[0], few[0], 0), jnp.maximum(sound.sum(0), 1).astype(y.dtype)
        rough += (jnp.where(sound, few - rough[None], 0) / size[None]).sum(0)
        origin, tiny = jnp.where(step == 0, rough, self.origin), np.finfo(y.dtype).tiny
        apart = functools.reduce(jnp.maximum, (abs(v - origin[None, None]) for v in sets))
        largest = _runs(jnp.where(used & (apart < np.inf), apart, 0)).max(2)
        spread, peaks = largest.max((0, 1)), self.peaks
        if peaks is not None:
            sizes = lax.bitcast_convert_type(largest.astype(np.float32), np.int32) >> _SIZE_SHIFT
            peaks += _counts_of(jnp.where(largest > 0, sizes, _SIZE_BINS), _SIZE_BINS).astype(
                peaks.dtype
            )
        unit = jnp.where(spread > 0, jnp.clip(power_below(jnp, spread), tiny, 1 / tiny), 0)
        return self._in_units_of(jnp.maximum(self.unit, unit))._replace(origin=origin, peaks=peaks)

    def plus(
        self,
        design: Design,
        extent: Extent,
        batch: Batch,
        sets: list[Array],
        edges: Array | None,
        baseline: Array | None,
    ) -> "Tally":
        """Take in one step's values of this leaf: one set, or two for pairs."""
        if self.origin.ndim and self.origin.size <= _APART_UP_TO:
            axes = Tally(0, 0, 1, 0, 0, 1, 0, 0, 0)  # type: ignore[arg-type]
            return jax.vmap(
                lambda tally, sets, baseline: tally.plus(
                    design, extent, batch, sets, edges, baseline
                ),
                (axes, 0, 1),
                axes,
            )(self, [jnp.moveaxis(v, 2, 0) for v in sets], baseline)
        y = sets[0] if len(sets) == 1 else sets[0] / 2 + sets[1] / 2
        used = jnp.expand_dims(batch.used, range(2, y.ndim))
        new = self._centred(batch.step, used, *lax.stop_gradient((sets, y)))
        inverse = (1 / jnp.where(new.unit > 0, new.unit, 1))[None, None]

        def scaled(v: Array) -> Array:
            return (v - new.origin[None, None]) * inverse

        d = jnp.where(used, scaled(y), 0)
        squares = d * d
        for values, log_weight in zip(sets, batch.log_weights, strict=True):
            if log_weight is not None and baseline is not None:
                # Each is 0, with the derivative of a weight times its value less a typical one.
                weight = jnp.expand_dims(jnp.expm1(log_weight), range(2, y.ndim)).astype(
                    y.dtype
                ) / len(sets)
                own, pilot = jnp.where(used, scaled(values), 0), scaled(baseline[None])
                first, second = (
                    jnp.where(used, weight * (own**k - (pilot**k).mean(1, keepdims=True)), 0)
                    for k in (1, 2)
                )
                d, squares = (
                    with_derivative_of(d, d + first),
                    with_derivative_of(squares, squares + second),
                )

        runs = _runs(d).sum(2)
        by_row, within = runs.sum(1), new.within_pairs
        if len(sets) > 1:
            within = within.plus(
                (jnp.where(used, (sets[0] / 2 - sets[1] / 2) * inverse, 0) ** 2).sum(1).sum(0)
            )
        at, place = design.marks(extent)
        due = batch.step.astype(U32) == at

        def traced() -> Array:
            running = _running(design, d, runs, place) + new.first.value.sum(0)[None]
            return jnp.where(jnp.expand_dims(due, range(1, running.ndim)), running, new.trace)

        def nonfinite() -> Array:
            bad = sum((used & ~jnp.isfinite(v)).astype(U32) for v in sets)
            return jnp.sum(bad, 1, dtype=U32).sum(0, dtype=U32)

        counts = new.counts
        if counts is not None and edges is not None:
            for values in lax.stop_gradient(sets):
                counts = _counted(counts, _binned(values, used, edges.astype(y.dtype)))
        lost = shortcut(~jnp.isfinite(by_row), nonfinite, lambda: jnp.zeros_like(new.nonfinite.low))
        return new._replace(
            first=new.first.plus(by_row if design.replicated else by_row.sum(0, keepdims=True)),
            second=new.second.plus(squares.sum(1).sum(0)),
            within_pairs=within,
            trace=shortcut(due, traced, lambda: new.trace) if len(new.trace) else new.trace,
            nonfinite=_counted(new.nonfinite, lost),
            counts=counts,
        )

    def summary(self, cells: Array) -> tuple[Array, Array, Array]:
        """The mean, its standard error and the variance, given the cells in each replicate."""
        sums, total, unit = self.first.value, cells.sum(), jnp.where(self.unit > 0, self.unit, 1)
        mean = sums.sum(0) / total
        spread = jnp.maximum(self.second.value / total - mean * mean, 0)
        if len(cells) > 1:
            apart = (sums - jnp.expand_dims(cells, range(1, sums.ndim)) * mean[None]) / total
            error = (apart * apart).sum(0) * (len(cells) / (len(cells) - 1))
        else:
            error = spread / (total - 1)
        # The values' spread about their own mean falls short of the variance by the mean's variance.
        variance = spread + self.within_pairs.value / total + error
        # Replicates or pairs that agree to rounding may yet differ by one value in a few more.
        least = 4 * float(np.finfo(mean.dtype).eps) * (abs(mean) + jnp.sqrt(variance))
        agree = (error * len(cells) if len(cells) > 1 else spread) <= least**2
        error = jnp.where(
            agree & (self.unit > 0), jnp.maximum(error, (_UNSEEN / total) ** 2), error
        )
        estimate, finite = (
            self.origin + unit * mean,
            (self.nonfinite.high | self.nonfinite.low) == 0,
        )
        return (
            checks.mark(finite | jnp.isinf(estimate), estimate),
            checks.mark(finite, unit * root(error)),
            checks.mark(finite, unit * variance * unit),
        )


def _runs(x: Array) -> Array:
    return x.reshape(len(x), -1, min(RUN, x.shape[1]), *x.shape[2:])


def _running(design: Design, d: Array, runs: Array, place: Array) -> Array:
    """The sums of a step's cells, or of its columns of replicates, up to and including each place."""
    cells = _runs(d)
    size, rest = cells.shape[2], cells.shape[3:]
    run, within = (v.astype(np.int32) for v in divmod(place, U32(size)))
    if design.replicated:
        runs, own = runs.sum(0), cells[:, run].sum(0)
    else:
        runs, own = runs.reshape(-1, *rest), cells[run // cells.shape[1], run % cells.shape[1]]
    kept = jnp.expand_dims(
        jnp.arange(size, dtype=np.int32)[None] <= within[:, None], range(2, own.ndim)
    )
    before = jnp.concatenate([jnp.zeros_like(runs[:1]), jnp.cumsum(runs, axis=0)])
    return before[run] + jnp.where(kept, own, 0).sum(1)


def looks_heavy(peaks: np.ndarray, n: int) -> bool:
    """Whether the largest distances from the mean fall off too slowly for a finite variance.

    A tail like x**-2 doubles x as the rank falls fourfold. This asks for more than that, beyond
    noise, and in each of two such steps, since a gap between two kinds of value shows in only one.
    """
    sizes = (np.arange(_SIZE_BINS, dtype=np.int32) << _SIZE_SHIFT).view(np.float32)[:-2]
    for counts in peaks.reshape(-1, _SIZE_BINS)[:, :-2]:
        top = min(max(math.sqrt(n) / 3, 32), counts.sum() / 3)
        if top >= 32:
            ranks, seen = np.cumsum(counts[::-1]), counts[::-1] > 0
            logs = np.log(np.maximum(sizes[::-1][seen], 1e-38))
            rises = np.diff(
                np.interp(np.log(top / 4.0 ** np.arange(3)), np.log(ranks[seen]), logs)
            ) / math.log(4)
            if rises.min() > 0.3 and rises.mean() > 0.5 + 1.2 / math.sqrt(top):
                return True
    return False
