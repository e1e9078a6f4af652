"""The base of the distributions on the whole line that a location and a scale alone describe."""

import jax.numpy as jnp
from jax import Array

from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.tail_prob import TailProb
from jaxsim._math.elementary import log

# Past this z, exp(-z) is lost beside 1.
NEGLIGIBLE_EXPONENT = 40.0


def distance(z: Array) -> Array:
    """|z|, with the derivative at 0 that belongs to the lower side."""
    return jnp.where(z > 0, z, -z)


class LocationScale(Parametric):
    """loc + scale Z, where the standard distribution Z has these moments."""

    loc: Array
    scale: Array
    _ranges = {"loc": FINITE, "scale": POSITIVE}
    _standard_mean, _standard_std, _standard_entropy = 0.0, 1.0, 0.0

    def _z(self, x: Array) -> Array:
        return (x - self.loc) / self.scale

    def _abs_z_difference(self, x: Array, anchor: Array) -> Array:
        """abs(z) at x less abs(z) at the anchor, with no cancellation on one side of `loc`."""
        above = anchor > self.loc
        across = (x - self.loc) + (anchor - self.loc)
        step = jnp.where((x > self.loc) == above, x - anchor, -across)
        return jnp.where(above, step, -step) / self.scale

    def _from_abs_z(self, level: TailProb, size: Array) -> Array:
        """loc ± scale * size, on the side of this tail."""
        return self.loc + self.scale * jnp.where(level.upper, size, -size)

    def _mean(self) -> Array:
        return self.loc + self._standard_mean * self.scale

    def _std(self) -> Array:
        return self._standard_std * self.scale

    def _variance(self) -> Array:
        return self._std() ** 2

    def _entropy(self) -> Array:
        return log(self.scale) + self._standard_entropy
