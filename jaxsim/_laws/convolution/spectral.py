"""The part of a sum in which two or more draws are not atoms, by FFT on grids of several scales.

No one grid holds both a pole at 0 and a power tail. So outcomes are classed by their largest draw.
If Phi(W) is the transform of the sum with each draw's mass cut off smoothly at the distance W from
its centre, level j is Phi(W[j]) - Phi(W[j - 1]). That is smooth at the scale W[j - 1], and a
Chernoff bound gives it a window, so nothing wraps around. The levels add up to the whole.

Mass goes onto a grid by cubic Lagrange interpolation, which keeps three moments (local moment
matching, Gerber 1982). A grid of twice the step estimates the error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsim._functions.backend import Backend
from jaxsim._laws.convolution.counts import Term, chernoff_window, moment_generating
from jaxsim._laws.convolution.table import CdfCells, CdfTable, Tails, added
from jaxsim._laws.protocol.tail_prob import Pair

# The sizes of grid that are tried in turn for concrete parameters, and the size under a trace.
_HOST_SIZES, _SIZE = (2**10, 2**12, 2**14, 2**16, 2**18), 2**14
# A finer grid is tried while a level's estimated error is above this, or this share of its mass.
_ATOL, _RTOL = 1.5e-7, 1e-5
# The coarsest grid is tried only once the levels have less mass than this.
_FAR_TAIL = 1e-3
# The ratio between the cut-offs of two levels, and the most levels: concrete, and under a trace.
_RATIO, _HOST_LEVELS, _LEVELS = 8.0, 48, 16
# The probability of a draw beyond the last cut-off, and that of the outcomes below the first level.
_BEYOND, _BELOW = 1e-15, 1e-9
# The cut-off starts at this share of W.
_TAPER = 1 / 3
# Grid points to spare on each side of a window.
_MARGIN = 8
# Richardson's factor 2**2 - 1 for the error at a kink. Where the density is smooth it is 15.
_RICHARDSON = 3


class Level(NamedTuple):
    """One class of outcomes. Its CDF at `start + i * step` is `cdf[i]`."""

    start: Array
    step: Array
    cdf: Array
    errors: Array  # at every other point

    def at(self, ops: Backend, x: Array) -> Tails:
        xp = ops.xp
        place = xp.clip((x - self.start) / self.step, 1, len(self.cdf) - 3)
        cell = xp.floor(place).astype(np.int32)
        weights = _lagrange(place - cell)
        below = added(w * ops.take(self.cdf, cell + i - 1) for i, w in enumerate(weights))
        first, last = self.cdf[1], self.cdf[-3]
        return Tails(below - first, last - below, ops.take(self.errors, cell // 2))


def _lagrange(t: Array) -> list[Array]:
    """The weights of the points -1, 0, 1 and 2 in the cubic interpolant at t."""
    inner, outer = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    return [inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)]


def _centre(ops: Backend, term: Term) -> Array:
    """The point that a term's draws are measured from: 0 for a random count. Otherwise it is an end
    of the support if the mass lies near that, since a pole may be there, or else the median."""
    xp, table = ops.xp, term.table
    if not term.number.is_fixed:
        return xp.zeros(())
    if table.cells is None:
        assert table.atoms
        return table.atoms.values[table.atoms.masses.argmax()]
    below = table.cells.below
    shares = below[-1] * np.array([0.1, 0.5, 0.9])
    low, median, high = ops.take(table.cells.edges, ops.count_up_to(below, shares))
    reach = high - low
    near_upper = xp.where(table.upper - median < reach, table.upper, median)
    return xp.where(median - table.lower < reach, table.lower, near_upper)


def _two_or_more_continuous(
    ops: Backend, groups: list[Term], transforms: Callable[[CdfTable], tuple[Array, Array | None]]
) -> Array:
    """The transform of the outcomes with two or more continuous draws.

    `transforms(table)` gives those of a term's continuous part and of its atoms. The outcomes with
    no continuous draw, and with one, are subtracted from all.
    """
    xp = ops.xp

    def factors(term: Term) -> Array:
        continuous, atoms = transforms(term.table)
        atoms = xp.zeros(1, continuous.dtype) if atoms is None else atoms
        whole = term.number.pgf(ops, continuous + atoms)
        one = term.number.pgf(ops, atoms, 1) * continuous
        return xp.stack(xp.broadcast_arrays(whole, term.number.pgf(ops, atoms), one))

    def times(a: Array, b: Array) -> tuple[Array, None]:
        return xp.stack([a[0] * b[0], a[1] * b[1], a[1] * b[2] + a[2] * b[1]]), None

    rows = xp.concatenate([ops.map(factors, g) for g in groups])
    whole, none, one = ops.scan(times, rows[0], rows[1:])[0] if len(rows) > 1 else rows[0]
    return whole - none - one


def _beyond(ops: Backend, table: CdfTable, radii: Array) -> Pair:
    """The mass of the continuous part and of the atoms that is further from 0 than each radius."""
    cells, atoms = table.cells, table.atoms
    continuous = atomic = ops.xp.zeros_like(radii)
    if cells:
        continuous = cells.at(ops, -radii)[0] + cells.at(ops, radii)[1]
    if atoms:
        left, right = (ops.count_up_to(atoms.values, v) for v in (-radii, radii))
        atomic = ops.take(atoms.below, left) + ops.take(atoms.above, right)
    return continuous, atomic


def _cutoffs(ops: Backend, groups: list[Term], noise: Array) -> tuple[Array, Array, Array]:
    """The last cut-off, the ratio between two, and their number."""
    xp = ops.xp
    ends = [g.table.cells.edges for g in groups if g.table.cells]
    ends += [g.table.atoms.values for g in groups if g.table.atoms]
    radii = xp.max(xp.stack([abs(v).max() for v in ends])) * 1.01 * 2.0 ** -xp.arange(250.0)

    radii = xp.maximum(radii, np.finfo(np.float32).tiny)

    def within(table: CdfTable) -> Pair:
        continuous, atomic = _beyond(ops, table, radii)
        return (
            (table.cells.below[-1] if table.cells else 0) - continuous,
            (table.atoms.below[-1] if table.atoms else 0) - atomic,
        )

    def lost(term: Term) -> Array:
        return term.number.mean(ops) * added(_beyond(ops, term.table, radii))

    beyond = added(ops.map(lost, g).sum(0) for g in groups)
    last = xp.where(beyond < _BEYOND, radii, radii[0]).min()
    first = xp.where(
        _two_or_more_continuous(ops, groups, within) > _BELOW + noise, radii, last
    ).min()
    needed = xp.maximum(xp.ceil(xp.log(last / first) / np.log(_RATIO)), 1)
    count = xp.minimum(needed, ops.choose(_HOST_LEVELS, _LEVELS))
    return last, (last / first) ** (1 / count), count


def _taper(ops: Backend, x: Array, cutoffs: Array) -> Array:
    """The share of the mass at x that each cut-off keeps, along a first axis: a C3 smoothstep.

    A cut-off of 0 keeps nothing.
    """
    radius = cutoffs.reshape(-1, *[1] * x.ndim)
    t = ops.xp.clip((1 - abs(x) / ops.xp.where(radius > 0, radius, 1)) / (1 - _TAPER), 0, 1)
    square = t * t
    return square * square * (35 + t * (-84 + t * (70 - 20 * t))) * (radius > 0)


def _cell_points(ops: Backend, cells: CdfCells, radius: Array) -> Pair:
    """Points and masses that stand for the continuous part within a radius."""
    edges = ops.xp.clip(cells.edges, -radius, radius)
    return cells.gauss_points(ops, ops.xp.arange(len(edges) - 1), edges[:-1], edges[1:])


def _window(ops: Backend, groups: list[Term], radius: Array, cutoff: Array) -> Pair:
    """The start and length of an interval that holds the sum of draws within this radius. It is no
    shorter than the range of any one term."""
    xp = ops.xp

    def survey(term: Term) -> Pair:
        cells, atoms = term.table.cells, term.table.atoms
        parts = [_cell_points(ops, cells, radius)] if cells else []
        if atoms:
            parts.append((atoms.values, xp.where(abs(atoms.values) <= radius, atoms.masses, 0)))
        transform = added(
            moment_generating(ops, x, masses * _taper(ops, x, cutoff)[0], radius)
            for x, masses in parts
        )
        logs = term.number.log_pgf(ops, transform)
        extent = xp.ptp(xp.clip(cells.edges, -radius, radius)) if cells else xp.zeros(())
        return logs[1:] - logs[0], extent

    cumulants, extents = zip(*(ops.map(survey, g) for g in groups), strict=True)
    low, high = chernoff_window(ops, added(v.sum(0) for v in cumulants), radius)
    return low, xp.maximum(high - low, xp.concatenate(extents).max())


def _grid_points(ops: Backend, cells: CdfCells, radius: Array, step: Array, size: int) -> Pair:
    """Like `_cell_points`, in units of the step, with each cell cut at the grid's points.

    Each piece starts at an edge or at a grid point, and ends at the next of either.
    """
    xp = ops.xp
    cells = cells._replace(edges=cells.edges / step)
    edges = xp.clip(cells.edges, -radius / step, radius / step)
    first = xp.floor(edges[0]) + 1
    grid = first + xp.arange(max(ops.concrete(xp.ceil(edges[-1] - first), size), 1))
    holder = cells.cell_of(ops, grid)
    grid_ends = xp.where(grid > ops.take(edges, holder), grid + 1, grid)
    cell = xp.concatenate([xp.arange(len(edges) - 1, dtype=holder.dtype), holder])
    ends = xp.concatenate([xp.floor(edges[:-1]) + 1, grid_ends])
    starts = xp.concatenate([edges[:-1], grid])
    return cells.gauss_points(ops, cell, starts, xp.minimum(ends, ops.take(edges, cell + 1)))


def _transform(ops: Backend, x: Array, masses: Array, cutoffs: Array, size: int) -> Array:
    """For each cut-off, the FFT of masses on the grid, and after it that on the coarser grid.

    Points are in units of the step. Those along a first axis lie between the same two grid points.
    """
    xp = ops.xp
    cell = xp.floor(ops.detach(x[len(x) // 2]))
    index = (cell % size).astype(np.int32)
    masses = masses * _taper(ops, x, cutoffs)
    grids = [
        ops.segment_sum((masses * w).sum(1), (index + i - 1) % size + np.c_[[0, size]], 2 * size)
        for i, w in enumerate(_lagrange(x - cell))
    ]
    fine = xp.fft.rfft(added(grids).reshape(2, size))
    # Interpolating onto every other point filters the transform, and folds it in two.
    angle = 2 * np.pi * np.arange(size // 4 + 1) / size
    passed = 0.5 + (9 * np.cos(angle) - np.cos(3 * angle)) / 16
    coarse = passed * fine[:, : len(angle)] + (1 - passed) * fine[:, ::-1][:, : len(angle)].conj()
    return xp.concatenate([fine, coarse], 1)


def _cdf(ops: Backend, transform: Array, first: Array) -> Array:
    """The CDF midway between each grid point and the next, from the point with the index `first`."""
    xp = ops.xp
    masses = xp.fft.irfft(transform)
    masses = xp.roll(masses, -(first % len(masses)).astype(np.int32))
    return xp.cumsum(masses) + (xp.roll(masses, -1) - masses) / 24  # Euler-Maclaurin


def _level(
    ops: Backend, groups: list[Term], radius: Array, cutoffs: Array, window: Pair, size: int
) -> Level:
    """The outcomes whose largest draw is between two cut-offs."""
    xp = ops.xp
    step = window[1] / (size - 2 * _MARGIN)
    first = 2 * xp.floor(window[0] / step / 2) - (_MARGIN - 2)
    transform = functools.partial(_transform, ops, cutoffs=cutoffs / step, size=size)

    def transforms(table: CdfTable) -> tuple[Array, Array | None]:
        atomic = None
        if atoms := table.atoms:
            inside = abs(atoms.values) <= radius
            atomic = transform(
                xp.where(inside, atoms.values, 0)[None] / step, atoms.masses * inside
            )
        if table.cells is None:
            return xp.zeros_like(atomic), atomic
        return transform(*_grid_points(ops, table.cells, radius, step, size)), atomic

    inner, outer = _two_or_more_continuous(ops, groups, transforms)
    both = outer - inner
    cdf = _cdf(ops, both[: size // 2 + 1], first)
    coarse = _cdf(ops, both[size // 2 + 1 :], first / 2)
    even, odd = cdf[::2], cdf[1::2]
    between = (9 * (even + odd)[1:-1] - odd[:-2] - even[2:]) / 16
    errors = xp.pad(abs(between - coarse[1:-1]), 2) / _RICHARDSON
    errors = xp.maximum(xp.maximum(errors[:-2], errors[2:]), errors[1:-1])
    return Level((first + 0.5) * step, step, cdf, ops.detach(errors))


def levels(ops: Backend, groups: list[Term], shift: Array, noise: Array) -> list[Level]:
    """The levels of `shift` plus these terms, stacked in groups. One with no mass has a step of 0."""
    xp = ops.xp

    def centred(term: Term) -> tuple[Term, Array]:
        centre = ops.detach(_centre(ops, term))
        offset = centre * xp.round(ops.detach(term.number.mean(ops)))
        return Term(term.number, term.table.shifted(-centre)), offset

    moved, offsets = zip(*(ops.map(centred, g) for g in groups), strict=True)
    groups, fixed = list(moved), ops.detach(list(moved))
    shift = shift + added(v.sum() for v in offsets)
    last, ratio, count = _cutoffs(ops, fixed, noise)

    def level(j: Array, sizes: tuple[int, ...]) -> Level:
        radius = last * ratio ** (j + 1 - count)
        # The last level keeps all that is within its radius.
        outer = xp.where(j + 1 < count, radius, radius / _TAPER)
        cutoffs = xp.stack([xp.where(j > 0, radius / ratio, 0), outer])
        window = _window(ops, fixed, radius, outer)
        for size in sizes:
            found = _level(ops, groups, radius, cutoffs, window, size)
            if ops.concrete(
                found.errors.max() < xp.minimum(_ATOL, _RTOL * abs(found.cdf[-1])) + noise, True
            ):
                break
        return found._replace(start=found.start + shift)

    if known := ops.concrete(count, 0):
        found: list[Level] = []
        for j in range(known):
            is_far = j > 1 and bool(found[-1].cdf[-1] < xp.minimum(_FAR_TAIL, found[-2].cdf[-1]))
            found.append(level(xp.asarray(j), _HOST_SIZES if is_far else _HOST_SIZES[1:]))
        return [jax.tree.map(lambda v: xp.asarray(v)[None], v) for v in found]
    blank = Level(shift, xp.zeros(()), xp.zeros(_SIZE), xp.zeros(_SIZE // 2))
    indices = xp.arange(float(_LEVELS))
    return [ops.map(lambda j: ops.when(j < count, lambda: level(j, (_SIZE,)), blank), indices)]
