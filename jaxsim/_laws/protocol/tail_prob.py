"""`TailProb`: a probability measured from the nearer tail, so that it keeps its digits near 1 too."""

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


def max_neg_log_prob(dtype: np.dtype) -> float:
    """-log of a probability that no draw reaches, beyond which a light tail is negligible."""
    return 150.0 if dtype == np.float64 else 60.0


class TailProb(NamedTuple):
    """A probability u as p = min(u, 1 - u), log p, and whether u > 1/2. The log stays finite when p
    underflows.
    """

    p: Array
    log_p: Array
    upper: Array

    @classmethod
    def of(cls, p: Array, upper: Array) -> "TailProb":
        """From the tail's probability and its side."""
        return cls(p, log_or_minus_inf(p), upper)

    @classmethod
    def of_logs(cls, log_below: Array, log_above: Array) -> "TailProb":
        """From a log CDF and a log survival function."""
        log_p = jnp.minimum(jnp.where(log_above < log_below, log_above, log_below), -math.log(2))
        return cls(jnp.exp(log_p), log_p, log_above < log_below)

    @classmethod
    def from_signed_log(cls, t: Array) -> "TailProb":
        """The tail probability exp(-|t|) / 2: the upper one for t > 0, and else the lower one."""
        log_p = -math.log(2) - abs(t)
        return cls(jnp.exp(log_p), log_p, t > 0)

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

    def astype(self, dtype: np.dtype) -> "TailProb":
        return TailProb(self.p.astype(dtype), self.log_p.astype(dtype), self.upper)

    def inside(self) -> "TailProb":
        """With the least normal float in place of a probability of 0."""
        none = self.log_p == -np.inf
        tiny = float(np.finfo(self.p.dtype).tiny)
        return TailProb(
            jnp.where(none, tiny, self.p), jnp.where(none, math.log(tiny), self.log_p), self.upper
        )

    def after(self, other: "TailProb") -> "TailProb":
        """With `other`'s first row in place of its own."""
        first = lax.broadcasted_iota(np.int32, self.p.shape, 0) == 0
        return TailProb(*(jnp.where(first, a, b) for a, b in zip(other, self, strict=True)))

    # The hazard of a probability u is -log u.

    def log_hazard(self) -> Array:
        """log(-log u)."""
        return jnp.where(self.upper, self.log_p + log(log1p_over(-self.p)), log(-self.log_p))

    @classmethod
    def of_log_hazard(cls, log_hazard: Array) -> "TailProb":
        """The inverse of `log_hazard`."""
        hazard = jnp.exp(log_hazard)
        upper = hazard < math.log(2)
        log_p = jnp.where(upper, log_hazard + log_expm1_over(-hazard), -hazard)
        return cls(jnp.exp(log_p), log_p, upper)

    @classmethod
    def of_hazard(cls, hazard: Array) -> "TailProb":
        """From -log u."""
        upper = hazard < math.log(2)
        above = jnp.maximum(-jnp.expm1(-hazard), np.finfo(hazard.dtype).tiny)
        return cls(
            jnp.where(upper, above, jnp.exp(-hazard)), jnp.where(upper, log(above), -hazard), upper
        )
