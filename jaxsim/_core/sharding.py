"""Samplers under explicit sharding."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxsim._checks.types import PyTree, Sharding


def _explicit_mesh(arguments: PyTree) -> Any:
    """The current mesh or that of an argument, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _inherited(
    arguments: Sequence[object], shape: tuple[int, ...], own_axes: Sequence[int]
) -> PartitionSpec:
    """The sharding of the first sharded argument that broadcasts to `shape`."""
    pairs = zip(arguments, itertools.chain(own_axes, itertools.repeat(0)), strict=False)
    for x, unbatched in (
        (x, unbatched) for tree, unbatched in pairs for x in jax.tree.leaves(tree)
    ):
        batch = x.shape[: max(x.ndim - unbatched, 0)]
        spec = tuple(jax.typeof(x).sharding.spec)[: len(batch)]
        lead = len(shape) - len(batch)
        fits = lead >= 0 and all(
            size == whole or (size == 1 and not part)
            for size, whole, part in itertools.zip_longest(batch, shape[lead:], spec)
        )
        if any(spec) and fits:
            return PartitionSpec(*[None] * lead, *spec)
    return PartitionSpec()


def sharded(
    compute: Callable[..., Array],
    arguments: tuple[Any, ...],
    shape: tuple[int, ...],
    out_sharding: Sharding = None,
    own_axes: Sequence[int] = (),
) -> Array:
    """`compute(*arguments)`, partitioned by the compiler to suit the sharding of its result.

    The result has none of the last `own_axes[i]` axes of argument i, such as an axis of classes.
    """
    if not isinstance(out_sharding, NamedSharding | PartitionSpec | None):
        raise TypeError(
            f"out_sharding must be a NamedSharding or PartitionSpec, got {out_sharding!r}"
        )
    if isinstance(out_sharding, NamedSharding) and out_sharding.mesh.empty:
        out_sharding = None  # the sharding of an array that is on no mesh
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
