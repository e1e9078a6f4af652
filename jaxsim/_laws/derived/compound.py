"""The sum of a random number of independent terms.

While many slots still need terms, every slot gets a few in each round. The terms that are left are
then laid end to end in chunks, and a search gives each chunk its slot.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core.bits import Source, subkeys
from jaxsim._core.words import U32
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._jax.control import counted_loop
from jaxsim._jax.debugging import public_entry
from jaxsim._laws.convolution.driver import Summand
from jaxsim._laws.derived.sum import Additive
from jaxsim._laws.named.geometric import Geometric
from jaxsim._laws.named.negative_binomial import NegativeBinomial
from jaxsim._laws.protocol.distribution import Distribution, as_distribution
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.counts import is_integer
from jaxsim._math.elementary import extended_product, zero_safe_product
from jaxsim._math.search import search, take

T = TypeVar("T")
# From the severity, a key and a shape to a term for each place.
_Terms = Callable[[Distribution, Array, tuple[int, ...]], Array]

# Terms for each slot in a round, and in a chunk. Rounds go on while this share of
# slots needs them.
_ROUND, _CHUNK, _BUSY = 2, 8, 0.25
# A step takes one chunk for this many slots.
_SLOTS_A_CHUNK = 16
_MOST_STEPS = 2**31 - 1


def _fold_partial_sums(
    terms: _Terms,
    key: Array,
    counts: Array,
    add: Callable[[T, Callable[[Distribution], Array]], T],
    state: T,
) -> T:
    """Draw `counts` terms for each output element, in steps, and fold `state = add(state,
    partial_sums)` over the steps.

    `partial_sums(severity)` draws one step's terms and returns their sum for each element. It is a
    function so that the VJP can differentiate it. The key comes as its data, since the VJP draws
    the same terms again. `counts` has one axis of draws, and then the batch axes.
    """
    slots = len(counts)
    batch = counts.shape[1:]
    source = Source.create(jax.random.wrap_key_data(key, impl="threefry2x32"), (), np.float32)

    def masked_sum(law: Distribution, name: str, step: Array, width: int, wanted: Array) -> Array:
        step_key = source.fork(name).at(step.astype(U32), jnp.zeros((), U32)).keys()
        drawn = terms(law, step_key, (width, *wanted.shape))
        return functools.reduce(jnp.add, (jnp.where(i < wanted, drawn[i], 0) for i in range(width)))

    def busy(left: Array) -> Array:
        return (left > 0).sum(dtype=np.int32).astype(np.float32) > _BUSY * counts.size

    def in_rounds(
        carry: tuple[T, Array, Array], step: Array
    ) -> tuple[tuple[T, Array, Array], Array]:
        state, left, going = carry
        wanted = jnp.where(going, jnp.minimum(left, _ROUND), 0)
        state = add(state, lambda law: masked_sum(law, "rounds", step, _ROUND, wanted))
        going = busy(left - wanted)
        return (state, left - wanted, going), going

    (state, left, _), _ = counted_loop(
        in_rounds, (state, counts, busy(counts)), _MOST_STEPS, busy(counts)
    )
    size = max(slots // _SLOTS_A_CHUNK, 1)
    left = jnp.moveaxis(left, 0, -1)
    chunks = (left.astype(U32) + (_CHUNK - 1)) // _CHUNK
    ends = jnp.cumsum(chunks, -1, dtype=U32)

    def in_chunks(state: T, step: Array) -> tuple[T, Array]:
        chunk = step * size + lax.broadcasted_iota(U32, (size, *batch), 0)
        slot = search(lambda read: read(ends) > chunk, slots, chunk.shape)
        earlier = chunk - (take(ends, slot) - take(chunks, slot))
        wanted = take(left, slot) - (earlier * _CHUNK).astype(left.dtype)
        wanted = jnp.where(chunk < ends[..., -1], wanted, 0)
        places = (slot, *jnp.indices(slot.shape, np.int32, sparse=True)[1:])

        def partial_sums(law: Distribution) -> Array:
            sums = masked_sum(law, "chunks", step, _CHUNK, wanted)
            return jnp.zeros(counts.shape, sums.dtype).at[places].add(sums)

        return add(state, partial_sums), chunk[-1] + 1 < ends[..., -1]

    return counted_loop(in_chunks, state, _MOST_STEPS, ends[..., -1] > 0)[0]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _sums(terms: _Terms, severity: Distribution, key: Array, counts: Array) -> Array:
    """The sum of `counts` terms for each slot, with Kahan's compensation."""

    def add(state: Pair, partial_sums: Callable[[Distribution], Array]) -> Pair:  # Kahan's sum
        more = partial_sums(severity) - state[1]
        total = state[0] + more
        return total, jnp.where(jnp.isfinite(total), (total - state[0]) - more, 0)

    none = jnp.zeros(counts.shape, severity._float)
    with jax.numpy_rank_promotion("allow"):
        return _fold_partial_sums(terms, key, counts, add, (none, none))[0]


def _sums_vjp(
    terms: _Terms, given: tuple[Distribution, Array, Array], cotangent: Array
) -> tuple[Distribution, None, None]:
    """The VJP of `_sums`. It draws the terms again, so a gradient needs no more memory than the sums."""
    severity, key, counts = given
    leaves, structure = jax.tree.flatten(severity)
    floats = {i: v for i, v in enumerate(leaves) if jnp.issubdtype(v.dtype, jnp.floating)}

    def add(
        total: dict[int, Array], partial_sums: Callable[[Distribution], Array]
    ) -> dict[int, Array]:
        def of(floats: dict[int, Array]) -> Array:
            return partial_sums(
                jax.tree.unflatten(structure, [floats.get(i, v) for i, v in enumerate(leaves)])
            )

        return jax.tree.map(jnp.add, total, jax.vjp(of, floats)[1](cotangent)[0])

    with jax.numpy_rank_promotion("allow"):
        total = _fold_partial_sums(terms, key, counts, add, jax.tree.map(jnp.zeros_like, floats))
    return jax.tree.unflatten(structure, map(total.get, range(len(leaves)))), None, None


_sums.defvjp(lambda terms, *given: (_sums(terms, *given), given), _sums_vjp)


def draws_of(law: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws as floats: the terms of an ordinary compound."""
    return law._sample(key, shape).astype(law._float)


class Compound(Additive):
    """The sum of a random number of independent terms. Build one with `compound`."""

    _count: Distribution
    _severity: Distribution

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self._count.batch_shape, self._severity.batch_shape)

    @property
    def support(self) -> Pair:
        few, many, low, high = jnp.broadcast_arrays(
            *(
                end.astype(self._float)
                for law in (self._count, self._severity)
                for end in law.support
            )
        )
        lower = extended_product(jnp.where(low < 0, many, few), low) + 0
        return lower, extended_product(jnp.where(high > 0, many, few), high)

    @property
    def _float(self) -> np.dtype:
        return self._severity._float

    @property
    def is_discrete(self) -> bool:
        return self._severity.is_discrete

    @property
    def _traits(self) -> Traits:
        return self._traits_of(atoms=True, bounded=(False, False))

    def _summands(self) -> tuple[list[Summand], list[Array]]:
        count, severity = self._count, self._severity
        if not isinstance(count, Geometric):
            return [Summand(count, severity)], []
        failures = NegativeBinomial(1.0, 0.5)._replace(**vars(count))
        return [Summand(None, severity), Summand(failures, severity)], []

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        count, one = self._count._checked(dtype)
        severity, other = self._severity._checked(dtype)
        return self._replace(_count=count, _severity=severity), one & other

    def _totals(self, terms: _Terms, keys: Array, drawn: Array) -> Array:
        """The sums of this many terms. They use the second key, and the counts used the first."""
        counts = drawn.reshape(-1, *drawn.shape[drawn.ndim - len(self.batch_shape) :])
        # Packets are numbered in 32 bits, and a count at the largest integer has overflowed.
        fits = counts.astype(np.float32).sum(0) < 2.0**31 * _CHUNK
        valid = (counts >= 0) & (counts < 2**31 - 1) & fits
        data = jax.random.key_data(keys)[1]
        sums = _sums(terms, self._severity, data, jnp.where(valid, counts, 0).astype(np.int32))
        return checks.mask_invalid(valid, sums).reshape(drawn.shape)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        if not math.prod(shape):
            return jnp.zeros(shape, self._float)
        keys = subkeys(key, 2)
        return self._totals(draws_of, keys, self._count._sample(keys[0], shape))

    def _mean(self) -> Array:
        return zero_safe_product(self._count._mean().astype(self._float), self._severity._mean())

    def _variance(self) -> Array:
        mean, variance = (
            v.astype(self._float) for v in (self._count._mean(), self._count._variance())
        )
        return zero_safe_product(mean, self._severity._variance()) + zero_safe_product(
            variance, self._severity._mean() ** 2
        )

    def __repr__(self) -> str:
        return f"compound({self._count!r}, {self._severity!r})"


@public_entry
def compound(count: Distribution | SciPyLaw, severity: Distribution | SciPyLaw) -> Distribution:
    """The sum of `count` independent draws of `severity`, such as a year's claims.

    Draws add draws of the terms: their time follows the number of terms, and their memory follows
    the output. The other methods read a table that an FFT fills when it is first needed.

    Args:
        count: a distribution on the whole numbers from 0.
        severity: the distribution of each term. Draws have a reverse-mode gradient in its
            parameters.

    Returns:
        The distribution, with a `u_error`. Its `log_prob` is the log mass on an atom, such as that
        at 0, and the log density elsewhere.

    Example:
        >>> round(float(js.compound(js.Poisson(10), js.Gamma(2)).ppf(0.995)), 2)
        43.53
    """
    count, severity = as_distribution("count", count), as_distribution("severity", severity)
    if not is_integer(count):
        raise TypeError(
            f"count must be a distribution on the whole numbers, such as Poisson; got {count!r}"
        )
    if not checks.is_traced(lowest := count.support[0]):
        checks.require(
            np.asarray(lowest) >= 0,
            "count must not be negative, but reaches {}",
            np.asarray(lowest),
        )
    checks.broadcast_shape({"count": count.batch_shape, "severity": severity.batch_shape})
    return Compound(_count=count, _severity=severity)
