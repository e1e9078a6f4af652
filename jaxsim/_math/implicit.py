"""Draws that move with their parameters at a fixed CDF value (Figurnov, Mohamed and Mnih 2018)."""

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
def moving(shift: Callable[[T, P, P], T], x: T, parameters: P) -> T:
    """`x`, whose derivative is `shift(x, parameters, their changes)`, however x was found."""
    return x


@moving.defjvp
def _(shift: Callable[[T, P, P], T], primals: tuple[T, P], tangents: tuple[T, P]) -> tuple[T, T]:
    x = moving(shift, *primals)
    with jax.numpy_rank_promotion("allow"):  # under `jit` a rule runs outside its caller's settings
        return x, shift(x, primals[1], tangents[1])


def slopes_by_quadrature(
    x: Array,
    marks: tuple[Array, Array, Array],
    log_density: Callable[[Array], Array],
    scores: Callable[[Array], Sequence[Array]],
) -> list[Array]:
    """How fast x moves with each parameter of a density with one peak.

    `marks` are where the density becomes negligible on the left, its peak, and the same on the
    right. `scores` are the derivatives of `log_density`, and both may leave out constants.
    """
    left, peak, right = lax.stop_gradient(marks)

    def integrals(start: Array, end: Array) -> Array:
        """Of the density over its value at the start, and of that times each score."""
        length, level = end - start, log_density(start)

        def integrands(share: Array) -> Array:
            y = start + length * share
            density = length * exp(log_density(y) - level)
            return jnp.stack([density, *(density * s for s in scores(y))])

        zeros = jnp.zeros((1 + len(scores(start)), *length.shape), length.dtype)
        return integrate(integrands, by_precision(x, 48, 128), zeros)

    whole = integrals(peak, right) - integrals(peak, left)
    mass, *tails = integrals(x, jnp.where(x < peak, left, right))
    return [tail - mass * (total / whole[0]) for tail, total in zip(tails, whole[1:], strict=True)]
