"""Scrambled Sobol points."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.sobol import MAX_DIMENSIONS, coordinate_bits
from jaxsim._core.words import U32, Words
from jaxsim._jax.debugging import public_entry


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _points(key: Array, n: int, dimensions: int, skip: int, dtype: np.dtype) -> Array:
    index = jnp.arange(skip, skip + n, dtype=U32)
    source = Source.create(key, (), dtype)
    bits = coordinate_bits(
        source, jnp.zeros(1, U32), [(index, skip + n)], np.arange(dimensions), dimensions
    )
    if dtype == np.float32:  # round down, since rounding up could leave the point's stratum
        spare = jnp.maximum(8 - jax.lax.clz(bits.high).astype(np.int32), 0).astype(U32)
        bits = Words(bits.high >> spare << spare, jnp.where(bits.high < 2**23, bits.low >> 1, 0))
    return variates.uniform(bits, dtype)


@public_entry
def sobol(key: Array, n: int, dimensions: int, *, skip: int = 0) -> Array:
    """Points number `skip` onward of a scrambled Sobol sequence, with shape (n, dimensions).

    Each point is uniform on the open unit cube. They are best balanced when n is a power of two.

    Args:
        key: a JAX key.
        n: the number of points. With `skip`, it is below 2**31.
        dimensions: their number of coordinates, up to 21,201.
        skip: how many points of the sequence to pass over.

    Returns:
        The points, one a row.

    Example:
        >>> points = js.sobol(random.key(0), 8, 2)
        >>> sorted((8 * points[:, 0]).astype(int).tolist())
        [0, 1, 2, 3, 4, 5, 6, 7]
    """
    n, dimensions = checks.as_shape(
        (n, checks.as_count("dimensions", dimensions, 1, MAX_DIMENSIONS))
    )
    checks.refuse_oversize((n, dimensions), key)
    n = checks.as_count("n", n, 0, checks.MAX_DRAWS)
    skip = checks.as_count("skip", skip, 0, checks.MAX_DRAWS - n)
    return _points(checks.as_key(key), n, dimensions, skip, checks.default_float())
