"""A named law seen from a cut far out in one of its tails.

There the log of a tail is so large that rounding swamps the difference between two of them. So
tails and densities are measured against the tail at the cut, from hooks that give ratios directly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.fusion import apart
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.extended import completed, log_prob
from jaxsim._laws.protocol.level import Pair
from jaxsim._laws.protocol.solve import TailDerivatives
from jaxsim._math.counts import comparable

# Beyond this log of a tail, ratios keep more digits than differences.
_FAR = -40.0


class Sighting(NamedTuple):
    """What a law gives at some points."""

    point: Array  # each one, moved inside the support
    outside: Pair  # whether it was below, or above
    log_tails: Pair
    log_mills: Array

    @classmethod
    def of(cls, law: Parametric, x: Array) -> "Sighting":
        x = x if law.is_discrete else x.astype(law._float)
        below, above, point = law._inside(x)
        *inner, mills = law._log_tails_and_mills(point)
        logs = completed(law, x, (below, above), (inner[0], inner[1]), -np.inf, 0.0)
        return cls(point, (below, above), logs, mills)


class View(NamedTuple):
    """Where `far`, masses are in units of the tail at the anchor. Elsewhere they are as they are."""

    far: Array
    upper: Array  # whether that is the upper tail
    anchor: Array
    log_mills: Array  # at the anchor

    @classmethod
    def between(cls, start: Sighting, end: Sighting) -> "View":
        upper = start.log_tails[1] < _FAR
        point, outside, _, mills = jax.tree.map(
            lambda a, b: (
                jnp.where(upper, *comparable(a, b))
                if a.dtype != b.dtype
                else jnp.where(upper, a, b)
            ),
            start,
            end,
        )
        far = (upper | (end.log_tails[0] < _FAR)) & ~outside[0] & ~outside[1] & jnp.isfinite(mills)
        return lax.stop_gradient(cls(far, upper, point, jnp.where(far, mills, 0)))

    @apart
    def _ratio(self, law: Parametric, x: Array, used: Array) -> Array:
        x, anchor = comparable(x, self.anchor)
        return law._log_ratio(jnp.where(used, x, anchor), anchor) - self.log_mills

    def log_tails(self, law: Parametric, seen: Sighting) -> Pair:
        """The tails at points beyond the anchor. The near one is out of reach, and given as 1."""
        used = self.far & ~seen.outside[0] & ~seen.outside[1]
        tail = jnp.where(used, self._ratio(law, seen.point, used) + seen.log_mills, -np.inf)
        below, above = jnp.where(self.upper, 1, tail), jnp.where(self.upper, tail, 1)
        return jnp.where(self.far, below, seen.log_tails[0]), jnp.where(
            self.far, above, seen.log_tails[1]
        )

    def tail_derivatives(self, law: Parametric, upper: Array, x: Array) -> TailDerivatives:
        """What a search for a quantile needs at x, on the side `upper`."""
        seen = Sighting.of(law, x)
        used = self.far & ~seen.outside[0] & ~seen.outside[1]
        anchor = jnp.where(used, self.anchor, seen.point)
        ratio, slope = jax.jvp(
            lambda x: law._log_ratio(x, anchor), (seen.point,), (jnp.ones_like(x),)
        )
        own, smaller = jnp.where(upper, *seen.log_tails[::-1]), jnp.minimum(*seen.log_tails)
        return TailDerivatives(
            jnp.where(used, ratio + (seen.log_mills - self.log_mills), own),
            seen.log_mills + jnp.where(own == smaller, 0, own - smaller),
            slope,
        )

    def log_prob(self, law: Parametric, x: Array) -> Array:
        """The density or mass at points beyond the anchor."""
        plain = log_prob(law, x)
        x = x if law.is_discrete else x.astype(law._float)
        lower, upper = law.support
        on = (
            jnp.greater_equal(*comparable(x, lower))
            & jnp.less_equal(*comparable(x, upper))
            & jnp.isfinite(x)
        )
        on &= x == jnp.floor(x) if law.is_discrete else True
        ratio = self._ratio(law, x, self.far & on)
        return jnp.where(self.far, jnp.where(on, ratio, jnp.where(x == x, -np.inf, np.nan)), plain)
