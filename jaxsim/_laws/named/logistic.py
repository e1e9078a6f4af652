"""The logistic distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxsim import random
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.location_scale import LocationScale, distance
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log, log1p


class Logistic(LocationScale):
    """F(x) = 1 / (1 + exp(-(x - loc) / scale)).

    Args:
        loc: the median.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.Logistic().ppf(0.75)), 4)
        1.0986
    """

    _standard_std = math.pi / math.sqrt(3)
    _standard_entropy = 2.0

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.logistic(key, shape, self._float)

    def _excess(self, x: Array) -> Array:
        """Minus the log of the larger tail."""
        return log1p(jnp.exp(-distance(self._z(x))))

    def _log_prob(self, x: Array) -> Array:
        return -distance(self._z(x)) - 2 * self._excess(x) - log(self.scale)

    def _log_tails(self, x: Array) -> Pair:
        z = self._z(x)
        excess = self._excess(x)
        return jnp.where(z > 0, 0, z) - excess, jnp.where(z > 0, -z, 0) - excess

    def _quantile(self, level: TailProb) -> Array:
        central = level.p > 0.25
        p = jnp.where(central, level.p, 0.5)
        size = jnp.where(central, log1p((1 - 2 * p) / p), log1p(-level.p) - level.log_p)
        return self._from_abs_z(level, size)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return -self._abs_z_difference(x, anchor) - 2 * (self._excess(x) - self._excess(anchor))

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return log(self.scale) + self._excess(x)
