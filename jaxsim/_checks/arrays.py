"""Arrays and keys, from whatever form they come in."""

from collections.abc import Iterator, KeysView, Mapping, Set, ValuesView
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.messages import warn
from jaxsim._checks.sizes import refuse_symbolic
from jaxsim._jax.tracing import consume_key, is_traced

T = TypeVar("T")


def _converted(name: str, value: object) -> np.ndarray:
    """A host value as a native NumPy array, or an error that names the argument."""
    if isinstance(value, Mapping | Set | Iterator) and not isinstance(value, KeysView):
        remedy = f"{name}.values()" if isinstance(value, Mapping) else f"list({name})"
        raise TypeError(
            f"{name} must be an array or a list, not a {type(value).__name__}; pass {remedy}"
        )
    parts = (
        jax.tree.leaves(value)
        if isinstance(value, list | tuple) and value and not np.isscalar(value[0])
        else [value]
    )
    if any(map(np.ma.is_masked, parts)):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    try:
        array = np.asarray(list(value) if isinstance(value, KeysView | ValuesView) else value)
        if array.dtype == object and not any(v is None or isinstance(v, str) for v in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(np.float64 if array.dtype.kind == "f" else np.complex128)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_array(name: str, value: Any, kinds: str = "biuf") -> Any:
    """A JAX array as it is, and anything else as a native NumPy array, by default of real numbers."""
    if type(value) is float and "f" in kinds:  # the two usual calls come first
        return np.asarray(value)
    if isinstance(value, Array) and value.dtype.kind in kinds:
        return value
    refuse_symbolic(name, value)
    if isinstance(value, list | tuple) and any(
        isinstance(v, Array) for v in jax.tree.leaves(value)
    ):
        with jax.numpy_dtype_promotion("standard"):
            value = jnp.asarray(
                jax.tree.map(lambda v: v if np.isscalar(v) else as_array(name, v, kinds), value)
            )
    array = value if isinstance(value, Array) else _converted(name, value)
    if array.dtype.kind not in kinds and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must be real numbers, got {type(value).__name__} of {array.dtype}")
    return array


def as_weights(name: str, given: Any, labels_go_to: str | None = None) -> Any:
    """`as_array` for weights along a last axis, which people often hold as a column.

    A pandas index is not used. If it holds labels, a warning names the argument that takes them.
    """
    if hasattr(given, "iloc"):  # pandas
        column = given.iloc[:, 0] if np.shape(given)[1:] == (1,) else given
        given = column
        index = column.index
        if labels_go_to and np.ndim(column) == 1 and list(index) != list(range(len(index))):
            warn(
                f"the index of {name} is ignored, so the draws are positions 0, 1, 2, ...; pass "
                f"{labels_go_to}{name}.index to draw its labels, or {name}.to_numpy() to keep positions"
            )
    array = as_array(name, given)
    if array.ndim == 2 and array.shape[1] == 1 and array.shape[0] not in (0, 1):
        warn(
            f"{name} of shape {array.shape} are read as {len(array)} tables of one cell each; for "
            f"one table pass {name}.ravel()"
        )
    return array


def aligned(name: str, given: T, other_name: str, other: object) -> T:
    """Of two pandas objects with the same labels, the first in the order of the second."""
    if not (hasattr(given, "iloc") and hasattr(other, "iloc")):
        return given
    labels, wanted = (getattr(v, "index") for v in (given, other))  # noqa: B009
    if len(labels) != len(wanted) or labels.equals(wanted):
        return given
    if labels.is_unique and wanted.is_unique and labels.isin(wanted).all():
        return cast(T, getattr(given, "reindex")(wanted))  # noqa: B009
    warn(
        f"the indexes of {name} and {other_name} differ, so they are paired by position; align them "
        f"first, or pass {name}.to_numpy()"
    )
    return given


def is_number_list(node: object) -> bool:
    """Whether a node of a pytree is a list of plain numbers, to be read as one array."""
    if isinstance(node, KeysView | ValuesView):
        return True
    numbers = int | float | np.generic
    return isinstance(node, list) and all(isinstance(v, numbers) for v in jax.tree.leaves(node))


def to_host(value: Any) -> Any:
    """A concrete JAX array as NumPy, so that it can be checked now. Tracers pass through."""
    return np.asarray(value) if isinstance(value, Array) and not is_traced(value) else value


def as_key(key: object) -> Array:
    """The key of a public call, which counts as used from here on."""
    if not isinstance(key, Array | np.ndarray):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    array = key if isinstance(key, Array) else jnp.asarray(as_array("key", key))
    if jax.legacy_prng_key.value != "allow":
        jax.random.key_impl(array)  # which refuses a raw key, or warns of it
    return consume_key(array)
