"""The von Mises distribution."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE, NON_NEGATIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.refill import refill
from jaxsim._math.elementary import clamp, exp, quotient
from jaxsim._math.implicit import implicit_reparam, slopes_by_quadrature
from jaxsim.random._sampler import Sampler

# The density is negligible this many of its widths from its peak.
_REACH = 13


def _trial(source: Source, kappa: Array) -> Array:
    """One trial of Best and Fisher (1979), or NaN. It returns tan(angle / 2), in which no kappa
    causes cancellation.
    """
    first, second = source.two()
    least = 0.5 + quotient(0.25, jnp.hypot(0.5, kappa) + kappa)
    t = variates.cauchy(first, source.dtype) * jnp.sqrt(least / 2 / (least / 2 + kappa))
    square = jnp.minimum(t * t, 1e30)
    c = least + kappa * quotient(2 * square, 1 + square)
    return jnp.where(variates.uniform(second, source.dtype) < c * exp(1 - c), t, np.nan)


def peak_tangent(kappa: Array, m: float) -> Array:
    """tan(angle / 2)**2 where sin(angle)**m exp(kappa cos(angle)) peaks, for m > 0."""
    return quotient(m / 4, kappa / 2 + jnp.hypot(kappa / 2, m / 4))


def angle_jvp(dimensions: int, angle: Array, kappa: Array, change: Array) -> Array:
    """The implicit reparameterisation tangent of the angle from the mean direction, in the concentration."""
    m = dimensions - 2
    peak = 2 * jnp.arctan(jnp.sqrt(peak_tangent(kappa, m))) if m else jnp.zeros_like(kappa)
    reach = _REACH / jnp.sqrt(jnp.hypot(kappa, m))
    landmarks = jnp.maximum(peak - reach, 0), peak, jnp.minimum(peak + reach, np.pi)

    def score(y: Array) -> Array:  # cos(y) - cos(peak)
        return -2 * jnp.sin((y + peak) / 2) * jnp.sin((y - peak) / 2)

    def log_density(y: Array) -> Array:
        return kappa * score(y) + (m * jnp.log(abs(jnp.sin(y)) / jnp.sin(peak)) if m else 0)

    (slope,) = slopes_by_quadrature(abs(angle), landmarks, log_density, lambda y: [score(y)])
    return jnp.sign(angle) * slope * change


def _kernel(source: Source, mu: Array, kappa: Array) -> Array:
    """Von Mises draws, wrapped to [-pi, pi]."""
    tangent = refill(_trial, source, [lax.stop_gradient(kappa)])
    angle = mu + implicit_reparam(functools.partial(angle_jvp, 2), 2 * jnp.arctan(tangent), kappa)
    return clamp(angle - 2 * np.pi * jnp.round(angle / (2 * np.pi)), -np.pi, np.pi)


_vonmises = Sampler(_kernel, mu=FINITE, kappa=NON_NEGATIVE)


def vonmises(
    key: Array,
    mu: Numbers,
    kappa: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw angles in [-pi, pi] from the von Mises distribution, with finite mu and kappa >= 0.

    By rejection from a wrapped Cauchy distribution, with no normal approximation at large kappa.

    Args:
        key: a JAX key.
        mu: the mean direction.
        kappa: the concentration, at least 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Angles in radians.

    Example:
        >>> round(float(random.vonmises(random.key(0), 1, 100, (10**5,)).std()), 2)
        0.1
    """
    if not isinstance(mu := checks.as_array("mu", mu), Array):
        FINITE.check("mu", mu := mu.astype(np.float64))
        mu = mu - 2 * np.pi * np.round(mu / (2 * np.pi))
    return _vonmises(key, shape, dtype, out_sharding, mu, kappa)
