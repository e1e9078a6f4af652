"""The sum of independent terms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._core.bits import Source
from jaxsim._core.words import U32
from jaxsim._jax.control import scan
from jaxsim._jax.tiered import tiered
from jaxsim._laws.convolution import results
from jaxsim._laws.convolution.driver import Summand, tabulate
from jaxsim._laws.convolution.table import CdfTable
from jaxsim._laws.convolution.tabulated import Tabulated
from jaxsim._laws.derived.affine import Affine
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families, representatives
from jaxsim._laws.protocol.hooks import Traits, widest_float
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.counts import is_integer, saturating_add

T = TypeVar("T")

# A step of `iid_sum` draws about this many numbers, if it has that many to draw.
_DRAWS_PER_STEP = 2**16


class Additive(Tabulated):
    """A sum of a fixed or a random number of terms. Nested ones are tabulated in one pass."""

    _has_moments_of_parts = True

    def _summands(self) -> tuple[list[Summand], list[Array]]:
        """The terms of the sum, and the numbers that it adds to them."""
        raise NotImplementedError

    def _tabulate(self) -> CdfTable:
        return tabulate(self, results.of_sum, *self._summands())


def summands_of(law: Distribution) -> tuple[list[Summand], list[Array]]:
    """`Additive._summands`, for any distribution."""
    if isinstance(law, Additive):
        return law._summands()
    if not (isinstance(law, Affine) and isinstance(law._base, Additive)):
        return [Summand(None, law)], []
    summands, shifts = law._base._summands()
    line = law._replace(_shift=np.zeros(law._shift.shape, law._shift.dtype))
    scaled = [v._replace(law=line._replace(_base=v.law)) for v in summands]
    with jax.numpy_rank_promotion("allow"):
        return scaled, [law._shift, *(law._factor * v.astype(law.dtype) for v in shifts)]


def _add(a: Array, b: Array) -> Array:
    return saturating_add(a, b) if is_integer(a) else a + b


def _total(x: Array) -> Array:
    """The sum along a first axis. One of integers saturates, where it would wrap around."""
    total = x.sum(0, dtype=x.dtype)
    if not is_integer(x):
        return total
    info, rough = np.iinfo(x.dtype), x.astype(checks.default_float()).sum(0)
    wrapped = abs(rough - total.astype(rough.dtype)) > float(info.max)
    return jnp.where(wrapped, jnp.where(rough > 0, info.max, info.min).astype(x.dtype), total)


class Sum(Additive):
    """The sum of `_copies` independent copies of each term. Build one with + or `iid_sum`."""

    _static = ("_copies", "_fits_integers")
    _terms: tuple[Distribution, ...] | Families[Distribution]  # the latter in a checked copy
    _copies: int
    _fits_integers: bool  # false if the sum is known to risk overflowing them, and so is a float

    @property
    def _representatives(self) -> Sequence[Distribution]:
        return representatives(self._terms)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*{d.batch_shape for d in self._representatives})

    @property
    def is_discrete(self) -> bool:
        return all(d.is_discrete for d in self._representatives)

    @property
    def dtype(self) -> np.dtype:
        whole = self._fits_integers and all(map(is_integer, self._representatives))
        return checks.default_int() if whole else self._float

    @property
    def _float(self) -> np.dtype:
        return widest_float(self._representatives)

    @property
    def support(self) -> Pair:
        return _ends(self)

    @property
    def _traits(self) -> Traits:
        parts = [d._traits for d in self._representatives]
        lower, upper = zip(*(t.bounded for t in parts), strict=True)
        return self._traits_of(all(t.atoms for t in parts), (all(lower), all(upper)))

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = Families.of(self._terms).checked(lambda law: law._checked(dtype))
        return self._replace(_terms=safe), valid

    def _summands(self) -> tuple[list[Summand], list[Array]]:
        terms = Families.of(self._terms, np.iinfo(np.int32).max).members()
        if self._copies > 1:
            return [Summand(None, d, np.int32(self._copies)) for d in terms], []  # type: ignore[arg-type]
        summands, shifts = zip(*map(summands_of, terms), strict=True)
        return [v for each in summands for v in each], [v for each in shifts for v in each]

    def _over_terms(self, value: Callable[[Distribution], Array]) -> Array:
        """The sum of a number that each term gives, counting every copy."""
        each = Families.of(self._terms).map(
            lambda law: jnp.broadcast_to(value(law).astype(self._float), self.batch_shape)
        )
        return self._copies * each.sum(0)

    def _mean(self) -> Array:
        return self._over_terms(lambda law: law._mean())

    def _variance(self) -> Array:
        return self._over_terms(lambda law: law._variance())

    def _drawn(
        self,
        key: Array,
        shape: tuple[int, ...],
        draw: Callable[[Distribution, Array, tuple[int, ...]], T],
    ) -> T:
        """The sum over the terms and their copies of `draw(term, key, shape)`, a tree of arrays."""
        source = Source.create(key, (), np.float32)
        families = Families.of(self._terms)
        size = math.prod(shape)
        width = min(self._copies, max(_DRAWS_PER_STEP // max(size, 1), 1))
        steps, rest = divmod(self._copies, width)

        def some(law: Distribution, term: Array, step: Array, copies: int) -> T:
            key = source.at(jnp.asarray(step, U32), jnp.asarray(term, U32)).keys()
            if copies == 1:
                return draw(law, key, shape)
            return jax.tree.map(_total, draw(law, key, (copies, *shape)))

        def all_copies(law: Distribution, term: Array) -> T:
            if steps == 1 and not rest:
                return some(law, term, np.uint32(0), width)  # type: ignore[arg-type]

            def add(state: tuple[T, T], step: Array) -> tuple[tuple[T, T], None]:  # Kahan's sum
                more = jax.tree.map(jnp.subtract, some(law, term, step, width), state[1])
                total = jax.tree.map(_add, state[0], more)
                return (total, jax.tree.map(_kahan_compensation, total, state[0], more)), None

            types = jax.eval_shape(lambda: some(law, term, np.uint32(0), width))  # type: ignore[arg-type]
            none = jax.tree.map(jnp.zeros_like, types)
            first = some(law, term, np.uint32(steps), rest) if rest else none  # type: ignore[arg-type]
            return scan(add, (first, none), np.arange(steps, dtype=U32), size * width)[0][0]

        groups = families.by_group(all_copies, np.arange(len(families), dtype=U32), size=size)
        totals = (
            jax.tree.map(_total, v) if len(members) > 1 else v
            for v, members in zip(groups, families.positions, strict=True)
        )
        return functools.reduce(functools.partial(jax.tree.map, _add), totals)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        x = self._drawn(key, shape, lambda law, key, n: law._sample(key, n).astype(self.dtype))
        if not is_integer(x):
            return x
        fits = (x > np.iinfo(x.dtype).min) & (x < np.iinfo(x.dtype).max)
        return checks.mask_invalid(
            checks.require(fits, f"a sum does not fit {x.dtype}; turn on x64"), x
        )

    def __repr__(self) -> str:
        terms = " + ".join(map(repr, self._representatives))
        return f"({terms})" if self._copies == 1 else f"iid_sum({terms}, {self._copies})"


def _kahan_compensation(total: Array, before: Array, added: Array) -> Array:
    """What rounding added to a sum of floats."""
    if is_integer(total):
        return jnp.zeros_like(total)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(total), (total - before) - added, 0))


@tiered
def _ends(law: Sum) -> Pair:
    """The support."""
    with jax.numpy_rank_promotion("allow"):
        return (
            law._over_terms(lambda term: term.support[0]),
            law._over_terms(lambda term: term.support[1]),
        )
