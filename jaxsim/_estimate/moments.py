"""The streaming mean and variance of one leaf of a function's value, with no loss of digits."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._estimate.design import RUN, Design, Extent
from jaxsim._estimate.run_plan import Batch
from jaxsim._jax.tracing import zeros
from jaxsim._math.elementary import floor_power_of_two, safe_sqrt, with_derivative_of

T = TypeVar("T")

# The origin is the mean of up to this many of the first values.
_ORIGIN_FROM = 1024
# The error of a total that may be off by a few values, in units of their spread.
_UNSEEN = 2


class Sum(NamedTuple):
    """A compensated sum: a float total, and its rounding error by Knuth's two-sum."""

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


class Step(NamedTuple):
    """One step's values of one leaf."""

    design: Design
    extent: Extent
    batch: Batch
    sets: list[Array]  # one, or two for pairs

    @property
    def cells(self) -> Array:
        """The value in each cell, which for an antithetic pair is the mean of the two."""
        return self.sets[0] if len(self.sets) == 1 else self.sets[0] / 2 + self.sets[1] / 2

    @property
    def used(self) -> Array:
        return jnp.expand_dims(self.batch.used, range(2, self.sets[0].ndim))


class Scaled(NamedTuple):
    """A step's values as `Moments` has centred and scaled them, for the accumulators that build on it."""

    d: Array
    runs: Array  # the sum of d over each run of cells
    largest: Array  # each run's largest distance from the origin, in the leaf's own units
    earlier: Array  # the sum of d before this step
    factor: Array  # by which a change of unit has scaled all earlier sums


def in_runs(x: Array) -> Array:
    """Split the axis of columns into runs of `RUN`, so that sums are pairwise."""
    return x.reshape(len(x), -1, min(RUN, x.shape[1]), *x.shape[2:])


class Moments(NamedTuple):
    """Sums of d = (value - origin) / unit.

    Any origin near the mean serves. The unit is a power of two near the largest distance from it so
    far, so that no square leaves the float range. It is 0, and read as 1, until values differ.
    """

    origin: Array
    unit: Array
    first: Sum  # one for each replicate, or a single one
    second: Sum
    within_pairs: Sum

    @classmethod
    def start(cls, design: Design, shape: tuple[int, ...]) -> "Moments":
        zero = zeros(shape)
        each = zeros((design.rows if design.replicated else 1, *shape))
        return cls(zero, zero, Sum(each, each), Sum(zero, zero), Sum(zero, zero))

    @property
    def scale(self) -> Array:
        return jnp.where(self.unit > 0, self.unit, 1)

    def _centred(self, step: Step) -> tuple["Moments", Array, Array]:
        """The sums with an origin and a unit that suit this step too, and the `largest` and
        `factor` of `Scaled`.
        """
        sets, y = lax.stop_gradient((step.sets, step.cells))
        used = step.used
        few = y[0, :_ORIGIN_FROM]
        valid = (used & jnp.isfinite(y))[0, :_ORIGIN_FROM]
        rough = jnp.where(valid[0], few[0], 0)
        size = jnp.maximum(valid.sum(0), 1).astype(y.dtype)
        rough += (jnp.where(valid, few - rough[None], 0) / size[None]).sum(0)
        origin = jnp.where(step.batch.step == 0, rough, self.origin)
        tiny = np.finfo(y.dtype).tiny
        apart = functools.reduce(jnp.maximum, (abs(v - origin[None, None]) for v in sets))
        largest = in_runs(jnp.where(used & (apart < np.inf), apart, 0)).max(2)
        spread = largest.max((0, 1))
        unit = jnp.where(spread > 0, jnp.clip(floor_power_of_two(jnp, spread), tiny, 1 / tiny), 0)
        unit = jnp.maximum(self.unit, unit)
        factor = jnp.where(unit > 0, self.unit / jnp.where(unit > 0, unit, 1), 1)

        def times(power: int, tree: T) -> T:
            return jax.tree.map(lambda x: x * jnp.broadcast_to(factor**power, x.shape), tree)

        sums = times(1, self.first), times(2, self.second), times(2, self.within_pairs)
        return Moments(origin, unit, *sums), largest, factor

    def _scaled(self, values: Array) -> Array:
        return (values - self.origin[None, None]) * (1 / self.scale)[None, None]

    def _with_scores(self, step: Step, baseline: Array, d: Array, power: int) -> Array:
        """d**power, plus a zero whose derivative is the score-function term: the score times that
        less a baseline.
        """
        total = d**power
        for values, log_weight in zip(step.sets, step.batch.log_weights, strict=True):
            if log_weight is not None:
                weight = jnp.expand_dims(jnp.expm1(log_weight), range(2, d.ndim)).astype(d.dtype)
                powers = jnp.where(step.used, self._scaled(values), 0) ** power
                typical = (self._scaled(baseline[None]) ** power).mean(1, keepdims=True)
                zero = jnp.where(step.used, weight / len(step.sets) * (powers - typical), 0)
                total = with_derivative_of(total, total + zero)
        return total

    def plus(self, step: Step, baseline: Array | None) -> tuple["Moments", Scaled]:
        """The sums with a step added, and that step's scaled values."""
        new, largest, factor = self._centred(step)
        d = jnp.where(step.used, new._scaled(step.cells), 0)
        d, squares = (
            d**k if baseline is None else new._with_scores(step, baseline, d, k) for k in (1, 2)
        )
        runs = in_runs(d).sum(2)
        within = new.within_pairs
        if len(step.sets) > 1:
            half = (step.sets[0] / 2 - step.sets[1] / 2) * (1 / new.scale)[None, None]
            within = within.plus((jnp.where(step.used, half, 0) ** 2).sum(1).sum(0))
        by_row = runs.sum(1)
        first = new.first.plus(by_row if step.design.replicated else by_row.sum(0, keepdims=True))
        second = new.second.plus(squares.sum(1).sum(0))
        scaled = Scaled(d, runs, largest, new.first.value.sum(0), factor)
        return new._replace(first=first, second=second, within_pairs=within), scaled

    def summary(self, cells: Array) -> tuple[Array, Array, Array]:
        """The mean, its standard error and the variance, given the cells in each replicate."""
        sums = self.first.value
        total = cells.sum()
        unit = self.scale
        mean = sums.sum(0) / total
        spread = jnp.maximum(self.second.value / total - mean * mean, 0)
        if len(cells) > 1:
            apart = (sums - jnp.expand_dims(cells, range(1, sums.ndim)) * mean[None]) / total
            error = (apart * apart).sum(0) * (len(cells) / (len(cells) - 1))
        else:
            error = spread / (total - 1)
        # The values' spread about their own mean falls short of the variance by
        # the mean's variance.
        variance = spread + self.within_pairs.value / total + error
        # Replicates or pairs that agree to rounding may yet differ by one value in a few more.
        least = 4 * float(np.finfo(mean.dtype).eps) * (abs(mean) + jnp.sqrt(variance))
        agree = (error * len(cells) if len(cells) > 1 else spread) <= least**2
        error = jnp.where(
            agree & (self.unit > 0), jnp.maximum(error, (_UNSEEN / total) ** 2), error
        )
        return self.origin + unit * mean, unit * safe_sqrt(error), unit * variance * unit
