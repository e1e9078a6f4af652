"""A function of independent variables, as one of standard normals."""

import math
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._estimate.variables import trusted
from jaxsim._functions.traced import Traced
from jaxsim._gradients.model import offsets
from jaxsim._jax.fusion import apart
from jaxsim._jax.storing import staged
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families
from jaxsim._laws.reparameterisation import from_normals, normals_shape


class Margin(NamedTuple):
    function: Traced
    laws: Families[Distribution]

    def _sizes(self) -> list[int]:
        return self.laws.per_member(
            [math.prod(normals_shape(law)) for law in self.laws.representatives()]
        )

    @property
    def dimensions(self) -> int:
        return sum(self._sizes())

    def at(self, z: Array) -> Array:
        """The value at each row of normals, or NaN where a variable is invalid."""
        return _at(self, z)


@apart
def _at(margin: Margin, z: Array) -> Array:
    def drawn(law: Distribution, start: Array) -> tuple[Array, Array]:
        shape = normals_shape(law)
        own = staged(lax.dynamic_slice_in_dim(z, start, math.prod(shape), 1))
        x = from_normals(law, own.reshape(len(z), *shape))
        return x, trusted(law, x, 1)

    laws = margin.laws
    draws, valid = zip(*laws.by_group(drawn, offsets(margin._sizes())), strict=True)
    values = jax.vmap(margin.function.leaves_at)(*laws.unstack(draws))[0]
    return checks.mark(laws.all(valid), values.reshape(-1).astype(z.dtype))
