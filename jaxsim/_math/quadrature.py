"""Gauss-Legendre quadrature on (0, 1)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsim._jax.control import scan


def gauss_legendre(count: int, dtype: DTypeLike) -> np.ndarray:
    """The rule with this many nodes, as rows of a node and its weight."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.stack([(nodes + 1) / 2, weights / 2], axis=1).astype(dtype)


def integrate(function: Callable[[Array], Array], count: int, like: Array) -> Array:
    """The integral over (0, 1) of a function whose values have the shape and dtype of `like`.

    It takes one node at a time, so its memory does not grow with `count`.
    """

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * function(node[0]), None

    return scan(add, jnp.zeros_like(like), gauss_legendre(count, like.dtype))[0]
