"""The regularised incomplete gamma and beta functions, in logs, at a fixed cost for any parameters.

`jax.scipy.special` iterates until its slowest element converges, and in float32 it loses its
digits at large parameters. Here, near 0 a power series gives the tail. Elsewhere the density of
log x (or logit x) is log-concave, and its tail is a Gauss-Legendre sum over the range in which
it falls by the float's precision. Both forms can be differentiated to any order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.control import scan
from jaxsim._jax.fusion import jit_unfused
from jaxsim._math import stirling
from jaxsim._math.elementary import (
    both_tails,
    by_precision,
    expm1_excess,
    log,
    log1mexp,
    log1p,
    log1p_deficit,
)
from jaxsim._math.quadrature import integrate

# The series alternate. Up to this x (b * x for beta) they lose at most 5 bits.
_SERIES_UP_TO = 1.5


class LogTail(NamedTuple):
    """One log tail, accurate enough that the other follows from it."""

    log_tail: Array
    is_upper: Array
    log_mills: Array  # log of that tail over the density of log x, or of logit x

    def log_tails(self) -> tuple[Array, Array]:
        """The log CDF and the log survival function."""
        return both_tails(self.log_tail, self.is_upper)

    def with_mills(self, log_factor: Array) -> tuple[Array, Array, Array]:
        """Both log tails, and the log of a factor times the smaller one's Mills ratio."""
        swap = jnp.minimum(log1mexp(self.log_tail) - self.log_tail, 0)
        return *self.log_tails(), self.log_mills + swap + log_factor


def _log_integral(
    drop: Callable[[Array], Array], slope: Array, curvature: Array, reach: Array
) -> Array:
    """log of the integral of exp(-drop(s)) over s > 0, for a convex drop from 0.

    `slope` and `curvature` are those at 0, and `reach` bounds the range that matters.
    """
    depth, count = by_precision(slope, (17.0, 14), (37.0, 30))
    slope = jnp.maximum(slope, 0)
    length = depth / (slope / 2 + jnp.hypot(slope / 2, jnp.sqrt(curvature) * (depth / 2) ** 0.5))

    def lengthen(length: Array, _: Array) -> tuple[Array, None]:
        value, rate = jax.jvp(drop, (length,), (jnp.ones_like(length),))
        return lax.stop_gradient(length - (value - depth) / rate), None

    length, _ = scan(lengthen, lax.stop_gradient(jnp.minimum(length, reach)), jnp.arange(2))

    return log(integrate(lambda s: jnp.exp(-drop(length * s)), count, length) * length)


def _log_series(a: Array, ratio: Callable[[Array], Array], terms: int) -> Array:
    """log(1 + a * sum(c[n] / (a + n))) over n >= 1, where c[n] = c[n - 1] * ratio(n)."""

    def step(total: Array, ns: Array) -> tuple[Array, None]:
        for n in ns:
            total = ratio(n) * (a / (a + n) + total)
        return total, None

    counts = np.arange(terms, 0, -1, dtype=a.dtype).reshape(-1, 6)
    return log1p(scan(step, jnp.zeros_like(ratio(jnp.ones((), a.dtype)) * a), counts)[0])


@jit_unfused
def gamma_tail(a: Array, x: Array, log_x: Array, gap: Array) -> LogTail:
    """A tail of Gamma(a) at finite x > 0, given gap = a - x. For a < 1, x may have underflowed."""
    a = jnp.expand_dims(a, range(gap.ndim - a.ndim))
    x, log_x, gap = jnp.broadcast_arrays(x, log_x, gap)
    near = x <= _SERIES_UP_TO
    small = near & (a < 1)
    log_term = stirling.log_gamma_term(a, jnp.where(small, 1, x), jnp.where(small, a - 1, gap))

    z = jnp.where(near, x, 0)
    series = _log_series(a, lambda n: z * (-1 / n), by_precision(x, 12, 24))
    capped = jnp.where(a < 1, a, 1)
    log_small = capped * log_x - stirling.log_rising(jnp.ones_like(a), capped) + series

    far, lead = jnp.where(near, 2, x), jnp.where(near, 0, gap)
    upper = lead < 0.5  # just below the centre the upper tail is the smoother integral
    sign = jnp.where(upper, 1, -1).astype(x.dtype)
    reach = jnp.where(upper, log(4 + 37 / far), np.inf)
    integral = _log_integral(
        lambda s: far * expm1_excess(sign * s) - sign * lead * s, -sign * lead, far, reach
    )
    log_mills = jnp.where(near, series + z - log(a), integral)
    return LogTail(jnp.where(small, log_small, log_term + log_mills), upper & ~near, log_mills)


@jit_unfused
def beta_tail(a: Array, b: Array, x: Array, y: Array, gap: Array) -> LogTail:
    """A tail of Beta(a, b) at x in (0, 1), given y = 1 - x and gap = a - (a + b) x."""
    a, b = (jnp.expand_dims(v, range(gap.ndim - v.ndim)) for v in (a, b))
    x, y, gap = jnp.broadcast_arrays(x, y, gap)
    log_term = stirling.log_beta_term(a, b, x, y, gap)

    # log(1 / (a B(a, b))) for a < 1, and its mirror image. They are stacked to compile once.
    pair = jnp.stack(jnp.broadcast_arrays(a, b))
    small = jnp.where(pair < 1, pair, 1)
    rising = stirling.log_rising(jnp.stack([pair[::-1], jnp.ones_like(pair)]), small[None])
    coefficients = rising[0] - rising[1]

    # Mirror the distribution so that x <= 1/2.
    flip = x > 0.5
    coefficient = jnp.where(flip, coefficients[1], coefficients[0])
    log_a = jnp.where(flip, log(b), log(a))
    a, b = jnp.where(flip, b, a), jnp.where(flip, a, b)
    x = jnp.where(flip, y, x)
    gap = jnp.where(flip, -gap, gap)
    near = b * x <= _SERIES_UP_TO

    z = jnp.where(near, x, 0)
    series = _log_series(a, lambda n: (n - b) * z * (1 / n), by_precision(x, 24, 54))
    log_small = a * log(x) + coefficient + series

    far = jnp.where(near, 0.25, x)
    lead = jnp.where(near, 0, gap)
    n = jnp.where(near, 20, a + b)
    upper = lead < 0.25
    sign = jnp.where(upper, 1, -1).astype(x.dtype)

    def drop(s: Array) -> Array:
        excess = expm1_excess(sign * s)
        bend = far * excess - log1p_deficit(far * (excess + sign * s))
        return n * bend - sign * lead * s

    reach = jnp.where(upper, log(4 + 37 / (n * far)), np.inf)
    integral = _log_integral(drop, -sign * lead, n * far * (1 - far), reach)
    log_mills = jnp.where(near, series - b * log1p(-z) - log_a, integral)
    log_tail = jnp.where(near & (a < 1), log_small, log_term + log_mills)
    return LogTail(log_tail, (upper & ~near) ^ flip, log_mills)
