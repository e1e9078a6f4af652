"""Elementary functions, in forms that vectorise on a CPU and avoid cancellation."""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from jaxsim._jax.fusion import keep_fused
from jaxsim._jax.override_jvp import with_derivative_of

# Powers about this point round least, for each function that is fitted.
_CENTRE = 0.3125
_ONE_CHAIN_UP_TO = 10
# log 2 in two parts, the first short enough that its multiples are exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)


def by_precision(x: Any, single: Any, double: Any) -> Any:
    """`double` when `x` has dtype float64, else `single`."""
    return double if x.dtype == np.float64 else single


def quotient(a: ArrayLike, b: Array) -> Array:
    """a / b, for a result that is used more than once."""
    return keep_fused(jnp.divide(a, b))


def sqrt(x: Array) -> Array:
    """`jnp.sqrt`, for a result that is used more than once."""
    return keep_fused(jnp.sqrt(x))


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, constant term first. A long one runs as two chains, which a CPU overlaps."""
    if len(coefficients) > _ONE_CHAIN_UP_TO:
        square = x * x
        even, odd = (_horner(square, coefficients[start::2]) for start in (2, 1))
        return float(coefficients[0]) + x * (odd + x * even)
    return _horner(x, coefficients)


def _horner(x: Array, coefficients: Sequence[float]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for c in coefficients[-2::-1]:
        total = total * x + float(c)
    return total


def _atanh_tail(s: Array) -> Array:
    """2 * (atanh(s) - s) to full precision for |s| <= 0.2."""
    square = s * s
    return s * square * polynomial(square, [2 / (2 * k + 3) for k in range(by_precision(s, 5, 11))])


def _range_reduction(x: Array, x_minus_1: Array | None) -> tuple[Array, Array, Array]:
    """For x = 2**e (1 + f) with f near 0: e log 2, f, and f - log(1 + f)."""
    info = np.finfo(x.dtype)
    whole = by_precision(x, np.int32, np.int64)
    pattern = lax.bitcast_convert_type(x, whole)
    exponent = (pattern - np.array(math.sqrt(0.5), x.dtype).view(whole)) >> info.nmant
    f = lax.bitcast_convert_type(pattern - (exponent << info.nmant), x.dtype) - 1
    if x_minus_1 is not None:
        f = jnp.where(exponent == 0, x_minus_1, f)
    s = quotient(f, 2 + f)
    return exponent.astype(x.dtype) * math.log(2), f, s * f - _atanh_tail(s)


def log_positive(x: Array, x_minus_1: Array | None = None) -> Array:
    """log(x) for finite normal x > 0, with no derivative and no special cases.

    Near 1 the digits come from `x_minus_1` when it is given.
    """
    octaves, f, deficit = _range_reduction(x, x_minus_1)
    return octaves + (f - deficit)


def plain_log1p_deficit(x: Array) -> Array:
    """x - log(1 + x) for finite x >= -1, with no derivative. At -1 it is large but finite."""
    octaves, f, deficit = _range_reduction(jnp.maximum(1 + x, np.finfo(x.dtype).tiny), x)
    return ((x - f) - octaves) + deficit


def _with_special_cases(x: Array, ordinary: Array) -> Array:
    """`ordinary` for finite x > 0, and elsewhere what log(x) is: inf, -inf or NaN."""
    return jnp.where(x > 0, jnp.where(x < jnp.inf, ordinary, x), jnp.where(x == 0, -np.inf, np.nan))


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, which in float64 XLA leaves as a scalar library call on a CPU."""
    return (
        _with_special_cases(x, log_positive(x)) if x.dtype == np.float64 else keep_fused(jnp.log(x))
    )


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`jnp.log1p`, vectorised in float64 too."""
    return _with_special_cases(1 + x, log_positive(1 + x, x))


log.defjvp(lambda x, t: (log(*x), t[0] / x[0]))
log1p.defjvp(lambda x, t: (log1p(*x), t[0] / (1 + x[0])))


def plain_exp(x: Array) -> Array:
    """exp(x) = 2**k exp(x - k log 2) by plain arithmetic and a Taylor series, with no derivative.

    From JAX 0.12.2 XLA's own is a call, after which LLVM may split a kernel of groups into branches
    and leave it scalar. A trial whose test combines it with other conditions uses this one.
    """
    info = np.finfo(x.dtype)
    whole, reach = by_precision(x, (np.int32, 89), (np.int64, 710))
    inside = jnp.clip(x, -reach, reach)
    twos = lax.round(inside * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = (inside - twos * _LOG_2[0]) - twos * _LOG_2[1]
    # Adding 2**nmant leaves a small whole number in the low bits. Two factors reach both range ends.
    bias = info.maxexp - 1
    biased = lax.bitcast_convert_type(twos + (2.0**info.nmant + 2 * bias), whole) & 0xFFF
    first, second = (
        lax.bitcast_convert_type(part << info.nmant, x.dtype)
        for part in (biased >> 1, (biased + 1) >> 1)
    )
    series = [1 / math.factorial(k) for k in range(by_precision(x, 8, 14))]
    return polynomial(rest, series) * first * second


@jax.custom_jvp
def exp(x: Array) -> Array:
    """`jnp.exp`, as plain arithmetic in float64, where XLA's own is slower and is a library call."""
    return plain_exp(x) if x.dtype == np.float64 else keep_fused(jnp.exp(x))


exp.defjvp(lambda x, t: (value := exp(*x), t[0] * value))


@jax.custom_jvp
def log_complement(p: Array, q: Array) -> Array:
    """log(q), for q = 1 - p. Each of the two is trusted where it is the smaller."""
    return _with_special_cases(q, log_positive(q, -p))


log_complement.defjvp(lambda x, t: (log_complement(*x), t[1] / x[1]))


def log_or_minus_inf(x: Array) -> Array:
    """log(x) for x >= 0, with a zero gradient at 0 where `log` would send back NaN."""
    return jnp.where(x == 0, -np.inf, log(jnp.where(x == 0, 1, x)))


def log_quotient(a: Array, b: Array, gap: Array) -> Array:
    """log(a / b) for a >= 0 and b > 0, given gap = a - b."""
    near = abs(gap) < b / 2
    return jnp.where(near, log1p(jnp.where(near, gap, 0) / b), log_or_minus_inf(a) - log(b))


def log1p_deficit(x: Array, ratio: Array | None = None) -> Array:
    """x - log(1 + x). Pass `ratio` = 1 + x when it is known better than x is."""
    near = jnp.abs(x) < 1 / 3
    small = jnp.where(near, x, 0)
    s = quotient(small, 2 + small)
    return jnp.where(near, s * small - _atanh_tail(s), x - log(1 + x if ratio is None else ratio))


def expm1_excess(x: Array) -> Array:
    """exp(x) - 1 - x."""
    near = jnp.abs(x) < 0.5
    small = jnp.where(near, x, 0)
    series = polynomial(small, [1 / math.factorial(k + 2) for k in range(by_precision(x, 7, 14))])
    return jnp.where(near, small * small * series, jnp.exp(x) - (1 + x))


def zero_safe_product(a: Array, log_x: Array) -> Array:
    """a * log_x, taken as 0 where a is 0 and log_x is infinite."""
    return a * jnp.where((a == 0) & jnp.isinf(log_x), 0, log_x)


def extended_product(a: Array, b: Array) -> Array:
    """a * b, where 0 times an infinity is 0, and an infinite product has no derivative."""
    endless = jnp.isinf(a) | jnp.isinf(b)
    limit = lax.stop_gradient(jnp.where((a == 0) | (b == 0), 0, a * b))
    return jnp.where(endless, limit, jnp.where(endless, 0, a) * jnp.where(endless, 0, b))


def clamp(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Clip x to bounds that only rounding can take it past. Unlike `jnp.clip`, its derivative is x's."""
    return with_derivative_of(jnp.clip(x, lower, upper), x)


def next_up(x: Array) -> Array:
    """The next number above x < inf, in a tenth of the operations of `jnp.nextafter`. Above 0 it is
    the least normal one.
    """
    if x.dtype.itemsize < 4:
        return jnp.nextafter(x, np.array(np.inf, x.dtype))
    pattern = lax.bitcast_convert_type(x, by_precision(x, np.int32, np.int64))
    stepped = lax.bitcast_convert_type(jnp.where(x > 0, pattern + 1, pattern - 1), x.dtype)
    return jnp.where(x == 0, np.finfo(x.dtype).tiny, stepped)


def without_subnormals(x: Array) -> Array:
    """x with 0 for each subnormal. XLA's arithmetic reads one as 0, but some of its comparisons do not."""
    return with_derivative_of(jnp.where(abs(x) < np.finfo(x.dtype).tiny, 0, x), x)


def only_derivative(x: Array) -> Array:
    """Zeros that have the derivative of x.

    They are computed from x because JAX cannot differentiate a `vmap` of a custom rule whose value
    is not mapped and whose derivative is.
    """
    return with_derivative_of(jnp.where(jnp.zeros(x.shape, bool), x, 0), x)


def nan_derivative_unless(valid: ArrayLike, x: Array) -> Array:
    """x, with its derivative replaced by NaN where `valid` is false."""
    poisoned = x * jnp.where(valid, 1, np.nan).astype(x.dtype)
    return with_derivative_of(jnp.where(valid, x, x), poisoned)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near = x > -math.log(2)
    return jnp.where(
        near, log(-jnp.expm1(jnp.where(near, x, -1))), log1p(-jnp.exp(jnp.where(near, -1, x)))
    )


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)), with no NaN gradient when both are -inf."""
    none = (a == -np.inf) & (b == -np.inf)
    return jnp.where(none, -np.inf, jnp.logaddexp(jnp.where(none, 0, a), jnp.where(none, 0, b)))


def log_subtract(a: Array, b: Array) -> Array:
    """log(exp(a) - exp(b)), or -inf unless a > b."""
    some = a > b
    gap = jnp.where(some, b, -1) - jnp.where(some, a, 0)
    return jnp.where(some, a + log1mexp(gap), -np.inf)


def both_tails(log_p: Array, upper: Array) -> tuple[Array, Array]:
    """The log CDF and the log survival function, from the log of the upper or the lower one."""
    other = log1mexp(log_p)
    return jnp.where(upper, other, log_p), jnp.where(upper, log_p, other)


def floor_power_of_two(xp: ModuleType, x: Any) -> Any:
    """The largest power of two <= x, for x >= 0."""
    whole = np.dtype(f"i{x.dtype.itemsize}")
    return (xp.asarray(x).view(whole) & np.array(np.inf, x.dtype).view(whole)).view(x.dtype)


def norm(x: Array) -> Array:
    """The Euclidean norm along a first axis, scaled so that no square overflows or underflows."""
    unit = lax.stop_gradient(floor_power_of_two(jnp, abs(x).max(axis=0)))
    unit = jnp.clip(unit, np.finfo(x.dtype).tiny, 1 / np.finfo(x.dtype).tiny)
    return unit * safe_sqrt(((x / unit[None]) ** 2).sum(axis=0))


def safe_sqrt(x: Array) -> Array:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def chebyshev_approximation(
    function: Callable[[np.ndarray], np.ndarray], x: Array, end: float, degree: int
) -> Array:
    """A Chebyshev approximation of a smooth positive function on [0, end], evaluated at x."""
    return polynomial(x - _CENTRE, _coefficients(function, end, degree))


@functools.cache
def _coefficients(
    function: Callable[[np.ndarray], np.ndarray], end: float, degree: int
) -> list[float]:
    """The coefficients for `chebyshev_approximation`, by least squares on the relative error, in
    powers of x - `_CENTRE`.
    """
    nodes = (chebyshev.chebpts1(512) + 1) * end / 2
    values = function(nodes)
    fit = functools.partial(Chebyshev.fit, nodes, deg=degree, domain=[0, end], w=1 / values)
    series = fit(values)
    series += fit(values - series(nodes))
    return series.convert([_CENTRE - 1, _CENTRE + 1], Polynomial).coef.astype(float).tolist()


def sinc(x: Array) -> Array:
    """sin(x) / x for |x| <= pi / 2. XLA computes its own sine one number at a time."""
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(by_precision(x, 7, 12))]
    return polynomial(x * x, terms)


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, which is 1 at 0."""
    near = abs(x) < 0.5
    terms = [1 / math.factorial(k + 1) for k in range(by_precision(x, 8, 15))]
    far = jnp.where(near, 1, x)
    return jnp.where(near, polynomial(jnp.where(near, x, 0), terms), quotient(exp(far) - 1, far))
