"""A standard variate for each slot of a source, laid out for the platform."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import variates, words
from jaxsim._core.bits import Source
from jaxsim._core.layout import LARGE, as_kernel, drawn_once, in_groups, in_pairs, is_saving
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import if_any_on_cpu, on_cpu
from jaxsim._jax.fusion_barrier import barrier, input_barrier
from jaxsim._math.elementary import log_positive

Bits: TypeAlias = Callable[[Source], Words]

# Two short kernels run faster than one long one, until their array falls out of the cache.
_ONE_PASS_FROM = 2**17
# From here a step of uniforms takes two blocks, whose work a CPU overlaps.
_TWO_BLOCKS_FROM = 2**19


def _by_blocks(draw: Callable[..., Array], source: Source) -> Array:
    """Run a draw of one variate a slot, in groups that share a Philox block."""
    return in_groups(draw, source, source.variates_in_a_block)


def uniform(source: Source) -> Array:
    """Uniforms on the open interval (0, 1)."""
    group = source.variates_in_a_block * (2 if source.size >= _TWO_BLOCKS_FROM else 1)
    return in_groups(lambda source: variates.uniform(source.single(), source.dtype), source, group)


def tail(source: Source, bits: Bits = Source.single) -> tuple[Array, Array]:
    """A uniform u for each slot, as min(u, 1 - u) and whether u > 1/2."""

    def signed(source: Source) -> Array:
        p, upper = variates.tail(bits(source), source.dtype)
        return jnp.where(upper, p, -p)

    p = _by_blocks(signed, source)
    return abs(p), p > 0


def tail_for_a_long_kernel(source: Source) -> tuple[Array, Array]:
    """`tail` from half a block a slot. A GPU cuts a long kernel in two if it picks a quarter."""
    return on_cpu(
        lambda: tail(source, Source.bits), lambda: variates.tail(source.bits(), source.dtype)
    )


def stored_tail(source: Source) -> tuple[Array, Array]:
    """`tail`, computed once however many look-ups and loops use it."""
    return drawn_once(source, lambda: tail(source))


def by_inversion(quantile: Callable[..., Array], source: Source, *parameters: Array) -> Array:
    """Inverse transform sampling: `quantile(p, upper, *parameters)` of uniforms in the form that
    `tail` gives.

    `quantile` must be elementwise arithmetic. The result has no derivative.
    """

    def draw(source: Source) -> Array:
        return each(source.single())

    @jax.jit  # traced once for all the members of a group
    def each(slot_bits: Words) -> Array:
        return quantile(*variates.tail(slot_bits, source.dtype), *parameters)

    parameters = lax.stop_gradient(parameters)
    if source.chosen is not None or (source.size >= _ONE_PASS_FROM and not parameters):
        return _by_blocks(draw, source)
    return barrier(quantile(*tail(source), *map(input_barrier, parameters)))


def exponential(source: Source) -> Array:
    """Standard exponentials, by inversion."""
    # Left to fuse into its user, it takes no memory.
    if is_saving("memory") and source.size >= LARGE:
        return variates.exponential(source.single(), source.dtype)
    return by_inversion(variates.exponential_from_tail, source)


def normal(source: Source) -> Array:
    """Standard normals: by Box-Muller, or for a single draw by inversion."""
    if source.use_threefry:
        return by_inversion(variates.normal_from_tail, source)
    return _by_blocks(lambda source: variates.paired_normal(source.pair(), source.dtype), source)


def gumbel(source: Source) -> Array:
    """Standard Gumbel variates, by inversion."""
    return by_inversion(lambda *tail: -log_positive(variates.exponential_from_tail(*tail)), source)


def signed_maxwell(source: Source) -> Array:
    """The length of three normals, with the sign of the first. The other two make an exponential."""

    def draw(source: Source) -> Array:
        pair, second = source.pair_and_single()
        z = variates.paired_normal(pair, source.dtype)
        return jnp.copysign(jnp.sqrt(z * z + 2 * variates.exponential(second, source.dtype)), z)

    return as_kernel(draw, source)


def signs(source: Source) -> Array:
    """-1 or 1, with equal probability."""

    def draw(source: Source) -> Array:
        return jnp.where(source.single().high >> 31, 1, -1).astype(source.dtype)

    return _by_blocks(draw, source.fork("sign"))


def integers_below(source: Source, span: Array) -> Array:
    """Uniform on [0, span), or on the whole unsigned dtype if span is 0.

    It scales at least twice as many random bits as the span has, so the bias is under 2**-32.
    """
    if span.dtype == np.uint32:
        return in_pairs(_below_one_word, source, span)
    return if_any_on_cpu(
        _is_long(span),
        lambda: as_kernel(_below_two_words, source, span),
        lambda: integers_below(source, span.astype(U32)).astype(span.dtype),
    )


def _is_long(span: Array) -> Array:
    """Whether a 64-bit span needs more than 32 bits. A span of 0 stands for 2**64."""
    return (span == 0) | (span >> 32 != 0)


def _below_one_word(source: Source, span: Array) -> Array:
    """`integers_below` for a 32-bit span, by Lemire's multiplication."""
    bits = source.bits()
    return jnp.where(span == 0, bits.high, words.whole_part(*bits, span))


def _below_two_words(source: Source, span: Array) -> Array:
    """`integers_below` for a 64-bit span, from 128 random bits."""
    high, low = (
        w.high.astype(np.uint64) << 32 | w.low.astype(np.uint64)
        for w in (source.bits(), source.fork("more").bits())
    )
    long = jnp.where(span == 0, high, words.whole_part(high, low, span))
    return jnp.where(
        _is_long(span), long, _below_one_word(source, span.astype(np.uint32)).astype(span.dtype)
    )
