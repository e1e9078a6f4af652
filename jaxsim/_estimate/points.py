"""The draws of one step of an estimate, by each method."""

import functools
import math
from collections.abc import Sequence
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
from jaxsim._estimate.variables import Ready, Scoring, scored_quantile, scored_sample
from jaxsim._functions.traced import Traced
from jaxsim._jax.control import loop
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.level import Level

# Steps of the walk that brings a Feistel network's value into range. Each fails at most 3 in 4,
# or 63 in 64 for the smallest sizes.
_MOST_WALKS = 4096


class Points(NamedTuple):
    draws: list[Array]  # of each variable, with shape (rows, columns, ...)
    log_weight: Array | None  # zeros with the derivative of the scored variables' log probability


def _shuffled(source: Source, stream: Array, index: Array, size: Array) -> Array:
    """A random permutation of [0, size) for each stream: a Feistel network, walked into range."""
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
    axes: slice,
    dimensions: int,
) -> tuple[Array, Array]:
    """Tail probabilities and sides for some coordinates, with shape (rows, columns, axes)."""
    width, step = axes.stop - axes.start, step.astype(U32)
    if design.method == "antithetic":
        block = (step * design.rows + row)[:, None, None]
        index = jnp.arange(design.columns * width, dtype=U32).reshape(1, -1, width)
        index = jnp.broadcast_to(index, (design.rows, design.columns, width))
        return variates.tail(
            source.fork(f"axes {axes.start}").at(index, block).bits(), source.dtype
        )
    start, column = (
        (step * design.columns).reshape(1, 1),
        jnp.arange(design.columns, dtype=U32)[None],
    )
    if design.method == "sobol":
        parts = [(start, checks.MAX_DRAWS), (column, design.columns)]
        return variates.tail(
            coordinate_bits(source, row[:, None], parts, axes, dimensions), source.dtype
        )
    index, size = (
        (start + column)[..., None],
        (extent.whole + (row < extent.rest).astype(U32))[:, None, None],
    )
    stream = (
        row[:, None, None] + design.rows * jnp.arange(axes.start, axes.stop, dtype=U32)[None, None]
    )
    stratum = _shuffled(source, stream, index, size)
    upper = stratum >= size - stratum
    bits = source.fork("jitter").at(jnp.broadcast_to(index, stratum.shape), stream).bits()
    nearer = jnp.where(upper, size - 1 - stratum, stratum).astype(source.dtype)
    p = (nearer + variates.uniform(bits, source.dtype)) / size.astype(source.dtype)
    return jnp.minimum(p, 1 - p), upper ^ (p > 0.5)


def _gathered(drawn: Sequence[tuple[Array, Array | None]]) -> Points:
    scores = [score.sum(axis=range(2, score.ndim)) for _, score in drawn if score is not None]
    total = functools.reduce(lambda a, b: a + b.astype(a.dtype), scores) if scores else None
    return Points(
        [x for x, _ in drawn], None if total is None else total - lax.stop_gradient(total)
    )


def points(
    design: Design,
    extent: Extent,
    source: Source,
    variables: Sequence[Ready],
    scoring: Sequence[Scoring],
    step: Array,
    row: Array,
) -> list[Points]:
    """One step's draws, and for antithetic pairs their mirror images too."""
    if design.method == "iid":
        block = step.astype(U32) * design.rows + row
        drawn: list[tuple[Array, Array | None]] = []
        for i, (variable, how) in enumerate(zip(variables, scoring, strict=True)):
            own = source.fork(f"variable {i}")
            if isinstance(variable, Traced):
                index = lax.broadcasted_iota(U32, (design.rows, design.columns), 1)
                drawn.append((variable(own.at(index, block[:, None]).keys()), None))
            else:
                draw = functools.partial(scored_sample, variable, how, design.columns)
                drawn.append(jax.vmap(draw)(own.at(block, jnp.zeros((), U32)).keys()))
        return [_gathered(drawn)]

    laws = cast(Sequence[Distribution], variables)
    starts = np.cumsum([0, *(math.prod(v.batch_shape + v.event_shape) for v in laws)]).tolist()
    sets: list[list[tuple[Array, Array | None]]] = [[] for _ in range(design.per_cell)]
    for law, how, start, stop in zip(laws, scoring, starts, starts[1:], strict=False):
        shape = (design.rows, design.columns, *law.batch_shape, *law.event_shape)
        p, upper = (
            v.reshape(shape)
            for v in _levels(design, extent, source, step, row, slice(start, stop), starts[-1])
        )
        for own_set, side in zip(sets, (upper, ~upper), strict=False):
            own_set.append(scored_quantile(law, how, Level.of(p.astype(law._float), side)))
    return list(map(_gathered, sets))
