"""Streaming sums for one leaf of a function's value, with no loss of digits or counts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core import words
from jaxsim._core.words import U32, Words
from jaxsim._math.elementary import power_below, root
from jaxsim._math.search import search
from jaxsim._montecarlo.design import Design

# The origin is the mean of up to this many of the first values.
_ORIGIN_FROM = 1024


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


class Tally(NamedTuple):
    """Sums of d = (value - origin) / unit. The unit is 0, and read as 1, until values differ."""

    origin: Array
    unit: Array
    first: Sum  # one for each replicate, or a single one
    second: Sum
    within_pairs: Sum
    trace: Array
    nonfinite: Words
    counts: Words | None  # below the edges, in each bin, and above them


def start(design: Design, shape: tuple[int, ...], dtype: np.dtype, edges: Array | None) -> Tally:
    def zeros(*outer: int, inner: tuple[int, ...] = (), dtype: Any = dtype) -> Array:
        return jnp.zeros((*outer, *shape, *inner), dtype)

    groups = design.rows if design.replicated else 1
    counts = None if edges is None else Words(*[zeros(inner=(edges.size + 1,), dtype=U32)] * 2)
    sums = Sum(zeros(groups), zeros(groups)), Sum(zeros(), zeros()), Sum(zeros(), zeros())
    return Tally(
        zeros(),
        zeros(),
        *sums,
        zeros(design.checkpoints().size),
        Words(*[zeros(dtype=U32)] * 2),
        counts,
    )


def _rescaled(tally: Tally, factor: Array) -> Tally:
    def times(x: Array, power: int) -> Array:
        return x * jnp.broadcast_to(factor**power, x.shape)

    first, trace = jax.tree.map(lambda x: times(x, 1), (tally.first, tally.trace))
    second, within = jax.tree.map(lambda x: times(x, 2), (tally.second, tally.within_pairs))
    return tally._replace(first=first, trace=trace, second=second, within_pairs=within)


def _counted(total: Words, more: Array) -> Words:
    return words.add(total, Words(jnp.zeros_like(total.high), more.astype(U32)))


def _binned(values: Array, used: Array, edges: Array) -> Array:
    def reached(read: Any) -> Array:
        return read(limits) > values

    limits = jnp.concatenate([edges[:-1], jnp.nextafter(edges[-1:], np.inf), edges[-1:]])
    cell = search(reached, limits.size, values.shape)
    cell = jnp.where(used & ~jnp.isnan(values), cell, limits.size)
    count = jnp.vectorize(
        lambda c: jnp.zeros(limits.size, U32).at[c].add(1, mode="drop"), signature="(n)->(m)"
    )
    return count(jnp.moveaxis(cell, 1, -1)).sum(axis=0, dtype=U32)


def add(tally: Tally, design: Design, step: Array, sets: list[Array], edges: Array | None) -> Tally:
    """Take in one step's values, with shape (rows, columns, ...): one set, or two for pairs."""
    y = sets[0] if len(sets) == 1 else sets[0] / 2 + sets[1] / 2
    used = jnp.expand_dims(design.in_use(step), range(2, y.ndim))

    # Any origin near the mean serves. The unit is a power of two above every distance from it so
    # far, so that no square leaves the float range.
    few, sound = y[0, :_ORIGIN_FROM], (used & jnp.isfinite(y))[0, :_ORIGIN_FROM]
    rough, size = jnp.where(sound[0], few[0], 0), jnp.maximum(sound.sum(0), 1).astype(y.dtype)
    rough += (jnp.where(sound, few - rough[None], 0) / size[None]).sum(0)
    origin = lax.stop_gradient(jnp.where(step == 0, rough, tally.origin))
    apart = functools.reduce(jnp.maximum, (abs(v - origin[None, None]) for v in sets))
    spread = lax.stop_gradient(jnp.where(used & (apart < np.inf), apart, 0).max(1).max(0))
    tiny = np.finfo(y.dtype).tiny
    unit = jnp.maximum(tally.unit, jnp.clip(power_below(jnp, spread), tiny, 1 / tiny))
    unit = jnp.where(spread > 0, unit, tally.unit)
    tally = _rescaled(tally, jnp.where(unit > 0, tally.unit / jnp.where(unit > 0, unit, 1), 1))
    inverse = (1 / jnp.where(unit > 0, unit, 1))[None, None]
    d = jnp.where(used, (y - origin[None, None]) * inverse, 0)
    by_row, squares = d.sum(1), (d * d).sum(1).sum(0)
    within = tally.within_pairs
    if len(sets) > 1:
        within = within.plus(
            (jnp.where(used, (sets[0] / 2 - sets[1] / 2) * inverse, 0) ** 2).sum((0, 1))
        )

    at, place = (v.astype(np.int32) for v in divmod(design.checkpoints() - 1, design.slices[0]))
    running = (
        jnp.cumsum(d.sum(0) if design.replicated else by_row, axis=0)[place]
        + tally.first.value.sum(0)[None]
    )
    trace = jnp.where(jnp.expand_dims(step == at, range(1, running.ndim)), running, tally.trace)

    nonfinite = sum((used & ~jnp.isfinite(v)).astype(U32) for v in sets)
    nonfinite = jnp.sum(nonfinite, 1, dtype=U32).sum(0, dtype=U32)
    counts = tally.counts
    if counts is not None and edges is not None:
        for values in sets:
            counts = _counted(
                counts, _binned(lax.stop_gradient(values), used, edges.astype(y.dtype))
            )
    first = tally.first.plus(by_row if design.replicated else by_row.sum(0, keepdims=True))
    return Tally(
        origin,
        unit,
        first,
        tally.second.plus(squares),
        within,
        trace,
        _counted(tally.nonfinite, nonfinite),
        counts,
    )


@functools.partial(jax.jit, static_argnums=1)
def summarise(tally: Tally, design: Design) -> dict[str, Array]:
    """The mean, its standard error, the variance and the running mean."""
    units, dtype, sums = float(design.units), tally.origin.dtype, tally.first.value
    tally = tally._replace(unit=jnp.where(tally.unit > 0, tally.unit, 1))
    mean = sums.sum(0) / units
    spread = jnp.maximum(tally.second.value / units - mean * mean, 0)
    if design.replicated:
        sizes = design.n // design.rows + (np.arange(design.rows) < design.n % design.rows)
        apart = (
            sums - np.expand_dims(sizes, tuple(range(1, sums.ndim))).astype(dtype) * mean[None]
        ) / units
        error = (apart * apart).sum(0) * (design.rows / (design.rows - 1))
    else:
        error = spread / (units - 1)
    # The values' spread about their own mean falls short of the variance by the mean's variance.
    variance = spread + tally.within_pairs.value / units + error
    seen = np.minimum(design.checkpoints() * design.slices[1], design.units).astype(dtype)
    running = tally.trace / np.expand_dims(seen, tuple(range(1, tally.trace.ndim)))
    estimate = tally.origin + tally.unit * mean
    finite = (tally.nonfinite.high | tally.nonfinite.low) == 0
    estimate = checks.mark(finite | jnp.isinf(estimate), estimate)
    return {
        "mean": estimate,
        "stderr": checks.mark(finite, tally.unit * root(error)),
        "variance": checks.mark(finite, tally.unit * variance * tally.unit),
        "trace": (tally.origin[None] + tally.unit[None] * running).at[-1].set(estimate),
    }


def as_counts(count: Words, n: int) -> Any:
    if n < 2**31:
        return count.low.astype(np.int32)
    if checks.default_int() == np.int64:
        return count.high.astype(np.int64) << 32 | count.low.astype(np.int64)
    if checks.is_traced(count):
        return words.to_fraction(count, np.dtype(np.float32)) * 2.0**64
    return np.asarray(count.high, np.int64) << 32 | np.asarray(count.low, np.int64)
