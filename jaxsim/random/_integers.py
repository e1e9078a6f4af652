"""Uniform integers."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE
from jaxsim._checks.types import DType, Numbers, PyTree, Shape, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.padding import in_whole_rows
from jaxsim._core.sharding import sharded
from jaxsim._jax.debugging import public_entry
from jaxsim._math import counts

_ORDER = "minval must not exceed maxval, got {} and {}"


class _Bound(NamedTuple):
    """One bound of `randint`."""

    clipped: Any  # to the dtype, as in JAX
    past: Any  # whether it was above the dtype's range
    given: Any  # as a float


def _bound(value: Any, dtype: np.dtype) -> _Bound:
    """A bound of any type, clipped to the dtype."""
    info = jnp.iinfo(dtype)
    floats = checks.default_float()
    if not isinstance(value, Array):
        exact = np.array(value, object)
        largest = float(np.finfo(floats).max)
        clipped = np.array(np.clip(exact, info.min, info.max), dtype)
        rough = np.array(np.clip(exact, -largest, largest), floats)
        return _Bound(clipped, np.array(exact > info.max, bool), rough)
    given = value.astype(floats)
    if not jnp.issubdtype(value.dtype, jnp.integer):
        return _Bound(counts.saturating_cast(given, dtype), given >= float(info.max) + 1, given)
    its_info = jnp.iinfo(value.dtype)
    least, most = (
        value.dtype.type(v) for v in (max(info.min, its_info.min), min(info.max, its_info.max))
    )
    return _Bound(jnp.clip(value, least, most).astype(dtype), value > most, given)


def _offsets(key: Array, shape: tuple[int, ...], span: Array) -> Array:
    """Uniform integers below `span`."""

    def draw(shape: tuple[int, ...], span: Array) -> Array:
        return standard.integers_below(Source.create(key, shape, np.float32), span)

    return in_whole_rows(draw, shape, [span])


def clipped(bound: ArrayLike, dtype: np.dtype) -> Array:
    """A bound in the dtype of the draws."""
    return _bound(bound, dtype).clipped


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _randint(
    shape: tuple[int, ...], dtype: np.dtype, out_sharding: Sharding, *arguments: PyTree
) -> Array:
    """The compiled body of `randint`. Its arguments are the key and the two bounds."""

    def draw_in_range(key: Array, *bounds: Any) -> Array:
        (low, _, min_float), (high, max_overflows, max_float) = jax.tree.map(
            lambda v: jnp.expand_dims(v, range(len(shape) - v.ndim)),
            [v if isinstance(v, _Bound) else _bound(v, dtype) for v in bounds],
        )
        valid = FINITE.check("minval", min_float) & FINITE.check("maxval", max_float)
        valid &= checks.require(
            (low <= high) & ~(min_float > max_float), _ORDER, min_float, max_float
        )
        unsigned = np.uint64 if dtype.itemsize == 8 else np.uint32
        span = high.astype(unsigned) - low.astype(unsigned) + max_overflows.astype(unsigned)
        span = jnp.where((span == 0) & ~max_overflows, 1, span)
        offset = in_blocks(_offsets, key, shape, span)
        return checks.mask_invalid(valid, (low.astype(unsigned) + offset).astype(dtype))

    return sharded(draw_in_range, arguments, shape, out_sharding)


@public_entry
def randint(
    key: Array,
    shape: Shape,
    minval: Numbers,
    maxval: Numbers,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw integers uniformly from [minval, maxval), clipped to `dtype`.

    If the two are equal the draw is `minval`, as in JAX. Bounds that need 64 bits need x64.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        minval: the lowest value.
        maxval: one more than the highest.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Integers of that dtype.

    Example:
        >>> sorted(set(random.randint(random.key(0), (99,), 1, 4).tolist()))
        [1, 2, 3]
    """
    dtype = checks.default_int() if dtype is None else checks.requested(dtype)
    usual = type(minval) is int and type(maxval) is int and -(2**31) <= minval <= maxval < 2**31
    # No check below can fail, and they would take most of the time.
    if usual and dtype == checks.default_int():
        shape = checks.as_shape(shape)
        checks.refuse_oversize(shape, key, out_sharding)
        return _randint(shape, dtype, out_sharding, checks.as_key(key), minval, maxval)
    if not jnp.issubdtype(dtype, jnp.integer):
        raise ValueError(f"dtype must be an integer dtype, got {dtype}")
    given = {"minval": minval, "maxval": maxval}
    arrays = {name: checks.as_array(name, v) for name, v in given.items()}
    shape = checks.broadcast_shape({name: v.shape for name, v in arrays.items()}, shape)
    on_host = {name: v for name, v in arrays.items() if not isinstance(v, Array)}
    for name, value in on_host.items():
        FINITE.check(name, value)
        if dtype.itemsize == 4 == checks.default_int().itemsize:
            most = int(jnp.iinfo(dtype).max) + (name == "maxval")
            fits = (value.astype(float) >= -(2.0**31)) & (value.astype(float) <= most)
            checks.require(fits, f"{name} = {{}} does not fit {dtype}; turn on x64", value)
    if len(on_host) == 2:
        checks.require(on_host["minval"] <= on_host["maxval"], _ORDER, *on_host.values())
    bounds = [
        _bound(given[name] if type(given[name]) is int else v, dtype) if name in on_host else v
        for name, v in arrays.items()
    ]
    checks.refuse_oversize(shape, (key, bounds), out_sharding)
    with checks.precision_of(dtype):
        return _randint(shape, dtype, out_sharding, checks.as_key(key), *bounds)
