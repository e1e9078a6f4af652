"""Philox and Threefry (Salmon, Moraes, Dror and Shaw 2011), at their default rounds.

The rounds are unrolled, since a loop stops fusion. They are written in `lax`, which is traced
several times sooner than the operators.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._core.words import U32, Words, product

Block: TypeAlias = tuple[Array, Array, Array, Array]

_MULTIPLIERS = (U32(0xD2511F53), U32(0xCD9E8D57))
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = U32(0x1BD11BDA)


@jax.jit
def philox(key: Words, counter: tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]) -> Block:
    """Philox-4x32 with 10 rounds, which makes the bits of all but lone draws."""
    k0, k1, m0, m1, x0, x1, x2, x3 = jnp.broadcast_arrays(*key, *_MULTIPLIERS, *counter)
    for done in range(10):
        first = product(m0, x0)
        second = product(m1, x2)
        step0, step1 = (U32(done * step % 2**32) for step in _KEY_STEPS)
        x0 = lax.bitwise_xor(second.high, lax.bitwise_xor(x1, lax.add(k0, step0)))
        x1 = second.low
        x2 = lax.bitwise_xor(first.high, lax.bitwise_xor(x3, lax.add(k1, step1)))
        x3 = first.low
    return x0, x1, x2, x3


@jax.jit
def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32 with 20 rounds, by which JAX derives its default keys."""
    k0, k1, x0, x1 = jnp.broadcast_arrays(*key, *counter)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = x0 + k0, x1 + k1
    for group in range(1, 6):
        for r in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            left = lax.shift_left(x1, U32(r))
            right = lax.shift_right_logical(x1, U32(32 - r))
            x1 = lax.bitwise_xor(lax.bitwise_or(left, right), x0)
        x0 = lax.add(x0, schedule[group % 3])
        x1 = lax.add(x1, lax.add(schedule[(group + 1) % 3], U32(group)))
    return Words(x0, x1)
