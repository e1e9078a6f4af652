"""Which points an estimate uses, and how they are cut into steps.

A step is a grid of rows and columns. For independent draws a row is a block with a key of its
own, and each step takes new blocks. For Latin hypercube and Sobol points a row is a replicate, and
each step takes more columns of all of them. Either way a point depends on its row and column
alone, and so not on the batch size or the devices.

A `Design` is compiled in. How far the run goes is an `Extent`, which is an argument.
"""

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.sizes import power_of_two
from jaxsim._core.words import U32
from jaxsim._jax.tracing import to_device

Method: TypeAlias = Literal["iid", "antithetic", "stratified", "sobol"]
METHODS: tuple[Method, ...] = get_args(Method)
# Enough for a trustworthy t interval from their spread.
REPLICATES = 32
# Numbers in a step by default: on a CPU, and enough to fill an accelerator.
BATCH, ACCELERATOR_BATCH = 2**18, 2**24
# A step is summed in runs of this many points.
RUN = 64
_TRACE_POINTS = 128
# The least size of an eager step, below which a call costs the same. Each other is four
# times the last.
_LEAST_STEP = 2**8


class Design(NamedTuple):
    """The shape of one step's grid of points, and the method that fills it."""

    method: str
    rows: int
    columns: int
    at_once: int  # most points given to the function together

    @classmethod
    def plan(
        cls,
        method: str,
        n: int,
        block: int,
        batch: int,
        at_once: int,
        devices: int,
        exact: bool,
        replicates: int = REPLICATES,
    ) -> "Design":
        """Steps of about `batch` points, or of fewer if n is less.

        Unless it is `exact`, n counts as the next of a few sizes, so that a new n seldom compiles.
        """
        most = n if exact else _rounded_up(n)
        if method in ("stratified", "sobol"):
            rows = min(replicates, max(n // 2, min(n, 2)))
            columns = min(batch // rows, 2 * -(-most // rows) - 1)
            return cls(method, rows, power_of_two(columns), at_once)
        units = most // 2 if method == "antithetic" else most
        rows = max(batch // block, 1)
        # The first draws of a block are the same however many are made.
        rows = min(rows, -(-units // block))
        block = min(block, -(-units // RUN) * RUN)
        return cls(method, -(-rows // devices) * devices, block, at_once)

    @property
    def replicated(self) -> bool:
        """Whether each row is a replicate, whose spread gives the standard error."""
        return self.method in ("stratified", "sobol")

    @property
    def per_cell(self) -> int:
        """Values of the function in a cell of the grid."""
        return 2 if self.method == "antithetic" else 1

    def steps(self, n: int) -> int:
        """How many steps n points take."""
        return -(-(n // self.per_cell) // (self.rows * self.columns))

    def checkpoints(self, n: int) -> np.ndarray:
        """After how many cells, or columns of replicates, the running mean is recorded."""
        last = -(-n // self.rows) if self.replicated else n // self.per_cell
        return np.round(np.geomspace(min(last, 4), last, _TRACE_POINTS)).astype(np.int64)

    def extent(self, n: int) -> "Extent":
        """n and its checkpoints, as arguments of a compiled step."""
        whole, rest = divmod(n // self.per_cell, self.rows if self.replicated else self.columns)
        if whole > checks.MAX_DRAWS:
            raise ValueError(
                f"n = {n} is beyond the limit for this job, {n // whole * checks.MAX_DRAWS}"
            )
        positions = divmod(self.checkpoints(n) - 1, 1 if self.replicated else self.columns)
        return Extent(*(to_device(np.asarray(v, U32)) for v in (whole, rest, *positions)))

    def lengths(self, extent: "Extent", step: Array) -> Array:
        """How many cells of each row of a step are among the n."""
        row = jnp.arange(self.rows, dtype=U32)
        step = step.astype(U32)
        if self.replicated:
            sizes = extent.whole + (row < extent.rest).astype(U32)
            start = step * self.columns
            return jnp.minimum(jnp.maximum(sizes, start) - start, self.columns)
        block = step * self.rows + row
        return jnp.where(
            block < extent.whole, self.columns, jnp.where(block == extent.whole, extent.rest, 0)
        )

    def checkpoint_positions(self, extent: "Extent") -> tuple[Array, Array]:
        """The step of each checkpoint, and its position among that step's cells or columns."""
        step, place = divmod(
            extent.checkpoint_slices, U32(self.columns if self.replicated else self.rows)
        )
        return step, place if self.replicated else place * self.columns + extent.checkpoint_cells


class Extent(NamedTuple):
    """A number of cells, as whole slices and a rest. A slice is a block, or a column of replicates."""

    whole: Array
    rest: Array
    checkpoint_slices: Array  # the last cell of each checkpoint
    checkpoint_cells: Array


def _rounded_up(n: int) -> int:
    """The next power of 4, and at least `_LEAST_STEP`."""
    return max(4 ** -(-(n - 1).bit_length() // 2), _LEAST_STEP)
