"""Counter-based random bits that fuse into the kernel that uses them."""

import functools
import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsim import _checks as checks
from jaxsim._core.generators import Block, philox, threefry
from jaxsim._core.words import U32, Words, side_by_side
from jaxsim._jax.fusion_barrier import barrier, input_barrier
from jaxsim._jax.pytree import Pytree

# 2**32 over the golden ratio, and times the fraction of sqrt(2): odd, and as far from any
# small-denominator fraction as can be, so that (x, multiplier * x) fills the square evenly.
_LATTICE = (U32(0x9E3779B9), U32(0x6A09E667))


class NeighbourBits(NamedTuple):
    """The bits of two variates that two neighbouring slots both read, and which of the two a slot is."""

    first: Words
    second: Words
    side: Array | int


def _stream_hash(stream: str) -> np.ndarray:
    """Two odd words that stand for a stream's name."""
    return np.frombuffer(hashlib.blake2s(stream.encode(), digest_size=8).digest(), "<u4") | U32(1)


def _philox_block(key: Words, stream: str, number: ArrayLike, attempt: ArrayLike) -> Block:
    """One Philox block, with a hash of the stream's name in words 0 and 2 of the counter.

    Neither word is 0. JAX's own Philox leaves one of them 0 in `split`, `fold_in` and `bits`, so
    the streams never meet.
    """
    tag = _stream_hash(stream)
    return philox(key, (tag[0], number, tag[1], attempt))


def _pick(options: Sequence[Array], place: Array | int) -> Array:
    """`options[place]`, for 1, 2 or 4 options."""
    if isinstance(place, int):
        return options[place]
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    return jnp.where(place & half, _pick(options[half:], place), _pick(options[:half], place))


def _quarter(block: Sequence[Array], place: Array | int) -> Words:
    """64 bits for one of four float32 variates: its own word, then a mix of the next two.

    The mix gives the last digits and the far tail. Any two quarters together are a one-to-one map
    of the block, and so exactly independent.
    """
    lead, after, last = (_pick([*block[i:], *block[:i]], place) for i in range(3))
    return Words(lead, after + last * _LATTICE[0])


def key_words(key: Array) -> Words:
    """The two words of a key for one JAX key, typed or raw, of any implementation."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.dtype != U32 or key.ndim == 0:
            raise TypeError(
                f"key must be a JAX key such as jax.random.key(0), got an array of {key.dtype}"
            )
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"expected one key, got keys of shape {key.shape}; use jax.vmap for many")
    data = input_barrier(jax.random.key_data(key).ravel())
    data = jnp.pad(data, (0, data.size % 2))
    words = Words(data[0], data[1])
    for i in range(2, data.size, 2):
        words = Words(*_philox_block(words, "jaxsim key", data[i], data[i + 1])[:2])
    return words


# The same as one compiled call, for eager code.
read_key = jax.jit(key_words)


def to_key(words: Words) -> Array:
    """JAX keys that hold these words."""
    data = jnp.stack(jnp.broadcast_arrays(*words), axis=-1)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


class Source(Pytree):
    """Random bits for an array of slots, where a slot is one element of the output.

    A slot's bits depend on the key, the stream's name, the slot's index and the attempt alone.
    So the order in which a loop or a device visits the slots cannot change a draw.
    Neighbours share a block of 128 bits. Use one method of a source, and `fork` for more bits.
    """

    _static = ("shape", "dtype", "stream", "use_threefry", "group")
    key: Words
    shape: tuple[int, ...]
    dtype: np.dtype  # of the arithmetic: float32 or float64
    chosen: Array | None = None  # the indices of these slots, if they are not 0, 1, 2, ...
    attempt: Array = U32(0)  # type: ignore[assignment]
    stream: str = "jaxsim"
    use_threefry: bool = False  # one float32 has no use for 128 bits, and Threefry's 64 cost less
    precomputed: tuple[Array, ...] | None = (
        None  # what `words` gives, if that was computed beforehand
    )
    # A size and a place, if `chosen` numbers groups of slots, and these are one member of each.
    group: tuple[int, int] | None = None
    shared: Block | None = None  # the block that such a member shares with others of its group

    @classmethod
    def create(cls, key: Array | Words, shape: tuple[int, ...], dtype: DTypeLike) -> "Source":
        """A source for an output of this shape, computed in `dtype`."""
        if math.prod(shape) > checks.MAX_DRAWS:
            raise ValueError(
                f"{shape} is beyond the limit of 2**31 - 1 numbers for this kind of draw"
            )
        use_threefry = math.prod(shape) == 1 and np.dtype(dtype) == np.float32
        key_bits = key if isinstance(key, Words) else key_words(key)
        return cls(key=key_bits, shape=shape, dtype=np.dtype(dtype), use_threefry=use_threefry)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def index(self) -> Array:
        """Each slot's flat index in the output."""
        if self.group and self.chosen is not None:
            return self.chosen * self.group[0] + self.group[1]
        # Made afresh at each use: one shared with a loop or a branch would be stored in full.
        return lax.iota(U32, self.size).reshape(self.shape) if self.chosen is None else self.chosen

    def fork(self, name: str) -> "Source":
        """An independent source for the same slots."""
        return self._replace(stream=f"{self.stream}/{name}", precomputed=None, shared=None)

    def at(self, index: Array, attempt: Array) -> "Source":
        """The slots with these indices, each at this attempt."""
        return self.with_shape(index.shape)._replace(
            chosen=index, attempt=attempt, use_threefry=self.use_threefry
        )

    def round(self, number: Array, shape: tuple[int, ...]) -> "Source":
        """Slots of this shape, whose bits are independent for each `number`. It derives no new key."""
        return self.with_shape(shape)._replace(attempt=number.astype(U32))

    def with_shape(self, shape: tuple[int, ...]) -> "Source":
        """The same stream over other slots."""
        use_threefry = self.use_threefry and math.prod(shape) == 1
        return self._replace(
            shape=shape,
            chosen=None,
            precomputed=None,
            group=None,
            shared=None,
            use_threefry=use_threefry,
        )

    def members(self, number: Array, size: int) -> list["Source"]:
        """One source for each position in groups of `size` neighbouring slots. Shared blocks are
        traced once.
        """
        sharing = min(size, self.variates_in_a_block)
        found = []
        for place in range(size):
            member = self.at(number, self.attempt)._replace(group=(size, place))
            if place % sharing == 0:
                block = member._block(sharing)[0]
            found.append(member._replace(shared=block))
        return found

    @property
    def variates_in_a_block(self) -> int:
        return 16 // self.dtype.itemsize

    def words(self) -> tuple[Array, ...]:
        """Words that no other slot reads: two in float32, and four in float64."""
        if self.precomputed:
            return self.precomputed
        # The name goes in the key, which keeps it apart from JAX's own Threefry.
        if self.use_threefry:
            key = Words(
                *(word ^ tag for word, tag in zip(self.key, _stream_hash(self.stream), strict=True))
            )
            return threefry(key, Words(self.attempt, self.index))
        block, side = self._block(self.variates_in_a_block // 2)
        if self.dtype == np.float64:
            return block
        return _pick(block[::2], side), _pick(block[1::2], side)

    def bits(self) -> Words:
        """64 bits a slot."""
        return Words(*self.words()[:2])

    def two(self) -> tuple[Words, Words]:
        """Bits for two variates a slot.

        In float32 the second is the first with its words swapped and scrambled. So the pair is a
        point of a lattice of 2**64 that is uniform far below float32 rounding, and each coordinate
        keeps all 64 bits for its tails.
        """
        high, low, *rest = self.words()
        second = Words(*rest) if rest else Words(low * _LATTICE[0], high * _LATTICE[1])
        return Words(high, low), second

    def single(self) -> Words:
        """Bits for one variate a slot."""
        if self.use_threefry:
            return self.bits()
        block, place = self._block(self.variates_in_a_block)
        if self.dtype == np.float64:
            return Words(_pick(block[::2], place), _pick(block[1::2], place))
        return _quarter(block, place)

    def pair(self) -> NeighbourBits:
        """`single` of a slot and of its neighbour, in their order."""
        block, place = self._block(self.variates_in_a_block)
        if self.dtype == np.float64:
            return NeighbourBits(Words(*block[:2]), Words(*block[2:]), place)
        turned = [_pick([block[i], block[i - 2]], place >> 1) for i in range(4)]
        return NeighbourBits(_quarter(turned, 0), _quarter(turned, 1), place & 1)

    def pair_and_single(self) -> tuple[NeighbourBits, Words]:
        """Bits like those of `pair`, and for one more variate a slot."""
        if self.dtype == np.float64:
            return self.pair(), self.fork("second").single()
        block, side = self._block(2)
        return NeighbourBits(_quarter(block, 0), _quarter(block, 1), side), _quarter(
            block, side + 2
        )

    def keys(self) -> Array:
        """A JAX key for each slot, to hand to code that draws for itself."""
        high, low, *_ = _philox_block(self.key, f"{self.stream}/keys", U32(0), U32(0))
        return to_key(Words(high ^ self.attempt, low ^ self.index))

    def nested(self, number: Array) -> "Source":
        """An independent source for the same slots, named by a number that may be traced."""
        key = Words(*_philox_block(self.key, f"{self.stream}/nested", number, U32(0))[:2])
        return self._replace(key=key, precomputed=None, shared=None)

    def _block(self, sharing: int) -> tuple[Block, Array | int]:
        """The block that this many neighbours share, and each slot's place among them."""
        place: Array | int
        if self.group and self.chosen is not None and self.group[0] % sharing == 0:
            later, place = divmod(self.group[1], sharing)
            if self.shared and sharing == min(self.group[0], self.variates_in_a_block):
                return self.shared, place
            number = self.chosen * (self.group[0] // sharing) + later
        else:
            number = self.index >> (sharing.bit_length() - 1)
            place = self.index & (sharing - 1)
        return _philox_block(self.key, f"{self.stream}/{sharing}", number, self.attempt), place


def subkey_words(key: Array, count: int) -> Words:
    """The words of `subkeys`, for `to_key`. A gather or a scan of keys would count as using them all."""
    return Source.create(key, (count,), np.float32).fork("subkeys").bits()


def subkeys(key: Array, count: int) -> Array:
    """Like `jax.random.split`, but fused, and equal under `vmap` for keys of every kind."""
    return to_key(subkey_words(key, count))


@functools.partial(jax.jit, static_argnums=2, inline=True)
def threefry_keys(key: Array, first: Array, shape: tuple[int, ...]) -> Array:
    """The words of JAX's own derived keys with the numbers from `first` on."""
    number = first + lax.iota(U32, math.prod(shape)) if shape else first
    block = threefry(key_words(key), Words(jnp.zeros((), U32), number))
    return barrier(side_by_side(block), inner=1).reshape(*shape, 2)
