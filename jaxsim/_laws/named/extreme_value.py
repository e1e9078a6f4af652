"""The generalised extreme value distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.parametric import Parametric, log_density_at_endpoint
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log
from jaxsim._math.ratios import expm1_over, log1p_over


class GeneralizedExtremeValue(Parametric):
    """The distribution of maxima, F(x) = exp(-(1 + c z)**(-1 / c)) for z = (x - loc) / scale.

    Args:
        concentration: c, which is minus the shape of SciPy's `genextreme`. Above 0 the upper tail
            is heavy, at 0 the distribution is Gumbel's, and below 0 it ends above.
        loc: the point at which F is exp(-1).
        scale: the scale, above 0.

    Example:
        >>> round(float(js.GeneralizedExtremeValue(0.5).cdf(2)), 4)
        0.7788
    """

    _static = ("_ends",)
    _ends: tuple[bool, bool]
    concentration: Array
    loc: Array
    scale: Array
    _ranges = {"concentration": FINITE, "loc": FINITE, "scale": POSITIVE}

    def __init__(self, concentration: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(concentration=concentration, loc=loc, scale=scale)
        c = checks.to_host(checks.as_array("concentration", concentration))
        known = not checks.is_traced(c)
        self._set(_ends=(known and bool((c > 0).all()), known and bool((c < 0).all())))

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return self._ends

    @property
    def support(self) -> Pair:
        c, loc, scale = jnp.broadcast_arrays(self.concentration, self.loc, self.scale)
        end = loc - scale / jnp.where(c == 0, 1, c)
        return jnp.where(c > 0, end, -np.inf), jnp.where(c < 0, end, np.inf)

    def _gumbel(self, z: Array) -> Array:
        """The standard Gumbel variate with the same CDF. It is kept finite on an end."""
        u = jnp.maximum(self.concentration * z, np.finfo(z.dtype).epsneg - 1)
        return z * log1p_over(u)

    def _local_scale(self, x: Array) -> Array:
        return jnp.maximum(self.scale + self.concentration * (x - self.loc), np.finfo(x.dtype).tiny)

    def _log_prob(self, x: Array) -> Array:
        c = self.concentration
        y = self._gumbel((x - self.loc) / self.scale)
        inner = -(1 + c) * y - jnp.exp(-y) - log(self.scale)
        end = log_density_at_endpoint(lax.stop_gradient(-1 / c), -log(self.scale))
        return jnp.where(x == self.support[1], end, jnp.where(x == self.support[0], -np.inf, inner))

    def _log_tails(self, x: Array) -> Pair:
        return TailProb.of_log_hazard(-self._gumbel((x - self.loc) / self.scale)).log_tails()

    def _quantile(self, level: TailProb) -> Array:
        y = -level.log_hazard()
        return self.loc + self.scale * y * expm1_over(self.concentration * y)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        largest = math.log(np.finfo(x.dtype).max) - 1
        step = self._gumbel((x - anchor) / self._local_scale(anchor))
        hazard = jnp.exp(jnp.minimum(-self._gumbel((anchor - self.loc) / self.scale), largest))
        return -(1 + self.concentration) * step - hazard * jnp.expm1(jnp.minimum(-step, largest))

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        y = self._gumbel((x - self.loc) / self.scale)
        upper = log(expm1_over(-jnp.maximum(log_below, -1)))
        return log(self._local_scale(x)) + jnp.where(log_below < log_above, y, upper)

    def _entropy(self) -> Array:
        return log(self.scale) + np.euler_gamma * (1 + self.concentration) + 1
