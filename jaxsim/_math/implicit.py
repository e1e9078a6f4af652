"""Implicit reparameterisation gradients (Figurnov, Mohamed and Mnih 2018): a draw moves with its
parameters so that its CDF value stays fixed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim._math.elementary import by_precision, exp
from jaxsim._math.quadrature import integrate

T = TypeVar("T")
P = TypeVar("P")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_reparam(jvp: Callable[[T, P, P], T], x: T, parameters: P) -> T:
    """`x`, whose tangent is `jvp(x, parameters, their tangents)`, however x was computed."""
    return x


@implicit_reparam.defjvp
def _(jvp: Callable[[T, P, P], T], primals: tuple[T, P], tangents: tuple[T, P]) -> tuple[T, T]:
    x = implicit_reparam(jvp, *primals)
    with jax.numpy_rank_promotion("allow"):  # under `jit` a rule runs outside its caller's settings
        return x, jvp(x, primals[1], tangents[1])


def slopes_by_quadrature(
    x: Array,
    landmarks: tuple[Array, Array, Array],
    log_density: Callable[[Array], Array],
    scores: Callable[[Array], Sequence[Array]],
) -> list[Array]:
    """dx/dθ = -∂θF(x) / f(x) for each parameter θ of a unimodal density f, by quadrature.

    `landmarks` are three points: where the density becomes negligible on the left, its mode, and
    the same on the right. `scores` gives the derivatives of `log_density` in each θ. Both may omit
    constants.
    """
    left, peak, right = lax.stop_gradient(landmarks)

    def integrals(start: Array, end: Array) -> Array:
        """Of the density over its value at the start, and of that times each score."""
        length = end - start
        log_start = log_density(start)

        def integrands(share: Array) -> Array:
            y = start + length * share
            density = length * exp(log_density(y) - log_start)
            return jnp.stack([density, *(density * s for s in scores(y))])

        zeros = jnp.zeros((1 + len(scores(start)), *length.shape), length.dtype)
        return integrate(integrands, by_precision(x, 48, 128), zeros)

    whole = integrals(peak, right) - integrals(peak, left)
    mass, *tails = integrals(x, jnp.where(x < peak, left, right))
    return [tail - mass * (total / whole[0]) for tail, total in zip(tails, whole[1:], strict=True)]
