"""The base of the distributions whose draws come from their parts, and all else from a table."""

import functools
import weakref
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._functions.backend import DEVICE
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import current_trace
from jaxsim._laws.convolution.table import (
    TAIL_TOLERANCE,
    Atoms,
    CdfCells,
    CdfTable,
    added,
    polynomial,
)
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_tails
from jaxsim._laws.protocol.hooks import TRUSTED, Traits
from jaxsim._laws.protocol.integrand import Integrand, nan_if_inaccurate
from jaxsim._laws.protocol.sums import weighted_sum
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import is_integer, previous_value, promote, saturating_cast
from jaxsim._math.elementary import both_tails, clamp, log, log_or_minus_inf
from jaxsim._math.roots import Step, find_root, implicit_root
from jaxsim._math.search import search, take

# A larger `u_error` than this is warned of.
_LARGE_ERROR = 1e-5
# Masses are refused if a listed atom with this much mass stands for several.
_MOST_LUMPED = 1e-9
# A stretch without mass is a gap if this much lies on each side of it.
_BESIDE_A_GAP = 1e-7
# Within this share of a cell's width from 0, a density is read at that distance.
_NEAR_ZERO = 1e-8
_INACCURATE = (
    "the CDF of {} is known only to within {:.1e}: its parts have too many atoms or scales, or lie too far "
    "from 0 for their spread. Round discrete values to a common unit, subtract an offset, or use estimate"
)
_LUMPED = "this distribution has too many atoms to list; round its parts' values to a common unit"

# So that the methods of one object share a table. A traced one serves only within its trace.
_WITH_TABLE: weakref.WeakKeyDictionary[Distribution, tuple[object, Distribution]] = (
    weakref.WeakKeyDictionary()
)


@jax.jit
def _traced_table(law: "Tabulated") -> CdfTable:
    return law._tabulate()


def _rise(t: Array, coefficients: list[Array]) -> Array:
    return polynomial(coefficients, t)[0]


def _invert_cells(cells: CdfCells, mass: Array, upper: Array) -> Array:
    """The first point with this much of the continuous part below it, or if `upper` above it."""
    fixed, target = lax.stop_gradient((cells, mass))

    def reached(read: functools.partial[Array]) -> Array:
        return jnp.where(
            upper, read(fixed.above[..., 1:]) <= target, read(fixed.below[..., 1:]) >= target
        )

    cell = search(reached, cells.edges.shape[-1] - 1, mass.shape)  # type: ignore[arg-type]
    rise = jnp.where(upper, take(cells.above, cell) - mass, mass - take(cells.below, cell))
    coefficients = [take(c, cell) for c in cells.coefficients]
    known, wanted = lax.stop_gradient((coefficients, rise))
    total = added(known)
    share = wanted / jnp.where(total > 0, total, 1)
    tolerance = float(np.finfo(mass.dtype).eps) ** 0.5 / 4

    def step_at(t: Array) -> Step:
        value, slope = polynomial(known, t)
        change = (value - wanted) / slope
        return Step(value - wanted, t - change, abs(change) < tolerance)

    bracket = jnp.zeros((), mass.dtype), jnp.ones((), mass.dtype)
    t = find_root(step_at, jnp.clip(share, 0, 1), bracket, wanted=(share > 0) & (share < 1))
    left, right = take(fixed.edges, cell), take(fixed.edges, cell + 1)
    return left + implicit_root(_rise, t, coefficients, rise) * (right - left)


def _first_reaching(table: CdfTable, atoms: Atoms, level: TailProb) -> tuple[Array, Array]:
    """The first atom at which the CDF reaches a level, or else their count; and whether the CDF is
    still under the level just before that atom, so that it is the quantile."""
    count = atoms.values.shape[-1]
    rounding = 4 * float(np.finfo(level.p.dtype).eps)  # within which a step counts as reached
    p = level.p * jnp.where(level.upper, 1 + rounding, 1 - rounding).astype(level.p.dtype)
    below = above = jnp.zeros((), p.dtype)
    if table.cells:
        tails = table.cells.at(DEVICE, jnp.moveaxis(atoms.values, -1, 0))[:2]
        below, above = (jnp.moveaxis(v, 0, -1) for v in tails)
    at = below + atoms.below[..., 1:], above + atoms.above[..., 1:]
    before = below + atoms.below[..., :-1], above + atoms.above[..., :-1]

    def reaches(tails: Pair, read: functools.partial[Array]) -> Array:
        return jnp.where(
            level.upper, read(tails[1]) <= p, (read(tails[0]) >= p) & (read(tails[0]) > 0)
        )

    index = search(functools.partial(reaches, at), count, p.shape)
    read = functools.partial(take, cell=index)
    found = reaches(at, read)
    return jnp.where(found, index, count), found & ~reaches(before, read)


def _off_narrow_cells(table: CdfTable, x: Array) -> Array:
    """x, moved out of the cells around 0 and around each end, whose slopes are rounding error."""
    assert table.cells
    fixed = lax.stop_gradient(table.cells)
    info = np.finfo(x.dtype)
    heaviest = added(fixed.coefficients).argmax(-1)
    near = _NEAR_ZERO * (take(fixed.edges, heaviest + 1) - take(fixed.edges, heaviest))
    in_body = jnp.minimum(*fixed.at(DEVICE, near)[:2]) > _BESIDE_A_GAP
    near = jnp.where(in_body & (table.lower < 0) & (table.upper > 0), near, 8 * float(info.tiny))
    moved = jnp.where(abs(x) < near, jnp.where((x < 0) | (table.upper <= 0), -near, near), x)
    step = 8 * float(info.eps) * abs(x)
    return moved + jnp.where(x == table.lower, step, jnp.where(x == table.upper, -step, 0))


class Tabulated(Distribution):
    """A subclass gives its draws, its support, and the method that makes its table.

    Public methods call `_with_tables` first, so that a table is made once and outside any loop.
    """

    _needs_tables = True
    _table: CdfTable | None = None

    def _tabulate(self) -> CdfTable:
        """Compute the table."""
        raise NotImplementedError

    @property
    def u_error(self) -> Array:
        """The estimated largest error of the CDF, beyond the rounding of x."""
        return checks.mask_invalid(self._validity(), self._with_tables()._cdf_table.u_error)

    @public_entry
    def _validity(self) -> Array:
        with jax.numpy_rank_promotion("allow"):
            return self._checked(checks.working_dtype(self._float))[1]

    @property
    def _cdf_table(self) -> CdfTable:
        return self._table or self._with_tables()._cdf_table

    def _with_tables(self, for_moments: bool = False) -> Self:
        if self._table:
            return self
        if for_moments and self._has_moments_of_parts:
            return super()._with_tables(for_moments)
        trace, known = _WITH_TABLE.get(self, (None, None))
        if known and trace in (None, current_trace()):
            return known  # type: ignore[return-value]
        table = _traced_table(self) if checks.is_traced(self) else self._tabulate()
        result = self._replace(_table=table)
        _WITH_TABLE[self] = current_trace() if checks.is_traced(table) else None, result
        error = checks.without_derivative(table.u_error)
        if not checks.is_traced(error) and np.max(np.asarray(error), initial=0) > _LARGE_ERROR:
            warn(_INACCURATE.format(self, np.max(np.asarray(error))), RuntimeWarning)
        return result

    def _to_store(self) -> Self:
        """A table is not stored, so that the method may change. True stands for it."""
        return self._replace(_table=True) if self._table else self

    def _from_store(self) -> Self:
        return self._replace(_table=None)._with_tables() if self._table else self

    def _traits_of(self, atoms: bool, bounded: tuple[bool, bool]) -> Traits:
        """Its traits, of which a subclass knows these two."""

        def least() -> Pair:
            return (
                self._cdf_table.lower_error / TAIL_TOLERANCE,
                self._cdf_table.upper_error / TAIL_TOLERANCE,
            )

        return Traits(
            atoms=atoms,
            density=not atoms,
            cdf=True,
            bounded=bounded,
            resolution=lambda: jnp.maximum(*least()) / TRUSTED,
            neg_log_limits=lambda: (-log(least()[0]), -log(least()[1])),
            gaps=self._has_gap,
        )

    def _has_gap(self) -> Array:
        """Whether there is a stretch with no mass inside the support, at which the quantile jumps.

        That is a wide cell whose density is a millionth of what its tail would suggest, or an atom
        beyond the cells.
        """
        table = lax.stop_gradient(self._cdf_table)
        if self.is_discrete or table.cells is None:
            return jnp.zeros((), bool)
        left, right = (
            jnp.moveaxis(v, -1, 0)
            for v in (table.cells.edges[..., :-1], table.cells.edges[..., 1:])
        )
        masses = jnp.moveaxis(added(table.cells.coefficients), -1, 0)
        below, above = self._tails(left / 2 + right / 2)
        tail = jnp.minimum(below, above)
        spread = jnp.where(tail > 0.1, right - left, 0).sum(0)
        sparse = masses * spread < TAIL_TOLERANCE**2 * tail * (right - left)
        beyond = jnp.maximum(self._tails(previous_value(left[0]))[0], self._tails(right[-1])[1])
        wide = right - left > TAIL_TOLERANCE * spread
        return (sparse & wide & (tail > _BESIDE_A_GAP)).any() | (beyond > _BESIDE_A_GAP).any()

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        if not self._traits.atoms:
            return super()._inside(x)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        x = x if is_integer(self) else x.astype(self._float)
        lower, upper = self.support
        slack = self._slack(x)
        below = jnp.less(*promote(x + slack, lower))
        return below, jnp.greater_equal(*promote(x + slack, upper)), x

    def _slack(self, x: Array) -> Array:
        """How far from x an atom may lie and count as being there, in the dtype of x."""
        atoms = self._cdf_table.atoms
        if atoms is None or is_integer(self):
            return jnp.zeros((), x.dtype)
        return lax.stop_gradient(atoms.slack(x))

    def _atoms_up_to(self, x: Array, strictly: bool) -> Array:
        """How many listed atoms are at most x, or if `strictly` below it."""
        atoms = self._cdf_table.atoms
        assert atoms
        x = lax.stop_gradient(x if is_integer(self) else x.astype(self._float))
        x = previous_value(x - self._slack(x)) if strictly else x + self._slack(x)
        return DEVICE.count_up_to(lax.stop_gradient(atoms.values), x)

    def _both_tails(self, x: Array, strictly: bool) -> Pair:
        """The tails at any x. With `strictly`, an atom at x counts as above it."""
        cells, atoms = self._cdf_table.cells, self._cdf_table.atoms
        below = above = jnp.zeros(x.shape, self._float)
        if cells:
            below, above, _ = cells.at(DEVICE, x.astype(self._float))
        if atoms:
            count = self._atoms_up_to(x, strictly)
            below, above = below + take(atoms.below, count), above + take(atoms.above, count)
        # The smaller tail has the more digits.
        below, above = clamp(below, 0, 1), clamp(above, 0, 1)
        return jnp.where(below > above, 1 - above, below), jnp.where(
            below > above, above, 1 - below
        )

    def _tails(self, x: Array) -> Pair:
        return self._both_tails(x, strictly=False)

    def _log_tails(self, x: Array) -> Pair:
        return _logs(*self._tails(x))

    def _log_tails_before(self, x: Array) -> Pair:
        if is_integer(self):
            return log_tails(self, previous_value(x))
        return _logs(*self._both_tails(x, strictly=True))

    def _log_prob(self, x: Array) -> Array:
        """The log mass on an atom, and elsewhere the log density."""
        table = self._cdf_table
        value = jnp.zeros(x.shape, self._float)
        if table.cells:
            value = table.cells.at(DEVICE, _off_narrow_cells(table, x.astype(self._float)))[2]
        if table.atoms:
            first, past = self._atoms_up_to(x, True), self._atoms_up_to(x, False)
            value = jnp.where(past > first, take(table.atoms.masses, first), value)
        logs = log_or_minus_inf(clamp(value, 0, np.inf))
        if not self.is_discrete:
            return logs
        return checks.mask_invalid(checks.require(table.lumped < _MOST_LUMPED, _LUMPED), logs)

    def _quantile(self, level: TailProb) -> Array:
        table = self._cdf_table
        cells, atoms = table.cells, table.atoms
        level = level.astype(self._float)
        if atoms is None:
            assert cells
            return _invert_cells(cells, level.p, level.upper)
        index, on_atom = _first_reaching(*lax.stop_gradient((table, atoms, level)))
        atom = take(atoms.values, index)
        if cells is None:
            lower, upper = (saturating_cast(end, self.dtype) for end in self.support)
            return jnp.where(level.log_p == -np.inf, jnp.where(level.upper, upper, lower), atom)
        passed = jnp.where(level.upper, take(atoms.above, index), take(atoms.below, index))
        x = _invert_cells(cells, jnp.where(on_atom, 0, level.p - passed), level.upper)
        count = atoms.values.shape[-1]
        previous = jnp.where(index > 0, take(atoms.values, index - 1), -np.inf)
        return jnp.where(on_atom, atom, clamp(x, previous, jnp.where(index < count, atom, np.inf)))

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        atoms = self._cdf_table.atoms
        assert atoms
        shape = (*lower.shape, atoms.values.shape[-1])
        return jnp.moveaxis(jnp.broadcast_to(atoms.values, shape), -1, 0)

    def _expect(self, values: Integrand) -> Array:
        if not self.is_discrete:
            return super()._expect(values)
        table = self._cdf_table
        assert table.atoms
        x, masses = (jnp.moveaxis(v, -1, 0) for v in (table.atoms.values, table.atoms.masses))
        v = values(x)
        # The mass that the list lacks lies beyond its ends, or among its least atoms.
        lacking = table.tail_error[..., None] * jnp.maximum(abs(v[0]), abs(v[-1]))
        scale = weighted_sum(masses, abs(v))
        return nan_if_inaccurate(weighted_sum(masses, v), lacking / jnp.where(scale > 0, scale, 1))


def _logs(below: Array, above: Array) -> Pair:
    """The logs of two tails, each from the smaller."""
    return both_tails(log_or_minus_inf(jnp.where(below > above, above, below)), below > above)
