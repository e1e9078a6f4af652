"""Arrays and keys, from whatever form they come in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.sizes import refuse_symbolic
from jaxsim._jax.tracing import is_traced, used_up


def as_array(name: str, value: Any, kinds: str = "biuf") -> Any:
    """A JAX array as it is, and anything else as a NumPy array, by default of real numbers."""
    if isinstance(value, list | tuple) and any(
        isinstance(v, Array) for v in jax.tree.leaves(value)
    ):
        value = jnp.asarray(value)
    refuse_symbolic(name, value)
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


def as_key(key: object) -> Array:
    """The key of a public call, which counts as used from here on."""
    if not isinstance(key, Array | np.ndarray):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    return used_up(key) if isinstance(key, Array) else jnp.asarray(key)
