"""Results that lie further into a tail than a numerical method can vouch for.

Outside a trace they are warned of. Under one they are NaN, or -1 for integers.
"""

from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import to_device
from jaxsim._laws.protocol.extended import log_tails, log_tails_before
from jaxsim._laws.protocol.hooks import Hooks, neg_log_prob_limits
from jaxsim._math.counts import promote

Quantity: TypeAlias = Literal["cdf", "sf", "prob", "quantile"]

_TOO_FAR = (
    "a result lies in a tail of probability under {}, where this distribution's numerical method is "
    "not accurate to 0.1 %; for such a tail use rare_event on its parts"
)


def _least_resolved(law: Hooks, x: Array, quantity: Quantity) -> Array:
    """Where the quantity at x is not resolved, the least probability that is. Elsewhere 0."""
    with jax.numpy_rank_promotion("allow"):
        law = law._checked(checks.working_dtype(law._float))[0]
        lower, upper = law.support
        below, above = log_tails(law, x)
        if quantity in ("prob", "quantile"):  # an atom's own mass counts in both tails
            above = log_tails_before(law, x)[1]
        left, right = neg_log_prob_limits(law)
        in_lower = (below < -left) & (quantity != "sf")
        in_upper = (above < -right) & (quantity != "cdf")
        if quantity != "quantile":  # off the support a result is exact
            past = jnp.greater_equal if law.is_discrete else jnp.greater
            in_lower &= past(*promote(x, lower))
            in_upper &= (past if quantity == "prob" else jnp.greater)(*promote(upper, x))
        return jnp.where(in_lower, jnp.exp(-left), jnp.where(in_upper, jnp.exp(-right), 0))


_tiered_least_resolved = tiered(_least_resolved, static_argnums=[2])


def vouched_for(
    value: Array,
    law: Hooks,
    x: Array | np.ndarray,
    quantity: Quantity,
    is_exact: Array | np.ndarray | bool = False,
) -> Array:
    """A result at the points x, after a warning or with marks if some of it is not resolved."""
    least = _tiered_least_resolved(*checks.without_derivative((law, to_device(x))), quantity)
    if not checks.is_traced((least, is_exact)):
        if (worst := np.where(is_exact, 0, least).max(initial=0)) > 0:
            warn(_TOO_FAR.format(f"{min(worst, 1):.0e}"), RuntimeWarning)
        return value
    with jax.numpy_rank_promotion("allow"):
        return checks.mask_invalid(checks.require((least == 0) | is_exact, _TOO_FAR, least), value)
