"""A list of distributions, with those of one family stacked into a batch.

A method is then traced and compiled once for each family, however long the list is.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._jax.control import scan
from jaxsim._jax.fusion import jit_unfused
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tiered import tiered

D = TypeVar("D")
T = TypeVar("T")

# A member that holds a longer array is not worth copying, and its table is searched faster alone.
_STACKED_UP_TO = 2**18
# From this many numbers for each member, a family is scanned and not mapped. Each step then has
# scalar parameters and real branches, which made Poisson draws four times faster.
_SCANNED_FROM = 2**11


@tiered
def _stack(members: list[D]) -> D:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)


def _scanned(method: Callable[..., T], size: int, *stacked: object) -> T:
    """Map a method over a stacked family with `scan`."""
    # Fused with the write into its row, a member's kernel would run on one thread.
    each = jit_unfused(method)
    return scan(lambda _, member: (None, each(*member)), None, stacked, size)[1]


class _Caller(Protocol):
    def __call__(self, function: Callable[..., T], /, *arguments: object) -> T: ...


def _call(function: Callable[..., T], *arguments: object) -> T:
    return function(*arguments)


class Families(Pytree, Generic[D]):
    """Pytrees are of one family if they differ only in the numbers that their leaves hold.

    Attributes:
        groups: for each family, its members stacked along a first axis. Members of a family that is
            too small to stack are groups of their own, with no such axis.
        positions: for each group, the positions of its members in the list.
    """

    _static = ("positions",)
    groups: tuple[D, ...]
    positions: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(members: "Sequence[D] | Families[D]", least: int = 3) -> "Families[D]":
        """Group a list by family. A family is stacked from `least` members, since fewer run faster
        as separate kernels.
        """
        if isinstance(members, Families):
            return members
        found: dict[Hashable, list[int]] = {}
        for i, member in enumerate(members):
            leaves, structure = jax.tree.flatten(member)
            types = [(v.shape, v.dtype) for v in map(jax.typeof, leaves)]
            small = all(np.size(v) <= _STACKED_UP_TO for v in leaves)
            found.setdefault((structure, *types) if small else i, []).append(i)
        positions: list[tuple[int, ...]] = []
        for indices in found.values():
            positions += [tuple(indices)] if len(indices) >= least else [(i,) for i in indices]
        positions.sort()
        groups = (
            _stack([members[i] for i in v]) if len(v) > 1 else members[v[0]] for v in positions
        )
        return Families(groups=tuple(groups), positions=tuple(positions))

    def __len__(self) -> int:
        return sum(map(len, self.positions))

    def representatives(self) -> list[D]:
        """The first member of each group, whose shapes, dtypes and static fields all its members have."""
        return [
            jax.tree.map(lambda v: v[0], group) if len(indices) > 1 else group
            for group, indices in zip(self.groups, self.positions, strict=True)
        ]

    def members(self) -> list[D]:
        """The list that it was made from."""
        by_position = {
            i: jax.tree.map(operator.itemgetter(row), group) if len(indices) > 1 else group
            for group, indices in zip(self.groups, self.positions, strict=True)
            for row, i in enumerate(indices)
        }
        return [by_position[i] for i in range(len(by_position))]

    def per_member(self, values: Sequence[T]) -> list[T]:
        """From a value for each group to that value for each of its members, in the list's order."""
        by_position = {
            i: v for v, indices in zip(values, self.positions, strict=True) for i in indices
        }
        return [by_position[i] for i in range(len(by_position))]

    def by_group(
        self, method: Callable[..., T], *rows: object, size: int = 0, call: _Caller = _call
    ) -> list[T]:
        """For each group, `method(member, *its rows)`, mapped over its members if it is stacked.

        Each of `rows` is a pytree with a first axis along the list. `size` is about how many
        numbers the method computes. `call(function, *arguments)` makes each group's call.
        """
        results = []
        for group, indices in zip(self.groups, self.positions, strict=True):
            if len(indices) == 1:
                results.append(call(method, group, *rows_at(rows, indices[0])))
            else:
                given = rows if len(self.groups) == 1 else rows_at(rows, np.array(indices))
                mapped = jit_unfused(jax.vmap(method, axis_size=len(indices)))
                each = mapped if size < _SCANNED_FROM else functools.partial(_scanned, method, size)
                results.append(call(each, group, *given))
        return results

    def stack(self, results: Sequence[T]) -> T:
        """What `by_group` gave, along a first axis in the list's order."""
        order = np.argsort(np.concatenate(self.positions))

        def joined(*parts: Array) -> Array:
            pairs = zip(parts, self.positions, strict=True)
            rows = jnp.concatenate(
                [v if len(indices) > 1 else jnp.expand_dims(v, 0) for v, indices in pairs]
            )
            return rows if (np.diff(order) == 1).all() else rows[order]

        return jax.tree.map(joined, *results)

    def unstack(self, results: Sequence[Array]) -> list[Array]:
        """What `by_group` gave, as an array for each member. They may differ in shape."""
        by_position: dict[int, Array] = {}
        for result, indices in zip(results, self.positions, strict=True):
            by_position.update(
                zip(indices, jnp.unstack(result) if len(indices) > 1 else [result], strict=True)
            )
        return [by_position[i] for i in range(len(by_position))]

    def sum(self, results: Sequence[Array | None]) -> Array | None:
        """The sum over all members of what `by_group` gave, leaving out each None."""
        pairs = zip(results, self.positions, strict=True)
        sums = [v.sum(0) if len(indices) > 1 else v for v, indices in pairs if v is not None]
        return functools.reduce(lambda a, b: a + b.astype(a.dtype), sums) if sums else None

    def all(self, results: Sequence[Array]) -> Array:
        """Where what `by_group` gave is true for every member."""
        pairs = zip(results, self.positions, strict=True)
        return functools.reduce(
            jnp.logical_and, (v.all(0) if len(indices) > 1 else v for v, indices in pairs)
        )

    def map(self, method: Callable[..., T], *rows: object, size: int = 0) -> T:
        """`method(member, *its rows)` for each member, along a first axis."""
        return self.stack(self.by_group(method, *rows, size=size))

    def checked(self, check: Callable[[D], tuple[D, Array]]) -> tuple["Families[D]", Array]:
        """With the safe copy that `check` makes of each member, and where all were valid."""
        safe, valid = zip(*self.by_group(check), strict=True)
        return self._replace(groups=safe), self.all(valid)


def rows_at(rows: tuple[object, ...], index: int | np.ndarray) -> tuple[object, ...]:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda v: v[index], rows)


def representatives(members: Sequence[D] | Families[D]) -> Sequence[D]:
    """Enough of the members to tell the shapes, dtypes and static fields of them all."""
    return members.representatives() if isinstance(members, Families) else members
