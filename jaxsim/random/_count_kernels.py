"""Poisson, binomial and negative binomial variates.

Each has three regimes: a table when many draws share their parameters, inversion from 0 for a
small mean, and transformed rejection (Hörmann 1993) otherwise. In float32 the Poisson quantile of
`_math/poisson.py` takes the place of the last two. A count is returned as a whole number near the
mean plus an offset, so that its last digits survive in float32.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import standard, table, variates
from jaxsim._core.bits import Source
from jaxsim._core.layout import as_kernel, saving
from jaxsim._core.padding import nominal_size
from jaxsim._core.refill import refill
from jaxsim._jax.control import branch, if_any_on_cpu
from jaxsim._math import counts, stirling
from jaxsim._math import poisson as poisson_math
from jaxsim._math.elementary import (
    by_precision,
    exp,
    floor_power_of_two,
    log,
    log1p,
    log_complement,
    log_positive,
    plain_exp,
    polynomial,
    quotient,
    sqrt,
)
from jaxsim.random._gamma import standard_gamma

Terms = tuple[Array, ...]

_ROOT_2PI = (2 * np.pi) ** 0.5
# Hörmann's hats hold from this mean.
REJECTION_FROM = 10
# Below that mean, less than 2**-65 of the mass lies beyond this count...
_LAST_COUNT = 52
# ...and the median is at most this one.
_LAST_MEDIAN = 10
# Above this rate a geometric count stays under 2**14, and one float32 holds all its digits.
_TWO_DIGITS_BELOW = 2.0**-8
_TABLE_CELLS = 2048
# From this many draws a table repays its set-up.
_TABLE_FROM = 2**16
# From this many draws, skipping the normal quantile repays a test of whether any draw needs it.
_SUMS_FIRST_FROM = 32
# A table may leave out a tail that 64 bits cannot reach.
_LOG_NEGLIGIBLE = -46.0


def _invert(p: Array, upper: Array, at_zero: Array, ratio: Callable[[int], Array]) -> Array:
    """Inversion for mass(k) = mass(k - 1) * ratio(k), summing each tail from its own end."""
    masses = [at_zero]
    for k in range(1, _LAST_COUNT + 1):
        masses.append(masses[-1] * ratio(k))

    def steps_below(masses: list[Array]) -> Array:
        running, count = jnp.zeros_like(at_zero), jnp.zeros_like(p)
        for mass in masses:
            running += mass
            count = jnp.where(running < p, count + 1, count)
        return count

    return jnp.where(
        upper, _LAST_COUNT - steps_below(masses[:0:-1]), steps_below(masses[:_LAST_MEDIAN])
    )


def has_table(source: Source, mean: Array) -> bool:
    """Whether there are enough draws with one set of parameters to try a table."""
    return nominal_size(source.size) >= _TABLE_FROM and mean.size == 1


def _by_mean(
    source: Source,
    mean: Array,
    invert: Callable[..., Array],
    trial: Callable[..., Array],
    *parameters: Array,
    after_table: bool = True,
) -> Array:
    """Inversion or rejection for each slot. Both functions end with the `parameters`.

    `invert` starts with what `standard.tail` gives, and `trial` with a source.
    `after_table` says that the call comes through `tabled`.
    """
    if after_table and has_table(source, mean):  # which has served every small mean
        return refill(trial, source, parameters)
    easy = mean < REJECTION_FROM
    initial = if_any_on_cpu(
        easy,
        lambda: jnp.where(
            easy, standard.by_inversion(invert, source.fork("invert"), *parameters), np.nan
        ),
        lambda: jnp.full(source.shape, np.nan, source.dtype),
    )
    return refill(trial, source, parameters, initial=initial)


def _propose(source: Source, a: Array, b: Array, centre: Array) -> tuple[Array, Array]:
    """Hörmann's proposal, and a uniform height under its hat before the hat's scale."""
    first, second = source.two()
    p, upper = variates.tail(first, source.dtype)
    spread = (2 * a / p + b) * (0.5 - p)
    offset = jnp.floor(jnp.where(upper, spread, -spread) + centre)
    return offset, variates.uniform(second, source.dtype) * (p * p / (a + b * p * p))


def poisson_hat(spread: Array) -> tuple[Array, Array, float, Array]:
    """The constants a and b of PTRS, its shift from the mean and its scale."""
    b = 0.931 + 2.53 * spread
    # The paper's scale leaves the hat up to 0.6 % under the mass at some means near 14.
    return -0.059 + 0.02483 * b, b, 0.43, 1.01 * (1.1239 + 1.1328 / (b - 3.4))


def _poisson_trial(source: Source, mean: Array) -> Array:
    """One trial of PTRS (Hörmann 1993): the count less floor(mean), or NaN for a rejection."""
    whole = jnp.floor(mean)
    a, b, shift, scale = poisson_hat(jnp.sqrt(mean))
    offset, height = _propose(source, a, b, mean - whole + shift)
    k = whole + offset
    exponent, variance = stirling.poisson_factors(k, offset - (mean - whole))
    accept = height * (scale * _ROOT_2PI) * jnp.sqrt(variance) < exp(-exponent)
    return jnp.where((k >= 0) & accept, offset, np.nan)


def _poisson_quantile(p: Array, upper: Array, mean: Array) -> Array:
    first = poisson_math.first_counts(p, upper, mean)
    return poisson_math.offset(first, variates.normal_from_tail(p, upper), mean)


def _poisson_by_inversion(source: Source, mean: Array) -> Array:
    """Float32 Poisson draws less floor(mean). At small means, sums of the first masses often settle
    every draw, and the normal quantile is then skipped.
    """
    if not _SUMS_FIRST_FROM <= source.size < _TABLE_FROM:
        return standard.by_inversion(_poisson_quantile, source, mean)
    tail = standard.tail(source)
    mean = lax.stop_gradient(mean)
    first = poisson_math.first_counts(*tail, mean)
    return if_any_on_cpu(
        first == poisson_math.FIRST_FITTED,
        lambda: poisson_math.offset(first, variates.normal_from_tail(*tail), mean),
        lambda: first - jnp.floor(mean),
    )


def _poisson_offset(source: Source, mean: Array, mixed: bool = False) -> Array:
    """Poisson draws less floor(mean). `mixed` says that no table has been tried first."""
    if source.dtype == np.float32:
        return _poisson_by_inversion(source, mean)

    def invert(tail: Array, upper: Array, mean: Array) -> Array:
        return _invert(tail, upper, exp(-mean), lambda k: mean * (1 / k)) - jnp.floor(mean)

    return _by_mean(source, mean, invert, _poisson_trial, mean, after_table=not mixed)


def tabled(
    source: Source,
    mean: Array,
    log_mass: Callable[[Array], Array],
    otherwise: Callable[[], Array],
    finish: Callable[[Array], Array],
) -> Array:
    """`finish` of draws from a table of the first counts, if one table serves all slots, and else
    `otherwise()`.
    """
    if not has_table(source, mean):
        return otherwise()
    cells = jnp.arange(_TABLE_CELLS, dtype=source.dtype).reshape(*mean.shape[1:], -1)
    logs = log_mass(cells).ravel()
    # What lies beyond the table is about a geometric series with the last ratio.
    beyond = logs[-1] - log(-jnp.expm1(logs[-1] - logs[-2]))
    fits = (mean.reshape(()) < _TABLE_CELLS) & ((beyond < _LOG_NEGLIGIBLE) | (logs[-1] == -np.inf))

    def draw() -> Array:
        masses = jnp.where(fits, exp(logs), 1)
        cells = table.build(masses / masses.sum())  # on a TPU, `log` and `exp` are far from exact
        return finish(table.draw(cells, source.fork("table")).astype(source.dtype))

    return branch(fits, draw, otherwise)


def poisson(source: Source, mean: Array) -> Terms:
    """Poisson draws, as floor(mean) and an offset."""
    whole = jnp.floor(mean)
    offset = tabled(
        source,
        mean,
        lambda k: stirling.log_poisson(k, mean, k - mean),
        lambda: _poisson_offset(source, mean),
        lambda k: k - whole,
    )
    return whole, offset


def binomial_hat(spread: Array, p: Array) -> tuple[Array, Array, float, Array]:
    """The constants a and b of BTRS, its shift from the mean and its scale."""
    b = 1.15 + 2.53 * spread
    # The paper scales by the modal mass. A bound on it saves a second mass in each trial.
    peak = 0.39895 + 0.024 / (spread * spread)
    return -0.0873 + 0.0248 * b + 0.01 * p, b, 0.5, (2.83 + 5.1 / b) * peak


def _binomial_trial(source: Source, n: Array, p: Array) -> Array:
    """One trial of BTRS (Hörmann 1993), for p <= 1/2: the count less floor(n p), or NaN for a rejection."""
    n_high, n_low = counts.split(n, source.dtype)
    whole, fraction = counts.split_product((n_high, n_low), p)
    a, b, shift, scale = binomial_hat(sqrt((whole + fraction) * (1 - p)), p)
    offset, height = _propose(source, a, b, fraction + shift)
    k = whole + offset
    rest = (n_high - whole) + (n_low - offset)
    # The mass is that of two Poisson counts, of successes and of failures, given their sum.
    size, gap = n_high + n_low, offset - fraction
    e1, v1 = stirling.poisson_factors(k, gap)
    e2, v2 = stirling.poisson_factors(rest, -gap)
    root = jnp.sqrt(v1 * (v2 / size))
    exponent = stirling.whole_remainder(size) - e1 - e2
    accept = height * (scale * _ROOT_2PI) * root < plain_exp(exponent)
    return jnp.where((k >= 0) & (rest >= 0) & accept, offset, np.nan)


def binomial(source: Source, n: Array, p: Array, q: Array) -> Terms:
    """Binomial draws, as three terms to add. q is 1 - p."""
    high, low = counts.split(n, source.dtype)
    flip = p > 0.5  # count the rarer outcome
    p = jnp.where(flip, q, p)
    size = high + low
    whole = counts.split_product((high, low), p)[0]
    mean = size * p

    def log_mass(k: Array) -> Array:
        return jnp.where(k <= size, stirling.log_binomial(k, size - k, p, k - mean), -np.inf)

    def invert(tail: Array, upper: Array, n: Array, p: Array) -> Array:
        high, low = counts.split(n, source.dtype)
        size = high + low
        whole = counts.split_product((high, low), p)[0]
        odds = quotient(p, 1 - p)
        at_zero = exp(size * log1p(-p))
        return (
            _invert(tail, upper, at_zero, lambda k: jnp.maximum(size - (k - 1), 0) * odds * (1 / k))
            - whole
        )

    offset = tabled(
        source,
        mean,
        log_mass,
        lambda: _by_mean(source, mean, invert, _binomial_trial, n, p),
        lambda k: k - whole,
    )
    sign = jnp.where(flip, -1, 1).astype(source.dtype)
    return jnp.where(flip, high, 0), sign * whole, jnp.where(flip, low, 0) + sign * offset


def mixed_poisson(source: Source, mean: Array) -> Terms:
    """Poisson draws for means that were themselves drawn, and may have overflowed."""
    mean = jnp.minimum(mean, np.finfo(source.dtype).max / 2)
    return jnp.floor(mean), _poisson_offset(source, jnp.where(mean == mean, mean, 0), mixed=True)


def negative_binomial(source: Source, n: Array, p: Array, q: Array, dtype: np.dtype) -> Array:
    """Negative binomial draws: from a table, or as a gamma-Poisson mixture."""

    def mixture() -> Array:
        with saving("compile time", when=has_table(source, n * p)):  # which serves most calls
            rate = standard_gamma(source.fork("rate"), n) * q / p
            return counts.exact_total(mixed_poisson(source, rate), dtype)

    return tabled(
        source,
        n * q / p,
        lambda k: stirling.log_negative_binomial(k, n, p, q, n * q - k * p),
        mixture,
        lambda k: counts.exact_total((k,), dtype),
    )


def geometric(source: Source, p: Array, q: Array, dtype: np.dtype) -> Array:
    """Geometric draws from 1, as the floor of an exponential."""
    rate = -log_complement(p, q)

    def one_digit() -> Array:
        k = jnp.floor(standard.exponential(source) / rate) + 1
        return counts.exact_total((k,), dtype) if dtype.itemsize < 2 else k.astype(dtype)

    return if_any_on_cpu(
        rate < _TWO_DIGITS_BELOW,
        lambda: counts.exact_total(two_digit_geometric(source, rate), dtype),
        one_digit,
    )


def logseries(source: Source, p: Array, q: Array) -> Terms:
    """A geometric count whose success probability is (1 - p)**U (Kemp 1981)."""
    log_q = log_complement(p, q)

    def rate(source: Source, log_q: Array) -> Array:
        y = variates.uniform(source.fork("mix").single(), source.dtype) * log_q
        near = -y * polynomial(
            y, [1 / math.factorial(k + 1) for k in range(by_precision(y, 8, 15))]
        )
        success = exp(y)
        failure = jnp.where(y > -0.4, jnp.maximum(near, np.finfo(y.dtype).tiny), 1 - success)
        return -log_positive(failure, -success)

    def one_digit(source: Source, log_q: Array) -> Array:
        return jnp.floor(variates.exponential(source.single(), source.dtype) / rate(source, log_q))

    return if_any_on_cpu(
        p > 1 - 2 * _TWO_DIGITS_BELOW,
        lambda: two_digit_geometric(source, as_kernel(rate, source, log_q)),
        lambda: (as_kernel(one_digit, source, log_q), jnp.ones(source.shape, source.dtype)),
    )


def two_digit_geometric(source: Source, rate: Array) -> Terms:
    """The count with P(X > k) = exp(-rate k), in two digits, which are independent."""
    # A power of two near sqrt(1 / rate) shares the digits evenly between the two uniforms.
    radix = jnp.where(
        rate < _TWO_DIGITS_BELOW,
        floor_power_of_two(jnp, lax.rsqrt(jnp.maximum(rate, np.finfo(rate.dtype).tiny))),
        1,
    )
    whole = jnp.floor(standard.exponential(source) / (radix * rate))
    u = standard.uniform(source.fork("low digits"))
    remainder = jnp.minimum(jnp.floor(-log1p(u * jnp.expm1(-radix * rate)) / rate), radix - 1)
    return jnp.minimum(whole * radix, np.finfo(source.dtype).max), remainder + 1
