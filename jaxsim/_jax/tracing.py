"""Whether values are concrete or traced, and helpers for eager code.

Relies on: the names of JAX's traces, `jnp.zeros` giving a tracer under `jit`, and the key-reuse
checker counting an empty draw as a use. A break shows in `tests/integration/test_ecosystem.py`.
"""

import collections
import contextlib
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")

_current_trace = getattr(core, "find_top_trace", None) or jax.core.find_top_trace  # type: ignore[attr-defined]
# The traces of `jvp`, `grad` and `vmap`, which hand each operation straight to their parent.
_EAGER_TRACES = frozenset(["JVPTrace", "LinearizeTrace", "BatchTrace"])
# After this many eager calls of one kind, a compiled call pays, since it is several times quicker.
HOT_CALLS = 32
_transfers: collections.Counter[tuple[tuple[int, ...], np.dtype]] = collections.Counter()


@jax.jit
def _copy(x: ArrayLike) -> Array:
    return jnp.asarray(x)


def eager_batch_size() -> int | None:
    """If operations are known to run at once, outside any `jit`, loop or mesh: the product of the
    sizes of the `vmap`s around them, which is 1 if there are none. Otherwise None."""
    trace = _current_trace(())
    size = 1
    while (name := type(trace).__name__) in _EAGER_TRACES:
        size *= trace.axis_data.size if name == "BatchTrace" else 1
        trace = trace.parent_trace
    return size if name == "EvalTrace" and jax.sharding.get_abstract_mesh().empty else None


def current_trace() -> object:
    """A value that is equal for two calls only if the same transformation is innermost at both."""
    return weakref.ref(_current_trace(()))


def is_eager() -> bool:
    """Whether operations run at once, outside any `jit`, loop or mesh. `grad` and `vmap` may be under way."""
    return eager_batch_size() is not None


def is_untransformed() -> bool:
    """Whether no transformation at all is under way."""
    return type(_current_trace(())).__name__ == "EvalTrace"


def to_device(x: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """`jnp.asarray`, which for a host array would compile a copy at the first call for each shape."""
    if isinstance(x, Array) or not is_eager():
        return jnp.asarray(x, dtype)
    host = np.array(x, dtype and jax.dtypes.canonicalize_dtype(dtype))
    _transfers[kind := (host.shape, host.dtype)] += 1
    return _copy(host) if _transfers[kind] > HOT_CALLS else jax.device_put(host)


def zeros(shape: int | tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """`jnp.zeros` for the argument of a jitted call. Eagerly they are NumPy's, which compile nothing."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return cast(Array, np.zeros(shape, dtype)) if is_eager() else jnp.zeros(shape, dtype)


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_derivative(tree: T) -> T:
    """`stop_gradient` that leaves host values on the host. Outside `jit` the result is concrete."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, tree)


def under_trace(tree: object = ()) -> bool:
    """Whether these values are traced, or anything computed now would be."""
    return is_traced(tree) or (not is_eager() and is_traced(jnp.zeros(1)))


def outside_any_trace() -> AbstractContextManager[object]:
    """A context in which work on known values is done at once, even under `jit`."""
    return jax.core.eval_context()


def consume_key(key: Array) -> Array:
    """Mark a key as consumed for JAX's key-reuse checker, and return a fresh copy to draw from."""
    typed = jax.config.jax_debug_key_reuse and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)  # type: ignore[attr-defined]
    if not typed or key.ndim:
        return key
    # The checker does not see a key's words being read, but it does see an empty draw.
    fresh = jax.random.clone(key)
    jax.random.bits(key, (0,))
    return fresh


def when_differentiated(callback: Callable[[], object], tree: T) -> T:
    """The tree unchanged. `callback` is called if a derivative is taken through one of its leaves."""
    identity = jax.custom_jvp(lambda x: x)

    @identity.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        callback()
        return primals[0], tangents[0]

    return jax.tree.map(lambda x: identity(x) if _is_traced_float(x) else x, tree)


def _is_traced_float(x: object) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """NumPy's rules for ranks and dtypes, whatever the user has set: for code shared with NumPy."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def promotion_error() -> type[Exception]:
    """What strict dtype promotion raises, which has no public name in JAX 0.8."""
    try:
        with jax.numpy_dtype_promotion("strict"):
            jnp.result_type(jnp.int32, jnp.float32)
    except ValueError as error:
        return type(error)
    return TypeError
