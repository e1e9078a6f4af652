"""Named laws on the whole numbers."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import COUNT, NON_NEGATIVE, POSITIVE, PROBABILITY, SUCCESS
from jaxsim._checks.types import Numbers
from jaxsim._distributions.base import Distribution
from jaxsim._distributions.edges import log_tails
from jaxsim._distributions.level import Level, Pair
from jaxsim._distributions.moments import Integrand, over_counts, weighted_sum
from jaxsim._distributions.parametric import Parametric
from jaxsim._math import counts, stirling
from jaxsim._math.elementary import log, log1mexp, log1p, log_quotient, times_log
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

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        """As `_log_tails_and_mills`."""
        raise NotImplementedError

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        """As `_log_ratio`, given gap = k - anchor."""
        raise NotImplementedError

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        """Where a parameter is on the edge of its range, so that one end of the support is certain.

        Then come the log of that end's mass, which is 0 but has a derivative, and whether it is the
        lowest count.
        """
        raise NotImplementedError

    def _off_edge(self) -> Self:
        edge, free = self._edge()[0], [n for n, valid in self._ranges.items() if not valid.whole]
        return self._replace(
            **{n: jnp.where(edge, self._ranges[n].example, vars(self)[n]) for n in free}
        )

    def _from_certain(self, k: Array) -> Array:
        """How far a count is from the certain end."""
        k, top = counts.comparable(k, self.support[1])
        return jnp.where(self._edge()[2], k - int(self._bounds[0]), top - k)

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
        edge, log_certain, _ = self._edge()
        value = self._off_edge()._log_mass(counts.split(k, self._float))
        value = jnp.where(edge, jnp.where(self._from_certain(k) == 0, log_certain, -np.inf), value)
        return jnp.where(on, value, -np.inf)

    def _edge_mass(self, x: Array) -> Array:
        edge, log_certain, _ = self._edge()
        return jnp.where(edge & (self._from_certain(x) == 1), -log_certain, 0)

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_and_mills(x)[:2]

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

    def _expect(self, values: Integrand) -> Array:
        return over_counts(self, values)

    def _mean(self) -> Array:
        return self._moments()[0]

    def _variance(self) -> Array:
        return self._moments()[1]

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


def first_count(dist: Distribution, level: Level, guess: Array, spread: ArrayLike) -> Array:
    """A quantile of a law on whole numbers. Where it has `spread`, its top has mass."""
    low, high = (
        jnp.broadcast_to(counts.saturate(end, dist.dtype), guess.shape) for end in dist.support
    )
    # The ends are known without a search, which would take its longest there.
    end = level.log_p == -np.inf
    low, high = (
        jnp.where(end & level.upper & spread, high, low),
        jnp.where(end & ~level.upper, low, high),
    )
    return bisect(lambda k: level.reached_by(*log_tails(dist, k)), low, high, guess)


class Poisson(Lattice):
    """The Poisson law with finite mean lam >= 0.

    Args:
        lam: the mean.

    Example:
        >>> int(js.Poisson(1000).ppf(1e-12))
        786
    """

    lam: Array
    _ranges = {"lam": NON_NEGATIVE}

    def __init__(self, lam: Numbers) -> None:
        self._define(lam=lam)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.poisson(key, self.lam, shape)

    def _log_mass(self, k: Pair) -> Array:
        return stirling.log_poisson(k[0] + k[1], self.lam, k[0] - self.lam + k[1])

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        near = gamma_tail(k[0] + k[1] + 1, self.lam, log(self.lam), k[0] - self.lam + (k[1] + 1))
        above, below, mills = near.with_mills(log(self.lam))
        return below, above, mills

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        start = anchor[0] + anchor[1] + 1
        rate = log_quotient(self.lam, start, self.lam - anchor[0] - (anchor[1] + 1))
        return gap * rate - stirling.log_gamma_excess(k[0] + k[1] + 1, start, gap)

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        return self.lam == 0, -self.lam, True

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
    _ranges = {"n": COUNT, "p": PROBABILITY}

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._define(n=n, p=p)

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

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        p, (count, rest, gap) = self.p, self._parts(k, self.p)
        rest = jnp.maximum(rest, 1)
        above, below, mills = beta_tail(count + 1, rest, p, 1 - p, gap + (1 - p)).with_mills(
            log(p * rest)
        )
        return below, above, mills

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        p, (count, rest, _), (start, left, lead) = (
            self.p,
            self._parts(k, self.p),
            self._parts(anchor, self.p),
        )
        rate = log_quotient(p * (left + 1), (1 - p) * (start + 1), 2 * p - 1 - lead)
        excess = stirling.log_gamma_excess
        return gap * rate - excess(count + 1, start + 1, gap) - excess(rest + 1, left + 1, -gap)

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        other = jnp.where(self.p == 0, self.p, jnp.where(self.p == 1, 1 - self.p, 0))
        size = lax.stop_gradient(self.n).astype(self._float)
        return (self.p == 0) | (self.p == 1), size * log1p(-other), self.p < 0.5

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
    _ranges = {"p": SUCCESS}

    def __init__(self, p: Numbers) -> None:
        self._define(p=p)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.geometric(key, self.p, shape)

    def _log_mass(self, k: Pair) -> Array:
        return log(self.p) + times_log(k[0] + (k[1] - 1), log1p(-self.p))

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        above = (k[0] + k[1]) * log1p(-self.p)
        below = log1mexp(above)
        return below, above, log1p(-self.p) - log(self.p) + jnp.minimum(below - above, 0)

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        return gap * log1p(-self.p)

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        return self.p == 1, log(self.p), True

    def _entropy(self) -> Array:
        return -times_log(1 - self.p, log1p(-self.p)) / self.p - log(self.p)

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
    _ranges = {"n": POSITIVE, "p": SUCCESS}

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._define(n=n, p=p)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.negative_binomial(key, self.n, self.p, shape)

    def _log_mass(self, k: Pair) -> Array:
        count, n, p = k[0] + k[1], self.n, self.p
        return stirling.log_negative_binomial(count, n, p, n * (1 - p) - count * p)

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        n, p, b = self.n, self.p, k[0] + k[1] + 1
        return beta_tail(n, b, p, 1 - p, n * (1 - p) - b * p).with_mills(
            log1p(-p) + log(n + (b - 1))
        )

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        n, p, end, start = self.n, self.p, k[0] + k[1], anchor[0] + anchor[1]
        # The four gamma functions pair up across the gap or across n - 1: take the shorter way.
        short = abs(gap) < n
        pairs = [(n + end, n + start, gap), (end + 1, start + 1, gap)]
        others = [(n + end, end + 1, n - 1), (n + start, start + 1, n - 1)]
        first, second = (
            stirling.log_gamma_excess(*(jnp.where(short, a, b) for a, b in zip(*both, strict=True)))
            for both in zip(pairs, others, strict=True)
        )
        rate = log_quotient((1 - p) * (n + start), start + 1, n * (1 - p) - start * p - 1)
        long = gap * log1p(-p) + (n - 1) * log_quotient(end + 1, start + 1, gap)
        return jnp.where(short, gap * rate, long) + first - second

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        return self.p == 1, self.n * log(self.p), True

    def _moments(self) -> tuple[Array, Array, Array]:
        mean = self.n * (1 - self.p) / self.p
        return mean, mean / self.p, (2 - self.p) / self.p


class Bernoulli(Binomial):
    """1 with probability p, and otherwise 0.

    Args:
        p: the probability of 1.

    Example:
        >>> float(js.Bernoulli(0.25).mean())
        0.25
    """

    def __init__(self, p: Numbers) -> None:
        super().__init__(1, p)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.bernoulli(key, self.p, shape).astype(self.dtype)

    def _expect(self, values: Integrand) -> Array:
        p = jnp.broadcast_to(self.p, self.batch_shape)
        return weighted_sum(
            jnp.stack([1 - p, p]), values(lax.broadcasted_iota(self.dtype, (2, *p.shape), 0))
        )

    def __repr__(self) -> str:
        return f"Bernoulli(p={show(self.p)})"
