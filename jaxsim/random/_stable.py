"""The stable distributions."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.ranges import Range
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._math.elementary import exp, exprel, log, quotient, sinc, with_derivative_of
from jaxsim.random._sampler import Sampler

_RIGHT_ANGLE = math.pi / 2
# Within this of alpha = 1, a draw is mostly a shift, which is kept apart until the end.
_NEAR_ONE = 0.125


def _kernel(source: Source, beta: Array, alpha: Array, e: Array) -> Array:
    """Chambers, Mallows and Stuck (1976), in e = 1 - alpha and the angle d from the nearer end of
    its range, so that neither a tail nor a small e cancels.
    """
    p, upper = standard.tail(source)
    w = standard.exponential(source.fork("exponential"))
    half = _RIGHT_ANGLE * jnp.where(e > 0, alpha, 1 + e)
    sin_h = half * sinc(half)
    cos_h_over_e = _RIGHT_ANGLE * sinc(_RIGHT_ANGLE * e)
    skew = jnp.where(upper, -beta, beta)
    lean = skew * quotient(sin_h * sin_h, cos_h_over_e)
    level = (1 - skew) * sin_h
    shift = e * cos_h_over_e + lean * jnp.where(e == 0, 0, quotient(1, jnp.where(e == 0, 1, e)))
    k = e * e * cos_h_over_e + lean  # shift * e

    d = math.pi * p
    rest = math.pi * (0.5 - p)
    sin_d, cos_d = d * sinc(d), rest * sinc(rest)
    half_chord = d / 2 * sinc(e * d / 2)
    sine, versine = d * sinc(e * d), 2 * e * half_chord * half_chord  # of e d, each over e
    cosine = 1 - e * versine
    cotangent = quotient(cos_d, sin_d)
    # The floor is reached by rounding alone.
    base = jnp.maximum(level * cosine + k * sine, np.finfo(p.dtype).tiny)
    logs = quotient(log(base) - log(w * sin_d), alpha)
    power = exp(e * logs)
    loss = versine + cotangent * sine
    spread = level * (cotangent * cosine + e * sine)
    near = abs(e) < _NEAR_ONE
    apart = k * (logs * exprel(jnp.where(near, e * logs, 0)) - loss * power) - spread * power
    x = jnp.where(near, shift + apart, (shift - k * loss - spread) * power)
    x = jnp.where(upper, -x, x)
    # At alpha = 1 a skewed distribution jumps. Just below 2 it grows a tail that no path
    # from 2 shows.
    lost = ((e == 0) & (beta != 0)) | (e == -1)
    return with_derivative_of(x, x + alpha * jnp.where(lost, np.nan, 0).astype(x.dtype))


_stable = Sampler(
    _kernel,
    complement=True,
    beta=Range("in [-1, 1]", lambda x: abs(x) <= 1, 0.0, ends=(-1, 1)),
    alpha=Range("in (0, 2]", lambda x: (x > 0) & (x <= 2), 1.5),
)


def stable(
    key: Array,
    alpha: Numbers,
    beta: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the stable distribution with unit scale, in the S1 form of SciPy's `levy_stable`.

    By a formula in an angle and an exponential, which is differentiable in both parameters, except
    in alpha at 2, and at 1 if skewed. In this form a skewed distribution is centred near `beta *
    tan(pi * alpha / 2)`, which runs off as alpha nears 1.

    Args:
        key: a JAX key.
        alpha: the tail index, in (0, 2]. At 2 the distribution is normal with variance 2.
        beta: the skewness, in [-1, 1].
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Floats. For a small alpha some overflow to infinity.

    Example:
        >>> round(float(jnp.median(random.stable(random.key(0), 0.5, 1, (10**6,)))), 1)
        2.2
    """
    return _stable(key, shape, dtype, out_sharding, beta, alpha)
