"""The geometric distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._checks.ranges import SUCCESS
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.trials import Trials
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.elementary import log, log1mexp, log_complement, zero_safe_product
from jaxsim.random._counts import geometric_sampler


class Geometric(Trials):
    """Trials up to and including the first success, for p in (0, 1].

    Args:
        p: the probability of success.

    Example:
        >>> round(float(js.Geometric(0.5).sf(3)), 6)
        0.125
    """

    _bounds = (1.0, np.inf)
    _ranges = {"p": SUCCESS}

    def __init__(self, p: Numbers) -> None:
        self._define(p=p)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return geometric_sampler(key, shape, None, None, self.p, rounding=self._rounding)

    @property
    def _log_q(self) -> Array:
        return log_complement(self.p, self._q)

    def _log_mass(self, k: Pair) -> Array:
        return log_complement(self._q, self.p) + zero_safe_product(k[0] + (k[1] - 1), self._log_q)

    def _count_tails(self, k: Pair) -> tuple[Array, Array, Array]:
        above = (k[0] + k[1]) * self._log_q
        below = log1mexp(above)
        return below, above, self._log_q - log(self.p) + jnp.minimum(below - above, 0)

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        return gap * self._log_q

    def _log_rise(self, k: Pair) -> Array:
        return self._log_q + jnp.zeros_like(k[1])

    def _degenerate(self) -> tuple[Array, Array, ArrayLike]:
        return self._q == 0, log(self.p), True

    def _entropy(self) -> Array:
        return -zero_safe_product(self._q, self._log_q) / self.p - log_complement(self._q, self.p)

    def _mean_from(self, origin: Array) -> Array:
        return self._q / self.p - (origin - 1).astype(self._float)

    def _moments(self) -> tuple[Array, Array, Array]:
        return 1 / self.p, self._q / self.p**2, (2 - self.p) / self.p
