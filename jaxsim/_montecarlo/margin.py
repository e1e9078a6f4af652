"""A function of independent variables, as one of standard normals."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._estimate.variables import from_normals, shape_of_normals, trusted
from jaxsim._functions.traced import Traced
from jaxsim._laws.protocol.distribution import Distribution


class Margin(NamedTuple):
    function: Traced
    laws: list[Distribution]

    def _sizes(self) -> list[int]:
        return [math.prod(shape_of_normals(law)) for law in self.laws]

    @property
    def dimensions(self) -> int:
        return sum(self._sizes())

    def at(self, z: Array) -> Array:
        """The value at each row of normals, or NaN where a variable is invalid."""
        parts = jnp.split(z, np.cumsum(self._sizes()[:-1], dtype=int), 1)
        draws = [
            from_normals(law, own.reshape(len(z), *shape_of_normals(law)))
            for law, own in zip(self.laws, parts, strict=True)
        ]
        sound = (trusted(law, x, 1) for law, x in zip(self.laws, draws, strict=True))
        values = jax.vmap(self.function.leaves_at)(*draws)[0].reshape(-1).astype(z.dtype)
        return checks.mark(functools.reduce(jnp.logical_and, sound), values)
