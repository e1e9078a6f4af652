"""Choosing among classes or items, with or without replacement."""

from __future__ import annotations

import functools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.arrays import aligned, as_weights
from jaxsim._checks.types import Numbers, PyTree, Shape, Sharding
from jaxsim._core.sharding import sharded
from jaxsim._jax.debugging import public_entry
from jaxsim._math import weights
from jaxsim._math.search import take
from jaxsim._math.weights import Masses
from jaxsim.random._arguments import check_mode
from jaxsim.random._class_kernels import TOO_FEW, with_replacement, without_replacement
from jaxsim.random._integers import randint
from jaxsim.random._permutation import as_items, distinct
from jaxsim.random._top_k import Limits, likeliest


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _draw(
    name: str, shape: tuple[int, ...], replace: bool, out_sharding: Sharding, *arguments: PyTree
) -> Array:
    """The compiled body of `_indices`. Its arguments are the key, the weights or logits, and any `Limits`."""

    def compute(key: Array, given: Array | Masses, limits: Limits | None) -> Array:
        if not isinstance(given, Masses):
            given = weights.as_working(given)
        given = lax.stop_gradient(given)
        classes = None
        if limits:
            given, classes = likeliest(cast(Array, given), limits)
        index = (with_replacement if replace else without_replacement)(name, key, given, shape)
        if classes is not None:
            index = checks.mask_invalid(index >= 0, take(classes, index))
        return index.astype(checks.default_int()) if replace else index

    return sharded(compute, arguments, shape, out_sharding, own_axes=(0, 1))


def _indices(
    key: Array,
    name: str,
    given: Any,
    shape: Shape | None,
    replace: bool,
    out_sharding: Sharding,
    limits: Limits | None = None,
) -> Array:
    """Indices along the last axis of the weights or logits."""
    checks.check_cells(given.shape[-1], name)
    shapes = {f"the batch of {name}": given.shape[:-1], **(limits.shapes if limits else {})}
    batch = checks.broadcast_shape(shapes)
    shape = checks.broadcast_shape(shapes, shape)
    count = math.prod(shape[: len(shape) - len(batch)])
    available = np.asarray(given.shape[-1])
    if not isinstance(given, Array):
        host = weights.zero_tiny_negatives(given) if name == "weights" else given
        given = weights.masses(name, host)
        available = (given.log_p > -np.inf).sum(axis=-1)
        if limits:
            given = (host - host.max(-1, keepdims=True).astype(float)).astype(given.p.dtype)
        elif not replace and host.size:
            given = given._replace(log_p=weights.ranking_logits(name, host).astype(given.p.dtype))
    if not replace:
        available = np.minimum(available, limits.few) if limits and limits.few else available
        checks.require(available >= count, TOO_FEW, count, available)
    checks.refuse_oversize(shape, (key, given), out_sharding)
    index = _draw(name, shape, bool(replace), out_sharding, checks.as_key(key), given, limits)
    known = not any(isinstance(v, Array) for v in jax.tree.leaves((given, limits)))
    if limits and known and not replace and not checks.is_traced(index) and (index < 0).any():
        raise ValueError(
            f"top_k and top_p keep fewer than the {count} classes to draw without replacement"
        )
    return index


def _check_replace(replace: object, remedy: str) -> None:
    """Raise if `replace` looks like weights that were passed in its position."""
    if np.ndim(cast(Array, replace)) or isinstance(replace, float):
        raise TypeError(f"replace must be True or False, got {replace!r}{remedy}")


@public_entry
def categorical(
    key: Array,
    logits: Numbers,
    axis: int = -1,
    shape: Shape | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    top_k: Numbers | None = None,
    top_p: Numbers | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw classes with the probabilities softmax(logits, axis). Logits may be -inf.

    Draws search exact cumulative sums, in memory of order classes + draws. One or two from each row
    of over 16 classes take the largest logit after Gumbel noise. Without replacement, the draws
    along the leading axes of `shape` are distinct.

    `top_k` and `top_p` may have a value for each row. Of equal logits, the first classes are kept.

    Args:
        key: a JAX key.
        logits: unnormalised log probabilities, finite or -inf.
        axis: the axis of classes.
        shape: the shape of the draws, which ends with the other axes of `logits`. By default, those
            axes.
        replace: whether a class may be drawn again.
        mode: accepted as in JAX. Every mode gives the same draws.
        top_k: draw only from this many of the likeliest classes, at least 1.
        top_p: then draw only from the fewest likeliest classes that hold this share of the mass.
        out_sharding: how to shard the draws over devices.

    Returns:
        The indices of the classes.

    Example:
        >>> random.categorical(random.key(0), [-jnp.inf, 1e30, 0], shape=(3,)).tolist()
        [1, 1, 1]
        >>> sorted(set(random.categorical(random.key(0), [3, 0, 2], shape=(99,), top_p=0.9).tolist()))
        [0, 2]
    """
    check_mode(mode)
    _check_replace(replace, "")
    logits = (
        as_weights("logits", logits, "choice with a=")
        if axis == -1
        else checks.as_array("logits", logits)
    )
    if not -logits.ndim <= axis < logits.ndim:
        raise ValueError(f"logits of shape {logits.shape} have no axis {axis}")
    if axis not in (-1, logits.ndim - 1):
        logits = (jnp if isinstance(logits, Array) else np).moveaxis(logits, axis, -1)
    return _indices(key, "logits", logits, shape, replace, out_sharding, Limits.of(top_k, top_p))


@public_entry
def choice(
    key: Array,
    a: Numbers,
    shape: Shape = (),
    replace: bool = True,
    p: Numbers | None = None,
    axis: int = 0,
    mode: str | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw items of `a` along an axis, or from range(a) if it is a number.

    `p` holds unnormalised weights, and an item with zero weight is never drawn.

    Args:
        key: a JAX key.
        a: the items, or their number.
        shape: the shape of the draws.
        replace: whether an item may be drawn again.
        p: a non-negative weight for each item. By default they are equal.
        axis: the axis of items.
        mode: accepted as in JAX. Every mode gives the same draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        The items, with the axes of `shape` in place of `axis`.

    Example:
        >>> sorted(random.choice(random.key(0), 4, (2,), replace=False, p=[1, 0, 3, 0]).tolist())
        [0, 2]
    """
    check_mode(mode)
    _check_replace(replace, "; pass weights as p=")
    shape = checks.as_shape(shape)
    items = as_items("a", a, axis)
    size = items.shape[axis] if items.ndim else checks.as_count("a", a, 0, checks.MAX_DRAWS)
    count = math.prod(shape)
    index_sharding = None if items.ndim else out_sharding
    if count == 0:
        index = jnp.zeros(shape, checks.default_int())
    elif size == 0 or (count > size and not replace):
        raise ValueError(
            f"cannot draw {count} of {size} items" + ("" if replace else " without replacement")
        )
    elif p is not None:
        p = as_weights("p", aligned("p", p, "a", a), None if items.ndim else "a=")
        if p.shape != (size,):
            raise ValueError(
                f"p must have one weight for each of the {size} items, got shape {p.shape}"
            )
        index = _indices(key, "weights", p, shape, replace, index_sharding).astype(
            checks.default_int()
        )
    elif replace:
        index = randint(key, shape, 0, size, out_sharding=index_sharding)
    else:
        index = distinct(checks.as_key(key), size, shape, index_sharding)
    if not items.ndim:
        return index
    return pick(items, index, int(axis) % items.ndim, out_sharding)


@functools.partial(jax.jit, static_argnums=(2, 3))
def pick(items: Array, index: Array, axis: int, out_sharding: Sharding) -> Array:
    """`take` along an axis, with NaN or -1 for an invalid index."""

    def compute(items: Array, index: Array) -> Array:
        valid = (index >= 0).reshape(index.shape + (1,) * (items.ndim - 1 - axis))
        picked = jnp.take(items, index, axis, mode="clip")
        return (
            picked
            if jnp.issubdtype(items.dtype, jax.dtypes.extended)
            else checks.mask_invalid(valid, picked)
        )

    of_items, of_index = (
        [*jax.typeof(v).sharding.spec, *[None] * v.ndim][: v.ndim] for v in (items, index)
    )
    kept = [*of_items[:axis], *of_index, *of_items[axis + 1 :]]
    if out_sharding is None and any(kept):
        out_sharding = jax.sharding.PartitionSpec(*kept)
    return sharded(compute, (items, index), (), out_sharding)
