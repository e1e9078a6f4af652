"""Random orders, by the inside-out shuffle of Fisher and Yates.

Step i picks a place j <= i, moves what is there to place i, and puts item i at j. A CPU takes the
steps in turn. An accelerator works out their result at once, from a sort of the picks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import words
from jaxsim._core.bits import Source
from jaxsim._core.layout import in_pairs, replicated_then_sliced
from jaxsim._core.words import U32
from jaxsim._jax.control import for_each, loop, on_cpu
from jaxsim._math.search import take

# From this many rows, a step of them all together outweighs the cost of starting its kernels.
_ROWS_IN_STEP = 32


def _sequential(picks: Array) -> Array:
    """The shuffle as a sequential loop, which XLA compiles into a few machine instructions."""

    def step(i: Array, order: Array) -> Array:
        i = i.astype(U32)
        j = lax.dynamic_index_in_dim(picks, i, keepdims=False)
        order = lax.dynamic_update_slice(order, lax.dynamic_slice(order, [j], [1]), [i])
        return lax.dynamic_update_slice(order, i[None], [j])

    return for_each(0, picks.size, step, jnp.zeros_like(picks))


def _parallel(picks: Array) -> Array:
    """The same permutation in parallel, by a sort and pointer jumping.

    A position ends with the last item that picked it, or else with what its own step moved there.
    That is the previous item to make the same pick. If there was none, it is what the picked
    position's own step moved there, and so on down a chain.
    """
    size = picks.size
    place, item = lax.sort_key_val(picks.astype(np.int32), lax.iota(np.int32, size))
    follows = (place == jnp.roll(place, 1)).at[0].set(False)
    link = jnp.where(follows, jnp.roll(item, 1), jnp.where(place == item, item, ~place))
    link = jnp.zeros_like(item).at[item].set(link, unique_indices=True)

    def jump(link: Array) -> Array:
        return jnp.where(link < 0, take(link, ~link), link)

    # Each jump halves the chains. A CPU stops once they are gone, but a GPU would wait for that test.
    most = size.bit_length()
    moved = on_cpu(
        lambda: loop(lambda link: (new := jump(link), new < 0), link, most),
        lambda: for_each(0, most, lambda _, link: jump(link), link),
    )
    last = jnp.where(jnp.roll(follows, -1), size, place)
    return moved.at[last].set(item, mode="drop").astype(U32)


@jax.custom_batching.custom_vmap
def order_from(picks: Array) -> Array:
    """The permutation that these Fisher-Yates picks give."""
    return on_cpu(lambda: _sequential(picks), lambda: _parallel(picks))


@order_from.def_vmap
def _(rows: int, mapped: list[bool], picks: Array) -> tuple[Array, bool]:
    if jax.export.is_symbolic_dim(rows) or not 0 < picks.size < 2**31:
        return lax.map(order_from, picks), True
    if jax.device_count() > 1:  # the rows may be sharded, so each is shuffled apart
        on_a_cpu = _sequential if rows >= _ROWS_IN_STEP else _parallel
        return on_cpu(lambda: jax.vmap(on_a_cpu)(picks), lambda: jax.vmap(_parallel)(picks)), True
    # Laid end to end, the rows are one shuffle in which no pick leaves its row.
    start = lax.broadcasted_iota(U32, picks.shape, 0) * picks.shape[1]
    return order_from((picks + start).ravel()).reshape(picks.shape) - start, True


def shuffled(source: Source) -> Array:
    """A uniform random permutation of the slots of a vector. Each pick scales 64 bits, so its bias
    is under 2**-33.
    """

    def pick(source: Source) -> Array:
        high, low = source.bits()
        return words.whole_part(high, low, source.index + 1)

    if source.size == 0:
        return jnp.zeros(0, np.int32)
    return replicated_then_sliced(order_from(in_pairs(pick, source)), source).astype(np.int32)
