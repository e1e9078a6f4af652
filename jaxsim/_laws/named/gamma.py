"""The gamma and chi-square distributions."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.parametric import (
    Parametric,
    Scaled,
    log_density_at_endpoint,
    naming_rate_or_scale,
)
from jaxsim._laws.protocol.solve import solve_quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import stirling
from jaxsim._math.elementary import log, log1p_deficit, zero_safe_product
from jaxsim._math.incomplete import gamma_tail
from jaxsim._math.quantiles import gamma_guess, gamma_quantile


def log_power_less_tangent(
    exponent: Array, x: Array, anchor: Array, gap: Array | None = None
) -> Array:
    """The log of (x / anchor)**(exponent - 1), less its tangent at the anchor."""
    step = (x - anchor if gap is None else gap) / anchor
    return zero_safe_product(1 - exponent, log1p_deficit(jnp.minimum(step, 1e30), x / anchor))


def entropy_term(a: Array) -> Array:
    """What a gamma distribution's entropy has beyond the log of its standard deviation and a constant."""
    return stirling.remainder(a) + (1 - a) * stirling.digamma_excess(a)


class _GammaLaw(Parametric):
    """What the gamma and chi-square distributions share."""

    _bounds = (0.0, np.inf)

    def _shape_and_scale(self) -> Pair:
        raise NotImplementedError

    def _standard(self, x: Array) -> Pair:
        """x / scale within the float range, and its true log."""
        scale = self._shape_and_scale()[1]
        info = np.finfo(x.dtype)
        z = x / scale
        return jnp.clip(z, info.tiny, info.max / 4), jnp.where(
            z > 1e-30, log(jnp.maximum(z, 1e-30)), log(x) - log(scale)
        )

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        a, scale = self._shape_and_scale()
        return random.gamma(key, a, shape, self._float) * scale

    def _log_prob(self, x: Array) -> Array:
        a, scale = self._shape_and_scale()
        safe = jnp.where(x > 0, x, 1)
        z, log_z = self._standard(safe)
        lost = jnp.where(z > 1e-30, 0, log_z - log(z))
        value = stirling.log_gamma_term(a, z, a - z) + a * lost - log(safe)
        return jnp.where(x > 0, value, log_density_at_endpoint(a, -log(scale) - x / scale))

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_and_mills(x)[:2]

    def _log_tails_and_mills(self, x: Array) -> tuple[Array, Array, Array]:
        a = self._shape_and_scale()[0]
        z, log_z = self._standard(x)
        return gamma_tail(a, z, log_z, a - z).with_mills(log(x))

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        a, scale = self._shape_and_scale()
        return log_power_less_tangent(a, x, anchor) + (x - anchor) * ((a - 1) / anchor - 1 / scale)

    def _first_guess(self, level: TailProb) -> Array:
        a, scale = self._shape_and_scale()
        return gamma_guess(a, level.log_p, level.upper) * scale

    def _quantile(self, level: TailProb) -> Array:
        def solve(dist: _GammaLaw, level: TailProb) -> Array:
            a, scale = dist._shape_and_scale()
            return gamma_quantile(a, level.log_p, level.upper) * scale

        return solve_quantile(self, level, solve)

    def _mean(self) -> Array:
        return jnp.multiply(*self._shape_and_scale())

    def _std(self) -> Array:
        a, scale = self._shape_and_scale()
        return jnp.sqrt(a) * scale

    def _variance(self) -> Array:
        return self._mean() * self._shape_and_scale()[1]

    def _entropy(self) -> Array:
        return log(self._std()) + stirling.HALF_LOG_2PI + entropy_term(self._shape_and_scale()[0])


class Gamma(Scaled, _GammaLaw):
    """The gamma distribution with a positive shape `concentration`, and a positive rate or scale.

    Args:
        concentration: the shape, above 0.
        rate: the rate, above 0. By default 1.
        scale: 1 / rate, in its place.

    Example:
        >>> f"{js.Gamma(2).ppf(1e-30):.3e}"
        '1.414e-15'
    """

    concentration: Array
    _ranges = {"concentration": POSITIVE, "rate": POSITIVE, "scale": POSITIVE}

    @naming_rate_or_scale
    def __init__(
        self, concentration: Numbers, *, rate: Numbers | None = None, scale: Numbers | None = None
    ) -> None:
        self._define_scaled(rate, scale, concentration=concentration)

    def _shape_and_scale(self) -> Pair:
        return self.concentration, self.scale


class ChiSquare(_GammaLaw):
    """The chi-square distribution with df > 0 degrees of freedom.

    Args:
        df: the degrees of freedom, above 0.

    Example:
        >>> round(float(js.ChiSquare(1).isf(0.05)), 3)
        3.841
    """

    df: Array
    _ranges = {"df": POSITIVE}

    def __init__(self, df: Numbers) -> None:
        self._define(df=df)

    def _shape_and_scale(self) -> Pair:
        return self.df / 2, jnp.full((), 2, self.df.dtype)
