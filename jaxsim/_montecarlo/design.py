"""Which points an estimate uses, and how they are cut into steps.

A step is a grid of rows and columns. For independent draws a row is a block with a key of its
own, and each step takes new blocks. For Latin hypercube and Sobol points a row is a replicate, and
each step takes more columns of all of them. Either way a point depends on its row and column
alone, and so not on the batch size or the devices.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.words import U32
from jaxsim._distributions.base import invert
from jaxsim._distributions.level import Level
from jaxsim._functions.traced import Traced
from jaxsim._jax.control import loop
from jaxsim._montecarlo.sobol import coordinate_bits

METHODS = ("iid", "antithetic", "stratified", "sobol")
# Enough for a trustworthy t interval from their spread.
_REPLICATES = 32
# Numbers in a block: enough for a sampler to build a table. And in a step, by default.
_BLOCK, _BATCH = 2**16, 2**19
# At least this many blocks, where n allows, since the trace is taken between blocks.
_BLOCKS = 256
_TRACE_POINTS = 128


class Design(NamedTuple):
    method: str
    n: int  # values of the function
    rows: int
    columns: int
    at_once: int  # most points given to the function together

    @classmethod
    def plan(
        cls, method: str, n: int, batch_size: int | None, inputs: int, outputs: int, devices: int
    ) -> "Design":
        batch = batch_size or max(_BATCH // max(inputs // 4, outputs, 1), 1) * devices
        if method in ("stratified", "sobol"):
            rows = min(_REPLICATES, max(n // 2, min(n, 2)))
            return cls(method, n, rows, min(max(batch // rows, 1), -(-n // rows)), batch)
        units = n // 2 if method == "antithetic" else n
        widest = min(units // _BLOCKS, _BLOCK // max(inputs // 4, outputs, 1))
        columns = 2 ** (max(widest, 1).bit_length() - 1)
        rows = min(max(batch // columns, 1), -(-units // columns))
        return cls(method, n, -(-rows // devices) * devices, columns, batch)

    @property
    def replicated(self) -> bool:
        return self.method in ("stratified", "sobol")

    @property
    def units(self) -> int:
        """Cells of the grids that are in use. An antithetic cell holds two values."""
        return self.n // 2 if self.method == "antithetic" else self.n

    @property
    def slices(self) -> tuple[int, int]:
        """Steps take slices (rows, or columns of replicates): how many a step, and their size."""
        return (self.columns, self.rows) if self.replicated else (self.rows, self.columns)

    @property
    def steps(self) -> int:
        return -(-self.units // (self.rows * self.columns))

    def checkpoints(self) -> np.ndarray:
        """The numbers of slices after which the running mean is recorded."""
        last = -(-self.units // self.slices[1])
        return np.unique(np.round(np.geomspace(1, last, _TRACE_POINTS)).astype(np.int64))

    def in_use(self, step: Array) -> Array:
        """Which cells of a step's grid are among the n."""
        count, size = self.slices
        whole, rest = divmod(self.units, size)
        number = (step.astype(U32) * count + jnp.arange(count, dtype=U32))[:, None]
        used = (number < U32(whole)) | ((number == U32(whole)) & (jnp.arange(size) < rest)[None])
        return used.T if self.replicated else used


def _shuffled(source: Source, stream: Array, index: Array, size: Array, most: int) -> Array:
    """A random permutation of [0, size) for each stream: a Feistel network, walked into range."""
    half = max(((most - 1).bit_length() + 1) // 2, 3)
    mask = U32(2**half - 1)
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
    x = loop(walk, (index, index < size), 256 + min(4**half, 4096))[0]
    return (x + seeds[-1] % size) % size  # the rotation makes each value uniform


def _levels(
    design: Design, source: Source, step: Array, row: Array, axes: slice, dimensions: int
) -> tuple[Array, Array]:
    """Tail probabilities and sides for some coordinates, with shape (rows, columns, axes)."""
    column = jnp.arange(design.columns, dtype=U32)[None]
    width = axes.stop - axes.start
    if design.method == "antithetic":
        block = (step.astype(U32) * design.rows + row)[:, None, None]
        index = jnp.arange(design.columns * width, dtype=U32).reshape(1, -1, width)
        index = jnp.broadcast_to(index, (design.rows, design.columns, width))
        return variates.tail(
            source.fork(f"axes {axes.start}").at(index, block).bits(), source.dtype
        )
    index, (least, longer) = (
        step.astype(U32) * design.columns + column,
        divmod(design.n, design.rows),
    )
    if design.method == "sobol":
        return variates.tail(
            coordinate_bits(source, row[:, None], index, least + (longer > 0), axes, dimensions),
            source.dtype,
        )
    size = (U32(least) + (row < longer).astype(U32))[:, None, None]
    stream = (
        row[:, None, None] + design.rows * jnp.arange(axes.start, axes.stop, dtype=U32)[None, None]
    )
    stratum = _shuffled(source, stream, index[..., None], size, design.n // design.rows + 1)
    upper = stratum >= size - stratum
    bits = (
        source.fork("jitter").at(jnp.broadcast_to(index[..., None], stratum.shape), stream).bits()
    )
    nearer = jnp.where(upper, size - 1 - stratum, stratum).astype(source.dtype)
    p = (nearer + variates.uniform(bits, source.dtype)) / size.astype(source.dtype)
    return jnp.minimum(p, 1 - p), upper ^ (p > 0.5)


def points(
    design: Design, source: Source, variables: Sequence[Any], step: Array, row: Array
) -> list[list[Array]]:
    """One step's draws of each variable, and for antithetic pairs their mirror images too."""
    if design.method == "iid":
        block, draws = step.astype(U32) * design.rows + row, []
        for i, variable in enumerate(variables):
            own = source.fork(f"variable {i}")
            if isinstance(variable, Traced):
                index = jnp.broadcast_to(
                    jnp.arange(design.columns, dtype=U32)[None], (design.rows, design.columns)
                )
                draws.append(variable(own.at(index, block[:, None]).keys()))
            else:
                keys = own.at(block, jnp.zeros((), U32)).keys()
                draws.append(jax.vmap(lambda key, v=variable: v.sample(key, design.columns))(keys))
        return [draws]

    starts = np.cumsum([0, *(math.prod(v.batch_shape) for v in variables)]).tolist()
    sets: list[list[Array]] = [[], []] if design.method == "antithetic" else [[]]
    for variable, start, stop in zip(variables, starts, starts[1:], strict=False):
        shape = (design.rows, design.columns, *variable.batch_shape)
        p, upper = (
            v.reshape(shape)
            for v in _levels(design, source, step, row, slice(start, stop), starts[-1])
        )
        for draws, side in zip(sets, (upper, ~upper), strict=False):
            draws.append(invert(variable, Level.of(p.astype(variable._float), side), False))
    return sets
