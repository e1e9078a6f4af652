"""Finding and measuring one jump of a function along a line.

`locate_edge` is a random bisection. It keeps one cell at each step, most likely one across which a
switch flips. Every cell has some chance, so a term divided by the chance of finding it has the sum
over all edges as its mean, however many there are (Knuth 1975).

`measure_jump` then evaluates the function at one point twice, with the switch forced to each of its
outcomes. The difference is the jump alone, even beside a steep slope or among very many small
steps.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core.words import U32
from jaxsim._jax.continuity import Switch
from jaxsim._jax.control import loop, scan
from jaxsim._jax.programs import Program
from jaxsim._jax.walker import Places, observed

T = TypeVar("T")

# The bisection steps. Over the last few, a jump keeps its size and a continuous change does not.
_BISECTIONS, _LAST_FEW = 14, 6
# The uniforms that one search takes.
UNIFORMS = _BISECTIONS + 2
# The chance of a step that ignores where the switches flip. It halves at every second step.
EXPLORATION = 0.04
# The weight of a cell in which a switch flips, beside that of its share of the function's change.
_FLIP_ALONE = 0.02
# Two compilations of a function round differently, and so put an edge in different cells. A cell in
# which the edge is not found again is made three times as wide, up to this many times.
_WIDENINGS = 7
# Under this share of the function's change along the line, a jump is a rounding error of
# a smooth join.
_NEGLIGIBLE = 1e-6
_ALL = np.iinfo(np.int32).max
_LANES = "jaxsim_lanes"


def concatenated(leaves: Sequence[Array]) -> Array:
    """A function's results as one vector of floats."""
    return jnp.concatenate([v.astype(checks.default_float()).ravel() for v in leaves])


class Point(NamedTuple):
    """The function at one point of a line."""

    t: Array  # its coordinate on the line
    values: Array
    outcomes: Array  # a hash of every switch's


def _hashed(state: Array, switch: Switch, results: list[Array]) -> tuple[Array, list[Array]]:
    """An observer that folds each switch's outcomes into one hash."""
    outcome = lax.bitcast_convert_type(switch.outcome, U32).ravel()
    factors = np.random.default_rng(0).integers(2**32, size=outcome.size, dtype=U32) | 1
    return state * U32(0x2C9277B5) + ((outcome ^ (outcome >> 16)) * factors).sum(dtype=U32), results


class Line(NamedTuple):
    """A function of one coordinate."""

    program: Program
    switches: Places
    inputs: Callable[[Array], list[Array]]  # the program's, at a coordinate

    def at(self, t: Array) -> Point:
        """The function's values at coordinate t, and a hash of the outcomes of its switches."""
        start = jnp.zeros((), U32)
        outcomes, leaves = observed(
            self.program.jaxpr, self.switches, _hashed, start, self.inputs(t)
        )
        return Point(t, concatenated(leaves), outcomes)


def change(before: Array, after: Array) -> Array:
    """The size of each value's change, or 0 if that is not finite."""
    size = abs(after - before)
    return jnp.where(size < np.inf, size, 0)


class _Cell(NamedTuple):
    """An interval of a line, and the probability that the search has reached it."""

    before: Point
    after: Point
    chance: Array
    beside: tuple[Array, Array]  # whether a switch flips in the cell beyond each end

    @property
    def change(self) -> Array:
        return change(self.before.values, self.after.values)


def _choose_cell(
    points: Sequence[Point],
    beside: tuple[Array, Array],
    density: Callable[[Array], Array],
    u: Array,
    exploration: Array,
) -> _Cell:
    """One of the cells between these points, with the chance of choosing it."""
    cells = list(zip(points, points[1:], strict=False))
    flips = [a.outcomes != b.outcomes for a, b in cells]
    changes = [
        jnp.where(flip, change(a.values, b.values), 0)
        for flip, (a, b) in zip(flips, cells, strict=True)
    ]
    total = functools.reduce(jnp.add, changes)
    masses = [density(jnp.clip(0, a.t, b.t)) for a, b in cells]
    promise = [
        jnp.where(flip, mass * (_FLIP_ALONE + (rise / jnp.where(total > 0, total, 1)).mean()), 0)
        for flip, mass, rise in zip(flips, masses, changes, strict=True)
    ]
    all_mass, all_promise = (functools.reduce(jnp.add, v) for v in (masses, promise))
    blind = jnp.where(all_promise > 0, exploration, 1)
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


class Edge(NamedTuple):
    """The last cell of a bisection."""

    ends: Array
    flips: Array  # whether any switch does there
    chance: Array  # of having chosen it
    change: Array  # of each value across it
    persists: Array  # whether each value's change kept its size over the last few steps
    scale: Array  # each value's change over the first cell
    # The width of the last cell that held it, had no net flip, and lay beside one that had; else
    # inf. Rounding makes such pairs of flips near an edge. They cancel, but each would have
    # a huge weight.
    pair_width: Array


def locate_edge(
    line: Line,
    grid: Array,
    density: Callable[[Array], Array],
    u: Array,
    exploration: float = EXPLORATION,
) -> Edge:
    """One narrow cell of a line, from a rising grid on it and `UNIFORMS` uniforms.

    `density` says how much each coordinate matters, and peaks at 0. `exploration` is the chance of
    choosing the first cell by that alone, which is how a switch that flips there and back is found.
    """
    seen = scan(lambda _, t: (None, line.at(t)), None, grid)[1]
    points = [Point(*(v[i] for v in seen)) for i in range(len(grid))]
    no = jnp.zeros((), bool)
    first = _choose_cell(points, (no, no), density, u[1], jnp.asarray(exploration, u.dtype))

    def bisect(
        state: tuple[_Cell, Array, Array], given: tuple[Array, Array]
    ) -> tuple[tuple[_Cell, Array, Array], None]:
        (cell, earlier_change, pair_width), (step, u) = state, given
        before, after, chance, beside = cell
        earlier_change = jnp.where(step == _BISECTIONS - _LAST_FEW, cell.change, earlier_change)
        is_pair = (before.outcomes == after.outcomes) & (beside[0] | beside[1])
        pair_width = jnp.where(is_pair, after.t - before.t, pair_width)
        points = [before, line.at((before.t + after.t) / 2), after]
        kept = _choose_cell(points, beside, density, u, EXPLORATION * jnp.exp2(-step / 2))
        return (kept._replace(chance=chance * kept.chance), earlier_change, pair_width), None

    start = first, first.change, jnp.full((), np.inf, u.dtype)
    steps = jnp.arange(_BISECTIONS, dtype=u.dtype), u[2:]
    last, earlier_change, pair_width = scan(bisect, start, steps)[0]
    return Edge(
        jnp.stack([last.before.t, last.after.t]),
        last.before.outcomes != last.after.outcomes,
        last.chance,
        last.change,
        last.change > earlier_change / 4,
        first.change,
        pair_width,
    )


def _of_lane(lane: int, x: Array) -> Array:
    """Inside a `vmap` over `_LANES`, the value that x has in one of them."""
    masked = jnp.where(lax.axis_index(_LANES) == lane, x, jnp.zeros_like(x))
    return lax.psum(masked.astype(np.int32) if x.dtype == bool else masked, _LANES).astype(x.dtype)


def _forced(mask: Array, lane: int | Array, switch: Switch, results: list[Array]) -> list[Array]:
    """The results, with the outcome of lane 0 or 1 where the mask holds."""

    def take(x: Array) -> Array:
        return jnp.where(lane == 0, _of_lane(0, x), _of_lane(1, x))

    others = switch.forced(take(switch.outcome), [take(lax.stop_gradient(v)) for v in results])
    return [jnp.where(mask, other, result) for other, result in zip(others, results, strict=True)]


def _indices(start: Array, like: Array) -> Array:
    """Consecutive integers from `start`, in the shape of `like`."""
    return start + jnp.arange(like.size, dtype=np.int32).reshape(like.shape)


class Flip(NamedTuple):
    """One element of one switch that has different outcomes at the two ends of a cell."""

    position: Array  # among all the elements of switches, in the order of evaluation
    before: Array
    after: Array
    rise: Array  # of its margin


class _Forcing(NamedTuple):
    """An observer of four evaluations, which `vmap` runs together.

    Lane 1 is the far end of the cell. Lanes 0 and 2 are the near end, with the first `limit` flips
    forced to their outcome in lane 1. A flip that an earlier one causes is then no longer seen.
    Lane 3 is the far end, forced to the outcomes of lane 0. So lane 2 less lane 0 is the jump seen
    from the near end, and lane 1 less lane 3 from the far end. At a kink they have opposite signs.
    """

    limit: Array
    rank: Array  # of the flip to record
    flips: Array  # so far
    elements: Array  # so far
    recorded: Flip

    def observe(self, switch: Switch, results: list[Array]) -> tuple["_Forcing", list[Array]]:
        """Count and record this switch's flips, and force those that the lane calls for."""
        before, after = _of_lane(2, switch.outcome), _of_lane(1, switch.outcome)
        flips = before != after
        rank = self.flips + (jnp.cumsum(flips, dtype=np.int32).reshape(flips.shape) - 1)
        margin = switch.margin(before, after)
        rise = (_of_lane(1, margin) - _of_lane(2, margin)).astype(self.recorded.rise.dtype)
        recorded = jax.tree.map(
            lambda total, v: (
                total + jnp.where(flips & (rank == self.rank), v, 0).sum(dtype=v.dtype)
            ),
            self.recorded,
            Flip(_indices(self.elements, flips), before, after, rise),
        )
        is_last = lax.axis_index(_LANES) == 3
        undone = switch.outcome != _of_lane(0, switch.outcome)
        mask = jnp.where(is_last, undone, flips & (rank < self.limit))
        counts = self.flips + flips.sum(dtype=np.int32), self.elements + flips.size
        results = _forced(mask, jnp.where(is_last, 0, 1), switch, results)
        return _Forcing(self.limit, self.rank, *counts, recorded), results


def _evaluate_forced(
    line: Line, ends: Array, rank: Array, limit: Array
) -> tuple[Array, Array, Flip]:
    """The values in each lane of `_Forcing`, the number of flips, and the flip of this rank.

    Lane 0 forces the flips before that one, and lane 2 those before `limit`.
    """
    zero = jnp.int32(0)

    def lane(limit: Array, t: Array) -> tuple[Array, Array, Flip]:
        none = Flip(zero, zero, zero, jnp.zeros((), ends.dtype))
        start = _Forcing(limit, rank, zero, zero, none)
        state, leaves = observed(
            line.program.jaxpr, line.switches, _Forcing.observe, start, line.inputs(t)
        )
        return concatenated(leaves), state.flips, state.recorded

    limits = jnp.stack([rank, zero, limit, zero])
    values, count, flip = jax.vmap(lane, axis_name=_LANES)(limits, jnp.tile(ends, 2))
    return values, count[2], Flip(*(v[2] for v in flip))


def first_flip(line: Line, ends: Array) -> tuple[Array, Flip]:
    """Whether any switch flips between two coordinates, and the first that does."""
    _, count, flip = _evaluate_forced(line, ends, jnp.int32(0), jnp.int32(1))
    return count > 0, flip


class Jump(NamedTuple):
    """One of the flips in a cell, chosen at random to stand for them all."""

    ends: Array  # of the cell, which may have been widened
    flip: Flip
    flips: Array  # how many there are
    before: Array  # the values just before the chosen flip
    after: Array
    size: Array  # of each value's jump across all the flips, or 0 if it is continuous there
    share: Array  # of each value's jump that lay in the cell when it was located


def _share_located(edge: Edge, jump: Array, total: Array) -> Array:
    """The change across a cell when it was located, over the `total` change when it was measured.

    Rounding can split a jump between cells, as `sign` does by taking the value 0, and the two
    compilations may split it differently. Only the located parts add up to the whole. The ratio is
    used where the change is mostly a jump and the two clearly differ, and elsewhere the share is 1.
    """
    ratio = edge.change / jnp.where(total > 0, total, np.inf)
    differs = (ratio > 0.1) & (ratio < 0.75) | (ratio > 1 / 0.75) & (ratio < 10)
    return jnp.where(edge.persists & (abs(total - jump) < jump / 4) & differs, ratio, 1)


def measure_jump(line: Line, edge: Edge, u: Array) -> Jump:
    """The jump in a cell. `u[0]`, which `locate_edge` leaves unused, picks one of several flips.

    Each step of the loop does one of three things: widen the cell if no flip is seen in it; measure
    all its flips together; or, if there are several, measure the chosen one. One loop holds every
    evaluation, so that they all round alike.
    """

    def step(state: tuple[Jump, Array, Array]) -> tuple[tuple[Jump, Array, Array], Array]:
        jump, rank, going = state
        measures_all = jump.flips == 0
        lanes, count, flip = _evaluate_forced(
            line, jump.ends, rank, jnp.where(measures_all, _ALL, rank + 1)
        )
        near, far = lanes[2] - lanes[0], lanes[1] - lanes[3]
        usable = jnp.isfinite(near)  # the other side's formula may be NaN on this one
        after = jnp.where(usable, lanes[2], lanes[1])
        size = change(lanes[0], after)
        rounding = 2 * float(np.finfo(size.dtype).eps) * abs(after)
        jumps = (abs(near - far) < 0.1 * abs(near)) | edge.persists
        jumps &= (count > 0) & (size > jnp.maximum(rounding, _NEGLIGIBLE * edge.scale))
        located = _share_located(edge, size, change(lanes[0], lanes[1]))
        of_all = Jump(jump.ends, flip, count, lanes[0], after, jnp.where(jumps, size, 0), located)
        wider = jump.ends + (jump.ends - jump.ends[::-1])
        of_all = of_all._replace(ends=jnp.where(count == 0, wider, jump.ends))
        # Where a part is not finite, an equal share of the whole stands in for it.
        share = jump.before + (jump.after - jump.before) / jump.flips.astype(size.dtype)
        of_one = jump._replace(
            flip=flip,
            before=jnp.where(usable, lanes[0], jump.before),
            after=jnp.where(usable, lanes[2], share),
        )
        new = jax.tree.map(functools.partial(jnp.where, measures_all), of_all, of_one)
        jump = jax.tree.map(functools.partial(jnp.where, going), new, jump)
        going &= measures_all & ((count == 0) | ((count > 1) & jumps.any()))
        rank = jnp.clip(
            (u[0] * count.astype(u.dtype)).astype(np.int32), 0, jnp.maximum(count - 1, 0)
        )
        return (jump, rank, going), going

    zero = jnp.int32(0)
    blank = jnp.zeros_like(edge.scale)
    none = Jump(edge.ends, Flip(zero, zero, zero, 0 * edge.chance), zero, *[blank] * 4)
    return loop(step, (none, zero, edge.flips), _WIDENINGS + 2, edge.flips)[0]


def margins_of(
    program: Program, switches: Places, flip: Flip, inputs: Callable[[T], list[Array]], sides: T
) -> Array:
    """The margin of a flip at two points, one on each side of it, which lie along a first axis."""

    def observe(
        state: tuple[Array, Array], switch: Switch, results: list[Array]
    ) -> tuple[tuple[Array, Array], list[Array]]:
        elements, margin = state
        index = _indices(elements, switch.outcome)
        margins = switch.margin(
            *(jnp.broadcast_to(v, index.shape) for v in (flip.before, flip.after))
        )
        margin += jnp.where(index == flip.position, margins, 0).sum().astype(margin.dtype)
        earlier = (index < flip.position) & (switch.outcome != _of_lane(1, switch.outcome))
        return (elements + index.size, margin), _forced(earlier, 1, switch, results)

    def lane(point: T) -> Array:
        start = jnp.int32(0), jnp.zeros((), flip.rise.dtype)
        return observed(program.jaxpr, switches, observe, start, inputs(point))[0][1]

    return jax.vmap(lane, axis_name=_LANES)(sides)
