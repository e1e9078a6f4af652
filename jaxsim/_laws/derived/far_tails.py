"""A named distribution truncated far out in one of its tails.

There the log of a tail is so large that rounding swamps the difference between two of them. So
tails and densities are measured against the tail at the cut, from hooks that give ratios directly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.fusion import jit_unfused
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.extended import complete_tails, log_prob
from jaxsim._laws.protocol.solve import TailDerivatives
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.counts import promote

# Beyond this log of a tail, ratios keep more digits than differences.
_FAR = -40.0


class TailValues(NamedTuple):
    """A distribution's log tails and log Mills ratio at some points."""

    point: Array  # each one, moved inside the support
    outside: Pair  # whether it was below, or above
    log_tails: Pair
    log_mills: Array

    @classmethod
    def of(cls, law: Parametric, x: Array) -> "TailValues":
        """Evaluate them at any x."""
        x = x if law.is_discrete else x.astype(law._float)
        below, above, point = law._inside(x)
        *inner, mills = law._log_tails_and_mills(point)
        logs = complete_tails(law, x, (below, above), (inner[0], inner[1]), -np.inf, 0.0)
        return cls(point, (below, above), logs, mills)


class TailScale(NamedTuple):
    """A unit of mass. Where `far`, it is the tail at the `anchor`, which is the nearer bound.
    Elsewhere it is 1.
    """

    far: Array
    upper: Array  # whether that is the upper tail
    anchor: Array
    log_mills: Array  # at the anchor

    @classmethod
    def between(cls, start: TailValues, end: TailValues) -> "TailScale":
        """The unit for the interval between two bounds."""
        upper = start.log_tails[1] < _FAR
        point, outside, _, mills = jax.tree.map(
            lambda a, b: (
                jnp.where(upper, *promote(a, b)) if a.dtype != b.dtype else jnp.where(upper, a, b)
            ),
            start,
            end,
        )
        far = (upper | (end.log_tails[0] < _FAR)) & ~outside[0] & ~outside[1] & jnp.isfinite(mills)
        return lax.stop_gradient(cls(far, upper, point, jnp.where(far, mills, 0)))

    @jit_unfused
    def _ratio(self, law: Parametric, x: Array, used: Array) -> Array:
        """The log density at x in this unit, where it is `used`."""
        x, anchor = promote(x, self.anchor)
        return law._log_ratio(jnp.where(used, x, anchor), anchor) - self.log_mills

    def log_tails(self, law: Parametric, values: TailValues) -> Pair:
        """The log tails in this unit, at points beyond the anchor. The one towards the bulk would
        overflow, and a placeholder stands for it.
        """
        used = self.far & ~values.outside[0] & ~values.outside[1]
        tail = jnp.where(used, self._ratio(law, values.point, used) + values.log_mills, -np.inf)
        below = jnp.where(self.upper, 1, tail)
        above = jnp.where(self.upper, tail, 1)
        return jnp.where(self.far, below, values.log_tails[0]), jnp.where(
            self.far, above, values.log_tails[1]
        )

    def tail_derivatives(self, law: Parametric, upper: Array, x: Array) -> TailDerivatives:
        """What a search for a quantile needs at x, on the side `upper`."""
        values = TailValues.of(law, x)
        used = self.far & ~values.outside[0] & ~values.outside[1]
        anchor = jnp.where(used, self.anchor, values.point)
        ratio, slope = jax.jvp(
            lambda x: law._log_ratio(x, anchor), (values.point,), (jnp.ones_like(x),)
        )
        log_tail = jnp.where(upper, *values.log_tails[::-1])
        smaller = jnp.minimum(*values.log_tails)
        return TailDerivatives(
            jnp.where(used, ratio + (values.log_mills - self.log_mills), log_tail),
            values.log_mills + jnp.where(log_tail == smaller, 0, log_tail - smaller),
            slope,
        )

    def log_prob(self, law: Parametric, x: Array) -> Array:
        """The log density or mass in this unit, at points beyond the anchor."""
        plain = log_prob(law, x)
        x = x if law.is_discrete else x.astype(law._float)
        lower, upper = law.support
        on = (
            jnp.greater_equal(*promote(x, lower))
            & jnp.less_equal(*promote(x, upper))
            & jnp.isfinite(x)
        )
        on &= x == jnp.floor(x) if law.is_discrete else True
        ratio = self._ratio(law, x, self.far & on)
        return jnp.where(self.far, jnp.where(on, ratio, jnp.where(x == x, -np.inf, np.nan)), plain)
