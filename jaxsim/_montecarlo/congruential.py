"""Linear congruential generators, exact in 32-bit words."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._core import words
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import scan
from jaxsim._jax.pytree import Pytree

Jump = tuple[int, int]  # x -> a x + c


def _apply(jumps: Array, x: Array, modulus: int) -> Array:
    """(a x + c) mod m, from rows (a, c, floor(a 2**32 / m)): Shoup's modular product."""
    a, c, scaled, x = jnp.broadcast_arrays(*jnp.moveaxis(jumps, -1, 0), x)
    if modulus == 2**32:
        return a * x + c
    m = Words(jnp.zeros_like(x), jnp.full_like(x, U32(modulus)))
    multiple = words.product(words.product(scaled, x).high, m.low)
    rest = words.add(words.add(words.product(a, x), words.negate(multiple)), Words(m.high, c))
    for _ in range(2):  # what is left is below 3m
        enough = ~words.less(rest, m)
        rest = words.add(rest, words.negate(Words(m.high, jnp.where(enough, m.low, 0))))
    return rest.low


@functools.partial(jax.jit, static_argnums=(3, 4))
def _expand(x: Array, coarse: Array, fine: Array, modulus: int, n: int) -> Array:
    """n states: each of the `coarse` jumps from x, followed by each of the `fine` ones."""
    return _apply(fine[None], _apply(coarse, x, modulus)[:, None], modulus).ravel()[:n]


class Congruential(Pytree):
    """The generator x <- (multiplier * x + increment) mod modulus, for a modulus up to 2**32.

    It is for teaching and for reproducing old streams: its draws lie on a coarse lattice and fail
    modern tests. All states are computed at once, by jumping ahead.

    Args:
        multiplier: in [1, modulus).
        modulus: from 2 to 2**32.
        increment: in [0, modulus).

    Example:
        >>> int(js.Congruential(16807, 2**31 - 1).states(1, 1, skip=9999)[0])
        1043618065
    """

    _static = __match_args__ = ("multiplier", "modulus", "increment")
    multiplier: int
    modulus: int
    increment: int

    def __init__(self, multiplier: int, modulus: int, increment: int = 0) -> None:
        modulus = checks.as_count("modulus", modulus, 2, 2**32)
        self._set(
            multiplier=checks.as_count("multiplier", multiplier, 1, modulus - 1),
            modulus=modulus,
            increment=checks.as_count("increment", increment, 0, modulus - 1),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Congruential) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.multiplier, self.modulus, self.increment))

    def __repr__(self) -> str:
        return (
            f"Congruential({', '.join(f'{name}={getattr(self, name)}' for name in self._static)})"
        )

    def states(self, seed: ArrayLike, n: int, skip: ArrayLike = 0) -> Array:
        """The states number skip + 1 to skip + n after the seed, as uint32.

        The seed lies in [0, modulus). Under a trace, a bad one gives 2**32 - 1 throughout.

        Args:
            seed: the state to start from.
            n: how many numbers to give.
            skip: how many to pass over first.

        Returns:
            A vector of n states.

        Example:
            >>> js.Congruential(5, 16, 3).states(1, 3).tolist()
            [8, 11, 10]
        """
        return checks.mask_invalid(*self._states(seed, n, skip))

    def uniform(self, seed: ArrayLike, n: int, skip: ArrayLike = 0) -> Array:
        """The states over the modulus, kept inside (0, 1) so that any `ppf` can take them.

        Args:
            seed: the state to start from.
            n: how many numbers to give.
            skip: how many to pass over first.

        Returns:
            A vector of n floats.

        Example:
            >>> js.Congruential(5, 16, 3).uniform(1, 2).tolist()
            [0.5, 0.6875]
        """
        valid, x = self._states(seed, n, skip)
        dtype = checks.default_float()
        u = jnp.maximum(x.astype(dtype), 0.5) / float(self.modulus)
        return checks.mask_invalid(valid, jnp.minimum(u, 1 - float(np.finfo(dtype).epsneg)))

    def _jump(self, steps: int) -> Jump:
        """The (a, c) of x -> a x + c that advances this many steps."""
        a, m = self.multiplier, self.modulus
        series = steps if a == 1 else (pow(a, steps, m * (a - 1)) - 1) // (a - 1)
        return pow(a, steps, m), self.increment * series % m

    def _rows(self, jumps: list[Jump]) -> np.ndarray:
        """Jumps as the rows that `_apply` takes."""
        return np.array([(a, c, (a << 32) // self.modulus) for a, c in jumps], U32).reshape(-1, 3)

    def _progression(self, first: int, stride: int, count: int) -> np.ndarray:
        """The rows for jumps of `first`, `first + stride`, ... steps."""
        a, c = self._jump(stride)
        jumps = [self._jump(first)]
        for _ in range(count - 1):
            jumps.append((a * jumps[-1][0] % self.modulus, (a * jumps[-1][1] + c) % self.modulus))
        return self._rows(jumps)

    def _states(self, seed: Any, n: int, skip: Any) -> tuple[Any, Array]:
        """Whether the arguments are valid, and the states."""
        n = checks.as_count("n", n, 0, checks.MAX_DRAWS)
        m = self.modulus
        sticks = "the seed {} leads to 0 and sticks there; choose another, or an increment"
        # Whatever will reach 0 does so in 32 steps, since the modulus has at most 32 factors.
        far = self._jump(32)
        valid: Any = True
        if checks.is_traced(seed):
            if seed.ndim or not jnp.issubdtype(seed.dtype, jnp.integer):
                raise TypeError(f"seed must be one whole number, got {jax.typeof(seed)}")
            x = seed.astype(U32)
            fits = (seed >= 0) & (x.astype(seed.dtype) == seed) & (x <= U32(m - 1))
            valid = checks.require(fits, f"seed must be in [0, {m - 1}], got {{}}", seed)
            if not self.increment:
                valid &= checks.require(_apply(self._rows([far])[0], x, m) != 0, sticks, seed)  # type: ignore[arg-type]
        else:
            seed = checks.as_count("seed", seed, 0, m - 1)
            if not self.increment and far[0] * seed % m == 0:
                raise ValueError(sticks.format(seed))
            x = U32(seed)

        if checks.is_traced(skip):
            valid &= checks.require(skip >= 0, "skip must be at least 0, got {}", skip)
            bits = np.arange(8 * skip.dtype.itemsize, dtype=skip.dtype)

            def leap(x: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
                return jnp.where((skip >> row[0]) & 1, _apply(row[1], x, m), x), None

            x = scan(leap, x, (bits, self._rows([self._jump(2 ** int(b)) for b in bits])))[0]
            skip = 0
        width = math.isqrt(n) + 1
        coarse = self._progression(checks.as_count("skip", skip), width, n // width + 1)
        return valid, _expand(x, coarse, self._progression(1, 1, width), m, n)
