"""All the accumulators of one leaf of a function's value, and its running mean."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._core.words import U32, Words
from jaxsim._estimate import counts
from jaxsim._estimate.counts import Peaks
from jaxsim._estimate.design import Design
from jaxsim._estimate.moments import Moments, Scaled, Step, in_runs
from jaxsim._jax.control import shortcut
from jaxsim._jax.tracing import zeros

# The tails of a leaf are watched if it has up to this many elements.
_WATCHED_UP_TO = 64
# Up to this many elements of a leaf are summed apart, since a short last axis vectorises badly.
_APART_UP_TO = 16


def _running(design: Design, d: Array, runs: Array, place: Array) -> Array:
    """The sums of a step's cells, or of its columns of replicates, up to and including each place."""
    cells = in_runs(d)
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


def _plus_trace(trace: Array, step: Step, scaled: Scaled) -> Array:
    """The sums of d up to each checkpoint, with those that fall in this step."""
    at, place = step.design.marks(step.extent)
    due, trace = step.batch.step.astype(U32) == at, trace * scaled.factor[None]

    def extended() -> Array:
        running = _running(step.design, scaled.d, scaled.runs, place) + scaled.earlier[None]
        return jnp.where(jnp.expand_dims(due, range(1, running.ndim)), running, trace)

    return shortcut(due, extended, lambda: trace) if len(trace) else trace


class Tally(NamedTuple):
    moments: Moments
    trace: Array
    nonfinite: Words
    bins: Words | None
    peaks: Peaks | None

    @classmethod
    def start(
        cls,
        design: Design,
        checkpoints: int,
        shape: tuple[int, ...],
        edges: Array | None,
        watch: bool,
    ) -> "Tally":
        return cls(
            Moments.start(design, shape),
            zeros((checkpoints, *shape)),
            counts.none(shape),
            None if edges is None else counts.none((*shape, edges.size + 1)),
            Peaks.start(shape) if watch and math.prod(shape) <= _WATCHED_UP_TO else None,
        )

    def plus(self, step: Step, edges: Array | None, baseline: Array | None) -> "Tally":
        origin = self.moments.origin
        if origin.ndim and origin.size <= _APART_UP_TO:
            axes = Tally(Moments(0, 0, 1, 0, 0), 1, 0, 0, 0)  # type: ignore[arg-type]
            return jax.vmap(
                lambda tally, sets, baseline: tally.plus(step._replace(sets=sets), edges, baseline),
                (axes, 0, 1),
                axes,
            )(self, [jnp.moveaxis(v, 2, 0) for v in step.sets], baseline)
        moments, scaled = self.moments.plus(step, baseline)
        return Tally(
            moments,
            _plus_trace(self.trace, step, scaled),
            counts.plus_nonfinite(self.nonfinite, step, scaled),
            counts.plus_binned(self.bins, step, edges) if self.bins and edges is not None else None,
            self.peaks.plus(scaled.largest) if self.peaks else None,
        )

    def summary(self, cells: Array) -> tuple[Array, Array, Array]:
        """That of the moments, marked if a value was not finite."""
        mean, stderr, variance = self.moments.summary(cells)
        finite = (self.nonfinite.high | self.nonfinite.low) == 0
        return (
            checks.mark(finite | jnp.isinf(mean), mean),
            checks.mark(finite, stderr),
            checks.mark(finite, variance),
        )
