"""Varying manual axes: inside `shard_map`, a value's type lists the mesh axes over which it varies.

Relies on: where a type keeps that list. A break shows in `tests/integration/test_devices.py`.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

# JAX 0.10 moved the axes from `vma` to a field of `manual_axis_type`.
_NESTED = hasattr(jax.typeof(0), "manual_axis_type")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _of_type(aval: Any) -> frozenset[Hashable]:
    return aval.manual_axis_type.varying if _NESTED else aval.vma


def axes_of(*values: Any) -> frozenset[Hashable]:
    """The axes over which any of these values varies."""
    return frozenset().union(*(_of_type(jax.typeof(x)) for x in values))


def _unused(x: Array) -> Array:
    """A fresh copy of a key, since the key-reuse checker counts a change of type as a use."""
    return jax.random.clone(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x


def vary(x: Array, axes: frozenset[Hashable]) -> Array:
    """x, varying over these axes too."""
    missing = axes - axes_of(x)
    return _unused(lax.pcast(x, tuple(missing), to="varying")) if missing else x


def vary_like(tree: T, other: Any) -> T:
    """Each leaf, varying over the axes that its partner varies over."""
    return jax.tree.map(lambda x, like: vary(x, axes_of(like)), tree, other)


def _retyped(aval: Any, *, axes: frozenset[Hashable]) -> Any:
    """The abstract value, varying over exactly these axes."""
    if aval.sharding.mesh.empty:  # as is the type of a value traced outside `shard_map`
        aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    if _NESTED:
        return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
    return aval.update(vma=axes)


# Changes the list of axes and nothing else. Unlike `pcast`, its transpose does not sum over them.
_retype = core.Primitive("jaxsim_retype")
_retype.def_impl(lambda x, *, axes: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, x, *, axes: [x])
ad.deflinear2(_retype, lambda t, x, *, axes: [_retype.bind(t, axes=_of_type(x.aval))])
batching.defvectorized(_retype)


def as_traced(
    run: Callable[..., list[Array]], types: Sequence[Any], values: Sequence[Array]
) -> list[Array]:
    """`run(*values)` for a program that was traced at these types, which may vary over fewer axes.

    Each device runs it on its own values, so the program need not know of the other axes.
    """
    wanted = [_of_type(aval) for aval in types]
    extra = frozenset().union(
        *(axes_of(x) - traced_axes for x, traced_axes in zip(values, wanted, strict=True))
    )
    values = [vary(x, traced_axes | extra) for x, traced_axes in zip(values, wanted, strict=True)]
    if not extra:
        return run(*values)
    results = run(
        *(
            _unused(_retype.bind(x, axes=traced_axes))
            for x, traced_axes in zip(values, wanted, strict=True)
        )
    )
    return [_retype.bind(y, axes=axes_of(y) | extra) for y in results]
