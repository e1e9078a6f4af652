"""The atoms of a sum, by FFT on a lattice.

Each term's atoms are rounded to multiples of a span: their greatest common divisor if the sum then
fits the lattice. What rounding took away is carried along, as its first two moments given the
lattice point. The first restores each atom's exact value and its derivative. The second shows
where different atoms have met in one point.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsim._functions.backend import Backend
from jaxsim._laws.convolution.counts import Term, chernoff_window, moment_generating
from jaxsim._laws.convolution.table import Atoms, added
from jaxsim._laws.protocol.tail_prob import Pair

# The sizes of lattice that are tried in turn for concrete parameters.
_HOST_SIZES = 2**6, 2**10, 2**14, 2**18, 2**21
# The size under a trace: for terms with up to two atoms each, as `clip` gives, and for others.
_SMALL, _LARGE = 2**13, 2**17
# A larger lattice is tried while an atom of this mass stands for several.
_LUMPED_GOAL = 1e-10
# Atoms with less mass than this do not decide the span.
_NEGLIGIBLE = 1e-18
_EUCLID_STEPS = 64


class Measure(NamedTuple):
    """Atoms in no order, some with no mass."""

    values: Array
    masses: Array
    lumped: Array  # the most mass in one that stands for several
    dropped: Array  # the mass that could not be told from rounding error


class AtomicPart(NamedTuple):
    """The outcomes of a sum in which at most one draw is not an atom."""

    atoms: Measure  # every draw is an atom
    # For each group with a continuous part, a row for each term: the sum of the other draws, where
    # exactly one draw comes from that term's continuous part.
    others: list[Measure | None]


def _centred(ops: Backend, term: Term) -> tuple[Array, Array, Array]:
    """A term's atoms less a centre, their masses, and that centre, which is 0 for a random count."""
    xp, atoms = ops.xp, term.table.atoms
    if atoms is None:
        return xp.zeros(1), xp.zeros(1), xp.zeros(())
    centre = ops.detach(atoms.values[atoms.masses.argmax()]) * term.number.is_fixed
    return atoms.values - centre, atoms.masses, centre


def _common_divisor(ops: Backend, x: Array, slack: Array, least: Array) -> Array:
    """Euclid's algorithm on non-negative floats with these errors. It gives up below `least`."""
    xp = ops.xp

    def step(divisor: Array) -> Pair:
        remainders = abs(x - xp.round(x / divisor) * divisor)
        smallest = xp.where(remainders > slack, remainders, np.inf).min()
        return xp.minimum(divisor, smallest), (smallest < divisor) & (smallest > least)

    return ops.loop(step, xp.maximum(x.max(), least), _EUCLID_STEPS)


def _window(ops: Backend, groups: list[Term], unit: Array) -> Pair:
    """An interval that holds the sum of the centred atoms, with or without one draw.

    Those two cases are the orders 0 and 1 of the generating function, so each bound takes the larger.
    """
    xp = ops.xp

    def cumulants(term: Term) -> Array:
        transform = moment_generating(ops, *_centred(ops, term)[:2], unit)
        logs = xp.stack([term.number.log_pgf(ops, transform, order) for order in (0, 1)])
        return xp.where(xp.isfinite(logs[:, :1]), logs[:, 1:] - logs[:, :1], 0).max(0)

    return chernoff_window(ops, added(ops.map(cumulants, g).sum(0) for g in groups), unit)


def _transforms(ops: Backend, span: Array, size: int, orders: int, term: Term) -> Array:
    """The Fourier transforms of a term's mass, and of that times the residual and its square.

    A first axis has the term itself, and with two `orders` also the term less one draw.
    """
    xp = ops.xp
    x, masses, _ = _centred(ops, term)
    nearest = xp.round(ops.detach(x) / span)
    residual = x / span - nearest
    index = (nearest % size).astype(np.int32)
    moments = [ops.segment_sum(masses * residual**k, index, size) for k in range(3)]
    w, first, second = xp.fft.rfft(xp.stack(moments))
    p = [term.number.pgf(ops, w, order) for order in range(orders + 2)]
    return xp.stack(
        [
            xp.stack([p[k], p[k + 1] * first, p[k + 1] * second + p[k + 2] * first**2])
            for k in range(orders)
        ]
    )


def _convolved(ops: Backend, a: Array, b: Array) -> Array:
    """The three transforms of the sum of two independent terms."""
    return ops.xp.stack(
        [a[0] * b[0], a[0] * b[1] + a[1] * b[0], a[0] * b[2] + 2 * a[1] * b[1] + a[2] * b[0]]
    )


class _Lattice(NamedTuple):
    start: Array  # the index of its first point
    span: Array
    offset: Array  # the sum of the centres
    noise: Array  # the relative rounding error of a transform
    rtol: Array
    atol: Array

    def measure(self, ops: Backend, transforms: Array, shift: Array | float = 0.0) -> Measure:
        """Invert the three transforms."""
        xp = ops.xp
        masses, first, second = xp.fft.irfft(transforms)
        size = len(masses)
        kept = masses > self.noise * abs(transforms[0]).mean() + _NEGLIGIBLE**2
        mean, square = (xp.where(kept, v, 0) / xp.where(kept, masses, 1) for v in (first, second))
        # The residuals of many terms add up, and can move an atom out of the window that its
        # lattice point is taken to lie in.
        drift = xp.round(ops.detach(mean))
        index = (xp.arange(size) + drift - self.start) % size + self.start - drift
        values = (index + mean) * self.span + self.offset + shift
        # Residuals that vary by more than rounding explains belong to several atoms.
        most_variance = ((self.atol + self.rtol * abs(values)) / self.span) ** 2 + 1e-6 * (
            1 + square
        )
        lumped = xp.where(kept & (square - mean**2 > most_variance), masses, 0).max()
        dropped = abs(xp.where(kept, 0, masses).sum()) + self.noise * abs(transforms[0, 0])
        return Measure(values, xp.where(kept, masses, 0), *ops.detach((lumped, dropped)))


def _on_lattice(ops: Backend, groups: list[Term], lattice: _Lattice, size: int) -> AtomicPart:
    """`atomic_part`, on this lattice."""
    xp = ops.xp
    orders = 1 + any(g.table.cells for g in groups)
    each = functools.partial(_transforms, ops, lattice.span, size, orders)
    transforms = xp.concatenate([ops.map(each, g) for g in groups])

    def measure(without: Array, shift: Array | float) -> Measure:
        def times(total: Array, row: Pair) -> tuple[Array, None]:
            return _convolved(ops, total, xp.where(row[0] == without, row[1][-1], row[1][0])), None

        nothing = xp.zeros_like(transforms[0, 0]) + np.eye(3, 1)
        total = ops.scan(times, nothing, (xp.arange(len(transforms)), transforms))[0]
        return lattice.measure(ops, total, shift)

    others: list[Measure | None] = []
    first = 0
    for group in groups:
        centres = ops.map(lambda term: _centred(ops, term)[2], group)
        rows = first + xp.arange(len(centres)), -centres
        others.append(ops.map(lambda row: measure(*row), rows) if group.table.cells else None)
        first += len(centres)
    return AtomicPart(measure(xp.asarray(-1), 0.0), others)


def _without_atoms(ops: Backend, groups: list[Term], shift: Array) -> AtomicPart:
    """`atomic_part` if no draw can be an atom. The sum of no draws is the only one left."""
    xp = ops.xp
    zero = xp.zeros(1)
    at_zero = [
        ops.map(lambda v: xp.concatenate([v.number.pgf(ops, zero, k) for k in (0, 1)]), g)
        for g in groups
    ]
    none, one = xp.concatenate(at_zero).T
    masses = xp.where(np.eye(len(one), dtype=bool), one, none).prod(1)

    def measure(mass: Array) -> Measure:
        return Measure(
            shift + 0 * mass[..., None], mass[..., None], *ops.detach((0 * mass, 0 * mass))
        )

    starts = np.cumsum([len(v) for v in at_zero[:-1]], dtype=int)
    return AtomicPart(measure(none.prod()), [measure(v) for v in xp.split(masses, starts)])


def tolerances(ops: Backend, listed: list[Atoms]) -> Pair:
    """The `rtol` and `atol` of a sum of these atoms, whose values may cancel."""
    xp = ops.xp
    rtol = xp.max(xp.stack([xp.zeros(()), *(v.rtol.max() for v in listed)]))
    sizes = [v.atol.max() + rtol * (v.masses * abs(v.values)).sum(-1).max() for v in listed]
    return rtol, ops.detach(xp.max(xp.stack([xp.zeros(()), *sizes])))


def atomic_part(ops: Backend, groups: list[Term], shift: Array, noise: Array) -> AtomicPart:
    """The atoms of `shift` plus these terms, each group of which is stacked along a first axis."""
    xp = ops.xp
    fixed = ops.detach(groups)
    listed = [g.table.atoms for g in fixed if g.table.atoms]
    if not listed:
        return _without_atoms(ops, groups, shift)
    rtol, atol = tolerances(ops, listed)

    def survey(term: Term) -> tuple[Array, Array, Array]:
        x, masses, centre = _centred(ops, term)
        distance = xp.where(masses > _NEGLIGIBLE, abs(x), 0)
        slack = rtol * (distance + 2 * abs(centre))
        return distance, slack, centre * xp.round(term.number.mean(ops))

    surveys = [ops.map(survey, g) for g in fixed]
    distance, slack, offsets = jax.tree.map(
        lambda *v: xp.concatenate([x.ravel() for x in v]), *surveys
    )
    unit = xp.where(distance.max() > 0, distance.max(), 1)
    low, high = _window(ops, fixed, unit)
    longest = max(v.values.shape[-1] for v in listed)
    traced_size = _SMALL if longest <= 2 else _LARGE
    sizes = ops.choose(list(_HOST_SIZES), [traced_size])
    divisor = _common_divisor(ops, distance, slack, (high - low) / sizes[-1])
    divisor = xp.where(distance.max() > 0, divisor, unit)
    # A lattice of the divisor is exact, so it is worth any size. Atoms without one may be few.
    exact = [size for size in sizes if ops.concrete((high - low) / (size - 4) <= divisor, True)]
    few = longest <= 2
    for size in exact[:1] if exact and not few else sizes:
        span = xp.maximum(divisor, (high - low) / (size - 4))
        lattice = _Lattice(xp.floor(low / span) - 1, span, offsets.sum() + shift, noise, rtol, atol)
        part = _on_lattice(ops, groups, lattice, size)
        if ops.concrete(all_of(part, "lumped") < _LUMPED_GOAL, True):
            break
    return part


def all_of(part: AtomicPart, error: str) -> Array:
    """The sum of `lumped` or of `dropped` over its measures."""
    return added(getattr(v, error).sum() for v in (part.atoms, *part.others) if v)
