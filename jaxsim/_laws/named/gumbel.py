"""The Gumbel distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import random
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.location_scale import NEGLIGIBLE_EXPONENT, LocationScale
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log, log1mexp, log1p


class Gumbel(LocationScale):
    """The distribution of maxima, F(x) = exp(-exp(-(x - loc) / scale)).

    Args:
        loc: the mode.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.Gumbel().cdf(0)), 4)
        0.3679
    """

    _standard_mean = float(np.euler_gamma)
    _standard_std = math.pi / math.sqrt(6)
    _standard_entropy = _standard_mean + 1

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.gumbel(key, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        return -self._z(x) - jnp.exp(-self._z(x)) - log(self.scale)

    def _log_tails(self, x: Array) -> Pair:
        z = self._z(x)
        above = log1mexp(-jnp.exp(-jnp.clip(z, -NEGLIGIBLE_EXPONENT, NEGLIGIBLE_EXPONENT)))
        return -jnp.exp(-z), jnp.where(z > NEGLIGIBLE_EXPONENT, -z, above)

    def _quantile(self, level: TailProb) -> Array:
        small = level.upper & (level.log_p < -NEGLIGIBLE_EXPONENT)
        hazard = jnp.where(~level.upper | small, -level.log_p, -log1p(-level.p))
        return self.loc - self.scale * jnp.where(small, level.log_p, log(hazard))

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        step = (x - anchor) / self.scale
        largest = math.log(np.finfo(x.dtype).max) - 1
        hazard = jnp.exp(jnp.minimum(-self._z(anchor), largest))
        return -step - hazard * jnp.expm1(jnp.minimum(-step, largest))

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        z = self._z(x)
        upper = jnp.where(z > NEGLIGIBLE_EXPONENT, 0, log_above + z - log_below)
        return log(self.scale) + jnp.where(log_below < log_above, z, upper)
