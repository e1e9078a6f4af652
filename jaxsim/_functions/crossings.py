"""Finding where a function jumps along a line, by a random bisection.

At each step one cell is kept, most likely one across which a switch flips and the function changes.
Every cell has some chance, so a crossing divided by the chance of finding it has the sum over all
crossings as its mean, however many there are (Knuth 1975).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core.words import U32
from jaxsim._jax.control import scan
from jaxsim._jax.programs import Program
from jaxsim._jax.switches import Places, Switch, observed

# The halvings of a cell. Over the last few, a jump keeps its size and a continuous change does not.
HALVINGS, _LAST_FEW = 16, 6
# The chance of a step that ignores where the switches flip. It halves at every second step.
_WANDERING = 0.04
# The weight of a cell in which a switch flips, beside that of its share of the function's change.
_FLIP_ALONE = 0.02


class Point(NamedTuple):
    t: Array  # its place on the line
    values: Array  # all of the function's, in a row
    outcomes: Array  # a hash of every switch's


class Crossing(NamedTuple):
    before: Point
    after: Point
    chance: Array  # of having been found
    jumps: Array  # whether each value does


def in_a_row(leaves: Sequence[Array]) -> Array:
    return jnp.concatenate([v.astype(checks.default_float()).ravel() for v in leaves])


def _hashed(state: Array, switch: Switch, results: list[Array]) -> tuple[Array, list[Array]]:
    outcome = lax.bitcast_convert_type(switch.outcome, U32).ravel()
    factors = np.random.default_rng(0).integers(2**32, size=outcome.size, dtype=U32) | 1
    return state * U32(0x2C9277B5) + (outcome * factors).sum(dtype=U32), results


def point_at(program: Program, places: Places, t: Array, inputs: Sequence[Array]) -> Point:
    outcomes, leaves = observed(program, places, _hashed, jnp.zeros((), U32), inputs)
    return Point(t, in_a_row(leaves), outcomes)


def change(before: Point, after: Point) -> Array:
    """The size of each value's change, or 0 if that is not finite."""
    size = abs(after.values - before.values)
    return jnp.where(size < np.inf, size, 0)


class _Cell(NamedTuple):
    before: Point
    after: Point
    chance: Array
    beside: tuple[Array, Array]  # whether a switch flips in the cell beyond each end


def _kept_cell(
    points: Sequence[Point],
    beside: tuple[Array, Array],
    density: Callable[[Array], Array],
    u: Array,
    wandering: Array,
) -> _Cell:
    """One of the cells between these points."""
    cells = list(zip(points, points[1:], strict=False))
    flips = [a.outcomes != b.outcomes for a, b in cells]
    changes = [jnp.where(flip, change(*cell), 0) for flip, cell in zip(flips, cells, strict=True)]
    total = functools.reduce(jnp.add, changes)
    masses = [density(jnp.clip(0, a.t, b.t)) for a, b in cells]
    promise = [
        jnp.where(flip, mass * (_FLIP_ALONE + (own / jnp.where(total > 0, total, 1)).mean()), 0)
        for flip, mass, own in zip(flips, masses, changes, strict=True)
    ]
    all_mass, all_promise = (functools.reduce(jnp.add, v) for v in (masses, promise))
    blind = jnp.where(all_promise > 0, wandering, 1)
    guided = (1 - blind) / jnp.where(all_promise > 0, all_promise, 1)
    chances = [blind * m / all_mass + guided * p for m, p in zip(masses, promise, strict=True)]
    around = [beside[0], *flips, beside[1]]
    kept, *others = (
        _Cell(*cell, chances[i], (around[i], around[i + 2])) for i, cell in enumerate(cells)
    )
    passed = kept.chance
    for other in others:
        kept = jax.tree.map(functools.partial(jnp.where, u >= passed), other, kept)
        passed += other.chance
    return kept


def crossing(
    look: Callable[[Array], Point], grid: Array, density: Callable[[Array], Array], u: Array
) -> Crossing:
    """One narrow cell of a line, from a rising grid on it and 1 + `HALVINGS` uniforms.

    `density` says how much each place matters, and peaks at 0.
    """
    seen = scan(lambda _, t: (None, look(t)), None, grid)[1]
    points = [Point(*(v[i] for v in seen)) for i in range(len(grid))]
    no = jnp.zeros((), bool)
    first = _kept_cell(points, (no, no), density, u[0], jnp.asarray(_WANDERING, u.dtype))

    def halve(
        state: tuple[_Cell, Array, Array], given: tuple[Array, Array]
    ) -> tuple[tuple[_Cell, Array, Array], None]:
        ((before, after, chance, beside), wider, flicker), (step, u) = state, given
        wider = jnp.where(step == HALVINGS - _LAST_FEW, change(before, after), wider)
        # Next to an edge, rounding can flip a switch back and forth. Such pairs cancel in the mean,
        # but each would have a huge weight.
        hidden = (before.outcomes == after.outcomes) & (beside[0] | beside[1])
        flicker |= hidden & (step >= HALVINGS - _LAST_FEW)
        middle = look((before.t + after.t) / 2)
        wandering = _WANDERING * jnp.exp2(-step / 2)
        kept = _kept_cell([before, middle, after], beside, density, u, wandering)
        return (kept._replace(chance=chance * kept.chance), wider, flicker), None

    steps = jnp.arange(HALVINGS, dtype=u.dtype), u[1:]
    last, wider, flicker = scan(halve, (first, change(first.before, first.after), no), steps)[0]
    before, after, chance, _ = last
    rounding = 4 * float(np.finfo(u.dtype).eps) * abs(after.values)
    size = change(before, after)
    jumps = (before.outcomes != after.outcomes) & (size > wider / 4) & (size > rounding)
    return Crossing(before, after, chance, jumps & ~flicker)
