"""The limit-state function: the user's function of independent variables, as one of standard normals."""

import math
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._estimate.variables import draws_are_valid
from jaxsim._functions.traced import Traced
from jaxsim._gradients.model import offsets
from jaxsim._jax.fusion import jit_unfused
from jaxsim._jax.fusion_barrier import input_barrier
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families
from jaxsim._laws.reparameterisation import from_normals, normals_shape


class LimitState(NamedTuple):
    """The user's function, and the distributions of its arguments."""

    function: Traced
    laws: Families[Distribution]

    def _sizes(self) -> list[int]:
        """How many standard normals each variable takes."""
        return self.laws.per_member(
            [math.prod(normals_shape(law)) for law in self.laws.representatives()]
        )

    @property
    def dimensions(self) -> int:
        return sum(self._sizes())

    def at(self, z: Array) -> Array:
        """The value at each row of normals, or NaN where a variable is invalid."""
        return _at(self, z)


@jit_unfused
def _at(limit_state: LimitState, z: Array) -> Array:
    def drawn(law: Distribution, start: Array) -> tuple[Array, Array]:
        shape = normals_shape(law)
        normals = input_barrier(lax.dynamic_slice_in_dim(z, start, math.prod(shape), 1))
        x = from_normals(law, normals.reshape(len(z), *shape))
        return x, draws_are_valid(law, x, 1)

    laws = limit_state.laws
    draws, valid = zip(*laws.by_group(drawn, offsets(limit_state._sizes())), strict=True)
    values = jax.vmap(limit_state.function.leaves_at)(*laws.unstack(draws))[0]
    return checks.mask_invalid(laws.all(valid), values.reshape(-1).astype(z.dtype))
