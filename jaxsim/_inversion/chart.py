"""A smooth map from the whole line onto a support, which keeps the digits of x everywhere."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._distributions.level import Pair
from jaxsim._jax.pytree import Pytree
from jaxsim._math.elementary import log, log_quotient


class Chart(Pytree):
    """x = centre + scale sinh(t) near the centre. It nears a finite end as a logistic curve does."""

    _static = ("finite",)
    finite: tuple[bool, bool]
    centre: Array
    scale: Array
    lower: Array
    upper: Array

    def _nearness(self, x: Array) -> Pair:
        """The reciprocal of the distance to each end."""
        none = jnp.zeros_like(x)
        return (
            1 / (x - self.lower) if self.finite[0] else none,
            1 / (self.upper - x) if self.finite[1] else none,
        )

    def log_room(self, x: Array) -> Array:
        """The log of the slope that the ends alone give the map at x, up to a constant."""
        down, up = self._nearness(x)
        return -log(down + up) if any(self.finite) else down

    def at(self, t: Array) -> Pair:
        """x, and the log of dx/dt. Beyond the range of floats that log is -inf."""
        info = np.finfo(t.dtype)
        d, log_slope = self.scale * jnp.sinh(t), log(self.scale * jnp.cosh(t))
        x = self.centre + d
        if any(self.finite):
            down, up = self._nearness(self.centre)
            rate, rising = down + up, d > 0
            ahead, behind = jnp.where(rising, up, down) / rate, jnp.where(rising, down, up) / rate
            far = jnp.where(rising, d, -d) * rate
            fall = jnp.exp(-far)
            # With no end ahead the map grows as exp(far), which is held short of overflow.
            base = jnp.maximum(ahead + behind * fall, float(info.tiny) ** 0.48)
            x = self.centre + jnp.where(rising, -1, 1).astype(t.dtype) * jnp.expm1(-far) / (
                base * rate
            )
            left = fall / (base * rate * jnp.where(ahead > 0, ahead, 1))  # to the end ahead
            if self.finite[0]:
                gap = jnp.maximum(
                    abs(self.lower) * float(info.epsneg) * 1.01, 2**8 * float(info.tiny)
                )
                x = jnp.where(~rising & (far > 1), self.lower + jnp.maximum(left, gap), x)
            if self.finite[1]:
                gap = jnp.maximum(
                    abs(self.upper) * float(info.epsneg) * 1.01, 2**8 * float(info.tiny)
                )
                x = jnp.where(rising & (far > 1), self.upper - jnp.maximum(left, gap), x)
            log_slope -= far + 2 * log(base)
        inside = abs(x) < info.max / 4
        return jnp.where(inside, x, self.centre), jnp.where(inside, log_slope, -np.inf)

    def inverse(self, x: Array) -> Array:
        """The t of a point inside the support."""
        d = x - self.centre
        if any(self.finite):
            down, up = self._nearness(self.centre)
            logit = jnp.zeros_like(d)
            if self.finite[0]:
                logit += log_quotient(x - self.lower, self.centre - self.lower, d)
            if self.finite[1]:
                logit -= log_quotient(self.upper - x, self.upper - self.centre, -d)
            d = logit / (down + up)
        return jnp.arcsinh(d / self.scale)
