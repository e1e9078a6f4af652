"""The multivariate normal distribution."""

from __future__ import annotations

import math

import jax
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._jax.debugging import public_entry
from jaxsim._math.products import matvec
from jaxsim.random._arguments import float_dtypes, with_event
from jaxsim.random._factors import factor_of
from jaxsim.random._sampler import Sampler


def _kernel(source: Source, mean: Array, factor: Array) -> Array:
    """mean + factor @ z, for standard normals z."""
    shared = math.prod(factor.shape[:-2]) == 1
    with jax.numpy_rank_promotion("allow"):
        matrix = factor.reshape(factor.shape[-2:]) if shared else factor
        return mean + matvec(matrix, standard.normal(source))


_multivariate_normal = Sampler(_kernel, event_axes=1, matrix="cov", mean=FINITE, cov=FINITE)


def _draw(
    key: Array,
    mean: Numbers,
    cov: Numbers,
    shape: Shape | None,
    dtype: DType,
    method: str,
    out_sharding: Sharding,
) -> Array:
    """Factor the covariance, work out the shape, and draw."""
    mean, cov = checks.as_array("mean", mean), checks.as_array("cov", cov)
    dtype, working = float_dtypes(dtype, mean, cov)
    if_singular = "use method='eigh' or 'svd'" if method == "cholesky" else None
    factor = factor_of("cov", cov, working, if_singular, with_event(None, "mean", mean)[-1])
    batch = checks.broadcast_shape({"mean": mean.shape[:-1], "cov": cov.shape[:-2]}, shape)
    return _multivariate_normal(
        key, with_event(batch, "mean", mean), dtype, out_sharding, mean, factor
    )


# For JAX arrays, which are not checked on the host. A warm eager call is then one dispatch.
_in_one_call = jax.jit(_draw, static_argnums=(3, 4, 5, 6))


@public_entry
def multivariate_normal(
    key: Array,
    mean: Numbers,
    cov: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    method: str = "cholesky",
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw normal vectors with a mean of shape (..., n) and a covariance of shape (..., n, n).

    "cholesky" needs a positive definite covariance; "eigh" and "svd" take a singular one too.

    Args:
        key: a JAX key.
        mean: the mean, along a last axis.
        cov: the covariance, along the last two.
        shape: the shape of the batch of vectors. By default, that of the parameters.
        dtype: the dtype of the draws.
        method: how to factor it: "cholesky", "eigh" or "svd".
        out_sharding: how to shard the draws over devices.

    Returns:
        Vectors along a last axis.

    Example:
        >>> x = random.multivariate_normal(random.key(0), [0, 0], [[1, 1], [1, 1]], method="eigh")
        >>> bool(abs(x[0] - x[1]) < 1e-6)
        True
    """
    if method not in ("cholesky", "eigh", "svd"):
        raise ValueError(f"method must be 'cholesky', 'eigh' or 'svd', got {method!r}")
    batch = None if shape is None else checks.as_shape(shape)
    if isinstance(mean, Array) and isinstance(cov, Array) and dtype is out_sharding is None:
        checks.refuse_oversize((batch or ()) + mean.shape[-1:], (key, mean, cov))
        return _in_one_call(checks.as_key(key), mean, cov, batch, None, method, None)
    return _draw(key, mean, cov, batch, dtype, method, out_sharding)
