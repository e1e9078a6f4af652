"""A function of independent variables, as one of standard normals."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._estimate.variables import trusted
from jaxsim._functions.traced import Traced
from jaxsim._laws.derived.mixture import VectorMixture
from jaxsim._laws.named.normal import level_of_z
from jaxsim._laws.protocol.distribution import Distribution, invert, marked


def _shape_of_normals(law: Distribution) -> tuple[int, ...]:
    """A mixture of vectors has one more for its choice, or else small moves would keep changing that."""
    if isinstance(law, VectorMixture):
        return (*law.batch_shape, law.event_shape[0] + 1)
    return law.batch_shape + law.event_shape


def _drawn(law: Distribution, z: Array) -> Array:
    if not isinstance(law, VectorMixture):
        return invert(law, level_of_z(z.astype(law._float)), False)
    parts = [invert(d, level_of_z(z[..., 1:].astype(d._float)), False) for d in law._components]
    with jax.numpy_rank_promotion("allow"):
        x = law._chosen(_drawn(law._choice, z[..., 0]), parts)
        return marked(law, law._checked(checks.working_dtype(law._float))[1], x)


class Margin(NamedTuple):
    function: Traced
    laws: list[Distribution]

    def _sizes(self) -> list[int]:
        return [math.prod(_shape_of_normals(law)) for law in self.laws]

    @property
    def dimensions(self) -> int:
        return sum(self._sizes())

    def at(self, z: Array) -> Array:
        """The value at each row of normals, or NaN where a variable is invalid."""
        parts = jnp.split(z, np.cumsum(self._sizes()[:-1], dtype=int), 1)
        draws = [
            _drawn(law, own.reshape(len(z), *_shape_of_normals(law)))
            for law, own in zip(self.laws, parts, strict=True)
        ]
        sound = (trusted(law, x, 1) for law, x in zip(self.laws, draws, strict=True))
        values = jax.vmap(self.function.leaves_at)(*draws)[0].reshape(-1).astype(z.dtype)
        return checks.mark(functools.reduce(jnp.logical_and, sound), values)
