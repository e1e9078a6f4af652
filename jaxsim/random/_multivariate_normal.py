"""The multivariate normal law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.sharding import sharded
from jaxsim._jax.debugging import entry
from jaxsim._math.matrices import cholesky, symmetric, symmetric_root, times
from jaxsim.random._sampler import result_dtypes, with_event


def _factor(cov: Array, method: str, precision: np.dtype) -> tuple[Array, Array]:
    """A with A A^T = cov, and which matrices were valid. A NumPy `cov` raises instead."""
    cov, valid = symmetric("cov", cov, precision)
    if method == "cholesky":
        factor, found = cholesky("cov", cov, "use method='eigh' or 'svd'")
    else:
        factor, found = symmetric_root(cov, precision)
    return factor, valid & found


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _draw(
    shape: tuple[int, ...],
    dtype: np.dtype,
    out_sharding: Sharding,
    method: str | None,
    *arguments: Array,
) -> Array:
    def compute(key: Array, mean: Array, matrix: Array) -> Array:
        working = checks.working_dtype(dtype)
        mean, matrix = mean.astype(working), matrix.astype(working)
        factor, valid = _factor(matrix, method, working) if method else (matrix, jnp.asarray(True))
        z = in_blocks(
            lambda key, shape: standard.normal(Source.create(key, shape, working)), key, shape
        )
        with jax.numpy_rank_promotion("allow"):
            x = mean + times(factor, z)
            valid &= FINITE.check("mean", mean).all(axis=-1)
        return checks.mark(valid[..., None], x.astype(dtype))

    return sharded(compute, arguments, shape, out_sharding)


@entry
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
    mean, cov = checks.as_array("mean", mean), checks.as_array("cov", cov)
    dtype, working = result_dtypes(
        "float", checks.common_float(mean, cov) if dtype is None else dtype
    )
    size = with_event(None, "mean", mean)[-1]
    if cov.shape[-2:] != (size, size):
        raise ValueError(
            f"cov must have shape (..., {size}, {size}) to match mean, got {cov.shape}"
        )
    batch = checks.broadcast_shape({"mean": mean.shape[:-1], "cov": cov.shape[:-2]}, shape)
    on_device = isinstance(cov, Array)
    if not on_device:
        precision = np.dtype(np.float32) if cov.dtype == np.float32 else working
        cov = _factor(cov.astype(np.float64), method, precision)[0].astype(working)
    arguments = checks.as_key(key), FINITE.convert("mean", mean, working), cov
    shape = with_event(batch, "mean", mean)
    checks.refuse_oversize(shape, arguments, out_sharding)
    return _draw(
        shape,
        dtype,
        out_sharding,
        method if on_device else None,
        *arguments,
    )
