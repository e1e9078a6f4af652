"""Draws that move with their parameters at a fixed CDF value (Figurnov, Mohamed and Mnih 2018)."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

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
