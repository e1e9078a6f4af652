"""Scaled-sigma importance sampling: standard normals with an inflated variance, in all coordinates
or in one.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import counted_loop
from jaxsim._math.elementary import log_add
from jaxsim._montecarlo.rare_event.limit_state import LimitState

WIDTH = 3.0


class Hits(NamedTuple):
    """The weights of the points in the event, in logs."""

    total: Array
    squares: Array
    points: Array  # how many were tried, as a float

    @property
    def log_p(self) -> Array:
        return self.total - jnp.log(jnp.maximum(self.points, 1))

    @property
    def effective(self) -> Array:
        """The number of equal weights that would tell as much."""
        return jnp.where(self.total > -np.inf, jnp.exp(2 * self.total - self.squares), 0)

    @property
    def relative_error(self) -> Array:
        return jnp.sqrt(jnp.maximum(1 / self.effective - 1 / self.points, 0))


def _log_weights(source: Source, limit_state: LimitState, threshold: Array) -> Array:
    size, dimensions = source.shape
    pick = standard.integers_below(
        source.fork("axis").with_shape((size,)), jnp.uint32(2 * dimensions)
    )
    wide = (pick[:, None] >= dimensions) | (pick[:, None] == jnp.arange(dimensions, dtype=U32))
    z = standard.normal(source)
    z = jnp.where(wide, WIDTH * z, z)
    gains = z * z * ((1 - WIDTH**-2) / 2) - math.log(WIDTH)
    mixed = jnp.logaddexp(gains.sum(1), logsumexp(gains, 1) - math.log(dimensions))
    return jnp.where(limit_state.at(z) > threshold, math.log(2) - mixed, -np.inf)


@functools.partial(jax.jit, static_argnums=(3, 4))
def search(
    key: Words,
    limit_state: LimitState,
    threshold: Array,
    size: int,
    most: int,
    first: Array,
    batches: Array,
) -> Hits:
    """Up to `most` batches of `size` points, which are numbered from `first`.

    A NaN, which the function may give this far out, is a miss.
    """
    source = Source.create(key, (), threshold.dtype).fork("wide")

    def step(hits: Hits, i: Array) -> tuple[Hits, Array]:
        batch_source = source.round(first + i.astype(np.int32), (size, limit_state.dimensions))
        due = i.astype(np.int32) < batches
        logs = _log_weights(batch_source, limit_state, threshold)
        logs = jnp.where(due, logs, -np.inf)
        total, squares = (log_add(hits[k], logsumexp((k + 1) * logs)) for k in (0, 1))
        points = jnp.where(due, hits.points + size, hits.points)
        return Hits(total, squares, points), i.astype(np.int32) + 1 < batches

    zero = jnp.zeros((), source.dtype)
    start = Hits(zero - np.inf, zero - np.inf, zero)
    return counted_loop(step, start, most, batches > 0)[0]
