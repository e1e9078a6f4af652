"""Unsigned 64-bit arithmetic on pairs of 32-bit words, for use without x64."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.control import short_scan
from jaxsim._jax.serialization import storable

T = TypeVar("T")
U32 = np.uint32
# Up to this length, sums by doubling run as fast as `cumsum` and compile three times sooner.
_DOUBLING_UP_TO = 4096


@storable
class Words(NamedTuple):
    """The number `high * 2**32 + low`."""

    high: Array
    low: Array


def side_by_side(a: Words) -> Array:
    """The two words along a new last axis. From `jnp.stack`, XLA would compute each on its own."""
    side = lax.broadcasted_iota(U32, (*a.high.shape, 2), a.high.ndim)
    return jnp.where(side == 0, a.high[..., None], a.low[..., None])


def add(a: Words, b: Words) -> Words:
    low = a.low + b.low
    return Words(a.high + b.high + (low < a.low).astype(U32), low)


def negate(a: Words) -> Words:
    return Words(~a.high + (a.low == 0).astype(U32), -a.low)


def of(number: int) -> Words:
    """A Python integer as `Words`."""
    return Words(jnp.asarray(U32(number >> 32)), jnp.asarray(U32(number & 0xFFFFFFFF)))


def less(a: Words, b: Words) -> Array:
    return (a.high < b.high) | ((a.high == b.high) & (a.low < b.low))


def has_mulhi() -> bool:
    """Before JAX 0.12, a program that holds `mulhi` fails to compile for several devices."""
    return hasattr(lax, "mulhi") and (jax.__version_info__ >= (0, 12) or jax.device_count() == 1)


def product(a: Array, b: Array) -> Words:
    """The full product of two single words, of 32 bits or of 64."""
    if a.dtype == U32 and has_mulhi():
        return Words(lax.mulhi(*jnp.broadcast_arrays(a, b)), a * b)
    half = 4 * a.dtype.itemsize
    mask = a.dtype.type(2**half - 1)
    a1, a0, b1, b0 = a >> half, a & mask, b >> half, b & mask
    first = a1 * b0 + ((a0 * b0) >> half)
    second = a0 * b1 + (first & mask)
    return Words(a1 * b1 + (first >> half) + (second >> half), a * b)


def whole_part(high: Array, low: Array, span: Array) -> Array:
    """The whole part of `span` times a fraction of two words."""
    whole, fraction = product(high, span)
    return whole + (fraction + product(low, span).high < fraction).astype(span.dtype)


def scale(a: Words, fraction: Words) -> Words:
    """`a * fraction / 2**64`, less than 3 too low."""
    total = product(a.high, fraction.high)
    for cross in product(a.high, fraction.low), product(a.low, fraction.high):
        total = add(total, Words(jnp.zeros_like(cross.high), cross.high))
    return total


def _by_doubling(a: T, plus: Callable[[T, T], T], size: int) -> T:
    """Prefix sums in log2(size) steps (Hillis and Steele)."""

    def double(total: T, shift: Array) -> T:
        earlier = jax.tree.map(
            lambda w: lax.dynamic_slice(jnp.pad(w, (size, 0)), [size - shift], [size]), total
        )
        return plus(total, earlier)

    return short_scan(double, a, 2 ** np.arange((size - 1).bit_length() or 1, dtype=np.int32))


def running_count(a: Array) -> Array:
    """Running totals of a vector of single words."""
    if a.size <= 8 * _DOUBLING_UP_TO:
        return _by_doubling(a, jnp.add, a.size)
    return jnp.cumsum(a, dtype=U32)


def cumulative_sum(a: Words) -> Words:
    """Exact running totals of a vector."""
    if a.low.size <= _DOUBLING_UP_TO:
        return _by_doubling(a, add, a.low.size)
    return sums_by_cumsum(a)


def sums_by_cumsum(a: Words) -> Words:
    """Exact running totals along a last axis, by `cumsum`."""
    if a.low.shape[-1] <= 2**16:  # the sums of the low words' upper halves then give the carries
        high, low, half = jnp.cumsum(jnp.stack([*a, a.low >> 16]), -1, U32)
        return Words(high + (half >> 16) + (low < half << 16).astype(U32), low)
    # The low word has wrapped wherever it fell.
    low = jnp.cumsum(a.low, -1, U32)
    return Words(jnp.cumsum(a.high + (low < a.low).astype(U32), -1, U32), low)


def from_fraction(x: Array) -> Words:
    """`floor(x * 2**64)` for x in [0, 1)."""
    scaled = x * 2.0**32
    high = jnp.floor(scaled)
    return Words(high.astype(U32), ((scaled - high) * 2.0**32).astype(U32))


def to_fraction(a: Words, dtype: np.dtype) -> Array:
    """`a / 2**64`, never falling as `a` rises."""
    if dtype == np.float64:
        return (a.high.astype(dtype) + a.low.astype(dtype) * 2.0**-32) * 2.0**-32
    # Both parts convert exactly, so that only the sum rounds.
    top = (a.high >> 8).astype(dtype)
    middle = (((a.high & 0xFF) << 16) | (a.low >> 16)).astype(dtype)
    return (top + (middle + (a.low & 0xFFFF).astype(dtype) * 2.0**-16) * 2.0**-24) * 2.0**-24
