"""A standard variate for each slot of a source, laid out for the platform."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core import variates, words
from jaxsim._core.bits import Source
from jaxsim._core.wide import in_pairs, wide
from jaxsim._core.words import Words
from jaxsim._jax.control import shortcut
from jaxsim._math.elementary import log_positive


def _each(transform: Callable[[Words, np.dtype], Array], source: Source) -> Array:
    return in_pairs(lambda source: transform(source.single(), source.dtype), source)


def uniform(source: Source) -> Array:
    return _each(variates.uniform, source)


def exponential(source: Source) -> Array:
    return _each(variates.exponential, source)


def normal(source: Source) -> Array:
    return _each(variates.normal, source)


def gumbel(source: Source) -> Array:
    return in_pairs(lambda source: -log_positive(exponential(source)), source)


def signed_maxwell(source: Source) -> Array:
    """The length of three normals, with the sign of the first. The other two make an exponential."""

    def draw(source: Source) -> Array:
        first, second = source.two()
        z = variates.normal(first, source.dtype)
        return jnp.copysign(jnp.sqrt(z * z + 2 * variates.exponential(second, source.dtype)), z)

    return wide(draw, source)


def tail(source: Source) -> tuple[Array, Array]:
    """A uniform u for each slot, as min(u, 1 - u) and whether u > 1/2."""

    def signed(source: Source) -> Array:
        p, upper = variates.tail(source.single(), source.dtype)
        return jnp.where(upper, p, -p)

    p = in_pairs(signed, source)
    return abs(p), p > 0


def signs(source: Source) -> Array:
    def draw(source: Source) -> Array:
        return jnp.where(source.bits().high >> 31, 1, -1).astype(np.int16)

    return wide(draw, source.fork("sign"), dtype=np.int16).astype(source.dtype)


def below(source: Source, span: Array) -> Array:
    """Uniform on [0, span), or on the whole unsigned dtype if span is 0.

    It scales at least twice as many random bits as the span has, so the bias is under 2**-32.
    """

    def drawn(method: Callable[[Source, Array], Array], span: Array) -> Array:
        return (
            wide(method, source, span, dtype=span.dtype) if span.size == 1 else method(source, span)
        )

    if span.dtype == np.uint32:
        return drawn(_below_one_word, span)
    return shortcut(
        _is_long(span),
        lambda: drawn(_below_two_words, span),
        lambda: drawn(_below_one_word, span.astype(np.uint32)).astype(span.dtype),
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
