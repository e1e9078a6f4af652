"""Products and sums along short axes, which a CPU computes best unrolled."""

import jax.numpy as jnp
from jax import Array

# For vectors this short, with this many numbers in all, a fused sum is several times faster than a
# matrix product.
_UNROLLED_UP_TO = 8
_UNROLLED_FROM = 2**14


def matvec(matrix: Array, z: Array, axis: int = -1) -> Array:
    """A matrix times vectors that lie along the last axis of z, or with `axis=0` along the first."""
    if z.shape[axis] > _UNROLLED_UP_TO or z.size < _UNROLLED_FROM:
        return jnp.einsum(
            "...ij,...j->...i" if axis else "...ij,j...->i...", matrix, z, precision="highest"
        )
    if axis:
        first, *rest = (matrix[..., j] * z[..., j, None] for j in range(z.shape[-1]))
    else:
        columns = jnp.expand_dims(
            jnp.moveaxis(matrix, (-1, -2), (0, 1)), range(2, z.ndim - matrix.ndim + 3)
        )
        first, *rest = (column * coordinate for column, coordinate in zip(columns, z, strict=True))
    return sum(rest, first)


def row_sums(x: Array) -> Array:
    """The sums along a last axis, which is kept."""
    if x.shape[-1] > _UNROLLED_UP_TO:
        return x.sum(-1, keepdims=True)
    first, *rest = (x[..., j : j + 1] for j in range(x.shape[-1]))
    return sum(rest, first)


def matmul(a: Array, b: Array) -> Array:
    """a @ b, for batches of square matrices with equally many axes."""
    if a.shape[-1] > _UNROLLED_UP_TO:
        return jnp.matmul(a, b, precision="highest")
    first, *rest = (a[..., j, None] * b[..., j, None, :] for j in range(a.shape[-1]))
    return sum(rest, first)
