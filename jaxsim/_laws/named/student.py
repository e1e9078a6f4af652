"""Student's t."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import DEGREES, FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.normal import Normal
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.solve import solve_quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import stirling
from jaxsim._math.elementary import both_tails, log, log1p
from jaxsim._math.quantiles import (
    approximate_normal_quantile,
    beta_logit_guess,
    beta_logit_quantile,
    beta_tail_at_logit,
)

T = TypeVar("T")

# For each size of float, the degrees of freedom from which the distribution is normal to rounding.
_NORMAL_FROM = {4: 1e20, 8: 1e40}


class StudentT(Parametric):
    """Student's t with df > 0 degrees of freedom, a finite `loc` and a positive `scale`.

    Args:
        df: the degrees of freedom, above 0. With inf the distribution is normal.
        loc: the median.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.StudentT(10).ppf(0.975)), 3)
        2.228
    """

    df: Array
    loc: Array
    scale: Array
    _ranges = {"df": DEGREES, "loc": FINITE, "scale": POSITIVE}

    def __init__(self, df: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(df=df, loc=loc, scale=scale)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.t(key, self.df, shape, self._float)

    @property
    def _is_normal(self) -> Array:
        return self.df > _NORMAL_FROM[self._float.itemsize]

    @property
    def _df(self) -> Array:
        """The degrees of freedom, with a stand-in where the normal distribution is used."""
        return jnp.where(self._is_normal, 3, self.df)

    def _or_normal(self, of_student: T, hook: Callable[[Normal], T]) -> T:
        normal = hook(Normal._unflatten((("loc", "scale"), ()), (self.loc, self.scale)))
        return jax.tree.map(lambda a, b: jnp.where(self._is_normal, a, b), normal, of_student)

    def _log_peak(self, half: Array) -> Array:
        return stirling.log_rising(half, jnp.full_like(half, 0.5)) - 0.5 * log(2 * np.pi * half)

    def _log_prob(self, x: Array) -> Array:
        df = self._df
        z = (x - self.loc) / (self.scale * jnp.sqrt(df))
        far = abs(z) > 1e9  # the square may overflow, and the 1 no longer counts
        rise = jnp.where(far, 2 * log(abs(jnp.where(far, z, 1))), log1p(jnp.where(far, 0, z) ** 2))
        of_student = self._log_peak(df / 2) - log(self.scale) - (df + 1) / 2 * rise
        return self._or_normal(
            of_student, lambda normal: normal._log_prob(jnp.where(self._is_normal, x, self.loc))
        )

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_and_mills(x)[:2]

    def _log_tails_and_mills(self, x: Array) -> tuple[Array, Array, Array]:
        # P(|T| > t) is the CDF of Beta(df / 2, 1 / 2) at the logit log(df / t**2).
        df = self._df
        t = (x - self.loc) / self.scale
        central = abs(t) < 1e-6 * jnp.minimum(df, 1)  # where the CDF is straight
        size = abs(jnp.where(central, 1, t))
        # Where the quotient may overflow, its log is a difference of logs.
        huge = size > 1e20
        log_size = log(jnp.where(huge, abs(x - self.loc), 1)) - log(self.scale * jnp.sqrt(df))
        log_size = jnp.where(huge, log_size, log(jnp.where(huge, 1, size) / jnp.sqrt(df)))
        near = beta_tail_at_logit(df / 2, jnp.full_like(df, 0.5), -2 * log_size)[0]
        both = near.log_tails()[0]
        log_peak = self._log_peak(df / 2)
        distance = jnp.where(central, jnp.where(t > 0, t, -t), 0)
        straight = log(0.5 - jnp.exp(log_peak) * distance)
        mills = near.log_mills + (both - near.log_tail) + (log_size + 0.5 * log(df / 4))
        mills = jnp.where(central, straight - log_peak, mills) + log(self.scale)
        of_student = *both_tails(jnp.where(central, straight, both - math.log(2)), t > 0), mills
        return self._or_normal(
            of_student,
            lambda normal: normal._log_tails_and_mills(jnp.where(self._is_normal, x, self.loc)),
        )

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        start = (anchor - self.loc) / self.scale
        unit = jnp.hypot(start, jnp.sqrt(self._df))
        # Its square must not overflow.
        step = jnp.clip((x - anchor) / self.scale / unit, -1e18, 1e18)
        of_student = -(self._df + 1) / 2 * log1p(step * (2 * start / unit + step))
        return self._or_normal(
            of_student,
            lambda normal: normal._log_ratio(jnp.where(self._is_normal, x, anchor), anchor),
        )

    def _through_beta(self, level: TailProb, logit_at: Callable[..., Array]) -> Array:
        """A quantile, from that of the logit of Beta(df / 2, 1 / 2)."""
        df = self._df
        inner = level.p > 0.25
        middle = level.p >= 0.5
        log_p = jnp.where(
            inner, log(jnp.where(middle, 0.5, 1 - 2 * level.p)), level.log_p + math.log(2)
        )
        logit = logit_at(df / 2, jnp.full_like(df, 0.5), log_p, inner)
        size = jnp.where(middle, 0, jnp.sqrt(df) * jnp.exp(-logit / 2))
        return self.loc + self.scale * jnp.where(level.upper, size, -size)

    def _first_guess(self, level: TailProb) -> Array:
        """A normal quantile with its first correction, or where that fails a power tail."""
        z = approximate_normal_quantile(level.log_p, level.upper)
        df = self.df
        mild = self.loc + self.scale * z * (1 + (z * z + 1) / (4 * df))
        return jnp.where(z * z < 2 * df, mild, self._through_beta(level, beta_logit_guess))

    def _quantile(self, level: TailProb) -> Array:
        def solve(dist: StudentT, level: TailProb) -> Array:
            of_student = dist._through_beta(level, beta_logit_quantile)
            return dist._or_normal(of_student, lambda normal: normal._quantile(level))

        return solve_quantile(self, level, solve)

    def _mean(self) -> Array:
        return jnp.where(self.df > 1, self.loc, np.nan)

    def _variance(self) -> Array:
        finite = self.scale**2 / (1 - 2 / jnp.where(self.df > 2, self.df, 3))
        return jnp.where(self.df > 2, finite, jnp.where(self.df > 1, np.inf, np.nan))

    def _entropy(self) -> Array:
        half = self._df / 2
        peak, slope = jax.jvp(self._log_peak, (half,), (jnp.ones_like(half),))
        return self._or_normal(
            log(self.scale) - peak + (half + 0.5) * (slope + 0.5 / half), Normal._entropy
        )
