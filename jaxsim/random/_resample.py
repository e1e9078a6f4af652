"""Resampling weighted particles."""

from __future__ import annotations

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.arrays import as_weights
from jaxsim._checks.types import Numbers, Sharding
from jaxsim._core import resampling
from jaxsim._core.bits import Source, subkeys
from jaxsim._core.layout import replicated_then_sliced
from jaxsim._core.sharding import sharded
from jaxsim._jax.debugging import public_entry
from jaxsim._math.weights import as_working, masses, relative
from jaxsim.random._class_kernels import with_replacement

Method = Literal["systematic", "stratified", "residual", "multinomial"]
_COUNTED = {
    "systematic": resampling.systematic,
    "stratified": resampling.stratified,
    "residual": resampling.residual,
}
_MOST = 2**30


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _draw(
    name: str, n: int, method: Method, out_sharding: Sharding, key: Array, given: Array
) -> Array:
    """The compiled body of `resample`, mapped over any batch axes."""

    def one(key: Array, given: Array) -> Array:
        if method == "multinomial" or not n:
            return with_replacement(name, key, given, (n,))
        scaled, valid = relative(name, given)
        source = Source.create(key, (n,), "float32")
        ancestors = _COUNTED[method](source, scaled)
        if jax.device_count() > 1:
            ancestors = replicated_then_sliced(ancestors, source)
        return checks.mask_invalid(valid, ancestors)

    def compute(key: Array, given: Array) -> Array:
        given = lax.stop_gradient(as_working(given))
        if not batch:
            return one(key, given).astype(checks.default_int())
        rows = jax.vmap(one)(subkeys(key, math.prod(batch)), given.reshape(-1, given.shape[-1]))
        return jnp.reshape(rows, (*batch, n)).astype(checks.default_int())

    batch = given.shape[:-1]
    return sharded(compute, (key, given), (*batch, n), out_sharding)


@public_entry
def resample(
    key: Array,
    weights: Numbers | None = None,
    n: int | None = None,
    *,
    log_weights: Numbers | None = None,
    method: Method = "systematic",
    out_sharding: Sharding = None,
) -> Array:
    """Draw the indices of n particles, so that each has on average n times its share of the weight.

    The running sums are exact, so the counts are unbiased at any size, and a zero weight is never
    picked. With "systematic" each count is within 1 of its mean. That and "stratified" give the
    indices in rising order.

    Args:
        key: a JAX key.
        weights: non-negative and not all zero, along a last axis. Other axes are separate filters.
        n: how many to draw, up to 2**30. By default, as many as there are weights.
        log_weights: their logs, finite or -inf, in place of `weights`.
        method: "systematic", "stratified", "residual" or "multinomial".
        out_sharding: how to shard the draws over devices.

    Returns:
        Indices, along a last axis of length n.

    Example:
        >>> random.resample(random.key(0), [1, 0, 3], 4).tolist()
        [0, 2, 2, 2]
    """
    if method not in (*_COUNTED, "multinomial"):
        raise ValueError(
            f"method must be one of {', '.join(_COUNTED)}, multinomial; got {method!r}"
        )
    if (weights is None) == (log_weights is None):
        raise TypeError("pass either weights or log_weights")
    name, label = ("logits", "log_weights") if weights is None else ("weights", "weights")
    given = as_weights(label, log_weights if weights is None else weights)
    if not given.ndim:
        raise ValueError(f"{label} must have an axis of particles, got one number")
    checks.check_cells(given.shape[-1], label)
    n = checks.as_count("n", given.shape[-1] if n is None else n, 0, _MOST)
    if not isinstance(given, Array):
        name, given = "weights", masses(name, given).p
    return _draw(name, n, method, out_sharding, checks.as_key(key), given)
