"""The gamma, chi-square, beta and Student laws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._distributions.base import Level, Pair
from jaxsim._distributions.parametric import Parametric, Scaled
from jaxsim._distributions.solve import solved
from jaxsim._math import stirling
from jaxsim._math.elementary import both_tails, log, log1p
from jaxsim._math.incomplete import beta_tail, gamma_tail
from jaxsim._math.quantiles import beta_logit_quantile, beta_tail_at_logit, gamma_quantile


def _at_an_end(exponent: Array, log_height: Array) -> Array:
    """The log density where it behaves as distance**(exponent - 1)."""
    return jnp.where(exponent == 1, log_height, jnp.where(exponent < 1, np.inf, -np.inf))


class _GammaLaw(Parametric):
    _bounds = (0.0, np.inf)

    def _shape_and_scale(self) -> Pair:
        raise NotImplementedError

    def _standard(self, x: Array) -> Pair:
        """x / scale within the float range, and its true log."""
        scale, info = self._shape_and_scale()[1], np.finfo(x.dtype)
        z = x / scale
        return jnp.clip(z, info.tiny, info.max / 4), jnp.where(
            z > 1e-30, log(jnp.maximum(z, 1e-30)), log(x) - log(scale)
        )

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        a, scale = self._shape_and_scale()
        return random.gamma(key, a, shape, self._float) * scale

    def _log_prob(self, x: Array) -> Array:
        (a, scale), safe = self._shape_and_scale(), jnp.where(x > 0, x, 1)
        z, log_z = self._standard(safe)
        lost = jnp.where(z > 1e-30, 0, log_z - log(z))
        value = stirling.log_gamma_term(a, z, a - z) + a * lost - log(safe)
        return jnp.where(x > 0, value, _at_an_end(a, -log(scale)))

    def _log_tails(self, x: Array) -> Pair:
        a, (z, log_z) = self._shape_and_scale()[0], self._standard(x)
        return gamma_tail(a, z, log_z, a - z).log_tails()

    def _quantile(self, level: Level) -> Array:
        def solve(dist: _GammaLaw, level: Level) -> Array:
            a, scale = dist._shape_and_scale()
            return gamma_quantile(a, level.log_p, level.upper) * scale

        return solved(self, level, solve)


class Gamma(Scaled, _GammaLaw):
    """The gamma law with a positive shape `concentration`, and a positive rate or scale.

    Args:
        concentration: the shape, above 0.
        rate: the rate, above 0. By default 1.
        scale: 1 / rate, in its place.

    Example:
        >>> f"{js.Gamma(2).ppf(1e-30):.3e}"
        '1.414e-15'
    """

    concentration: Array

    def __init__(
        self, concentration: Numbers, *, rate: Numbers | None = None, scale: Numbers | None = None
    ) -> None:
        self._define_scaled(rate, scale, concentration=(concentration, POSITIVE))

    def _shape_and_scale(self) -> Pair:
        return self.concentration, self.scale


class ChiSquare(_GammaLaw):
    """The chi-square law with df > 0 degrees of freedom.

    Args:
        df: the degrees of freedom, above 0.

    Example:
        >>> round(float(js.ChiSquare(1).isf(0.05)), 3)
        3.841
    """

    df: Array

    def __init__(self, df: Numbers) -> None:
        self._define(df=(df, POSITIVE))

    def _shape_and_scale(self) -> Pair:
        return self.df / 2, jnp.full((), 2, self.df.dtype)


class Beta(Parametric):
    """The beta law with density in proportion to x**(a - 1) (1 - x)**(b - 1), for a, b > 0.

    Args:
        a: the shape at 0, above 0.
        b: the shape at 1, above 0.

    Example:
        >>> round(float(js.Beta(2, 4).cdf(0.5)), 4)
        0.8125
    """

    _bounds = (0.0, 1.0)
    a: Array
    b: Array

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self._define(a=(a, POSITIVE), b=(b, POSITIVE))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.beta(key, self.a, self.b, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        a, b, inside = self.a, self.b, (x > 0) & (x < 1)
        z = jnp.where(inside, x, 0.5)
        value = stirling.log_beta_term(a, b, z, 1 - z, a * (1 - z) - b * z) - log(z * (1 - z))
        ends = jnp.where(x == 0, _at_an_end(a, log(b)), _at_an_end(b, log(a)))
        return jnp.where(inside, value, ends)

    def _log_tails(self, x: Array) -> Pair:
        return beta_tail(self.a, self.b, x, 1 - x, self.a * (1 - x) - self.b * x).log_tails()

    def _quantile(self, level: Level) -> Array:
        def solve(dist: Beta, level: Level) -> Array:
            t = beta_logit_quantile(dist.a, dist.b, level.log_p, level.upper)
            return jnp.where(t > 0, 1 - jax.nn.sigmoid(-t), jax.nn.sigmoid(t))

        return solved(self, level, solve)


class StudentT(Parametric):
    """Student's t with df > 0 degrees of freedom, a finite `loc` and a positive `scale`.

    Args:
        df: the degrees of freedom, above 0.
        loc: the median.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.StudentT(10).ppf(0.975)), 3)
        2.228
    """

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(df=(df, POSITIVE), loc=(loc, FINITE), scale=(scale, POSITIVE))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.t(key, self.df, shape, self._float)

    def _log_peak(self) -> Array:
        half = self.df / 2
        return stirling.log_rising(half, jnp.full_like(half, 0.5)) - 0.5 * log(np.pi * self.df)

    def _log_prob(self, x: Array) -> Array:
        z = (x - self.loc) / (self.scale * jnp.sqrt(self.df))
        far = abs(z) > 1e9  # the square may overflow, and the 1 no longer counts
        rise = jnp.where(far, 2 * log(abs(jnp.where(far, z, 1))), log1p(jnp.where(far, 0, z) ** 2))
        return self._log_peak() - log(self.scale) - (self.df + 1) / 2 * rise

    def _log_tails(self, x: Array) -> Pair:
        # P(|T| > t) is the CDF of Beta(df / 2, 1 / 2) at the logit log(df / t**2).
        t = (x - self.loc) / self.scale
        central = abs(t) < 1e-6 * jnp.minimum(self.df, 1)  # where the CDF is straight
        size = abs(jnp.where(central, 1, t))
        logit = -2 * log(size / jnp.sqrt(self.df))
        near = beta_tail_at_logit(self.df / 2, jnp.full_like(self.df, 0.5), logit)[0]
        small = near.log_tails()[0] - float(np.log(2))
        straight = log(
            0.5 - jnp.exp(self._log_peak()) * jnp.where(central, jnp.where(t > 0, t, -t), 0)
        )
        small = jnp.where(central, straight, small)
        return both_tails(small, t > 0)

    def _quantile(self, level: Level) -> Array:
        def solve(dist: StudentT, level: Level) -> Array:
            inner, middle = level.p > 0.25, level.p >= 0.5
            log_p = jnp.where(
                inner, log(jnp.where(middle, 0.5, 1 - 2 * level.p)), level.log_p + float(np.log(2))
            )
            logit = beta_logit_quantile(dist.df / 2, jnp.full_like(dist.df, 0.5), log_p, inner)
            size = jnp.where(middle, 0, jnp.sqrt(dist.df) * jnp.exp(-logit / 2))
            return dist.loc + dist.scale * jnp.where(level.upper, size, -size)

        return solved(self, level, solve)
