"""The geometric law."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import random
from jaxsim._checks.ranges import SUCCESS
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.lattice import Lattice
from jaxsim._laws.protocol.level import Pair
from jaxsim._math.elementary import log, log1mexp, log1p, times_log


class Geometric(Lattice):
    """Trials up to and including the first success, for p in (0, 1].

    Args:
        p: the probability of success.

    Example:
        >>> round(float(js.Geometric(0.5).sf(3)), 6)
        0.125
    """

    _bounds = (1.0, np.inf)
    p: Array
    _ranges = {"p": SUCCESS}

    def __init__(self, p: Numbers) -> None:
        self._define(p=p)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.geometric(key, self.p, shape)

    def _log_mass(self, k: Pair) -> Array:
        return log(self.p) + times_log(k[0] + (k[1] - 1), log1p(-self.p))

    def _near(self, k: Pair) -> tuple[Array, Array, Array]:
        above = (k[0] + k[1]) * log1p(-self.p)
        below = log1mexp(above)
        return below, above, log1p(-self.p) - log(self.p) + jnp.minimum(below - above, 0)

    def _log_step(self, k: Pair, anchor: Pair, gap: Array) -> Array:
        return gap * log1p(-self.p)

    def _edge(self) -> tuple[Array, Array, ArrayLike]:
        return self.p == 1, log(self.p), True

    def _entropy(self) -> Array:
        return -times_log(1 - self.p, log1p(-self.p)) / self.p - log(self.p)

    def _moments(self) -> tuple[Array, Array, Array]:
        return 1 / self.p, (1 - self.p) / self.p**2, (2 - self.p) / self.p
