"""Minimax tilting (Botev 2017): an envelope for a normal distribution in a box.

The coordinates are drawn in turn, each from a normal that is cut to what the earlier ones leave of
the box. Shifting those normals leaves a weight that is a product of log-concave factors, and each
factor has its peak at a known place for any shifts of the form used here. So the draws are exact
however well the shifts are solved for, which sets only the acceptance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._jax.control import counted_loop, scan
from jaxsim.random._truncated_normal import interval

_MOST_STEPS = 60
# Each of Newton's steps is tried at these lengths.
_LENGTHS = 0.5 ** np.arange(12)
# The solution is good enough once it is this close, in deviations of each cut normal.
_CLOSE = 1e-2


class Envelope(NamedTuple):
    """Coordinate k is `scale[k] * (z[k] + coupling[k] @ z)`, and z[k] - tilt[k] is a cut normal."""

    places: Array  # where each coordinate of the user's comes in the order of drawing
    scale: Array
    coupling: Array
    lower: Array  # the bounds over the scale, and their distance
    upper: Array
    width: Array
    tilt: Array
    peak: Array  # the shift of its bounds at which a factor is largest
    log_mass: Array  # what `interval` gives there
    mean: Array


def _ordered(factor: Array, lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    """An order that takes the least likely coordinate next (Gibson, Glasbey and Elston 1994), and
    the Cholesky factor for it.
    """

    def step(
        state: tuple[Array, Array, Array], _: Array
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        rows, shift, used = state
        spread = jnp.where(used, 1, jnp.sqrt((rows * rows).sum(1)))
        a, b = (lower - shift) / spread, (upper - shift) / spread
        log_mass, mean = interval(a, b, width / spread)
        log_mass -= jnp.clip(0, a, b) ** 2 / 2
        j = jnp.argmin(jnp.where(used, np.inf, jnp.nan_to_num(log_mass))).astype(np.int32)
        axis = rows[j] / spread[j]
        column = jnp.where(used, 0, rows @ axis)
        rows -= jnp.outer(column, axis)
        return (rows, shift + column * mean[j], used.at[j].set(True)), (j, column)

    start = factor, jnp.zeros_like(lower), jnp.zeros(lower.shape, bool)
    order, columns = scan(step, start, lower)[1]
    return order, columns.T[order]


def _peaks(unit: Array, lower: Array, upper: Array, width: Array) -> Array:
    """The saddle point: the shifts s = (unit @ unit.T - I) @ mean(s), by damped Newton steps in
    several dimensions.
    """
    cov = unit @ unit.T

    def gap(s: Array) -> tuple[Array, Array]:
        """What is left of that equation, and the cut normals' variances."""
        a, b = lower - s, upper - s
        log_mass, mean = interval(a, b, width)
        level = jnp.clip(0, a, b) ** 2 / 2 - log_mass
        ends = [jnp.where(jnp.isinf(x), 0, (x - mean) * jnp.exp(level - x * x / 2)) for x in (a, b)]
        most = jnp.minimum(width * width / 12, 1 / jnp.maximum(jnp.maximum(a, -b), 1) ** 2)
        variance = jnp.clip(1 + (ends[0] - ends[1]) / (2 * np.pi) ** 0.5, most / 6, most)
        return s + mean - cov @ mean, jnp.where(most < 0.01, most, variance)

    def step(s: Array, _: Array) -> tuple[Array, Array]:
        left, variance = gap(s)
        jacobian = jax.scipy.linalg.lu_factor(jnp.diag(variance) + cov * (1 - variance))
        move = jax.scipy.linalg.lu_solve(jacobian, left)
        # The next step that each length would leave is a measure that no scaling changes.
        lengths = jnp.asarray(_LENGTHS, s.dtype)
        later = jax.vmap(lambda t: jax.scipy.linalg.lu_solve(jacobian, gap(s - t * move)[0]))(
            lengths
        )
        better = (later * later).sum(1) < (1 - lengths / 4) * (move * move).sum()
        far = jnp.maximum(abs(move) * jnp.sqrt(variance), abs(left) * jnp.sqrt(1 - variance))
        go = better.any() & (far > _CLOSE).any()
        return jnp.where(go, s - lengths[jnp.argmax(better)] * move, s), go

    return counted_loop(step, jnp.zeros_like(lower), _MOST_STEPS)[0]


def envelope(factor: Array, lower: Array, upper: Array, width: Array) -> Envelope:
    """The minimax tilting for `factor @ z` between bounds that are `width` apart."""
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        size = abs(factor).max(1)
        order, triangle = _ordered(factor / size[:, None], lower / size, upper / size, width / size)
        unit = triangle / jnp.diagonal(triangle)[:, None]
        scale = jnp.diagonal(triangle) * size[order]
        coupling = jnp.tril(unit, -1)
        lower, upper, width = (v[order] / scale for v in (lower, upper, width))
        peak = _peaks(unit, lower, upper, width)
        log_mass, mean = interval(lower - peak, upper - peak, width)
        places = jnp.argsort(order).astype(np.int32)
        tilt = mean @ coupling
        return Envelope(places, scale, coupling, lower, upper, width, tilt, peak, log_mass, mean)
