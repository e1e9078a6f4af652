"""Distributions made of several gamma variates, or of one raised to a power."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.arrays import as_weights
from jaxsim._checks.ranges import NON_NEGATIVE, POSITIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.layout import saving
from jaxsim._core.vectors import proportions
from jaxsim._jax.control import where_needed
from jaxsim._math.elementary import exp, log, log_or_minus_inf, with_derivative_of
from jaxsim.random._arguments import or_broadcast, with_event
from jaxsim.random._count_kernels import mixed_poisson
from jaxsim.random._gamma import standard_gamma
from jaxsim.random._gamma_kernel import Gamma, from_gammas, gamma_from_one
from jaxsim.random._sampler import Sampler


def _f_kernel(source: Source, dfnum: Array, dfden: Array) -> Array:
    """F draws, as a ratio of two gamma variates in logs."""
    shift = log(dfden) - log(dfnum)
    return from_gammas(source, [dfnum / 2, dfden / 2], lambda x, y: exp(x.log - y.log + shift))


_f = Sampler(_f_kernel, dfnum=POSITIVE, dfden=POSITIVE)


def f(
    key: Array,
    dfnum: Numbers,
    dfden: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the F distribution with positive degrees of freedom, as a ratio of gamma variates.

    Args:
        key: a JAX key.
        dfnum: the numerator's degrees of freedom, above 0.
        dfden: the denominator's, above 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 0.

    Example:
        >>> round(float(random.f(random.key(0), 5, 12, (10**5,)).mean()), 1)
        1.2
    """
    return _f(key, shape, dtype, out_sharding, dfnum, dfden)


def _dirichlet_kernel(source: Source, alpha: Array) -> Array:
    """Dirichlet draws, as gamma variates over their sum."""

    def finish(g: Gamma) -> Array:
        logs = jnp.where(alpha > 0, g.log, -np.inf)
        return proportions(exp(logs - lax.stop_gradient(logs.max(axis=-1, keepdims=True))))

    def without_logs(values: Array) -> Array:
        values = jnp.where(alpha > 0, values, 0) * unit
        return values / values.sum(axis=-1, keepdims=True)

    largest = alpha.max(axis=-1, keepdims=True)
    # So that no sum overflows.
    unit = jnp.where(largest > 2.0**64, 2.0**-64, 1).astype(source.dtype)
    return from_gammas(source, [jnp.where(alpha > 0, alpha, 1)], finish, largest, without_logs)


_dirichlet = Sampler(
    _dirichlet_kernel,
    relation=(
        lambda a: (a > 0) | (a > 0).any(axis=-1, keepdims=True),
        "alpha must have a positive entry, got all {}",
    ),
    event_axes=1,
    alpha=NON_NEGATIVE,
)


def dirichlet(
    key: Array,
    alpha: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Dirichlet distribution along the last axis, for alpha >= 0 and not all zero.

    Gamma variates are normalised in logs, so tiny concentrations work. A zero one gives 0.

    Args:
        key: a JAX key.
        alpha: the concentrations, along a last axis.
        shape: the shape of the batch of vectors. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Vectors that add up to 1, along a last axis.

    Example:
        >>> random.dirichlet(random.key(0), [0, 1e-30]).tolist()
        [0.0, 1.0]
    """
    alpha = as_weights("alpha", alpha)
    return _dirichlet(key, with_event(shape, "alpha", alpha), dtype, out_sharding, alpha)


def _generalized_normal_kernel(source: Source, p: Array) -> Array:
    return from_gammas(source, [1 / p], lambda g: standard.signs(source) * exp(g.log / p))


_generalized_normal = Sampler(_generalized_normal_kernel, p=POSITIVE)


def generalized_normal(
    key: Array, p: Numbers, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the density in proportion to `exp(-|x|**p)`, for p > 0.

    Args:
        key: a JAX key.
        p: the exponent, above 0.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats with median 0.

    Example:
        >>> round(float(random.generalized_normal(random.key(0), 2, (10**5,)).var()), 1)
        0.5
    """
    return _generalized_normal(key, or_broadcast(shape, p), dtype, out_sharding, p)


def _ball_kernel(source: Source, p: Array) -> Array:
    """Uniform points in the unit p-norm ball (Barthe, Guédon, Mendelson and Naor 2005)."""

    def finish(g: Gamma) -> Array:
        slack = standard.exponential(source.with_shape((*source.shape[:-1], 1)))
        return standard.signs(source) * exp(
            (g.log - log(g.value.sum(axis=-1, keepdims=True) + slack)) / p
        )

    return from_gammas(source, [1 / p], finish)


_ball = Sampler(_ball_kernel, event_axes=1, p=POSITIVE)


def ball(
    key: Array,
    d: int,
    p: Numbers = 2,
    shape: Shape = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw uniformly from the unit ball of the p-norm in d dimensions (Barthe et al. 2005).

    Args:
        key: a JAX key.
        d: the number of dimensions.
        p: the order of the norm, above 0.
        shape: the shape of the batch of points.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Points of shape `(*shape, d)`.

    Example:
        >>> bool((jnp.linalg.norm(random.ball(random.key(0), 3, shape=(99,)), axis=1) < 1).all())
        True
    """
    if p_shape := checks.as_array("p", p).shape:
        raise ValueError(f"p must be one number, got shape {p_shape}")
    return _ball(key, (*checks.as_shape(shape), checks.as_count("d", d, 1)), dtype, out_sharding, p)


def _noncentral(source: Source, df: Array, nonc: Array) -> tuple[Array, Array]:
    """A noncentral chi-square variate as twice a gamma variate and a rest: its shape, and the rest.

    From 1 degree of freedom, one of them takes all the noncentrality. Below that, a gamma variate
    with a Poisson shape does.
    """
    few = df < 1

    def mixed() -> Array:
        with saving("compile time"):  # few calls have df < 1
            whole, offset = mixed_poisson(source.fork("count"), lax.stop_gradient(nonc) / 2)
            count = whole + offset
            extra = gamma_from_one(source.fork("extra"), jnp.maximum(count, 1))
        return jnp.where(count > 0, 2 * extra, 0)

    rest = where_needed(few, mixed, (jnp.sqrt(nonc) + standard.normal(source)) ** 2)
    return jnp.where(few, df / 2, (df - 1) / 2), rest


def _with_nan_derivatives(x: Array, df: Array, nonc: Array) -> Array:
    """x, with NaN for the derivatives that a count or a gamma shape of 0 would hide."""
    by_nonc, by_df = (jnp.where(lost, np.nan, 0).astype(x.dtype) for lost in (df < 1, df == 1))
    return with_derivative_of(x, x + by_nonc * nonc + by_df * df)


def _noncentral_chisquare_kernel(source: Source, df: Array, nonc: Array) -> Array:
    """A central chi-square variate, plus the noncentral part."""
    a, rest = _noncentral(source, df, nonc)
    central = jnp.where(a > 0, 2 * standard_gamma(source, jnp.where(a > 0, a, 1)), 0)
    return _with_nan_derivatives(central + rest, df, nonc)


def _noncentral_f_kernel(source: Source, dfnum: Array, dfden: Array, nonc: Array) -> Array:
    """A noncentral chi-square variate over a central one, each divided by its degrees of freedom."""
    a, rest = _noncentral(source, dfnum, nonc)
    shift = log(dfden) - log(dfnum)

    def finish(x: Gamma, y: Gamma) -> Array:  # in logs, since either draw may underflow
        parts = jnp.where(a > 0, x.log, -np.inf), log_or_minus_inf(rest / 2)
        return sum((exp(part - y.log + shift) for part in parts), jnp.zeros_like(rest))

    def from_values(x: Array, y: Array) -> Array:
        return (jnp.where(a > 0, x, 0) + rest / 2) / y * (dfden / dfnum)

    x = from_gammas(source, [jnp.where(a > 0, a, 1), dfden / 2], finish, from_values=from_values)
    return _with_nan_derivatives(x, dfnum, nonc)


_noncentral_chisquare = Sampler(_noncentral_chisquare_kernel, df=POSITIVE, nonc=NON_NEGATIVE)
_noncentral_f = Sampler(_noncentral_f_kernel, dfnum=POSITIVE, dfden=POSITIVE, nonc=NON_NEGATIVE)


def noncentral_chisquare(
    key: Array,
    df: Numbers,
    nonc: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the noncentral chi-square distribution, for df > 0 and nonc >= 0.

    The derivative in `nonc` is NaN where df < 1, and that in `df` is NaN at 1.

    Args:
        key: a JAX key.
        df: the degrees of freedom, above 0.
        nonc: the noncentrality, at least 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 0, with mean `df + nonc`.

    Example:
        >>> round(float(random.noncentral_chisquare(random.key(0), 3, 2, (10**5,)).mean()), 1)
        5.0
    """
    return _noncentral_chisquare(key, shape, dtype, out_sharding, df, nonc)


def noncentral_f(
    key: Array,
    dfnum: Numbers,
    dfden: Numbers,
    nonc: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the noncentral F distribution, for positive degrees of freedom and nonc >= 0.

    The derivative in `nonc` is NaN where dfnum < 1, and that in `dfnum` is NaN at 1.

    Args:
        key: a JAX key.
        dfnum: the numerator's degrees of freedom, above 0.
        dfden: the denominator's, above 0.
        nonc: the noncentrality, at least 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 0.

    Example:
        >>> round(float(random.noncentral_f(random.key(0), 3, 12, 2, (10**5,)).mean()), 1)
        2.0
    """
    return _noncentral_f(key, shape, dtype, out_sharding, dfnum, dfden, nonc)
