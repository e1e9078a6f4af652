"""The draws of one step of an estimate, by each method."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.sobol import coordinate_bits
from jaxsim._core.words import U32
from jaxsim._estimate.design import Design, Extent
from jaxsim._estimate.variables import draws_are_valid
from jaxsim._functions.traced import Traced
from jaxsim._gradients.model import offsets
from jaxsim._gradients.score_function import ScoredVariable
from jaxsim._jax.control import loop
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families
from jaxsim._laws.protocol.tail_prob import TailProb
from jaxsim._laws.scores import Scored

# Steps of the walk that brings a Feistel network's value into range. Each fails at most 3 in 4,
# or 63 in 64 for the smallest sizes.
_MOST_WALKS = 4096
# All variables share these streams, and differ by a counter. A new name would
# change every estimate.
_IID_STREAM, _PAIRS_STREAM = "variable 0", "axes 0"


class Points(NamedTuple):
    """The draws of one step."""

    draws: list[Array]  # of each variable, with shape (rows, columns, ...)
    log_weight: Array | None  # zeros with the derivative of the scored variables' log probability
    valid: Array  # where no variable's draw is invalid


def _shuffled(source: Source, stream: Array, index: Array, size: Array) -> Array:
    """A random permutation of [0, size) for each stream, by a Feistel network with cycle walking."""
    half = jnp.maximum((33 - lax.clz(size.max() - 1)) // 2, 3)
    mask = (1 << half) - 1
    seeds = [
        word for name in "abc" for word in source.fork(name).at(stream, jnp.zeros((), U32)).bits()
    ]

    def walk(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        x, pending = state
        left, right = x >> half, x & mask
        for seed in seeds[:-1]:
            mixed = (right ^ seed) * U32(0x9E3779B9)
            left, right = right, left ^ (((mixed ^ (mixed >> 15)) * U32(0x6A09E667)) >> (32 - half))
        x = jnp.where(pending, (left << half) | right, x)
        return (x, pending & (x >= size)), pending & (x >= size)

    index = jnp.broadcast_to(index, jnp.broadcast_shapes(index.shape, stream.shape))
    x = loop(walk, (index, index < size), _MOST_WALKS)[0]
    return (x + seeds[-1] % size) % size  # the rotation makes each value uniform


def _levels(
    design: Design,
    extent: Extent,
    source: Source,
    step: Array,
    row: Array,
    axes: Array | np.ndarray,
    dimensions: int,
) -> tuple[Array, Array]:
    """Antithetic, Sobol or Latin hypercube uniforms for some coordinates, as tail probabilities and
    sides with shape (rows, columns, axes).
    """
    axes = axes.astype(U32)
    step = step.astype(U32)
    if design.method == "antithetic":
        block = (step * design.rows + row)[:, None, None]
        index = jnp.arange(design.columns, dtype=U32)[:, None] * dimensions + axes[None]
        index = jnp.broadcast_to(index, (design.rows, *index.shape))
        return variates.tail(source.fork(_PAIRS_STREAM).at(index, block).bits(), source.dtype)
    start = (step * design.columns).reshape(1, 1)
    column = jnp.arange(design.columns, dtype=U32)[None]
    if design.method == "sobol":
        parts = [(start, checks.MAX_DRAWS), (column, design.columns)]
        return variates.tail(
            coordinate_bits(source, row[:, None], parts, axes, dimensions), source.dtype
        )
    index = (start + column)[..., None]
    size = (extent.whole + (row < extent.rest).astype(U32))[:, None, None]
    stream = row[:, None, None] + design.rows * axes[None, None]
    stratum = _shuffled(source, stream, index, size)
    upper = stratum >= size - stratum
    bits = source.fork("jitter").at(jnp.broadcast_to(index, stratum.shape), stream).bits()
    nearer = jnp.where(upper, size - 1 - stratum, stratum).astype(source.dtype)
    p = (nearer + variates.uniform(bits, source.dtype)) / size.astype(source.dtype)
    return jnp.minimum(p, 1 - p), upper ^ (p > 0.5)


def _independent(
    design: Design, source: Source, block: Array, variable: ScoredVariable, i: Array
) -> Scored:
    """Independent draws of the variable with index i, for the blocks of a step."""
    law = variable.law
    source = source.fork(_IID_STREAM)
    i = jnp.asarray(i, U32)
    if isinstance(law, Traced):
        index = lax.broadcasted_iota(U32, (design.rows, design.columns), 1)
        return law(source.nested(i).at(index, block[:, None]).keys()), None
    return jax.vmap(lambda key: variable.sample(key, design.columns))(source.at(block, i).keys())


def _size(variable: ScoredVariable) -> int:
    """How many uniforms one draw of the variable takes."""
    law = variable.law
    return math.prod(law.batch_shape + law.event_shape) if isinstance(law, Distribution) else 0


def points(
    design: Design,
    extent: Extent,
    source: Source,
    variables: Families[ScoredVariable],
    step: Array,
    row: Array,
) -> list[Points]:
    """One step's draws, and for antithetic pairs their mirror images too."""

    def finished(
        variable: ScoredVariable, x: Array, score: Array | None
    ) -> tuple[Array | None, ...]:
        total = None if score is None else score.sum(axis=range(2, score.ndim))
        return x, total, draws_are_valid(variable.law, x)

    def independent(variable: ScoredVariable, i: Array) -> list[tuple[Array | None, ...]]:
        if design.replicated:  # where only a `Key` is drawn so, and a row goes on from step to step
            column = step.astype(U32) * design.columns + jnp.arange(design.columns, dtype=U32)
            index = jnp.broadcast_to(column, (design.rows, design.columns))
            keys = (
                source.fork(_IID_STREAM).nested(jnp.asarray(i, U32)).at(index, row[:, None]).keys()
            )
            return [finished(variable, keys, None)]
        block = step.astype(U32) * design.rows + row
        return [finished(variable, *_independent(design, source, block, variable, i))]

    def inverted(
        variable: ScoredVariable, i: Array, start: Array
    ) -> list[tuple[Array | None, ...]]:
        if isinstance(variable.law, Traced):  # a `Key`, which an antithetic pair shares
            return independent(variable, i) * design.per_cell
        law = cast(Distribution, variable.law)
        shape = (design.rows, design.columns, *law.batch_shape, *law.event_shape)
        axes = start[None] + np.arange(_size(variable), dtype=np.int32)
        p, upper = (
            v.reshape(shape) for v in _levels(design, extent, source, step, row, axes, sum(sizes))
        )
        levels = [
            TailProb.of(p.astype(law._float), side) for side in (upper, ~upper)[: design.per_cell]
        ]
        return [finished(variable, *variable.quantile(v)) for v in levels]

    size = design.rows * design.columns
    if design.method == "iid":
        groups = variables.by_group(independent, np.arange(len(variables), dtype=U32), size=size)
    else:
        sizes = variables.per_member(list(map(_size, variables.representatives())))
        groups = variables.by_group(
            inverted, np.arange(len(variables), dtype=U32), offsets(sizes), size=size
        )
    found = []
    for drawn in zip(*groups, strict=True):
        draws, scores, valid = zip(*drawn, strict=True)
        total = variables.sum(scores)
        log_weight = None if total is None else total - lax.stop_gradient(total)
        found.append(Points(variables.unstack(draws), log_weight, variables.all(valid)))
    return found
