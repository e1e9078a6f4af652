"""Distributions whose density is piecewise constant or piecewise linear."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.messages import show
from jaxsim._core import standard
from jaxsim._core.bits import Source, subkeys
from jaxsim._laws.data.discrete import Discrete
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_prob
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.integrand import Integrand, combined_error, nan_if_inaccurate
from jaxsim._laws.protocol.solve import implicit_quantile, solve_quantile
from jaxsim._laws.protocol.sums import weighted_sum
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import (
    clamp,
    log_or_minus_inf,
    only_derivative,
    polynomial,
    safe_sqrt,
    zero_safe_product,
)
from jaxsim._math.quadrature import gauss_legendre
from jaxsim._math.search import search, take

# An expectation cuts the cells into at least this many panels in all.
_PANELS = 2**15
_STEEP = 20  # a change between two nodes of this many times those beside it is a jump


def linear_density_quantile(start: Array, share: Array) -> Array:
    """The quantile at `share` of the linear density on [0, 1] that runs from `start` to 2 - start."""
    divisor = start + safe_sqrt(jnp.maximum(start * start + 4 * (1 - start) * share, 0))
    return 2 * share / jnp.where(divisor > 0, divisor, 1)


def between(left: Array, right: Array, r: Array) -> Array:
    """The point this far along a cell. It stays off the right edge, which belongs to the next."""
    x = left + r * (right - left)
    info = np.finfo(left.dtype)
    last = right - jnp.maximum(abs(right) * (0.6 * float(info.eps)), info.tiny)  # the float before
    return clamp(x, left, jnp.maximum(last, left))


def cell_of(edges: Array, x: Array, last: Array) -> tuple[Array, Array, Array]:
    """The cell of x, and the shares of its width that lie before and after x."""
    top = x >= last  # the cell that ends there holds its right edge too

    def reached(read: Callable[[Array], Array]) -> Array:
        right = read(edges[..., 1:])
        return (right > x) | top & (right == x)

    cell = search(reached, edges.shape[-1] - 1, x.shape)
    left = take(edges, cell)
    right = take(edges, cell + 1)
    width = jnp.where(right > left, right - left, 1)
    return cell, (x - left) / width, (right - x) / width


def gaps_among(empty: Array, below: Array, above: Array) -> Array:
    """The empty cells that have mass on both sides."""
    return empty & (below > 0) & (above > 0)


class Piecewise(Distribution):
    """A piecewise constant or linear density. Build one with `from_histogram` or `from_grid`."""

    _cells: Discrete
    _edges: Array
    _log_widths: Array  # from before the edges were rounded
    _heights: Pair | None  # at each end of a cell, over its mean height; None if level
    _support: Pair
    _valid: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._cells.batch_shape

    @property
    def support(self) -> Pair:
        return self._support

    @property
    def _float(self) -> np.dtype:
        return self._edges.dtype

    @property
    def _traits(self) -> Traits:
        table = self._cells
        return Traits.plain((True, True))._replace(
            resolution=lambda: float(np.finfo(self._float).tiny),
            gaps=lambda: gaps_among(table._log_p == -np.inf, table._below, table._above).any(),
        )

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        return self, self._valid

    def _bounds(self, cell: Array) -> Pair:
        """A cell's two edges."""
        return take(self._edges, cell), take(self._edges, cell + 1)

    def _ends(self, cell: Array) -> Pair:
        """The density at a cell's two edges, over its mean density."""
        if self._heights is None:
            return jnp.ones(cell.shape, self._float), jnp.ones(cell.shape, self._float)
        return take(self._heights[0], cell), take(self._heights[1], cell)

    def _masses(self, cell: Array) -> tuple[Array, Array, Array]:
        """The mass before a cell, in it, and after it."""
        table = self._cells
        before = jnp.where(cell > 0, take(table._below, cell - 1), 0)
        logs = take(table._log_p, cell)
        none = only_derivative(take(table._below, cell) - before)
        return before, jnp.where(logs > -np.inf, jnp.exp(logs), none), take(table._above, cell)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        keys = subkeys(key, 2)
        detached = lax.stop_gradient(self)
        cell = detached._cells._sample(keys[0], shape).astype(np.int32)
        r = standard.uniform(Source.create(keys[1], shape, self._float))
        if detached._heights is not None:
            r = linear_density_quantile(take(detached._heights[0], cell), r)
        x = between(*detached._bounds(cell), r)
        return implicit_quantile(self, jnp.zeros_like(x), x)

    def _log_prob(self, x: Array) -> Array:
        cell, r, rest = cell_of(self._edges, x, self._support[1])
        logs = take(self._cells._log_p, cell)
        start, end = self._ends(cell)
        slope = 0 if self._heights is None else log_or_minus_inf(start * rest + end * r)
        return jnp.where(logs > -np.inf, logs - take(self._log_widths, cell) + slope, -np.inf)

    def _tails(self, x: Array) -> Pair:
        cell, r, rest = cell_of(self._edges, x, self._support[1])
        before, in_cell, after = self._masses(cell)
        start, end = self._ends(cell)
        height = start * rest + end * r
        return before + in_cell * r * (start + height) / 2, after + in_cell * rest * (
            end + height
        ) / 2

    def _search(self, level: TailProb) -> Array:
        """The quantile, with no rule for its derivative."""
        cell = self._cells._quantile(level).astype(np.int32)
        before, in_cell, after = self._masses(cell)
        start, end = self._ends(cell)
        share = (level.p - jnp.where(level.upper, after, before)) / jnp.where(
            in_cell > 0, in_cell, 1
        )
        r = linear_density_quantile(jnp.where(level.upper, end, start), jnp.clip(share, 0, 1))
        left, right = self._bounds(cell)
        return jnp.where(level.upper, right - r * (right - left), left + r * (right - left))

    def _quantile(self, level: TailProb) -> Array:
        return solve_quantile(self, level, Piecewise._search)

    def _shapes(self) -> tuple[Array, Array, Array]:
        """Each cell's left edge, its width, and its tilt from -1 to 1."""
        left = self._edges[..., :-1]
        width = jnp.diff(self._edges)
        tilt = (
            jnp.zeros_like(width)
            if self._heights is None
            else (self._heights[1] - self._heights[0]) / 2
        )
        return left, width, tilt

    def _over_cells(self, values: Array) -> Array:
        """The mean of a value for each cell."""
        weights = self._cells._masses_with_derivative()
        return (weights * values).sum(-1) / weights.sum(-1)

    def _offsets(self) -> Pair:
        """The median, and each cell's mean less that, which keeps the digits of a narrow distribution."""
        left, width, tilt = self._shapes()
        half = jnp.full(self.batch_shape, 0.5, self._float)
        origin = lax.stop_gradient(self._search(TailProb.of(half, half < 0)))
        return origin, left - origin[..., None] + width * (0.5 + tilt / 6)

    def _mean(self) -> Array:
        origin, offsets = self._offsets()
        return origin + self._over_cells(offsets)

    def _variance(self) -> Array:
        _, width, tilt = self._shapes()
        offsets = self._offsets()[1]
        apart = offsets - self._over_cells(offsets)[..., None]
        return self._over_cells(apart**2 + width**2 * (3 - tilt**2) / 36)

    def _entropy(self) -> Array:
        tilt = self._shapes()[2]
        logs = self._cells._log_p
        steep = abs(tilt) > 0.5
        t = jnp.where(steep, tilt, 0.75)
        ends = [zero_safe_product(h * h, log_or_minus_inf(h)) for h in (1 + t, 1 - t)]
        series = polynomial(tilt**2, [0.0, *(1 / (2 * k * (4 * k * k - 1)) for k in range(1, 20))])
        within = jnp.where(steep, (ends[0] - ends[1]) / (4 * t) - 0.5, series)
        return self._over_cells(jnp.where(logs > -np.inf, self._log_widths - logs - within, 0))

    def _expect(self, values: Integrand) -> Array:
        panels = -(-_PANELS // self._cells._cells)
        nodes, weights = np.asarray(gauss_legendre(3, np.dtype(np.float64))).T
        r = ((np.arange(panels)[:, None] + nodes) / panels).ravel().astype(self._float)
        left, width, tilt, mass = (
            v[..., None]
            for v in jnp.broadcast_arrays(*self._shapes(), self._cells._masses_with_derivative())
        )
        share = mass * (1 + tilt * (2 * r - 1)) * np.tile(weights / panels, panels).astype(r.dtype)
        x, share = (
            jnp.moveaxis(v.reshape(*self.batch_shape, -1), -1, 0) for v in (left + width * r, share)
        )
        share = share / share.sum(0)
        v = values(x)
        # A panel's error is judged by how far its middle value is from the mean of all three.
        threes = share.reshape(-1, 3, *share.shape[1:]), v.reshape(-1, 3, *v.shape[1:])
        apart = threes[1] - threes[1][:, 1:2]
        errors = weighted_sum(jnp.moveaxis(threes[0], 1, 0), jnp.moveaxis(apart, 1, 0))
        total = weighted_sum(share, v)
        if values.drift:
            total += self._across_jumps(x, v, values.drift)
        return nan_if_inaccurate(total, combined_error(errors, weighted_sum(share, abs(v))))

    def _across_jumps(self, x: Array, v: Array, drift: Callable[[Array], Array]) -> Array:
        """Zeros, with the derivative of the mass that passes a jump of the values between two nodes."""
        rise = lax.stop_gradient(jnp.diff(v, axis=0))
        size = jnp.pad(abs(rise), [(1, 1), *[(0, 0)] * (rise.ndim - 1)])
        jumps = jnp.isfinite(rise) & (abs(rise) > _STEEP * (size[:-2] + size[2:]))
        middle = x[:-1] / 2 + x[1:] / 2
        height = jnp.exp(log_prob(*lax.stop_gradient((self, middle))))
        passing = height[..., None] * (middle[..., None] - drift(middle))
        return only_derivative((jnp.where(jumps, rise, 0) * passing).sum(axis=0))

    def __repr__(self) -> str:
        origin = "from_histogram" if self._heights is None else "from_grid"
        lower, upper = map(show, self._support)
        return f"{origin}(cells={self._cells._cells}, support=({lower}, {upper}))"
