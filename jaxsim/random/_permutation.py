"""Shuffles, and unweighted samples without replacement."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source, subkeys
from jaxsim._core.refill import MAX_ATTEMPTS
from jaxsim._core.sharding import sharded
from jaxsim._core.shuffle import shuffled
from jaxsim._jax.control import counted_loop
from jaxsim._jax.debugging import public_entry

# Shuffling this many items costs no more than a loop's overhead.
_SHUFFLE_UP_TO = 64


def as_items(name: str, given: Any, axis: int) -> Any:
    """Things to choose from. A JAX array may hold anything, keys included."""
    items = given if isinstance(given, Array) else checks.as_array(name, given, kinds="biufc")
    checks.as_shape(items.shape)
    if not -max(items.ndim, 1) <= axis < max(items.ndim, 1):
        raise ValueError(f"{name} of shape {items.shape} has no axis {axis}")
    if not isinstance(items, Array) and items.ndim:
        with np.errstate(over="ignore"):
            narrow = items.astype(jax.dtypes.canonicalize_dtype(items.dtype))
        whole = items.dtype.kind in "iu"
        kept = narrow == items if whole else np.isinf(narrow) == np.isinf(items)
        checks.require(
            kept, f"{name} has {{}}, which does not fit {narrow.dtype}; turn on x64", items
        )
    return items


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _permute(
    key: Array, items: Array, axis: int, independent: bool, out_sharding: Sharding
) -> Array:
    """The compiled body of `permutation`."""

    def order(key: Array) -> Array:
        return shuffled(Source.create(key, (items.shape[axis],), np.float32))

    def compute(key: Array, items: Array) -> Array:
        if items.size == 0:
            return items
        if not independent:
            return jnp.take(items, order(key), axis, mode="clip")
        rows = jnp.moveaxis(items, axis, -1)
        orders = jax.vmap(order)(subkeys(key, math.prod(rows.shape[:-1]))).reshape(rows.shape)
        return jnp.moveaxis(jnp.take_along_axis(rows, orders, -1, mode="clip"), -1, axis)

    return sharded(compute, (key, items), items.shape, out_sharding)


def _few_distinct(source: Source, size: int) -> Array:
    """Draws with replacement, repeated until they differ. With count**2 <= size, most do."""

    def attempt(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        fresh = standard.integers_below(source._replace(attempt=number), jnp.uint32(size))
        index = jnp.where(state[1], fresh, state[0])
        repeats = jnp.any(jnp.diff(jnp.sort(index)) == 0)
        return (index, repeats), repeats

    start = jnp.zeros(source.shape, np.uint32), jnp.asarray(True)
    (index, repeats), _ = counted_loop(attempt, start, MAX_ATTEMPTS)
    return checks.mask_invalid(~repeats, index.astype(np.int32))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def distinct(key: Array, size: int, shape: tuple[int, ...], out_sharding: Sharding) -> Array:
    """Distinct integers below `size`: by rejection if they are few, and else from a shuffle."""

    def compute(key: Array) -> Array:
        count = math.prod(shape)
        source = Source.create(key, (size,), np.float32)
        if size > _SHUFFLE_UP_TO and count**2 <= size:
            order = _few_distinct(source.with_shape((count,)), size)
        else:
            order = shuffled(source)[:count]
        return order.reshape(shape).astype(checks.default_int())

    return sharded(compute, (key,), shape, out_sharding)


@public_entry
def permutation(
    key: Array,
    x: Numbers,
    axis: int = 0,
    independent: bool = False,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Shuffle `x` along an axis, or range(x) if it is a number.

    With `independent`, each vector along that axis has its own order. The shuffle is that of
    Fisher and Yates.

    Args:
        key: a JAX key.
        x: the items, or their number.
        axis: the axis to shuffle.
        independent: whether each vector along it gets its own order.
        out_sharding: how to shard the draws over devices.

    Returns:
        The items in a random order.

    Example:
        >>> sorted(random.permutation(random.key(0), 5).tolist())
        [0, 1, 2, 3, 4]
    """
    items = as_items("x", x, axis)
    size = items.shape[axis] if items.ndim else checks.as_count("x", x, 0, checks.MAX_DRAWS)
    if not items.ndim:
        return distinct(checks.as_key(key), size, (size,), out_sharding)
    return _permute(
        checks.as_key(key), items, int(axis) % items.ndim, bool(independent), out_sharding
    )
