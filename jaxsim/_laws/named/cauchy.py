"""The Cauchy distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxsim import random
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.location_scale import NEGLIGIBLE_EXPONENT, LocationScale, distance
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log, log1p


class Cauchy(LocationScale):
    """The distribution with density 1 / (pi scale (1 + ((x - loc) / scale)**2)). It has no mean.

    Args:
        loc: the median.
        scale: the distance from it to each quartile, above 0.

    Example:
        >>> round(float(js.Cauchy().ppf(0.75)), 4)
        1.0
    """

    _standard_mean = math.nan
    _standard_std = math.nan
    _standard_entropy = math.log(4 * math.pi)

    _has_moments = False

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.cauchy(key, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        size = distance(self._z(x))
        large = jnp.where(size > 1, size, 1)  # whose square may overflow
        small = jnp.where(size > 1, 1 / large, size)
        return -2 * log(large) - log1p(small * small) - log(self.scale) - math.log(math.pi)

    def _tails(self, x: Array) -> Pair:
        z = self._z(x)
        far = distance(z) > 1
        angle = (
            jnp.arctan(jnp.where(far, 1 / jnp.where(far, distance(z), 1), distance(z))) / math.pi
        )
        near = jnp.where(far, angle, 0.5 - angle)
        return jnp.where(z > 0, 1 - near, near), jnp.where(z > 0, near, 1 - near)

    def _quantile(self, level: TailProb) -> Array:
        central = level.p > 0.25
        small = level.log_p < -NEGLIGIBLE_EXPONENT
        slope = jnp.tan(math.pi * jnp.where(central, 0.5 - level.p, jnp.where(small, 0.1, level.p)))
        far = jnp.where(small, jnp.exp(-level.log_p) / math.pi, 1 / jnp.where(central, 1, slope))
        return self._from_abs_z(level, jnp.where(central, slope, far))
