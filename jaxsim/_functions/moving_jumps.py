"""Refusing a derivative that would miss a jump, where nothing can put that jump's share back.

A program cannot tell a jump from a continuous `where`, so jumps are looked for between draws.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import require
from jaxsim._functions.crossings import HALVINGS, Point, change, crossing, point_at
from jaxsim._functions.traced import Traced
from jaxsim._jax.amended import Varied, amended
from jaxsim._jax.programs import Program
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.switches import Places, switches_of
from jaxsim._jax.tracing import when_differentiated

T = TypeVar("T")

# The most draws to look at, and the pairs of them between which to search.
DRAWS, _PAIRS = 2**14, 128
# A jump counts from this share of a typical change between draws, plus this share of the value.
_OF_A_CHANGE, _OF_THE_VALUE = 1e-3, 2e-6
# To see if a jump moves, each parameter changes by about this share of itself, or of 1.
_NUDGE = 0.01
# A jump has stayed if it is within this many widths of its last cell.
_STAYED = 4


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
            own = jax.tree.unflatten(structure, inputs[: len(leaves)])
            return function(own, *inputs[len(leaves) :])

        shapes = [jax.ShapeDtypeStruct(jnp.shape(v), jax.typeof(v).dtype) for v in leaves]
        shapes += [jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for v in draws]
        traced = Traced("fn", flat, *shapes)
        return cls(program=traced.program, constants=[*traced.constants, *leaves], draws=draws)


def nudges(values: Sequence[Array]) -> list[Array]:
    """A small change in each number, with no two alike."""
    shares = np.random.default_rng(0)
    return [
        jnp.maximum(abs(v), 1) * (_NUDGE * shares.uniform(0.5, 1, v.shape)).astype(v.dtype)
        for v in values
    ]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _has_moving_jump(
    sample: Sample,
    nudged: Sample,
    places: Places,
    continuous: tuple[bool, ...],
    beyond: int,
) -> Array:
    dtype, half = checks.default_float(), len(sample.draws[0]) // 2

    def look(sample: Sample, pair: Array, t: Array) -> Point:
        arguments = [
            x[pair] + t.astype(x.dtype) * (x[pair + half] - x[pair]) if own else x[pair]
            for x, own in zip(sample.draws, continuous, strict=True)
        ]
        return point_at(sample.program, places, t, [*sample.constants, *arguments])

    grid = jnp.arange(-beyond, beyond + 2, dtype=dtype)
    ends = jax.vmap(jax.vmap(look, (None, 0, None)), (None, None, 0))(
        sample, jnp.arange(half), grid[:: len(grid) - 1]
    )
    first, last = (Point(*(v[i] for v in ends)) for i in (0, 1))
    changes = change(first, last)
    typical = changes.mean(axis=0)
    promise = 1 + (changes / jnp.where(typical > 0, typical, 1)).max(axis=1)
    pairs = lax.top_k(jnp.where(first.outcomes != last.outcomes, promise, 0), min(_PAIRS, half))[1]

    def moves(pair: Array, u: Array) -> Array:
        before, after, _, jumps = crossing(
            functools.partial(look, sample, pair), grid, jnp.ones_like, u
        )
        least = _OF_A_CHANGE * typical + _OF_THE_VALUE * abs(after.values)
        reach = _STAYED * (after.t - before.t)
        around = jnp.stack([before.t - reach, after.t + reach])
        outcomes = jax.vmap(functools.partial(look, nudged, pair))(around).outcomes
        return (jumps & (change(before, after) > least)).any() & (outcomes[0] == outcomes[1])

    u = np.random.default_rng(0).uniform(size=(len(pairs), 1 + HALVINGS)).astype(dtype)
    return jax.vmap(moves)(pairs, jnp.asarray(u)).any()


def refusal(found: Array, message: str, changes: Sequence[Array]) -> Array:
    """A tangent of 0, unless a fault is `found`. That raises, or under a trace makes it NaN."""
    sound = require(~found if checks.is_traced(found) else ~np.asarray(found), message)
    dtype = checks.default_float()
    total = sum(t.astype(dtype).sum() for t in changes)
    return jnp.where(sound, 0, np.nan).astype(dtype) * total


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

    def rule(_: Array, own: Array, varied: Varied[T], changes: list[Array]) -> Array:
        varied = varied.still()
        moved: set[int] = set()

        def marked(moving: list[Array]) -> Sample:
            leaves, structure = jax.tree.flatten(sample(varied.at(moving)))
            marks = (functools.partial(moved.add, i) for i in range(len(leaves)))
            return jax.tree.unflatten(structure, map(when_differentiated, marks, leaves))

        outline = jax.eval_shape(
            lambda moving: jax.jvp(marked, (moving,), (moving,))[0], varied.moving
        )
        random = (False,) * len(outline.constants) + continuous
        moves = tuple(i in moved for i in range(len(random)))
        switches = switches_of(outline.program, random, moves)
        if not switches.moving:
            return own
        drawn = sample(varied.tree)
        shifted = [v + step for v, step in zip(varied.moving, nudges(varied.moving), strict=True)]
        others = Varied(tree=sample(varied.at(shifted)), moves=moves)
        nudged = Varied(tree=drawn, moves=moves).at(others.moving)
        found = _has_moving_jump(drawn, nudged, switches.moving, continuous, beyond)
        return own + refusal(found, message.format(switches.names), changes)

    return amended(rule, jnp.zeros((), checks.default_float()), inputs)


def may_jump(function: Traced, continuous: tuple[bool, ...]) -> bool:
    """Whether these arguments reach a result through any switch."""
    random = (False,) * len(function.constants) + continuous
    return bool(switches_of(function.program, random, (False,) * len(random)).places)


def plus_zero(tree: T, zero: Array) -> T:
    return jax.tree.map(lambda v: v + zero.astype(v.dtype), tree)
