"""Sharing a count among classes, one class at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.arrays import as_weights
from jaxsim._checks.ranges import NON_NEGATIVE, TRIALS
from jaxsim._checks.types import DType, Numbers, PyTree, Shape, Sharding
from jaxsim._core.bits import Source
from jaxsim._jax.control import scan
from jaxsim._math import counts, weights
from jaxsim.random._arguments import with_event
from jaxsim.random._count_kernels import binomial
from jaxsim.random._sampler import Sampler


def share_out(
    source: Source,
    total: Array,
    take: Callable[[Source, Array, Any], Array],
    classes: PyTree,
    dtype: np.dtype,
) -> Array:
    """Each class but the last takes `take(source, left, its slice of classes)`; the last, the rest."""
    *batch, size = source.shape
    each = source.with_shape(tuple(batch))

    def step(left: Array, item: tuple[Array, Any]) -> tuple[Array, Array]:
        taken = take(each.nested(item[0]), left, item[1])
        return left - jnp.maximum(taken, 0), taken

    items = (
        jnp.arange(size - 1, dtype=np.uint32),
        jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0)[:-1], classes),
    )
    left = jnp.broadcast_to(total, each.shape)
    left, taken = scan(step, left, items) if size > 1 else (left, left[None][:0])
    shares = jnp.moveaxis(jnp.concatenate([taken, left[None]]), 0, -1)
    largest = (
        np.iinfo(dtype).max if jnp.issubdtype(dtype, jnp.integer) else float(jnp.finfo(dtype).max)
    )
    capped = jnp.minimum(shares, int(min(largest, np.iinfo(shares.dtype).max)))
    return checks.mask_invalid(shares >= 0, capped.astype(dtype))


def _kernel(source: Source, n: Array, p: Array, dtype: np.dtype) -> Array:
    """Multinomial draws, as a chain of conditional binomials."""
    whole = checks.default_int()
    p = weights.device_masses("weights", p, source.dtype).p
    rest = lax.cumsum(p, p.ndim - 1, reverse=True)
    later = jnp.concatenate([rest[..., 1:], jnp.zeros_like(p[..., :1])], axis=-1)
    rest = jnp.where(p + later > 0, p + later, 1)

    def take(source: Source, left: Array, chances: tuple[Array, Array]) -> Array:
        return counts.exact_total(binomial(source, left, *chances), whole)

    return share_out(source, n[..., 0].astype(whole), take, (p / rest, later / rest), dtype)


_multinomial = Sampler(
    _kernel,
    "float count",
    relation=(
        lambda n, p: (n == n) & ((p > 0) | (p > 0).any(axis=-1, keepdims=True)),
        "p must have a positive entry, got n {} and p all {}",
    ),
    wants_dtype=True,
    event_axes=1,
    n=TRIALS,
    p=NON_NEGATIVE,
)


def _includes_classes(shape: tuple[int, ...], n: tuple[int, ...], p: tuple[int, ...]) -> bool:
    """Whether a shape can be read as one that ends with the classes."""
    return shape[-1:] == p[-1:] and all(
        len(sizes) <= len(shape)
        and all(a in (1, b) for a, b in zip(sizes[::-1], shape[::-1], strict=False))
        for sizes in ((*n, 1), p)
    )


def multinomial(
    key: Array,
    n: Numbers,
    p: Numbers,
    *,
    shape: Shape | None = None,
    dtype: DType = None,
    unroll: int | bool = 1,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the counts of n trials over classes with the weights `p` along its last axis.

    As a chain of conditional binomials. As in JAX, the result is a float by default.

    Args:
        key: a JAX key.
        n: the number of trials, below 2**31.
        p: non-negative weights, not all zero.
        shape: the shape of the batch, as in JAX. One that ends in the number of classes is read as
            the whole shape, if the parameters allow that.
        dtype: the dtype of the draws.
        unroll: accepted as in JAX. It has no effect.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts along a last axis, which add up to `n`.

    Example:
        >>> random.multinomial(random.key(0), 5, [0, 1, 0], dtype=int).tolist()
        [0, 5, 0]
    """
    n = checks.as_array("n", n)
    p = as_weights("p", p)
    classes = with_event(None, "p", p)[-1]
    if shape is not None:
        given = checks.as_shape(shape)
        shape = given if _includes_classes(given, n.shape, p.shape) else (*given, classes)
    p = weights.zero_tiny_negatives(p)
    if not isinstance(p, Array):
        NON_NEGATIVE.check("p", p := p.astype(np.float64))
        p = p / np.maximum(p.max(-1, keepdims=True), np.finfo(np.float64).smallest_subnormal)
    return _multinomial(key, shape, dtype, out_sharding, n[..., None], p)
