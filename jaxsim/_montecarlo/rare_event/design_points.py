"""Design points: failure regions that subset simulation would not find, each estimated by
importance sampling.

Normals with an inflated variance hit a half-space as often in many dimensions as in one. A hit is
bisected back to the limit-state surface. The gradient there gives a half-space and its design
point, which is its likeliest point.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.words import Words
from jaxsim._functions.backend import DEVICE
from jaxsim._jax.control import scan
from jaxsim._jax.tracing import zeros
from jaxsim._montecarlo.rare_event.limit_state import LimitState
from jaxsim._montecarlo.rare_event.scaled_sigma import WIDTH

# The most half-spaces to keep, and the most hits to follow.
MAX_HALF_SPACES, _MOST_HITS = 4, 48
_HALVINGS = 6
# The step of a finite difference, and how far a half-space starts short of the edge.
_STEP, _ALLOWANCE = 0.02, 0.5
# A half-space is new if under this share of the known points lie near it. A few may stray
# there by chance.
_STRAYS = 0.05


class HalfSpaces(NamedTuple):
    """Half-spaces, each a unit normal and a distance from the origin."""

    normals: Array  # (ways, dimensions)
    distances: Array  # from 0 to the edge; inf for one that was not found

    @classmethod
    def none(cls, count: int, dimensions: int, dtype: np.dtype) -> "HalfSpaces":
        """Placeholders for this many half-spaces that were not found."""
        return cls(zeros((count, dimensions), dtype), zeros(count, dtype) + np.inf)

    def _beyond(self, z: Array) -> Array:
        """How far each row of z lies inside each half-space."""
        return jnp.matmul(z, self.normals.T, precision="highest") - self.distances

    def contain(self, z: Array) -> Array:
        """Whether each row of z is in any half-space, or nearly."""
        return (self._beyond(z) > -_ALLOWANCE).any(1)


def _find(
    source: Source, limit_state: LimitState, threshold: Array, known: Array, calls: int
) -> HalfSpaces:
    """The nearest failure half-spaces that the `known` points do not lie near."""
    d = limit_state.dimensions
    count = min(calls // 2 // (d + 1 + _HALVINGS), _MOST_HITS)
    if not count:
        return HalfSpaces.none(MAX_HALF_SPACES, d, source.dtype)
    z = WIDTH * standard.normal(source.with_shape((calls - count * (d + 1 + _HALVINGS), d)))
    hit, index = lax.top_k((limit_state.at(z) > threshold).astype(z.dtype), count)

    def fails(share: Array) -> Array:
        return limit_state.at(share[:, None] * z[index]) > threshold

    share = DEVICE.bisect(fails, jnp.ones_like(hit), jnp.zeros_like(hit), _HALVINGS)[0]
    edge = share[:, None] * z[index]
    around = edge[:, None] + _STEP * np.eye(d + 1, d, dtype=z.dtype)
    values = limit_state.at(around.reshape(-1, d)).reshape(count, d + 1)
    slopes = values[:, :-1] - values[:, -1:]
    slopes /= abs(slopes).max(1, keepdims=True)
    normals = jnp.nan_to_num(slopes / jnp.linalg.norm(slopes, axis=1, keepdims=True))
    distances = (normals * edge).sum(1)
    near = HalfSpaces(normals, distances)._beyond(known) >= -3 * _ALLOWANCE
    new = near.astype(z.dtype).mean(0) < _STRAYS

    def nearest(left: Array, _: Array) -> tuple[Array, HalfSpaces]:
        j = jnp.argmin(left)
        alike = (normals * normals[j]).sum(1) > 0.9
        return jnp.where(alike, np.inf, left), HalfSpaces(normals[j], left[j])

    return scan(
        nearest,
        jnp.where((hit > 0) & new & (distances > 0), distances, np.inf),
        np.arange(MAX_HALF_SPACES),
    )[1]


def _probability(
    source: Source, limit_state: LimitState, threshold: Array, half_spaces: HalfSpaces, calls: int
) -> tuple[Array, Array]:
    """The probability of failure within the half-spaces, and its standard error, by importance
    sampling from a mixture of normals centred on the design points.
    """
    found = half_spaces.distances < np.inf
    count = jnp.maximum(found.sum(), 1)
    distances = jnp.where(found, half_spaces.distances, 0)
    component = standard.integers_below(
        source.fork("way").with_shape((calls,)), count.astype(np.uint32)
    )
    z = standard.normal(source.with_shape((calls, limit_state.dimensions)))
    z += (distances[:, None] * half_spaces.normals)[component]
    gains = jnp.where(found, distances * (half_spaces._beyond(z) + distances / 2), -np.inf)
    logs = jnp.log(count.astype(z.dtype)) - logsumexp(gains, 1)
    logs = jnp.where(half_spaces.contain(z) & (limit_state.at(z) > threshold), logs, -np.inf)
    top = jnp.where(logs.max() > -np.inf, logs.max(), 0)
    weights = jnp.exp(logs - top)
    return weights.mean() * jnp.exp(top), weights.std() / math.sqrt(calls) * jnp.exp(top)


@functools.partial(jax.jit, static_argnums=4)
def search(
    key: Words, limit_state: LimitState, threshold: Array, known: Array, calls: int
) -> tuple[HalfSpaces, tuple[Array, Array]]:
    """The half-spaces that the `known` points do not lie near, and their failure probability with
    its error.

    Finding them takes this many calls of the function, and weighing them as many again.
    """
    source = Source.create(key, (), threshold.dtype)
    half_spaces = _find(source.fork("find"), limit_state, threshold, known, calls)
    return half_spaces, _probability(
        source.fork("weigh"), limit_state, threshold, half_spaces, calls
    )
