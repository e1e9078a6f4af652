"""Exact arithmetic on integers beyond a float's 24 or 53 bits, held as short sums of floats."""

from collections.abc import Sequence
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsim._checks.dtypes import common_float, default_int, mask_invalid, working_dtype
from jaxsim._math.elementary import by_precision, with_derivative_of


class _Typed(Protocol):
    @property
    def dtype(self) -> np.dtype: ...


def is_integer(x: _Typed) -> bool:
    """Whether an array, or a distribution's draws, are integers."""
    return bool(jnp.issubdtype(x.dtype, jnp.integer))


def split(n: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Two floats whose sum is exactly `n`. The second is 0 if the first can hold it."""
    if not jnp.issubdtype(n.dtype, jnp.integer) or n.dtype.itemsize < dtype.itemsize:
        return n.astype(dtype), jnp.zeros(n.shape, dtype)
    digits = np.finfo(dtype).nmant + 1
    large = jnp.abs(n.astype(dtype)) >= 2.0**digits
    low = jnp.where(large, n & (2 ** (8 * dtype.itemsize - digits) - 1), 0)
    return (n - low).astype(dtype), low.astype(dtype)


def _halves(x: Array) -> tuple[Array, Array]:
    """Split x into high and low parts of half precision, as in Dekker's product. A bit mask does
    it, which fused multiply-adds cannot spoil.
    """
    whole, dropped = by_precision(x, (np.int32, 12), (np.int64, 27))
    pattern = lax.bitcast_convert_type(x, whole) & -(2**dropped)
    high = lax.bitcast_convert_type(pattern, x.dtype)
    return high, x - high


def split_product(n: tuple[Array, Array], p: Array) -> tuple[Array, Array]:
    """n * p as a whole number and a small remainder, exact to the remainder's rounding."""
    whole = lax.stop_gradient(jnp.floor(n[0] * p))
    n1, n2 = _halves(n[0])
    p1, p2 = _halves(p)
    return whole, (((n1 * p1 - whole) + n1 * p2) + n2 * p1) + (n2 * p2 + n[1] * p)


def exact_total(terms: Sequence[Array], dtype: DTypeLike) -> Array:
    """The exact sum of whole-valued floats, which is at least 0, in `dtype`. It saturates, and NaN
    gives -1.
    """
    rough = sum(terms[1:], terms[0])
    if jnp.issubdtype(dtype, jnp.floating):
        return jnp.minimum(
            rough, min(float(jnp.finfo(dtype).max), float(jnp.finfo(rough.dtype).max))
        ).astype(dtype)
    unsigned, span = by_precision(rough, (np.uint32, 2.0**32), (np.uint64, 2.0**64))
    exact = jnp.zeros(rough.shape, unsigned)  # modulo the span
    for term in terms:
        size = jnp.abs(term)
        size = (size - jnp.floor(size / span) * span).astype(unsigned)
        exact += jnp.where(term < 0, -size, size)
    wrapped = (rough > 1.25 * span) | ((rough > 0.75 * span) & (exact < unsigned(span / 2)))
    largest = unsigned(np.iinfo(dtype).max)
    return mask_invalid(
        rough == rough, jnp.where(wrapped, largest, jnp.minimum(exact, largest)).astype(dtype)
    )


def promote(a: Array, b: Array) -> tuple[Array, Array]:
    """Two arrays in one dtype: integers if both are, else floats."""
    whole = not any(jnp.issubdtype(v.dtype, jnp.floating) for v in (a, b))
    if a.dtype == b.dtype:
        return a, b
    dtype = default_int() if whole else working_dtype(common_float(a, b))
    return a.astype(dtype), b.astype(dtype)


def saturating_cast(x: Array, dtype: np.dtype) -> Array:
    """A saturating cast of whole-valued floats. A plain cast is undefined beyond the dtype's range."""
    if not (jnp.issubdtype(x.dtype, jnp.floating) and jnp.issubdtype(dtype, jnp.integer)):
        return x.astype(dtype)
    info = np.iinfo(dtype)
    inside = jnp.where(abs(x) < float(info.max), x, 0).astype(dtype)
    return jnp.where(
        x >= float(info.max), info.max, jnp.where(x <= float(info.min), info.min, inside)
    )


def tighter(bound: Array, other: Array, upper: bool) -> Array:
    """The tighter of two bounds on whole numbers. It is an integer if either is, to keep its digits."""
    whole = [v.dtype for v in (bound, other) if is_integer(v)]
    rounded = [
        v if is_integer(v) else jnp.floor(v) if upper else jnp.ceil(v) for v in (bound, other)
    ]
    a, b = (saturating_cast(v, whole[0]) for v in rounded) if whole else promote(*rounded)
    return jnp.where(a <= b if upper else a >= b, a, b)


def saturating_add(a: Array, b: Array) -> Array:
    """a + b for integers, held within the range of their dtype."""
    info = np.iinfo(a.dtype)
    wrapped = a + b
    return jnp.where(
        (b > 0) & (wrapped < a), info.max, jnp.where((b < 0) & (wrapped > a), info.min, wrapped)
    )


def previous_value(x: Array) -> Array:
    """The next number below x in its dtype, with x's derivative. The least integer stays as it is."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.maximum(x, np.iinfo(x.dtype).min + 1) - 1
    fixed = lax.stop_gradient(x)
    below = jnp.where(fixed == 0, -jnp.finfo(x.dtype).tiny, jnp.nextafter(fixed, -np.inf))
    return with_derivative_of(below, x)
