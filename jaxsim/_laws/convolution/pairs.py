"""The sum or product of two tables by direct integration, and the reciprocal of one.

P(X + Y <= z) is the mean over Y of P(X <= z - Y), and likewise for a product. Over atoms that mean
is a sum. Between the edges of both tables the integrand is smooth, and a Gauss rule serves. Every
term is positive, so far tails keep their relative accuracy.
"""

from typing import Literal, TypeAlias

import numpy as np
from jax import Array

from jaxsim._functions.backend import Backend
from jaxsim._laws.convolution.table import (
    GAUSS_NODES,
    GAUSS_WEIGHTS,
    Atoms,
    CdfCells,
    Tails,
    in_rows,
    sum_over,
    with_mass,
)
from jaxsim._laws.protocol.tail_prob import Pair

Operation: TypeAlias = Literal["add", "multiply"]

# The most edges of each table that split an integral: for concrete parameters, and under a trace.
_HOST_EDGES, _EDGES = 320, 192
# No smaller error is claimed, so that no time goes on resolving tails below it.
_LEAST_ERROR = 1e-15
# How many atoms are taken at a time.
_ATOMS_AT_ONCE = 32
# The most pairs of atoms that are listed: for concrete parameters, and under a trace.
_HOST_PAIRS, _PAIRS = 2**22, 2**18
# It stands for 0 in a divisor. Its square does not underflow in float32.
_TINY = 1e-18
# In a product, an integral is also split at this many points that approach 0 geometrically.
_TOWARDS_ZERO = 0.4 ** np.arange(24)


def combined(operation: Operation, x: Array, y: Array) -> Array:
    return x + y if operation == "add" else x * y


def _solved(ops: Backend, operation: Operation, z: Array, y: Array) -> Array:
    """The x that gives z with y."""
    return z - y if operation == "add" else z / ops.xp.where(y == 0, _TINY, y)


def _oriented(ops: Backend, operation: Operation, y: Array, below: Array, above: Array) -> Pair:
    """The tails of X as those of its combination with y. A negative factor swaps them."""
    if operation == "add":
        return below, above
    return ops.xp.where(y < 0, above, below), ops.xp.where(y < 0, below, above)


def thinned_edges(ops: Backend, cells: CdfCells, most: int) -> Array:
    """Up to this many of the edges, with the two at each end. They are densest where all are."""
    xp = ops.xp
    last = (cells.edges < cells.edges[-1]).sum()
    count = max(min(ops.concrete(last - 1, most), most), 2)
    inner = xp.round(1 + xp.linspace(0, 1, count) * (last - 2)).astype(np.int32)
    return xp.concatenate([cells.edges[:1], ops.take(cells.edges, inner), cells.edges[-1:]])


def over_atoms(ops: Backend, operation: Operation, cells: CdfCells, atoms: Pair, z: Array) -> Tails:
    """The tails at z of a continuous part combined with atoms, which come by falling mass."""
    xp = ops.xp

    def some(row: Pair) -> Tails:
        y, masses = (v[:, None] for v in row)
        masses = masses if operation == "add" else xp.where(y == 0, 0, masses)
        tails = _oriented(ops, operation, y, *cells.at(ops, _solved(ops, operation, z, y))[:2])
        below, above = ((masses * v).sum(0) for v in tails)
        return Tails(below, above, xp.zeros_like(z))

    rows = in_rows(ops, atoms[0], _ATOMS_AT_ONCE), in_rows(ops, atoms[1], _ATOMS_AT_ONCE)
    return sum_over(ops, some, rows, lambda row: row[1] != 0, Tails.zeros(ops, z))


def _steps(ops: Backend, below: Array, above: Array) -> Array:
    """The change in the CDF from each point to the next along a last axis, from the smaller tail."""
    return ops.xp.where(below[..., 1:] < above[..., 1:], ops.xp.diff(below), -ops.xp.diff(above))


def over_cells(
    ops: Backend, operation: Operation, first: CdfCells, second: CdfCells, z: Array
) -> Tails:
    """The tails at z of two continuous parts combined."""
    xp = ops.xp
    most = ops.choose(_HOST_EDGES, _EDGES)
    xs, ys = (thinned_edges(ops, v, most) for v in (first, second))
    if operation == "multiply":  # z / y bends sharply in the few cells beside 0
        sizes = xp.where(abs(ys) > _TINY, abs(ys), np.inf)
        nearest = xp.stack(
            [-xp.where(ys < 0, sizes, np.inf).min(), xp.where(ys > 0, sizes, np.inf).min()]
        )
        nearest = 8 * xp.where(xp.isfinite(nearest), nearest, 0)
        ys = xp.concatenate(
            [ys, xp.outer(nearest, _TOWARDS_ZERO).ravel(), xp.array([-_TINY, _TINY])]
        )
    z = z[:, None]
    splits = [xp.broadcast_to(ys, (len(z), len(ys))), _solved(ops, operation, z, xs)]
    splits = xp.clip(xp.concatenate(splits, 1), second.edges[0], second.edges[-1])
    splits = xp.sort(ops.detach(splits), 1)
    lengths = xp.diff(splits)
    y = splits[:, :-1] + GAUSS_NODES[:, None, None] * lengths
    x = _solved(ops, operation, z, y)
    *tails, density = first.at(ops, x)
    rule = GAUSS_WEIGHTS[:, None, None] * lengths

    # Each piece has its exact mass, shared among its nodes as the density is.
    masses = _steps(ops, *second.at(ops, splits)[:2])
    weights = rule * second.at(ops, y)[2]
    weights = xp.where(weights.sum(0) > 2 * masses, 0, weights)  # a node has hit a spike
    missing = masses - weights.sum(0)
    weights = weights + GAUSS_WEIGHTS[:, None, None] * missing
    below, above = ((weights * v).sum((0, 2)) for v in _oriented(ops, operation, y, *tails))

    # The error of the rule shows in how it integrates each of the two densities. Either error times the
    # other's mass bounds that of a piece, and the factor 1/4 is a heuristic for the typical case.
    rises = abs(_steps(ops, *first.at(ops, _solved(ops, operation, z, splits))[:2]))
    slope = 1 if operation == "add" else abs(_solved(ops, operation, x, y))
    mismatch = xp.minimum(
        abs((rule * xp.where(density > 0, density * slope, 0)).sum(0) - rises), rises
    )
    error = (abs(missing) * rises + mismatch * abs(masses)).sum(1) / 4 + _LEAST_ERROR
    return Tails(below, above, ops.detach(error))


def of_reciprocal(ops: Backend, cells: CdfCells, z: Array) -> Tails:
    """The tails at z of 1 / X."""
    xp = ops.xp
    below, above, _ = cells.at(
        ops, 1 / xp.where(abs(z) < _TINY**2, xp.where(z < 0, -1, 1) * _TINY**2, z)
    )
    negative, positive, _ = cells.at(ops, xp.zeros(1))
    between = abs(xp.where(negative < positive, below - negative, positive - above))
    error = 4 * float(np.finfo(z.dtype).eps) * xp.minimum(negative, positive)
    return Tails(
        xp.where(z < 0, between, negative + above),
        xp.where(z < 0, positive + below, between),
        ops.detach(error) + xp.zeros_like(z),
    )


def most_pairs(ops: Backend) -> int:
    return ops.choose(_HOST_PAIRS, _PAIRS)


def pairs_of_atoms(
    ops: Backend, operation: Operation, first: Atoms, second: Atoms
) -> tuple[Array, Array, Array]:
    """The value and mass of each pair of atoms, and the mass of the pairs that do not fit the list."""
    most = most_pairs(ops)
    short, long = sorted(
        (with_mass(ops, v.values, v.masses) for v in (first, second)), key=lambda v: len(v[0])
    )
    few = min(len(short[0]), int(most**0.5))
    many = most // few
    values = combined(operation, short[0][:few, None], long[0][:many])
    left_out = short[1][few:].sum() + long[1][many:].sum()
    return values.ravel(), (short[1][:few, None] * long[1][:many]).ravel(), ops.detach(left_out)
