"""The beta distribution."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim import random
from jaxsim._checks.ranges import POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.gamma import entropy_term, log_power_less_tangent
from jaxsim._laws.named.parametric import Parametric, log_density_at_endpoint
from jaxsim._laws.protocol.solve import solve_quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import stirling
from jaxsim._math.elementary import log
from jaxsim._math.incomplete import beta_tail
from jaxsim._math.quantiles import beta_logit_guess, beta_logit_quantile


class Beta(Parametric):
    """The beta distribution with density in proportion to x**(a - 1) (1 - x)**(b - 1), for a, b >
    0.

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
    _ranges = {"a": POSITIVE, "b": POSITIVE}

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self._define(a=a, b=b)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.beta(key, self.a, self.b, shape, self._float)

    def _log_prob(self, x: Array) -> Array:
        a = self.a
        b = self.b
        inside = (x > 0) & (x < 1)
        z = jnp.where(inside, x, 0.5)
        value = stirling.log_beta_term(a, b, z, 1 - z, a * (1 - z) - b * z) - log(z * (1 - z))
        ends = jnp.where(
            x == 0,
            log_density_at_endpoint(a, log(b) - (b - 1) * x),
            log_density_at_endpoint(b, log(a) + (a - 1) * (x - 1)),
        )
        return jnp.where(inside, value, ends)

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_and_mills(x)[:2]

    def _log_tails_and_mills(self, x: Array) -> tuple[Array, Array, Array]:
        near = beta_tail(self.a, self.b, x, 1 - x, self.a * (1 - x) - self.b * x)
        return near.with_mills(log(x * (1 - x)))

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        slope = (self.a - 1) / anchor - (self.b - 1) / (1 - anchor)
        return (
            log_power_less_tangent(self.a, x, anchor)
            + log_power_less_tangent(self.b, 1 - x, 1 - anchor, anchor - x)
            + (x - anchor) * slope
        )

    def _first_guess(self, level: TailProb) -> Array:
        return jax.nn.sigmoid(beta_logit_guess(self.a, self.b, level.log_p, level.upper))

    def _quantile(self, level: TailProb) -> Array:
        def solve(dist: Beta, level: TailProb) -> Array:
            t = beta_logit_quantile(dist.a, dist.b, level.log_p, level.upper)
            return jnp.where(t > 0, 1 - jax.nn.sigmoid(-t), jax.nn.sigmoid(t))

        return solve_quantile(self, level, solve)

    def _mean(self) -> Array:
        return self.a / (self.a + self.b)

    def _variance(self) -> Array:
        return self._mean() * (self.b / (self.a + self.b)) / (self.a + self.b + 1)

    def _entropy(self) -> Array:
        a = self.a
        b = self.b
        n = self.a + self.b
        terms = entropy_term(a) + entropy_term(b) - entropy_term(n) - stirling.digamma_excess(n)
        return 0.5 * (log(a) + log(b) - 3 * log(n)) + stirling.HALF_LOG_2PI + terms
