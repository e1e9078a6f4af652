"""Evaluating the user's function on grids during set-up."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsim import _checks as checks
from jaxsim._functions.backend import DEVICE, HOST, Backend
from jaxsim._functions.traced import Density, Given, NotTraceable
from jaxsim._math.elementary import power_below

# Points in one compiled call. A single size means a single compilation.
_CHUNK = 2**13
# Under a trace, a function that holds an array longer than this gets this many points at a time.
_MUCH_DATA, _TRACED_CHUNK = 64, 2**10


class Probe(NamedTuple):
    """A function of arrays of any shape, and the arithmetic to go with it."""

    ops: Backend
    values: Callable[[Any], Any]
    dtype: np.dtype  # of the arithmetic: float64 for a NumPy function, whatever is drawn
    drawn: np.dtype
    in_logs: bool = True

    def logs(self, x: Any) -> Any:
        return self.to_logs(self.values(x))

    def to_logs(self, values: Any) -> Any:
        """Logs, with a negative density read as 0. Callers check the sign apart."""
        xp = self.ops.xp
        if self.in_logs:
            return values
        none = values < np.finfo(self.dtype).tiny
        return xp.where(none, -np.inf, xp.log(xp.where(none, 1, values)))

    @property
    def reach(self) -> float:
        """The largest |x| that is looked at."""
        return 2.0 ** (np.finfo(self.drawn).maxexp - 3)

    def spacing(self, x: Any) -> Any:
        """The gap between floats near x, and at least the smallest normal number."""
        xp = self.ops.xp
        return xp.maximum(
            power_below(xp, abs(x)) * float(np.finfo(self.dtype).eps),
            float(np.finfo(self.drawn).tiny),
        )


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: Callable[[Any, Any], Any], tree: Any, x: Any) -> Any:
    return function(tree, x)


def _chunked(function: Callable[[Any, Any], Any], tree: Any) -> Callable[[Any], Any]:
    def values(x: np.ndarray) -> np.ndarray:
        flat = np.ravel(x)
        chunks = np.pad(flat, (0, -flat.size % _CHUNK), mode="edge").reshape(-1, _CHUNK)
        with jax.core.eval_context():
            parts = [_compiled(function, tree, chunk) for chunk in chunks]
        return np.concatenate(parts)[: flat.size].reshape(np.shape(x))

    return values


def of_jax(
    function: Callable[[Any, Any], Any],
    tree: Any,
    dtype: np.dtype,
    in_logs: bool = True,
    also: Any = (),
) -> Probe:
    """A probe of `function(tree, x)`: on the host unless `tree` or `also` is traced."""
    if not checks.is_traced((tree, also)):
        return Probe(HOST, _chunked(function, tree), dtype, dtype, in_logs)
    heavy = any(np.size(leaf) > _MUCH_DATA for leaf in jax.tree.leaves(tree))

    def values(x: Any) -> Any:
        if not heavy or x.size <= _TRACED_CHUNK:
            return function(tree, x)
        # A likelihood over much data would fill the memory if all points went at once.
        flat = jnp.pad(x.ravel(), (0, -x.size % (_TRACED_CHUNK)), mode="edge")
        parts = lax.map(lambda chunk: function(tree, chunk), flat.reshape(-1, _TRACED_CHUNK))
        return parts.ravel()[: x.size].reshape(x.shape)

    return Probe(DEVICE, values, dtype, dtype, in_logs)


def _value(density: Density, x: Any) -> Any:
    return density.value(x, checks.default_float())


def of_density(density: Density, dtype: np.dtype, also: Any = ()) -> Probe:
    return of_jax(_value, density, dtype, density.in_logs, also)


def _one_by_one(function: Callable[[float], Any], points: np.ndarray) -> np.ndarray:
    def at(x: float) -> float:
        try:
            return np.asarray(function(x), np.float64).item()
        except (OverflowError, ZeroDivisionError, ValueError, TypeError):  # where NumPy gives NaN
            return np.nan

    return np.array([at(x) for x in points.tolist()])


def of_numpy(given: Given, drawn: np.dtype, *, whole: bool = False) -> Probe:
    """A probe of a NumPy or SciPy function, or of a plain Python function of one float."""
    name, function, in_logs = given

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
            except jax.errors.JAXTypeError:
                raise TypeError(f"{name} uses traced values, so write it with jax.numpy") from None
            except (TypeError, ValueError) as error:
                if whole:  # a factorial of each huge count would never end
                    raise TypeError(
                        f"{name} must accept an array of counts, as SciPy's do"
                    ) from error
                result = _one_by_one(function, points)
        result = np.asarray(result, np.float64)
        if result.shape != points.shape:
            raise ValueError(
                f"{name} must give one number a point: {points.size} points gave shape {result.shape}"
            )
        return result[back].reshape(np.shape(x))

    return Probe(HOST, values, np.dtype(np.float64), drawn, in_logs)


def trace(given: Given, dtype: np.dtype, also: Any = ()) -> Density | None:
    """The function as a `Density`, or None if it is not written in JAX."""
    try:
        return Density(given, jax.ShapeDtypeStruct((), dtype))
    except NotTraceable:
        if checks.is_traced(also):
            raise
        return None
