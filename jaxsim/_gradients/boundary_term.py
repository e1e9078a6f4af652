"""The boundary term: what the jumps of a function add to the pathwise derivative of its mean.

Each continuous variable is a function of standard normals z. Where the function jumps by J on a
surface g(z, θ) = 0, the derivative gains the integral over that surface of J ∂θg / |∇g| times the
density (Lee, Yu and Yang 2018). A line through a random z meets the surface at a rate in proportion
to |∇g · d|, for its direction d. Dividing by the mean of that over directions, as in Crofton's
formula, gives each crossing a bounded weight.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.sizes import power_of_two
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._functions import jump_search
from jaxsim._functions.jump_search import Edge, Jump, Line
from jaxsim._gradients.model import Model, Statistics, Term, key_of
from jaxsim._gradients.pathwise import inputs_at, is_reparameterised, normal_counts
from jaxsim._jax.control import counted_loop, if_any, where_needed
from jaxsim._jax.fusion_barrier import barrier
from jaxsim._jax.override_jvp import Perturbed
from jaxsim._jax.walker import Places
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.reparameterisation import is_named
from jaxsim._math.elementary import norm

# A line costs about 40 values of the function, so there is one for this many draws...
_DRAWS_PER_LINE = 8
# ...but one for each draw, up to this many.
_LEAST_LINES = 256
# Where a line is first looked at, in standard deviations, and the range of a random shift of that.
_GRID = np.array([-8, -4, -2.4, -1.4, -0.7, 0, 0.7, 1.4, 2.4, 4, 8])
_SHIFT = 0.7
# The share of lines along the diagonal, which crosses the edge of a sum or a path squarely.
_DIAGONAL = 0.5
# In several dimensions a line often cuts a corner of a region, as of min(x) > c, within one cell. If
# such cells were seldom chosen, their large weights would make the standard error unreliable.
_EXPLORATION = 0.25
# Lines are taken in batches of up to this many, which make up to about this many numbers.
_BATCH, _WORK = 2**11, 2**23
# Until a jump has been found, a batch is taken with a chance of 1 in this many, and weighted up.
_THINNING = 16
# The margin is differentiated this far to each side of an edge, in standard deviations. That is
# outside the rounding of values near 10^4, and off the edge of a square root's domain.
_STEP_BACK = 2e-3
# A margin this many standard deviations from linear marks a gap in a variable, not an edge of fn.
_GAP = 0.05
# Rounding makes a switch flip there and back near its edge. Such a pair is dropped if its cell is
# under this many times the margin's rounding error, or under this many standard deviations wide.
_RAGGED, _NARROWEST_PAIR = 16, 1e-3


class _Crossing(NamedTuple):
    """The geometry of an edge, where a line meets it."""

    weight: Array  # of its jump, in the mean over lines
    speeds: list[Array]  # ∂θg / |∇g|, for each active leaf
    cosine: Array  # between the line and the normal
    residual: Array  # how far the margin is from linear across it, in standard deviations


class _RandomLine(NamedTuple):
    """A line z(t) = origin + t direction in the space of standard normals."""

    key: Array  # of the variables that are not functions of the normals
    origin: Array
    direction: Array

    def z(self, t: Array) -> Array:
        return self.origin + t * self.direction

    def search(self, model: Model, switches: Places, u: Array) -> tuple[Edge, Jump]:
        """Locate one discontinuity along the line, and measure its jump."""
        fixed = inputs_at(model, self.key, self.origin)  # outside the search's loops
        varies = [False] * len(model.function.constants)
        varies += map(is_reparameterised, model.variables)

        def inputs(t: Array) -> list[Array]:
            here = inputs_at(model, self.key, self.z(t))
            return [a if flag else b for flag, a, b in zip(varies, here, fixed, strict=True)]

        line = Line(model.function.program, switches, inputs)
        grid = _GRID.astype(u.dtype) + (u[0] - 0.5) * _SHIFT
        explore = _EXPLORATION if len(self.origin) > 1 else jump_search.EXPLORATION
        edge = jump_search.locate_edge(line, grid, lambda t: jnp.exp(-t * t / 2), u[1:], explore)
        return edge, jump_search.measure_jump(line, edge, u[1:])

    def crossing(
        self, model: Perturbed[Model], switches: Places, edge: Edge, jump: Jump
    ) -> _Crossing:
        """The weight of that jump, and how fast the discontinuity moves with each parameter.

        The weight is φ(t) flips / (chance E|n · d|), for the normal density φ, the chance of having
        found this cell, and the unit normal n of the discontinuity.
        """

        def inputs(side: tuple[Array, list[Array]]) -> list[Array]:
            # The derivative of `max` compares each element with the largest. If XLA recomputed them
            # in each kernel, they could round differently and none would be equal to it.
            found = inputs_at(model.at(side[1]), self.key, side[0])
            count = len(model.tree.function.constants)
            return found[:count] + list(map(barrier, found[count:]))

        def margins(sides: tuple[Array, list[Array]]) -> tuple[Array, Array]:
            program = model.tree.function.program
            both = jump_search.margins_of(program, switches, jump.flip, inputs, sides)
            return both.sum(), both

        ends = jump.ends + np.array([-_STEP_BACK, _STEP_BACK], jump.ends.dtype)
        sides = jax.vmap(self.z)(ends), [jnp.stack([v, v]) for v in model.active]
        derivative = jax.jacfwd if model.tree.has_while_loop else jax.grad
        slopes, values = derivative(margins, has_aux=True)(sides)
        # One side may lie where the margin has no derivative, as under a square root.
        finite = jnp.isfinite(slopes[0]).all(axis=1)
        normal, rates = jax.tree.map(
            lambda v: jnp.where(finite, v.astype(ends.dtype).reshape(2, -1).T, 0).sum(1), slopes
        )
        length = norm(normal)
        normal /= length
        cosine = (normal * self.direction).sum()
        t = edge.ends.mean()
        dimensions = len(normal)
        # The mean of |normal · d| over the lines' directions.
        isotropic = math.exp(math.lgamma(dimensions / 2) - math.lgamma((dimensions + 1) / 2))
        rate = _DIAGONAL * abs(normal.sum()) / math.sqrt(dimensions)
        rate += (1 - _DIAGONAL) * isotropic / math.sqrt(math.pi)
        weight = jnp.exp(-t * t / 2) / (math.sqrt(2 * math.pi) * edge.chance * rate)
        # On an edge that rounding has made ragged, the flip that was measured may run backwards.
        weight *= jnp.sign(jnp.where(abs(jump.flip.rise) > 0, jump.flip.rise, cosine))
        rise = 2 * (values[1] - values[0]) / length  # `length` adds the gradients of both sides
        residual = jnp.where(abs(rise) > 0, abs(rise - cosine * (ends[1] - ends[0])), 0)
        weight = jnp.where(length > 0, weight * jump.flips.astype(weight.dtype), 0)
        return _Crossing(weight, [v / length for v in rates], cosine, residual)


def _batch(
    model: Perturbed[Model], switches: Places, source: Source, statistics: Statistics, size: int
) -> tuple[Term, Array]:
    """The sums over a batch of lines, and whether each value was seen to jump."""
    variables = model.tree.variables
    dimensions = sum(normal_counts(variables))
    u = standard.uniform(source.fork("steps").with_shape((2 + jump_search.UNIFORMS, size)))
    z, d = (standard.normal(source.fork(v).with_shape((dimensions, size))) for v in ("z", "d"))
    d = jnp.where((u[0] < _DIAGONAL) | (dimensions == 1), 1, d)
    d /= jnp.sqrt((d * d).sum(axis=0))
    keys = source.fork("held").with_shape((size,)).keys()
    lines = _RandomLine(keys, (z - (z * d).sum(axis=0) * d).T, d.T)
    edges, jumps = jax.vmap(lambda line, u: line.search(model.tree, switches, u))(lines, u[1:].T)
    jumped = jumps.size > 0

    def sums() -> Term:
        found = jax.vmap(
            lambda line, *found_on_line: line.crossing(model, switches, *found_on_line)
        )(lines, edges, jumps)
        used = jumped.any(axis=1) & (found.weight != 0)
        continuous = (v for v in variables if is_reparameterised(v))
        if not all(isinstance(v, Distribution) and is_named(v) for v in continuous):
            used &= found.residual < _GAP  # a gap in a variable is not a jump of the function
        rounding = jnp.where(used, jnp.minimum(found.residual, _GAP), 0).sum()
        rounding /= jnp.maximum(used.sum(dtype=rounding.dtype), 1)
        used &= edges.pair_width > _NARROWEST_PAIR
        used &= ~(edges.pair_width * abs(found.cosine) < _RAGGED * rounding)
        rises = jnp.where(
            jumped & used[:, None], statistics(jumps.after) - statistics(jumps.before), 0
        )
        rates = [jnp.where(used[:, None], found.weight[:, None] * v, 0) for v in found.speeds]
        return Term.of_products(rises * jumps.share, rates)

    return if_any(jumped, sums, lambda: Term.zero(statistics, model.active)), jumped.any(axis=0)


@functools.partial(jax.jit, static_argnums=(1, 2))
def boundary_term(
    model: Perturbed[Model], switches: Places, most_draws: int, draws: Array, statistics: Statistics
) -> tuple[Term, Array]:
    """The term for an estimate of this many draws, and whether each value was seen to jump."""
    dtype = checks.default_float()
    most = max(-(-most_draws // _DRAWS_PER_LINE), min(most_draws, _LEAST_LINES))
    numbers = model.tree.function.program.cost() + sum(v.size for v in model.active)
    size = power_of_two(min(most, _BATCH, _WORK // max(numbers, 1)))
    batches = jnp.ceil(
        jnp.maximum(draws / _DRAWS_PER_LINE, jnp.minimum(draws, _LEAST_LINES)) / size
    )
    source = model.tree.source("lines", dtype)

    def step(state: tuple[Term, Array], i: Array) -> tuple[tuple[Term, Array], Array]:
        total, jumped = state
        coin = standard.uniform(source.fork("thinning").round(i, ()))
        thinned = jnp.where(coin < 1 / _THINNING, _THINNING, 0)
        stands_for = jnp.where(jumped.any() | (i == 0), 1, thinned).astype(dtype)
        weight = jnp.where(i.astype(dtype) < batches, stands_for / (batches * size), 0)

        def added() -> tuple[Term, Array]:
            batch_source = Source.create(key_of(source, i), (), dtype)
            term, seen = _batch(model, switches, batch_source, statistics, size)
            return total.plus(term, weight), jumped | seen

        return where_needed(weight > 0, added, state), i.astype(dtype) + 1 < batches

    start = Term.zero(statistics, model.active), jnp.zeros(statistics.mean.shape, bool)
    with jax.numpy_rank_promotion("allow"):
        return counted_loop(step, start, min(-(-most // size), checks.MAX_DRAWS))[0]
