"""A CPU kernel that computes a small group of neighbouring numbers at each step of its loop.

An XLA kernel makes one number at a time, so work that neighbours share is done once for each. Here
the result has a short last axis. Every member of a group is computed at every place along it, and a
last `select` keeps the right one. LLVM sees that only the `select` depends on the place, computes
the rest once a group, and vectorises across the groups.

Relies on: LLVM moving arithmetic out of an inner loop, which holds for what `vectorisation.py`
allows. A break shows in `tests/jax/test_kernels.py`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.fusion import opaque_zeros


def _last_index(shape: tuple[int, ...]) -> Array:
    """Each element's index along the last axis."""
    return lax.broadcasted_iota(np.uint32, shape, len(shape) - 1)


def opaque_broadcast(x: Array, length: int, runtime_bits: Array) -> Array:
    """Broadcast x along a new last axis, in a way that keeps XLA from moving later arithmetic
    before the broadcast.

    `runtime_bits` is any uint32 that is unknown at compile time, such as half a key. It does not
    affect the result, and keeps the broadcast inside any loop in which it changes.
    """
    zero = opaque_zeros(_last_index((*x.shape, length)) | runtime_bits)
    pattern = lax.bitcast_convert_type(x, np.dtype(f"u{x.dtype.itemsize}"))[..., None]
    return lax.bitcast_convert_type(pattern | zero.astype(pattern.dtype), x.dtype)


def interleaved(members: Sequence[Array]) -> Array:
    """Member j at index j of the last axis, along which each of them is broadcast."""
    place = _last_index(members[0].shape)
    result = members[0]
    for j, member in enumerate(members[1:], 1):
        result = jnp.where(place == j, member, result)
    return result
