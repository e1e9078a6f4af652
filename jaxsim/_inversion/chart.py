"""A smooth map from the whole line onto a support, which keeps the digits of x everywhere."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._jax.pytree import Pytree
from jaxsim._laws.protocol.tail_prob import Pair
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
        """The reciprocal of the distance to each end, or 0 for an infinite end."""
        none = jnp.zeros_like(x)
        return (
            1 / (x - self.lower) if self.finite[0] else none,
            1 / (self.upper - x) if self.finite[1] else none,
        )

    def log_room(self, x: Array) -> Array:
        """The log of the slope that the ends alone give the map at x, up to a constant."""
        down, up = self._nearness(x)
        return -log(down + up) if any(self.finite) else down

    def _beside(self, side: int, distance: Array) -> Array:
        """The point this far inside an end, and never on it."""
        end = (self.lower, self.upper)[side]
        info = np.finfo(distance.dtype)
        gap = jnp.maximum(abs(end) * float(info.epsneg) * 1.01, 2**8 * float(info.tiny))
        return end + (1, -1)[side] * jnp.maximum(distance, gap)

    def _on_a_half_line(self, d: Array) -> Pair:
        """The point at an unbounded displacement d from the centre, and log dx/dd, if one end is finite."""
        side = self.finite.index(True)
        room = self.centre - (self.lower, self.upper)[side]
        # Away from the end the map grows as an exponential, which is held short of overflow.
        most = -0.48 * math.log(np.finfo(d.dtype).tiny)
        away = d * (1 / room)
        held = jnp.minimum(away, most)
        x = jnp.where(
            away < -1,
            self._beside(side, abs(room) * jnp.exp(held)),
            self.centre + room * jnp.expm1(held),
        )
        return x, 2 * held - away

    def _on_an_interval(self, d: Array) -> Pair:
        """The same if both ends are finite."""
        down, up = self._nearness(self.centre)
        rate = down + up
        rising = d > 0
        ahead = jnp.where(rising, up / rate, down / rate)
        behind = jnp.where(rising, down / rate, up / rate)
        far = jnp.where(rising, d, -d) * rate
        fall = jnp.exp(-far)
        base = jnp.maximum(ahead + behind * fall, float(np.finfo(d.dtype).tiny) ** 0.48)
        x = self.centre + jnp.where(rising, -1, 1).astype(d.dtype) * jnp.expm1(-far) / (base * rate)
        left = fall / (base * rate * jnp.where(ahead > 0, ahead, 1))  # to the end ahead
        near_an_end = jnp.where(rising, self._beside(1, left), self._beside(0, left))
        return jnp.where(far > 1, near_an_end, x), -far - 2 * log(base)

    def at(self, t: Array) -> Pair:
        """x, and the log of dx/dt. Beyond the range of floats that log is -inf."""
        d = self.scale * jnp.sinh(t)
        log_slope = log(self.scale * jnp.cosh(t))
        x = self.centre + d
        if any(self.finite):
            x, bend = self._on_an_interval(d) if all(self.finite) else self._on_a_half_line(d)
            log_slope += bend
        inside = abs(x) < np.finfo(t.dtype).max / 4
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
