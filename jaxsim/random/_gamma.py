"""The gamma distribution and its relatives."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.ranges import DEGREES, NON_NEGATIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._math.elementary import exp, log, quotient, with_derivative_of
from jaxsim.random._arguments import check_method
from jaxsim.random._gamma_kernel import SAFE_DRAW, Gamma, from_gammas
from jaxsim.random._sampler import Sampler


def standard_gamma(source: Source, a: Array) -> Array:
    """Gamma(a) draws with rate 1, differentiable in a > 0."""
    return from_gammas(source, [a], lambda g: g.value)


def _gamma_kernel(source: Source, a: Array) -> Array:
    return jnp.where(a > 0, standard_gamma(source, jnp.where(a > 0, a, 1)), 0)


def _loggamma_kernel(source: Source, a: Array) -> Array:
    return jnp.where(a > 0, from_gammas(source, [jnp.where(a > 0, a, 1)], lambda g: g.log), -np.inf)


_gamma = Sampler(_gamma_kernel, a=NON_NEGATIVE)
_loggamma = Sampler(_loggamma_kernel, a=NON_NEGATIVE)
_chisquare = Sampler(lambda source, df: 2 * _gamma_kernel(source, df / 2), df=NON_NEGATIVE)


def gamma(
    key: Array,
    a: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the gamma distribution with shape a >= 0 and rate 1.

    Rejection by Marsaglia and Tsang (2000), exact for every `a`. Draws are differentiable in `a`.
    Below a = 0.1 some float32 draws underflow to 0; `loggamma` keeps them.

    Args:
        key: a JAX key.
        a: the shape. At 0 the draw is 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        method: accepted as in JAX. Both methods give the same exact draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 0, with mean `a`.

    Example:
        >>> round(float(random.gamma(random.key(0), 1.5, (10**5,)).mean()), 1)
        1.5
    """
    check_method(method)
    return _gamma(key, shape, dtype, out_sharding, a)


def loggamma(
    key: Array,
    a: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw the log of a gamma variate with shape a >= 0, without underflow.

    Args:
        key: a JAX key.
        a: the shape. At 0 the draw is -inf.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        method: accepted as in JAX. Both methods give the same exact draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        The logs of gamma draws.

    Example:
        >>> bool(jnp.isfinite(random.loggamma(random.key(0), 1e-6, (1000,))).all())
        True
    """
    check_method(method)
    return _loggamma(key, shape, dtype, out_sharding, a)


def chisquare(
    key: Array,
    df: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the chi-square distribution with df >= 0 degrees of freedom, as twice a gamma
    variate.

    Args:
        key: a JAX key.
        df: the degrees of freedom. At 0 the draw is 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        method: accepted as in JAX. Both methods give the same exact draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 0, with mean `df`.

    Example:
        >>> round(float(random.chisquare(random.key(0), 3, (10**5,)).mean()), 1)
        3.0
    """
    check_method(method)
    return _chisquare(key, shape, dtype, out_sharding, df)


def _plain_share(x: Array, y: Array) -> Array:
    """x / (x + y), accurate near 0 and 1."""
    odds = quotient(jnp.minimum(x, y), jnp.maximum(x, y))
    smaller = quotient(odds, 1 + odds)
    return jnp.where(x < y, smaller, 1 - smaller)


def _share(x: Gamma, y: Gamma) -> Array:
    """x / (x + y), through the logs where either has underflowed."""
    safe = (x.value > SAFE_DRAW) & (y.value > SAFE_DRAW)
    by_logs = jax.nn.sigmoid(x.log - y.log)
    direct = _plain_share(jnp.where(safe, x.value, 1), jnp.where(safe, y.value, 1))
    return with_derivative_of(jax.lax.stop_gradient(jnp.where(safe, direct, by_logs)), by_logs)


def _beta_kernel(source: Source, a: Array, b: Array) -> Array:
    """Beta draws as X / (X + Y) for two gamma variates. A shape of 0 gives a constant."""
    shapes = [jnp.where(v > 0, v, 1) for v in (a, b)]
    x = from_gammas(source, shapes, _share, jnp.maximum(a, b), from_values=_plain_share)
    return jnp.where(a > 0, jnp.where(b > 0, x, 1), 0)


_beta = Sampler(
    _beta_kernel,
    relation=(lambda a, b: (a > 0) | (b > 0), "a or b must be positive, got {} and {}"),
    a=NON_NEGATIVE,
    b=NON_NEGATIVE,
)


def beta(
    key: Array,
    a: Numbers,
    b: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the beta distribution for a, b >= 0 and not both 0, as one gamma variate's share of
    two.

    Args:
        key: a JAX key.
        a: the shape at 0. If it is 0, so is the draw.
        b: the shape at 1. If it is 0, the draw is 1.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        method: accepted as in JAX. Both methods give the same exact draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats in [0, 1].

    Example:
        >>> round(float(random.beta(random.key(0), 2, 4, (10**5,)).mean()), 2)
        0.33
    """
    check_method(method)
    return _beta(key, shape, dtype, out_sharding, a, b)


def _t_kernel(source: Source, df: Array) -> Array:
    """Student's t as Z / sqrt(chi-square / df), in logs so that a small df does not underflow."""
    normal = df == np.inf
    df = jnp.where(normal, 2, df)

    def finish(g: Gamma) -> Array:
        return standard.normal(source) * exp(jnp.where(normal, 0, 0.5 * (log(df / 2) - g.log)))

    return from_gammas(source, [df / 2], finish)


_t = Sampler(_t_kernel, df=DEGREES)


def t(
    key: Array,
    df: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from Student's t with df > 0, as a normal over the root of a gamma variate.

    Args:
        key: a JAX key.
        df: the degrees of freedom, above 0. With inf the draws are normal.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats with median 0.

    Example:
        >>> round(float(random.t(random.key(0), 10, (10**5,)).std()), 1)
        1.1
    """
    return _t(key, shape, dtype, out_sharding, df)
