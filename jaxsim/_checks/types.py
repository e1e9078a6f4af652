"""The types of public arguments."""

from collections.abc import Callable, Mapping, Sequence, ValuesView
from typing import Any, Protocol, TypeAlias

import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike


class _ConvertsToArray(Protocol):
    def __array__(self) -> np.ndarray: ...


_Flat: TypeAlias = ArrayLike | _ConvertsToArray
# A number, an array, a pandas column, or lists of them. A recursive alias would let `str` in.
Numbers: TypeAlias = _Flat | Sequence[_Flat | Sequence[_Flat | Sequence[_Flat]]]
Weights: TypeAlias = Numbers | ValuesView[float] | Mapping[int, float] | Mapping[float, float]
Shape: TypeAlias = int | Sequence[int]
DType: TypeAlias = DTypeLike | None
Sharding: TypeAlias = NamedSharding | PartitionSpec | None
Support: TypeAlias = tuple[Numbers, Numbers] | Sequence[Numbers]
# Nested tuples, lists and dicts of arrays, for which Python has no type.
PyTree: TypeAlias = Any
# A function of one point, in JAX.
PointFunction: TypeAlias = Callable[[Array], ArrayLike]
# One that may instead be written for NumPy arrays or for Python numbers.
AnyPointFunction: TypeAlias = Callable[..., ArrayLike]
