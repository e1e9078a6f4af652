"""Distributions on a grid in several dimensions, with a density that is constant or multilinear in
each cell.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.messages import show
from jaxsim._core import standard, table
from jaxsim._core.bits import Source, subkeys
from jaxsim._jax.serialization import storable
from jaxsim._laws.data.piecewise import between, cell_of, linear_density_quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._laws.protocol.vector import Vector, refuse_pathwise_derivative
from jaxsim._math.elementary import (
    clamp,
    log_or_minus_inf,
    with_derivative_of,
    zero_safe_product,
)
from jaxsim._math.search import first_index, take

_WEIGHTS = "the weights of a histogram of several dimensions"

# Rows of a table and their weights. A row is a flat index over the earlier axes.
_Blend = list[tuple[Array, Array]]


@storable
class Axis(NamedTuple):
    """One coordinate. Its tables have the later ones integrated out, and are flat after the batch axes."""

    edges: Array
    widths: Array  # as shares of the whole range, from before the edges were rounded
    heights: Array  # of each bin, or at each point of a grid
    below: Array  # the mass before each edge, in each row
    above: Array  # and after it


class HistogramND(Vector):
    """A histogram in several dimensions."""

    _tag = "Boxes"
    _axes: tuple[Axis, ...]
    _table: table.Table  # over all bins, or all points of a grid
    _log_volume: Array
    _valid: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._valid.shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (len(self._axes),)

    @property
    def support(self) -> Pair:
        lower, upper = (jnp.stack([axis.edges[end] for axis in self._axes]) for end in (0, -1))
        return lower, upper

    @property
    def _float(self) -> np.dtype:
        return self._log_volume.dtype

    @property
    def _sizes(self) -> tuple[int, ...]:
        """The length of the table along each axis."""
        return tuple(axis.widths.size for axis in self._axes)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        return self, self._valid

    def _picked(self, key: Array, shape: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
        """A random entry of the table, as an index along each axis, and a uniform for each axis."""
        keys = subkeys(key, 2)
        flat = table.sample(self._table, keys[0], shape).astype(np.int32)
        source = Source.create(keys[1], shape, self._float)
        index: list[Array] = []
        for size in self._sizes[::-1]:
            index.insert(0, lax.rem(flat, np.int32(size)))
            flat = lax.div(flat, np.int32(size))
        return index, [standard.uniform(source.fork(f"axis {i}")) for i in range(len(index))]

    def _at(self, cells: list[Array], shares: list[Array]) -> Array:
        """The point at these fractions of these cells."""
        parts = zip(self._axes, cells, shares, strict=True)
        return jnp.stack(
            [between(take(a.edges, c), take(a.edges, c + 1), r) for a, c, r in parts], -1
        )

    def _blended(self, rows: _Blend, size: int, cell: Array, r: Array) -> _Blend:
        """The weighted rows of the next axis's table, given the fraction r of a cell along this axis."""
        return [(row * size + cell, weight) for row, weight in rows]

    def _ends(self, rows: _Blend, k: int, cell: Array) -> Pair:
        """The heights at the two ends of a cell of axis k."""
        height = _read(self._axes[k].heights, rows, self._sizes[k], cell)
        return height, height

    def _first_rows(self, like: Array) -> _Blend:
        """The single row of the first axis's table."""
        return [(jnp.zeros(like.shape, np.int32), jnp.ones(like.shape, self._float))]

    def _conditionals(
        self, level_at: Callable[[int, _Blend], tuple[TailProb, Array | None]], like: Array
    ) -> tuple[list[Array], list[Array]]:
        """The inverse Rosenblatt transform: the cell and the fraction of it along each axis, given
        the earlier axes.

        `level_at` gives an axis's tail probability, and its cell if that is already known.
        """
        rows = self._first_rows(like)
        cells: list[Array] = []
        shares: list[Array] = []
        for k, axis in enumerate(self._axes):
            (p, _, upper), cell = level_at(k, rows)
            count = axis.edges.size

            def beyond(
                edge: Array, axis: Axis = axis, rows: _Blend = rows, upper: Array = upper
            ) -> Array:
                below, above = (
                    _read(v, rows, axis.edges.size, edge) for v in (axis.below, axis.above)
                )
                return jnp.where(upper, above, below)

            wanted = p * _read(axis.above, rows, count, 0)
            if cell is None:
                cell = _first_cell(beyond, lax.stop_gradient(wanted), upper, count - 1)
            start, end = self._ends(rows, k, cell)
            mean = jnp.where(start + end > 0, (start + end) / 2, 1)
            share = (wanted - beyond(jnp.where(upper, cell + 1, cell))) / (
                mean * take(axis.widths, cell)
            )
            r = linear_density_quantile(jnp.where(upper, end, start) / mean, clamp(share, 0, 1))
            # Off the edges, where a grid's density may vanish and leave
            # no conditional distribution.
            r = clamp(jnp.where(upper, 1 - r, r), 1e-18, 1 - float(np.finfo(r.dtype).epsneg))
            cells = [*cells, cell]
            shares = [*shares, r]
            rows = self._blended(rows, self._sizes[k], cell, r)
        return cells, shares

    def _found(self, level: TailProb) -> tuple[list[Array], list[Array]]:
        """The cells and fractions that these uniforms map to."""
        level = level.inside()
        return self._conditionals(
            lambda k, _: (jax.tree.map(lambda v: v[..., k], level), None), level.p[..., 0]
        )

    def _height(self, cells: list[Array], shares: list[Array]) -> Array:
        """The density at these fractions of these cells, relative to a uniform one on the box."""
        rows = self._first_rows(shares[0])
        for size, cell, r in zip(self._sizes, cells, shares, strict=True):
            rows = self._blended(rows, size, cell, r)
        return _read(self._axes[-1].heights, rows, 1, 0)

    def _log_prob(self, x: Array) -> Array:
        places = [
            cell_of(axis.edges, x[..., k], axis.edges[-1])[:2] for k, axis in enumerate(self._axes)
        ]
        cells, shares = map(list, zip(*places, strict=True))
        return log_or_minus_inf(self._height(cells, shares)) - self._log_volume

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        refuse_pathwise_derivative(_WEIGHTS, self._axes[-1].heights)
        return self._at(*self._picked(key, shape))

    def _quantile(self, level: TailProb) -> Array:
        refuse_pathwise_derivative(_WEIGHTS, self._axes[-1].heights)
        return self._at(*self._found(level))

    def _spans(self, axis: Axis) -> tuple[Array, Array, Array]:
        """For each entry of the table along an axis: its share of the range, its mean and its variance."""
        width = jnp.diff(axis.edges)
        return axis.widths, axis.edges[:-1] - axis.edges[0] + width / 2, width**2 / 12

    def _masses(self) -> Array:
        """The probability of each entry of the table."""
        weights = (self._spans(axis)[0] for axis in self._axes)
        return self._axes[-1].heights.reshape(self.batch_shape + self._sizes) * math.prod(
            jnp.ix_(*weights)
        )

    def _moments(self) -> Pair:
        """The mean and the variance of each coordinate."""
        masses = self._masses()
        table_axes = range(-len(self._axes), 0)
        found = []
        for k, axis in zip(table_axes, self._axes, strict=True):
            weights = masses.sum([i for i in table_axes if i != k])
            _, centres, spreads = self._spans(axis)
            weights /= weights.sum(-1, keepdims=True)
            mean = (weights * centres).sum(-1)
            found.append(
                (
                    axis.edges[0] + mean,
                    (weights * ((centres - mean[..., None]) ** 2 + spreads)).sum(-1),
                )
            )
        means, variances = zip(*found, strict=True)
        return jnp.stack(means, -1), jnp.stack(variances, -1)

    def _mean(self) -> Array:
        return self._moments()[0]

    def _variance(self) -> Array:
        return self._moments()[1]

    def _entropy(self) -> Array:
        heights = self._axes[-1].heights
        return self._log_volume - zero_safe_product(
            self._masses().reshape(heights.shape), log_or_minus_inf(heights)
        ).sum(-1)

    def __repr__(self) -> str:
        origin = "from_histogram" if type(self) is HistogramND else "from_grid"
        lower, upper = map(show, self.support)
        return f"{origin}(shape={self._sizes}, support=({lower}, {upper}))"


def _read(values: Array, rows: _Blend, length: int, place: Array | int) -> Array:
    """One entry of a flat table, as the weighted sum over these rows of it."""
    first, *rest = (weight * take(values, row * length + place) for row, weight in rows)
    return sum(rest, first)


def _first_cell(beyond: Callable[[Array], Array], wanted: Array, upper: Array, cells: int) -> Array:
    """The cell in which the mass from one side passes what is wanted. It is never an empty one."""

    def reached(cell: Array) -> Array:
        mass = lax.stop_gradient(beyond(cell + 1))
        return jnp.where(upper, mass <= wanted, mass > wanted)

    return first_index(reached, jnp.zeros(wanted.shape, np.int32), cells - 1, max(cells, 2))


class Multilinear(HistogramND):
    """A grid in several dimensions. Its density is a sum of tents, one on each point."""

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(axis.edges.size for axis in self._axes)

    def _blended(self, rows: _Blend, size: int, cell: Array, r: Array) -> _Blend:
        return [
            (row * size + cell + i, weight * share)
            for row, weight in rows
            for i, share in enumerate((1 - r, r))
        ]

    def _ends(self, rows: _Blend, k: int, cell: Array) -> Pair:
        start, end = (_read(self._axes[k].heights, rows, self._sizes[k], cell + i) for i in (0, 1))
        return start, end

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        cells, shares = [], []
        for axis, point, u in zip(
            lax.stop_gradient(self._axes), *self._picked(key, shape), strict=True
        ):
            sides = jnp.pad(axis.widths, 1)
            left = take(sides, point)
            right = take(sides, point + 1)
            before = u * (left + right) < left
            rise = jnp.sqrt(
                jnp.minimum(
                    jnp.where(before, u, 1 - u) * (left + right) / jnp.where(before, left, right), 1
                )
            )
            cells.append(jnp.minimum(jnp.where(before, point - 1, point), axis.widths.size - 1))
            shares.append(jnp.where(before, rise, 1 - rise))

        def level_at(k: int, rows: _Blend) -> tuple[TailProb, Array]:
            axis = self._axes[k]
            cell = cells[k]
            r = shares[k]
            start, end = self._ends(rows, k, cell)
            width = take(axis.widths, cell)
            count = axis.edges.size
            height = start * (1 - r) + end * r
            below = _read(axis.below, rows, count, cell) + width * r * (start + height) / 2
            above = _read(axis.above, rows, count, cell + 1) + width * (1 - r) * (end + height) / 2
            p = jnp.minimum(below, above) / jnp.maximum(below + above, np.finfo(r.dtype).tiny)
            return lax.stop_gradient(TailProb.of(p, above < below)), cell

        # The draws move as conditional quantiles do. Without a derivative this is dead code.
        proxies = self._conditionals(level_at, shares[0])[1]
        return self._at(cells, list(map(with_derivative_of, shares, proxies)))

    def _quantile(self, level: TailProb) -> Array:
        return self._at(*self._found(level))

    def _spans(self, axis: Axis) -> tuple[Array, Array, Array]:
        sides = jnp.pad(jnp.diff(axis.edges), 1)
        shares = jnp.pad(axis.widths, 1)
        left = sides[:-1]
        right = sides[1:]
        spreads = (left * left + left * right + right * right) / 18
        return (
            (shares[:-1] + shares[1:]) / 2,
            axis.edges - axis.edges[0] + (right - left) / 3,
            spreads,
        )

    def _entropy(self) -> Array:
        return Vector._entropy(self)
