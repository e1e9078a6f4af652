"""The dtypes to compute in, and the value that stands for an invalid result."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

_ARRAYS = (Array, np.ndarray, np.generic)


@functools.cache
def _is_floating(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def requested(dtype: DTypeLike) -> np.dtype:
    """The dtype that JAX gives for this request, with its warning if that is a narrower one."""
    usual = jax.dtypes.canonicalize_dtype(dtype)
    if usual == np.dtype(dtype) or any(dtype is plain for plain in (int, float, complex)):
        return usual
    return jax.eval_shape(lambda: jnp.zeros((), dtype)).dtype


def precision_of(dtype: np.dtype) -> contextlib.AbstractContextManager[object]:
    """x64, for a wide dtype that `jax_explicit_x64_dtypes` has let through without it."""
    narrowed = jax.dtypes.canonicalize_dtype(dtype) != dtype
    return jax.enable_x64() if narrowed else contextlib.nullcontext()


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype in which results of `dtype` are computed."""
    return np.dtype(np.float64 if dtype in (np.float64, np.complex128) else np.float32)


def common_float(*values: object) -> np.dtype:
    """The widest float dtype among these arrays, or the default if none has one of its own."""
    dtypes = [
        jax.dtypes.canonicalize_dtype(v.dtype)
        for v in values
        if isinstance(v, _ARRAYS) and _is_floating(v.dtype) and not getattr(v, "weak_type", False)
    ]
    return max(dtypes, key=lambda d: d.itemsize, default=default_float())


def invalid_value(dtype: DTypeLike) -> np.ndarray:
    """The value that stands for an invalid result: NaN, -1 or False."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.array(np.nan, dtype)
    return np.array(-1 if jnp.issubdtype(dtype, jnp.integer) else 0).astype(dtype)


def mask_invalid(valid: ArrayLike, x: Array) -> Array:
    """`x` where `valid`, and elsewhere NaN, or -1 for integers, or False."""
    return jnp.where(jnp.broadcast_to(valid, x.shape), x, invalid_value(x.dtype))
