"""The power law on the unit interval."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.parametric import Parametric, log_density_at_endpoint
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log, log1mexp, log1p, log_quotient, zero_safe_product


class Power(Parametric):
    """F(x) = x**n on (0, 1), for n > 0.

    Args:
        n: the exponent, above 0.

    Example:
        >>> round(float(js.Power(2).ppf(0.25)), 6)
        0.5
    """

    _bounds = (0.0, 1.0)
    n: Array
    _ranges = {"n": POSITIVE}

    def __init__(self, n: Numbers) -> None:
        self._define(n=n)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.power(key, self.n, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        value = log(self.n) + (self.n - 1) * log(jnp.where(x > 0, x, 1))
        return jnp.where(x > 0, value, log_density_at_endpoint(self.n, log(self.n)))

    def _log_tails(self, x: Array) -> Pair:
        return self.n * log(x), log1mexp(self.n * log(x))

    def _quantile(self, level: TailProb) -> Array:
        return jnp.exp(jnp.where(level.upper, log1p(-level.p), level.log_p) / self.n)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return zero_safe_product(self.n - 1, log_quotient(x, anchor, x - anchor))

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return log(x) - log(self.n) + jnp.minimum(log_above - log_below, 0)

    def _mean(self) -> Array:
        return self.n / (self.n + 1)

    def _variance(self) -> Array:
        return self._mean() / (self.n + 1) / (self.n + 2)

    def _entropy(self) -> Array:
        return 1 - 1 / self.n - log(self.n)
