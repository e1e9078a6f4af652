"""Continuous laws whose CDF inverts in closed form."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._distributions.base import Level, Pair
from jaxsim._distributions.parametric import Parametric, Scaled
from jaxsim._math.elementary import log, log1mexp, log1p, times_log

_ORDER = "low must be below high, got {} and {}"


class Uniform(Parametric):
    """The uniform law between finite low < high.

    Args:
        low: the lower end.
        high: the upper end.

    Example:
        >>> float(js.Uniform(2, 6).ppf(0.25))
        3.0
    """

    _bounded = (True, True)
    low: Array
    high: Array

    def __init__(self, low: Numbers = 0, high: Numbers = 1) -> None:
        self._define(low=(low, FINITE), high=(high, FINITE))
        if not checks.is_traced(self):
            low, high = np.asarray(self.low), np.asarray(self.high)
            checks.require(low < high, _ORDER, low, high)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(dtype)
        holds = checks.require(safe.low < safe.high, _ORDER, safe.low, safe.high)
        low, high = jnp.where(holds, safe.low, 0), jnp.where(holds, safe.high, 1)
        return safe._replace(low=low, high=high), valid & holds

    @property
    def support(self) -> Pair:
        return self.low, self.high

    @property
    def _half(self) -> Array:
        return self.high / 2 - self.low / 2  # the width itself may overflow

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.uniform(key, shape, self._float, self.low, self.high)

    def _log_prob(self, x: Array) -> Array:
        return jnp.broadcast_to(-log(self._half) - float(np.log(2)), x.shape)

    def _tails(self, x: Array) -> Pair:
        return (x / 2 - self.low / 2) / self._half, (self.high / 2 - x / 2) / self._half

    def _quantile(self, level: Level) -> Array:
        step = 2 * level.p * self._half
        return jnp.where(level.upper, self.high - step, self.low + step)


class Exponential(Scaled):
    """The exponential law, with a positive rate or scale. The default is 1.

    Args:
        rate: the rate, above 0. By default 1.
        scale: 1 / rate, in its place.

    Example:
        >>> round(float(js.Exponential(rate=2).isf(1e-30)), 3)
        34.539
    """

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

    def _quantile(self, level: Level) -> Array:
        return jnp.where(level.upper, -level.log_p, -log1p(-level.p)) * self.scale


class Weibull(Parametric):
    """F(x) = 1 - exp(-(x / scale)**concentration), for positive parameters.

    Args:
        concentration: the shape, above 0.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.Weibull(2, scale=3).sf(3)), 4)
        0.3679
    """

    _bounds = (0.0, np.inf)
    concentration: Array
    scale: Array

    def __init__(self, concentration: Numbers, *, scale: Numbers = 1) -> None:
        self._define(concentration=(concentration, POSITIVE), scale=(scale, POSITIVE))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.weibull_min(key, self.scale, self.concentration, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        k, log_z = self.concentration, log(x / self.scale)
        return log(k) - log(self.scale) + times_log(k - 1, log_z) - jnp.exp(k * log_z)

    def _log_tails(self, x: Array) -> Pair:
        log_hazard = self.concentration * log(x / self.scale)
        small = log_hazard < -40  # the CDF is the hazard, which may underflow
        below = log1mexp(-jnp.exp(jnp.where(small, 0, log_hazard)))
        return jnp.where(small, log_hazard, below), -jnp.exp(log_hazard)

    def _quantile(self, level: Level) -> Array:
        small = ~level.upper & (level.log_p < -40)
        hazard = jnp.where(level.upper | small, -level.log_p, -log1p(-level.p))
        return self.scale * jnp.exp(jnp.where(small, level.log_p, log(hazard)) / self.concentration)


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

    def __init__(self, n: Numbers) -> None:
        self._define(n=(n, POSITIVE))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.power(key, self.n, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        return log(self.n) + times_log(self.n - 1, log(x))

    def _log_tails(self, x: Array) -> Pair:
        return self.n * log(x), log1mexp(self.n * log(x))

    def _quantile(self, level: Level) -> Array:
        return jnp.exp(jnp.where(level.upper, log1p(-level.p), level.log_p) / self.n)
