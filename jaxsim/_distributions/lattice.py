"""Named laws on the whole numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.ranges import COUNT, NON_NEGATIVE, POSITIVE, PROBABILITY, SUCCESS
from jaxsim._checks.types import Numbers
from jaxsim._distributions.base import Level, Pair, log_tails
from jaxsim._distributions.parametric import Parametric
from jaxsim._math import counts, stirling
from jaxsim._math.elementary import log, log1mexp, log1p, times_log
from jaxsim._math.incomplete import beta_tail, gamma_tail
from jaxsim._math.quantiles import rough_z
from jaxsim._math.search import bisect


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

    def _log_tails_at(self, k: Pair) -> Pair:
        raise NotImplementedError

    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the third cumulant over the variance."""
        raise NotImplementedError

    def _floor(self, x: Array) -> Array:
        return lax.stop_gradient(jnp.floor(x)) if jnp.issubdtype(x.dtype, jnp.floating) else x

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
        return jnp.where(on, self._log_mass(counts.split(k, self._float)), -np.inf)

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_at(counts.split(x, self._float))

    def _quantile(self, level: Level) -> Array:
        dist, level = lax.stop_gradient((self, level))
        mean, variance, lean = dist._moments()
        z = rough_z(jnp.maximum(level.log_p, -1e3), level.upper)
        guess = mean + jnp.sqrt(variance) * z + lean * (z * z - 1) / 6
        low = jnp.full(z.shape, int(self._bounds[0]), self.dtype)
        high = jnp.broadcast_to(counts.saturate(dist.support[1], self.dtype), z.shape)
        # The ends are known without a search, which would take its longest there.
        end = level.log_p == -np.inf
        low, high = (
            jnp.where(end & level.upper & (variance > 0), high, low),
            jnp.where(end & ~level.upper, low, high),
        )
        return bisect(
            lambda k: level.reached_by(*log_tails(dist, k)),
            low,
            high,
            counts.saturate(jnp.round(guess), self.dtype),
        )


def _unless_certain(all_below: Array, all_above: Any, tails: Pair) -> Pair:
    below = jnp.where(all_below, 0, jnp.where(all_above, -np.inf, tails[0]))
    return below, jnp.where(all_below, -np.inf, jnp.where(all_above, 0, tails[1]))


class Poisson(Lattice):
    """The Poisson law with finite mean lam >= 0.

    Args:
        lam: the mean.

    Example:
        >>> int(js.Poisson(1000).ppf(1e-12))
        786
    """

    lam: Array

    def __init__(self, lam: Numbers) -> None:
        self._define(lam=(lam, NON_NEGATIVE))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.poisson(key, self.lam, shape)

    def _log_mass(self, k: Pair) -> Array:
        return stirling.log_poisson(k[0] + k[1], self.lam, k[0] - self.lam + k[1])

    def _log_tails_at(self, k: Pair) -> Pair:
        lam = jnp.where(self.lam > 0, self.lam, 1)
        near = gamma_tail(k[0] + k[1] + 1, lam, log(lam), k[0] - lam + (k[1] + 1))
        return _unless_certain(self.lam == 0, False, near.log_tails()[::-1])

    def _moments(self) -> tuple[Array, Array, Array]:
        return self.lam, self.lam, jnp.ones_like(self.lam)


class Binomial(Lattice):
    """Successes in whole n >= 0 trials, each with probability p in [0, 1].

    Args:
        n: the number of trials.
        p: the probability of success.

    Example:
        >>> round(float(js.Binomial(4, 5 / 8).cdf(2)), 5)
        0.4812
    """

    _bounded = (True, True)
    n: Array
    p: Array

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._define(n=(n, COUNT), p=(p, PROBABILITY))

    @property
    def support(self) -> Pair:
        return jnp.zeros((), self.n.dtype), self.n

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.binomial(key, self.n, self.p, shape, int)

    def _parts(self, k: Pair, p: Array) -> tuple[Array, Array, Array]:
        """k, n - k and k - n p."""
        n = counts.split(lax.stop_gradient(self.n), self._float)
        whole, fraction = counts.split_product(n, p)
        return k[0] + k[1], (n[0] - k[0]) + (n[1] - k[1]), (k[0] - whole) + k[1] - fraction

    def _log_mass(self, k: Pair) -> Array:
        count, rest, gap = self._parts(k, self.p)
        return stirling.log_binomial(count, rest, self.p, gap)

    def _log_tails_at(self, k: Pair) -> Pair:
        p = jnp.where((self.p > 0) & (self.p < 1), self.p, 0.5)
        count, rest, gap = self._parts(k, p)
        near = beta_tail(count + 1, jnp.maximum(rest, 1), p, 1 - p, gap + (1 - p))
        return _unless_certain(self.p == 0, self.p == 1, near.log_tails()[::-1])

    def _moments(self) -> tuple[Array, Array, Array]:
        mean = self.n.astype(self._float) * self.p
        return mean, mean * (1 - self.p), 1 - 2 * self.p


class Geometric(Lattice):
    """Trials up to and including the first success, for p in (0, 1].

    Args:
        p: the probability of success.

    Example:
        >>> round(float(js.Geometric(0.5).sf(3)), 6)
        0.125
    """

    _bounds = (1.0, np.inf)
    p: Array

    def __init__(self, p: Numbers) -> None:
        self._define(p=(p, SUCCESS))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.geometric(key, self.p, shape)

    def _log_mass(self, k: Pair) -> Array:
        return log(self.p) + times_log(k[0] + (k[1] - 1), log1p(-self.p))

    def _log_tails_at(self, k: Pair) -> Pair:
        above = (k[0] + k[1]) * log1p(-self.p)
        return log1mexp(above), above

    def _moments(self) -> tuple[Array, Array, Array]:
        return 1 / self.p, (1 - self.p) / self.p**2, (2 - self.p) / self.p


class NegativeBinomial(Lattice):
    """Failures before success number n, for real n > 0 and p in (0, 1].

    Args:
        n: the successes to wait for.
        p: the probability of success.

    Example:
        >>> round(float(js.NegativeBinomial(2, 0.5).cdf(1)), 6)
        0.5
    """

    n: Array
    p: Array

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._define(n=(n, POSITIVE), p=(p, SUCCESS))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.negative_binomial(key, self.n, self.p, shape)

    def _log_mass(self, k: Pair) -> Array:
        count, n, p = k[0] + k[1], self.n, self.p
        return stirling.log_negative_binomial(count, n, p, n * (1 - p) - count * p)

    def _log_tails_at(self, k: Pair) -> Pair:
        p, b = jnp.where(self.p < 1, self.p, 0.5), k[0] + k[1] + 1
        near = beta_tail(self.n, b, p, 1 - p, self.n * (1 - p) - b * p)
        return _unless_certain(self.p == 1, False, near.log_tails())

    def _moments(self) -> tuple[Array, Array, Array]:
        mean = self.n * (1 - self.p) / self.p
        return mean, mean / self.p, (2 - self.p) / self.p
