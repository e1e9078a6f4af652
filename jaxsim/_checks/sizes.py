"""Counts and shapes, and the limits on them."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.types import PyTree, Shape, Sharding
from jaxsim._jax.tracing import is_traced, under_trace

# A slot's index is one word of the counter, and must also fit a signed index.
MAX_DRAWS = 2**31 - 1
# A guide entry shares 32 bits between a cell number and a threshold.
MAX_CELLS = 2**27
_SYMBOLIC = (
    "{} is symbolic, but the size picks the algorithm and so must be a number; export each size "
    "apart, or jax.vmap a call of fixed size over a symbolic number of keys"
)


_broadcast_shapes = functools.lru_cache(maxsize=1024)(jnp.broadcast_shapes)


def refuse_symbolic(name: str, value: object) -> None:
    """Raise if a size is one of `jax.export`'s symbolic dimensions."""
    if jax.export.is_symbolic_dim(value):  # type: ignore[arg-type]
        raise TypeError(_SYMBOLIC.format(f"{name}, {value},"))


def as_count(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """A static whole number. Floats such as 1e6 are welcome."""
    refuse_symbolic(name, value)
    if is_traced(value):
        raise TypeError(f"{name} fixes a size, so it cannot be traced; make it a static argument")
    try:
        number = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if not least <= number <= most:
        raise ValueError(f"{name} must be in [{least}, {most}], got {number}")
    return number


def as_shape(shape: Any) -> tuple[int, ...]:
    """A shape as a tuple of whole numbers. None is the shape of one draw."""
    if shape is None:
        return ()
    if type(shape) is tuple:
        for n in shape:  # the usual call, which `all` would slow by a tenth
            if type(n) is not int or n < 0:
                break
        else:
            return shape
    lone = jax.export.is_symbolic_dim(shape) or not (
        isinstance(shape, list | tuple) or np.ndim(shape)
    )
    return tuple(as_count("a size in shape", n) for n in ((shape,) if lone else shape))


def refuse_oversize(
    shape: tuple[int, ...], arguments: PyTree, out_sharding: Sharding = None
) -> None:
    """Raise for an eager call of over 2**31 - 1 draws on one device, which is nearly always a mistake."""
    if math.prod(shape) <= MAX_DRAWS or out_sharding is not None or under_trace(arguments):
        return
    placed = (v for v in jax.tree.leaves(arguments) if isinstance(v, Array))
    if all(len(v.devices()) == 1 for v in placed):
        raise ValueError(
            f"shape {shape} asks for {math.prod(shape)} draws, and the limit for an eager call on "
            f"one device is 2**31 - 1; shard it, call it under jax.jit, or draw in batches"
        )


def broadcast_shape(
    shapes: dict[str, tuple[int, ...]], shape: Shape | None = None
) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to, which must be `shape` if that is given."""
    shape = None if shape is None else as_shape(shape)
    if not any(shapes.values()):
        return shape or ()
    try:
        joint = _broadcast_shapes(*map(as_shape, shapes.values()), shape or ())
    except ValueError:
        joint = None
    if joint is None or shape not in (None, joint):
        listed = ", ".join(f"{name} {s}" for name, s in shapes.items())
        raise ValueError(
            f"cannot broadcast {listed} " + ("together" if shape is None else f"to shape {shape}")
        )
    return joint


def check_cells(count: int, name: str) -> None:
    """Raise unless a table can hold this many cells."""
    refuse_symbolic(f"the length of {name}", count)
    if not 0 < count <= MAX_CELLS:
        raise ValueError(f"{name} has {count} cells; a table holds 1 to 2**27 = {MAX_CELLS}")


def power_of_two(most: int) -> int:
    """The largest that is not above `most`, and at least 1."""
    return 2 ** (max(most, 1).bit_length() - 1)
