"""The base of the named distributions of counts."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._jax.fusion import barrier_tree
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_tails
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.sums import counts_between, over_counts
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import counts
from jaxsim._math.elementary import log
from jaxsim._math.quantiles import approximate_normal_quantile
from jaxsim._math.search import bisect

# For each size of float, minus the log of the tail at which a list of atoms ends.
_REACH = {4: 90.0, 8: 200.0}
# From this variance, in units of the squared third cumulant over the variance, two terms give the
# entropy to rounding.
_NEARLY_NORMAL = 1e6


class CountDistribution(Parametric):
    """A distribution on the non-negative integers. Its hooks get a count as a sum of two floats,
    since one float32 rounds counts from 2**24.
    """

    _bounds = (0.0, np.inf)
    _counts = True

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def dtype(self) -> np.dtype:
        return checks.default_int()

    def _log_mass(self, k: Pair) -> Array:
        """The log mass at k."""
        raise NotImplementedError

    def _count_tails(self, k: Pair) -> tuple[Array, Array, Array]:
        """The log CDF, the log survival function and the log Mills ratio of the smaller tail, at k."""
        raise NotImplementedError

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        """The log of the mass at k over that at the anchor, given gap = k - anchor."""
        raise NotImplementedError

    def _log_rise(self, k: Pair) -> Array:
        """The log of the mass at k + 1 over that at k, for any real k within the support."""
        raise NotImplementedError

    def _degenerate(self) -> tuple[Array, Array, ArrayLike]:
        """Where a parameter is on the boundary of its range, so that all the mass is on one end of
        the support.

        Also the log of that end's mass, which is 0 but has a derivative, and whether that end is
        the lowest count.
        """
        raise NotImplementedError

    def _nondegenerate(self) -> Self:
        """A copy with ordinary parameters wherever they are on that boundary."""
        return self._with_safe_parameters(self._degenerate()[0])

    def _with_safe_parameters(self, unused: Array) -> Self:
        """A copy with ordinary parameters where `unused`, so that no NaN reaches a gradient."""
        free = [name for name, valid in self._ranges.items() if not valid.whole]
        return self._replace(
            **{n: jnp.where(unused, self._ranges[n].example, vars(self)[n]) for n in free}
        )

    def _from_certain(self, k: Array) -> Array:
        """How far a count is from the certain end."""
        k, top = counts.promote(k, self.support[1])
        return jnp.where(self._degenerate()[2], k - int(self._bounds[0]), top - k)

    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the third cumulant over the variance."""
        raise NotImplementedError

    def _floor(self, x: Array) -> Array:
        return jnp.floor(x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        k = self._floor(jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape)))
        below = k.astype(self._float) < self._bounds[0]
        above = jnp.greater_equal(*counts.promote(k, self.support[1]))
        return below, above, jnp.where(below | above | (k != k), int(self._bounds[0]), k)

    def _log_prob(self, x: Array) -> Array:
        size = x.astype(self._float)
        on = (self._floor(x) == x) & (size >= self._bounds[0]) & (size < np.inf)
        on &= jnp.less_equal(*counts.promote(x, self.support[1]))
        k = self._floor(jnp.where(on, x, int(self._bounds[0])))
        edge, log_certain, _ = self._degenerate()
        value = self._nondegenerate()._log_mass(counts.split(k, self._float))
        value = jnp.where(edge, jnp.where(self._from_certain(k) == 0, log_certain, -np.inf), value)
        return jnp.where(on, value, -np.inf)

    def _edge_mass(self, x: Array) -> Array:
        edge, log_certain, _ = self._degenerate()
        return jnp.where(edge & (self._from_certain(x) == 1), -log_certain, 0)

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_and_mills(x)[:2]

    def _log_tails_before(self, x: Array) -> Pair:
        return log_tails(self, counts.previous_value(x))

    def _log_tails_and_mills(self, x: Array) -> tuple[Array, Array, Array]:
        below, above, mills = self._nondegenerate()._count_tails(counts.split(x, self._float))
        edge, log_certain, lowest = self._degenerate()
        beside = self._from_certain(x) == jnp.where(lowest, 0, 1)
        whole = jnp.where(beside, log_certain, 0)
        return (
            jnp.where(edge, jnp.where(lowest, whole, -np.inf), below),
            jnp.where(edge, jnp.where(lowest, -np.inf, whole), above),
            jnp.where(edge, np.nan, mills),
        )

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        k, start = (counts.split(v, self._float) for v in (x, anchor))
        return self._nondegenerate()._log_step(k, start, (k[0] - start[0]) + (k[1] - start[1]))

    def _window(self, lower: Array, upper: Array) -> Pair:
        """The first and last counts that hold all of its mass between two bounds."""
        detached = lax.stop_gradient(self)
        mean, variance, skew = detached._moments()
        depth = _REACH[self._float.itemsize]
        reach = math.sqrt(2 * depth) * jnp.sqrt(variance) + depth / 2 * abs(skew) + 1
        least, most = (counts.saturating_cast(end, self.dtype) for end in detached.support)
        lower = jnp.clip(counts.saturating_cast(jnp.ceil(lower), self.dtype), least, most)
        upper = jnp.clip(counts.saturating_cast(jnp.floor(upper), self.dtype), lower, most)
        centre = jnp.clip(counts.saturating_cast(mean, self.dtype), lower, upper)
        steps = counts.saturating_cast(reach, self.dtype)
        last = jnp.minimum(counts.saturating_add(centre, steps), upper)
        return jnp.maximum(centre - steps, lower), last

    def _atoms(self, lower: Array, upper: Array) -> Array:
        return counts_between(*self._window(lower, upper), self._float)

    def _expect(self, values: Integrand) -> Array:
        return over_counts(self, values)

    def _mean(self) -> Array:
        return self._moments()[0]

    def _mean_from(self, origin: Array) -> Array:
        """The mean less a whole number, with the digits that the mean itself would round away."""
        high, low = counts.split(origin, self._float)
        return self._mean() - high - low

    def _variance(self) -> Array:
        return self._moments()[1]

    def _entropy(self) -> Array:
        """A sum, or for a wide distribution that is nearly normal the series in 1 / variance."""
        _, variance, skew = self._moments()
        wide = variance > _NEARLY_NORMAL * jnp.maximum(skew * skew, 1)
        variance = jnp.where(wide, variance, 1)
        series = log(2 * np.pi * np.e * variance) / 2 - skew * skew / (12 * variance)
        return jnp.where(wide, series, Parametric._entropy(self._with_safe_parameters(wide)))

    def _guess(self, level: TailProb) -> Array:
        """A count near the quantile, by the Cornish-Fisher expansion."""
        mean, variance, skew = self._moments()
        z = approximate_normal_quantile(jnp.maximum(level.log_p, -1e3), level.upper)
        return counts.saturating_cast(
            jnp.round(mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6), self.dtype
        )

    def _quantile(self, level: TailProb) -> Array:
        dist, level = lax.stop_gradient((self, level))
        return count_quantile(dist, level, dist._guess(level), dist._moments()[1] > 0)


def count_quantile(
    dist: Distribution, level: TailProb, guess: Array, spread: ArrayLike, ties: ArrayLike = 1
) -> Array:
    """The quantile of a distribution on the integers, by a search from a guess.

    `spread` is where it is not a constant, so that its top end has mass. `ties` is as in
    `TailProb.reached_by`.
    """
    low, high = (
        jnp.broadcast_to(counts.saturating_cast(end, dist.dtype), guess.shape)
        for end in dist.support
    )
    # The ends are known without a search, which would take its longest there.
    end = level.log_p == -np.inf
    low, high = (
        jnp.where(end & level.upper & spread, high, low),
        jnp.where(end & ~level.upper, low, high),
    )
    return bisect(
        lambda k: barrier_tree(level.reached_by(*log_tails(dist, k), ties)), low, high, guess
    )
