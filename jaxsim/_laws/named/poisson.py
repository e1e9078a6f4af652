"""The Poisson distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim import random
from jaxsim._checks.ranges import NON_NEGATIVE
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.count_distribution import CountDistribution
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math import stirling
from jaxsim._math.elementary import log, log_quotient
from jaxsim._math.incomplete import gamma_tail


class Poisson(CountDistribution):
    """The Poisson distribution with finite mean lam >= 0.

    Args:
        lam: the mean.

    Example:
        >>> int(js.Poisson(1000).ppf(1e-12))
        786
    """

    lam: Array
    _ranges = {"lam": NON_NEGATIVE}

    def __init__(self, lam: Numbers) -> None:
        self._define(lam=lam)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.poisson(key, self.lam, shape)

    def _log_mass(self, k: Pair) -> Array:
        return stirling.log_poisson(k[0] + k[1], self.lam, k[0] - self.lam + k[1])

    def _count_tails(self, k: Pair) -> tuple[Array, Array, Array]:
        near = gamma_tail(k[0] + k[1] + 1, self.lam, log(self.lam), k[0] - self.lam + (k[1] + 1))
        above, below, mills = near.with_mills(log(self.lam))
        return below, above, mills

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        start = anchor[0] + anchor[1] + 1
        return gap * self._log_rise(anchor) - stirling.log_gamma_excess(k[0] + k[1] + 1, start, gap)

    def _log_rise(self, k: Pair) -> Array:
        return log_quotient(self.lam, k[0] + k[1] + 1, self.lam - k[0] - (k[1] + 1))

    def _degenerate(self) -> tuple[Array, Array, ArrayLike]:
        return self.lam == 0, -self.lam, True

    def _moments(self) -> tuple[Array, Array, Array]:
        return self.lam, self.lam, jnp.ones_like(self.lam)
