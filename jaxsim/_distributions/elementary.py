"""Continuous laws whose CDF inverts in closed form."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._distributions.level import Level, Pair
from jaxsim._distributions.parametric import Parametric, Scaled, at_an_end
from jaxsim._math.elementary import log, log1mexp, log1p, log_quotient, polynomial, times_log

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
    _ranges = {"low": FINITE, "high": FINITE}

    def __init__(self, low: Numbers = 0, high: Numbers = 1) -> None:
        self._define(low=low, high=high)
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

    def _mean(self) -> Array:
        return self.low + self._half

    def _std(self) -> Array:
        return self._half / math.sqrt(3)

    def _variance(self) -> Array:
        return self._std() ** 2

    def _entropy(self) -> Array:
        return log(self._half) + math.log(2)


class Exponential(Scaled):
    """The exponential law, with a positive rate or scale. The default is 1.

    Args:
        rate: the rate, above 0. By default 1.
        scale: 1 / rate, in its place.

    Example:
        >>> round(float(js.Exponential(rate=2).isf(1e-30)), 3)
        34.539
    """

    _ranges = {"rate": POSITIVE, "scale": POSITIVE}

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
    _ranges = {"concentration": POSITIVE, "scale": POSITIVE}

    def __init__(self, concentration: Numbers, *, scale: Numbers = 1) -> None:
        self._define(concentration=concentration, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.weibull_min(key, self.scale, self.concentration, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        k, log_z = self.concentration, log(jnp.where(x > 0, x, self.scale) / self.scale)
        value = log(k) - log(self.scale) + (k - 1) * log_z - jnp.exp(k * log_z)
        return jnp.where(x > 0, value, at_an_end(k, -log(self.scale) - x / self.scale))

    def _log_tails(self, x: Array) -> Pair:
        log_hazard = self.concentration * log(x / self.scale)
        small = log_hazard < -40  # the CDF is the hazard, which may underflow
        below = log1mexp(-jnp.exp(jnp.where(small, 0, log_hazard)))
        return jnp.where(small, log_hazard, below), -jnp.exp(log_hazard)

    def _quantile(self, level: Level) -> Array:
        small = ~level.upper & (level.log_p < -40)
        hazard = jnp.where(level.upper | small, -level.log_p, -log1p(-level.p))
        return self.scale * jnp.exp(jnp.where(small, level.log_p, log(hazard)) / self.concentration)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        k, step = self.concentration, log_quotient(x, anchor, x - anchor)
        hazard = jnp.exp(
            jnp.minimum(k * log(anchor / self.scale), math.log(np.finfo(x.dtype).max) - 1)
        )
        return times_log(k - 1, step) - hazard * jnp.expm1(k * step)

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        log_hazard = self.concentration * log(x / self.scale)
        lower = jnp.where(log_below < log_above, log_below - log_above - log_hazard, -log_hazard)
        return log(x) - log(self.concentration) + lower

    def _mean(self) -> Array:
        return self.scale * jnp.exp(lax.lgamma(1 + 1 / self.concentration))

    def _variance(self) -> Array:
        e = 1 / self.concentration
        # log(Gamma(1 + 2e) / Gamma(1 + e)**2), whose terms cancel for small e.
        series = polynomial(
            -jnp.minimum(e, 0.1), [special.zeta(n) * (2**n - 2) / n for n in range(2, 24)]
        )
        logs = jnp.where(e < 0.1, e * e * series, lax.lgamma(1 + 2 * e) - 2 * lax.lgamma(1 + e))
        return self._mean() ** 2 * jnp.expm1(logs)

    def _entropy(self) -> Array:
        return (
            np.euler_gamma * (1 - 1 / self.concentration) + log(self.scale / self.concentration) + 1
        )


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
        return jnp.where(x > 0, value, at_an_end(self.n, log(self.n)))

    def _log_tails(self, x: Array) -> Pair:
        return self.n * log(x), log1mexp(self.n * log(x))

    def _quantile(self, level: Level) -> Array:
        return jnp.exp(jnp.where(level.upper, log1p(-level.p), level.log_p) / self.n)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return times_log(self.n - 1, log_quotient(x, anchor, x - anchor))

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return log(x) - log(self.n) + jnp.minimum(log_above - log_below, 0)

    def _mean(self) -> Array:
        return self.n / (self.n + 1)

    def _variance(self) -> Array:
        return self._mean() / (self.n + 1) / (self.n + 2)

    def _entropy(self) -> Array:
        return 1 - 1 / self.n - log(self.n)
