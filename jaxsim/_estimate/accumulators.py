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
from jaxsim._estimate.counts import BlockMaxima
from jaxsim._estimate.design import Design
from jaxsim._estimate.moments import Moments, Scaled, Step, in_runs
from jaxsim._jax.control import if_any_on_cpu
from jaxsim._jax.tracing import zeros

# The tails of a leaf are watched if it has up to this many elements.
_WATCHED_UP_TO = 64
# Up to this many elements of a leaf are summed apart, since a short last axis vectorises badly.
_APART_UP_TO = 16


def _partial_sums(design: Design, d: Array, runs: Array, place: Array) -> Array:
    """The sums of a step's cells, or of its columns of replicates, up to and including each place."""
    cells = in_runs(d)
    size = cells.shape[2]
    rest = cells.shape[3:]
    run, within = (v.astype(np.int32) for v in divmod(place, U32(size)))
    if design.replicated:
        runs = runs.sum(0)
        in_run = cells[:, run].sum(0)
    else:
        runs = runs.reshape(-1, *rest)
        in_run = cells[run // cells.shape[1], run % cells.shape[1]]
    kept = jnp.expand_dims(
        jnp.arange(size, dtype=np.int32)[None] <= within[:, None], range(2, in_run.ndim)
    )
    before = jnp.concatenate([jnp.zeros_like(runs[:1]), jnp.cumsum(runs, axis=0)])
    return before[run] + jnp.where(kept, in_run, 0).sum(1)


def _plus_trace(trace: Array, step: Step, scaled: Scaled) -> Array:
    """The sums for the running mean, with the checkpoints that fall in this step filled in."""
    at, place = step.design.checkpoint_positions(step.extent)
    due = step.batch.step.astype(U32) == at
    trace = trace * scaled.factor[None]

    def extended() -> Array:
        running = _partial_sums(step.design, scaled.d, scaled.runs, place) + scaled.earlier[None]
        return jnp.where(jnp.expand_dims(due, range(1, running.ndim)), running, trace)

    return if_any_on_cpu(due, extended, lambda: trace) if len(trace) else trace


class Accumulators(NamedTuple):
    """The accumulators of one leaf."""

    moments: Moments
    trace: Array
    nonfinite: Words
    bins: Words | None
    peaks: BlockMaxima | None

    @classmethod
    def start(
        cls,
        design: Design,
        checkpoints: int,
        shape: tuple[int, ...],
        edges: Array | None,
        watch: bool,
    ) -> "Accumulators":
        """Empty accumulators. With `watch`, they keep what the test for a heavy tail needs."""
        return cls(
            Moments.start(design, shape),
            zeros((checkpoints, *shape)),
            counts.zero_counts(shape),
            None if edges is None else counts.zero_counts((*shape, edges.size + 1)),
            BlockMaxima.start(shape) if watch and math.prod(shape) <= _WATCHED_UP_TO else None,
        )

    def plus(self, step: Step, edges: Array | None, baseline: Array | None) -> "Accumulators":
        """The accumulators with a step added."""
        origin = self.moments.origin
        if origin.ndim and origin.size <= _APART_UP_TO:
            axes = Accumulators(Moments(0, 0, 1, 0, 0), 1, 0, 0, 0)  # type: ignore[arg-type]
            return jax.vmap(
                lambda element, sets, baseline: element.plus(
                    step._replace(sets=sets), edges, baseline
                ),
                (axes, 0, 1),
                axes,
            )(self, [jnp.moveaxis(v, 2, 0) for v in step.sets], baseline)
        moments, scaled = self.moments.plus(step, baseline)
        return Accumulators(
            moments,
            _plus_trace(self.trace, step, scaled),
            counts.plus_nonfinite(self.nonfinite, step, scaled),
            counts.plus_binned(self.bins, step, edges) if self.bins and edges is not None else None,
            self.peaks.plus(scaled.largest) if self.peaks else None,
        )

    def summary(self, cells: Array) -> tuple[Array, Array, Array]:
        """The mean, its standard error and the variance, which are NaN if a value was not finite."""
        mean, stderr, variance = self.moments.summary(cells)
        finite = (self.nonfinite.high | self.nonfinite.low) == 0
        return (
            checks.mask_invalid(finite | jnp.isinf(mean), mean),
            checks.mask_invalid(finite, stderr),
            checks.mask_invalid(finite, variance),
        )
