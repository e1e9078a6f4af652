"""Frank's copula, with psi(t) = -log(1 - (1 - exp(-theta)) exp(-t)) / theta.

Its coordinate is log(expm1(t)), and x is expm1(theta psi(t)). A negative theta, which two
dimensions allow, is the positive one with the second coordinate reflected.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus

from jaxsim._checks.ranges import FINITE, NON_NEGATIVE, Range
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._joint.archimedean import Frailty
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import clamp, log, log1mexp, log_add
from jaxsim._math.ratios import log1p_over, log_expm1_of_exp, log_expm1_over, log_softplus

# Past this, exp(-y) is lost beside 1.
_NEGLIGIBLE_EXPONENT = 40.0


class Frank(Frailty):
    """Frank's copula. Build one with `copula.frank`."""

    _with_exponential = False

    @staticmethod
    def _range(dim: int) -> Range:
        return (
            FINITE
            if dim == 2
            else NON_NEGATIVE._replace(text="finite, and in more than 2 dimensions at least 0")
        )

    @property
    def _size(self) -> Array:
        """|theta|, kept off 0 so that its log has a derivative."""
        size = jnp.where(self._theta < 0, -self._theta, self._theta)
        return clamp(size, 1e-18 if self._float == np.float32 else 1e-100, np.inf)

    def _reflected(self, level: TailProb) -> TailProb:
        """The point with its second coordinate reflected, where theta is negative."""
        return level._replace(
            upper=level.upper ^ ((self._coordinate_index(level.p[0]) == 1) & (self._theta < 0))
        )

    def _coordinate(self, level: TailProb) -> Array:
        theta = self._size
        below, above = level.log_tails()
        u, rest = level.tails()
        return (
            above - below - theta * u + log_expm1_over(-theta * rest) - log_expm1_over(-theta * u)
        )

    def _log_share(self, coordinate: Array) -> Array:
        """The log of x / (1 + x), less that of theta."""
        return log_expm1_over(-self._size) - softplus(coordinate)

    def _log_rest(self, coordinate: Array) -> Array:
        """The log of 1 / (1 + x), which is -theta u."""
        return log_add(-softplus(-coordinate), -self._size - softplus(coordinate))

    def _probability(self, coordinate: Array) -> TailProb:
        log_theta = log(self._size)

        def log_tail(log_y: Array, sign: int, otherwise: Array) -> Array:
            """The log of log1p(sign theta y) / (sign theta)."""
            near = log_y + log_theta < -1
            small = self._size * jnp.exp(jnp.where(near, log_y, -1 - jnp.maximum(log_theta, 0)))
            return jnp.where(
                near,
                log_y + log(log1p_over(sign * small)),
                log(jnp.where(near, 1, otherwise / self._size)),
            )

        log_y = log_expm1_over(self._size) - softplus(-coordinate)
        below = log_tail(self._log_share(coordinate), -1, -self._log_rest(coordinate))
        return TailProb.of_logs(below, log_tail(log_y, 1, softplus(log_y + log_theta)))

    def _sample_coordinates(self, source: Source) -> Array:
        # V is of the log-series distribution, a geometric count with a random rate (Kemp 1981),
        # here in logs.
        shared = source.with_shape(source.shape[1:])
        y = self._size * standard.uniform(shared.fork("rate"))
        log_rate = jnp.where(
            y > _NEGLIGIBLE_EXPONENT, -y, log(-log1mexp(-jnp.clip(y, 1e-37, _NEGLIGIBLE_EXPONENT)))
        )
        log_v = log(standard.exponential(shared.fork("count"))) - log_rate
        log_v = jnp.where(
            log_v > _NEGLIGIBLE_EXPONENT,
            log_v,
            log(1 + jnp.floor(jnp.exp(jnp.minimum(log_v, _NEGLIGIBLE_EXPONENT)))),
        )
        return log_expm1_of_exp(log(standard.exponential(source)) - log_v)

    def _first_log_x(self, coordinate: Array) -> Array:
        return log(self._size) + self._log_share(coordinate) - self._log_rest(coordinate)

    def _stepped(self, log_x: Array, log_r: Array) -> Pair:
        return log_x - jnp.exp(log_r), log_expm1_of_exp(log_r) - softplus(log_x)

    def _step_to(self, log_x: Array, coordinate: Array) -> Array:
        return log_softplus(coordinate + softplus(log_x))

    def _recurrence(self, k: Array, j: Array) -> Pair:
        return j, j

    def _levels(self, source: Source) -> TailProb:
        return self._reflected(super()._levels(source))

    def _conditionals(self, level: TailProb) -> TailProb:
        return self._reflected(super()._conditionals(self._reflected(level)))

    def _log_density(self, level: TailProb) -> Array:
        theta = self._size
        level = self._reflected(level)
        total = log_expm1_of_exp(jax.nn.logsumexp(log_softplus(self._coordinate(level)), axis=0))
        u = level.tails()[0]
        factor = (1 - self._dim) * log_expm1_over(-theta) - theta * u.sum(0) - self._log_rest(total)
        return factor + self._log_polynomial(self._first_log_x(total))
