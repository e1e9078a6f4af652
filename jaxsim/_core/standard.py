"""A standard variate for each slot of a source, laid out for the platform."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import variates, words
from jaxsim._core.bits import Source
from jaxsim._core.wide import WIDE_FROM, in_pairs, wide
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import shortcut
from jaxsim._jax.storing import staged, stored
from jaxsim._math.elementary import log_positive

# Two short kernels run faster than one long one, until their array falls out of the cache.
_ONE_PASS_FROM = 2**17


def uniform(source: Source) -> Array:
    return in_pairs(lambda bits: variates.uniform(bits, source.dtype), source)


def tail(source: Source) -> tuple[Array, Array]:
    """A uniform u for each slot, as min(u, 1 - u) and whether u > 1/2."""

    def signed(bits: Words) -> Array:
        p, upper = variates.tail(bits, source.dtype)
        return jnp.where(upper, p, -p)

    p = in_pairs(signed, source)
    return abs(p), p > 0


def inverted(quantile: Callable[..., Array], source: Source, *parameters: Array) -> Array:
    """`quantile(*tail(source), *parameters)`, which is arithmetic alone and has no derivative."""
    if source.chosen is not None or source.dtype == np.float64:
        return wide(
            lambda source, *given: quantile(*variates.tail(source.single(), source.dtype), *given),
            source,
            *parameters,
        )
    if source.size >= _ONE_PASS_FROM and not parameters:
        return in_pairs(lambda bits: quantile(*variates.tail(bits, source.dtype)), source)
    return stored(quantile(*tail(source), *map(staged, lax.stop_gradient(parameters))))


def exponential(source: Source) -> Array:
    if source.lean and source.size >= WIDE_FROM:  # left to fuse into its user, it takes no memory
        return variates.exponential(source.single(), source.dtype)
    return inverted(variates.exponential_from_tail, source)


def normal(source: Source) -> Array:
    return inverted(variates.normal_from_tail, source)


def gumbel(source: Source) -> Array:
    return inverted(lambda *tail: -log_positive(variates.exponential_from_tail(*tail)), source)


def signed_maxwell(source: Source) -> Array:
    """The length of three normals, with the sign of the first. The other two make an exponential."""

    def draw(source: Source) -> Array:
        first, second = source.two()
        z = variates.normal(first, source.dtype)
        return jnp.copysign(jnp.sqrt(z * z + 2 * variates.exponential(second, source.dtype)), z)

    return wide(draw, source)


def signs(source: Source) -> Array:
    def draw(source: Source) -> Array:
        return jnp.where(source.bits().high >> 31, 1, -1).astype(np.int16)

    return wide(draw, source.fork("sign"), dtype=np.int16).astype(source.dtype)


def below(source: Source, span: Array) -> Array:
    """Uniform on [0, span), or on the whole unsigned dtype if span is 0.

    It scales at least twice as many random bits as the span has, so the bias is under 2**-32.
    """
    if span.dtype == np.uint32:
        return wide(_below_one_word, source, span, dtype=U32)
    return shortcut(
        _is_long(span),
        lambda: wide(_below_two_words, source, span, dtype=span.dtype),
        lambda: below(source, span.astype(U32)).astype(span.dtype),
    )


def _is_long(span: Array) -> Array:
    return (span == 0) | (span >> 32 != 0)


def _below_one_word(source: Source, span: Array) -> Array:
    bits = source.bits()
    return jnp.where(span == 0, bits.high, words.whole_part(*bits, span))


def _below_two_words(source: Source, span: Array) -> Array:
    high, low = (
        w.high.astype(np.uint64) << 32 | w.low.astype(np.uint64)
        for w in (source.bits(), source.fork("more").bits())
    )
    long = jnp.where(span == 0, high, words.whole_part(high, low, span))
    return jnp.where(
        _is_long(span), long, _below_one_word(source, span.astype(np.uint32)).astype(span.dtype)
    )
