"""Ways to fail that a function does not lead towards, each as a half-space that is counted apart.

Widened normals hit a half-space as often in many dimensions as in one. A hit is followed back to the
edge of the event, whose normal there gives the half-space and the likeliest point in it.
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
from jaxsim._montecarlo.margin import Margin
from jaxsim._montecarlo.wide import WIDTH

# The most ways to keep, and the most hits to follow.
WAYS, _MOST_HITS = 4, 48
_HALVINGS = 6
# The step of a finite difference, and how far a half-space starts short of the edge.
_STEP, _ALLOWANCE = 0.02, 0.5
# A way is new if under this share of the known points lie near it. A few may stray there by chance.
_STRAYS = 0.05


class Ways(NamedTuple):
    normals: Array  # (ways, dimensions)
    distances: Array  # from 0 to the edge; inf for a way that was not found

    @classmethod
    def none(cls, count: int, dimensions: int, dtype: np.dtype) -> "Ways":
        return cls(zeros((count, dimensions), dtype), zeros(count, dtype) + np.inf)

    def _beyond(self, z: Array) -> Array:
        return jnp.matmul(z, self.normals.T, precision="highest") - self.distances

    def hold(self, z: Array) -> Array:
        return (self._beyond(z) > -_ALLOWANCE).any(1)


def _find(source: Source, margin: Margin, threshold: Array, known: Array, calls: int) -> Ways:
    """The nearest ways that the `known` points do not lie near."""
    d = margin.dimensions
    count = min(calls // 2 // (d + 1 + _HALVINGS), _MOST_HITS)
    if not count:
        return Ways.none(WAYS, d, source.dtype)
    z = WIDTH * standard.normal(source.with_shape((calls - count * (d + 1 + _HALVINGS), d)))
    hit, index = lax.top_k((margin.at(z) > threshold).astype(z.dtype), count)

    def fails(share: Array) -> Array:
        return margin.at(share[:, None] * z[index]) > threshold

    share = DEVICE.bisect(fails, jnp.ones_like(hit), jnp.zeros_like(hit), _HALVINGS)[0]
    edge = share[:, None] * z[index]
    around = edge[:, None] + _STEP * np.eye(d + 1, d, dtype=z.dtype)
    values = margin.at(around.reshape(-1, d)).reshape(count, d + 1)
    slopes = values[:, :-1] - values[:, -1:]
    slopes /= abs(slopes).max(1, keepdims=True)
    normals = jnp.nan_to_num(slopes / jnp.linalg.norm(slopes, axis=1, keepdims=True))
    distances = (normals * edge).sum(1)
    near = Ways(normals, distances)._beyond(known) >= -3 * _ALLOWANCE
    new = near.astype(z.dtype).mean(0) < _STRAYS

    def nearest(left: Array, _: Array) -> tuple[Array, Ways]:
        j = jnp.argmin(left)
        alike = (normals * normals[j]).sum(1) > 0.9
        return jnp.where(alike, np.inf, left), Ways(normals[j], left[j])

    return scan(
        nearest, jnp.where((hit > 0) & new & (distances > 0), distances, np.inf), np.arange(WAYS)
    )[1]


def _probability(
    source: Source, margin: Margin, threshold: Array, ways: Ways, calls: int
) -> tuple[Array, Array]:
    """That of the event within the half-spaces, and its error, from normals moved to their edges."""
    found = ways.distances < np.inf
    count = jnp.maximum(found.sum(), 1)
    distances = jnp.where(found, ways.distances, 0)
    own = standard.below(source.fork("way").with_shape((calls,)), count.astype(np.uint32))
    z = standard.normal(source.with_shape((calls, margin.dimensions)))
    z += (distances[:, None] * ways.normals)[own]
    gains = jnp.where(found, distances * (ways._beyond(z) + distances / 2), -np.inf)
    logs = jnp.log(count.astype(z.dtype)) - logsumexp(gains, 1)
    logs = jnp.where(ways.hold(z) & (margin.at(z) > threshold), logs, -np.inf)
    top = jnp.where(logs.max() > -np.inf, logs.max(), 0)
    weights = jnp.exp(logs - top)
    return weights.mean() * jnp.exp(top), weights.std() / math.sqrt(calls) * jnp.exp(top)


@functools.partial(jax.jit, static_argnums=4)
def search(
    key: Words, margin: Margin, threshold: Array, known: Array, calls: int
) -> tuple[Ways, tuple[Array, Array]]:
    """The ways that the `known` points do not lie near, and their probability with its error.

    Finding them takes this many calls of the function, and weighing them as many again.
    """
    source = Source.create(key, (), threshold.dtype)
    ways = _find(source.fork("find"), margin, threshold, known, calls)
    return ways, _probability(source.fork("weigh"), margin, threshold, ways, calls)
