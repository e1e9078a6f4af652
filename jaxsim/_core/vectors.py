"""Arithmetic on batches of random vectors and matrices, laid out so that each step is computed once.

XLA would compute a number that belongs to a whole vector again for each of its coordinates, and a
matrix again for each entry of a product.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.layout import LARGE
from jaxsim._jax.fusion_barrier import barrier
from jaxsim._math.products import matmul, row_sums


def scaled_rows(x: Array, factor: Array) -> Array:
    """Each vector along the last axis times its own factor, which has a last axis of 1."""
    return barrier(factor) * x


def unit_rows(x: Array) -> Array:
    """Each vector along the last axis over its Euclidean length."""
    x = barrier(x, inner=min(x.ndim, 2))
    return x / barrier(jnp.sqrt(row_sums(x * x)))


def proportions(x: Array) -> Array:
    """Each vector along the last axis over its sum."""
    x = barrier(x, inner=1, least=LARGE)
    return x / x.sum(axis=-1, keepdims=True)


def lower_triangular(below: Array, diagonal: Array) -> Array:
    """Square matrices with the entries of `below` under the diagonal. `diagonal` is (..., d, 1)."""
    row, column = (lax.broadcasted_iota(np.int32, below.shape, below.ndim - i) for i in (2, 1))
    return jnp.where(row > column, below, jnp.where(row == column, barrier(diagonal), 0))


def gram_of_product(a: Array, b: Array) -> Array:
    """(a b)(a b)^T, for batches of square matrices."""
    product = barrier(matmul(a, barrier(b, inner=2)), inner=2)
    return matmul(product, product.mT)
