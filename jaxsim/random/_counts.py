"""Distributions on the whole numbers."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.dtypes import mask_invalid
from jaxsim._checks.ranges import COUNT, NON_NEGATIVE, POSITIVE, PROBABILITY, SUCCESS, Range
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.refill import refill
from jaxsim._math.elementary import by_precision, exp, log_positive
from jaxsim.random import _count_kernels as kernels
from jaxsim.random._arguments import check_method
from jaxsim.random._sampler import Sampler

geometric_sampler = Sampler(
    kernels.geometric, "count", wants_dtype=True, complement=True, p=SUCCESS
)
_poisson = Sampler(kernels.poisson, "count", lam=NON_NEGATIVE)
binomial_sampler = Sampler(kernels.binomial, "float count", complement=True, n=COUNT, p=PROBABILITY)
negative_binomial_sampler = Sampler(
    kernels.negative_binomial, "count", wants_dtype=True, complement=True, n=POSITIVE, p=SUCCESS
)


def geometric(
    key: Array,
    p: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the number of trials up to and including the first success, for p in (0, 1].

    By inversion, with the low digits drawn apart so that they stay random for tiny p. A count
    too large for `dtype` saturates.

    Args:
        key: a JAX key.
        p: the probability of success, in (0, 1].
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts from 1, as integers by default.

    Example:
        >>> random.geometric(random.key(0), [1.0, 1e-20]).tolist()
        [1, 2147483647]
    """
    return geometric_sampler(key, shape, dtype, out_sharding, p)


def poisson(
    key: Array,
    lam: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Poisson distribution with finite mean lam >= 0.

    By a table or by inversion, exact to rounding out to a tail of 3e-20. With x64 on, means from 10
    use transformed rejection (Hörmann 1993).
    A count too large for `dtype` saturates.

    Args:
        key: a JAX key.
        lam: the mean, finite and at least 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        method: accepted as in JAX. Both methods give the same exact draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts, as integers by default.

    Example:
        >>> round(float((random.poisson(random.key(0), 1e8, (10**5,)) % 2).mean()), 1)
        0.5
    """
    check_method(method)
    return _poisson(key, shape, dtype, out_sharding, lam)


def binomial(
    key: Array,
    n: Numbers,
    p: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the number of successes in whole n >= 0 trials with probability p in [0, 1].

    By a table, inversion or transformed rejection (Hörmann 1993). As in JAX the result is a
    float by default, which in float32 rounds counts above 2**24: pass `dtype=int` to keep them.

    Args:
        key: a JAX key.
        n: the number of trials, at least 0.
        p: the probability of success, in [0, 1].
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts from 0 to n, as floats by default.

    Example:
        >>> random.binomial(random.key(0), 7, [0.0, 1.0], dtype=int).tolist()
        [0, 7]
    """
    return binomial_sampler(key, shape, dtype, out_sharding, n, p)


def negative_binomial(
    key: Array,
    n: Numbers,
    p: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the number of failures before success number n, for real n > 0 and p in (0, 1].

    By a table, or as a Poisson count with a gamma mean. A count too large for `dtype` saturates.

    Args:
        key: a JAX key.
        n: the successes to wait for, above 0.
        p: the probability of success, in (0, 1].
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts, as integers by default.

    Example:
        >>> round(float(random.negative_binomial(random.key(0), 3, 0.5, (10**5,)).mean()), 1)
        3.0
    """
    return negative_binomial_sampler(key, shape, dtype, out_sharding, n, p)


_logseries = Sampler(
    kernels.logseries,
    "count",
    complement=True,
    p=Range("in [0, 1)", lambda p: (p >= 0) & (p < 1), 0.5),
)


def logseries(
    key: Array,
    p: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw k >= 1 with mass in proportion to p**k / k, for p in [0, 1).

    As a geometric count whose success probability is (1 - p)**U (Kemp 1981).

    Args:
        key: a JAX key.
        p: the ratio, in [0, 1).
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts from 1, as integers by default.

    Example:
        >>> round(float(random.logseries(random.key(0), 0.5, (10**5,)).mean()), 1)
        1.4
    """
    return _logseries(key, shape, dtype, out_sharding, p)


def _zipf_trial(source: Source, excess: Array) -> Array:
    """One rejection trial, for the exponent 1 + `excess`: a geometric choice of octave, then a
    uniform integer in it. 0 is a rejection.
    """
    unsigned, width = by_precision(excess, (np.uint32, 32), (np.uint64, 64))
    first, second = source.two()
    octave = jnp.floor(variates.exponential(first, source.dtype) / (excess * float(np.log(2))))
    high, low = (word.astype(unsigned) for word in source.fork("digits").bits())
    digits = (high << (width - 32) | (low if width == 64 else 0)) | unsigned(2 ** (width - 1))
    drop = (width - 1 - jnp.minimum(octave, width - 1)).astype(unsigned)
    over_start = (digits >> drop << drop).astype(source.dtype) * 2.0 ** (1 - width)
    accept = variates.uniform(second, source.dtype) < exp(-(1 + excess) * log_positive(over_start))
    return jnp.where(accept, jnp.where(octave < width, digits >> drop, ~unsigned(0)), 0)


def _zipf_kernel(source: Source, a: Array, complement: Array, dtype: np.dtype) -> Array:
    """Zipf draws. `complement` is 1 - a, which keeps its digits near a = 1."""
    initial = jnp.zeros(source.shape, by_precision(a, np.uint32, np.uint64))
    k = refill(_zipf_trial, source, [-complement], initial=initial, is_open=lambda k: k == 0)
    if jnp.issubdtype(dtype, jnp.integer):
        k = jnp.minimum(k, k.dtype.type(np.iinfo(dtype).max))
    return mask_invalid(k > 0, k.astype(dtype))


_zipf = Sampler(
    _zipf_kernel,
    "count",
    wants_dtype=True,
    complement=True,
    a=Range("in (1, inf)", lambda a: (a > 1) & (a < np.inf), 2.0),
)


def zipf(
    key: Array,
    a: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw k >= 1 with mass in proportion to k**-a, for a > 1, by rejection.

    A count too large for `dtype` saturates.

    Args:
        key: a JAX key.
        a: the exponent, above 1.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts from 1, as integers by default.

    Example:
        >>> round(float(random.zipf(random.key(0), 4, (10**5,)).mean()), 1)
        1.1
    """
    return _zipf(key, shape, dtype, out_sharding, a)
