"""From the tables of the operands to the table of a sum, a product or a reciprocal."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsim._functions.backend import Backend
from jaxsim._laws.convolution import pairs, spectral
from jaxsim._laws.convolution.counts import Once, Term
from jaxsim._laws.convolution.lattice import Measure, all_of, atomic_part, tolerances
from jaxsim._laws.convolution.pairs import Operation
from jaxsim._laws.convolution.refine import around, interpolate
from jaxsim._laws.convolution.table import (
    ROUNDINGS,
    TAIL_TOLERANCE,
    Atoms,
    CdfCells,
    CdfTable,
    Tails,
    added,
    in_rows,
    sum_over,
    with_mass,
)
from jaxsim._laws.protocol.tail_prob import Pair

D = TypeVar("D")

# Cells that are evaluated at a time: by direct integration, and from the grids.
_PAIR_CELLS, _GRID_CELLS = 16, 512
# The first edges: from each operand, and across each grid.
_OPERAND_EDGES, _GRID_EDGES = 48, 24
# The most jumps of the density that start as edges: for concrete parameters, and under a trace.
_HOST_JUMPS, _JUMPS = 4096, 64
_LEAST_JUMP = 1e-12
# A transform's rounding error in units of eps is about this, plus the mean number of terms.
_FFT_ROUNDINGS = 16
# Cells of a few floats are linear, and err by about this times the square of a float's share of the mass.
_LINEAR_CELLS = 64


class Operands(NamedTuple):
    """What a result is made from."""

    groups: list[Term]  # each stacked along a first axis
    shift: Array | None  # added to a sum
    support: Pair  # of the result


class _Errors(NamedTuple):
    """Errors that a result has before it is interpolated."""

    u_error: Array  # anywhere, but within `TAIL_TOLERANCE` of a tail probability
    tail_error: Array  # anywhere
    lumped: Array


def _inherited(ops: Backend, groups: list[Term]) -> _Errors:
    """The errors that come from the operands. Convolution smooths those of interpolation, which
    alternate in sign, so they do not add up with the number of terms."""

    def of(term: Term) -> _Errors:
        tail_error = term.number.mean(ops) * term.table.tail_error + term.number.left_out(ops)
        return _Errors(term.table.u_error, tail_error, term.table.lumped)

    found = jax.tree.map(lambda *v: ops.xp.concatenate(v), *(ops.map(of, g) for g in groups))
    return ops.detach(_Errors(found.u_error.max(), found.tail_error.sum(), found.lumped.max()))


def _table(
    ops: Backend,
    dtype: np.dtype,
    support: Pair,
    atoms: Atoms | None,
    errors: _Errors,
    continuous: tuple[Callable[[D, Array], Tails], D, list[Array], int] | None,
) -> CdfTable:
    """Interpolate the continuous part, if there is one, and put the table together.

    That part is given as a function from data and a vector of points to its tails, that data, the
    first edges, and how many cells to evaluate at a time.
    """
    xp = ops.xp
    cells, u_error = None, xp.zeros(())
    tail_errors = errors.tail_error, errors.tail_error
    if atoms:  # the CDF is off by as much as a lumped atom's mass
        lumps = xp.where(atoms.masses <= errors.lumped, atoms.masses, 0)
        tails = atoms.below[1:], atoms.above[:-1]
        tail_errors = tuple(
            errors.tail_error + xp.where(lumps > TAIL_TOLERANCE * v, lumps, 0).max() for v in tails
        )
    if continuous:
        tails_at, data, edges, at_once = continuous

        def evaluate(data: D, x: Array) -> Tails:
            def some(x: Array) -> Tails:
                z = x.ravel()
                return ops.when(x[:, -1] > x[:, 0], lambda: tails_at(data, z), Tails.zeros(ops, z))

            found = ops.map(some, in_rows(ops, x[0], at_once, "edge"))
            below, above, error = (v.ravel()[: x.size].reshape(x.shape) for v in found)
            return Tails(below, above, error + errors.tail_error)

        lower, upper = ops.detach(support)
        ends = xp.stack([lower, upper, xp.zeros(())])
        first = xp.concatenate([v.ravel() for v in edges])
        first = xp.concatenate([first, around(ops, xp.clip(ends, first.min(), first.max()), dtype)])
        outside = around(ops, ends[:2].clip(-np.finfo(dtype).max, np.finfo(dtype).max), dtype)
        first = xp.clip(first, outside[0], outside[-1])
        found = interpolate(ops, evaluate, data, first[None], dtype)
        found = jax.tree.map(lambda v: v[0], found)
        cells, u_error = found.cells, found.errors.max()
        before = after = xp.zeros(())
        if atoms:
            before = ops.take(atoms.below, ops.count_up_to(atoms.values, cells.edges[1:]))
            after = ops.take(atoms.above, ops.count_up_to(atoms.values, cells.edges[:-1]))
        tail_errors = tuple(
            xp.maximum(v, errors.tail_error) for v in found.tail_errors(ops, before, after)
        )
    return CdfTable(
        cells=cells,
        atoms=atoms,
        lower=support[0],
        upper=support[1],
        u_error=xp.maximum(u_error, errors.tail_error) + errors.u_error + errors.lumped,
        lower_error=ops.detach(tail_errors[0]),
        upper_error=ops.detach(tail_errors[1]),
        lumped=errors.lumped,
    )


def _edges_beside_atoms(
    ops: Backend, operation: Operation, table: CdfTable, atoms: Pair
) -> tuple[Array, Pair]:
    """First edges for a continuous part combined with atoms, which come by falling mass. Also the
    places where that density may jump, and the mass of the atom behind each."""
    xp = ops.xp
    assert table.cells
    values, masses = atoms
    edges = pairs.thinned_edges(ops, table.cells, _OPERAND_EDGES)
    some = xp.where(masses > 0, values, values[0])
    outermost = pairs.combined(
        operation, xp.stack([some.min(), some.max()])[:, None], edges[np.array([0, -1])]
    )
    ends = xp.stack([table.lower, table.upper])
    most = ops.choose(_HOST_JUMPS, _JUMPS)
    jumps = pairs.combined(
        operation, some[:most, None], xp.where(xp.isfinite(ends), ends, edges[1])
    )
    weights = masses[:most, None] * xp.isfinite(ends)
    beside_heaviest = pairs.combined(operation, values[0], edges)
    return xp.concatenate([beside_heaviest, outermost.ravel()]), (jumps.ravel(), weights.ravel())


def _around_largest(ops: Backend, jumps: list[Pair], dtype: np.dtype) -> list[Array]:
    """Edges around the jumps that have the most mass behind them."""
    if not jumps:
        return []
    xp = ops.xp
    places, masses = (xp.concatenate([v[i].ravel() for v in jumps]) for i in (0, 1))
    places, masses = with_mass(ops, places, xp.where(masses > _LEAST_JUMP, masses, 0))
    places = xp.where(masses > 0, places, places[0])[: ops.choose(_HOST_JUMPS, _JUMPS)]
    return [around(ops, places, dtype)]


def _normalised(ops: Backend, groups: list[Term]) -> list[Term]:
    return [Term(g.number, ops.map(lambda table: table.normalised(ops), g.table)) for g in groups]


def _tables(ops: Backend, groups: list[Term]) -> list[CdfTable]:
    """The tables of groups that hold one term each."""
    return [jax.tree.map(lambda v: v[0], g.table).normalised(ops) for g in groups]


def of_pair(operation: Operation, ops: Backend, dtype: np.dtype, operands: Operands) -> CdfTable:
    """X + Y or X * Y, by direct integration."""
    xp = ops.xp
    first, second = _tables(ops, operands.groups)
    errors = _inherited(ops, operands.groups)
    listed = [v.atoms for v in (first, second) if v.atoms]
    parts, left_out = [], xp.zeros(())
    if len(listed) == 2:
        *both, left_out = pairs.pairs_of_atoms(ops, operation, *listed)
        parts.append(both)
    mixed = [(a, b.atoms) for a, b in ((first, second), (second, first)) if a.cells and b.atoms]
    if operation == "multiply":  # an atom at 0 takes the other's continuous part to 0
        for table, atoms in mixed:
            assert table.cells
            at_zero = xp.where(atoms.values == 0, atoms.masses, 0).sum() * table.cells.below[-1]
            parts.append([xp.zeros(1), at_zero[None]])
    rtol, atol = tolerances(ops, listed)
    values, masses = (xp.concatenate([v[i] for v in parts] or [xp.zeros(1)]) for i in (0, 1))
    result = Atoms.merged(ops, values, masses, rtol, atol * (operation == "add")) if parts else None
    errors = errors._replace(tail_error=errors.tail_error + left_out)
    if not (first.cells or second.cells):
        return _table(ops, dtype, operands.support, result, errors, None)

    beside = [(table, with_mass(ops, atoms.values, atoms.masses)) for table, atoms in mixed]
    data = beside, (first.cells, second.cells) if first.cells and second.cells else None

    def tails_at(
        data: tuple[list[tuple[CdfTable, Pair]], tuple[CdfCells, CdfCells] | None], z: Array
    ) -> Tails:
        found = [
            pairs.over_atoms(ops, operation, t.cells, atoms, z) for t, atoms in data[0] if t.cells
        ]
        found += [pairs.over_cells(ops, operation, *data[1], z)] if data[1] else []
        return functools.reduce(Tails.plus, found)

    found = [_edges_beside_atoms(ops, operation, *v) for v in beside]
    edges = [v[0] for v in found] + _around_largest(ops, [v[1] for v in found], dtype)
    if first.cells and second.cells:
        shares = xp.linspace(0, 1, _OPERAND_EDGES)
        x, y = (pairs.thinned_edges(ops, v, _OPERAND_EDGES) for v in (first.cells, second.cells))
        x, y = (ops.take(v, xp.round(shares * (len(v) - 1)).astype(np.int32)) for v in (x, y))
        edges += [pairs.combined(operation, x, y), pairs.combined(operation, x[::-1], y)[::4]]
        edges.append(pairs.combined(operation, x[0], y[-1]))
        edges.append(pairs.combined(operation, x[-1], y[0]))
    at_once = _PAIR_CELLS if data[1] else _GRID_CELLS
    return _table(ops, dtype, operands.support, result, errors, (tails_at, data, edges, at_once))


def of_reciprocal(ops: Backend, dtype: np.dtype, operands: Operands) -> CdfTable:
    """1 / X, for an X with no atom at 0."""
    xp = ops.xp
    (table,) = _tables(ops, operands.groups)
    atoms, continuous = table.atoms, None
    if atoms:
        values = 1 / xp.where(atoms.values == 0, 1, atoms.values)
        rtol = xp.asarray(ROUNDINGS * float(np.finfo(dtype).eps))
        atoms = Atoms.merged(ops, values, atoms.masses, rtol, 0 * rtol)
    if cells := table.cells:
        x = pairs.thinned_edges(ops, cells, 4 * _OPERAND_EDGES)
        # Near 0 the density is about constant, which gives tails that fall as 1 / x.
        nearest = xp.where(abs(x) > float(np.finfo(dtype).tiny) ** 0.5, abs(x), np.inf).min()
        near = nearest * np.outer([-1, 1], 4.0 ** -np.arange(-4, 26)).ravel()
        x = xp.concatenate([x, xp.clip(near, x[0], x[-1])])
        edges = [1 / xp.where(abs(x) > float(np.finfo(dtype).tiny) ** 0.75, x, abs(x).max())]
        continuous = functools.partial(pairs.of_reciprocal, ops), cells, edges, _GRID_CELLS
    return _table(ops, dtype, operands.support, atoms, _inherited(ops, operands.groups), continuous)


class _SumParts(NamedTuple):
    """The continuous part of a sum, by the number of continuous draws."""

    one: list[tuple[CdfTable, Pair]]  # a group's tables, and the atoms that each is shifted by
    several: list[spectral.Level]


def _tails_of_sum(ops: Backend, parts: _SumParts, z: Array) -> Tails:
    def shifted(row: tuple[CdfTable, Pair]) -> Tails:
        assert row[0].cells
        return pairs.over_atoms(ops, "add", row[0].cells, row[1], z)

    total = Tails.zeros(ops, z)
    for rows in parts.one:
        total = sum_over(ops, shifted, rows, lambda row: row[1][1] != 0, total)
    for stacked in parts.several:
        total = sum_over(ops, lambda v: v.at(ops, z), stacked, lambda v: v.step > 0, total)
    return total


def of_sum(ops: Backend, dtype: np.dtype, operands: Operands) -> CdfTable:
    """Any sum of terms and compounds: by direct integration if it can be, and else by FFT."""
    table = _of_sum(ops, dtype, operands)
    if table.cells is None:
        return table
    return table._replace(
        u_error=table.u_error + _cancellation(ops, dtype, operands.groups, table.cells)
    )


def _cancellation(ops: Backend, dtype: np.dtype, groups: list[Term], result: CdfCells) -> Array:
    """The error of a sum that is far nearer to 0 than its terms, whose tables have coarser floats."""
    xp = ops.xp

    def quartiles(cells: CdfCells) -> Array:
        return ops.take(
            cells.edges, ops.count_up_to(cells.below, cells.below[-1] * np.array([0.25, 0.5, 0.75]))
        )

    low, median, high = quartiles(result)
    medians = [ops.map(quartiles, g.table.cells)[:, 1] for g in groups if g.table.cells]
    spacing = float(np.finfo(dtype).eps) * xp.maximum(
        abs(xp.concatenate(medians)).max() - 4 * abs(median), 0
    )
    share = spacing / xp.where(high > low, high - low, np.inf)
    return ops.detach(xp.minimum(_LINEAR_CELLS * share**2, share))


def _of_sum(ops: Backend, dtype: np.dtype, operands: Operands) -> CdfTable:
    groups = operands.groups
    if (
        operands.shift is None
        and len(groups) == 2
        and all(isinstance(g.number, Once) and len(g.table.lower) == 1 for g in groups)
    ):
        atoms = math.prod(g.table.atoms.values.size if g.table.atoms else 0 for g in groups)
        if atoms <= pairs.most_pairs(ops):
            return of_pair("add", ops, dtype, operands)
    return _by_fft(ops, dtype, operands)


def _by_fft(ops: Backend, dtype: np.dtype, operands: Operands) -> CdfTable:
    xp = ops.xp
    groups = _normalised(ops, operands.groups)
    shift = xp.zeros(()) if operands.shift is None else operands.shift
    terms = added(ops.map(lambda term: term.number.mean(ops), g).sum() for g in ops.detach(groups))
    noise = float(np.finfo(shift.dtype).eps) * (_FFT_ROUNDINGS + terms)
    part = atomic_part(ops, groups, shift, noise)
    inherited = _inherited(ops, groups)
    errors = inherited._replace(
        tail_error=inherited.tail_error + all_of(part, "dropped") + noise,
        lumped=inherited.lumped + all_of(part, "lumped"),
    )
    atoms = None
    if all(g.table.atoms or not g.number.is_fixed for g in groups):
        rtol, atol = tolerances(ops, [g.table.atoms for g in groups if g.table.atoms])
        rtol = xp.where(shift % 1 == 0, rtol, ROUNDINGS * float(np.finfo(dtype).eps))
        atoms = Atoms.merged(ops, *part.atoms[:2], rtol, atol + rtol * abs(ops.detach(shift)))
    if not any(g.table.cells for g in groups):
        return _table(ops, dtype, operands.support, atoms, errors, None)

    def by_falling_mass(measure: Measure) -> Pair:
        return with_mass(ops, measure.values, measure.masses)

    others = zip(groups, part.others, strict=True)
    one = [(g.table, ops.map(by_falling_mass, measure)) for g, measure in others if measure]
    several = spectral.levels(ops, groups, shift, noise)
    found = [ops.map(lambda row: _edges_beside_atoms(ops, "add", *row), rows) for rows in one]
    anywhere = several[0].start[0]
    edges = [
        xp.where(masses[:, :1] > 0, v[0], anywhere)
        for v, (_, (_, masses)) in zip(found, one, strict=True)
    ]
    shares = np.linspace(0, 1, _GRID_EDGES)[:, None]
    edges += [
        xp.where(v.step > 0, v.start + shares * v.step * v.cdf.shape[-1], anywhere) for v in several
    ]
    edges += _around_largest(ops, [v[1] for v in found], dtype)
    continuous = functools.partial(_tails_of_sum, ops), _SumParts(one, several), edges, _GRID_CELLS
    return _table(ops, dtype, operands.support, atoms, errors, continuous)
