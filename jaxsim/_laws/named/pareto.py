"""The Pareto distribution and the generalised one."""

from __future__ import annotations

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.parametric import Parametric, log_density_at_endpoint
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import (
    clamp,
    exp,
    log,
    log1mexp,
    log1p,
    log_quotient,
    polynomial,
    zero_safe_product,
)

# Under this size, a quotient that is 0 / 0 at 0 comes from its series.
_SMALL = 0.01


def _cumulative_hazard_at(level: TailProb) -> Array:
    """Minus the log of the mass above."""
    return jnp.where(level.upper, -level.log_p, -log1p(-level.p))


def _moment_or_inf(exists: Array, moment: Array) -> Array:
    return jnp.where(exists, moment, np.inf)


class Pareto(Parametric):
    """P(X > x) = (scale / x)**concentration, for x >= scale.

    Args:
        concentration: the tail's exponent, above 0. Moments of this order and above are infinite.
        scale: the lowest value, above 0.

    Example:
        >>> float(js.Pareto(1.5).mean()), float(js.Pareto(1.5).variance())
        (3.0, inf)
    """

    _bounded = (True, False)
    concentration: Array
    scale: Array
    _ranges = {"concentration": POSITIVE, "scale": POSITIVE}

    def __init__(self, concentration: Numbers, *, scale: Numbers = 1) -> None:
        self._define(concentration=concentration, scale=scale)

    @property
    def support(self) -> Pair:
        return self.scale, jnp.asarray(np.inf, self._float)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.scale * exp(random.exponential(key, shape, self._float) / self.concentration)

    @classmethod
    def _irregular_estimates(
        cls, xp: ModuleType, data: Array, median: Array, free: tuple[str, ...]
    ) -> dict[str, Array]:
        return {"scale": data.min(-1)}

    def _log_prob(self, x: Array) -> Array:
        return log(self.concentration) - log(self.scale) + self._log_ratio(x, self.scale)

    def _log_tails(self, x: Array) -> Pair:
        above = -self.concentration * log_quotient(x, self.scale, x - self.scale)
        return log1mexp(above), above

    def _quantile(self, level: TailProb) -> Array:
        return self.scale * jnp.exp(_cumulative_hazard_at(level) / self.concentration)

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return -(self.concentration + 1) * log_quotient(x, anchor, x - anchor)

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        """(1 - F) / f is x / concentration. The last term turns that into F / f below the median."""
        return log(x) - log(self.concentration) + jnp.minimum(log_below - log_above, 0)

    def _mean(self) -> Array:
        a = jnp.where(self.concentration > 1, self.concentration, 2)
        return _moment_or_inf(self.concentration > 1, self.scale * a / (a - 1))

    def _variance(self) -> Array:
        a = jnp.where(self.concentration > 2, self.concentration, 3)
        return _moment_or_inf(self.concentration > 2, (self.scale / (a - 1)) ** 2 * a / (a - 2))

    def _entropy(self) -> Array:
        return log(self.scale / self.concentration) + 1 / self.concentration + 1


class GeneralizedPareto(Parametric):
    """P(X > x) = (1 + c z)**(-1 / c) for z = (x - loc) / scale >= 0, as SciPy's `genpareto`.

    Args:
        concentration: c. At 0 the distribution is exponential, and below 0 it ends at z = -1 / c.
        loc: the lowest value.
        scale: the scale, above 0.

    Example:
        >>> round(float(js.GeneralizedPareto(0.5).sf(2)), 4)
        0.25
    """

    _static = ("_ends_above",)
    _ends_above: bool
    concentration: Array
    loc: Array
    scale: Array
    _ranges = {"concentration": FINITE, "loc": FINITE, "scale": POSITIVE}

    def __init__(self, concentration: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._define(concentration=concentration, loc=loc, scale=scale)
        known = checks.to_host(checks.as_array("concentration", concentration))
        self._set(_ends_above=not checks.is_traced(known) and bool((known < 0).all()))

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return True, self._ends_above

    @property
    def support(self) -> Pair:
        c, loc, scale = jnp.broadcast_arrays(self.concentration, self.loc, self.scale)
        return loc, jnp.where(c < 0, loc - scale / jnp.where(c < 0, c, -1), np.inf)

    def _cumulative_hazard(self, z: Array) -> Array:
        u = self.concentration * z
        small = abs(u) < _SMALL
        ended = u <= -1
        series = z * polynomial(-jnp.where(small, u, 0), [1 / k for k in range(1, 10)])
        exact = log1p(jnp.where(small | ended, 1, u)) / jnp.where(small, 1, self.concentration)
        return jnp.where(small, series, jnp.where(ended, np.inf, exact))

    def _inverse_cumulative_hazard(self, hazard: Array) -> Array:
        u = self.concentration * hazard
        small = abs(u) < _SMALL
        series = hazard * polynomial(jnp.where(small, u, 0), (1 / np.cumprod(range(1, 8))).tolist())
        z = jnp.where(small, series, jnp.expm1(u) / jnp.where(small, 1, self.concentration))
        return self.loc + self.scale * z

    def _local_scale(self, x: Array) -> Array:
        """Beyond x the distribution is of the same kind, with this scale."""
        return jnp.maximum(self.scale + self.concentration * (x - self.loc), np.finfo(x.dtype).tiny)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return clamp(
            self._inverse_cumulative_hazard(random.exponential(key, shape, self._float)),
            *self.support,
        )

    @classmethod
    def _irregular_estimates(
        cls, xp: ModuleType, data: Array, median: Array, free: tuple[str, ...]
    ) -> dict[str, Array]:
        return {"loc": data.min(-1)}

    def _log_prob(self, x: Array) -> Array:
        c = self.concentration
        hazard = self._cumulative_hazard((x - self.loc) / self.scale)
        ended = hazard == np.inf
        end = log_density_at_endpoint(lax.stop_gradient(-1 / c), -log(self.scale))
        return jnp.where(ended, end, -(1 + c) * jnp.where(ended, 0, hazard) - log(self.scale))

    def _log_tails(self, x: Array) -> Pair:
        above = -self._cumulative_hazard((x - self.loc) / self.scale)
        return log1mexp(above), above

    def _quantile(self, level: TailProb) -> Array:
        return self._inverse_cumulative_hazard(_cumulative_hazard_at(level))

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        return -zero_safe_product(
            1 + self.concentration,
            self._cumulative_hazard((x - anchor) / self._local_scale(anchor)),
        )

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        """(1 - F) / f is the local scale. The last term turns that into F / f below the median."""
        return log(self._local_scale(x)) + jnp.minimum(log_below - log_above, 0)

    def _mean(self) -> Array:
        c = jnp.where(self.concentration < 1, self.concentration, 0)
        return _moment_or_inf(self.concentration < 1, self.loc + self.scale / (1 - c))

    def _variance(self) -> Array:
        c = jnp.where(self.concentration < 0.5, self.concentration, 0)
        return _moment_or_inf(self.concentration < 0.5, (self.scale / (1 - c)) ** 2 / (1 - 2 * c))

    def _entropy(self) -> Array:
        return log(self.scale) + self.concentration + 1
