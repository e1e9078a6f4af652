"""The Laplace distribution."""

from __future__ import annotations

import math
from types import ModuleType

import jax.numpy as jnp
from jax import Array

from jaxsim import random
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.location_scale import LocationScale, distance
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import both_tails, log, log1p


class Laplace(LocationScale):
    """The two-sided exponential distribution, with density exp(-abs(x - loc) / scale) / (2 scale).

    Args:
        loc: the median.
        scale: the mean distance from it, above 0.

    Example:
        >>> round(float(js.Laplace(1, 2).variance()), 4)
        8.0
    """

    _standard_std = math.sqrt(2)
    _standard_entropy = 1 + math.log(2)

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.laplace(key, shape, self._float)

    @property
    def _kink(self) -> Array:
        """Where the density is not differentiable."""
        return self.loc

    @classmethod
    def _irregular_estimates(
        cls, xp: ModuleType, data: Array, median: Array, free: tuple[str, ...]
    ) -> dict[str, Array]:
        return {"loc": median}

    def _log_prob(self, x: Array) -> Array:
        return -distance(self._z(x)) - log(self.scale) - math.log(2)

    def _log_tails(self, x: Array) -> Pair:
        return both_tails(-distance(self._z(x)) - math.log(2), self._z(x) > 0)

    def _quantile(self, level: TailProb) -> Array:
        central = level.p > 0.25
        logs = log1p(2 * jnp.where(central, level.p, 0.5) - 1)
        return self._from_abs_z(level, -jnp.where(central, logs, level.log_p + math.log(2)))

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        """log f(x) - log f(anchor), without cancellation."""
        return -self._abs_z_difference(x, anchor)

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        """The log of the smaller tail over the density."""
        return log(self.scale) + jnp.zeros_like(x)
