"""Systematic, stratified and residual resampling, by counting: each weight's cumulative sum says
where its copies end.

The sums are exact, and are scaled to the number of copies in fixed point with 32 bits of fraction.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import cumulative_search, words
from jaxsim._core.bits import Source
from jaxsim._core.layout import in_groups
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import for_each, on_cpu
from jaxsim._jax.fusion_barrier import barrier
from jaxsim._math.search import take

# An expected number of copies that is this close to a whole one, relatively, is taken for it.
_ROUNDING = 2**-21


def _expected_copies(weights: Array, n: int) -> Words:
    """The cumulative expected number of copies, in fixed point with the whole part in the high
    word. It ends at n.
    """
    edges = cumulative_search.edges_of(weights, scaled=True)
    total = Words(*(barrier(v[-1]) for v in edges))
    goal = words.of(n << 32)
    factor = words.of(0)
    inverse = (1 - 2.0**-20) / words.to_fraction(total, weights.dtype)
    for _ in range(3):  # a division, which gains 19 bits a step from below
        short = words.add(goal, words.negate(words.scale(total, factor)))
        step = jnp.where(short.high <= n, words.to_fraction(short, weights.dtype) * inverse, 0)
        factor = words.add(factor, words.from_fraction(step))
    scaled = words.scale(edges, Words(*map(barrier, factor)))
    return Words(
        *(jnp.where(words.less(edges, total), a, b) for a, b in zip(scaled, goal, strict=True))
    )


def _cumsum(counts: Array) -> Array:
    """`cumsum` of integers, as one native loop on a CPU."""

    def in_turn() -> Array:
        def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total = state[0] + lax.dynamic_index_in_dim(state[1], i, 0, False)
            return total, lax.dynamic_update_index_in_dim(state[1], total, i, 0)

        return for_each(U32(0), U32(len(counts)), add, (jnp.zeros_like(counts[0]), counts))[1]

    return on_cpu(in_turn, lambda: jnp.cumsum(counts, dtype=counts.dtype))


def _ancestors(ends: Array, n: int) -> Array:
    """For each of n positions, the particle whose copies cover it, given where each one's copies end."""
    passed = jnp.zeros(n, np.int32).at[barrier(ends)].add(1, mode="drop", indices_are_sorted=True)
    return _cumsum(passed)


def _in_strata(expected: Words, offsets: Array, n: int) -> Array:
    """The particles hit by one point in each unit stratum. `offsets` has, for each particle, the
    offset of the point in the stratum in which it ends.
    """
    return _ancestors(expected.high + (offsets < expected.low).astype(U32), n)


def systematic(source: Source, weights: Array) -> Array:
    """Systematic resampling: every stratum has the same random offset."""
    offset = barrier(source.with_shape(()).bits().high)
    return _in_strata(_expected_copies(weights, source.size), offset, source.size)


def stratified(source: Source, weights: Array) -> Array:
    """Stratified resampling: each stratum has its own random offset."""
    expected = Words(*map(barrier, _expected_copies(weights, source.size)))
    offsets = in_groups(lambda member: member.single().high, source, source.variates_in_a_block)
    return _in_strata(expected, take(offsets, expected.high), source.size)


def residual(source: Source, weights: Array) -> Array:
    """Residual resampling: the whole part of each expected count, then multinomial draws from the
    fractions.
    """
    n = source.size
    expected = _expected_copies(weights, source.size)
    copies = words.add(expected, words.negate(Words(*(jnp.pad(v[:-1], (1, 0)) for v in expected))))
    part = copies.low.astype(weights.dtype) * 2.0**-32
    slack = jnp.minimum((copies.high + 1).astype(part.dtype) * _ROUNDING, 1 / 4)
    ends = _cumsum(copies.high + (part > 1 - slack).astype(U32))
    part = jnp.where(part > 1 - slack, 0, part)
    # If rounding left copies over and no parts to draw them from, they follow the weights.
    part = jnp.where(part.max() > 0, part / part.max(), weights)
    certain = lax.iota(U32, n) < ends[-1]
    return jnp.where(certain, _ancestors(ends, n), cumulative_search.among_many(part, source))
