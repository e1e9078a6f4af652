"""Finite mixtures of laws of vectors."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import subkeys
from jaxsim._distributions.base import Distribution
from jaxsim._distributions.edges import quantile
from jaxsim._distributions.level import Level
from jaxsim._distributions.mixture import Mixture
from jaxsim._distributions.moments import Integrand
from jaxsim._distributions.vector import Vector, without_path
from jaxsim._math.elementary import log, power_below
from jaxsim._math.search import search, take

_WEIGHTS = "the weights of a mixture of vectors"


class VectorMixture(Vector, Mixture):
    """A mixture of laws of vectors. Its weights reach a mean by their score."""

    _is_scored = True

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._components[0].event_shape

    @property
    def _bounded_axes(self) -> tuple[tuple[bool, bool], ...]:
        ends = np.all([cast(Vector, d)._bounded_axes for d in self._components], axis=0)
        return tuple((bool(lower), bool(upper)) for lower, upper in ends)

    def _chosen_by(self, level: Level) -> tuple[Array, Level]:
        """A component, and a level whose first coordinate is uniform again.

        The choice goes by the place of that coordinate within its octave, so every component
        keeps both its tails at the ends of the unit interval.
        """
        choice, level = lax.stop_gradient(self._choice), level.inside()
        first = lax.stop_gradient(level.p[..., 0])
        octave = power_below(jnp, jnp.maximum(first, np.finfo(first.dtype).tiny))
        place = jnp.clip(first / octave - 1, 0, 1).astype(choice._float)
        cell = search(lambda read: read(choice._below) > place, choice._cells, place.shape)
        start = jnp.where(cell > 0, take(choice._below, cell - 1), 0)
        stretch = 1 / (take(choice._below, cell) - start).astype(first.dtype)
        p = jnp.minimum(
            octave + (level.p[..., 0] - octave * (1 + start.astype(first.dtype))) * stretch,
            2 * octave,
        )
        p = jnp.maximum(p, octave)
        return cell, Level(
            level.p.at[..., 0].set(p), level.log_p.at[..., 0].set(log(p)), level.upper
        )

    def _scored_quantile(self, level: Level) -> tuple[Array, Array | None]:
        cell, own = self._chosen_by(level)
        return self._chosen(
            cell, [d._scored_quantile(own.astype(d._float)) for d in self._components]
        )

    def _quantile(self, level: Level) -> Array:
        without_path(_WEIGHTS, self._choice)
        cell, own = self._chosen_by(level)
        return self._chosen(
            cell, [(quantile(d, own.astype(d._float)), None) for d in self._components]
        )[0]

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        without_path(_WEIGHTS, self._choice)
        keys = subkeys(key, len(self._components) + 1)
        draws = [(d._sample(keys[i], shape), None) for i, d in enumerate(self._components)]
        return self._chosen(self._choice._sample(keys[-1], shape), draws)[0]

    def _expect(self, values: Integrand) -> Array:
        return Distribution._expect(self, values)
