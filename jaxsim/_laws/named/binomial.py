"""The binomial and Bernoulli distributions."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._checks.messages import show
from jaxsim._checks.ranges import COUNT, PROBABILITY
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.trials import Trials
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.sums import weighted_sum
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math import counts, stirling
from jaxsim._math.elementary import log, log1p, log_quotient
from jaxsim._math.incomplete import beta_tail
from jaxsim.random._counts import binomial_sampler
from jaxsim.random._uniform import bernoulli_sampler


class Binomial(Trials):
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
    _ranges = {"n": COUNT, "p": PROBABILITY}

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._define(n=n, p=p)

    @property
    def support(self) -> Pair:
        return jnp.zeros((), self.n.dtype), self.n

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return binomial_sampler(key, shape, int, None, self.n, self.p, rounding=self._rounding)

    def _parts(self, k: Pair) -> tuple[Array, Array, Array]:
        """k, n - k and k - n p, each without cancellation."""
        n = counts.split(lax.stop_gradient(self.n), self._float)
        whole, fraction = counts.split_product(n, self.p)
        gap = (k[0] - whole) + k[1] - (fraction - n[0] * self._rounding)
        return k[0] + k[1], (n[0] - k[0]) + (n[1] - k[1]), gap

    def _log_mass(self, k: Pair) -> Array:
        count, rest, gap = self._parts(k)
        sides = zip((rest, count, self._q, -gap), (count, rest, self.p, gap), strict=True)
        return stirling.log_binomial(*(jnp.where(self.p > 0.5, *pair) for pair in sides))

    def _count_tails(self, k: Pair) -> tuple[Array, Array, Array]:
        count, rest, gap = self._parts(k)
        rest = jnp.maximum(rest, 1)
        near = beta_tail(count + 1, rest, self.p, self._q, gap + self._q)
        above, below, mills = near.with_mills(log(self.p * rest))
        return below, above, mills

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        count, rest, _ = self._parts(k)
        start, left, lead = self._parts(anchor)
        rate = log_quotient(self.p * (left + 1), self._q * (start + 1), self.p - self._q - lead)
        # The successes and the failures are stacked, so that the function is compiled once.
        both = jnp.broadcast_arrays(count + 1, rest + 1, start + 1, left + 1, gap, -gap)
        excess = stirling.log_gamma_excess(*(jnp.stack(both[i : i + 2]) for i in (0, 2, 4)))
        return gap * rate - excess[0] - excess[1]

    def _log_rise(self, k: Pair) -> Array:
        count, rest, lead = self._parts(k)
        return log_quotient(self.p * rest, self._q * (count + 1), -lead - self._q)

    def _degenerate(self) -> tuple[Array, Array, ArrayLike]:
        other = jnp.where(self.p == 0, self.p, jnp.where(self._q == 0, self._q, 0))
        size = lax.stop_gradient(self.n).astype(self._float)
        return (self.p == 0) | (self._q == 0), size * log1p(-other), self.p < 0.5

    def _mean_from(self, origin: Array) -> Array:
        return -self._parts(counts.split(origin, self._float))[2]

    def _moments(self) -> tuple[Array, Array, Array]:
        mean = self.n.astype(self._float) * self.p
        return mean, mean * self._q, self._q - self.p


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
        draws = bernoulli_sampler(key, shape, None, None, self.p, rounding=self._rounding)
        return draws.astype(self.dtype)

    def _expect(self, values: Integrand) -> Array:
        masses = jnp.stack([self._q, self.p])
        return weighted_sum(masses, values(lax.broadcasted_iota(self.dtype, masses.shape, 0)))

    def __repr__(self) -> str:
        return f"Bernoulli(p={show(self.p)})"
