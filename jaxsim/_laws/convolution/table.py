"""A distribution as a table: a list of atoms, and a piecewise polynomial CDF for the rest.

It is what each numerical method takes and returns. Rows lie along a last axis, after any batch axes.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsim._functions.backend import Backend
from jaxsim._jax.pytree import Pytree
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.quadrature import gauss_legendre

T = TypeVar("T")
X = TypeVar("X")

# A tail probability counts as resolved while its estimated error is under this share of it.
TAIL_TOLERANCE = 1e-3
# Atoms within this many roundings of each other are one atom.
ROUNDINGS = 4
GAUSS_NODES, GAUSS_WEIGHTS = gauss_legendre(3, np.float64).T


class CdfCells(Pytree):
    """The continuous part. Its mass may be less than 1.

    Attributes:
        edges: rising; unused cells repeat the last.
        below, above: the mass on each side of each edge.
        coefficients: of t, t**2, ... in the mass of a cell up to the share t of its width.
    """

    edges: Array
    below: Array
    above: Array
    coefficients: tuple[Array, ...]

    def cell_of(self, ops: Backend, x: Array) -> Array:
        """The cell that holds x, or else the nearest."""
        return ops.xp.clip(ops.count_up_to(self.edges, x) - 1, 0, self.edges.shape[-1] - 2)

    def at(self, ops: Backend, x: Array, cell: Array | None = None) -> tuple[Array, Array, Array]:
        """The mass below x, the mass above it, and the density there."""
        xp = ops.xp
        cell = self.cell_of(ops, x) if cell is None else cell
        left, right = ops.take(self.edges, cell), ops.take(self.edges, cell + 1)
        width = xp.where(right - left > 0, right - left, 1)
        inside = (x >= left) & (x < right)
        t = xp.where(
            inside, (xp.where(inside, x, left) - left) / width, (x >= right).astype(x.dtype)
        )
        rise, slope = polynomial([ops.take(c, cell) for c in self.coefficients], t)
        above = xp.where(
            x >= right, ops.take(self.above, cell + 1), ops.take(self.above, cell) - rise
        )
        return ops.take(self.below, cell) + rise, above, xp.where(inside, slope / width, 0)

    def gauss_points(self, ops: Backend, cell: Array, start: Array, end: Array) -> Pair:
        """Points and masses, along a new first axis, that stand for a stretch of each cell."""
        xp = ops.xp
        left = ops.take(self.edges, cell)
        width = ops.take(self.edges, cell + 1) - left
        width = xp.where(width > 0, width, 1)
        length = xp.maximum(end - start, 0)
        x = start + GAUSS_NODES[:, None] * length
        t = xp.clip((x - left) / width, 0, 1)
        slope = polynomial([ops.take(c, cell) for c in self.coefficients], t)[1]
        return x, GAUSS_WEIGHTS[:, None] * (length / width) * slope


def polynomial(coefficients: list[Array], t: Array) -> Pair:
    """c[0] t + c[1] t**2 + ... and its derivative, by Horner's rule."""
    value = slope = coefficients[-1]
    for c in coefficients[-2::-1]:
        value = value * t + c
        slope = slope * t + value
    return value * t, slope


class Atoms(Pytree):
    """The values that have mass.

    Attributes:
        values: rising; unused places repeat the last, with no mass.
        masses: of each.
        below, above: the mass of the first k and of the rest, for each k from 0.
        rtol, atol: a point within atol + rtol |x| of a value counts as that value.
    """

    values: Array
    masses: Array
    below: Array
    above: Array
    rtol: Array
    atol: Array

    @classmethod
    def of(cls, ops: Backend, values: Array, masses: Array, rtol: Array, atol: Array) -> "Atoms":
        """From rising values and their masses."""
        below, above = _tail_sums(ops, masses)
        return cls(values=values, masses=masses, below=below, above=above, rtol=rtol, atol=atol)

    @classmethod
    def merged(
        cls, ops: Backend, values: Array, masses: Array, rtol: Array, atol: Array
    ) -> "Atoms":
        """From a vector of values in any order. Those within the tolerance become one."""
        xp = ops.xp
        values, masses = with_mass(ops, values, masses)
        order = xp.argsort(ops.detach(xp.where(masses > 0, values, np.inf)))
        values, masses = values[order], masses[order]
        apart = (xp.diff(values) > atol + rtol * abs(values[1:])) & (masses[1:] > 0)
        run = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(apart, dtype=np.int32)])
        count = ops.concrete(run[-1] + 1, len(run))
        weights = ops.detach(masses)
        total, moment, weight = (
            ops.segment_sum(v, run, count) for v in (masses, weights * values, weights)
        )
        means = moment / xp.where(weight > 0, weight, 1)
        means = xp.where(rtol > 0, means, xp.round(means) + (means - ops.detach(means)))
        return cls.of(
            ops, ops.take(means, xp.minimum(xp.arange(count), run[-1])), total, rtol, atol
        )

    def slack(self, x: Array) -> Array:
        """How far from x an atom may lie and count as being there."""
        size = abs(x).astype(self.rtol.dtype).clip(max=np.finfo(self.rtol.dtype).max)
        return self.atol + self.rtol * size


class CdfTable(Pytree):
    """A whole distribution, with its errors.

    Attributes:
        cells, atoms: its two parts. One may be None.
        lower, upper: the ends of its support.
        u_error: the estimated largest error of the CDF.
        lower_error, upper_error: for each tail, the largest error that is over `TAIL_TOLERANCE`
            of the tail probability where it occurs.
        lumped: the most mass in one listed atom that stands for several.
    """

    cells: CdfCells | None
    atoms: Atoms | None
    lower: Array
    upper: Array
    u_error: Array
    lower_error: Array
    upper_error: Array
    lumped: Array

    @property
    def tail_error(self) -> Array:
        return self.lower_error + self.upper_error

    def shifted(self, shift: Array) -> "CdfTable":
        """The table of X + shift."""
        return self._replace(
            cells=self.cells and self.cells._replace(edges=self.cells.edges + shift),
            atoms=self.atoms and self.atoms._replace(values=self.atoms.values + shift),
            lower=self.lower + shift,
            upper=self.upper + shift,
        )

    def normalised(self, ops: Backend) -> "CdfTable":
        """With masses that add to 1 in the working precision. A sum of n terms multiplies any
        shortfall by n."""
        xp, cells, atoms = ops.xp, self.cells, self.atoms
        masses = added(cells.coefficients) if cells else xp.zeros(1)
        total = masses.sum() + (atoms.masses.sum() if atoms else 0)
        if cells:
            below, above = _tail_sums(ops, masses / total)
            coefficients = tuple(c / total for c in cells.coefficients)
            cells = cells._replace(below=below, above=above, coefficients=coefficients)
        if atoms:
            atoms = Atoms.of(ops, atoms.values, atoms.masses / total, atoms.rtol, atoms.atol)
        return self._replace(cells=cells, atoms=atoms)


class Tails(NamedTuple):
    """The continuous part's mass on each side of some points, and a bound on the error of either."""

    below: Array
    above: Array
    error: Array

    def plus(self, other: "Tails") -> "Tails":
        return Tails(*(a + b for a, b in zip(self, other, strict=True)))

    @classmethod
    def zeros(cls, ops: Backend, like: Array) -> "Tails":
        return cls(*[ops.xp.zeros_like(like)] * 3)


def power_of_four(*lengths: int) -> int:
    """The least that holds each length. Rows of such lengths seldom need a new trace."""
    return 4 ** (((max(lengths) - 1).bit_length() + 1) // 2)


def _tail_sums(ops: Backend, masses: Array) -> Pair:
    """The sum of the first k masses and that of the rest, for each k from 0."""
    xp = ops.xp
    none = xp.zeros_like(masses[..., :1])
    below = xp.concatenate([none, xp.cumsum(masses, -1)], -1)
    return below, xp.concatenate([xp.cumsum(masses[..., ::-1], -1)[..., ::-1], none], -1)


def added(arrays: Iterable[Array]) -> Array:
    """The sum of one array or more."""
    return functools.reduce(operator.add, arrays)


def with_mass(ops: Backend, values: Array, masses: Array) -> Pair:
    """Atoms by falling mass. Those with none are dropped, if shapes may depend on values."""
    order = ops.xp.argsort(-ops.detach(masses))
    order = order[: max(ops.concrete((masses > 0).sum(), len(masses)), 1)]
    return values[order], masses[order]


def in_rows(ops: Backend, x: Array, width: int, mode: str = "constant") -> Array:
    """An array whose first axis is padded, and cut into rows of up to this width."""
    width = min(width, len(x))
    padding = [(0, -len(x) % width)] + [(0, 0)] * (x.ndim - 1)
    return ops.xp.pad(x, padding, mode).reshape(-1, width, *x.shape[1:])


def sum_over(
    ops: Backend, term: Callable[[X], T], rows: X, wanted: Callable[[X], Array], start: T
) -> T:
    """`start` plus the sum of `term(row)`, skipping the rows that are not wanted."""

    def add(total: T, row: X) -> tuple[T, None]:
        more = functools.partial(jax.tree.map, ops.xp.add, total)
        return ops.when(wanted(row), lambda: more(term(row)), total), None

    return ops.scan(add, start, rows)[0]
