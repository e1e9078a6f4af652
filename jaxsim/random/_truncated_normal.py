"""The normal distribution between two bounds."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.ranges import Range
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard, variates
from jaxsim._core.bits import Source
from jaxsim._jax.control import if_any_on_cpu, inline_jit
from jaxsim._jax.fusion_barrier import input_barrier
from jaxsim._math import gaussian
from jaxsim._math.elementary import (
    by_precision,
    clamp,
    exp,
    exprel,
    log_positive,
    next_up,
    quotient,
    sqrt,
)
from jaxsim._math.implicit import implicit_reparam
from jaxsim._math.quadrature import gauss_legendre
from jaxsim._math.stirling import HALF_LOG_2PI
from jaxsim.random._arguments import check_mode
from jaxsim.random._sampler import Sampler

# The plain quantile serves an interval with at least this mass, and this share of its tail.
_LEAST_MASS = 1e-4
_LEAST_SHARE = 1 / 32
# No draw lies this far past a bound that is not below 0.
_LONGEST = 12.0
# The mass beyond this underflows in either precision.
_NO_MASS_FROM = 40.0


def _mirrored(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The bounds, reflected if need be so that the upper one is the farther from 0."""
    flip = -lower > upper
    return jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper), flip


@inline_jit
def _cumulative_hazard(a: Array, t: Array) -> Array:
    """-log(P(Z > a + t) / P(Z > a)), as the integral of the hazard, which does not cancel."""
    rule = gauss_legendre(by_precision(t, 4, 12), np.float64).tolist()
    return t * (
        a + t / 2 + sum(weight * gaussian.hazard_excess(a + node * t) for node, weight in rule)
    )


def _from_the_bound(p: Array, high: Array, a: Array, depth: Array) -> Array:
    """Inversion for the distance past `a`, by Newton's method, for an interval that is narrow or
    far out.

    `depth` is -log of the share of the tail at `a` that lies beyond the interval.
    """
    beyond = exp(-depth)
    mass = depth * exprel(-depth)
    rest = jnp.where(high, beyond + p * mass, 1 - p * mass)
    target = -log_positive(rest, -jnp.where(high, 1 - p, p) * mass)
    hazard = a + gaussian.hazard_excess(a)
    level = quotient(target, hazard)
    t = quotient(2 * level, 1 + sqrt(1 + 2 * level / hazard))  # as if the hazard rose at the rate 1
    for _ in range(by_precision(p, 2, 3)):
        t -= quotient(_cumulative_hazard(a, t) - target, a + t + gaussian.hazard_excess(a + t))
    return t


def interval(lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    """The log of the mass between bounds that are `width` apart, and the mean there.

    The log leaves out -x**2 / 2 for the x between them that is nearest 0, which would swamp it.
    """
    a, b, flip = _mirrored(lower, upper)
    a = jnp.maximum(a, -_NO_MASS_FROM)
    outside = a >= 0
    start = jnp.maximum(a, 0)
    width = jnp.minimum(width, jnp.where(outside, _LONGEST, -a + _NO_MASS_FROM))
    depth = _cumulative_hazard(start, jnp.minimum(width, _LONGEST))
    across = (lax.erf(b * 0.5**0.5) - lax.erf(a * 0.5**0.5)) / 2
    share = jnp.where(outside, depth * exprel(-depth), across)
    density = jnp.where(outside, a + gaussian.hazard_excess(start), exp(-a * a / 2 - HALF_LOG_2PI))
    fall = width * (a + width / 2)
    mean = density * fall * exprel(-fall) / share
    log_mass = log_positive(share) - jnp.where(outside, log_positive(density) + HALF_LOG_2PI, 0)
    return log_mass, jnp.where(flip, -mean, mean)


def _draw_jvp(draw: Array, bounds: tuple[Array, Array], changes: tuple[Array, Array]) -> Array:
    """The implicit reparameterisation tangent of a draw, in its two bounds."""
    a, b, flip = _mirrored(*bounds)
    x = jnp.where(flip, -draw, draw)
    a, b = jnp.maximum(a, -40), jnp.minimum(b, jnp.maximum(x, 0) + 40)  # as good as infinite
    origin = jnp.maximum(a, 0)

    def tail(z: Array) -> Array:
        """P(Z > z) over the density at the origin."""
        size = exp(gaussian.log_mills(abs(z)) - (z - origin) * (z + origin) / 2)
        return jnp.where(z < 0, (2 * np.pi) ** 0.5 - size, size)

    narrow = (b - a) * (1 + abs(b)) < 1e-2
    above = jnp.where(
        narrow, (b - x) / (b - a), (tail(x) - tail(b)) / jnp.where(narrow, 1, tail(a) - tail(b))
    )
    by_a = above * exp((x - a) * (x + a) / 2)
    by_b = (1 - above) * exp((x - b) * (x + b) / 2)
    by_lower, by_upper = jnp.where(flip, by_b, by_a), jnp.where(flip, by_a, by_b)
    return by_lower * changes[0] + by_upper * changes[1]


def _masses(a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """The masses before, between and beyond mirrored bounds, and whether the plain quantile serves."""
    outer, beyond = (
        input_barrier(gaussian.tail(jnp.minimum(z, _NO_MASS_FROM))[0]) for z in (abs(a), b)
    )
    before = jnp.where(a < 0, outer, 1 - outer)
    after = jnp.where(a < 0, 1 - outer, outer)
    mass = after - beyond
    return before, mass, beyond, (mass > _LEAST_MASS) & (mass > _LEAST_SHARE * after)


def _plain(p: Array, high: Array, before: Array, mass: Array, beyond: Array) -> Array:
    """Inversion by the normal quantile, from the masses before, inside and beyond the interval."""
    below = before + jnp.where(high, 1 - p, p) * mass
    above = beyond + jnp.where(high, p, 1 - p) * mass
    nearer = jnp.clip(jnp.minimum(below, above), 2.0**-65, 0.5)
    return variates.normal_from_tail(nearer, above < below)


def anchored(
    source: Source, lower: Array, upper: Array, width: Array
) -> tuple[Array, Array, Array]:
    """A draw as an offset from 0 or from a bound; whether it is from 0; and if not, whether that
    bound is the upper one."""
    a, b, flip = _mirrored(lower, upper)
    *masses, easy = _masses(a, b)

    def level() -> tuple[Array, Array]:
        """The uniform is mirrored with the bounds, so that a draw never jumps as they move."""
        p, high = standard.tail_for_a_long_kernel(source)
        return p, high != flip

    plain = _plain(*level(), *masses)

    def with_the_others() -> Array:
        start = jnp.where(easy, 0, a)
        depth = jnp.minimum(_cumulative_hazard(start, jnp.minimum(width, _LONGEST)), 100)
        return jnp.where(easy, plain, _from_the_bound(*level(), start, depth))

    x = if_any_on_cpu(~easy, with_the_others, lambda: plain)
    return jnp.where(flip, -x, x), easy, flip


def _kernel(source: Source, given_lower: Array, given_upper: Array, dtype: np.dtype) -> Array:
    """Truncated normal draws, kept strictly inside the bounds after rounding to `dtype`."""
    lower, upper = lax.stop_gradient((given_lower, given_upper))
    x, from_zero, from_upper = anchored(source, lower, upper, upper - lower)
    x += jnp.where(from_zero, 0, jnp.where(from_upper, upper, lower))
    first = lower.astype(dtype)
    last = upper.astype(dtype)
    x = implicit_reparam(_draw_jvp, x, (given_lower, given_upper)).astype(dtype)
    return clamp(x, next_up(first), jnp.maximum(-next_up(-last), first))


LOWER = Range("a number or -inf", lambda x: x < np.inf, 0.0)
UPPER = Range("a number or inf", lambda x: x > -np.inf, 1.0)
_truncated_normal = Sampler(
    _kernel,
    relation=(lambda a, b: a < b, "lower must be below upper, got {} and {}"),
    wants_dtype=True,
    lower=LOWER,
    upper=UPPER,
)


def truncated_normal(
    key: Array,
    lower: Numbers,
    upper: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    mode: str = "low",
    out_sharding: Sharding = None,
) -> Array:
    """Draw a standard normal given lower < X < upper. Either bound may be infinite.

    By inversion, however narrow or far out the interval is. Draws are differentiable in the bounds.

    Args:
        key: a JAX key.
        lower: the lower bound, which may be -inf.
        upper: the upper bound, which may be inf.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        mode: accepted as in JAX. Every mode gives the same draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats strictly between the bounds.

    Example:
        >>> round(float(random.truncated_normal(random.key(0), 38, jnp.inf, (10**5,)).mean()), 3)
        38.026
    """
    check_mode(mode)
    return _truncated_normal(key, shape, dtype, out_sharding, lower, upper)
