"""Newton's method in a few unknowns: for a system of equations, and for a minimum.

Each step tries several lengths at once and keeps the best. A point at which the function is NaN is
never chosen, so a constraint needs no other handling.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.control import loop
from jaxsim._math.implicit import implicit_reparam

P = TypeVar("P")

_MOST_STEPS = 100
# No unknown moves further than this in a step.
_LONGEST = 3.0
_SHORTER = 0.4 ** np.arange(10)
# Levenberg's damping, relative to the Hessian's largest diagonal entry.
_DAMPING = np.array([1e-4, 1e-2, 0.1, 1, 10, 100])


def _solve(matrix: Array, vector: Array) -> Array:
    """A linear system of up to three equations, by Cramer's rule. The interpreter has no LU factorisation."""
    size = len(vector)
    rows = jnp.eye(3, dtype=matrix.dtype).at[:size, :size].set(matrix)
    cofactors = jnp.cross(jnp.roll(rows, -1, 0), jnp.roll(rows, -2, 0))
    return (vector[:, None] * cofactors[:size]).sum(0)[:size] / (rows[0] * cofactors[0]).sum()


def _descend(
    cost: Callable[[Array], Array], steps_at: Callable[[Array], Array], starts: Array
) -> Array:
    """From the best of the starts, take the best of each point's steps until none moves it.

    The first step is Newton's. It is preferred if rounding could explain its excess cost.
    """
    eps = float(np.finfo(starts.dtype).eps)

    def costs_of(points: Array) -> Array:
        costs = jax.vmap(cost)(points)
        return jnp.where(jnp.isfinite(costs), costs, np.inf)

    def step(x: Array) -> tuple[Array, Array]:
        steps = steps_at(x)
        steps *= jnp.minimum(_LONGEST / abs(steps).max(1, keepdims=True), 1)
        steps = jnp.concatenate([steps, jnp.zeros_like(steps[:1])])
        costs = costs_of(x + steps)
        near = (abs(steps[0]).max() < eps**0.25) & (
            costs[0] <= costs.min() + 8 * eps * (1 + abs(costs[0]))
        )
        best = jnp.where(near & (costs[0] < np.inf), 0, len(costs) - 1 - costs[::-1].argmin())
        return x + steps[best], abs(steps[best]).max() > jnp.where(near, eps**0.5, 0)

    return loop(step, starts[costs_of(starts).argmin()], _MOST_STEPS)


def _root_jvp(function: Callable[[Array, P], Array], x: Array, parameters: P, tangents: P) -> Array:
    """The implicit function theorem."""
    change = jax.jvp(functools.partial(function, x), (parameters,), (tangents,))[1]
    inverse = jax.vmap(_solve, (None, 0), 1)(
        jax.jacfwd(function)(x, parameters), jnp.eye(len(x), dtype=x.dtype)
    )
    return -(inverse * change).sum(1)


def solve_system(function: Callable[[Array, P], Array], starts: Array, parameters: P) -> Array:
    """The x at which `function(x, parameters)` is 0, or the nearest found, with its derivative."""
    at = functools.partial(lambda p, x: function(x, p), lax.stop_gradient(parameters))

    def steps_at(x: Array) -> Array:
        jacobian, value = jax.jacfwd(lambda x: (at(x),) * 2, has_aux=True)(x)
        newton = -_solve(jacobian, value)
        return (
            _SHORTER.astype(x.dtype)[:, None]
            * newton
            / jnp.maximum(abs(newton).max() / _LONGEST, 1)
        )

    x = _descend(lambda x: (at(x) ** 2).sum(), steps_at, lax.stop_gradient(starts))
    return implicit_reparam(functools.partial(_root_jvp, function), x, parameters)


def minimise(
    function: Callable[[Array, P], Array], starts: Array, parameters: P
) -> tuple[Array, Array]:
    """A local minimum with its derivative, and half the squared Newton decrement there: the fall that one
    more step would promise."""
    fixed = lax.stop_gradient(parameters)
    gradient = jax.jacfwd(function)

    @jax.jit
    def derivatives(x: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (gradient(x, fixed),) * 2, has_aux=True)(x)

    def steps_at(x: Array) -> Array:
        hessian, slope = derivatives(x)
        ridge = abs(jnp.diag(hessian)).max() * jnp.eye(len(x), dtype=x.dtype)
        damped = jax.vmap(lambda v: -_solve(hessian + v * ridge, slope))(_DAMPING.astype(x.dtype))
        return jnp.concatenate(
            [_SHORTER[:3, None].astype(x.dtype) * -_solve(hessian, slope), damped]
        )

    x = _descend(lambda x: function(x, fixed), steps_at, lax.stop_gradient(starts))
    hessian, slope = derivatives(x)
    fall = jnp.where((slope == 0).all(), 0, abs((slope * _solve(hessian, slope)).sum()) / 2)
    return implicit_reparam(functools.partial(_root_jvp, gradient), x, parameters), fall
