"""Quantiles of the gamma and beta distributions, by Halley's method on the log of a tail.

In the variable t = log x or logit x both log tails are concave, so the iteration converges from
any start, and t stays finite where x underflows.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._jax.control import loop
from jaxsim._jax.fusion import jit_unfused
from jaxsim._math import stirling
from jaxsim._math.elementary import both_tails, log, log1mexp
from jaxsim._math.incomplete import LogTail, beta_tail, gamma_tail
from jaxsim._math.roots import halley_update
from jaxsim._math.search import take

_MAX_STEPS = 100
# Steps of the grid of first guesses on each side, and its reach: to a tail of 1e-20.
_GRID = 2**12
_GRID_SPAN = 6.0

# From t: a tail, and the slope and minus the curvature of the log density.
TailAt = Callable[[Array], tuple[LogTail, Array, Array]]


def _solve(
    tail_at: TailAt, log_p: Array, upper: Array, start: Array, low: Array, high: Array
) -> Array:
    """The t in [low, high] at which the tail is p, by Halley's method. NaN if it does not converge.

    `tail_at` evaluates the tail at t. That is log-concave, so it needs no bracket. With the one of
    `find_root`, 10**6 gamma or beta quantiles took up to 30 % longer on a CPU.
    """
    eps = float(np.finfo(log_p.dtype).eps)
    low = low - 1e-3 * (1 + abs(low))
    high = high + 1e-3 * (1 + abs(high))

    def step(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        t, active = state
        near, slope, curvature = tail_at(t)
        log_tail = jnp.where(near.is_upper == upper, near.log_tail, log1mexp(near.log_tail))
        rate = jnp.exp(near.log_tail - log_tail - near.log_mills)
        rate = jnp.where(upper, -1, 1).astype(t.dtype) * jnp.maximum(rate, 1e-30)
        newton = (log_tail - log_p) / rate
        bend = slope - rate  # f'' / f' for the log tail f
        new = jnp.clip(halley_update(t, newton, newton * bend), low, high)
        # The error after a step is about the cube of its size on the function's own scale.
        size = abs(new - t) * (abs(bend) + jnp.sqrt(curvature) + jnp.minimum(curvature * 1e3, 1))
        noise = 8 * eps * (1 + abs(t) + abs(log_p / rate))
        going = active & (size > eps ** (1 / 3)) & (abs(new - t) > noise)
        return (jnp.where(active, new, t), going), going

    t, active = loop(step, (jnp.clip(start, low, high), jnp.ones(start.shape, bool)), _MAX_STEPS)
    return jnp.where(active, np.nan, t)


def approximate_normal_quantile(log_p: Array, upper: Array) -> Array:
    """The normal quantile within 0.003 (Abramowitz and Stegun 26.2.22), for a first guess."""
    w = jnp.sqrt(-2 * log_p)
    z = w - (2.30753 + 0.27061 * w) / (1 + w * (0.99229 + 0.04481 * w))
    return jnp.where(upper, z, -z)


def _interpolated_guess(
    solve: Callable[..., Array], parameters: list[Array], log_p: Array, upper: Array, start: Array
) -> Array:
    """A better first guess for many float64 points with one set of parameters, interpolated between
    quantiles that are solved on a grid.

    One step then settles them, not three. In float32 the saving is not worth compiling twice.
    """
    if log_p.dtype != np.float64 or log_p.size < 8 * _GRID or any(v.size > 1 for v in parameters):
        return start
    # Even in the root of -log p, in which a quantile is nearly straight.
    first = math.sqrt(math.log(2))
    step = _GRID_SPAN / _GRID
    roots = first + step * jnp.tile(jnp.arange(_GRID + 1, dtype=log_p.dtype), 2)
    sides = jnp.repeat(jnp.array([False, True]), _GRID + 1)
    known = solve(*(v.reshape(()) for v in parameters), -roots * roots, sides)
    place = (jnp.sqrt(-log_p) - first) / step
    cell = jnp.clip(place, 0, _GRID - 1).astype(np.int32)
    left, right = (take(known, jnp.where(upper, cell + _GRID + 1, cell) + i) for i in (0, 1))
    between = left + (place - cell.astype(place.dtype)) * (right - left)
    return jnp.where((place <= _GRID) & jnp.isfinite(between), between, start)


@jit_unfused
def gamma_quantile(a: Array, log_p: Array, upper: Array) -> Array:
    """The x at which a tail of Gamma(a) is p <= 1/2."""
    return jnp.maximum(a, 1) * jnp.exp(_gamma_log_quantile(a, log_p, upper))


def gamma_guess(a: Array, log_p: Array, upper: Array) -> Array:
    """A start from which to search for `gamma_quantile`."""
    return jnp.maximum(a, 1) * jnp.exp(jnp.clip(*_gamma_start(a, log_p, upper)))


def _gamma_start(a: Array, log_p: Array, upper: Array) -> tuple[Array, Array, Array]:
    """A guess at `_gamma_log_quantile`, and bounds on it from below and above."""
    below, above = both_tails(log_p, upper)
    log_a = log(a)
    info = np.finfo(a.dtype)
    log_factorial = a * (log_a - 1) + 0.5 * log_a + stirling.HALF_LOG_2PI + stirling.remainder(a)
    log_factorial = jnp.where(a < 1e-3, -np.euler_gamma * a, log_factorial)
    # P <= x**a / a!, and Q obeys the sub-gamma bound. Both are taken relative to `unit`, which
    # for a large shape keeps t near 0, where it has digits to spare.
    unit = jnp.maximum(a, 1)
    log_unit = jnp.maximum(log_a, 0)
    low = jnp.maximum((below + log_factorial) / a - log_unit, -float(info.max) / 8)
    high = log(a / unit + jnp.sqrt(-2 * above / unit * (a / unit)) - above / unit + 1 / unit)
    # Wilson and Hilferty.
    cube = 1 - 1 / (9 * a) + approximate_normal_quantile(log_p, upper) / (3 * jnp.sqrt(a))
    start = jnp.where(cube > 0, 3 * log(jnp.maximum(cube, 1e-30)) + (log_a - log_unit), low)
    depth = -above - log_factorial + log_a  # Q is near x**(a - 1) exp(-x) / Gamma(a) far out
    far = (a < 2) & (depth > 3)
    start = jnp.where(far, log(depth + (a - 1) * log(abs(depth) + 1)) - log_unit, start)
    return start, low, high


def _gamma_log_quantile(a: Array, log_p: Array, upper: Array) -> Array:
    """The log of `gamma_quantile` over max(a, 1)."""
    unit = jnp.maximum(a, 1)
    log_unit = jnp.maximum(log(a), 0)
    info = np.finfo(a.dtype)
    start, low, high = _gamma_start(a, log_p, upper)

    def tail_at(t: Array) -> tuple[LogTail, Array, Array]:
        x = jnp.clip(unit * jnp.exp(t), info.tiny, info.max)
        gap = jnp.where(a > 1, -a * jnp.expm1(t), a - x)
        return gamma_tail(a, x, t + log_unit, gap), gap, x

    start = _interpolated_guess(_gamma_log_quantile, [a], log_p, upper, start)
    return _solve(tail_at, log_p, upper, start, low, high)


def beta_tail_at_logit(a: Array, b: Array, t: Array) -> tuple[LogTail, Array, Array]:
    """A tail of Beta(a, b) at logit x = t, even where x or 1 - x underflows."""
    edge = -float(np.log(np.finfo(t.dtype).tiny)) - 2
    inside = jnp.clip(t, -edge, edge)
    odds = jnp.exp(jnp.where(inside < 0, inside, -inside))
    large = 1 / (1 + odds)
    x = jnp.where(inside < 0, odds * large, large)
    y = jnp.where(inside < 0, large, odds * large)
    gap = a * y - b * x
    near = beta_tail(a, b, x, y, gap)
    # Beyond the edge the tail is a pure power.
    beyond = jnp.where(t < 0, a, -b) * (t - inside)
    return near._replace(log_tail=near.log_tail + beyond), gap, (a + b) * x * y


@jit_unfused
def beta_logit_quantile(a: Array, b: Array, log_p: Array, upper: Array) -> Array:
    """logit x, for the x at which a tail of Beta(a, b) is p <= 1/2."""
    start, low, high = _beta_start(a, b, log_p, upper)
    start = _interpolated_guess(beta_logit_quantile, [a, b], log_p, upper, start)
    return _solve(lambda t: beta_tail_at_logit(a, b, t), log_p, upper, start, low, high)


def beta_logit_guess(a: Array, b: Array, log_p: Array, upper: Array) -> Array:
    """A start from which to search for `beta_logit_quantile`."""
    return jnp.clip(*_beta_start(a, b, log_p, upper))


def _beta_start(a: Array, b: Array, log_p: Array, upper: Array) -> tuple[Array, Array, Array]:
    """A guess at `beta_logit_quantile`, and bounds on it from below and above."""
    below, above = both_tails(log_p, upper)
    n = a + b
    largest = float(np.finfo(a.dtype).max) / 8
    log_x, log_y = -jnp.log1p(b / a), -jnp.log1p(a / b)
    log_beta = a * log_x + b * log_y - stirling.log_beta_term(a, b, a / n, b / n, jnp.zeros_like(n))
    # P <= exp(a t) / (a B) and Q <= exp(-b t) / (b B), with room for rounding in log B.
    room = 1e3 * np.finfo(a.dtype).eps
    low = jnp.clip((below + log(a) + log_beta - room) / a, -largest, largest)
    high = jnp.clip(-(above + log(b) + log_beta - room) / b, -largest, largest)
    # Abramowitz and Stegun 26.5.22.
    z = -approximate_normal_quantile(log_p, upper)
    r = 1 / jnp.maximum(2 * a - 1, 1)
    s = 1 / jnp.maximum(2 * b - 1, 1)
    h = 2 / (r + s)
    lean = (z * z - 3) / 6
    w = z * jnp.sqrt(h + lean) / h - (s - r) * (lean + 5 / 6 - 2 / (3 * h))
    return log_x - log_y - 2 * w, low, high
