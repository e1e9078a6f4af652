"""What the jumps of a function add to the derivative of a mean, from random lines across them.

Each continuous variable is a function of standard normals z. Where the function jumps by J on a
surface g(z, θ) = 0, the derivative gains the integral over that surface of J ∂θg / |∇g| times the
density (Lee, Yu and Yang 2018). A line through a random z meets the surface at a rate in proportion
to |∇g · d|, for its direction d. Dividing by the mean of that over directions, as in Crofton's
formula, gives each crossing a bounded weight.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.types import PyTree
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.words import U32
from jaxsim._estimate.design import power_of_two
from jaxsim._estimate.variables import (
    Model,
    Ready,
    is_on_lines,
    key_of,
    offsets,
    one_at,
    shape_of_normals,
)
from jaxsim._functions.crossings import HALVINGS, Crossing, crossing, in_a_row, point_at
from jaxsim._jax.amended import Varied
from jaxsim._jax.control import counted_loop, if_any, where_needed
from jaxsim._jax.switches import Switch, Switches, observed
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families

# Where a line is first looked at, in standard deviations, before a random shift.
_GRID = np.array([-8, -4, -2.4, -1.4, -0.7, 0, 0.7, 1.4, 2.4, 4, 8])
# The share of lines along the diagonal, which crosses the edge of a sum or a path squarely.
_DIAGONAL = 0.5
# Lines are taken in groups of up to this many, which make up to about this many numbers.
_GROUP, _WORK = 2**11, 2**23
# Until a jump has been found, one group in this many is taken, and counts for the rest.
_THINNING = 16
# A margin that changes across a crossing by this much of its slope has itself jumped.
_BROKEN = 0.05
_SIDES = "jaxsim_sides"


class Slopes(NamedTuple):
    matrices: list[Array]  # for each moving leaf, with the axes (statistic, value, its numbers)
    jumped: Array  # whether each value was seen to jump


def _sizes(variables: Sequence[Ready]) -> list[int]:
    laws = cast(Sequence[Distribution], variables)
    return [math.prod(shape_of_normals(v)) if is_on_lines(v) else 0 for v in laws]


def _arguments(model: Model, key: Array, z: Array, held: list[Array] | None = None) -> list[Array]:
    """Each variable's value. Those that are not on the line come from the key, or are given."""
    source, families = Source.create(key, (), z.dtype), Families.of(model.variables)

    def value(variable: Ready, i: Array, start: Array) -> Array:
        size = _sizes([variable])[0]
        own = lax.dynamic_slice_in_dim(z, start, size) if is_on_lines(variable) else None
        return one_at(variable, own, key_of(source, i))

    rows = np.arange(len(families)), offsets(_sizes(model.variables))
    values = families.unstack(families.by_group(value, *rows))
    return [
        held[i] if held and not is_on_lines(v) else values[i] for i, v in enumerate(model.variables)
    ]


class _Flips(NamedTuple):
    """An observer of the two sides of a crossing, which `vmap` runs together.

    Several edges may lie on each other. So the first few switches that flip are given their later
    outcome on both sides, and the margin of the next is kept.
    """

    forced: Array
    seen: Array
    margin: Array

    def after(self, switch: Switch, results: list[Array]) -> tuple["_Flips", list[Array]]:
        before, after = (_of_side(side, switch.outcome) for side in (0, 1))
        flips = before != after
        rank = self.seen + (jnp.cumsum(flips, dtype=np.int32).reshape(flips.shape) - 1)
        margin = jnp.where(flips & (rank == self.forced), switch.margin(before, after), 0).sum()
        forcing = flips & (rank < self.forced)
        results = [jnp.where(forcing, _of_side(1, lax.stop_gradient(v)), v) for v in results]
        count = self.seen + flips.sum(dtype=np.int32)
        return _Flips(self.forced, count, self.margin + margin.astype(self.margin.dtype)), results


def _of_side(side: int, x: Array) -> Array:
    own = jnp.where(lax.axis_index(_SIDES) == side, x, jnp.zeros_like(x))
    return lax.psum(own.astype(np.int32) if x.dtype == bool else own, _SIDES).astype(x.dtype)


class _Line(NamedTuple):
    model: Varied[Model]
    switches: Switches
    key: Array
    origin: Array
    direction: Array

    def _z(self, t: Array) -> Array:
        return self.origin + t * self.direction

    def crossing(self, u: Array) -> Crossing:
        model = self.model.tree
        held = _arguments(model, self.key, self.origin)
        return crossing(
            lambda t: point_at(
                model.function.program,
                self.switches.places,
                t,
                [*model.function.constants, *_arguments(model, self.key, self._z(t), held)],
            ),
            _GRID.astype(u.dtype) + (u[0] - 0.5) * 0.7,
            lambda t: jnp.exp(-t * t / 2),
            u[1:],
        )

    def _flips(self, forced: Array, z: Array, moving: list[Array]) -> tuple[_Flips, Array]:
        """On one side of a crossing."""
        model = self.model.at(moving)
        inputs = [*model.function.constants, *_arguments(model, self.key, z)]
        start = _Flips(forced, jnp.int32(0), jnp.zeros((), z.dtype))
        flips, leaves = observed(
            model.function.program, self.switches.places, _Flips.after, start, inputs
        )
        return flips, in_a_row(leaves)

    def sides(self, found: Crossing, forced: Array) -> tuple[Array, Array]:
        """How many switches flip, and the values before the crossing, with some forced."""
        z = jax.vmap(self._z)(jnp.stack([found.before.t, found.after.t]))
        both = jax.vmap(self._flips, (None, 0, None), axis_name=_SIDES)
        flips, values = both(forced, z, self.model.moving)
        return flips.seen[0], values[0]

    def speed(self, found: Crossing, forced: Array) -> tuple[Array, list[Array], Array]:
        """Whether the next switch has an edge here, that edge's weighted speed in each parameter,
        and the values before it."""

        def margin(given: tuple[Array, list[Array]]) -> tuple[Array, tuple[Array, Array]]:
            both = jax.vmap(self._flips, (None, 0, 0), axis_name=_SIDES)
            flips, values = both(forced, *given)
            return flips.margin.sum(), (flips.margin, values[0])

        names = dict(self.model.tree.function.program.operations())
        # A root has no slope on its very edge, so the sides step back from that.
        back = (found.after.t - found.before.t) * (0.25 if {"sqrt", "pow"} & set(names) else 0)
        z = jax.vmap(self._z)(jnp.stack([found.before.t - back, found.after.t + back]))
        twice, loops = [jnp.stack([v, v]) for v in self.model.moving], "while" in names
        slopes, (margins, values) = (jax.jacfwd if loops else jax.grad)(margin, has_aux=True)(
            (z, twice)
        )
        # One side may lie where the margin has no derivative, as under a square root.
        sound = jnp.isfinite(slopes[0]).all(axis=1)
        normal, rates = jax.tree.map(
            lambda v: jnp.where(sound | ~sound.any(), v.astype(z.dtype).reshape(2, -1).T, 0).sum(1),
            slopes,
        )
        size = abs(normal).max()
        normal /= size
        dimensions = len(normal)
        isotropic = math.exp(math.lgamma(dimensions / 2) - math.lgamma((dimensions + 1) / 2))
        met = _DIAGONAL * abs(normal.sum()) / math.sqrt(dimensions) + (
            1 - _DIAGONAL
        ) * isotropic / math.sqrt(math.pi) * jnp.sqrt((normal * normal).sum())
        t = (found.before.t + found.after.t) / 2
        weight = jnp.exp(-t * t / 2) / (math.sqrt(2 * math.pi) * found.chance * met)
        weight *= jnp.sign((normal * self.direction).sum())
        is_edge = ~(abs(margins[1] - margins[0]) >= _BROKEN * size)
        return is_edge, [weight * (rate / size) for rate in rates], values


def _group(
    model: Varied[Model],
    switches: Switches,
    source: Source,
    statistics: Callable[[Array], Array],
    lines: int,
) -> Slopes:
    """The sums over one group of lines."""
    dimensions = sum(_sizes(model.tree.variables))
    u = standard.uniform(source.fork("steps").with_shape((4 + HALVINGS, lines)))
    z, d = (standard.normal(source.fork(v).with_shape((dimensions, lines))) for v in ("z", "d"))
    d = jnp.where((u[0] < _DIAGONAL) | (dimensions == 1), 1, d)
    d /= jnp.sqrt((d * d).sum(axis=0))
    keys = source.fork("held").with_shape((lines,)).keys()

    def each(method: Callable[..., object], *given: object) -> PyTree:
        def one(key: Array, origin: Array, direction: Array, own: tuple[object, ...]) -> object:
            return method(_Line(model, switches, key, origin, direction), *own)

        return jax.vmap(one, (0, 1, 1, 0))(keys, z - (z * d).sum(axis=0) * d, d, given)

    found: Crossing = each(_Line.crossing, u[2:].T)
    values = found.after.values.shape[1]
    shape = len(statistics(found.after.values[0])), values

    def sums() -> list[Array]:
        def sides(forced: Array) -> tuple[Array, Array]:
            return each(_Line.sides, found, forced)

        # One of the edges that lie here is taken at random, and stands for them all.
        count = sides(jnp.full(lines, np.iinfo(np.int32).max))[0]
        forced = jnp.minimum((u[1] * count.astype(u.dtype)).astype(np.int32), count - 1)
        is_edge, speeds, before = each(_Line.speed, found, forced)
        after = where_needed(
            (forced + 1 < count)[:, None], lambda: sides(forced + 1)[1], found.after.values
        )
        whole = statistics(found.after.values) - statistics(found.before.values)
        part = (statistics(after) - statistics(before)) * count.astype(u.dtype)[:, None]
        counts = found.jumps & is_edge[:, None]
        rise = jnp.where(counts, jnp.where(jnp.isfinite(part), part, whole), 0)
        used = counts.any(axis=1, keepdims=True)
        return [
            jnp.einsum("slv,lp->svp", rise, jnp.where(used, v, 0), precision="highest")
            for v in speeds
        ]

    def zeros() -> list[Array]:
        return [jnp.zeros((*shape, v.size), u.dtype) for v in model.moving]

    return Slopes(if_any(found.jumps, sums, zeros), found.jumps.any(axis=0))


def _statistics(mean: Array, cuts: Array, values: Array) -> Array:
    """The values, their squared distances from the mean, and their excess and side at each cut."""
    apart = values[None] - jnp.expand_dims(cuts, range(1, values.ndim))
    first = jnp.stack([values, (values - mean) ** 2])
    return jnp.concatenate([first, jnp.maximum(apart, 0), (apart > 0).astype(values.dtype)])


@functools.partial(jax.jit, static_argnums=(1, 2))
def slopes(
    model: Varied[Model], switches: Switches, most: int, lines: Array, mean: Array, cuts: Array
) -> Slopes:
    """The jumps' share in the derivatives of the mean of each of `_statistics`, from about this many
    lines. `most` bounds their number."""
    dtype = checks.default_float()
    numbers = model.tree.function.program.cost() + sum(v.size for v in model.moving)
    size = power_of_two(min(most, _GROUP, _WORK // max(numbers, 1)))
    groups = jnp.ceil(lines / size)
    source = Source.create(model.tree.key, (), dtype).fork("lines")
    statistics = functools.partial(_statistics, mean, cuts)
    phase = (standard.uniform(source.fork("phase")) * _THINNING).astype(U32) % _THINNING

    def step(total: Slopes, i: Array) -> tuple[Slopes, Array]:
        own = Source.create(source.at(i, jnp.zeros((), U32)).keys(), (), dtype)
        share = jnp.where(
            total.jumped.any() | (i == 0), 1, jnp.where(i % _THINNING == phase, _THINNING, 0)
        )
        share = jnp.where(i.astype(dtype) < groups, share.astype(dtype) / (groups * size), 0)

        def more() -> Slopes:
            new = _group(model, switches, own, statistics, size)
            matrices = [a + share * b for a, b in zip(total.matrices, new.matrices, strict=True)]
            return Slopes(matrices, total.jumped | new.jumped)

        return where_needed(share > 0, more, total), i.astype(dtype) + 1 < groups

    shape = 2 + 2 * len(cuts), len(mean)
    none = Slopes(
        [jnp.zeros((*shape, v.size), dtype) for v in model.moving], jnp.zeros(mean.shape, bool)
    )
    with jax.numpy_rank_promotion("allow"):
        return counted_loop(step, none, min(-(-most // size), checks.MAX_DRAWS))[0]
