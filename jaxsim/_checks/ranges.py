"""The values that a parameter or a support may take."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.arrays import as_array, to_host
from jaxsim._checks.dtypes import default_int
from jaxsim._checks.messages import require, warn
from jaxsim._checks.types import Numbers
from jaxsim._jax.tracing import is_traced, to_device

T = TypeVar("T")

# How many units of rounding an ordinary computation may leave in a probability.
ROUNDINGS = 8
_BOX = (
    "; a box is its two corners, ([x_low, y_low, ...], [x_high, y_high, ...]), so for a range on "
    "each coordinate pass tuple(np.transpose(support))"
)
# Up to this probability, rounding it to float32 moves its complement by under 2e-6 of itself.
_NEAR_ONE = 1 - 2.0**-6
PYTHON_NUMBERS = frozenset([int, float])


class Range(NamedTuple):
    """The values that a parameter may take."""

    text: str
    holds: Callable[[Any], Any]  # for NumPy and JAX arrays alike
    example: float  # computed with in place of a bad element, so that every loop ends
    whole: bool = False  # keep integers as integers: float32 rounds them from 2**24
    floor: bool = False  # any positive value too small for the dtype acts like its smallest
    # A sampler moves a value that rounding took past one of these onto it.
    ends: tuple[float, ...] = ()

    def check(self, name: str, value: Any) -> Any:
        """Where the value is in range. A bad host value raises, and a bad JAX one is reported to
        `checkify`.
        """
        return require(self.holds(value), f"{name} must be {self.text}, got {{}}", value)

    def cast(self, value: Array, dtype: np.dtype) -> Array:
        """The value in `dtype`, unless it is an integer that must stay one."""
        if self.whole and jnp.issubdtype(value.dtype, jnp.integer):
            # The range's limits would wrap in a narrower type.
            return value.astype(np.int32) if value.dtype.itemsize < 4 else value
        return value.astype(dtype)

    def snapped(self, name: str, value: T, dtype: np.dtype) -> T:
        """The value, with what lies a rounding error outside the range moved onto its end."""
        if not self.ends or (type(value) in PYTHON_NUMBERS and self.holds(value)):
            return value
        x = as_array(name, value)
        if jnp.issubdtype(x.dtype, jnp.floating):
            xp = jnp if isinstance(x, Array) else np
            slack = ROUNDINGS * float(np.finfo(np.float32 if x.dtype.itemsize < 8 else dtype).eps)
            for end in self.ends:
                x = xp.where(~self.holds(x) & (abs(x - end) <= slack), x.dtype.type(end), x)
        return cast(T, x)

    def plain(self, value: object, dtype: np.dtype) -> np.generic | None:
        """A fast path of `convert`, ten times quicker, for a valid Python number of ordinary size.
        Else None.
        """
        if not (type(value) is float or type(value) is int) or not self.holds(value):
            return None
        if self.whole:
            return default_int().type(value) if value < 2**31 else None
        if not (1e-30 < abs(value) < 1e30 or value == 0 or abs(value) == np.inf):
            return None
        rounded = dtype.type(value + 0)  # which makes -0.0 into 0.0, since the two share a cache
        return rounded if self.holds(float(rounded)) else None

    def convert(self, name: str, value: Any, dtype: np.dtype) -> Any:
        """Check a host value and give it `dtype`. A JAX array is returned untouched."""
        if (quick := self.plain(value, dtype)) is not None:
            return quick
        if isinstance(value, Array):
            return value
        array = as_array(name, value)
        if isinstance(array, Array):
            return array
        with np.errstate(all="ignore"):
            self.check(name, array if array.dtype.kind in "iuf" else array.astype(np.float64))
            wide = array.astype(np.float64)
            if self.whole and np.all(np.abs(wide) < np.iinfo(default_int()).max + 1.0):
                return array.astype(default_int())
            tiny = np.finfo(dtype).tiny
            narrow = (np.maximum(wide, tiny) if self.floor else wide).astype(dtype)
            narrow = np.where(np.abs(narrow) < tiny, 0, narrow)  # as XLA reads subnormals
            fits = self.holds(narrow) & (np.isfinite(narrow) == np.isfinite(wide))
        remedy = "; rescale it or use float64" if dtype == np.float32 else "; rescale it"
        require(fits, f"{name} = {{}} is beyond the range of {dtype}{remedy}", wide)
        return narrow


FINITE = Range("finite", lambda x: abs(x) < np.inf, 1.0)
NUMBER = Range("a number or an infinity", lambda x: x == x, 1.0)
POSITIVE = Range("positive and finite, in (0, inf)", lambda x: (x > 0) & (x < np.inf), 1.0)
NON_NEGATIVE = Range("non-negative and finite, in [0, inf)", lambda x: (x >= 0) & (x < np.inf), 1.0)
# Student's t takes df = inf, the normal distribution.
DEGREES = Range("positive, in (0, inf]", lambda x: x > 0, 1.0)
PROBABILITY = Range("in [0, 1]", lambda x: (x >= 0) & (x <= 1), 0.5, ends=(0, 1))
SUCCESS = Range("in (0, 1]", lambda x: (x > 0) & (x <= 1), 0.5, floor=True, ends=(1,))
COUNT = Range("a whole number in [0, inf)", lambda x: (x >= 0) & (x % 1 == 0), 1, whole=True)
TRIALS = Range(
    "a whole number in [0, 2**31)", lambda x: COUNT.holds(x) & (x // 2 < 2**30), 1, whole=True
)


def rounding_near_one(p: Numbers, dtype: np.dtype) -> np.ndarray | None:
    """What rounding to `dtype` adds to a valid host probability, if 1 - p would lose digits by it."""
    if (type(p) is float and p <= _NEAR_ONE) or type(p) is int or isinstance(p, Array):
        return None
    given = as_array("p", p)
    if isinstance(given, Array):
        return None
    wide = given.astype(np.float64)
    added = np.where(wide > _NEAR_ONE, wide.astype(dtype) - wide, 0).astype(dtype)
    return added if added.any() else None


def parameter(name: str, value: Any, valid: Range, dtype: np.dtype) -> Array:
    """An argument of a constructor, which checks concrete JAX arrays as well as host values."""
    return to_device(valid.cast(valid.convert(name, to_host(value), dtype), dtype))


def interval(
    support: Any, dtype: np.dtype, *, scalar: bool = True, closed: bool = False
) -> tuple[Any, Any]:
    """The ends of a `support` argument, as NumPy values unless they are traced.

    With `closed`, the caller checks that there is something between them.
    """
    try:
        lower, upper = support
    except (TypeError, ValueError):
        raise ValueError(f"support must be a pair (lower, upper), got {support!r}{_BOX}") from None
    lower, upper = (
        NUMBER.convert(f"the {name} end of support", to_host(end), dtype).astype(dtype)
        for name, end in (("lower", lower), ("upper", upper))
    )
    if scalar and (lower.ndim or upper.ndim):
        raise ValueError("each end of support must be one number; use jax.vmap for a batch")
    if not closed and not is_traced((lower, upper)):
        require(
            lower < upper,
            f"support ({{}}, {{}}) is empty in {dtype}: lower must be below upper"
            + _BOX * (lower.ndim > 0),
            lower,
            upper,
        )
        listed = not any(hasattr(end, "shape") for end in support)
        if (
            listed
            and lower.shape == upper.shape == (2,)
            and lower[0] < lower[1] != upper[0] < upper[1]
        ):
            warn(
                f"support is read as the box from the corner {lower.tolist()} to the corner "
                f"{upper.tolist()}. If you meant a range for each coordinate, pass "
                "tuple(np.transpose(support)); if not, pass the corners as arrays"
            )
    return lower, upper


def finite_ends(ends: Any) -> tuple[bool, bool]:
    """Whether each of two bounds is finite throughout. A traced one is taken to be."""
    lower, upper = (
        is_traced(v) or bool(np.isfinite(np.asarray(v, np.float64)).all()) for v in ends
    )
    return lower, upper
