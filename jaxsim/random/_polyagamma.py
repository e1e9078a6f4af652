"""The Polya-Gamma distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.ranges import FINITE, TRIALS
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.padding import nominal_size
from jaxsim._core.refill import refill
from jaxsim._jax.control import counted_loop
from jaxsim._math.elementary import exp, exprel, log_positive, plain_exp, quotient, sqrt
from jaxsim.random._sampler import Sampler

# Where the density's two series meet. There each is in powers of exp(-2 pi), and elsewhere of less.
_JOIN = 2 / math.pi
# The chance that a normal's inverse square is below it, over 2.
_TAIL = math.erfc(math.sqrt(0.5 / _JOIN)) / 2
# From this tilt, an inverse Gaussian is the closer envelope on the left.
_TILTED = -math.log(2 * _TAIL)
# After this many terms of a sum, few slots take as many at once as make about this many draws.
_ONE_AT_A_TIME = 16
_AT_ONCE = 2**12


def _trial(source: Source, z: Array) -> Array:
    """Four times PG(1, 2 z), by rejection from the first term of its density's alternating series
    (Devroye 2009; Polson, Scott and Windle 2013)."""
    first, second = source.two()
    u, v = variates.uniform(first, source.dtype), variates.uniform(second, source.dtype)
    tilted = z > _TILTED
    mild = jnp.minimum(z, 40)
    rate = math.pi**2 / 8 + mild * mild / 2
    odds = quotient(
        plain_exp(jnp.where(tilted, mild, _TILTED) - rate * _JOIN) * (math.pi / 4), rate
    )
    # One uniform picks the side, then a root, and what is left of it accepts.
    v *= 1 + odds
    right = v < odds
    normal = variates.normal_from_tail(
        jnp.maximum(u * jnp.where(tilted, 0.5, _TAIL).astype(u.dtype), 2.0**-65), right
    )
    square = normal * normal
    mean = quotient(1, jnp.maximum(z, _TILTED))
    w = square * mean / 2
    ratio = 1 + w + sqrt(w * (w + 2))
    larger = quotient(1, 1 + ratio)
    w = v - odds
    root = jnp.where(w < larger, mean * ratio, quotient(mean, ratio))
    left = jnp.where(tilted, root, quotient(1, square))
    rest = jnp.where(w < larger, w, w - larger)
    room = jnp.where(w < larger, larger, 1 - larger)
    x = jnp.where(right, _JOIN - quotient(log_positive(u), rate), left)
    q = plain_exp(jnp.where(right, -(math.pi**2) * x, quotient(-4, x)))
    cube = q * q * q
    series = 1 - 3 * q + cube * (5 - 7 * cube)  # the next term is under 1e-26
    level = jnp.where(right, v, jnp.where(tilted, rest, w))
    bound = jnp.where(right, odds, jnp.where(tilted, room, plain_exp(-mild * mild / 2 * x)))
    return jnp.where((right | (x <= _JOIN)) & (level < bound * series), x, np.nan)


def _kernel(source: Source, b: Array, c: Array) -> Array:
    """PG(b, c) as a sum of b draws of PG(1, c)."""
    z = abs(c) / 2
    b = b.astype(np.int32)
    mean = exprel(-2 * jnp.minimum(z, 1e30)) * 2 / (1 + exp(-2 * z))  # tanh(z) / z

    def add_centred_draws(start: int, stop: int, width: int, centre: Array, total: Array) -> Array:
        """Add each slot's PG(1, c) draws number `start` to min(stop, b), each less `centre`,
        `width` at a time.
        """
        each = source.fork(f"from {start}").with_shape((*source.shape, width))

        def step(total: Array, count: Array) -> tuple[Array, Array]:
            first = start + count.astype(np.int32) * width
            place = lax.broadcasted_iota(np.int32, each.shape, len(source.shape))
            initial = jnp.where(place < (b - first)[..., None], np.nan, centre[..., None]).astype(
                z.dtype
            )
            x = refill(_trial, each.nested(count), [z[..., None]], initial=initial)
            return total + (x - centre[..., None]).sum(-1), b - first > width

        return counted_loop(step, total, -(-(stop - start) // width), b > start)[0]

    total = add_centred_draws(0, _ONE_AT_A_TIME, 1, 0 * z, jnp.zeros(source.shape, z.dtype))
    # A long sum of distances from the mean rounds far less than one of the terms.
    width = max(_AT_ONCE // max(nominal_size(source.size), 1), 1)
    later = add_centred_draws(_ONE_AT_A_TIME, 2**31 - 1, width, mean, jnp.zeros_like(total))
    return (total + later + jnp.maximum(b - _ONE_AT_A_TIME, 0).astype(z.dtype) * mean) / 4


_polyagamma = Sampler(
    _kernel,
    no_gradient="polyagamma",
    b=TRIALS,
    c=FINITE,
)


def polyagamma(
    key: Array,
    b: Numbers,
    c: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Polya-Gamma distribution PG(b, c), as a sum of b exact draws from PG(1, c).

    The time grows with the largest b. There is no gradient.

    Args:
        key: a JAX key.
        b: a whole number, at least 0: in a logistic model, the number of trials.
        c: the tilt, any finite number: in a logistic model, the log odds.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats from 0, with mean `b * tanh(c / 2) / (2 * c)`.

    Example:
        >>> round(float(random.polyagamma(random.key(0), 2, 0, (10**5,)).mean()), 2)
        0.5
    """
    return _polyagamma(key, shape, dtype, out_sharding, b, c)
