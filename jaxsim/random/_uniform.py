"""Distributions that are a step or two from a uniform variate."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.ranges import FINITE, PROBABILITY
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard, variates
from jaxsim._core.bits import Source
from jaxsim._math.elementary import clamp, sqrt
from jaxsim.random._arguments import check_mode, or_broadcast
from jaxsim.random._sampler import Sampler


def spread(u: Array, low: Array, high: Array, dtype: np.dtype) -> Array:
    """u from (0, 1) to [low, high), even after rounding to `dtype`."""
    step = u * (high / 2 - low / 2)  # half the width never overflows
    first, end = (lax.stop_gradient(v).astype(dtype) for v in (low, high))
    last = jnp.maximum(jnp.nextafter(end, first), first)
    return clamp(((low + step) + step).astype(dtype), first, last)


def _unit_kernel(source: Source, dtype: np.dtype) -> Array:
    """Uniforms that stay below 1 when rounded to `dtype`."""
    u = standard.uniform(source)
    return u if dtype == u.dtype else jnp.minimum(u, 1 - float(jnp.finfo(dtype).epsneg))


def _uniform_kernel(source: Source, low: Array, high: Array, dtype: np.dtype) -> Array:
    return spread(_unit_kernel(source, source.dtype), low, high, dtype)


_unit = Sampler(_unit_kernel, wants_dtype=True)
_uniform = Sampler(
    _uniform_kernel,
    relation=(lambda low, high: low <= high, "minval must not exceed maxval, got {} and {}"),
    wants_dtype=True,
    minval=FINITE,
    maxval=FINITE,
)


def uniform(
    key: Array,
    shape: Shape = (),
    dtype: DType = None,
    minval: Numbers = 0.0,
    maxval: Numbers = 1.0,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw uniformly from [minval, maxval), for finite minval <= maxval.

    Each draw rounds 64 random bits, so on the unit interval a float32 or float64 draw is never 0
    or 1, and small draws keep their digits.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        minval: the lower bound.
        maxval: the upper bound.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats in [minval, maxval).

    Example:
        >>> u = random.uniform(random.key(0), (1000,))
        >>> bool(((u > 0) & (u < 1)).all())
        True
    """
    if type(minval) is type(maxval) is float and (minval, maxval) == (0, 1):
        return _unit(key, shape, dtype, out_sharding)
    return _uniform(key, or_broadcast(shape, minval, maxval), dtype, out_sharding, minval, maxval)


def _bernoulli_kernel(source: Source, p: Array, q: Array) -> Array:
    """u <= p, compared in the nearer tail. q is 1 - p."""
    near, upper = standard.tail(source)
    return jnp.where(upper, near > q, near <= p)


# As in JAX, an array may hold a p above 1, such as an acceptance ratio. It gives True.
_CHANCE = PROBABILITY._replace(
    holds=lambda p: p >= 0 if isinstance(p, Array) else PROBABILITY.holds(p)
)
bernoulli_sampler = Sampler(_bernoulli_kernel, "bool", complement=True, p=_CHANCE)


def bernoulli(
    key: Array,
    p: Numbers = 0.5,
    shape: Shape | None = None,
    mode: str = "low",
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw booleans that are true with probability `p` in [0, 1].

    Both modes compare `p` with 64 random bits, so a rate of 1e-15 is still right. In a JAX array
    a `p` above 1 gives True, as in JAX. A negative one or NaN gives False, and `checkify` reports
    it.

    Args:
        key: a JAX key.
        p: the probability of True.
        shape: the shape of the draws. By default, that of the parameters.
        mode: accepted as in JAX. Every mode gives the same draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Booleans.

    Example:
        >>> bool(random.bernoulli(random.key(0), 1e-10, (10**6,)).any())
        False
    """
    check_mode(mode)
    return bernoulli_sampler(key, shape, None, out_sharding, p)


_rademacher = Sampler(
    lambda source, dtype: standard.signs(source).astype(dtype), "sign", wants_dtype=True
)


def rademacher(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw -1 or 1 with equal probability.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Signs, as integers by default.

    Example:
        >>> sorted(set(random.rademacher(random.key(0), (99,)).tolist()))
        [-1, 1]
    """
    return _rademacher(key, shape, dtype, out_sharding)


def _triangular_kernel(source: Source, left: Array, mode: Array, right: Array) -> Array:
    """Triangular draws by inversion."""
    p, upper = standard.tail(source)
    below = jnp.where(upper, 1 - p, p)
    above = jnp.where(upper, p, 1 - p)
    half = right / 2 - left / 2
    per_width = 0.5 / jnp.where(half > 0, half, 1)
    rise, fall = (mode - left) * per_width, (right - mode) * per_width
    rising = (below < rise) | (fall == 0)
    step = half * sqrt(jnp.where(rising, below * rise, above * fall))
    return clamp(jnp.where(rising, left + step + step, right - step - step), left, right)


_triangular = Sampler(
    _triangular_kernel,
    relation=(
        lambda a, m, b: (a <= m) & (m <= b),
        "left <= mode <= right must hold, got {}, {} and {}",
    ),
    left=FINITE,
    mode=FINITE,
    right=FINITE,
)


def triangular(
    key: Array,
    left: Numbers,
    mode: Numbers,
    right: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the triangular distribution on finite left <= mode <= right, by inversion.

    Args:
        key: a JAX key.
        left: the lower end.
        mode: the peak.
        right: the upper end.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats in [left, right].

    Example:
        >>> round(float(random.triangular(random.key(0), 0, 1, 5, (10**5,)).mean()), 1)
        2.0
    """
    return _triangular(key, shape, dtype, out_sharding, left, mode, right)


_cauchy = Sampler(lambda source: standard.by_inversion(variates.cauchy_from_tail, source))


def cauchy(
    key: Array, shape: Shape = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the standard Cauchy distribution by inversion, out to 1e19 on each side.

    Args:
        key: a JAX key.
        shape: the shape of the draws.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats with median 0 and quartiles at -1 and 1.

    Example:
        >>> round(float(jnp.median(abs(random.cauchy(random.key(0), (10**5,))))), 1)
        1.0
    """
    return _cauchy(key, shape, dtype, out_sharding)
