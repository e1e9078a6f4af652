"""The arguments that samplers share: dtypes, shapes, and JAX's modes."""

import functools
from collections.abc import Hashable
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim import _checks as checks
from jaxsim._checks.types import DType, Numbers, Shape

Kind = Literal["float", "inexact", "count", "float count", "sign", "bool"]
_FAMILIES: dict[Kind, tuple[type, ...]] = {
    "float": (jnp.floating,),
    "inexact": (jnp.inexact,),
    "sign": (jnp.integer, jnp.inexact),
    "bool": (np.bool_,),
}


@functools.cache
def _dtypes(kind: Kind, dtype: DType, widest: np.dtype) -> tuple[np.dtype, np.dtype]:
    """The dtypes of the result and of the arithmetic."""
    default = {"count": int, "sign": int, "bool": bool}.get(kind, float)
    result = jax.dtypes.canonicalize_dtype(default if dtype is None else dtype)
    family = _FAMILIES.get(kind, (jnp.integer, jnp.floating))
    if not any(jnp.issubdtype(result, f) for f in family):
        wanted = "a float dtype" if len(family) == 1 else "an integer or float dtype"
        raise ValueError(f"dtype must be {wanted}, got {result}")
    continuous = kind in ("float", "inexact")
    return result, checks.working_dtype(result) if continuous else widest


def result_dtypes(kind: Kind, dtype: DType) -> tuple[np.dtype, np.dtype]:
    """The dtypes of the result and of the arithmetic, for a kind of sampler and a requested dtype."""
    return _dtypes(kind, cast(Hashable, dtype), checks.default_float())


def float_dtypes(dtype: DType, *parameters: object) -> tuple[np.dtype, np.dtype]:
    """`result_dtypes` for floats, which by default are as wide as these parameters."""
    wanted = checks.common_float(*parameters) if dtype is None else checks.requested(dtype)
    with checks.precision_of(wanted):
        return result_dtypes("float", wanted)


def or_broadcast(shape: Shape | None, *parameters: Numbers) -> tuple[int, ...]:
    """The shape broadcast with those of the parameters, for the functions in which JAX does that."""
    shapes = [
        checks.as_array("a parameter", p).shape for p in parameters if type(p) not in (float, int)
    ]
    shape = checks.as_shape(shape)
    return (
        checks.broadcast_shape(
            {"shape": shape, **{f"parameter {i + 1}": s for i, s in enumerate(shapes)}}
        )
        if any(shapes)
        else shape
    )


def with_event(shape: Shape | None, name: str, value: Any) -> tuple[int, ...]:
    """The whole shape, from a batch shape and a parameter whose last axis is one draw's."""
    if value.ndim == 0 or value.shape[-1] == 0:
        raise ValueError(
            f"{name} must have a last axis with at least one entry, got shape {value.shape}"
        )
    return checks.as_shape(
        checks.broadcast_shape({name: value.shape[:-1]}, shape) + value.shape[-1:]
    )


def check_mode(mode: str | None) -> None:
    """JAX's choice of precision. Here every mode uses 64 random bits."""
    if mode not in (None, "low", "high", "highest"):
        raise ValueError(f"mode must be 'low', 'high' or 'highest', got {mode!r}")


def check_method(method: str) -> None:
    """JAX's choice of algorithm. Here both methods give the same exact draws."""
    if method not in ("exact", "approximate"):
        raise ValueError(f"method must be 'exact' or 'approximate', got {method!r}")
