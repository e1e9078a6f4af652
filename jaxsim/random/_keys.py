"""JAX's own derived keys, bit for bit, from one kernel. On a CPU, JAX's are a loop of small ones."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._core.bits import threefry_keys
from jaxsim._core.words import U32
from jaxsim._jax.fusion_barrier import BARRIERS_HOLD

# Bound here, since `install` makes the names in `jax.random` call this module.
_jax_split = jax.random.split
_jax_fold_in = jax.random.fold_in


def _is_ours(key: ArrayLike, derived: Array) -> bool:
    """Whether to replace JAX's derived keys: they are being traced, and each is one Threefry block
    of its number.
    """
    return (
        BARRIERS_HOLD  # or else each key of a chain would compute all those before it again
        and isinstance(derived, jax.core.Tracer)
        and isinstance(key, Array)
        and str(jax.random.key_impl(derived)) == "threefry2x32"
        and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        and not jax.typeof(derived).sharding.mesh.explicit_axes
        and not any(map(jax.export.is_symbolic_dim, derived.shape))
        and 0 < derived.size < 2**31
    )


def _in_place_of(derived: Array, key: ArrayLike, first: ArrayLike) -> Array:
    """`derived`, made afresh. JAX's call has checked the arguments, and is then dead code."""
    if not _is_ours(key, derived):
        return derived
    first = jnp.asarray(first, U32)
    if derived.dtype == np.uint32:
        return threefry_keys(key, first, derived.shape[:-1])
    return jax.random.wrap_key_data(threefry_keys(key, first, derived.shape), impl="threefry2x32")


def split(key: Array, num: int | Sequence[int] = 2) -> Array:
    """The keys of `jax.random.split`, made sooner under `jit` on a CPU.

    Args:
        key: a JAX key, which counts as used.
        num: how many keys to make, or their shape.

    Returns:
        New keys of the same kind.

    Example:
        >>> random.key_data(random.split(random.key(0))[1]).tolist()
        [928981903, 3453687069]
    """
    return _in_place_of(_jax_split(key, num), key, 0)  # type: ignore[arg-type]


def fold_in(key: Array, data: ArrayLike) -> Array:
    """The key of `jax.random.fold_in`, made sooner under `jit` on a CPU.

    Args:
        key: a JAX key.
        data: a whole number of 32 bits.

    Returns:
        A new key of the same kind.

    Example:
        >>> random.key_data(random.fold_in(random.key(0), 1)).tolist()
        [928981903, 3453687069]
    """
    return _in_place_of(_jax_fold_in(key, data), key, data)  # type: ignore[arg-type]
