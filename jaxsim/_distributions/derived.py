"""The base of the laws that are made from one other law."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._distributions.base import Distribution
from jaxsim._distributions.level import Pair
from jaxsim._math.elementary import log_subtract


class Derived(Distribution):
    """It is of the same kind as its base, unless it says otherwise."""

    _base: Distribution

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self._base.batch_shape, *(v.shape for v in self._own()))

    @property
    def is_discrete(self) -> bool:
        return self._base.is_discrete

    @property
    def dtype(self) -> np.dtype:
        return self._base.dtype

    @property
    def _float(self) -> np.dtype:
        return self._base._float

    @property
    def _has_atoms(self) -> bool:
        return self._base._has_atoms

    @property
    def _has_density(self) -> bool:
        return self._base._has_density

    @property
    def _resolution(self) -> ArrayLike:
        return self._base._resolution

    def _own(self) -> tuple[Array, ...]:
        """The parameters that broadcast with the base."""
        raise NotImplementedError

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        base, valid = self._base._checked(dtype)
        return self._replace(_base=base), valid

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        if not self._has_atoms:
            return super()._inside(x)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        return jnp.zeros(x.shape, bool), jnp.zeros(x.shape, bool), x  # the base has its own ends


def log_between(start: Pair, end: Pair) -> Array:
    """The log mass between two points, from whichever of their log tails are smaller."""
    from_below = end[0] < start[1]
    return log_subtract(
        jnp.where(from_below, end[0], start[1]), jnp.where(from_below, start[0], end[1])
    )
