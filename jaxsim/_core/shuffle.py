"""Random orders."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import Source
from jaxsim._core.control import anywhere, branch, loop, materialised, on_cpu
from jaxsim._core.table import take
from jaxsim._core.wide import wide
from jaxsim._core.words import U32, Words, running_count

# Between these sizes counting beats XLA's sort on a CPU, and a cell's number fits one word.
_COUNTED = range(2**11, 2**28)
# A word holds the counts of 8 cells, at most this many each.
_FULL = 15


def _sorted(keys: Words) -> Array:
    return lax.sort((*keys, lax.iota(np.int32, keys.high.size)), num_keys=2)[2]


def _total(counts: Array) -> Array:
    """The sum of a word's eight counts."""
    return (((counts & 0x0F0F0F0F) + ((counts >> 4) & 0x0F0F0F0F)) * U32(0x01010101)) >> 24


def _counted(keys: Words) -> Array:
    """`_sorted` in linear time, for keys that are spread evenly.

    The top bits name one of about 8 cells a key, and counting gives each cell its first place.
    Keys that share a cell then take places in turn, the least first.
    """
    size = keys.high.size
    bits = (size * 2 // 3).bit_length()
    word, shift = (keys.high >> (32 - bits)).astype(np.int32), (keys.high >> (29 - bits) & 7) * 4
    counts = jnp.zeros(2**bits, U32).at[word].add(U32(1) << shift, wrap_negative_indices=False)
    through = running_count(_total(counts))
    rest = keys.high << (bits + 3) | keys.low >> (29 - bits)

    def first_places() -> Array:
        from_own = take(counts, word) >> shift
        place = (take(through, word) - _total(from_own)).astype(np.int32)
        return jnp.where(from_own & _FULL > 1, ~place, place)  # negative while it is contested

    def contest(place: Array) -> tuple[Array, Array]:
        least = (
            jnp.full(size, ~U32(0)).at[~place].min(rest, mode="drop", wrap_negative_indices=False)
        )
        won = take(least, ~place) == rest
        place = jnp.where(place < 0, jnp.where(won, ~place, place - 1), place)
        return place, place < 0

    place = loop(contest, first_places(), _FULL)
    order = jnp.full(size, -1, np.int32).at[place].set(lax.iota(np.int32, size), mode="drop")
    # A tie in `rest` leaves a place empty, and a count that overflowed spoils the total.
    failed = anywhere(order < 0) | anywhere(through[-1] != size)
    return branch(failed, lambda: _sorted(keys), lambda: order)


def order_of(keys: Words) -> Array:
    """The indices that sort these random numbers."""
    if keys.high.size not in _COUNTED:
        return _sorted(keys)
    return on_cpu(lambda: _counted(keys), lambda: _sorted(keys))


def shuffled(source: Source) -> Array:
    """The slots of a vector in random order: that of 64 random bits each."""
    high, low = (
        materialised(lambda i=i: wide(lambda s: s.bits()[i], source, dtype=U32), source.key.high)  # type: ignore[misc]
        for i in (0, 1)
    )
    return order_of(Words(high, low))
