"""Clayton's copula, with psi(t) = (1 + theta t)**(-1 / theta). It computes with the hazards -log u."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus

from jaxsim._checks.ranges import Range
from jaxsim._joint.archimedean import Archimedean
from jaxsim._joint.copula import sum_of_earlier
from jaxsim._laws.protocol.tail_prob import TailProb
from jaxsim._math.elementary import log, log1p
from jaxsim._math.ratios import expm1_over, log1p_over, log_expm1_over

# Below this exponent nothing overflows.
_MODERATE = 30.0


class Clayton(Archimedean):
    """Clayton's copula. Build one with `copula.clayton`."""

    @staticmethod
    def _range(dim: int) -> Range:
        least = -1 / (dim - 1)
        return Range(
            f"in ({least:.6g}, inf) in {dim} dimensions", lambda x: (x > least) & (x < np.inf), 1.0
        )

    def _conditionals(self, level: TailProb) -> TailProb:
        theta = self._theta
        scaled = -level.log_tails()[0] / (1 + self._coordinate_index(level.p[0]) * theta)
        before = sum_of_earlier(scaled)
        # The hazard is log(1 + y) / theta, for y = exp(theta before) expm1(theta own).
        large = theta * (before + scaled) > _MODERATE
        gentle = jnp.where(large, 0, theta)
        y_over = jnp.exp(gentle * before) * scaled * expm1_over(gentle * scaled)
        steep = gentle * y_over < -0.5
        hazard = y_over * log1p_over(jnp.where(steep, 0, gentle * y_over))

        positive = jnp.where(large, theta, 1)
        negative = jnp.where(steep, theta, -1)
        log_y = (
            positive * before
            + log(positive * jnp.maximum(scaled, 1e-37))
            + log_expm1_over(positive * scaled)
        )
        rest = jnp.where(
            steep, jnp.exp(negative * (before + scaled)) - jnp.expm1(negative * before), 1
        )
        hazard = jnp.where(
            large, softplus(log_y) / positive, jnp.where(steep, log(rest) / negative, hazard)
        )
        return TailProb.of_hazard(hazard).after(level)

    def _log_density(self, level: TailProb) -> Array:
        theta = self._theta
        hazard = -level.log_tails()[0]
        order = self._coordinate_index(hazard[0])
        others = order != hazard.argmax(0).astype(order.dtype)
        gap = theta * (hazard - jnp.where(others, 0, hazard).sum(0))
        # The sum of the u**-theta, over its largest term, is 1 + theta rest.
        shares = (
            jnp.exp(jnp.minimum(gap, 2 * _MODERATE))
            * hazard
            * expm1_over(jnp.minimum(-theta * hazard, _MODERATE / 2))
        )
        rest = jnp.where(others, shares, 0).sum(0)
        inside = theta * rest > -1
        total = (1 + self._dim * theta) * rest * log1p_over(jnp.where(inside, theta * rest, 0))
        logs = (log1p(order * theta) + jnp.where(others, hazard, 0) + gap).sum(0) - total
        return jnp.where(inside, logs, -np.inf)
