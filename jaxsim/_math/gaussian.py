"""The standard normal tail and its inverse, beyond where the tail underflows."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy import special

from jaxsim._jax.fusion import keep_fused
from jaxsim._math.elementary import (
    by_precision,
    chebyshev_approximation,
    exp,
    log,
    log_positive,
    polynomial,
    quotient,
)
from jaxsim._math.stirling import HALF_LOG_2PI

_MILLS = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(8)]
# The hazard's excess is a smooth function of _SHIFT * _REACH / (z + _SHIFT), which is _REACH at 0.
_SHIFT, _REACH = 4.0, 0.6


def _asymptotic_from(z: Array) -> float:
    """From here the asymptotic series is exact to rounding, and `erfc` has yet to underflow."""
    return by_precision(z, 10.0, 30.0)


def _far_log_sf(z: Array) -> Array:
    """log P(Z > z) + z**2 / 2 for large z."""
    return log(polynomial(1 / (z * z), _MILLS) / z) - HALF_LOG_2PI


def sf(z: Array) -> Array:
    """P(Z > z)."""
    return 0.5 * keep_fused(lax.erfc(z * math.sqrt(0.5)))


def log_sf(z: Array) -> Array:
    """log P(Z > z) for z >= 0."""
    far = z > _asymptotic_from(z)
    large = jnp.where(far, z, _asymptotic_from(z))
    return jnp.where(far, _far_log_sf(large) - 0.5 * large * large, log(sf(jnp.where(far, 0, z))))


def log_mills(z: Array) -> Array:
    """The log of the Mills ratio, P(Z > z) over the density at z, for z >= 0."""
    far = z > _asymptotic_from(z)
    near = jnp.where(far, 0, z)
    return HALF_LOG_2PI + jnp.where(
        far, _far_log_sf(jnp.where(far, z, _asymptotic_from(z))), log(sf(near)) + 0.5 * near * near
    )


def isf(p: Array, log_p: Array) -> Array:
    """The z >= 0 with P(Z > z) = p <= 1/2."""
    far = log_p < -0.5 * _asymptotic_from(p) ** 2 - 5
    depth = jnp.where(far, -log_p, 1e3)
    z = jnp.sqrt(2 * depth)
    for _ in range(by_precision(p, 3, 5)):  # each pass gains a factor of z**2
        z = jnp.sqrt(2 * (depth + _far_log_sf(z)))
    return jnp.where(far, z, -ndtri(jnp.where(far, 0.25, p)))


def _scaled_excess(w: np.ndarray) -> np.ndarray:
    """(z + `_SHIFT`) times `hazard_excess`, in float64, at the z that w stands for."""
    z = _SHIFT * _REACH / w - _SHIFT
    fraction = np.zeros_like(z)
    for k in range(400, 0, -1):  # Laplace's continued fraction, which does not cancel
        fraction = k / (np.maximum(z, 2) + fraction)
    return np.where(
        z > 2, fraction, math.sqrt(2 / math.pi) / special.erfcx(z / math.sqrt(2)) - z
    ) * (z + _SHIFT)


def hazard_excess(z: Array) -> Array:
    """The hazard (inverse Mills ratio) less z, for z >= -0.1, as a fitted polynomial."""
    inverse = quotient(1, z + _SHIFT)
    return inverse * chebyshev_approximation(
        _scaled_excess, inverse * (_SHIFT * _REACH), _REACH * 1.04, by_precision(z, 12, 30)
    )


@jax.custom_jvp
def tail(z: Array) -> tuple[Array, Array]:
    """P(Z > z) and its log for z >= 0, in a form that is quick on many points."""
    hazard = z + hazard_excess(z)
    log_density = -0.5 * z * z - HALF_LOG_2PI
    return jnp.minimum(exp(log_density) / hazard, 0.5), log_density - log_positive(hazard)


@tail.defjvp
def _(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (z,) = primals
    p, log_p = tail(*primals)
    change = -(z + hazard_excess(z)) * tangents[0]
    return (p, log_p), (p * change, change)
