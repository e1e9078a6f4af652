"""Named laws on the whole line that a location and a scale alone describe."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._distributions.level import Level, Pair
from jaxsim._distributions.parametric import Parametric
from jaxsim._math.elementary import both_tails, log, log1mexp, log1p

# Past this z, exp(-z) is lost beside 1.
_SPENT = 40.0


def _size(z: Array) -> Array:
    """|z|, with the derivative at 0 that belongs to the lower side."""
    return jnp.where(z > 0, z, -z)


class Located(Parametric):
    """loc + scale Z, where the standard law Z has these moments."""

    loc: Array
    scale: Array
    _ranges = {"loc": FINITE, "scale": POSITIVE}
    _standard_mean, _standard_std, _standard_entropy = 0.0, 1.0, 0.0

    def _z(self, x: Array) -> Array:
        return (x - self.loc) / self.scale

    def _outwards(self, x: Array, anchor: Array) -> Array:
        """|z| at x less |z| at the anchor, on one side of the centre."""
        return jnp.where(anchor > self.loc, x - anchor, anchor - x) / self.scale

    def _on_side(self, level: Level, size: Array) -> Array:
        return self.loc + self.scale * jnp.where(level.upper, size, -size)

    def _mean(self) -> Array:
        return self.loc + self._standard_mean * self.scale

    def _std(self) -> Array:
        return self._standard_std * self.scale

    def _variance(self) -> Array:
        return self._std() ** 2

    def _entropy(self) -> Array:
        return log(self.scale) + self._standard_entropy


class Gumbel(Located):
    """The law of maxima, F(x) = exp(-exp(-(x - loc) / scale)).

    Args:
        loc: the mode.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.Gumbel().cdf(0)), 4)
        0.3679
    """

    _standard_mean, _standard_std = float(np.euler_gamma), math.pi / math.sqrt(6)
    _standard_entropy = _standard_mean + 1

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.gumbel(key, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        return -self._z(x) - jnp.exp(-self._z(x)) - log(self.scale)

    def _log_tails(self, x: Array) -> Pair:
        z = self._z(x)
        above = log1mexp(-jnp.exp(-jnp.clip(z, -_SPENT, _SPENT)))
        return -jnp.exp(-z), jnp.where(z > _SPENT, -z, above)

    def _quantile(self, level: Level) -> Array:
        small = level.upper & (level.log_p < -_SPENT)
        hazard = jnp.where(~level.upper | small, -level.log_p, -log1p(-level.p))
        return self.loc - self.scale * jnp.where(small, level.log_p, log(hazard))

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        step, largest = (x - anchor) / self.scale, math.log(np.finfo(x.dtype).max) - 1
        hazard = jnp.exp(jnp.minimum(-self._z(anchor), largest))
        return -step - hazard * jnp.expm1(jnp.minimum(-step, largest))

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        z = self._z(x)
        upper = jnp.where(z > _SPENT, 0, log_above + z - log_below)
        return log(self.scale) + jnp.where(log_below < log_above, z, upper)


class Laplace(Located):
    """The two-sided exponential law, with density exp(-abs(x - loc) / scale) / (2 scale).

    Args:
        loc: the median.
        scale: the mean distance from it, above 0.

    Example:
        >>> round(float(js.Laplace(1, 2).variance()), 4)
        8.0
    """

    _standard_std, _standard_entropy = math.sqrt(2), 1 + math.log(2)

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.laplace(key, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        return -_size(self._z(x)) - log(self.scale) - math.log(2)

    def _log_tails(self, x: Array) -> Pair:
        return both_tails(-_size(self._z(x)) - math.log(2), self._z(x) > 0)

    def _quantile(self, level: Level) -> Array:
        central = level.p > 0.25
        logs = log1p(2 * jnp.where(central, level.p, 0.5) - 1)
        return self._on_side(level, -jnp.where(central, logs, level.log_p + math.log(2)))

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return -self._outwards(x, anchor)

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return log(self.scale) + jnp.zeros_like(x)


class Logistic(Located):
    """F(x) = 1 / (1 + exp(-(x - loc) / scale)).

    Args:
        loc: the median.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.Logistic().ppf(0.75)), 4)
        1.0986
    """

    _standard_std, _standard_entropy = math.pi / math.sqrt(3), 2.0

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.logistic(key, shape, self._float)

    def _excess(self, x: Array) -> Array:
        """Minus the log of the larger tail."""
        return log1p(jnp.exp(-_size(self._z(x))))

    def _log_prob(self, x: Array) -> Array:
        return -_size(self._z(x)) - 2 * self._excess(x) - log(self.scale)

    def _log_tails(self, x: Array) -> Pair:
        z, excess = self._z(x), self._excess(x)
        return jnp.where(z > 0, 0, z) - excess, jnp.where(z > 0, -z, 0) - excess

    def _quantile(self, level: Level) -> Array:
        central = level.p > 0.25
        p = jnp.where(central, level.p, 0.5)
        size = jnp.where(central, log1p((1 - 2 * p) / p), log1p(-level.p) - level.log_p)
        return self._on_side(level, size)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return -self._outwards(x, anchor) - 2 * (self._excess(x) - self._excess(anchor))

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        return log(self.scale) + self._excess(x)


class Cauchy(Located):
    """The law with density 1 / (pi scale (1 + ((x - loc) / scale)**2)). It has no mean.

    Args:
        loc: the median.
        scale: the distance from it to each quartile, above 0.

    Example:
        >>> round(float(js.Cauchy().ppf(0.75)), 4)
        1.0
    """

    _standard_mean, _standard_std, _standard_entropy = math.nan, math.nan, math.log(4 * math.pi)

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.cauchy(key, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        size = _size(self._z(x))
        large = jnp.where(size > 1, size, 1)  # whose square may overflow
        small = jnp.where(size > 1, 1 / large, size)
        return -2 * log(large) - log1p(small * small) - log(self.scale) - math.log(math.pi)

    def _tails(self, x: Array) -> Pair:
        z = self._z(x)
        far = _size(z) > 1
        angle = jnp.arctan(jnp.where(far, 1 / jnp.where(far, _size(z), 1), _size(z))) / math.pi
        near = jnp.where(far, angle, 0.5 - angle)
        return jnp.where(z > 0, 1 - near, near), jnp.where(z > 0, near, 1 - near)

    def _quantile(self, level: Level) -> Array:
        central, small = level.p > 0.25, level.log_p < -_SPENT
        slope = jnp.tan(math.pi * jnp.where(central, 0.5 - level.p, jnp.where(small, 0.1, level.p)))
        far = jnp.where(small, jnp.exp(-level.log_p) / math.pi, 1 / jnp.where(central, 1, slope))
        return self._on_side(level, jnp.where(central, slope, far))
