"""Maps from bits to uniform, exponential, normal and Cauchy variates.

All but `paired_normal` are monotone in 64 bits.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim._core.bits import NeighbourBits
from jaxsim._core.words import U32, Words
from jaxsim._math.elementary import (
    by_precision,
    chebyshev_approximation,
    log_positive,
    polynomial,
    quotient,
    sqrt,
)


def _midpoint(bits: Words, dtype: np.dtype) -> Array:
    """(bits + 1/2) / 2**64."""
    return (bits.high.astype(dtype) + (bits.low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32


def uniform(bits: Words, dtype: np.dtype) -> Array:
    """A uniform on the open interval (0, 1), down to 2**-65."""
    return jnp.minimum(_midpoint(bits, dtype), 1 - float(np.finfo(dtype).epsneg))


def tail(bits: Words, dtype: np.dtype) -> tuple[Array, Array]:
    """A uniform u as min(u, 1 - u) and whether u > 1/2, so both ends reach 2**-65."""
    signed = lax.bitcast_convert_type(bits.high, np.int32)
    flip = lax.bitcast_convert_type(signed >> 31, U32)
    # The high word now fits a signed one, which a CPU converts to a float far sooner.
    return _midpoint(Words(signed ^ (signed >> 31), bits.low ^ flip), dtype), signed < 0


def exponential_from_tail(p: Array, upper: Array) -> Array:
    """-log(1 - u), from 2**-65 to 45."""
    # For u > 1/2 the argument is below the range in which the second one is read.
    return -log_positive(jnp.where(upper, p, 1 - p), -p)


def exponential(bits: Words, dtype: np.dtype) -> Array:
    return exponential_from_tail(*tail(bits, dtype))


# With p = min(u, 1 - u) and w = -log(4p(1 - p)), the normal quantile over 1 - 2p is smooth in w
# (Giles 2010). In w / (w + _KNEE), one polynomial covers it out to 2**-65.
_KNEE, _LAST_W = 13.0, 44.0


def _normal_ratio(bent: np.ndarray) -> np.ndarray:
    """The normal quantile over 2u - 1, in float64, as a function of w / (w + `_KNEE`)."""
    w = _KNEE * bent / (1 - bent)
    gap = np.sqrt(-np.expm1(-w))  # 1 - 2p
    p = np.exp(-w) / (2 + 2 * gap)
    return np.where(gap < 0.5, math.sqrt(2) * special.erfinv(gap), -special.ndtri(p)) / gap


def _from_centre(p: Array, upper: Array) -> Array:
    """2u - 1. Where rounding has made p exactly 1/2 it is the mean size of those so rounded."""
    size = jnp.maximum(1 - 2 * p, float(np.finfo(p.dtype).epsneg) / 4)
    return jnp.where(upper, size, -size)


def normal_from_tail(p: Array, upper: Array) -> Array:
    """The standard normal quantile of a tail probability in [2**-65, 1/2]."""
    w = -log_positive(4 * p * (1 - p))
    bent = quotient(w, w + _KNEE)
    ratio = chebyshev_approximation(
        _normal_ratio, bent, _LAST_W / (_LAST_W + _KNEE), by_precision(p, 15, 35)
    )
    return ratio * _from_centre(p, upper)


def normal(bits: Words, dtype: np.dtype) -> Array:
    """The standard normal quantile of u, out to 9.1 on each side."""
    return normal_from_tail(*tail(bits, dtype))


@functools.partial(jax.jit, static_argnums=2)
def _radius_cos_sin(first: Words, second: Words, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """A radius, and the cosine and sine of an angle under pi / 4 from the low 61 bits of `second`."""
    within = lax.bitcast_convert_type(second.high & U32(2**29 - 1), np.int32)
    angle = _midpoint(Words(within, second.low), dtype) * (2 * math.pi)
    # Taylor series, whose next terms are below rounding at pi / 4.
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(by_precision(angle, 10, 18))]
    cosine, ratio = (polynomial(angle * angle, terms[start::2]) for start in (0, 1))
    return sqrt(2 * exponential(first, dtype)), cosine, angle * ratio


def paired_normal(pair: NeighbourBits, dtype: np.dtype) -> Array:
    """A slot's side of two independent standard normals by the Box-Muller transform, out to 9.4.

    Three bits choose an eighth of the circle. The rest give the angle from its axis, so that a draw
    near 0 keeps its digits.
    """
    radius, cosine, sine = _radius_cos_sin(pair.first, pair.second, dtype)
    high = pair.second.high
    size = radius * jnp.where((high >> 29) & 1 == pair.side, cosine, sine)
    return jnp.where((high << pair.side) >> 31, -size, size)


def _cauchy_ratio(p: np.ndarray) -> np.ndarray:
    """p cot(pi p) / (1 - 2p), which is smooth on [0, 1/2]."""
    return np.sinc(0.5 - p) / np.sinc(p) / 2


def cauchy_from_tail(p: Array, upper: Array) -> Array:
    """tan(pi (u - 1/2)), which XLA's own `tan` would compute one number at a time."""
    return quotient(
        chebyshev_approximation(_cauchy_ratio, p, 0.5, by_precision(p, 9, 21))
        * _from_centre(p, upper),
        p,
    )


def cauchy(bits: Words, dtype: np.dtype) -> Array:
    return cauchy_from_tail(*tail(bits, dtype))
