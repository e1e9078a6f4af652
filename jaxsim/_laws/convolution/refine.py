"""Adaptive piecewise polynomial interpolation of a CDF.

Each cell interpolates the smaller tail at six Chebyshev-Lobatto points, so both tails keep their
relative accuracy. The last two Chebyshev coefficients estimate its error, and a cell that is not
accurate enough is cut at its six points.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsim._functions.backend import Backend
from jaxsim._laws.convolution.table import TAIL_TOLERANCE, CdfCells, Tails, added
from jaxsim._laws.protocol.tail_prob import Pair

D = TypeVar("D")
T = TypeVar("T")

_DEGREE = 5
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
# A cell's error should be under this, and under this share of its tail probability.
_ATOL, _RTOL = 1e-7, 2e-4
# No cell is refined for an error below this.
LEAST_TAIL = 1e-20
# Six points could miss a feature in a cell with more mass than this.
_MOST_MASS = 1 / 16
# A cell that spans fewer floats than this is linear, and its error is the rounding of x.
_FEWEST_FLOATS = 64
# Under a trace: how many rounds there may be, and how many cells each cuts.
_ROUNDS, _CUTS = 12, 32
# For concrete parameters: the most rounds, and the most cells.
_HOST_ROUNDS, _HOST_CELLS = 48, 2**15


class _Samples(NamedTuple):
    """The points of each cell and the tails there, with the axes (batch, cell, point)."""

    x: Array
    tails: Tails


class Interpolant(NamedTuple):
    """The cells, and for each a bound on its error."""

    cells: CdfCells
    errors: Array

    def tail_errors(self, ops: Backend, before: Array, after: Array) -> Pair:
        """The `lower_error` and `upper_error` of a table. The atoms add `before` and `after` to
        the tails of each cell."""
        xp = ops.xp
        below = self.cells.below[..., :-1] + before
        above = self.cells.above[..., 1:] + after
        lower, upper = (
            xp.where(self.errors > TAIL_TOLERANCE * tail, self.errors, 0).max(-1)
            for tail in (below, above)
        )
        return lower + abs(self.cells.below[..., 0]), upper + abs(self.cells.above[..., -1])


def around(ops: Backend, x: Array, dtype: np.dtype, slack: Array | float = 0.0) -> Array:
    """Edges just to each side of points where the density may jump.

    The jump is then in a cell too narrow to matter, even for a derivative that moves it.
    """
    info = np.finfo(dtype)
    step = 2 * slack + 4 * float(info.eps) * abs(x) + 4 * float(info.tiny)
    return ops.xp.concatenate([x - step, x + step], -1)


def _points(ops: Backend, edges: Array, dtype: np.dtype) -> Array:
    """The points of the cells between these edges, rounded to `dtype`."""
    left, right = edges[..., :-1, None], edges[..., 1:, None]
    x = left + _NODES[:-1].astype(edges.dtype) * (right - left)
    return ops.xp.concatenate([x, right], -1).astype(dtype).astype(edges.dtype)


def _fit(ops: Backend, samples: _Samples, dtype: np.dtype) -> tuple[list[Array], Array]:
    """Each cell's coefficients by Newton's divided differences, and the error of interpolation."""
    xp = ops.xp
    x, (below, above, _) = samples
    info = np.finfo(dtype)
    width = x[..., -1] - x[..., 0]
    spacing = float(info.eps) * abs(x).max(-1) + float(info.tiny)
    narrow = width < _FEWEST_FLOATS * spacing
    from_below = below[..., :1] < above[..., -1:]
    rise = xp.where(from_below, below - below[..., :1], above[..., :1] - above)
    t = (x - x[..., :1]) / xp.where(narrow, 1, width)[..., None]
    t = xp.where(narrow[..., None], _NODES.astype(x.dtype), t)
    newton, differences = [], rise
    for order in range(1, _DEGREE + 1):
        differences = xp.diff(differences) / (t[..., order:] - t[..., :-order])
        newton.append(differences[..., 0])
    powers = [newton[-1]]
    for k in range(_DEGREE - 1, 0, -1):  # multiply by t - t[k], and add the next coefficient
        pairs = zip([newton[k - 1], *powers], [*powers, 0], strict=True)
        powers = [a - t[..., k] * b for a, b in pairs]
    linear = [rise[..., -1], *[0] * (_DEGREE - 1)]
    powers = [xp.where(narrow, a, b) for a, b in zip(linear, powers, strict=True)]
    chebyshev = abs(powers[4]) / 2**9 + abs(powers[3] + 2.5 * powers[4]) / 2**7
    rounding = spacing * abs(rise[..., -1]) / xp.where(narrow, 1, width)
    return powers, xp.maximum(chebyshev - rounding, 0)


def _refinement_priority(ops: Backend, samples: _Samples, dtype: np.dtype) -> Array:
    """The error of each cell that should be cut, 1 for one with too much mass, and else 0."""
    xp = ops.xp
    powers, error = _fit(ops, samples, dtype)
    below, above, noise = samples.tails
    tail = xp.minimum(below[..., 0], above[..., -1])
    tolerance = xp.minimum(_ATOL, _RTOL * abs(tail)) + noise.max(-1) + LEAST_TAIL
    heavy = (added(powers) > _MOST_MASS) & (powers[-1] != 0)
    return xp.where(heavy, 1, xp.where(error > tolerance, error, 0))


def _taken(tree: T, cells: Array) -> T:
    """These cells of each leaf, for each member of the batch."""
    rows = np.arange(len(cells))[:, None]
    return jax.tree.map(lambda v: v[rows, cells], tree)


def interpolate(
    ops: Backend,
    evaluate: Callable[[D, Array], Tails],
    data: D,
    edges: Array,
    dtype: np.dtype,
) -> Interpolant:
    """Interpolate the tails that `evaluate(data, x)` gives, for a batch of distributions.

    Args:
        ops: the backend.
        evaluate: takes points with the axes (batch, cell, point). It may skip cells with no width.
        data: all that the result is differentiated in. The edges have no derivative.
        edges: the first edges, in any order, with a row for each member of the batch.
        dtype: that of the distribution. Every point is exact in it.
    """
    xp = ops.xp
    fixed = ops.detach(data)
    largest = float(np.finfo(dtype).max) / 4
    edges = xp.sort(xp.clip(ops.detach(edges), -largest, largest), -1)
    # Cutting a cell makes its six points into edges. So each six of the first edges start as the points
    # of a cell, with the highest priority, 2. One loop then does all the evaluating.
    first = -(-(edges.shape[-1] - 1) // _DEGREE)
    rounds = ops.choose(_HOST_ROUNDS, _ROUNDS + -(-first // _CUTS))
    room = ops.concrete(first, first + rounds * _CUTS * (_DEGREE - 1))
    x = edges[:, np.minimum(_DEGREE * np.c_[:room] + np.arange(_DEGREE + 1), edges.shape[-1] - 1)]

    def cut(state: tuple[_Samples, Array]) -> tuple[tuple[_Samples, Array], Array]:
        order = xp.argsort(-state[1], -1)
        count = max(ops.concrete((state[1] > 0).sum(-1).max(), _CUTS), 1)
        x = _points(ops, _taken(state[0].x, order[:, :count]), dtype)
        x = x.reshape(len(x), -1, _DEGREE + 1)
        new = _Samples(x, evaluate(fixed, x))
        parts = _taken(state, order[:, count:]), (new, _refinement_priority(ops, new, dtype))
        state = jax.tree.map(lambda *v: xp.concatenate(v, 1), *parts)
        used = state[0].x[..., -1] > state[0].x[..., 0]
        order = xp.argsort(xp.where(used, state[0].x[..., 0], np.inf), -1)
        state = _taken(state, order[:, : max(ops.concrete(used.sum(-1).max(), room), 1)])
        return state, (state[1] > 0) & (state[1].shape[1] < _HOST_CELLS)

    start = _Samples(x, Tails.zeros(ops, x)), 2 * (x[..., -1] > x[..., 0]).astype(x.dtype)
    x, tails = ops.loop(cut, start, rounds)[0]
    tails = ops.with_derivative_of(tails, lambda: evaluate(data, x))
    return _finished(ops, _Samples(x, tails), dtype)


def _finished(ops: Backend, samples: _Samples, dtype: np.dtype) -> Interpolant:
    """The interpolant of cells that are in order."""
    xp = ops.xp
    x, tails = samples
    powers, errors = _fit(ops, samples, dtype)
    used = x[..., -1] > x[..., 0]
    last = xp.maximum(used.sum(-1, keepdims=True) - 1, 0)

    def at_edges(v: Array) -> Array:
        end = xp.take_along_axis(v[..., -1], last, -1)
        return xp.concatenate([xp.where(used, v[..., 0], end), end], -1)

    cells = CdfCells(
        edges=at_edges(x),
        below=at_edges(tails.below),
        above=at_edges(tails.above),
        coefficients=tuple(xp.where(used, c, 0) for c in powers),
    )
    return Interpolant(cells, ops.detach(xp.where(used, errors + tails.error.max(-1), 0)))
