"""What every copula shares.

A point of the cube is held as a `Level`, so that it keeps its digits near 1 as well as near 0. Its
coordinates lie along a first axis, ahead of the batch axes, which suits a CPU's vectors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._jax.fusion import materialised
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._laws.protocol.vector import Vector
from jaxsim._math.elementary import clamp
from jaxsim._math.products import times


def coordinates_first(level: Level) -> Level:
    return jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), level)


def sum_of_earlier(x: Array) -> Array:
    """Along the coordinates. A CPU runs `cumsum` along a first axis slowly."""
    return times(jnp.tri(len(x), k=-1, dtype=x.dtype), x, 0)


class Copula(Vector):
    """A law on the unit cube whose marginals are uniform. `jaxsim.copula` has the families.

    This class is for annotations and `isinstance`, not for subclassing.
    """

    @property
    def support(self) -> Pair:
        return jnp.zeros(self.event_shape, self._float), jnp.ones(self.event_shape, self._float)

    def _levels(self, source: Source) -> Level:
        """Draws, where the source has a slot for each coordinate of each."""
        return self._conditionals(Level.of(*standard.tail(source)))

    def _conditionals(self, level: Level) -> Level:
        """Each coordinate's quantile given those before it (Rosenblatt 1952)."""
        raise NotImplementedError

    def _log_density(self, level: Level) -> Array:
        raise NotImplementedError

    def _counting(self, like: Array) -> Array:
        """0, 1, ..., d - 1, on an axis ahead of those of this array."""
        return jnp.expand_dims(
            jnp.arange(self.event_shape[0], dtype=self._float), range(1, like.ndim + 1)
        )

    def _source(self, key: Array, shape: tuple[int, ...]) -> Source:
        return Source.create(key, self.event_shape + shape, self._float)

    def _drawn(self, key: Array, shape: tuple[int, ...]) -> Level:
        source = self._source(key, shape)

        def signed() -> Array:  # one number, since a kernel has one output
            p, _, upper = self._levels(source)
            return jnp.where(upper, p, -p)

        p = materialised(signed, source.key.high)
        return Level.of(abs(p), p > 0)

    def _points(self, level: Level) -> Array:
        u, info = level.tails()[0], np.finfo(self._float)
        return jnp.moveaxis(clamp(u, float(info.tiny), 1 - float(info.epsneg)), 0, -1)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._points(self._drawn(key, shape))

    def _quantile(self, level: Level) -> Array:
        return self._points(self._conditionals(coordinates_first(level.inside())))

    def _log_prob(self, x: Array) -> Array:
        level = Level.of(jnp.where(x > 0.5, 1 - x, x), x > 0.5)
        return self._log_density(coordinates_first(level.inside()))

    def _mean(self) -> Array:
        return jnp.asarray(0.5, self._float)

    def _variance(self) -> Array:
        return jnp.asarray(1 / 12, self._float)
