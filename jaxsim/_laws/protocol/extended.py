"""A distribution's hooks, extended to points outside its support and to the probabilities 0 and 1.

Where a tail is exactly 0, its log is -inf and cannot carry a derivative. The other tail, which is
1, carries it.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._laws.protocol.hooks import Hooks
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import is_integer
from jaxsim._math.elementary import clamp, with_derivative_of
from jaxsim._math.implicit import implicit_reparam

# A density's log is held to this, so that at a pole an unused derivative is 0 and not NaN.
_LOG_STEEPEST = 70.0


def interior(dist: Hooks) -> Array:
    """A harmless stand-in for points off the support, so that they send back no NaN gradient."""
    lower, upper = map(lax.stop_gradient, dist.support)
    one_sided = jnp.where(lower > -np.inf, lower + 1 + abs(lower) / 8, upper - 1 - abs(upper) / 8)
    point = jnp.where(jnp.isfinite(lower) & jnp.isfinite(upper), lower / 2 + upper / 2, one_sided)
    return jnp.where(jnp.isfinite(point), point, 0)


def event_axes(dist: Hooks) -> range:
    """The negative indices of the event's axes."""
    return range(-len(dist.event_shape), 0)


def log_prob(dist: Hooks, x: Array) -> Array:
    """The log density or mass at any x: -inf off the support, and NaN for NaN."""
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, dist.batch_shape + dist.event_shape))
    axes = event_axes(dist)
    if dist.is_discrete:
        return jnp.where((x == x).all(axes), dist._log_prob(x), np.nan)
    x = x.astype(dist._float)
    lower, upper = dist.support
    inside = (x >= lower) & (x <= upper) & jnp.isfinite(x)
    value = dist._log_prob(jnp.where(inside, x, interior(dist)))
    return jnp.where(inside.all(axes), value, jnp.where((x == x).all(axes), -np.inf, np.nan))


def prob(dist: Hooks, x: Array) -> Array:
    """The density or mass. Where it is 0 its log has lost the derivative, which is put back."""
    value = jnp.exp(log_prob(dist, x))
    if dist.is_discrete:
        return value + jnp.asarray(dist._edge_mass(x), value.dtype)
    if dist.event_shape or not any(dist._traits.bounded):
        return value
    x = x.astype(value.dtype)
    lower, upper = dist.support
    info = np.finfo(value.dtype)
    step = lax.stop_gradient(jnp.maximum(2 * float(info.eps) * abs(x), float(info.tiny) ** 0.45))
    on_end = (value == 0) & jnp.isfinite(x) & ((x == lower) | (x == upper))
    inside = jnp.where(on_end, jnp.where(x == lower, x + step, x - step), x)
    return with_derivative_of(value, jnp.exp(log_prob(dist, inside)))


def _height(dist: Hooks, x: Array, power: int) -> Array:
    """The density raised to `power`, which is 1 or -1. It is kept finite, and has no derivative."""
    logs = power * log_prob(*lax.stop_gradient((dist, x)))
    return jnp.exp(jnp.where(logs < _LOG_STEEPEST, logs, _LOG_STEEPEST))


def _cdf_at_end_jvp(_: Array, given: tuple[Hooks, Array], changes: tuple[Hooks, Array]) -> Array:
    """The one-sided tangent of the CDF at a point on an end of the support."""
    dist, x = given
    dx = changes[1]
    (lower, upper), moves = jax.jvp(lambda d: d.support, (dist,), (changes[0],))
    step = jnp.where(x == lower, dx - moves[0], jnp.where(x == upper, dx - moves[1], 0))
    return step * _height(dist, x, 1)


def _quantile_at_end_jvp(
    _: Array, given: tuple[Hooks, TailProb], changes: tuple[Hooks, TailProb]
) -> Array:
    """The one-sided tangent of a quantile on a finite end of the support, as its probability leaves 0."""
    dist, level = given
    end = jnp.where(level.upper, *dist.support[::-1])
    rate = jnp.where(jnp.isfinite(end), _height(dist, end, -1), 0)
    return jnp.where(level.upper, -rate, rate) * changes[1].p


def _extended(
    hook: Callable[[Array], Pair], dist: Hooks, x: Array, none: float, whole: float
) -> Pair:
    """A hook for the two tails at any x. `none` and `whole` are the values for probabilities 0 and 1."""
    x = x if dist.is_discrete else x.astype(dist._float)
    below, above, safe = dist._inside(x)
    return complete_tails(dist, x, (below, above), hook(safe), none, whole)


def complete_tails(
    dist: Hooks, x: Array, outside: Pair, inner: Pair, none: float, whole: float
) -> Pair:
    """The two tails, from where x is below and above the support and their values inside it."""
    below, above = outside
    lower, upper = (clamp(v, none, whole) for v in inner)
    lower = jnp.where(above, whole, jnp.where(below, none, lower))
    upper = jnp.where(above, none, jnp.where(below, whole, upper))
    if dist._traits.density and any(dist._traits.bounded):
        gain = implicit_reparam(
            _cdf_at_end_jvp, jnp.where(below | above, 0, lax.stop_gradient(lower)), (dist, x)
        )
        lower, upper = jnp.where(above, lower + gain, lower), jnp.where(below, upper - gain, upper)
    return jnp.where(x == x, lower, np.nan), jnp.where(x == x, upper, np.nan)


def tails(dist: Hooks, x: Array) -> Pair:
    """The CDF and the survival function at any x."""
    below, above = _extended(dist._tails, dist, x, 0.0, 1.0)
    return (
        with_derivative_of(below, jnp.where(below == 0, -above, below)),
        with_derivative_of(above, jnp.where(above == 0, -below, above)),
    )


def log_tails(dist: Hooks, x: Array) -> Pair:
    """The log CDF and the log survival function at any x."""
    return _extended(dist._log_tails, dist, x, -np.inf, 0.0)


def log_tails_before(dist: Hooks, x: Array) -> Pair:
    """The logs of P(X < x) and P(X >= x)."""
    if not dist._traits.atoms:
        return log_tails(dist, x)
    if not (dist.is_discrete and (is_integer(dist) or not is_integer(x))):
        x = x.astype(dist._float)
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, dist.batch_shape))
    return dist._log_tails_before(x)


def _zero_mass_jvp(_: Array, given: tuple[Hooks, Array], changes: tuple[Hooks, Array]) -> Array:
    """The tangent of a mass that is exactly 0, from the step of the CDF at x."""
    dist, x = given

    def step(dist: Hooks) -> Array:
        before, at = (
            jnp.where(
                below < above,
                jnp.where(below == -np.inf, -above, jnp.exp(below)),
                jnp.where(above == -np.inf, below, -jnp.exp(above)),
            )
            for below, above in (log_tails_before(dist, x), log_tails(dist, x))
        )
        return at - before

    change = jax.jvp(step, (dist,), (changes[0],))[1]
    return jnp.where(log_prob(dist, x) == -np.inf, change, 0).astype(dist._float)


def edge_mass_of_tails(dist: Hooks, x: Array) -> Array:
    """The hook `_edge_mass`, from the step of the CDF."""
    if not (dist.is_discrete and dist._traits.cdf):
        return jnp.zeros((), dist._float)
    none = jnp.where(False, lax.stop_gradient(log_prob(dist, x)), 0)  # as in `only_derivative`
    return implicit_reparam(_zero_mass_jvp, none.astype(dist._float), (dist, x))


def quantile(dist: Hooks, level: TailProb) -> Array:
    """The quantile at any tail probability. At 0 it is an end of the support."""
    shape = jnp.broadcast_shapes(*(v.shape for v in level), dist.batch_shape + dist.event_shape)
    level = TailProb(*(jnp.broadcast_to(v, shape) for v in level))
    if dist.is_discrete or dist.event_shape:
        return dist._quantile(level)
    lower, upper = dist.support
    end = level.log_p == -np.inf
    safe = TailProb(
        jnp.where(end, 0.5, level.p), jnp.where(end, -math.log(2), level.log_p), level.upper
    )
    bound = jnp.where(level.upper, upper, lower).astype(dist._float)
    x = clamp(dist._quantile(safe), lower, upper)
    # Its zeros come from x as in `only_derivative`.
    if dist._traits.density and any(dist._traits.bounded):
        bound += implicit_reparam(
            _quantile_at_end_jvp, jnp.where(end, 0, lax.stop_gradient(x)), (dist, level)
        )
    return jnp.where(end, bound, x)


def _complement(p: Array, rounding: Callable[[Array], Array]) -> Array:
    """1 - p for p < 1/2, rounded up or down so that `ppf(cdf(k))` and `isf(sf(k))` give k back."""
    unit = float(np.finfo(p.dtype).epsneg)
    units = lax.stop_gradient(p) / unit
    return with_derivative_of(1 - jnp.where(units < 0.5, 0, rounding(units)) * unit, 1 - p)


def cdf_and_sf(dist: Hooks, x: Array) -> Pair:
    """The public `cdf` and `sf`, computed together since they share nearly all their work."""
    below, above = tails(dist, x)
    if not dist.is_discrete:
        return below, above
    return (
        jnp.where(above < 0.5, _complement(above, jnp.ceil), below),
        jnp.where(below < 0.5, _complement(below, jnp.floor), above),
    )
