"""Log masses and densities in saddle-point form (Loader 2000), which does not cancel."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._jax.control import inline_jit
from jaxsim._math.elementary import (
    by_precision,
    log,
    log1p,
    log1p_deficit,
    log_complement,
    log_quotient,
    plain_log1p_deficit,
    polynomial,
    quotient,
)

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# B(2k) / (2k (2k - 1)), with B the Bernoulli numbers.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)


def _series_from(x: Array) -> int:
    """Where the asymptotic series reaches the precision of x."""
    return by_precision(x, 4, 10)


def _series(x: Array) -> Array:
    """Stirling's series for `remainder`, for large x."""
    inverse = quotient(1, x)
    return inverse * polynomial(inverse * inverse, _SERIES[: by_precision(x, 4, 8)])


def remainder(x: Array) -> Array:
    """The error of Stirling's formula: log(x!) - (x + 1/2) log x + x - log(2 pi) / 2, for real x > 0."""
    shift = _series_from(x)
    near = x < shift
    small = jnp.where(near, x, 1)
    moved = small + shift
    ratio = math.prod(((small + i) / moved for i in range(1, shift)), start=jnp.ones_like(x))
    step = (small + 0.5) * (log(moved) - log(small)) - log(ratio) - shift
    return _series(jnp.where(near, moved, x)) + jnp.where(near, step, 0)


def whole_remainder(k: Array) -> Array:
    """`remainder` for whole k >= 1, without its logarithms."""
    value = _series(k)
    for i in range(1, _series_from(k)):
        known = math.lgamma(i + 1) - (i + 0.5) * math.log(i) + i - HALF_LOG_2PI
        value = jnp.where(k == i, known, value)
    return value


@inline_jit
def deviance(k: Array, mean: Array, gap: Array) -> Array:
    """k log(k / mean) - gap, for k > 0 and gap = k - mean."""
    ratio = quotient(mean, k)
    extreme = (ratio < 1e-30) | (ratio > 1e30)  # the ratio may have left the float range
    usual = k * log1p_deficit(jnp.where(extreme, 0, -gap / k), jnp.where(extreme, 1, ratio))
    return jnp.where(extreme, k * (log(k) - log(mean)) - gap, usual)


def log_poisson(k: Array, mean: Array, gap: Array) -> Array:
    """The Poisson log mass at whole k >= 0, given gap = k - mean."""
    safe = jnp.maximum(k, 1)
    usual = -deviance(safe, mean, gap) - whole_remainder(safe) - 0.5 * log(safe) - HALF_LOG_2PI
    return jnp.where(k == 0, -mean, usual)


@inline_jit
def poisson_factors(k: Array, gap: Array) -> tuple[Array, Array]:
    """The Poisson mass at k as exp(-e) / sqrt(2 pi v), given gap = k - mean: e and v.

    This is the cheap form for an accept test. It has no derivative, and needs a mean above 1.
    """
    safe = jnp.maximum(k, 1)
    exponent = safe * plain_log1p_deficit(quotient(-gap, safe)) + whole_remainder(safe)
    return jnp.where(k == 0, -gap, exponent), jnp.where(k == 0, 0.5 / math.pi, safe)


def log_beta_term(a: Array, b: Array, x: Array, y: Array, gap: Array) -> Array:
    """log(x**a y**b / B(a, b)) for x + y = 1, given gap = a - (a + b) x."""
    n = a + b
    spread = 0.5 * log(jnp.minimum(a, b) * (jnp.maximum(a, b) / n)) - HALF_LOG_2PI
    remainders = remainder(jnp.stack(jnp.broadcast_arrays(n, a, b)))  # stacked to compile once
    stirling = remainders[0] - remainders[1] - remainders[2]
    return spread + stirling - deviance(a, n * x, gap) - deviance(b, n * y, -gap)


@inline_jit
def log_binomial(k: Array, rest: Array, p: Array, gap: Array) -> Array:
    """The log mass of k successes and `rest` failures, given gap = k - n p."""
    n = k + rest
    a, b = jnp.maximum(k, 1), jnp.maximum(rest, 1)
    stirling = whole_remainder(a + b) - whole_remainder(a) - whole_remainder(b)
    deviances = deviance(a, (a + b) * p, gap) + deviance(b, (a + b) * (1 - p), -gap)
    usual = stirling - deviances - 0.5 * log(a * (b / (a + b))) - HALF_LOG_2PI
    edge = n * jnp.where(
        k == 0, log1p(-jnp.where((k == 0) & (n > 0), p, 0)), log(jnp.where(k == 0, 1, p))
    )
    return jnp.where((k == 0) | (rest == 0), edge, usual)


def log_negative_binomial(k: Array, n: Array, p: Array, q: Array, gap: Array) -> Array:
    """The log mass of whole k >= 0 failures, given q = 1 - p and gap = n q - k p."""
    safe = jnp.maximum(k, 1)
    usual = log_beta_term(n, safe, p, q, gap) - log(safe)
    return jnp.where(k == 0, n * log_complement(q, p), usual)


def log_gamma_term(a: Array, x: Array, gap: Array) -> Array:
    """log(x**a exp(-x) / Gamma(a)), given gap = a - x."""
    return 0.5 * log(a) - HALF_LOG_2PI - remainder(a) - deviance(a, x, gap)


def log_rising(b: Array, a: Array) -> Array:
    """log(Gamma(b + a) / Gamma(b)) for 0 < a <= 1, to full relative accuracy as a vanishes."""
    shift = _series_from(a)
    growth = a / b  # the product of 1 + a / (b + i), less 1
    for i in range(1, shift):
        growth = growth + (1 + growth) * (a / (b + i))
    moved = b + shift
    # The series at two near points cancels, so take Horner's divided difference instead.
    u = 1 / moved
    v = 1 / (moved + a)
    value = slope = jnp.zeros_like(v)
    for c in _SERIES[: by_precision(a, 4, 8)][::-1]:
        slope = slope * (v * v) + value
        value = value * (u * u) + c
    series = -a * u * v * (value + v * (u + v) * slope)
    main = (moved - 0.5) * log1p(a / moved) - a + a * log(moved + a)
    return main + series - log1p(growth)


def log_gamma_excess(end: Array, start: Array, gap: Array) -> Array:
    """log(Gamma(end) / Gamma(start)) - gap log(start), given gap = end - start."""
    remainders = remainder(jnp.stack(jnp.broadcast_arrays(end, start)))
    return (
        deviance(end, start, gap)
        - 0.5 * log_quotient(end, start, gap)
        + (remainders[0] - remainders[1])
    )


def digamma_excess(x: Array) -> Array:
    """digamma(x) - log(x)."""
    return jax.jvp(remainder, (x,), (jnp.ones_like(x),))[1] - 0.5 / x
