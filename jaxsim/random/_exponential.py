"""The exponential distribution and its transforms."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxsim._checks.ranges import NON_NEGATIVE, POSITIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._math.elementary import exp, log_positive, quotient
from jaxsim.random._arguments import check_mode, or_broadcast
from jaxsim.random._sampler import Sampler

_exponential = Sampler(standard.exponential)


def exponential(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the exponential distribution with rate 1.

    Inversion from the nearer tail of 64 bits: draws run from 3e-20 to 45, within 3 ulp.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Positive floats.

    Example:
        >>> round(float(random.exponential(random.key(0), (10**5,)).mean()), 1)
        1.0
    """
    return _exponential(key, shape, dtype, out_sharding)


def _weibull_kernel(source: Source, scale: Array, concentration: Array) -> Array:
    return scale * exp(log_positive(standard.exponential(source)) / concentration)


_weibull = Sampler(_weibull_kernel, scale=NON_NEGATIVE, concentration=POSITIVE)


def weibull_min(
    key: Array,
    scale: Numbers,
    concentration: Numbers,
    shape: Shape = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from F(x) = 1 - exp(-(x / scale)**concentration) by inversion. Both are positive.

    Args:
        key: a JAX key.
        scale: the scale, above 0.
        concentration: the shape, above 0.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Positive floats.

    Example:
        >>> round(float(jnp.median(random.weibull_min(random.key(0), 2.0, 3.0, (10**5,)))), 1)
        1.8
    """
    return _weibull(
        key, or_broadcast(shape, scale, concentration), dtype, out_sharding, scale, concentration
    )


_power = Sampler(lambda source, a: exp(-standard.exponential(source) / a), a=POSITIVE)


def power(
    key: Array,
    a: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from F(x) = x**a on (0, 1) by inversion, for a > 0.

    Args:
        key: a JAX key.
        a: the exponent, above 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats between 0 and 1.

    Example:
        >>> round(float(random.power(random.key(0), 3.0, (10**5,)).mean()), 2)
        0.75
    """
    return _power(key, shape, dtype, out_sharding, a)


def _laplace_quantile(p: Array, upper: Array) -> Array:
    """The standard Laplace quantile at the nearer tail's probability p."""
    return jnp.where(upper, -log_positive(2 * p), log_positive(2 * p))


def _logistic_quantile(p: Array, upper: Array) -> Array:
    """The standard logistic quantile at the nearer tail's probability p."""
    excess = quotient(1 - 2 * p, p)
    size = log_positive(1 + excess, excess)
    return jnp.where(upper, size, -size)


_laplace = Sampler(lambda source: standard.by_inversion(_laplace_quantile, source))
_logistic = Sampler(lambda source: standard.by_inversion(_logistic_quantile, source))
_gumbel = Sampler(standard.gumbel)
_pareto = Sampler(lambda source, b: exp(standard.exponential(source) / b), b=POSITIVE)
_rayleigh = Sampler(
    lambda source, scale: scale * jnp.sqrt(2 * standard.exponential(source)), scale=NON_NEGATIVE
)


def laplace(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the standard Laplace distribution by inversion, out to 44 on each side.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats with mean 0 and variance 2.

    Example:
        >>> round(float(random.laplace(random.key(0), (10**5,)).var()), 1)
        2.0
    """
    return _laplace(key, shape, dtype, out_sharding)


def logistic(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the standard logistic distribution by inversion, out to 45 on each side.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats with median 0 and scale 1.

    Example:
        >>> round(float(random.logistic(random.key(0), (10**5,)).std()), 1)
        1.8
    """
    return _logistic(key, shape, dtype, out_sharding)


def gumbel(
    key: Array,
    shape: Shape = (),
    dtype: DType = None,
    mode: str | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the standard Gumbel distribution by inversion, out to 45 in either mode.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        mode: accepted as in JAX. Every mode gives the same draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats with mode 0 and scale 1.

    Example:
        >>> round(float(random.gumbel(random.key(0), (10**5,)).mean()), 1)
        0.6
    """
    check_mode(mode)
    return _gumbel(key, shape, dtype, out_sharding)


def pareto(
    key: Array,
    b: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from P(X > x) = x**-b on (1, inf) by inversion, for b > 0.

    Args:
        key: a JAX key.
        b: the tail's exponent, above 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 1.

    Example:
        >>> round(float(random.pareto(random.key(0), 3, (10**5,)).mean()), 1)
        1.5
    """
    return _pareto(key, shape, dtype, out_sharding, b)


def rayleigh(
    key: Array,
    scale: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Rayleigh distribution by inversion, for scale >= 0.

    Args:
        key: a JAX key.
        scale: the mode, at least 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 0.

    Example:
        >>> round(float(random.rayleigh(random.key(0), 2, (10**5,)).mean()), 1)
        2.5
    """
    return _rayleigh(key, shape, dtype, out_sharding, scale)
