"""The triangular distribution."""

from __future__ import annotations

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
from jaxsim._math.elementary import log, log_or_minus_inf, safe_sqrt

_ORDER = "need left <= mode <= right and left < right, got {}, {} and {}"


class Triangular(Parametric):
    """The distribution whose density rises in a straight line to its mode, and falls in another.

    Args:
        left: the lower end.
        mode: the peak, which may be at either end.
        right: the upper end.

    Example:
        >>> round(float(js.Triangular(0, 1, 3).mean()), 4)
        1.3333
    """

    _bounded = (True, True)
    left: Array
    mode: Array
    right: Array
    _ranges = {"left": FINITE, "mode": FINITE, "right": FINITE}

    def __init__(self, left: Numbers, mode: Numbers, right: Numbers) -> None:
        self._define(left=left, mode=mode, right=right)
        if not checks.is_traced(self):
            a, c, b = map(np.asarray, (self.left, self.mode, self.right))
            checks.require((a <= c) & (c <= b) & (a < b), _ORDER, a, c, b)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(dtype)
        a, c, b = safe.left, safe.mode, safe.right
        holds = checks.require((a <= c) & (c <= b) & (a < b), _ORDER, a, c, b)
        a, c, b = (jnp.where(holds, v, i) for i, v in enumerate((a, c, b)))
        return safe._replace(left=a, mode=c, right=b), valid & holds

    @property
    def support(self) -> Pair:
        return self.left, self.right

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.triangular(key, self.left, self.mode, self.right, shape, self._float)

    def _side(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is on the rising side, its height as a share of the peak's, and that side's width."""
        rising = (x < self.mode) | (self.mode == self.right)
        width = jnp.where(rising, self.mode - self.left, self.right - self.mode)
        return rising, jnp.where(rising, x - self.left, self.right - x) / width, width

    @property
    def _kink(self) -> Array:
        return self.mode

    @classmethod
    def _irregular_estimates(
        cls, xp: ModuleType, data: Array, median: Array, free: tuple[str, ...]
    ) -> dict[str, Array]:
        if "mode" in free:
            raise ValueError("the likelihood has a local maximum at each observation; pass mode=")
        return {}

    def _log_prob(self, x: Array) -> Array:
        return log_or_minus_inf(self._side(x)[1]) - log((self.right - self.left) / 2)

    def _tails(self, x: Array) -> Pair:
        rising, height, width = self._side(x)
        whole = self.right - self.left
        outer = height * height * width / whole
        other = jnp.where(rising, self.right - self.mode, self.mode - self.left)
        inner = (other + jnp.where(rising, self.mode - x, x - self.mode) * (1 + height)) / whole
        return jnp.where(rising, outer, inner), jnp.where(rising, inner, outer)

    def _quantile(self, level: TailProb) -> Array:
        whole = self.right - self.left
        near = jnp.where(level.upper, self.right - self.mode, self.mode - self.left) / whole
        # Past the mode it is 1 - sqrt((1 - p) (1 - near)), in a form that does not cancel.
        past = (level.p + near - level.p * near) / (1 + safe_sqrt((1 - level.p) * (1 - near)))
        step = whole * jnp.where(level.p <= near, safe_sqrt(level.p * near), past)
        return jnp.where(level.upper, self.right - step, self.left + step)

    def _mean(self) -> Array:
        return self.mode + ((self.left - self.mode) + (self.right - self.mode)) / 3

    def _variance(self) -> Array:
        a, b = self.mode - self.left, self.right - self.mode
        return (a * a + a * b + b * b) / 18

    def _entropy(self) -> Array:
        return 0.5 + log((self.right - self.left) / 2)
