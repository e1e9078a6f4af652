"""The uniform distribution."""

from __future__ import annotations

import math
from types import ModuleType
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.ranges import FINITE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log

_ORDER = "low must be below high, got {} and {}"


class Uniform(Parametric):
    """The uniform distribution between finite low < high.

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

    @classmethod
    def _irregular_estimates(
        cls, xp: ModuleType, data: Array, median: Array, free: tuple[str, ...]
    ) -> dict[str, Array]:
        return {"low": data.min(-1), "high": data.max(-1)}

    def _log_prob(self, x: Array) -> Array:
        return jnp.broadcast_to(-log(self._half) - float(np.log(2)), x.shape)

    def _tails(self, x: Array) -> Pair:
        return (x / 2 - self.low / 2) / self._half, (self.high / 2 - x / 2) / self._half

    def _quantile(self, level: TailProb) -> Array:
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
