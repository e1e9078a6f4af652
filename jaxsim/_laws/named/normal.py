"""The normal distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxsim import random
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.location_scale import LocationScale
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import gaussian
from jaxsim._math.elementary import both_tails, log
from jaxsim._math.stirling import HALF_LOG_2PI


def z_score(level: TailProb) -> Array:
    """The standard normal quantile."""
    z = gaussian.isf(level.p, level.log_p)
    return jnp.where(level.upper, z, -z)


def level_of_z(z: Array) -> TailProb:
    """The inverse of `z_score`."""
    return TailProb(*gaussian.tail(jnp.where(z > 0, z, -z)), z > 0)


class Normal(LocationScale):
    """The normal distribution with a finite mean `loc` and a positive standard deviation `scale`.

    Args:
        loc: the mean.
        scale: the standard deviation.

    Example:
        >>> round(float(js.Normal(1, 2).isf(1e-30)), 3)
        23.928
    """

    _standard_entropy = HALF_LOG_2PI + 0.5

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.normal(key, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return -0.5 * z * z - log(self.scale) - HALF_LOG_2PI

    def _tails(self, x: Array) -> Pair:
        z = (x - self.loc) / self.scale
        return gaussian.sf(-z), gaussian.sf(z)

    def _log_tails(self, x: Array) -> Pair:
        z = (x - self.loc) / self.scale
        near = gaussian.log_sf(jnp.where(z > 0, z, -z))
        return both_tails(near, z > 0)

    def _quantile(self, level: TailProb) -> Array:
        return self._at_z(z_score(level))

    def _at_z(self, z: Array) -> Array:
        return self.loc + self.scale * z

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        step = (x - anchor) / self.scale
        return -step * ((anchor - self.loc) / self.scale + step / 2)

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return gaussian.log_mills(abs(x - self.loc) / self.scale) + log(self.scale)
