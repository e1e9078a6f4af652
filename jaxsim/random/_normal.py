"""The normal distribution and its transforms."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.ranges import FINITE, NON_NEGATIVE, POSITIVE
from jaxsim._checks.sizes import as_shape
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard, variates
from jaxsim._core.bits import Source
from jaxsim._core.layout import as_kernel
from jaxsim._math import gaussian
from jaxsim._math.elementary import exp, sqrt
from jaxsim._math.implicit import implicit_reparam
from jaxsim.random._arguments import check_mode, or_broadcast
from jaxsim.random._sampler import Sampler


def _normal_kernel(source: Source, dtype: np.dtype) -> Array:
    """Standard normals, real or complex."""
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return standard.normal(source)
    parts = standard.normal(source), standard.normal(source.fork("imaginary"))
    return lax.complex(*parts) * math.sqrt(0.5)


_normal = Sampler(_normal_kernel, "inexact", wants_dtype=True)


def normal(
    key: Array,
    shape: Shape = (),
    dtype: DType = None,
    *,
    mode: str | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the standard normal distribution, real or complex.

    Box and Muller's pairs, with a radius from 64 bits: draws reach 9.4 on each side, within a few
    ulp. A call for one float32 uses inversion, and reaches 9.1.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        mode: accepted as in JAX. Every mode gives the same draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Numbers with mean 0 and variance 1.

    Example:
        >>> round(float(random.normal(random.key(0), (10**5,)).std()), 1)
        1.0
    """
    check_mode(mode)
    return _normal(key, shape, dtype, out_sharding)


def _lognormal_kernel(source: Source, sigma: Array, dtype: np.dtype) -> Array:
    z = _normal_kernel(source, dtype)
    return exp(sigma * z) if z.dtype == sigma.dtype else jnp.exp(sigma.astype(z.dtype) * z)


_lognormal = Sampler(_lognormal_kernel, "inexact", wants_dtype=True, sigma=NON_NEGATIVE)
_ONE = np.float32(1)


def lognormal(
    key: Array,
    sigma: Numbers = _ONE,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw exp(sigma Z) for a standard normal Z and sigma >= 0.

    Args:
        key: a JAX key.
        sigma: the standard deviation of the log, at least 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Positive floats.

    Example:
        >>> round(float(random.lognormal(random.key(0), 0.5, (10**5,)).mean()), 1)
        1.1
    """
    return _lognormal(key, shape, dtype, out_sharding, sigma)


_maxwell = Sampler(lambda source, dtype: abs(standard.signed_maxwell(source)), wants_dtype=True)
_double_sided_maxwell = Sampler(
    lambda source, loc, scale: loc + scale * standard.signed_maxwell(source),
    loc=FINITE,
    scale=NON_NEGATIVE,
)


def maxwell(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw the length of a vector of three standard normals.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Positive floats.

    Example:
        >>> round(float(random.maxwell(random.key(0), (10**5,)).mean()), 1)
        1.6
    """
    return _maxwell(key, shape, dtype, out_sharding)


def double_sided_maxwell(
    key: Array,
    loc: Numbers,
    scale: Numbers,
    shape: Shape = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw loc + scale M for a Maxwell variate M with a random sign, and scale >= 0.

    As in JAX, the parameters' shape is added to `shape`, which if empty is first set to theirs.

    Args:
        key: a JAX key.
        loc: the centre.
        scale: the scale, at least 0.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats on both sides of `loc`.

    Example:
        >>> round(float(random.double_sided_maxwell(random.key(0), 0, 1, (10**5,)).var()), 1)
        3.0
    """
    parameter_shape = or_broadcast((), loc, scale)
    return _double_sided_maxwell(
        key, (as_shape(shape) or parameter_shape) + parameter_shape, dtype, out_sharding, loc, scale
    )


def _wald_jvp(x: Array, mean: Array, change: Array) -> Array:
    """The implicit reparameterisation tangent of a draw, in `mean`. A draw jumps between the two
    roots, so its own derivative would be biased.
    """
    ratio = x / mean
    mills = exp(gaussian.log_mills((ratio + 1) * lax.rsqrt(x)))
    return 2 * ratio * ratio * mills * lax.rsqrt(x) * change


def _wald_kernel(source: Source, mean: Array) -> Array:
    """Inverse Gaussian draws, by the transformation of Michael, Schucany and Haas (1976)."""

    def draw(source: Source, mean: Array) -> Array:
        pair, second = source.pair_and_single()
        z = variates.paired_normal(pair, source.dtype)
        # The two roots are mean * w and mean / w. The usual formula for the smaller one cancels.
        t = jnp.minimum(mean * z * z / 2, np.finfo(source.dtype).max / 16)
        w = 1 + t + sqrt(t) * sqrt(t + 2)
        larger = variates.uniform(second, source.dtype) * (1 + w) < 1
        return jnp.where(larger, mean * w, mean / w)

    return implicit_reparam(_wald_jvp, as_kernel(draw, source, mean), mean)


_wald = Sampler(_wald_kernel, mean=POSITIVE)


def wald(
    key: Array,
    mean: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the inverse Gaussian distribution with mean > 0 and shape 1 (Michael, Schucany and
    Haas 1976).

    Args:
        key: a JAX key.
        mean: the mean, above 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Positive floats.

    Example:
        >>> bool((random.wald(random.key(0), 1e4, (10**5,)) > 0).all())
        True
    """
    return _wald(key, shape, dtype, out_sharding, mean)
