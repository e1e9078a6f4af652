"""Factoring a sampler's covariance or scale matrix."""

import functools

import jax
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers
from jaxsim._core.sharding import sharded
from jaxsim._math.matrices import cholesky, scaled_root, symmetric


def _factor(
    name: str, matrix: Array, if_singular: str | None, precision: np.dtype
) -> tuple[Array, Array]:
    """The Cholesky factor, or if `if_singular` is None a root that allows a singular matrix; and
    where it is valid.
    """
    matrix, valid = symmetric(name, matrix, precision)
    factor, found = (
        cholesky(name, matrix, if_singular) if if_singular else scaled_root(matrix, precision)
    )
    return factor, valid & found


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _on_device(name: str, matrix: Array, if_singular: str | None, dtype: np.dtype) -> Array:
    """`_factor` of a JAX array, with NaN for an invalid matrix."""

    def compute(matrix: Array) -> Array:
        precision = np.dtype(np.float32) if matrix.dtype == np.float32 else dtype
        factor, valid = _factor(name, matrix.astype(dtype), if_singular, precision)
        return checks.mask_invalid(valid[..., None, None], factor)

    return sharded(compute, (matrix,), matrix.shape)


def factor_of(
    name: str, given: Numbers, dtype: np.dtype, if_singular: str | None, size: int | None = None
) -> Array:
    """A with A A^T = `given`. A bad host matrix raises, and a bad JAX one gives NaN.

    With a remedy for a singular matrix, A is its lower triangular factor. With none, it may be
    singular.
    """
    matrix = checks.as_array(name, given)
    side = size or max(matrix.shape[-1:], default=1) or 1
    if matrix.shape[-2:] != (side, side):
        reason = " to match mean" if size else ""
        raise ValueError(
            f"{name} must have shape (..., {side}, {side}){reason}, got {matrix.shape}"
        )
    if isinstance(matrix, Array):
        with checks.precision_of(dtype):
            return _on_device(name, matrix, if_singular, dtype)
    precision = np.dtype(np.float32) if matrix.dtype == np.float32 else dtype
    return _factor(name, matrix.astype(np.float64), if_singular, precision)[0]
