"""Input as people bring it: conversion, valid ranges, shapes, dtypes and limits."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._jax.report import reported

# A slot's index is one word of the counter, and must also fit a signed index.
MAX_DRAWS = 2**31 - 1
_SYMBOLIC = (
    "{} is symbolic, but the size picks the algorithm and so must be a number; export each size "
    "apart, or jax.vmap a call of fixed size over a symbolic number of keys"
)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_derivative(tree: Any) -> Any:
    """`stop_gradient` that leaves host values on the host. Outside `jit` the result is concrete."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, tree)


def under_trace(tree: Any = ()) -> bool:
    """Whether these values are traced, or anything computed now would be."""
    return is_traced((tree, jnp.zeros(1)))


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def working_dtype(dtype: Any) -> np.dtype:
    """The dtype in which results of `dtype` are computed."""
    return np.dtype(np.float64 if dtype in (np.float64, np.complex128) else np.float32)


def common_float(*values: Any) -> np.dtype:
    """The widest float dtype among these arrays, or the default if none has one of its own."""
    own = [
        jax.dtypes.canonicalize_dtype(v.dtype)
        for v in values
        if isinstance(v, Array | np.ndarray | np.generic)
        and jnp.issubdtype(v.dtype, jnp.floating)
        and not getattr(v, "weak_type", False)
    ]
    return max(own, key=lambda d: d.itemsize, default=default_float())


def marker(dtype: Any) -> np.ndarray:
    """What stands in for a draw that cannot be trusted: NaN, -1 or False."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.array(np.nan, dtype)
    return np.array(-1 if jnp.issubdtype(dtype, jnp.integer) else 0).astype(dtype)


def mark(valid: Any, x: Array) -> Array:
    """`x` where valid and the marker elsewhere."""
    return jnp.where(jnp.broadcast_to(valid, x.shape), x, marker(x.dtype))


def as_array(name: str, value: Any, kinds: str = "biuf") -> Any:
    """A JAX array as it is, and anything else as a NumPy array, by default of real numbers."""
    if isinstance(value, list | tuple) and any(
        isinstance(v, Array) for v in jax.tree.leaves(value)
    ):
        value = jnp.asarray(value)
    if jax.export.is_symbolic_dim(value):
        raise TypeError(_SYMBOLIC.format(f"{name}, {value},"))
    array = value
    if not isinstance(value, Array):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill or drop them first")
        try:
            array = np.asarray(value)
            if array.dtype == object and not any(
                v is None or isinstance(v, str) for v in array.flat
            ):
                array = array.astype(np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind not in kinds and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must be real numbers, got {type(value).__name__} of {array.dtype}")
    return array


def is_number_list(node: Any) -> bool:
    """Whether a node of a pytree is a list of plain numbers, to be read as one array."""
    numbers = int | float | np.generic
    return isinstance(node, list) and all(isinstance(v, numbers) for v in jax.tree.leaves(node))


def to_host(value: Any) -> Any:
    """A concrete JAX array as NumPy, so that it can be checked now. Tracers pass through."""
    return np.asarray(value) if isinstance(value, Array) and not is_traced(value) else value


def require(valid: Any, message: str, *values: Any) -> Any:
    """Raise for a false host value. For JAX arrays, tell `checkify` and return the mask."""
    if isinstance(valid, Array):
        return reported(valid, message, *map(jnp.asarray, values))
    if not (valid.all() if valid.ndim else valid):
        where = np.unravel_index(np.argmin(valid), valid.shape)
        text = message.format(*(str(np.broadcast_to(v, valid.shape)[where]) for v in values))
        raise ValueError(text + (f" (at index {list(map(int, where))})" if where else ""))
    return valid


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a parameter may take."""

    text: str
    holds: Callable[[Any], Any]  # for NumPy and JAX arrays alike
    example: float  # computed with in place of a bad element, so that every loop ends
    whole: bool = False  # keep integers as integers: float32 rounds them from 2**24
    floor: bool = False  # any positive value too small for the dtype acts like its smallest

    def check(self, name: str, value: Any) -> Any:
        return require(self.holds(value), f"{name} must be {self.text}, got {{}}", value)

    def cast(self, value: Array, dtype: np.dtype) -> Array:
        if self.whole and jnp.issubdtype(value.dtype, jnp.integer):
            # The range's limits would wrap in a narrower type.
            return value.astype(np.int32) if value.dtype.itemsize < 4 else value
        return value.astype(dtype)

    def convert(self, name: str, value: Any, dtype: np.dtype) -> Any:
        """Check a host value and give it `dtype`. A JAX array is returned untouched."""
        if isinstance(value, Array):
            return value
        if type(value) is float and 1e-30 < abs(value) < 1e30 and not self.whole:
            quick = dtype.type(value)  # the usual call, several times faster than what follows
            if self.holds(value) and self.holds(float(quick)):
                return quick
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
PROBABILITY = Range("in [0, 1]", lambda x: (x >= 0) & (x <= 1), 0.5)
SUCCESS = Range("in (0, 1]", lambda x: (x > 0) & (x <= 1), 0.5, floor=True)
COUNT = Range("a whole number in [0, inf)", lambda x: (x >= 0) & (x % 1 == 0), 1, whole=True)


def as_count(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """A static whole number. Floats such as 1e6 are welcome."""
    if jax.export.is_symbolic_dim(value):
        raise TypeError(_SYMBOLIC.format(f"{name}, {value},"))
    if is_traced(value):
        raise TypeError(f"{name} fixes a size, so it cannot be traced; make it a static argument")
    try:
        number = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if not least <= number <= most:
        raise ValueError(f"{name} must be in [{least}, {most}], got {number}")
    return number


def as_shape(shape: Any) -> tuple[int, ...]:
    """A shape as a tuple of whole numbers."""
    if type(shape) is not tuple or not all(type(n) is int and n >= 0 for n in shape):
        lone = jax.export.is_symbolic_dim(shape) or not (
            isinstance(shape, list | tuple) or np.ndim(shape)
        )
        sizes = (shape,) if lone else shape
        shape = tuple(as_count("a size in shape", n) for n in sizes)
    return shape


def refuse_oversize(shape: tuple[int, ...], arguments: Any, out_sharding: Any = None) -> None:
    """An eager call of this size on one device is far more often a slip than a wish."""
    if math.prod(shape) <= MAX_DRAWS or out_sharding is not None or under_trace(arguments):
        return
    placed = (v for v in jax.tree.leaves(arguments) if isinstance(v, Array))
    if all(len(v.devices()) == 1 for v in placed):
        raise ValueError(
            f"shape {shape} asks for {math.prod(shape)} draws, and the limit for an eager call on "
            f"one device is 2**31 - 1; shard it, call it under jax.jit, or draw in batches"
        )


def broadcast_shape(shapes: dict[str, tuple[int, ...]], shape: Any = None) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to, which must be `shape` if that is given."""
    shape = None if shape is None else as_shape(shape)
    if not any(shapes.values()):
        return shape or ()
    try:
        joint = jnp.broadcast_shapes(*map(as_shape, shapes.values()), shape or ())
    except ValueError:
        joint = None
    if joint is None or shape not in (None, joint):
        listed = ", ".join(f"{name} {s}" for name, s in shapes.items())
        raise ValueError(
            f"cannot broadcast {listed} " + ("together" if shape is None else f"to shape {shape}")
        )
    return joint


def as_key(key: Any) -> Any:
    """The key of a public call, which JAX's key-reuse checker then counts as used."""
    if not isinstance(key, Array | np.ndarray):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    typed = jax.config.jax_debug_key_reuse and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)  # type: ignore[attr-defined]
    if not typed or key.ndim:
        return key
    # The checker does not see a key's words being read, but it does see an empty draw.
    fresh = jax.random.clone(key)
    jax.random.bits(key, (0,))
    return fresh


def parameter(name: str, value: Any, valid: Range, dtype: np.dtype) -> Array:
    """An argument of a constructor, which checks concrete JAX arrays as well as host values."""
    return jnp.asarray(valid.cast(valid.convert(name, to_host(value), dtype), dtype))


def interval(
    support: Any, dtype: np.dtype, *, scalar: bool = True, closed: bool = False
) -> tuple[Any, Any]:
    """The ends of a `support` argument, as NumPy values unless they are traced.

    With `closed`, the caller checks that there is something between them.
    """
    try:
        lower, upper = support
    except (TypeError, ValueError):
        raise ValueError(f"support must be a pair (lower, upper), got {support!r}") from None
    lower, upper = (
        NUMBER.convert(f"the {name} end of support", to_host(end), dtype).astype(dtype)
        for name, end in (("lower", lower), ("upper", upper))
    )
    if scalar and (lower.ndim or upper.ndim):
        raise ValueError("each end of support must be one number; use jax.vmap for a batch")
    if not closed and not is_traced((lower, upper)):
        require(
            lower < upper,
            f"support ({{}}, {{}}) is empty in {dtype}: lower must be below upper",
            lower,
            upper,
        )
    return lower, upper


def finite_ends(ends: Any) -> tuple[bool, bool]:
    """Whether each of two bounds is finite throughout. A traced one is taken to be."""
    lower, upper = (
        is_traced(v) or bool(np.isfinite(np.asarray(v, np.float64)).all()) for v in ends
    )
    return lower, upper
