"""The lognormal distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.normal import z_score
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import gaussian
from jaxsim._math.elementary import (
    both_tails,
    exp,
    log,
    log_quotient,
)
from jaxsim._math.stirling import HALF_LOG_2PI


class LogNormal(Parametric):
    """The distribution whose logarithm is normal.

    Args:
        loc: the mean of the logarithm.
        scale: its standard deviation.

    Example:
        >>> round(float(js.LogNormal().ppf(0.99)), 3)
        10.24
    """

    _bounds = (0.0, np.inf)
    loc: Array
    scale: Array
    _ranges = {"loc": FINITE, "scale": POSITIVE}
    _roles = {"loc": "log scale"}

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _z(self, x: Array) -> Array:
        return (log(x) - self.loc) / self.scale

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return exp(self.loc + self.scale * random.normal(key, shape, self._float))

    def _log_prob(self, x: Array) -> Array:
        safe = jnp.where(x > 0, x, 1)
        value = -0.5 * self._z(safe) ** 2 - log(safe) - log(self.scale) - HALF_LOG_2PI
        return jnp.where(x > 0, value, -np.inf)

    def _tails(self, x: Array) -> Pair:
        return gaussian.sf(-self._z(x)), gaussian.sf(self._z(x))

    def _log_tails(self, x: Array) -> Pair:
        z = self._z(x)
        return both_tails(gaussian.log_sf(jnp.where(z > 0, z, -z)), z > 0)

    def _quantile(self, level: TailProb) -> Array:
        return self._at_z(z_score(level))

    def _at_z(self, z: Array) -> Array:
        return jnp.exp(self.loc + self.scale * z)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        step = log_quotient(x, anchor, x - anchor) / self.scale
        return -step * (self._z(anchor) + step / 2 + self.scale)

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return gaussian.log_mills(abs(self._z(x))) + log(self.scale) + log(x)

    def _mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    def _std(self) -> Array:
        return jnp.exp(self.loc + self.scale**2) * jnp.sqrt(-jnp.expm1(-(self.scale**2)))

    def _variance(self) -> Array:
        return self._std() ** 2

    def _entropy(self) -> Array:
        return self.loc + log(self.scale) + (HALF_LOG_2PI + 0.5)
