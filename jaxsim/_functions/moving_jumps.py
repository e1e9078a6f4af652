"""Refusing a derivative that would miss a jump, where nothing can put that jump's share back.

The jaxpr alone does not show whether a `where` jumps, so jumps are looked for between draws.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import require, warn
from jaxsim._functions.jump_search import UNIFORMS, Line, change, locate_edge, measure_jump
from jaxsim._functions.traced import Traced
from jaxsim._jax.dependence import Discontinuities, discontinuities_of
from jaxsim._jax.override_jvp import Perturbed, override_jvp
from jaxsim._jax.programs import Program
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tracing import when_differentiated
from jaxsim._jax.walker import Places

T = TypeVar("T")

# The most draws to look at, and the pairs of them between which to search.
DRAWS = 2**14
_PAIRS = 128
# The jumps between two draws count if they add up to this share of a typical change.
_OF_A_CHANGE = 1e-3
# To see if a jump moves, each parameter changes by about this share of itself, or of 1.
_NUDGE = 0.01
# A jump has stayed if it is within this many widths of its last cell.
_STAYED = 4

_UNKNOWN = (
    "fn applies {} to a value that depends on both a draw and a parameter. That is not known to be "
    "continuous, so the gradient could be biased; write it with other operations, or if it is "
    'continuous pass gradient="path" to estimate or sensitivity'
)
_UNVERIFIED = (
    "fn applies {} to a value that depends on both a draw and a parameter. Any jump that it makes is "
    'missing from the gradient; if fn is continuous there, pass gradient="path" to estimate or '
    "sensitivity"
)


class Sample(Pytree):
    """A function, its constants, and draws of its arguments along a first axis."""

    _static = ("program",)
    program: Program
    constants: list[Array]
    draws: list[Array]

    @classmethod
    def of(cls, function: Callable[..., object], tree: object, draws: list[Array]) -> "Sample":
        """For `function(tree, *draw)`."""
        leaves, structure = jax.tree.flatten(tree)

        def flat(*inputs: Array) -> object:
            rebuilt = jax.tree.unflatten(structure, inputs[: len(leaves)])
            return function(rebuilt, *inputs[len(leaves) :])

        shapes = [jax.ShapeDtypeStruct(jnp.shape(v), jax.typeof(v).dtype) for v in leaves]
        shapes += [jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for v in draws]
        traced = Traced("fn", flat, *shapes)
        return cls(program=traced.program, constants=[*traced.constants, *leaves], draws=draws)


def _nudges(values: Sequence[Array]) -> list[Array]:
    """A small change in each number, with no two alike."""
    shares = np.random.default_rng(0)
    return [
        jnp.maximum(abs(v), 1) * (_NUDGE * shares.uniform(0.5, 1, v.shape)).astype(v.dtype)
        for v in values
    ]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _has_moving_jump(
    sample: Sample, nudged: Sample, switches: Places, continuous: tuple[bool, ...], beyond: int
) -> Array:
    """Whether a jump between some pair of draws has left its place in the nudged sample."""
    dtype = checks.default_float()
    half = len(sample.draws[0]) // 2

    def line(sample: Sample, pair: Array) -> Line:
        def inputs(t: Array) -> list[Array]:
            return sample.constants + [
                x[pair] + t.astype(x.dtype) * (x[pair + half] - x[pair]) if varies else x[pair]
                for x, varies in zip(sample.draws, continuous, strict=True)
            ]

        return Line(sample.program, switches, inputs)

    grid = jnp.arange(-beyond, beyond + 2, dtype=dtype)
    ends = jax.vmap(lambda pair: jax.vmap(line(sample, pair).at)(grid[:: len(grid) - 1]))(
        jnp.arange(half)
    )
    changes = change(ends.values[:, 0], ends.values[:, 1])
    typical = changes.mean(axis=0)
    promise = 1 + (changes / jnp.where(typical > 0, typical, 1)).max(axis=1)
    flips = ends.outcomes[:, 0] != ends.outcomes[:, 1]
    pairs = lax.top_k(jnp.where(flips, promise, 0), min(_PAIRS, half))[1]

    def moves(pair: Array, u: Array) -> Array:
        edge = locate_edge(line(sample, pair), grid, jnp.ones_like, u)
        jump = measure_jump(line(sample, pair), edge, u)
        matters = (jump.size / edge.chance > _OF_A_CHANGE * typical).any()
        around = jump.ends + _STAYED * (jump.ends - jump.ends[::-1])
        before, after = (jax.vmap(line(v, pair).at)(around).outcomes for v in (sample, nudged))
        # Among many small steps some switch flips in any cell, but its outcomes have changed.
        has_left = (after[0] == after[1]) | ((after != before).all() & ~edge.persists.any())
        return matters & has_left

    u = np.random.default_rng(0).uniform(size=(len(pairs), UNIFORMS)).astype(dtype)
    return jax.vmap(moves)(pairs, jnp.asarray(u)).any()


def refuse_unknown(found: Discontinuities) -> None:
    """Raise for an operation that may jump unseen. Warn of one that has a derivative of its own."""
    if found.unknown:
        raise ValueError(_UNKNOWN.format(found.unknown))
    if found.unverified:
        warn(_UNVERIFIED.format(found.unverified), RuntimeWarning)


def refusal(found: Array, message: str, tangents: Sequence[Array]) -> Array:
    """A tangent of 0, unless a fault is `found`. That raises, or under a trace makes it NaN."""
    valid = require(~found if checks.is_traced(found) else ~np.asarray(found), message)
    dtype = checks.default_float()
    total = sum(t.astype(dtype).sum() for t in tangents)
    return jnp.where(valid, 0, np.nan).astype(dtype) * total


def refusing_jumps(
    sample: Callable[[T], Sample],
    inputs: T,
    continuous: tuple[bool, ...],
    message: str,
    beyond: int = 0,
) -> Array:
    """0, with no derivative in `inputs` that moves a jump of a function relative to its draws.

    `sample` must not close over a tracer. `continuous` says along which arguments to search, and
    `beyond` how many times their distance to go on past two draws. The message has a field for
    the operations that jump.
    """

    def rule(_: Array, tangent: Array, given: Perturbed[T], tangents: list[Array]) -> Array:
        given = given.detached()
        reached: set[int] = set()

        def watched(active: list[Array]) -> Sample:
            leaves, structure = jax.tree.flatten(sample(given.at(active)))
            callbacks = (functools.partial(reached.add, i) for i in range(len(leaves)))
            return jax.tree.unflatten(structure, map(when_differentiated, callbacks, leaves))

        outline = jax.eval_shape(lambda v: jax.jvp(watched, (v,), (v,))[0], given.active)
        is_random = (False,) * len(outline.constants) + continuous
        is_active = tuple(i in reached for i in range(len(is_random)))
        found = discontinuities_of(outline.program, is_random, is_active)
        refuse_unknown(found)
        if not found.moving:
            return tangent
        drawn = sample(given.tree)
        shifted = [v + step for v, step in zip(given.active, _nudges(given.active), strict=True)]
        others = Perturbed(tree=sample(given.at(shifted)), is_active=is_active)
        nudged = Perturbed(tree=drawn, is_active=is_active).at(others.active)
        jumps = _has_moving_jump(drawn, nudged, found.moving, continuous, beyond)
        return tangent + refusal(jumps, message.format(found.names), tangents)

    return override_jvp(rule, jnp.zeros((), checks.default_float()), inputs)


def possible_discontinuities(function: Traced, continuous: tuple[bool, ...]) -> Discontinuities:
    """Those that these arguments reach, were every input active."""
    is_random = (False,) * len(function.constants) + continuous
    return discontinuities_of(function.program, is_random, (True,) * len(is_random))


def may_jump(function: Traced, continuous: tuple[bool, ...]) -> bool:
    """Whether these arguments reach a result through a switch or an unknown operation."""
    return any(possible_discontinuities(function, continuous))


def plus_zero(tree: T, zero: Array) -> T:
    """Add to each leaf a scalar 0 that carries a derivative, such as the NaN of a refusal."""
    return jax.tree.map(lambda v: v + zero.astype(v.dtype), tree)
