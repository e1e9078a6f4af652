"""The product of two independent factors, and the reciprocal of a variable of either sign."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core.bits import subkeys
from jaxsim._laws.convolution import results
from jaxsim._laws.convolution.driver import Summand, tabulate
from jaxsim._laws.convolution.table import CdfTable
from jaxsim._laws.convolution.tabulated import Tabulated
from jaxsim._laws.derived.power import has_no_atom_at_zero
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.hooks import Traits, widest_float
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.elementary import extended_product

T = TypeVar("T")

_MULTIPLY = functools.partial(results.of_pair, "multiply")


class Product(Tabulated):
    """X * Y. Its draws are floats, since a product of counts may not fit an integer."""

    _has_moments_of_parts = True
    _factors: tuple[Distribution, Distribution]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(d.batch_shape for d in self._factors))

    @property
    def is_discrete(self) -> bool:
        return all(d.is_discrete for d in self._factors)

    @property
    def _float(self) -> np.dtype:
        return widest_float(self._factors)

    @property
    def support(self) -> Pair:
        first, second = ([v.astype(self._float) for v in d.support] for d in self._factors)
        with jax.numpy_rank_promotion("allow"):
            corners = [extended_product(a, b) + 0 for a in first for b in second]
            return functools.reduce(jnp.minimum, corners), functools.reduce(jnp.maximum, corners)

    @property
    def _traits(self) -> Traits:
        parts = [d._traits for d in self._factors]
        bounded = all(all(t.bounded) for t in parts)
        return self._traits_of(any(t.atoms for t in parts), (bounded, bounded))

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = zip(*(d._checked(dtype) for d in self._factors), strict=True)
        return self._replace(_factors=safe), valid[0] & valid[1]

    def _tabulate(self) -> CdfTable:
        return tabulate(self, _MULTIPLY, [Summand(None, d) for d in self._factors])

    def _drawn(self, key: Array, draw: Callable[[Distribution, Array], T]) -> list[T]:
        """`draw(factor, key)` of each factor."""
        keys = subkeys(key, 2)
        return [draw(d, keys[i]) for i, d in enumerate(self._factors)]

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.multiply(*self._drawn(key, lambda d, k: d._sample(k, shape).astype(self._float)))

    def _mean(self) -> Array:
        return jnp.multiply(*(d._mean().astype(self._float) for d in self._factors))

    def _variance(self) -> Array:
        means = [d._mean().astype(self._float) for d in self._factors]
        first, second = (d._variance().astype(self._float) for d in self._factors)
        return (
            extended_product(first, second)
            + extended_product(first, means[1] ** 2)
            + extended_product(second, means[0] ** 2)
        )

    def __repr__(self) -> str:
        return f"({self._factors[0]!r} * {self._factors[1]!r})"


class Reciprocal(Tabulated):
    """1 / X, where X is not known to keep one sign. The function is then not monotone."""

    _base: Distribution

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._base.batch_shape

    @property
    def is_discrete(self) -> bool:
        return self._base.is_discrete

    @property
    def _float(self) -> np.dtype:
        return self._base._float

    @property
    def support(self) -> Pair:
        lower, upper = jnp.broadcast_arrays(*(v.astype(self._float) for v in self._base.support))
        both = (lower < 0) & (upper > 0)

        def inverse(end: Array, endless: float) -> Array:
            return jnp.where(both | (end == 0), endless, 1 / jnp.where(end == 0, 1, end))

        return inverse(upper, -np.inf), inverse(lower, np.inf)

    @property
    def _traits(self) -> Traits:
        return self._traits_of(self._base._traits.atoms, (False, False))

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        base, valid = self._base._checked(dtype)
        return self._replace(_base=base), valid & has_no_atom_at_zero(base)

    def _tabulate(self) -> CdfTable:
        return tabulate(self, results.of_reciprocal, [Summand(None, self._base)])

    def _forward(self, x: Array) -> Array:
        return 1 / x.astype(self._float)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._forward(self._base._sample(key, shape))

    def __repr__(self) -> str:
        return f"(1 / {self._base!r})"
