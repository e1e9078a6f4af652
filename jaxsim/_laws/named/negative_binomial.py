"""The negative binomial distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim._checks.ranges import POSITIVE, SUCCESS
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.trials import Trials
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math import stirling
from jaxsim._math.elementary import log, log_complement, log_quotient
from jaxsim._math.incomplete import beta_tail
from jaxsim.random._counts import negative_binomial_sampler


class NegativeBinomial(Trials):
    """Failures before success number n, for real n > 0 and p in (0, 1].

    Args:
        n: the successes to wait for.
        p: the probability of success.

    Example:
        >>> round(float(js.NegativeBinomial(2, 0.5).cdf(1)), 6)
        0.5
    """

    n: Array
    _ranges = {"n": POSITIVE, "p": SUCCESS}

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._define(n=n, p=p)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return negative_binomial_sampler(
            key, shape, None, None, self.n, self.p, rounding=self._rounding
        )

    def _log_mass(self, k: Pair) -> Array:
        count = k[0] + k[1]
        gap = self.n * self._q - count * self.p
        return stirling.log_negative_binomial(count, self.n, self.p, self._q, gap)

    def _count_tails(self, k: Pair) -> tuple[Array, Array, Array]:
        b = k[0] + k[1] + 1
        near = beta_tail(self.n, b, self.p, self._q, self.n * self._q - b * self.p)
        return near.with_mills(log_complement(self.p, self._q) + log(self.n + (b - 1)))

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        n, p, q = self.n, self.p, self._q
        end = k[0] + k[1]
        start = anchor[0] + anchor[1]
        # The four gamma functions pair up across the gap or across n - 1: take the shorter way.
        short = abs(gap) < n
        pairs = [(n + end, n + start, gap), (end + 1, start + 1, gap)]
        others = [(n + end, end + 1, n - 1), (n + start, start + 1, n - 1)]
        first, second = (
            stirling.log_gamma_excess(*(jnp.where(short, a, b) for a, b in zip(*both, strict=True)))
            for both in zip(pairs, others, strict=True)
        )
        long = gap * log_complement(p, q) + (n - 1) * log_quotient(end + 1, start + 1, gap)
        return jnp.where(short, gap * self._log_rise(anchor), long) + first - second

    def _log_rise(self, k: Pair) -> Array:
        n = self.n
        q = self._q
        count = k[0] + k[1]
        return log_quotient(q * (n + count), count + 1, n * q - count * self.p - 1)

    def _degenerate(self) -> tuple[Array, Array, ArrayLike]:
        return self._q == 0, self.n * log(self.p), True

    def _moments(self) -> tuple[Array, Array, Array]:
        mean = self.n * self._q / self.p
        return mean, mean / self.p, (2 - self.p) / self.p
