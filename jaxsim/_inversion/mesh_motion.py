"""The derivative of the mesh's edges, which follow the support, `points` and the function's jumps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._functions.jump_search import Line, first_flip, margins_of
from jaxsim._functions.moving_jumps import may_jump, refuse_unknown
from jaxsim._functions.traced import Traced
from jaxsim._jax.dependence import discontinuities_of
from jaxsim._jax.override_jvp import Perturbed, override_jvp, with_derivative_of


def _with_anchors(edges: Array, anchors: Array) -> Array:
    """The edges, carried along with the support's ends and `points` when those are varied."""
    finite = jnp.isfinite(anchors)
    spare = jnp.where(finite.any(), anchors[jnp.argmax(finite)], 0)
    anchors = jnp.where(finite, anchors, spare)
    order = jnp.argsort(lax.stop_gradient(anchors))
    places = lax.stop_gradient(anchors[order])
    moves = anchors[order]
    right = jnp.clip(jnp.searchsorted(places, edges), 1, places.size - 1)
    gap = places[right] - places[right - 1]
    share = jnp.clip((edges - places[right - 1]) / jnp.where(gap > 0, gap, 1), 0, 1)
    return with_derivative_of(
        jnp.asarray(edges), (1 - share) * moves[right - 1] + share * moves[right]
    )


def _step_speeds(
    _: Array, plain: Array, given: Perturbed[tuple[Traced, Array]], tangents: list[Array]
) -> Array:
    """A JVP rule for the mesh's edges: both ends of an interval in which the function jumps move
    with that jump, whose place follows from its margin by implicit differentiation.

    Any motion of the mesh is valid where the function is continuous, so a kink may count as a jump.
    """
    function, edges = given.detached().tree
    flags = given.flags()[0]
    is_random = (False,) * len(function.constants) + (True,)
    found = discontinuities_of(function.program, is_random, (*map(bool, flags.constants), False))
    refuse_unknown(found)
    if not found.moving:
        return plain

    def speed(ends: Array) -> tuple[Array, Array]:
        line = Line(function.program, found.switches, lambda x: [*function.constants, x])
        flips, flip = first_flip(line, ends)

        def margin(active: list[Array], ends: Array) -> Array:
            constants = given.at(active)[0].constants
            return margins_of(
                line.program, line.switches, flip, lambda x: [*constants, x], ends
            ).sum()

        active = given.detached().active
        slope = jax.jvp(functools.partial(margin, active), (ends,), (jnp.ones_like(ends),))[1]
        rates = jax.jacfwd(margin)(active, ends)
        known = flips & (slope != 0) & jnp.isfinite(slope + sum(v.sum() for v in rates))
        pairs = zip(rates, tangents, strict=True)
        return known, -jnp.stack(
            [(jnp.where(known, v / slope, 0) * t).sum() for v, t in pairs]
        ).sum()

    moves, speeds = jax.vmap(speed)(jnp.stack([edges[:-1], edges[1:]], 1))
    # An edge between two such intervals goes with the narrower one. The support's ends stay.
    width = jnp.where(moves, jnp.diff(edges), np.inf)
    inner = jnp.where(width[:-1] < width[1:], speeds[:-1], speeds[1:]).astype(plain.dtype)
    used = (moves[:-1] | moves[1:]) & (edges[1:-1] > edges[0]) & (edges[1:-1] < edges[-1])
    return jnp.concatenate([plain[:1], jnp.where(used, inner, plain[1:-1]), plain[-1:]])


def moving_edges(edges: Array, anchors: Array, function: Traced) -> Array:
    """The edges, with their derivative in the anchors and in what the function closes over."""
    moved = _with_anchors(edges, anchors)
    if not may_jump(function, (True,)):
        return moved
    return override_jvp(_step_speeds, moved, (function, lax.stop_gradient(moved)))
