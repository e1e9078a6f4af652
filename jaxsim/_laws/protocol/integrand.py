"""The integrand of an expectation, and the test of an integral's error."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks

# An expectation is marked if its estimated error is over this share of the mean size of its values.
_MOST_ERROR = 3e-3
_NOT_CONVERGED = (
    "an expectation did not converge: it may not exist, or come from a pole or from too far in a "
    "tail; truncate the distribution, or use estimate"
)


class Integrand(NamedTuple):
    """A function from points of shape (n, *batch) to values with one more last axis.

    It is `root(x) ** power`, so that a weight can go in before the power overflows. If it may jump,
    `drift` gives zeros with the derivative of the place of a jump at x, also with that last axis.
    """

    root: Callable[[Array], Array]
    power: int = 1
    drift: Callable[[Array], Array] | None = None

    def __call__(self, x: Array) -> Array:
        return self.root(x) ** self.power

    def after(self, step: Callable[[Array], Array]) -> "Integrand":
        """The same function of `step(x)`, for a step that moves no jump."""
        root, power, drift = self
        return Integrand(
            lambda x: root(step(x)), power, drift and (lambda x: drift(lax.stop_gradient(step(x))))
        )


def column(row: np.ndarray, like: Array) -> np.ndarray:
    """A vector reshaped to (n, 1, ..., 1) and cast, so that it broadcasts against `like` along a
    new first axis.
    """
    return row.astype(like.dtype).reshape(-1, *[1] * like.ndim)


def combined_error(errors: Array, scale: Array) -> Array:
    """The root sum of squares of errors along a first axis, relative to `scale`."""
    shares = errors / jnp.where(scale > 0, scale, 1)[None]
    return jnp.sqrt((jnp.where(jnp.isfinite(shares), shares, 0) ** 2).sum(axis=0))


def nan_if_inaccurate(total: Array, error: Array, message: str = _NOT_CONVERGED) -> Array:
    """The total, or NaN with a derivative of NaN where its relative error is over the limit."""
    valid = checks.require(~(lax.stop_gradient(error) > _MOST_ERROR), message)
    return total * jnp.where(valid, 1, np.nan).astype(total.dtype)
