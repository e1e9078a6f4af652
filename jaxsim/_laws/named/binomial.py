"""The binomial and Bernoulli laws."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import random
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import COUNT, PROBABILITY
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.lattice import Lattice
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.level import Pair
from jaxsim._laws.protocol.sums import weighted_sum
from jaxsim._math import counts, stirling
from jaxsim._math.elementary import log, log1p, log_quotient
from jaxsim._math.incomplete import beta_tail


class Binomial(Lattice):
    """Successes in whole n >= 0 trials, each with probability p in [0, 1].

    Args:
        n: the number of trials.
        p: the probability of success.

    Example:
        >>> round(float(js.Binomial(4, 5 / 8).cdf(2)), 5)
        0.4812
    """

    _bounded = (True, True)
    n: Array
    p: Array
    _ranges = {"n": COUNT, "p": PROBABILITY}

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._define(n=n, p=p)

    @property
    def support(self) -> Pair:
        return jnp.zeros((), self.n.dtype), self.n

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.binomial(key, self.n, self.p, shape, int)

    def _parts(self, k: Pair, p: Array) -> tuple[Array, Array, Array]:
        """k, n - k and k - n p."""
        n = counts.split(lax.stop_gradient(self.n), self._float)
        whole, fraction = counts.split_product(n, p)
        return k[0] + k[1], (n[0] - k[0]) + (n[1] - k[1]), (k[0] - whole) + k[1] - fraction

    def _log_mass(self, k: Pair) -> Array:
        count, rest, gap = self._parts(k, self.p)
        return stirling.log_binomial(count, rest, self.p, gap)

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        p, (count, rest, gap) = self.p, self._parts(k, self.p)
        rest = jnp.maximum(rest, 1)
        above, below, mills = beta_tail(count + 1, rest, p, 1 - p, gap + (1 - p)).with_mills(
            log(p * rest)
        )
        return below, above, mills

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        p, (count, rest, _), (start, left, lead) = (
            self.p,
            self._parts(k, self.p),
            self._parts(anchor, self.p),
        )
        rate = log_quotient(p * (left + 1), (1 - p) * (start + 1), 2 * p - 1 - lead)
        excess = stirling.log_gamma_excess
        return gap * rate - excess(count + 1, start + 1, gap) - excess(rest + 1, left + 1, -gap)

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        other = jnp.where(self.p == 0, self.p, jnp.where(self.p == 1, 1 - self.p, 0))
        size = lax.stop_gradient(self.n).astype(self._float)
        return (self.p == 0) | (self.p == 1), size * log1p(-other), self.p < 0.5

    def _moments(self) -> tuple[Array, Array, Array]:
        mean = self.n.astype(self._float) * self.p
        return mean, mean * (1 - self.p), 1 - 2 * self.p


class Bernoulli(Binomial):
    """1 with probability p, and otherwise 0.

    Args:
        p: the probability of 1.

    Example:
        >>> float(js.Bernoulli(0.25).mean())
        0.25
    """

    def __init__(self, p: Numbers) -> None:
        super().__init__(1, p)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.bernoulli(key, self.p, shape).astype(self.dtype)

    def _expect(self, values: Integrand) -> Array:
        p = jnp.broadcast_to(self.p, self.batch_shape)
        return weighted_sum(
            jnp.stack([1 - p, p]), values(lax.broadcasted_iota(self.dtype, (2, *p.shape), 0))
        )

    def __repr__(self) -> str:
        return f"Bernoulli(p={show(self.p)})"
