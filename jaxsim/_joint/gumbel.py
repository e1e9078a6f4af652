"""Gumbel's copula, with psi(t) = exp(-x) for x = t**(1 / theta). Its coordinate is log(-log u)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.ranges import Range
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._joint.archimedean import Frailty
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import clamp, log
from jaxsim._math.ratios import log_expm1_of_exp, log_softplus


class Gumbel(Frailty):
    """Gumbel's copula. Build one with `copula.gumbel`."""

    _tag = "GumbelCopula"

    _with_exponential = True

    @staticmethod
    def _range(dim: int) -> Range:
        return Range("in [1, inf)", lambda x: (x >= 1) & (x < np.inf), 2.0)

    @property
    def _excess(self) -> Array:
        """theta - 1, kept off 0 so that its log has a derivative."""
        return clamp(self._theta - 1, 1e-18 if self._float == np.float32 else 1e-100, np.inf)

    def _coordinate(self, level: TailProb) -> Array:
        return level.log_hazard()

    def _probability(self, coordinate: Array) -> TailProb:
        return TailProb.of_log_hazard(coordinate)

    def _sample_coordinates(self, source: Source) -> Array:
        # V is positive stable, by Kanter (1975). Its tail comes from an angle near pi.
        shared = source.with_shape(source.shape[1:])
        angle = TailProb.of(*standard.tail(shared.fork("angle")))
        w, rest = angle.tails()
        alpha = 1 / self._theta
        beta = self._excess / self._theta

        def log_sine(share: Array, other: Array) -> Array:
            return log(
                jnp.maximum(jnp.sin(math.pi * jnp.minimum(share * w, rest + other * w)), 1e-37)
            )

        log_e = log(standard.exponential(shared.fork("stable")))
        shift = (
            alpha * log_sine(alpha, beta)
            - log(jnp.sin(math.pi * angle.p))
            + beta * (log_sine(beta, alpha) - log_e)
        )
        return alpha * log(standard.exponential(source)) - shift

    def _first_log_x(self, coordinate: Array) -> Array:
        return coordinate

    def _stepped(self, log_x: Array, log_r: Array) -> Pair:
        return log_x + jnp.exp(log_r), log_x + log_expm1_of_exp(
            log_r + log(self._theta)
        ) / self._theta

    def _step_to(self, log_x: Array, coordinate: Array) -> Array:
        return log_softplus(self._theta * (coordinate - log_x)) - log(self._theta)

    def _recurrence(self, k: Array, j: Array) -> Pair:
        return k * self._excess + (k - j), jnp.ones_like(j)

    def _log_density(self, level: TailProb) -> Array:
        coordinates = level.log_hazard()
        top = jax.lax.stop_gradient(coordinates.max(0))
        scaled = self._theta * (coordinates - top)
        total = jax.nn.logsumexp(scaled, axis=0)
        log_x = top + total / self._theta
        marginal_terms = (jnp.exp(coordinates) - coordinates + (scaled - total)).sum(0)
        return marginal_terms - jnp.exp(log_x) + log_x + self._log_polynomial(log_x)
