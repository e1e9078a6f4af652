"""The von Mises law."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.ranges import FINITE, NON_NEGATIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.refill import refill
from jaxsim._jax.control import scan
from jaxsim._math.elementary import clamp, exp, gauss_legendre, quotient
from jaxsim._math.implicit import moving
from jaxsim.random._sampler import Sampler


def _trial(source: Source, kappa: Array) -> Array:
    """Best and Fisher (1979), in the tangent of the half angle so that no kappa cancels."""
    first, second = source.two()
    least = 0.5 + quotient(0.25, jnp.hypot(0.5, kappa) + kappa)
    t = variates.cauchy(first, source.dtype) * jnp.sqrt(least / 2 / (least / 2 + kappa))
    square = jnp.minimum(t * t, 1e30)
    c = least + kappa * quotient(2 * square, 1 + square)
    return jnp.where(variates.uniform(second, source.dtype) < c * exp(1 - c), t, np.nan)


def _integrals(kappa: Array, angle: Array) -> tuple[Array, Array]:
    """From `angle` to pi, the integrals of f and of (1 - cos) f, over f at `angle`."""
    start = jnp.sin(angle / 2) ** 2
    end = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(start + 20 / kappa, 1)))  # f has fallen by e**40
    length = lax.stop_gradient(end) - angle

    def add(sums: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        here = jnp.sin((angle + length * node[0]) / 2) ** 2
        weight = node[1] * length * exp(2 * kappa * (start - here))
        return (sums[0] + weight, sums[1] + 2 * here * weight), None

    return scan(add, (jnp.zeros_like(length),) * 2, gauss_legendre(40, length.dtype))[0]


def _shift(angle: Array, kappa: Array, change: Array) -> Array:
    (mass, moment), (whole, whole_moment) = (_integrals(kappa, v) for v in (abs(angle), 0 * kappa))
    return jnp.sign(angle) * (mass * whole_moment / whole - moment) * change


def _kernel(source: Source, mu: Array, kappa: Array) -> Array:
    tangent = refill(_trial, source, [lax.stop_gradient(kappa)])
    angle = mu + moving(_shift, 2 * jnp.arctan(tangent), kappa)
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
    """Draw angles in [-pi, pi] from the von Mises law, with finite mu and kappa >= 0.

    By rejection from a wrapped Cauchy law, with no normal approximation at large kappa.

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
    return _vonmises(key, shape, dtype, out_sharding, mu, kappa)
