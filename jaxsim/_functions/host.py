"""A user's function that is not written in JAX, called with NumPy arrays of many draws."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.types import PyTree

NO_PATHWISE_GRADIENT = (
    "with host=True, fn is not JAX and cannot be differentiated; put each parameter in a variable's "
    'distribution, and pass gradient="score"'
)


def to_numpy(x: Array) -> np.ndarray:
    """Draws in NumPy's default dtypes. A key becomes its words, which can seed a generator."""
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return np.array(jax.random.key_data(x))
    kind = x.dtype.kind
    return np.array(x, bool if kind == "b" else np.int64 if kind in "iu" else np.float64)


def call_on_batch(name: str, fn: Callable[..., PyTree], draws: Sequence[np.ndarray]) -> PyTree:
    """The function's value, with leaves that are checked to have a row for each draw."""
    count = len(draws[0])
    try:
        value = fn(*draws)
    except jax.errors.JAXTypeError as error:  # it has met a traced parameter
        raise ValueError(NO_PATHWISE_GRADIENT) from error
    if checks.is_traced(value):
        raise ValueError(NO_PATHWISE_GRADIENT)

    def checked(leaf: object) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must return real numbers, got {array.dtype}")
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            array = np.where(np.ma.getmaskarray(leaf), np.nan, array)
        if array.shape[:1] != (count,):
            raise ValueError(
                f"with host=True, {name} takes arrays of {count} draws along their first axis, and must "
                f"return a row for each; got shape {array.shape}. Reduce along "
                "axis=-1, or loop over the draws inside it"
            )
        return array

    def is_rows(node: object) -> bool:
        return isinstance(node, list) and len(node) == count and checks.is_number_list(node)

    if value is None:
        raise TypeError(f"{name} returned nothing")
    return jax.tree.map(checked, value, is_leaf=is_rows)


class Callback:
    """A host function of one number, as a JAX function that compiled code may `vmap` once.

    JAX would wrap an exception, so it is kept for `raise_if_failed`, and the values become NaN.
    """

    def __init__(self, fn: Callable[..., PyTree]) -> None:
        self._fn = fn
        self._error: BaseException | None = None
        self._dtype = checks.default_float()

    def _on_host(self, *draws: Array) -> np.ndarray:
        count = len(draws[0])
        try:
            if self._error is None:
                value = call_on_batch("fn", self._fn, list(map(to_numpy, draws)))
                if not isinstance(value, np.ndarray) or value.size != count:
                    raise ValueError("fn must return one number for each draw")
                return value.reshape(count).astype(self._dtype)
        except BaseException as error:
            self._error = error
        return np.full(count, np.nan, self._dtype)

    def __call__(self, *draws: Array) -> Array:
        result = jax.ShapeDtypeStruct((), self._dtype)
        return jax.pure_callback(self._on_host, result, *draws, vmap_method="broadcast_all")

    def raise_if_failed(self) -> None:
        if self._error is not None:
            raise self._error
