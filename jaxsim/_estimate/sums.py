"""What an estimate accumulates over all leaves, and when it may stop."""

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim import _checks as checks
from jaxsim._estimate.accumulators import Accumulators
from jaxsim._estimate.control_variates import Comoments, Controlled
from jaxsim._estimate.design import Design, Extent
from jaxsim._estimate.moments import Step, Sum
from jaxsim._estimate.run_plan import Batch
from jaxsim._jax.pytree import Pytree

# The half-width that a tolerance bounds is that of a 95 % interval.
_LEVEL = 0.975


def about_quantiles(y: Array, cuts: Array, axes: int) -> list[Array]:
    """The statistics that a tail mean needs, from values with this many leading axes.

    `cuts` has the axes (1 or 3, level, ...): the quantile, and for a derivative the ends of a
    window about it. The first result is the excess over the quantile. With a window there follow:
    the values clipped to it, whether each is above the quantile, and whether it is in the window. A
    tie is in the window and not above.
    """
    y = jnp.expand_dims(y, axes)
    quantile, *window = jnp.expand_dims(cuts, range(1, axes + 1))
    excess = jnp.where(y <= quantile, 0, y - quantile)
    if not window:
        return [excess]
    low, high = window
    inside = (y >= low) & (y <= high)
    held = jnp.where(inside, y, jnp.where(y > high, high, low)) - low
    return [excess, held, (y > quantile).astype(y.dtype), inside.astype(y.dtype)]


def terms_about(cuts: Array) -> int:
    """How many arrays `about_quantiles` gives."""
    return 1 if len(cuts) == 1 else 4


class Tolerance(NamedTuple):
    """The stopping rule: `rtol`, `atol` and `min_n`."""

    relative: Array
    absolute: Array
    least_n: Array


class Sums(Pytree):
    """The accumulators of every leaf, and the state of the stopping rule."""

    is_exact: ClassVar[bool] = False
    # Of each leaf, and then of what `about_quantiles` makes of each.
    accumulators: list[Accumulators]
    cells: Sum  # in use so far, in each replicate
    steps: Array  # taken so far
    edges: Array | None
    baselines: list[Array] | None  # values of each leaf at other points, for gradients by the score
    cuts: list[Array] | None  # for each leaf, what `about_quantiles` takes
    tolerance: Tolerance | None
    last_step: Array | None  # where an earlier pass stopped
    finished: Array | None
    comoments: Comoments | None  # with control variates

    def _extended(self, leaves: list[Array], axes: int) -> list[Array]:
        """The function's leaves, followed by what `about_quantiles` gives for each."""
        pairs = zip(leaves, self.cuts or (), strict=False)
        return [*leaves, *(v for y, cuts in pairs for v in about_quantiles(y, cuts, axes))]

    def plus(self, design: Design, extent: Extent, batch: Batch) -> "Sums":
        sets = [self._extended(leaves, 2) for leaves in batch.values]
        baselines = (
            self._extended(self.baselines, 1) if self.baselines else [None] * len(self.accumulators)
        )
        accumulators = [
            accumulator.plus(Step(design, extent, batch, values), self.edges, baseline)
            for accumulator, baseline, *values in zip(
                self.accumulators, baselines, *sets, strict=True
            )
        ]
        lengths = batch.lengths.astype(self.cells.total.dtype)
        cells = self.cells.plus(lengths if design.replicated else lengths.sum(keepdims=True))
        new = self._replace(accumulators=accumulators, cells=cells, steps=self.steps + 1)
        if self.comoments:
            count = len(batch.values[0])
            step = Step(design, extent, batch, [])
            comoments = self.comoments.plus(step, self.accumulators[:count], accumulators[:count])
            new = new._replace(comoments=comoments)
        if self.last_step is not None:
            return new._replace(finished=new.steps >= self.last_step)
        if self.tolerance is None:
            return new
        # A power of two.
        balanced = new.steps & self.steps == 0 if design.method == "sobol" else True
        enough = cells.value.sum() * design.per_cell >= self.tolerance.least_n
        return new._replace(finished=lax.stop_gradient(new).within_tolerance() & balanced & enough)

    def count(self, design: Design) -> Array:
        """How many values of the function it has taken in."""
        cells = jax.tree.map(checks.to_host, checks.without_derivative(self.cells))
        return cells.value.sum() * design.per_cell

    def within_tolerance(self) -> Array:
        """Whether every mean's 95 % half-width is within the tolerance. Values that never varied are not."""
        cells = self.cells.value
        rtol, atol, _ = self.tolerance or (0, 0, 0)
        factor = float(
            special.stdtrit(len(cells) - 1, _LEVEL) if len(cells) > 1 else special.ndtri(_LEVEL)
        )

        def close(accumulator: Accumulators, summary: tuple[Array, Array, Array]) -> Array:
            mean, stderr, _ = summary
            is_close = factor * stderr <= jnp.maximum(atol, rtol * abs(mean))
            return (is_close & (accumulator.moments.unit > 0)).all()

        return functools.reduce(jnp.logical_and, map(close, self.accumulators, self.summaries()))

    @property
    def leaves(self) -> list[Accumulators]:
        """The accumulators of the function's own leaves."""
        return self.accumulators[: len(self.cuts) if self.cuts else None]

    def controlled(self) -> list[Controlled]:
        """For each of the function's leaves, what the control variates make of it."""
        if not self.comoments:
            return []
        found = self.comoments.apply(self.leaves, self.cells.value)
        shapes = [v.moments.origin.shape for v in self.leaves]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        return [
            Controlled(*(v[..., start:end].reshape(v.shape[:-1] + shape) for v in found))
            for start, end, shape in zip(ends, ends[1:], shapes, strict=False)
        ]

    def summaries(self) -> list[tuple[Array, Array, Array]]:
        """For each accumulator: the mean and its standard error after any controls, and the variance."""
        found = [v.summary(self.cells.value) for v in self.accumulators]
        for i, controlled in enumerate(self.controlled()):
            mean, stderr, variance = found[i]
            plain = lax.stop_gradient(stderr)
            # A value that never varied keeps its error, and so does one whose controls did not help.
            helps = (controlled.stderr > 0) & (controlled.coefficients != 0).any(0)
            ratio = jnp.where(helps, controlled.stderr / jnp.where(plain > 0, plain, 1), 1)
            found[i] = (
                mean + controlled.correction,
                checks.mask_invalid(jnp.isfinite(controlled.correction), stderr * ratio),
                variance,
            )
        return found
