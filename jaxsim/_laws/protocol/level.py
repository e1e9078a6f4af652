"""A probability, kept from whichever tail it is nearer."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._math.elementary import both_tails, log, log_or_minus_inf
from jaxsim._math.ratios import log1p_over, log_expm1_over

Pair = tuple[Array, Array]

# The log tails of counts differ by up to 6 roundings between NumPy and XLA, and a quantile of
# either's CDF must give the count back.
_ROUNDINGS = 8


def deepest(dtype: np.dtype) -> float:
    """Minus the log of a probability beyond any draw, at which a light tail is spent."""
    return 150.0 if dtype == np.float64 else 60.0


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

    @classmethod
    def at_depth(cls, depth: Array) -> "Level":
        """With the probability exp(-|depth|) / 2, from above for a positive depth."""
        log_p = -math.log(2) - abs(depth)
        return cls(jnp.exp(log_p), log_p, depth > 0)

    def tails(self) -> Pair:
        """The mass below and above."""
        return jnp.where(self.upper, 1 - self.p, self.p), jnp.where(self.upper, self.p, 1 - self.p)

    def log_tails(self) -> Pair:
        """The logs of the mass below and above."""
        return both_tails(self.log_p, self.upper)

    def reached_by(self, log_below: Array, log_above: Array, ties: ArrayLike = 1) -> Array:
        """Whether a CDF reaches this level, or comes within `ties` times a tail's usual rounding."""
        rounding = _ROUNDINGS * np.finfo(self.p.dtype).eps * (1 - jnp.maximum(self.log_p, -1e3))
        slack = rounding * jnp.asarray(ties, self.p.dtype)
        rising = (log_below >= self.log_p - slack) & (log_below > -np.inf)
        return jnp.where(self.upper, log_above <= self.log_p + slack, rising)

    def astype(self, dtype: np.dtype) -> "Level":
        return Level(self.p.astype(dtype), self.log_p.astype(dtype), self.upper)

    def inside(self) -> "Level":
        """With the least float in place of 0."""
        none, tiny = self.log_p == -np.inf, float(np.finfo(self.p.dtype).tiny)
        return Level(
            jnp.where(none, tiny, self.p), jnp.where(none, math.log(tiny), self.log_p), self.upper
        )

    def after(self, other: "Level") -> "Level":
        """With the other's first row in place of its own."""
        first = lax.broadcasted_iota(np.int32, self.p.shape, 0) == 0
        return Level(*(jnp.where(first, a, b) for a, b in zip(other, self, strict=True)))

    # The hazard of a probability u is -log u.

    def log_hazard(self) -> Array:
        return jnp.where(self.upper, self.log_p + log(log1p_over(-self.p)), log(-self.log_p))

    @classmethod
    def of_log_hazard(cls, log_hazard: Array) -> "Level":
        hazard = jnp.exp(log_hazard)
        upper = hazard < math.log(2)
        log_p = jnp.where(upper, log_hazard + log_expm1_over(-hazard), -hazard)
        return cls(jnp.exp(log_p), log_p, upper)

    @classmethod
    def of_hazard(cls, hazard: Array) -> "Level":
        upper = hazard < math.log(2)
        above = jnp.maximum(-jnp.expm1(-hazard), np.finfo(hazard.dtype).tiny)
        return cls(
            jnp.where(upper, above, jnp.exp(-hazard)), jnp.where(upper, log(above), -hazard), upper
        )
