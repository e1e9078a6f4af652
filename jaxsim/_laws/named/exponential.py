"""The exponential distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.parametric import Scaled, naming_rate_or_scale
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log, log1mexp, log1p


class Exponential(Scaled):
    """The exponential distribution, with a positive rate or scale. The default is 1.

    Args:
        rate: the rate, above 0. By default 1.
        scale: 1 / rate, in its place.

    Example:
        >>> round(float(js.Exponential(rate=2).isf(1e-30)), 3)
        34.539
    """

    _ranges = {"rate": POSITIVE, "scale": POSITIVE}

    @naming_rate_or_scale
    def __init__(self, *, rate: Numbers | None = None, scale: Numbers | None = None) -> None:
        self._define_scaled(rate, scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.exponential(key, shape, self._float) * self.scale

    def _log_prob(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _tails(self, x: Array) -> Pair:
        return -jnp.expm1(-self.rate * x), jnp.exp(-self.rate * x)

    def _log_tails(self, x: Array) -> Pair:
        return log1mexp(-self.rate * x), -self.rate * x

    def _quantile(self, level: TailProb) -> Array:
        return jnp.where(level.upper, -level.log_p, -log1p(-level.p)) * self.scale

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return (anchor - x) * self.rate

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return log(self.scale) + jnp.minimum(log_below - log_above, 0)

    def _mean(self) -> Array:
        return self.scale

    def _std(self) -> Array:
        return self.scale

    def _variance(self) -> Array:
        return self._std() ** 2

    def _entropy(self) -> Array:
        return 1 + log(self.scale)
