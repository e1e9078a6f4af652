"""The base of the distributions that count trials with a probability p of success."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.ranges import rounding_near_one
from jaxsim._checks.types import Numbers
from jaxsim._jax.tracing import to_device
from jaxsim._laws.named.count_distribution import CountDistribution

# The most that rounding to float32 moves a probability.
_HALF_UNIT = 2.0**-25


class Trials(CountDistribution):
    """Near 1 a float32 holds few digits of 1 - p, so what rounding added to p is kept beside it."""

    p: Array
    _p_rounding: Array

    def _define(self, **given: Numbers) -> None:
        super()._define(**given)
        added = rounding_near_one(given["p"], self.p.dtype)
        none = np.zeros(self.p.shape, self.p.dtype)
        self._set(_p_rounding=to_device(none if added is None else added))

    def _from_store(self) -> Self:
        """Formats 1 and 2 hold p alone."""
        if "_p_rounding" in vars(self):
            return self
        return self._replace(_p_rounding=jnp.zeros_like(self.p))

    @property
    def _rounding(self) -> Array:
        """It is held to the size of a rounding, whatever has been mapped over the distribution's leaves."""
        added = lax.stop_gradient(self._p_rounding).astype(self.p.dtype)
        valid = (self.p > 0.5) & (abs(added) <= _HALF_UNIT) & (added >= self.p - 1)
        return jnp.where(valid, added, 0)

    @property
    def _q(self) -> Array:
        return (1 - self.p) + self._rounding
