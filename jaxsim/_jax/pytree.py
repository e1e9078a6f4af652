"""The one base of immutable objects. Plain records are named tuples.

Relies on: JAX's public registry of pytrees alone. A break shows in
`tests/integration/test_ecosystem.py`.
"""

import copy
import functools
from collections.abc import Iterable
from typing import ClassVar, Self, dataclass_transform

import jax

from jaxsim._jax.serialization import FORMAT, register, restore, tag_of, to_stored, with_advice

_Structure = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]


@functools.cache
def _children(fields: tuple[str, ...], static: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in sorted(fields) if name not in static)


@dataclass_transform(kw_only_default=True, eq_default=False)
class Pytree:
    """Fields are given by keyword. Each is a child of the tree, unless it is named in `_static`.

    Pickles know a class by its name, wherever it lives. One that is renamed keeps the old as
    `_tag`.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )
        register(cls)

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)

    def _flatten(self) -> tuple[list[object], _Structure]:
        fields = vars(self)
        names = _children(tuple(fields), self._static)
        static = [(n, fields[n] if n in fields else getattr(self, n)) for n in self._static]
        return [fields[name] for name in names], (names, tuple(static))

    def _flatten_with_keys(
        self,
    ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], _Structure]:
        children, structure = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, structure[0])
        return list(zip(keys, children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: _Structure, children: Iterable[object]) -> Self:
        new = object.__new__(cls)
        vars(new).update(structure[1], **dict(zip(structure[0], children, strict=True)))
        return new

    def _set(self, **fields: object) -> None:
        """For a subclass's own `__init__` only."""
        vars(self).update(fields)

    def _replace(self, **fields: object) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self), **fields)
        return new

    def _to_store(self) -> Self:
        """The object as it goes into a pickle."""
        return self

    def _from_store(self) -> Self:
        """The object with any fields that an earlier format lacks."""
        return self

    def __reduce__(self) -> tuple[object, ...]:
        fields = dict(vars(self._to_store()))
        static = {name: fields.pop(name) for name in self._static if name in fields}
        return restore, (FORMAT, tag_of(type(self)), with_advice(static), to_stored(fields))

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
