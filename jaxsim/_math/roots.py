"""The safeguarded root finder, and the derivative of a root by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._jax.control import counted_loop
from jaxsim._jax.fusion import barrier_tree
from jaxsim._math.implicit import implicit_reparam
from jaxsim._math.search import midpoint, of_rank, rank_of

P = TypeVar("P")


class Step(NamedTuple):
    """One step of Newton's or Halley's method on an increasing function."""

    residual: Array  # the function's value at the current point
    proposal: Array  # the next point
    converged: Array  # whether the proposal is the root, to rounding


def halley_update(x: Array, newton: Array, curvature: Array) -> Array:
    """Halley's next point, from Newton's step f / f' and the ratio `curvature` = f f'' / f'**2.

    The step is kept within a factor of 2 of Newton's.
    """
    return x - newton / jnp.clip(1 - curvature / 2, 0.5, 2)


def find_root(
    step_at: Callable[[Array], Step],
    start: Array,
    bracket: tuple[Array, Array],
    *,
    wanted: ArrayLike = True,
    round_up: ArrayLike = False,
) -> Array:
    """The root of an increasing function, by Newton or Halley steps safeguarded by bisection.

    A proposal outside the bracket is replaced by the middle float of the bracket. So is every
    proposal in the loop's second half, which is long enough to close any bracket.

    Args:
        step_at: gives the `Step` at a point.
        start: the first point. It is moved off the ends of the bracket.
        bracket: bounds on the root, which may be infinite.
        wanted: where it is false, `start` is returned.
        round_up: if bisection closes the bracket, return its upper end. Otherwise it may be either.
    """
    dtype = start.dtype
    newton_steps = 16 * dtype.itemsize  # twice the bits of a float
    underflows = 2**24 * float(np.finfo(dtype).tiny)  # under this a step may read as 0
    low, high = (rank_of(jnp.broadcast_to(end.astype(dtype), start.shape)) for end in bracket)

    def iterate(
        state: tuple[Array, Array, Array, Array], count: Array
    ) -> tuple[tuple[Array, Array, Array, Array], Array]:
        x, low, high, active = state
        residual, proposal, converged = step_at(x)
        low = jnp.where(residual < 0, rank_of(x), low)
        high = jnp.where(residual < 0, high, rank_of(x))
        proposal = barrier_tree(proposal)
        rank = rank_of(proposal)
        middle = midpoint(low, high)
        inside = jnp.isfinite(proposal) & (rank >= low) & (rank <= high)
        converged |= (proposal == x) & (abs(x) > underflows)
        done = (inside & converged) | (middle == low) | (residual == 0)
        accepted = inside & (rank > low) & (rank < high) & (count < newton_steps)
        following = jnp.where(accepted, proposal, of_rank(middle, dtype))
        end = jnp.where((residual != 0) & round_up, of_rank(high, dtype), x)
        x = jnp.where(active, jnp.where(done, jnp.where(inside, proposal, end), following), x)
        return (x, low, high, active & ~done), active & ~done

    start, active = barrier_tree((start, jnp.broadcast_to(wanted, start.shape)))
    first = jnp.where(active, of_rank(jnp.clip(rank_of(start), low + 1, high - 1), dtype), start)
    return counted_loop(iterate, (first, low, high, active), 2 * newton_steps, active)[0][0]


def _root_jvp(
    function: Callable[[Array, P], Array],
    x: Array,
    primals: tuple[P, Array],
    tangents: tuple[P, Array],
) -> Array:
    """dx = (d target - ∂f/∂θ dθ) / (∂f/∂x). Where that slope is 0 or not finite, 1 / slope counts
    as 0.
    """
    slope = jax.jvp(lambda x: function(x, primals[0]), (x,), (jnp.ones_like(x),))[1]
    change = jax.jvp(functools.partial(function, x), primals[:1], tangents[:1])[1]
    usable = jnp.isfinite(slope) & (slope != 0)
    return (tangents[1] - change) * jnp.where(usable, 1 / jnp.where(usable, slope, 1), 0)


def implicit_root(
    function: Callable[[Array, P], Array], x: Array, parameters: P, target: Array
) -> Array:
    """`x`, differentiated as the solution of `function(x, parameters) = target`.

    `function` must not close over a tracer.
    """
    return implicit_reparam(functools.partial(_root_jvp, function), x, (parameters, target))
