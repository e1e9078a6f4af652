"""The base of the named laws on the whole numbers."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._jax.fusion import barrier
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_tails
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._laws.protocol.sums import counts_between, over_counts
from jaxsim._math import counts
from jaxsim._math.elementary import log
from jaxsim._math.quantiles import rough_z
from jaxsim._math.search import bisect

# For each size of float, minus the log of the tail at which a list of atoms ends.
_REACH = {4: 90.0, 8: 200.0}
# From this variance, in units of the squared lean, two terms give the entropy to rounding.
_NEARLY_NORMAL = 1e6


class Lattice(Parametric):
    """The hooks here get a count as two floats, since one float32 rounds counts from 2**24."""

    _bounds = (0.0, np.inf)

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def dtype(self) -> np.dtype:
        return checks.default_int()

    def _log_mass(self, k: Pair) -> Array:
        raise NotImplementedError

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        """As `_log_tails_and_mills`."""
        raise NotImplementedError

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        """As `_log_ratio`, given gap = k - anchor."""
        raise NotImplementedError

    def _log_rise(self, k: Pair) -> Array:
        """The log of the mass at k + 1 over that at k, for any real k within the support."""
        raise NotImplementedError

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        """Where a parameter is on the edge of its range, so that one end of the support is certain.

        Then come the log of that end's mass, which is 0 but has a derivative, and whether it is the
        lowest count.
        """
        raise NotImplementedError

    def _off_edge(self) -> Self:
        return self._harmless(self._edge()[0])

    def _harmless(self, unused: Array) -> Self:
        """With ordinary parameters where the result is not used."""
        free = [name for name, valid in self._ranges.items() if not valid.whole]
        return self._replace(
            **{n: jnp.where(unused, self._ranges[n].example, vars(self)[n]) for n in free}
        )

    def _from_certain(self, k: Array) -> Array:
        """How far a count is from the certain end."""
        k, top = counts.comparable(k, self.support[1])
        return jnp.where(self._edge()[2], k - int(self._bounds[0]), top - k)

    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the third cumulant over the variance."""
        raise NotImplementedError

    def _floor(self, x: Array) -> Array:
        return jnp.floor(x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        k = self._floor(jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape)))
        below = k.astype(self._float) < self._bounds[0]
        above = jnp.greater_equal(*counts.comparable(k, self.support[1]))
        return below, above, jnp.where(below | above | (k != k), int(self._bounds[0]), k)

    def _log_prob(self, x: Array) -> Array:
        size = x.astype(self._float)
        on = (self._floor(x) == x) & (size >= self._bounds[0]) & (size < np.inf)
        on &= jnp.less_equal(*counts.comparable(x, self.support[1]))
        k = self._floor(jnp.where(on, x, int(self._bounds[0])))
        edge, log_certain, _ = self._edge()
        value = self._off_edge()._log_mass(counts.split(k, self._float))
        value = jnp.where(edge, jnp.where(self._from_certain(k) == 0, log_certain, -np.inf), value)
        return jnp.where(on, value, -np.inf)

    def _edge_mass(self, x: Array) -> Array:
        edge, log_certain, _ = self._edge()
        return jnp.where(edge & (self._from_certain(x) == 1), -log_certain, 0)

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_and_mills(x)[:2]

    def _log_tails_before(self, x: Array) -> Pair:
        return log_tails(self, counts.just_below(x))

    def _log_tails_and_mills(self, x: Array) -> tuple[Array, Array, Array]:
        below, above, mills = self._off_edge()._near(counts.split(x, self._float))
        edge, log_certain, lowest = self._edge()
        beside = self._from_certain(x) == jnp.where(lowest, 0, 1)
        whole = jnp.where(beside, log_certain, 0)
        return (
            jnp.where(edge, jnp.where(lowest, whole, -np.inf), below),
            jnp.where(edge, jnp.where(lowest, -np.inf, whole), above),
            jnp.where(edge, np.nan, mills),
        )

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        k, start = (counts.split(v, self._float) for v in (x, anchor))
        return self._off_edge()._log_step(k, start, (k[0] - start[0]) + (k[1] - start[1]))

    def _atoms(self, lower: Array, upper: Array) -> Array:
        still = lax.stop_gradient(self)
        mean, variance, lean = still._moments()
        depth = _REACH[self._float.itemsize]
        reach = math.sqrt(2 * depth) * jnp.sqrt(variance) + depth / 2 * abs(lean) + 1
        least, most = (counts.saturate(end, self.dtype) for end in still.support)
        lower = jnp.clip(counts.saturate(jnp.ceil(lower), self.dtype), least, most)
        upper = jnp.clip(counts.saturate(jnp.floor(upper), self.dtype), lower, most)
        centre = jnp.clip(counts.saturate(mean, self.dtype), lower, upper)
        steps = counts.saturate(reach, self.dtype)
        last = jnp.minimum(counts.saturating_add(centre, steps), upper)
        return counts_between(jnp.maximum(centre - steps, lower), last, self._float)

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
        """A sum, or for a wide law that is nearly normal the series in 1 / variance."""
        _, variance, lean = self._moments()
        wide = variance > _NEARLY_NORMAL * jnp.maximum(lean * lean, 1)
        variance = jnp.where(wide, variance, 1)
        series = log(2 * np.pi * np.e * variance) / 2 - lean * lean / (12 * variance)
        return jnp.where(wide, series, Parametric._entropy(self._harmless(wide)))

    def _guess(self, level: Level) -> Array:
        """A count near the quantile."""
        mean, variance, lean = self._moments()
        z = rough_z(jnp.maximum(level.log_p, -1e3), level.upper)
        return counts.saturate(
            jnp.round(mean + jnp.sqrt(variance) * z + lean * (z * z - 1) / 6), self.dtype
        )

    def _quantile(self, level: Level) -> Array:
        dist, level = lax.stop_gradient((self, level))
        return first_count(dist, level, dist._guess(level), dist._moments()[1] > 0)


def first_count(
    dist: Distribution, level: Level, guess: Array, spread: ArrayLike, ties: ArrayLike = 1
) -> Array:
    """A quantile of a law on whole numbers. Where it has `spread`, its top has mass.

    `ties` is as in `Level.reached_by`.
    """
    low, high = (
        jnp.broadcast_to(counts.saturate(end, dist.dtype), guess.shape) for end in dist.support
    )
    # The ends are known without a search, which would take its longest there.
    end = level.log_p == -np.inf
    low, high = (
        jnp.where(end & level.upper & spread, high, low),
        jnp.where(end & ~level.upper, low, high),
    )
    return bisect(lambda k: barrier(level.reached_by(*log_tails(dist, k), ties)), low, high, guess)
