"""The von Mises-Fisher distribution of directions."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE, NON_NEGATIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard, variates
from jaxsim._core.bits import Source
from jaxsim._core.refill import refill
from jaxsim._core.vectors import scaled_rows, unit_rows
from jaxsim._math.elementary import (
    exp,
    exprel,
    log_positive,
    plain_log1p_deficit,
    quotient,
    sqrt,
    with_derivative_of,
)
from jaxsim._math.implicit import implicit_reparam
from jaxsim._math.products import row_sums
from jaxsim.random._arguments import with_event
from jaxsim.random._sampler import Sampler
from jaxsim.random._vonmises import angle_jvp, peak_tangent


def _trial(m: int, source: Source, b: Array) -> Array:
    """Wood (1994), for the tangent of half the angle from the mean, on a sphere of m dimensions.

    His symmetric beta variate s, on (-1, 1), is one coordinate of a point in a disc (Ulrich 1984).
    """
    first, second = source.two()
    slope = variates.cauchy(first, source.dtype)
    share = 1.0
    rest = jnp.zeros_like(slope)  # 1 - the squared radius, which is `share`
    if m > 1:
        depth = variates.exponential(source.fork("radius").single(), source.dtype) * (2 / (m - 1))
        rest, share = exp(-depth), depth * exprel(-depth)  # type: ignore[assignment]
    square = jnp.minimum(slope * slope, 1e30)
    cosine = quotient(1, 1 + square)  # squared
    size = sqrt(share * cosine)
    near = quotient(rest + share * square * cosine, 1 + size)
    far = 1 + size
    s, below, above = (
        jnp.where(slope > 0, x, y) for x, y in ((size, -size), (near, far), (far, near))
    )
    gain = quotient((1 - b) * s, below + b * above)
    cost = m * plain_log1p_deficit(gain)
    accept = variates.exponential(second, source.dtype) > cost
    return jnp.where(accept, jnp.sqrt(b) * jnp.sqrt(above / below), np.nan)


def _inverted(p: Array, upper: Array, kappa: Array) -> Array:
    """The same tangent in 3 dimensions, where 1 - cos is an exponential that is cut at 2."""
    kappa = jnp.maximum(kappa, 1e-18)
    mass = 2 * kappa * exprel(-2 * kappa)
    beyond = exp(-2 * kappa)
    below = jnp.where(upper, 1 - p, p) * mass
    above = jnp.where(upper, p, 1 - p) * mass
    odds = jnp.minimum(quotient(above, beyond), 1e30)
    near = -log_positive(beyond + above, -below)
    far = log_positive(1 + odds, odds)
    return jnp.sqrt(near) / jnp.sqrt(jnp.where(near < kappa, 2 * kappa - near, far))


def _tangents(source: Source, kappa: Array, d: int) -> Array:
    """tan(angle / 2) for the angle between a draw and the mean direction, in d dimensions."""
    if d == 3:
        return standard.by_inversion(_inverted, source, kappa)
    b = jnp.clip(peak_tangent(kappa, d - 1), np.finfo(source.dtype).tiny, 1)
    return refill(functools.partial(_trial, d - 1), source, [b])


def _kernel(source: Source, direction: Array, kappa: Array) -> Array:
    """Unit vectors: an angle from the mean, and a uniform direction at right angles to it."""
    *batch, d = source.shape
    each = source.fork("angle").with_shape(tuple(batch))
    t = _tangents(each, lax.stop_gradient(kappa)[..., 0], d)[..., None]
    angle = implicit_reparam(functools.partial(angle_jvp, d), 2 * jnp.arctan(t), kappa)
    t = jnp.minimum(t, 1e18)
    cosine = with_derivative_of((1 - t) * (1 + t) / (1 + t * t), jnp.cos(angle))
    sine = with_derivative_of(2 * t / (1 + t * t), jnp.sin(angle))
    mean = direction / lax.stop_gradient(abs(direction).max(-1, keepdims=True))
    mean = unit_rows(mean)
    # A reflection takes the first axis to the mean, and so the other axes to those across it.
    first = lax.broadcasted_iota(np.int32, mean.shape, len(batch)) == 0
    mirror = mean + jnp.where(first, jnp.copysign(1, lax.stop_gradient(mean)), 0)
    z = jnp.where(first, 0, standard.normal(source))
    along = row_sums(z * mean) / abs(mirror[..., :1])
    scale = sine / jnp.sqrt(row_sums(z * z))
    return scaled_rows(mean, cosine) + scaled_rows(z - scaled_rows(mirror, along), scale)


_vonmises_fisher = Sampler(
    _kernel,
    relation=(
        lambda mean, _: (mean != 0).any(axis=-1, keepdims=True),
        "mean_direction must not be zero, got all {} with a concentration of {}",
    ),
    event_axes=1,
    mean_direction=FINITE,
    concentration=NON_NEGATIVE,
)


def vonmises_fisher(
    key: Array,
    mean_direction: Numbers,
    concentration: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw unit vectors x with a density in proportion to `exp(concentration * x @
    mean_direction)`.

    The angle from the mean is drawn by rejection, or in 3 dimensions by inversion.
    Draws are differentiable in both parameters.

    Args:
        key: a JAX key.
        mean_direction: a vector of 2 or more coordinates along a last axis. Its length is ignored.
        concentration: at least 0. At 0 the draws are uniform on the sphere.
        shape: the shape of the batch of vectors. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Unit vectors along a last axis.

    Example:
        >>> round(float(random.vonmises_fisher(random.key(0), [0, 0, 1], 10, (10**5,))[:, 2].mean()), 2)
        0.9
    """
    mean = checks.as_array("mean_direction", mean_direction)
    kappa = checks.as_array("concentration", concentration)
    if mean.ndim == 0 or mean.shape[-1] < 2:
        raise ValueError(f"mean_direction must have 2 or more coordinates, got shape {mean.shape}")
    batch = checks.broadcast_shape(
        {"mean_direction": mean.shape[:-1], "concentration": kappa.shape}, shape
    )
    shape = with_event(batch, "mean_direction", mean)
    return _vonmises_fisher(key, shape, dtype, out_sharding, mean, kappa[..., None])
