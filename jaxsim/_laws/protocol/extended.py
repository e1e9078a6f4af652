"""A distribution's hooks, extended to every point and probability.

Where a tail is exactly 0, its log cannot hold a derivative. The other tail, which is 1, holds it.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._laws.protocol.hooks import Hooks
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._math.counts import is_whole
from jaxsim._math.elementary import clamp, with_derivative_of
from jaxsim._math.implicit import moving

# A density's log is held to this, so that at a pole an unused derivative is 0 and not NaN.
_LOG_STEEPEST = 70.0


def interior(dist: Hooks) -> Array:
    """A harmless stand-in for points off the support, so that they send back no NaN gradient."""
    lower, upper = map(lax.stop_gradient, dist.support)
    one_sided = jnp.where(lower > -np.inf, lower + 1 + abs(lower) / 8, upper - 1 - abs(upper) / 8)
    point = jnp.where(jnp.isfinite(lower) & jnp.isfinite(upper), lower / 2 + upper / 2, one_sided)
    return jnp.where(jnp.isfinite(point), point, 0)


def event_axes(dist: Hooks) -> range:
    return range(-len(dist.event_shape), 0)


def log_prob(dist: Hooks, x: Array) -> Array:
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, dist.batch_shape + dist.event_shape))
    own = event_axes(dist)
    if dist.is_discrete:
        return jnp.where((x == x).all(own), dist._log_prob(x), np.nan)
    x, (lower, upper) = x.astype(dist._float), dist.support
    inside = (x >= lower) & (x <= upper) & jnp.isfinite(x)
    value = dist._log_prob(jnp.where(inside, x, interior(dist)))
    return jnp.where(inside.all(own), value, jnp.where((x == x).all(own), -np.inf, np.nan))


def prob(dist: Hooks, x: Array) -> Array:
    """The density or mass. Where it is 0 its log has lost the derivative, which is put back."""
    value = jnp.exp(log_prob(dist, x))
    if dist.is_discrete:
        return value + jnp.asarray(dist._edge_mass(x), value.dtype)
    if dist.event_shape or not any(dist._traits.bounded):
        return value
    x, (lower, upper), info = x.astype(value.dtype), dist.support, np.finfo(value.dtype)
    step = lax.stop_gradient(jnp.maximum(2 * float(info.eps) * abs(x), float(info.tiny) ** 0.45))
    on_end = (value == 0) & jnp.isfinite(x) & ((x == lower) | (x == upper))
    inside = jnp.where(on_end, jnp.where(x == lower, x + step, x - step), x)
    return with_derivative_of(value, jnp.exp(log_prob(dist, inside)))


def _height(dist: Hooks, x: Array, power: int) -> Array:
    """The density or its reciprocal, finite and without a derivative."""
    logs = power * log_prob(*lax.stop_gradient((dist, x)))
    return jnp.exp(jnp.where(logs < _LOG_STEEPEST, logs, _LOG_STEEPEST))


def _entering(_: Array, given: tuple[Hooks, Array], changes: tuple[Hooks, Array]) -> Array:
    """How the CDF changes at a point on an end of the support, as the point moves inside."""
    (dist, x), dx = given, changes[1]
    (lower, upper), moves = jax.jvp(lambda d: d.support, (dist,), (changes[0],))
    step = jnp.where(x == lower, dx - moves[0], jnp.where(x == upper, dx - moves[1], 0))
    return step * _height(dist, x, 1)


def _leaving(_: Array, given: tuple[Hooks, Level], changes: tuple[Hooks, Level]) -> Array:
    """How a quantile on a finite end of the support moves as its probability leaves 0."""
    dist, level = given
    end = jnp.where(level.upper, *dist.support[::-1])
    rate = jnp.where(jnp.isfinite(end), _height(dist, end, -1), 0)
    return jnp.where(level.upper, -rate, rate) * changes[1].p


def _extended(
    hook: Callable[[Array], Pair], dist: Hooks, x: Array, none: float, whole: float
) -> Pair:
    x = x if dist.is_discrete else x.astype(dist._float)
    below, above, safe = dist._inside(x)
    return completed(dist, x, (below, above), hook(safe), none, whole)


def completed(dist: Hooks, x: Array, outside: Pair, inner: Pair, none: float, whole: float) -> Pair:
    """The two tails, from where x is below and above the support and their values inside it."""
    (below, above), (lower, upper) = outside, (clamp(v, none, whole) for v in inner)
    lower = jnp.where(above, whole, jnp.where(below, none, lower))
    upper = jnp.where(above, none, jnp.where(below, whole, upper))
    if dist._traits.density and any(dist._traits.bounded):
        gain = moving(_entering, jnp.where(below | above, 0, lax.stop_gradient(lower)), (dist, x))
        lower, upper = jnp.where(above, lower + gain, lower), jnp.where(below, upper - gain, upper)
    return jnp.where(x == x, lower, np.nan), jnp.where(x == x, upper, np.nan)


def tails(dist: Hooks, x: Array) -> Pair:
    below, above = _extended(dist._tails, dist, x, 0.0, 1.0)
    return (
        with_derivative_of(below, jnp.where(below == 0, -above, below)),
        with_derivative_of(above, jnp.where(above == 0, -below, above)),
    )


def log_tails(dist: Hooks, x: Array) -> Pair:
    return _extended(dist._log_tails, dist, x, -np.inf, 0.0)


def log_tails_before(dist: Hooks, x: Array) -> Pair:
    """The logs of P(X < x) and P(X >= x)."""
    if not dist._traits.atoms:
        return log_tails(dist, x)
    if not (dist.is_discrete and (is_whole(dist) or not is_whole(x))):
        x = x.astype(dist._float)
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, dist.batch_shape))
    return dist._log_tails_before(x)


def _mass_appearing(_: Array, given: tuple[Hooks, Array], changes: tuple[Hooks, Array]) -> Array:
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
    return moving(_mass_appearing, none.astype(dist._float), (dist, x))


def quantile(dist: Hooks, level: Level) -> Array:
    shape = jnp.broadcast_shapes(*(v.shape for v in level), dist.batch_shape + dist.event_shape)
    level = Level(*(jnp.broadcast_to(v, shape) for v in level))
    if dist.is_discrete or dist.event_shape:
        return dist._quantile(level)
    lower, upper = dist.support
    end = level.log_p == -np.inf
    safe = Level(
        jnp.where(end, 0.5, level.p), jnp.where(end, -math.log(2), level.log_p), level.upper
    )
    bound = jnp.where(level.upper, upper, lower).astype(dist._float)
    x = clamp(dist._quantile(safe), lower, upper)
    if dist._traits.density and any(
        dist._traits.bounded
    ):  # its zeros come from x as in `only_derivative`
        bound += moving(_leaving, jnp.where(end, 0, lax.stop_gradient(x)), (dist, level))
    return jnp.where(end, bound, x)


def _complement(p: Array, rounding: Callable[[Array], Array]) -> Array:
    """1 - p for p < 1/2, rounded up or down so that `ppf(cdf(k))` and `isf(sf(k))` give k back."""
    unit = float(np.finfo(p.dtype).epsneg)
    units = lax.stop_gradient(p) / unit
    return with_derivative_of(1 - jnp.where(units < 0.5, 0, rounding(units)) * unit, 1 - p)


def cdf_and_sf(dist: Hooks, x: Array) -> Pair:
    """Together, since they share nearly all their work and their compilation."""
    below, above = tails(dist, x)
    if not dist.is_discrete:
        return below, above
    return (
        jnp.where(above < 0.5, _complement(above, jnp.ceil), below),
        jnp.where(below < 0.5, _complement(below, jnp.floor), above),
    )
