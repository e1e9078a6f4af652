"""Evaluating the user's function on grids during set-up."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.types import PyTree
from jaxsim._functions.backend import DEVICE, HOST, Backend
from jaxsim._functions.traced import Density, NotTraceable, UserFunction
from jaxsim._jax.tracing import outside_any_trace
from jaxsim._math.elementary import floor_power_of_two

# Points in one compiled call. Each size is a compilation, so only a heavy function has the second.
_CHUNK, _SMALL_CHUNK = 2**13, 2**7
# A mass function in plain Python is called at this many counts at least, and for these many seconds
# at most. It has died away where its log is this far under its peak.
_LEAST_COUNTS = 2**12
_PATIENCE = 30
_LOG_DEAD = -50
# A function that holds an array longer than this is heavy. Under a trace it gets this many points
# at a time.
_MUCH_DATA = 64
_TRACED_CHUNK = 2**10
_SQUARE_OVERFLOWS = 2.0**511


class Probe(NamedTuple):
    """A user's function, vectorised for set-up, with the backend and dtypes to compute in."""

    backend: Backend
    values: Callable[..., Array]  # of an array of the backend
    dtype: np.dtype  # of the arithmetic: float64 for a NumPy function, whatever is drawn
    drawn: np.dtype
    in_logs: bool = True
    cheap: bool = False  # it runs at once and holds little data, so an extra scan costs little
    smooth: bool = False  # it is known to hide no features, so a sparse scan will do

    def logs(self, x: Array) -> Array:
        """The log of the function at x."""
        return self.to_logs(self.values(x))

    def to_logs(self, values: Array) -> Array:
        """Logs, with a negative density read as 0. Callers check the sign apart."""
        xp = self.backend.xp
        if self.in_logs:
            return values
        none = values < np.finfo(self.dtype).tiny
        return xp.where(none, -np.inf, xp.log(xp.where(none, 1, values)))

    @property
    def reach(self) -> float:
        """The largest |x| that is looked at."""
        return 2.0 ** (np.finfo(self.drawn).maxexp - 3)

    def spacing(self, x: Array) -> Array:
        """The gap between floats near x, and at least the smallest normal number."""
        xp = self.backend.xp
        return xp.maximum(
            floor_power_of_two(xp, abs(x)) * float(np.finfo(self.dtype).eps),
            float(np.finfo(self.drawn).tiny),
        )


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: Callable[[PyTree, Array], Array], tree: PyTree, x: Array) -> Array:
    return function(tree, x)


def _chunked(
    function: Callable[[PyTree, Array], Array], tree: PyTree, heavy: bool
) -> Callable[[Array], Array]:
    """`function(tree, x)` for NumPy arrays, run in compiled chunks of a fixed size."""

    def values(x: np.ndarray) -> np.ndarray:
        flat = np.ravel(x)
        size = _SMALL_CHUNK if heavy and flat.size <= _CHUNK // 4 else _CHUNK
        chunks = np.pad(flat, (0, -flat.size % size), mode="edge").reshape(-1, size)
        with outside_any_trace():
            parts = [_compiled(function, tree, chunk) for chunk in chunks]
        return np.concatenate(parts)[: flat.size].reshape(np.shape(x))

    return cast(Callable[[Array], Array], values)


def of_jax(
    function: Callable[[PyTree, Array], Array],
    tree: PyTree,
    dtype: np.dtype,
    in_logs: bool = True,
    also: PyTree = (),
) -> Probe:
    """A probe of `function(tree, x)`: on the host unless `tree` or `also` is traced."""
    heavy = any(np.size(leaf) > _MUCH_DATA for leaf in jax.tree.leaves(tree))
    if not checks.is_traced((tree, also)):
        return Probe(HOST, _chunked(function, tree, heavy), dtype, dtype, in_logs, not heavy)

    def values(x: Array) -> Array:
        if not heavy or x.size <= _TRACED_CHUNK:
            return function(tree, x)
        # A likelihood over much data would fill the memory if all points went at once.
        flat = jnp.pad(x.ravel(), (0, -x.size % (_TRACED_CHUNK)), mode="edge")
        parts = lax.map(lambda chunk: function(tree, chunk), flat.reshape(-1, _TRACED_CHUNK))
        return parts.ravel()[: x.size].reshape(x.shape)

    return Probe(DEVICE, values, dtype, dtype, in_logs)


def _value(density: Density, x: Array) -> Array:
    return density.value(x, checks.default_float())


def of_density(density: Density, dtype: np.dtype, also: PyTree = ()) -> Probe:
    """A probe of a function written in JAX. It is traced if the function or `also` is."""
    return of_jax(_value, density, dtype, density.in_logs, also)


def _one_by_one(function: Callable[[float], object], points: np.ndarray) -> np.ndarray:
    """A scalar Python function at each point, with NaN where it raises an arithmetic error."""

    def at(x: float) -> float:
        try:
            return np.asarray(function(x), np.float64).item()
        except (OverflowError, ZeroDivisionError, ValueError, TypeError):  # where NumPy gives NaN
            return np.nan
        except LookupError as error:
            raise ValueError(
                f"the function has no value at {x}; pass a support that fits its table"
            ) from error

    return np.array([at(x) for x in points.tolist()], np.float64)


class _OneCountAtATime:
    """A mass function in plain Python, whose factorials of huge counts would never end.

    It is followed outwards from the count nearest 0 until it has died away, and is 0 beyond.
    """

    def __init__(self, given: UserFunction) -> None:
        self.given = given
        self.known: dict[int, float] = {}

    def __call__(self, points: np.ndarray) -> np.ndarray:
        order = np.argsort(abs(points), kind="stable")
        deadline = time.monotonic() + _PATIENCE
        values = np.full(points.size, -np.inf if self.given.in_logs else 0.0)
        peak = -np.inf
        last = 0
        for seen, i in enumerate(order):
            if seen >= max(_LEAST_COUNTS, 4 * last) and peak > -np.inf:
                break
            if time.monotonic() > deadline:
                raise TypeError(
                    f"{self.given.name} is too slow one count at a time; write it for an array of counts, as SciPy's are, or pass a narrower support"
                )
            k = int(points[i])
            if k not in self.known:
                self.known[k] = _one_by_one(self.given.function, np.array([k]))[0]
            value = self.known[k]
            if math.isnan(value) and seen > last + 1 and peak > -np.inf:
                continue  # a term has overflowed, after the mass ran out
            if seen == 0 and math.isnan(value):
                with contextlib.suppress(ArithmeticError, ValueError):
                    self.given.function(k)  # a mistake in it speaks for itself
            values[i] = value
            height = value if self.given.in_logs else math.log(value) if value > 0 else -np.inf
            peak = max(peak, height)
            last = seen if height > peak + _LOG_DEAD else last
        return values


def of_numpy(given: UserFunction, drawn: np.dtype, *, whole: bool = False) -> Probe:
    """A probe of a NumPy or SciPy function, or of a plain Python function of one float."""
    name, in_logs = given.name, given.in_logs
    function: Callable[..., Any] = given.function
    counted = _OneCountAtATime(given)

    def values(x: np.ndarray) -> np.ndarray:
        points, back = np.unique(x, return_inverse=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the grids reach far beyond where it is meant for
            try:
                try:
                    result = function(points.astype(np.float64))
                except (IndexError, TypeError):
                    if not whole:
                        raise
                    result = function(points.astype(np.int64))
            except IndexError as error:
                raise ValueError(
                    f"{name} looks up a value that is not there; pass a support that fits its table"
                ) from error
            except jax.errors.JAXTypeError:
                raise TypeError(f"{name} uses traced values, so write it with jax.numpy") from None
            except (TypeError, ValueError, OverflowError):
                result = None
            if result is None or np.shape(result) == ():
                result = counted(points) if whole else _one_by_one(function, points)
        result = np.asarray(result, np.float64)
        if result.shape != points.shape:
            raise ValueError(
                f"{name} must give one number a point: {points.size} points gave shape {result.shape}"
            )
        return result[back].reshape(np.shape(x))

    def without_plateau(x: np.ndarray) -> np.ndarray:
        """Where x**2 overflows, a formula that had fallen to 0 may go level. It is read as 0 still."""
        found = values(x)
        none = -np.inf if in_logs else 0.0
        for side in -1, 1:
            if (far := side * x > _SQUARE_OVERFLOWS).any():
                before, level = values(side * _SQUARE_OVERFLOWS * np.array([2.0**-8, 2.0**8]))
                found = np.where(far & (found == level) & (before == none), none, found)
        return found

    density = name in ("pdf", "logpdf")
    return Probe(
        HOST,
        cast(Callable[..., Array], without_plateau if density else values),
        np.dtype(np.float64),
        drawn,
        in_logs,
        smooth=given.smooth,
    )


def _takes(given: UserFunction, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Whether the function gives one number for a point of this shape."""
    try:
        return np.asarray(given.function(np.full(shape, 0.5, dtype))).ndim == 0
    except (IndexError, TypeError, ValueError):
        return False


def trace(given: UserFunction, dtype: np.dtype, also: PyTree = ()) -> Density | None:
    """The function as a `Density`, or None if it is not written in JAX."""
    try:
        return Density(given, jax.ShapeDtypeStruct((), dtype))
    except NotTraceable:
        if checks.is_traced(also):
            raise
        return None
    except (IndexError, TypeError, ValueError) as error:
        if any(_takes(given, (size,), dtype) for size in (2, 3, 4)):
            raise TypeError(
                f"{given.name} must be a function of one variable, and this one takes a vector. For 2 "
                "to 4 variables use rejection with a box as support, or from_grid; for more, mcmc"
            ) from error
        raise
