"""What every copula shares.

A point of the cube is held as a `TailProb`, so that it keeps its digits near 1 as well as near 0.
Its coordinates lie along a first axis, ahead of the batch axes, which suits a CPU's vectors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.layout import drawn_once
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._laws.protocol.vector import Vector
from jaxsim._math.elementary import clamp
from jaxsim._math.products import matvec


def coordinates_first(level: TailProb) -> TailProb:
    """Move the coordinates from the last axis to the first."""
    return jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), level)


def sum_of_earlier(x: Array) -> Array:
    """The exclusive cumulative sum along the coordinates, as a product, since `cumsum` on a first
    axis is slow.
    """
    return matvec(jnp.tri(len(x), k=-1, dtype=x.dtype), x, 0)


class Copula(Vector):
    """A distribution on the unit cube whose marginals are uniform. `jaxsim.copula` has the
    families.

    This class is for annotations and `isinstance`, not for subclassing.
    """

    @property
    def support(self) -> Pair:
        return jnp.zeros(self.event_shape, self._float), jnp.ones(self.event_shape, self._float)

    def _levels(self, source: Source) -> TailProb:
        """Draws of the uniforms. The source has a slot for each coordinate of each draw."""
        return self._conditionals(TailProb.of(*standard.tail(source)))

    def _conditionals(self, level: TailProb) -> TailProb:
        """The inverse Rosenblatt transform: each coordinate's quantile, given those before it."""
        raise NotImplementedError

    def _log_density(self, level: TailProb) -> Array:
        """The log density at points whose coordinates lie along a first axis."""
        raise NotImplementedError

    def _coordinate_index(self, like: Array) -> Array:
        """0, 1, ..., d - 1, on an axis ahead of those of this array."""
        return jnp.expand_dims(
            jnp.arange(self.event_shape[0], dtype=self._float), range(1, like.ndim + 1)
        )

    def _source(self, key: Array, shape: tuple[int, ...]) -> Source:
        """A source with a slot for each coordinate of each draw."""
        return Source.create(key, self.event_shape + shape, self._float)

    def _drawn(self, key: Array, shape: tuple[int, ...]) -> TailProb:
        """`_levels` from a key, computed once."""
        source = self._source(key, shape)

        def signed() -> Array:  # one number, since a kernel has one output
            p, _, upper = self._levels(source)
            return jnp.where(upper, p, -p)

        p = drawn_once(source, signed)
        return TailProb.of(abs(p), p > 0)

    def _points(self, level: TailProb) -> Array:
        """From tail probabilities to points strictly inside the cube, with coordinates last."""
        u = level.tails()[0]
        info = np.finfo(self._float)
        return jnp.moveaxis(clamp(u, float(info.tiny), 1 - float(info.epsneg)), 0, -1)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._points(self._drawn(key, shape))

    def _quantile(self, level: TailProb) -> Array:
        return self._points(self._conditionals(coordinates_first(level.inside())))

    def _log_prob(self, x: Array) -> Array:
        level = TailProb.of(jnp.where(x > 0.5, 1 - x, x), x > 0.5)
        return self._log_density(coordinates_first(level.inside()))

    def _mean(self) -> Array:
        return jnp.asarray(0.5, self._float)

    def _variance(self) -> Array:
        return jnp.asarray(1 / 12, self._float)
