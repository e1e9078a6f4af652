"""The checking wrapper that turns a kernel into a function like those of `jax.random`."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import Range, rounding_near_one
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.sharding import sharded
from jaxsim._jax.debugging import entry
from jaxsim._jax.dormant_checks import reported
from jaxsim._math import counts

Kind = Literal["float", "inexact", "count", "float count", "bool"]
# A test on all the parameters together, and its message with a field for each.
Relation = tuple[Callable[..., Any], str]


@functools.cache
def _dtypes(kind: Kind, dtype: DType, widest: np.dtype) -> tuple[np.dtype, np.dtype]:
    """The dtypes of the result and of the arithmetic."""
    default = {"count": int, "bool": bool}.get(kind, float)
    result = jax.dtypes.canonicalize_dtype(default if dtype is None else dtype)
    family = {"float": (jnp.floating,), "inexact": (jnp.inexact,), "bool": (np.bool_,)}.get(
        kind, (jnp.integer, jnp.floating)
    )
    if not any(jnp.issubdtype(result, f) for f in family):
        wanted = "a float dtype" if len(family) == 1 else "an integer or float dtype"
        raise ValueError(f"dtype must be {wanted}, got {result}")
    continuous = kind in ("float", "inexact")
    return result, checks.working_dtype(result) if continuous else widest


def result_dtypes(kind: Kind, dtype: DType) -> tuple[np.dtype, np.dtype]:
    return _dtypes(kind, cast(Hashable, dtype), checks.default_float())


def or_broadcast(shape: Shape | None, *parameters: Numbers) -> tuple[int, ...]:
    """For functions whose shape, () by default, broadcasts with their parameters."""
    shapes = [
        np.shape(checks.as_array("a parameter", p)) for p in parameters if not isinstance(p, float)
    ]
    shape = checks.as_shape(() if shape is None else shape)
    return (
        checks.broadcast_shape(
            {"shape": shape, **{f"parameter {i + 1}": s for i, s in enumerate(shapes)}}
        )
        if shapes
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


class Sampler:
    """A kernel with its parameters' ranges.

    The kernel takes a `Source` and valid parameters that broadcast to its slots. It returns the
    draws, with NaN for a failure. A count kernel returns a tuple of whole floats to be added.
    With `vector`, the last axis is one draw, and a bad element marks all of it.
    With `complement`, the last parameter is a probability p, and the kernel also gets 1 - p.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        kind: Kind = "float",
        *,
        relation: Relation | None = None,
        wants_dtype: bool = False,
        vector: bool = False,
        complement: bool = False,
        **ranges: Range,
    ) -> None:
        self.kernel, self.kind, self.ranges = kernel, kind, ranges
        self.relation, self.wants_dtype, self.vector = relation, wants_dtype, vector
        self.complement = complement
        self._compiled = jax.jit(self._draw, static_argnums=(0, 1, 2))

    @entry
    def __call__(
        self,
        key: Array,
        shape: Shape | None,
        dtype: DType,
        out_sharding: Sharding,
        *values: Numbers,
        rounding: Array | np.ndarray | None = None,
    ) -> Array:
        """`rounding` is what the last parameter gained when it was rounded, if that is known."""
        dtype, working = result_dtypes(self.kind, dtype)
        given = {
            name: valid.convert(name, value, working)
            for (name, valid), value in zip(self.ranges.items(), values, strict=True)
        }
        shape = checks.broadcast_shape({name: v.shape for name, v in given.items()}, shape)
        if self.relation and not any(isinstance(v, Array) for v in given.values()):
            checks.require(self.relation[0](*given.values()), self.relation[1], *given.values())
        checks.refuse_oversize(shape, (key, given), out_sharding)
        if self.complement and rounding is None:
            rounding = rounding_near_one(values[-1], working)
        arguments = [*given.values()] if rounding is None else [*given.values(), rounding]
        return self._compiled(shape, dtype, out_sharding, checks.as_key(key), *arguments)

    def _draw(
        self, shape: tuple[int, ...], dtype: np.dtype, out_sharding: Sharding, *arguments: Array
    ) -> Array:
        def compute(key: Array, *values: Array) -> Array:
            values = tuple(jnp.expand_dims(v, range(len(shape) - v.ndim)) for v in values)
            checked = functools.partial(self._checked, dtype)
            return in_blocks(checked, key, shape, *values, whole_axes=self.vector)

        return sharded(compute, arguments, shape, out_sharding)

    def _checked(
        self, dtype: np.dtype, key: Array, shape: tuple[int, ...], *values: Array
    ) -> Array:
        working = result_dtypes(self.kind, dtype)[1]
        valid, safe, given = jnp.ones((1,) * len(shape), bool), [], []
        for (name, allowed), value in zip(self.ranges.items(), values, strict=False):
            value = allowed.cast(value, working)
            if self.kind not in ("float", "inexact"):
                value = lax.stop_gradient(value)
            holds = allowed.check(name, value)
            valid &= holds
            given.append(value)
            safe.append(jnp.where(holds, value, allowed.example))
        if self.relation:
            holds = checks.require(self.relation[0](*given), self.relation[1], *given)
            valid &= holds
            safe = [
                jnp.where(holds, v, r.example)
                for v, r in zip(safe, self.ranges.values(), strict=True)
            ]

        extra = {"dtype": dtype} if self.wants_dtype else {}
        source = Source.create(key, shape, working)
        source = source._replace(lean=sum(v.size == source.size for v in safe) > 1)
        if self.complement:
            rounding = [v.astype(working) for v in values[len(self.ranges) :]]
            safe.append(sum(rounding, 1 - safe[-1]))
        draws = self.kernel(source, *safe, **extra)
        rough = sum(draws[1:], draws[0]) if isinstance(draws, tuple) else draws
        valid = reported(valid, "a sampler ran out of attempts", test=jnp.equal(rough, rough))
        draws = counts.total(draws, dtype) if isinstance(draws, tuple) else draws.astype(dtype)
        return checks.mark(valid.all(axis=-1, keepdims=True) if self.vector else valid, draws)
