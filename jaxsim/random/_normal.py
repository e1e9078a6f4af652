"""The normal law and its transforms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import gaussian, variates
from jaxsim._core.bits import Source
from jaxsim._core.checks import FINITE, NON_NEGATIVE, POSITIVE, as_shape
from jaxsim._core.elementary import exp, reused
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


def standard_normal(source: Source) -> Array:
    return wide(lambda source: variates.normal(source.bits(), source.dtype), source)


def _normal_kernel(source: Source, dtype: DType) -> Array:
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return standard_normal(source)
    parts = standard_normal(source), standard_normal(source.fork("imaginary"))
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
    """Draw from the standard normal law, real or complex.

    Inversion from the nearer tail of 64 bits: draws reach 9.1 on each side, within a few ulp.

    >>> round(float(random.normal(random.key(0), (10**5,)).std()), 1)
    1.0
    """
    check_mode(mode)
    return _normal(key, shape, dtype, out_sharding)


_lognormal = Sampler(lambda source, sigma: exp(sigma * standard_normal(source)), sigma=NON_NEGATIVE)
_ONE = np.float32(1)


def lognormal(
    key: Array,
    sigma: Numbers = _ONE,
    shape: Shape = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw exp(sigma Z) for a standard normal Z and sigma >= 0.

    >>> round(float(random.lognormal(random.key(0), 0.5, (10**5,)).mean()), 1)
    1.1
    """
    return _lognormal(key, shape, dtype, out_sharding, sigma)


def _signed_maxwell(source: Source) -> Array:
    """The length of three normals, with the sign of the first. The other two make an exponential."""
    first, second = source.two()
    z = variates.normal(first, source.dtype)
    return jnp.copysign(jnp.sqrt(z * z + 2 * variates.exponential(second, source.dtype)), z)


_maxwell = Sampler(lambda source: abs(wide(_signed_maxwell, source)))
_double_sided_maxwell = Sampler(
    lambda source, loc, scale: loc + scale * wide(_signed_maxwell, source),
    loc=FINITE,
    scale=NON_NEGATIVE,
)


def maxwell(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw the length of a vector of three standard normals.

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

    >>> round(float(random.double_sided_maxwell(random.key(0), 0, 1, (10**5,)).var()), 1)
    3.0
    """
    own = or_broadcast((), loc, scale)
    return _double_sided_maxwell(
        key, (as_shape(shape) or own) + own, dtype, out_sharding, loc, scale
    )


@jax.custom_jvp
def _moving_with(mean: Array, x: Array) -> Array:
    """A Wald draw, moving with its mean at a fixed CDF value. The choice of root has no derivative."""
    return x


@_moving_with.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    mean, x = primals[0], _moving_with(*primals)
    ratio = x / mean
    mills = exp(gaussian.log_mills((ratio + 1) * lax.rsqrt(x)))
    return x, 2 * ratio * ratio * mills * lax.rsqrt(x) * tangents[0]


def _wald_kernel(source: Source, mean: Array) -> Array:
    first, second = source.two()
    fixed = lax.stop_gradient(mean)
    # The two roots are mean * w and mean / w. The usual formula for the smaller one cancels.
    t = jnp.minimum(
        fixed * variates.normal(first, source.dtype) ** 2 / 2, np.finfo(source.dtype).max / 16
    )
    w = 1 + t + reused(jnp.sqrt(t) * jnp.sqrt(t + 2))
    larger = variates.uniform(second, source.dtype) * (1 + w) < 1
    return _moving_with(mean, jnp.where(larger, fixed * w, fixed / w))


_wald = Sampler(_wald_kernel, mean=POSITIVE)


def wald(
    key: Array,
    mean: Numbers,
    shape: Shape = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the inverse Gaussian law with mean > 0 and shape 1 (Michael, Schucany and Haas 1976).

    >>> bool((random.wald(random.key(0), 1e4, (10**5,)) > 0).all())
    True
    """
    return _wald(key, shape, dtype, out_sharding, mean)
