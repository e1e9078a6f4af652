"""Counter-based random bits that fuse into the kernel that uses them."""

import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsim import _checks as checks
from jaxsim._core.words import U32, Words
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.storing import staged

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = U32(0x1BD11BDA)
# 2**32 over the golden ratio, and times the fraction of sqrt(2): odd, and as far from any
# small-denominator fraction as can be, so that (x, multiplier * x) fills the square evenly.
_LATTICE = (U32(0x9E3779B9), U32(0x6A09E667))


@jax.jit
def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011).

    The rounds are unrolled: JAX's own are a loop on a CPU, which stops fusion.
    """
    k0, k1, x0, x1 = jnp.broadcast_arrays(*key, *counter)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = x0 + k0, x1 + k1
    for group in range(1, 6):  # in `lax`, which is traced several times sooner than the operators
        for r in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            left, right = lax.shift_left(x1, U32(r)), lax.shift_right_logical(x1, U32(32 - r))
            x1 = lax.bitwise_xor(lax.bitwise_or(left, right), x0)
        x0 = lax.add(x0, schedule[group % 3])
        x1 = lax.add(x1, lax.add(schedule[(group + 1) % 3], U32(group)))
    return Words(x0, x1)


def _hashed(key: Words, stream: str, counter: Words) -> Words:
    """Naming the stream in the key keeps it apart from `split` and `fold_in` of that key."""
    tag = np.frombuffer(hashlib.blake2s(stream.encode(), digest_size=8).digest(), "<u4")
    return threefry(Words(key.high ^ tag[0], key.low ^ tag[1]), counter)


def key_words(key: Array) -> Words:
    """A Threefry key for one JAX key, typed or raw, of any implementation."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.dtype != U32 or key.ndim == 0:
            raise TypeError(
                f"key must be a JAX key such as jax.random.key(0), got an array of {key.dtype}"
            )
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"expected one key, got keys of shape {key.shape}; use jax.vmap for many")
    data = staged(jax.random.key_data(key).ravel())
    data = jnp.pad(data, (0, data.size % 2))
    words = Words(data[0], data[1])
    for i in range(2, data.size, 2):
        words = _hashed(words, "jaxsim key", Words(data[i], data[i + 1]))
    return words


def _to_key(words: Words) -> Array:
    data = jnp.stack(jnp.broadcast_arrays(*words), axis=-1)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


class Source(Pytree):
    """Random bits for an array of slots, where a slot is one element of the output.

    A slot's bits depend on the key, the stream's name, the slot's index and the attempt alone.
    So the order in which a loop or a device visits the slots cannot change a draw.
    """

    _static = ("shape", "dtype", "stream", "lean", "rare")
    key: Words
    shape: tuple[int, ...]
    dtype: np.dtype  # of the arithmetic: float32 or float64
    chosen: Array | None = None  # the indices of these slots, if they are not 0, 1, 2, ...
    attempt: Array = U32(0)  # type: ignore[assignment]
    stream: str = "jaxsim"
    lean: bool = False  # the caller holds several large arrays, so spend no memory on speed
    rare: bool = False  # few calls come this way, so spend no time on compiling for speed
    made: Words | None = None  # what `bits` gives, if that was computed beforehand

    @classmethod
    def create(cls, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> "Source":
        if math.prod(shape) > checks.MAX_DRAWS:
            raise ValueError(
                f"{shape} is beyond the limit of 2**31 - 1 numbers for this kind of draw"
            )
        return cls(key=key_words(key), shape=shape, dtype=np.dtype(dtype))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def index(self) -> Array:
        # Made afresh at each use: one shared with a loop or a branch would be stored in full.
        return lax.iota(U32, self.size).reshape(self.shape) if self.chosen is None else self.chosen

    def fork(self, name: str) -> "Source":
        """An independent source for the same slots."""
        return self._replace(stream=f"{self.stream}/{name}", made=None)

    def at(self, index: Array, attempt: Array) -> "Source":
        return self._replace(shape=index.shape, chosen=index, attempt=attempt, made=None)

    def with_shape(self, shape: tuple[int, ...]) -> "Source":
        """The same stream over other slots."""
        return self._replace(shape=shape, chosen=None, made=None)

    def bits(self) -> Words:
        """64 bits a slot."""
        return self.made or self._block(jnp.asarray(self.attempt), self.index)

    def two(self) -> tuple[Words, Words]:
        """Bits for two variates a slot.

        In float32 one block serves both. The second is the first with its words swapped and
        scrambled, so the pair is a point of a lattice of 2**64 that is uniform far below float32
        rounding, and each coordinate keeps all 64 bits for its tails.
        """
        first = self.bits()
        if self.dtype == np.float64:
            return first, self.fork("second").bits()
        return first, Words(first.low * _LATTICE[0], first.high * _LATTICE[1])

    def single(self) -> Words:
        """Bits for one variate a slot. In float32, two neighbours share a block as in `two`."""
        if self.dtype == np.float64:
            return self.bits()
        return self.at(self.index >> 1, self.attempt).either(self.index & 1)

    def either(self, side: Array) -> Words:
        """The first of `two` where `side` is 0, and elsewhere the second."""
        return Words(*(jnp.where(side, b, a) for a, b in zip(*self.two(), strict=True)))

    def keys(self) -> Array:
        """A JAX key for each slot, to hand to code that draws for itself."""
        base = self._block(jnp.zeros((), U32), jnp.zeros((), U32))
        return _to_key(Words(base.high ^ self.attempt, base.low ^ self.index))

    def nested(self, number: Array) -> "Source":
        """An independent source for the same slots, named by a number that may be traced."""
        return self._replace(key=self.fork("nested")._block(number, number), made=None)

    def _block(self, high: Array, low: Array) -> Words:
        return _hashed(self.key, self.stream, Words(high, low))


def subkeys(key: Array, count: int) -> Array:
    """Like `jax.random.split`, but fused, and equal under `vmap` for keys of every kind."""
    return _to_key(Source.create(key, (count,), np.float32).fork("subkeys").bits())
