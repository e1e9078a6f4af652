"""The negative binomial law."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim import random
from jaxsim._checks.ranges import POSITIVE, SUCCESS
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.lattice import Lattice
from jaxsim._laws.protocol.level import Pair
from jaxsim._math import stirling
from jaxsim._math.elementary import log, log1p, log_quotient
from jaxsim._math.incomplete import beta_tail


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
