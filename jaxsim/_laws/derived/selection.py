"""Taking, in each element of an array, the result of the mixture component that was chosen there."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._jax.control import inline_jit, scan
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families, rows_at
from jaxsim._math.search import take

T = TypeVar("T")

# From this many members, one draw with gathered parameters is faster than a draw from each.
_GATHERED_FROM = 8


def select(
    components: Families[Distribution], chosen: Array, method: Callable[..., T], *rows: object
) -> T:
    """For each element of `chosen`, that component's `method(component, *its rows)` there.

    A stacked family is scanned, so that memory does not grow with the number of components.
    """
    chosen = chosen.astype(np.int32)
    jitted = inline_jit(method)

    def merge(result: T, index: ArrayLike, drawn: T) -> T:
        def where(new: Array, old: Array) -> Array:
            here = jnp.expand_dims(chosen == index, range(chosen.ndim, new.ndim))
            return jnp.where(here, new, old)

        return jax.tree.map(where, drawn, result)

    def step(result: T, member: tuple[Array, Distribution, tuple[object, ...]]) -> tuple[T, None]:
        index, component, its_rows = member
        return merge(result, index, jitted(component, *its_rows)), None

    result = None
    groups = zip(components.groups, components.representatives(), components.positions, strict=True)
    for group, first, positions in groups:
        first_rows = rows_at(rows, positions[0])
        if len(positions) == 1:
            drawn = method(group, *first_rows)
            result = drawn if result is None else merge(result, positions[0], drawn)
            continue
        if result is None:
            result = jax.tree.map(jnp.zeros_like, jax.eval_shape(jitted, first, *first_rows))
        indices = np.array(positions, np.int32)
        result = scan(step, result, (indices, group, rows_at(rows, indices)), chosen.size)[0]
    return cast(T, result)


def gather_parameters(
    components: Families[Distribution], chosen: Array
) -> tuple[Families[Distribution], Array]:
    """Each large named family as one component, and the choices among the new components.

    That component is a batch with the chosen member's parameters in each element, and has the
    position of the first member. One draw from it takes the place of a draw from every member.
    """
    groups, positions = list(components.groups), list(components.positions)
    new_position = np.arange(len(components), dtype=np.int32)
    for i, (group, members) in enumerate(zip(components.groups, components.positions, strict=True)):
        if isinstance(group, Parametric) and len(members) >= _GATHERED_FROM:
            row = np.zeros_like(new_position)
            row[list(members)] = np.arange(len(members))
            member = take(jnp.asarray(row), chosen)
            groups[i] = jax.tree.map(lambda v, m=member: take(jnp.moveaxis(v, 0, -1), m), group)
            positions[i] = members[:1]
            new_position[list(members)] = members[0]
    if positions == list(components.positions):
        return components, chosen
    fewer = components._replace(groups=tuple(groups), positions=tuple(positions))
    return fewer, take(jnp.asarray(new_position), chosen)
