"""The exponential law and its transforms."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.checks import NON_NEGATIVE, POSITIVE
from jaxsim._core.elementary import exp, log_positive, reused
from jaxsim._core.wide import wide
from jaxsim.random._sampler import (
    DType,
    Numbers,
    Sampler,
    Shape,
    Sharding,
    check_mode,
    or_broadcast,
)


def standard_exponential(source: Source) -> Array:
    return wide(lambda source: variates.exponential(source.bits(), source.dtype), source)


_exponential = Sampler(standard_exponential)


def exponential(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the exponential law with rate 1.

    Inversion from the nearer tail of 64 bits: draws run from 3e-20 to 45, within 3 ulp.

    >>> round(float(random.exponential(random.key(0), (10**5,)).mean()), 1)
    1.0
    """
    return _exponential(key, shape, dtype, out_sharding)


def _weibull_kernel(source: Source, scale: Array, concentration: Array) -> Array:
    return scale * exp(log_positive(standard_exponential(source)) / concentration)


_weibull = Sampler(_weibull_kernel, scale=POSITIVE, concentration=POSITIVE)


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

    >>> round(float(jnp.median(random.weibull_min(random.key(0), 2.0, 3.0, (10**5,)))), 1)
    1.8
    """
    return _weibull(
        key, or_broadcast(shape, scale, concentration), dtype, out_sharding, scale, concentration
    )


_power = Sampler(lambda source, a: exp(-standard_exponential(source) / a), a=POSITIVE)


def power(
    key: Array,
    a: Numbers,
    shape: Shape = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from F(x) = x**a on (0, 1) by inversion, for a > 0.

    >>> round(float(random.power(random.key(0), 3.0, (10**5,)).mean()), 2)
    0.75
    """
    return _power(key, shape, dtype, out_sharding, a)


def _laplace_kernel(source: Source) -> Array:
    p, upper = variates.tail(source.bits(), source.dtype)
    return jnp.where(upper, -log_positive(2 * p), log_positive(2 * p))


def _logistic_kernel(source: Source) -> Array:
    p, upper = variates.tail(source.bits(), source.dtype)
    excess = reused((1 - 2 * p) / p)
    size = log_positive(1 + excess, excess)
    return jnp.where(upper, size, -size)


def standard_gumbel(source: Source) -> Array:
    return wide(lambda source: -log_positive(standard_exponential(source)), source)


_laplace = Sampler(functools.partial(wide, _laplace_kernel))
_logistic = Sampler(functools.partial(wide, _logistic_kernel))
_gumbel = Sampler(standard_gumbel)
_pareto = Sampler(lambda source, b: exp(standard_exponential(source) / b), b=POSITIVE)
_rayleigh = Sampler(
    lambda source, scale: scale * jnp.sqrt(2 * standard_exponential(source)), scale=NON_NEGATIVE
)


def laplace(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the standard Laplace law by inversion, out to 44 on each side.

    >>> round(float(random.laplace(random.key(0), (10**5,)).var()), 1)
    2.0
    """
    return _laplace(key, shape, dtype, out_sharding)


def logistic(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the standard logistic law by inversion, out to 45 on each side.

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
    """Draw from the standard Gumbel law by inversion, out to 45 in either mode.

    >>> round(float(random.gumbel(random.key(0), (10**5,)).mean()), 1)
    0.6
    """
    check_mode(mode)
    return _gumbel(key, shape, dtype, out_sharding)


def pareto(
    key: Array,
    b: Numbers,
    shape: Shape = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from P(X > x) = x**-b on (1, inf) by inversion, for b > 0.

    >>> round(float(random.pareto(random.key(0), 3, (10**5,)).mean()), 1)
    1.5
    """
    return _pareto(key, shape, dtype, out_sharding, b)


def rayleigh(
    key: Array,
    scale: Numbers,
    shape: Shape = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Rayleigh law by inversion, for scale >= 0.

    >>> round(float(random.rayleigh(random.key(0), 2, (10**5,)).mean()), 1)
    2.5
    """
    return _rayleigh(key, shape, dtype, out_sharding, scale)
