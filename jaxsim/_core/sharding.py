"""Samplers under explicit sharding."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec


def _explicit_mesh(arguments: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _inherited(arguments: Any, shape: tuple[int, ...], own_axes: int) -> PartitionSpec:
    """The sharding of the first sharded argument that broadcasts to `shape`."""
    for x in jax.tree.leaves(arguments):
        batch = x.shape[: max(x.ndim - own_axes, 0)]
        spec, lead = tuple(jax.typeof(x).sharding.spec)[: len(batch)], len(shape) - len(batch)
        if any(spec) and lead >= 0 and batch == shape[lead:]:
            return PartitionSpec(*[None] * lead, *spec)
    return PartitionSpec()


def sharded(
    compute: Callable[..., Array],
    arguments: tuple[Any, ...],
    shape: tuple[int, ...],
    out_sharding: Any = None,
    own_axes: int = 0,
) -> Array:
    """`compute(*arguments)`, partitioned by the compiler to suit the sharding of its result.

    The result has none of the last `own_axes` of an argument, such as an axis of classes.
    """
    if not isinstance(out_sharding, NamedSharding | PartitionSpec | None):
        raise TypeError(
            f"out_sharding must be a NamedSharding or PartitionSpec, got {out_sharding!r}"
        )
    mesh = _explicit_mesh(arguments)
    if mesh is None:
        result = compute(*arguments)
        if out_sharding is None:
            return result
        return jax.lax.with_sharding_constraint(result, out_sharding)
    if out_sharding is None:
        out_sharding = _inherited(arguments, shape, own_axes)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(compute, axes=mesh.explicit_axes, out_sharding=out_sharding)(
            *arguments
        )
