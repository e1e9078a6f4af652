"""Serialization: how objects go into pickles, free of JAX's own classes.

Format 1 was Python's default, an object's attributes with JAX's arrays in them. It still opens.
Format 2 holds NumPy arrays, and a version. Format 3 names each class by a tag, not by its module.
`_migrations.py` leads the names in earlier formats to today's classes.

Relies on: for format 1 alone, JAX opening the arrays that its earlier releases pickled.
A break shows in `tests/released/test_promises.py`.
"""

import pickle
import pkgutil
import sys
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._jax.tracing import outside_any_trace

T = TypeVar("T")

FORMAT = 3

_CLASSES: dict[str, type] = {}


def tag_of(kind: type) -> str | type:
    """A class's own `_tag`, or else its name. A user's class stands for itself."""
    if not kind.__module__.startswith("jaxsim."):
        return kind
    return str(vars(kind).get("_tag", kind.__name__))


def register(kind: type) -> None:
    """Record a class under its tag, so that pickles can name it."""
    tag = tag_of(kind)
    if isinstance(tag, str):
        if tag in _CLASSES and _CLASSES[tag].__module__ != kind.__module__:
            raise TypeError(f"{kind} and {_CLASSES[tag]} share a name; give the new one a _tag")
        _CLASSES[tag] = kind


def class_of(tag: str | type) -> type:
    """The class that a pickle's tag stands for."""
    if isinstance(tag, type):
        return tag
    if tag not in _CLASSES:
        raise pickle.UnpicklingError(f"{tag} is a class of a later jaxsim; upgrade jaxsim")
    return _CLASSES[tag]


class _Stored(NamedTuple):
    """A JAX array: its numbers, and for keys their kind."""

    numbers: np.ndarray
    impl: str | None


def _is_leaf(node: object) -> bool:
    return isinstance(node, _Stored) or hasattr(node, "_static")  # an object stores itself


def to_stored(tree: object) -> object:
    """A pytree with each JAX array or key replaced by NumPy data."""

    def one(x: object) -> object:
        if not isinstance(x, Array):
            return x
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return _Stored(np.asarray(jax.random.key_data(x)), str(jax.random.key_impl(x)))
        return _Stored(np.asarray(x), None)

    return jax.tree.map(one, tree, is_leaf=_is_leaf)


def from_stored(version: int, tree: T) -> T:
    """The inverse of `to_stored`, for a pickle of this format version."""
    if version > FORMAT:
        raise pickle.UnpicklingError(
            f"this is format {version}, from a later jaxsim; upgrade jaxsim"
        )

    def one(x: object) -> object:
        if not isinstance(x, _Stored):
            return x
        if jax.dtypes.canonicalize_dtype(x.numbers.dtype) != x.numbers.dtype:
            raise pickle.UnpicklingError(
                f"this object holds {x.numbers.dtype} numbers; turn on x64 to open it"
            )
        array = jnp.array(x.numbers)
        return jax.random.wrap_key_data(array, impl=x.impl) if x.impl else array

    with outside_any_trace():
        return jax.tree.map(one, tree, is_leaf=_is_leaf)


class _ByName(NamedTuple):
    """Opens as the object with this name, such as "jax.numpy:exp"."""

    name: str

    def __reduce__(self) -> tuple[object, ...]:
        return pkgutil.resolve_name, (self.name,)


def by_public_name(function: object) -> object:
    """A stand-in for a function of JAX's, which `pickle` looks for under a private name."""
    name = getattr(function, "__name__", "")
    for module in "jax.numpy", "jax.nn", "jax.scipy.special", "jax.lax":
        if name in dir(sys.modules.get(module)) and getattr(sys.modules[module], name) is function:
            return _ByName(f"{module}:{name}")
    return function


def with_advice(value: T) -> tuple[object, T]:
    """The value, behind something that makes `pickle` name the remedy if it cannot store it.

    That is a local function, which cloudpickle can store and whose name `pickle` prints.
    """
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):

        def advice() -> None: ...

        advice.__qualname__ = (
            "(a function that pickle cannot find by its name, such as a lambda: use cloudpickle, or "
            "define it at the top of a module)"
        )
        return advice, value
    return None, value


class _Restorable(Protocol):
    def _from_store(self) -> object: ...


def restore(
    version: int,
    kind: str | type,
    static: tuple[object, dict[str, object]],
    fields: dict[str, object],
) -> object:
    """A stored object. Pickles name this function and the next."""
    fields = from_stored(version, fields)
    new: _Restorable = object.__new__(class_of(kind))
    vars(new).update(static[1], **fields)
    with outside_any_trace():
        return new._from_store()


def restore_record(version: int, kind: str | type, fields: list[object]) -> object:
    """A stored named tuple."""
    return class_of(kind)(*from_stored(version, fields))


def _reduce_record(record: tuple[object, ...]) -> tuple[object, ...]:
    return restore_record, (FORMAT, tag_of(type(record)), to_stored(list(record)))


def storable(kind: type[T]) -> type[T]:
    """Lets a named tuple of arrays go into a pickle."""
    register(kind)
    kind.__reduce__ = _reduce_record  # type: ignore[method-assign, assignment]
    return kind


# Pickles go on naming this module as format 3 did, so that they depend on no further private name.
NAME_IN_PICKLES = "jaxsim._jax.stored"
restore.__module__ = restore_record.__module__ = _Stored.__module__ = NAME_IN_PICKLES
