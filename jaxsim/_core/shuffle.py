"""Random orders."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import Source
from jaxsim._core.control import anywhere, branch, loop, materialised, on_cpu
from jaxsim._core.table import take
from jaxsim._core.wide import wide
from jaxsim._core.words import U32, Words, running_count

# Between these sizes counting beats XLA's sort on a CPU, and a key's state fits one word.
_COUNTED = range(2**11, 2**28)
# A word holds the counts of 8 cells, at most this many each.
_FULL = 15


def _sorted(keys: Words) -> Array:
    order = lax.sort((*keys, lax.iota(np.int32, keys.high.size)), num_keys=2)[2]
    return jnp.zeros_like(order).at[order].set(lax.iota(np.int32, order.size), unique_indices=True)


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

    # A key's state is 16 times its place, plus how many others still contend for that place.
    from_own = take(counts, word) >> shift
    first = (take(through, word) - _total(from_own)) << 4 | (from_own - 1) & _FULL

    def contest(state: Array) -> tuple[Array, Array]:
        rivals = state & _FULL
        place = jnp.where(rivals > 0, (state >> 4).astype(np.int32), -1)
        least = (
            jnp.full(size, ~U32(0)).at[place].min(rest, mode="drop", wrap_negative_indices=False)
        )
        lost = (rivals > 0) & (take(least, place) != rest)
        state = jnp.where(lost, state + 15, state - rivals)  # one place on, with one rival fewer
        return state, state & _FULL > 0

    places = loop(contest, first, _FULL) >> 4
    # A tie in `rest` gives two keys one place, and a count that overflowed spoils the total.
    failed = (places.sum(dtype=U32) != U32(size * (size - 1) // 2 % 2**32)) | (through[-1] != size)
    return branch(anywhere(failed), lambda: _sorted(keys), lambda: places.astype(np.int32))


def ranks(keys: Words) -> Array:
    """The place of each of these random numbers in their sorted order."""
    if keys.high.size not in _COUNTED:
        return _sorted(keys)
    return on_cpu(lambda: _counted(keys), lambda: _sorted(keys))


def shuffled(source: Source) -> Array:
    """The slots of a vector in random order: the ranks of 64 random bits each."""
    high, low = (
        materialised(lambda i=i: wide(lambda s: s.bits()[i], source, dtype=U32), source.key.high)  # type: ignore[misc]
        for i in (0, 1)
    )
    # Sharding does not pass back through a look-up. So each device ranks all the keys and keeps its
    # part, which needs no communication. XLA cannot see that the shifts give 0.
    return take(ranks(Words(high, low)), source.index + (source.key.high >> 16 >> 16))
