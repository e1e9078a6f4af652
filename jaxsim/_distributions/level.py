"""A probability, kept from whichever tail it is nearer."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._math.elementary import both_tails, log_or_minus_inf

Pair = tuple[Array, Array]


class Level(NamedTuple):
    """A probability measured from the nearer tail. Its log stays finite when it underflows."""

    p: Array
    log_p: Array
    upper: Array

    @classmethod
    def of(cls, p: Array, upper: Array) -> "Level":
        return cls(p, log_or_minus_inf(p), upper)

    @classmethod
    def of_logs(cls, log_below: Array, log_above: Array) -> "Level":
        log_p = jnp.minimum(jnp.where(log_above < log_below, log_above, log_below), -math.log(2))
        return cls(jnp.exp(log_p), log_p, log_above < log_below)

    def log_tails(self) -> Pair:
        """The logs of the mass below and above."""
        return both_tails(self.log_p, self.upper)

    def reached_by(self, log_below: Array, log_above: Array, ties: bool = True) -> Array:
        """Whether a CDF reaches this level. With `ties`, coming within rounding counts."""
        slack = 4 * np.finfo(self.p.dtype).eps * (1 - jnp.maximum(self.log_p, -1e3)) if ties else 0
        rising = (log_below >= self.log_p - slack) & (log_below > -np.inf)
        return jnp.where(self.upper, log_above <= self.log_p + slack, rising)
