"""Streaming counts of one leaf's values: those not finite, those in each bin, and the largest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core import words
from jaxsim._core.words import U32, Words
from jaxsim._estimate.moments import Scaled, Step
from jaxsim._jax.control import if_any_on_cpu
from jaxsim._jax.tracing import to_device, zeros
from jaxsim._math.search import search

# Sizes are binned by the top bits of their float32 pattern, which gives two bins an octave.
_SIZE_SHIFT = 22
_SIZE_BINS = 2 ** (31 - _SIZE_SHIFT)


def zero_counts(shape: tuple[int, ...]) -> Words:
    """64-bit counters at zero."""
    return Words(zeros(shape, U32), zeros(shape, U32))


def _counted(total: Words, more: Array) -> Words:
    """64-bit counters, with 32-bit counts added."""
    return words.add(total, Words(jnp.zeros_like(total.high), more.astype(U32)))


def _binned(values: Array, used: Array, edges: Array) -> Array:
    """The histogram of a step's values: the counts below the edges, in each bin, and above them."""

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


def as_counts(count: Words, n: int) -> Array | np.ndarray:
    """64-bit counters in the dtype that a user gets for n draws."""
    if n < 2**31:
        return to_device(count.low.astype(np.int32))
    if checks.default_int() == np.int64:
        return to_device(count.high.astype(np.int64) << 32 | count.low.astype(np.int64))
    if checks.is_traced(count):
        return words.to_fraction(count, np.dtype(np.float32)) * 2.0**64
    return np.asarray(count.high, np.int64) << 32 | np.asarray(count.low, np.int64)


def plus_nonfinite(total: Words, step: Step, scaled: Scaled) -> Words:
    """The count of NaN and infinite values, with a step added. A step whose sums are finite is skipped."""

    def count() -> Array:
        bad = sum((step.used & ~jnp.isfinite(v)).astype(U32) for v in step.sets)
        return jnp.sum(bad, 1, dtype=U32).sum(0, dtype=U32)

    suspect = ~jnp.isfinite(scaled.runs.sum(1))
    return _counted(total, if_any_on_cpu(suspect, count, lambda: jnp.zeros_like(total.low)))


def plus_binned(total: Words, step: Step, edges: Array) -> Words:
    """The histogram's counts, with a step added."""
    for values in lax.stop_gradient(step.sets):
        total = _counted(total, _binned(values, step.used, edges.astype(values.dtype)))
    return total


class BlockMaxima(NamedTuple):
    """A histogram of block maxima, on a log scale: each run of cells adds its largest distance from
    the mean.
    """

    runs: Array

    @classmethod
    def start(cls, shape: tuple[int, ...]) -> "BlockMaxima":
        return cls(zeros((*shape, _SIZE_BINS)))

    def plus(self, largest: Array) -> "BlockMaxima":
        sizes = lax.bitcast_convert_type(largest.astype(np.float32), np.int32) >> _SIZE_SHIFT
        more = _counts_of(jnp.where(largest > 0, sizes, _SIZE_BINS), _SIZE_BINS)
        return BlockMaxima(self.runs + more.astype(self.runs.dtype))

    def look_heavy(self, n: int) -> bool:
        """Whether the tail looks too heavy for a finite variance.

        A tail like x**-2 doubles x as the rank falls fourfold. This asks for more, beyond noise,
        and in each of two such steps, since a gap between two kinds of value shows in only one.
        """
        sizes = (np.arange(_SIZE_BINS, dtype=np.int32) << _SIZE_SHIFT).view(np.float32)[:-2]
        for counts in np.asarray(self.runs).reshape(-1, _SIZE_BINS)[:, :-2]:
            top = min(max(math.sqrt(n) / 3, 32), counts.sum() / 3)
            if top >= 32:
                ranks = np.cumsum(counts[::-1])
                seen = counts[::-1] > 0
                logs = np.log(np.maximum(sizes[::-1][seen], 1e-38))
                rises = np.diff(
                    np.interp(np.log(top / 4.0 ** np.arange(3)), np.log(ranks[seen]), logs)
                ) / math.log(4)
                if rises.min() > 0.3 and rises.mean() > 0.5 + 1.2 / math.sqrt(top):
                    return True
        return False
