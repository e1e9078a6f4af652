"""The Weibull distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim import random
from jaxsim._checks.ranges import POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.parametric import Parametric, log_density_at_endpoint
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import (
    log,
    log1mexp,
    log1p,
    log_quotient,
    polynomial,
    zero_safe_product,
)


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
        k = self.concentration
        log_z = log(jnp.where(x > 0, x, self.scale) / self.scale)
        value = log(k) - log(self.scale) + (k - 1) * log_z - jnp.exp(k * log_z)
        return jnp.where(
            x > 0, value, log_density_at_endpoint(k, -log(self.scale) - x / self.scale)
        )

    def _log_tails(self, x: Array) -> Pair:
        log_hazard = self.concentration * log(x / self.scale)
        small = log_hazard < -40  # the CDF is the hazard, which may underflow
        below = log1mexp(-jnp.exp(jnp.where(small, 0, log_hazard)))
        return jnp.where(small, log_hazard, below), -jnp.exp(log_hazard)

    def _quantile(self, level: TailProb) -> Array:
        small = ~level.upper & (level.log_p < -40)
        hazard = jnp.where(level.upper | small, -level.log_p, -log1p(-level.p))
        return self.scale * jnp.exp(jnp.where(small, level.log_p, log(hazard)) / self.concentration)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        k = self.concentration
        step = log_quotient(x, anchor, x - anchor)
        hazard = jnp.exp(
            jnp.minimum(k * log(anchor / self.scale), math.log(np.finfo(x.dtype).max) - 1)
        )
        return zero_safe_product(k - 1, step) - hazard * jnp.expm1(k * step)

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
