"""One pass over the points of an estimate, eagerly or under a trace."""

import functools
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsim import _checks as checks
from jaxsim._core.bits import Source
from jaxsim._core.words import U32, Words
from jaxsim._estimate import scores
from jaxsim._estimate.design import Design, Extent
from jaxsim._estimate.points import points
from jaxsim._estimate.progress import in_calls
from jaxsim._estimate.variables import Ready, Scoring, trusted
from jaxsim._functions.traced import Traced
from jaxsim._jax.control import for_each, if_any, on_cpu, scan, where_needed
from jaxsim._jax.fusion import materialised
from jaxsim._laws.protocol.distribution import Distribution

T = TypeVar("T")


class Job(NamedTuple):
    key: Words
    function: Traced
    variables: list[Ready]
    extent: Extent


class Batch(NamedTuple):
    """One step's values. Each list has one entry, or two for antithetic pairs."""

    step: Array
    lengths: Array  # how many cells of each row are in use
    values: list[list[Array]]  # the function's leaves, with shape (rows, columns, ...)
    log_weights: list[Array | None]

    @property
    def used(self) -> Array:
        return jnp.arange(self.values[0][0].shape[1], dtype=U32)[None] < self.lengths[:, None]


class Layout(NamedTuple):
    """All that a pass is compiled for."""

    design: Design
    scoring: tuple[Scoring, ...]
    mesh: Mesh | None


def _placed(tree: T, mesh: Mesh | None, split: bool) -> T:
    if mesh is None:
        return tree
    spec = PartitionSpec(mesh.axis_names) if split else PartitionSpec()
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def _in_chunks(function: Traced, draws: list[Array], width: int, longest: Array) -> list[Array]:
    """The function's leaves, this many columns at a time, skipping those that no row uses."""
    rows, columns = draws[0].shape[:2]
    count = -(-columns // width)

    def cut(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0), (0, count * width - columns), *[(0, 0)] * (x.ndim - 2)], "edge")
        return jnp.moveaxis(x.reshape(rows, count, width, *x.shape[2:]), 1, 0)

    def chunk(_: None, given: tuple[Array, list[Array]]) -> tuple[None, list[Array]]:
        def blank() -> list[Array]:
            return [jnp.zeros((rows, width, *v.shape), v.dtype) for v in function.program.results]

        return None, if_any(
            given[0] < longest, lambda: jax.vmap(jax.vmap(function.leaves_at))(*given[1]), blank
        )

    work = rows * width * function.program.cost()
    leaves = scan(chunk, None, (jnp.arange(count, dtype=U32) * width, list(map(cut, draws))), work)[
        1
    ]
    return [jnp.moveaxis(v, 0, 1).reshape(rows, -1, *v.shape[3:])[:, :columns] for v in leaves]


def evaluate(job: Job, layout: Layout, step: Array) -> Batch:
    """The function's leaves on a step's grid, as floats. A marked draw makes them NaN."""
    (design, scoring, mesh), dtype = layout, checks.default_float()
    source, lengths = Source.create(job.key, (), dtype), design.lengths(job.extent, step)

    def values(draws: list[Array]) -> list[Array]:
        if design.at_once >= design.rows * design.columns:
            leaves = jax.vmap(jax.vmap(job.function.leaves_at))(*draws)
        else:
            leaves = _in_chunks(
                job.function, draws, max(design.at_once // design.rows, 1), lengths.max()
            )
        for law, how in zip(job.variables, scoring, strict=True):
            if how == "atoms" and isinstance(law, Distribution):
                missed = jnp.asarray(scores.missed_mass(law), dtype)
                leaves = [v.astype(dtype) + missed for v in leaves]
        sound = functools.reduce(jnp.logical_and, map(trusted, job.variables, draws))
        sound = jnp.broadcast_to(sound, (design.rows, design.columns))
        return [
            checks.mark(jnp.expand_dims(sound, range(2, v.ndim)), v.astype(dtype)) for v in leaves
        ]

    def compute() -> tuple[list[list[Array]], list[Array | None]]:
        row = _placed(jnp.arange(design.rows, dtype=U32), mesh, split=True)
        sets = _placed(
            points(design, job.extent, source, job.variables, scoring, step, row), mesh, split=True
        )
        return [values(own.draws) for own in sets], [own.log_weight for own in sets]

    return Batch(step, lengths, *_placed(materialised(compute, source.key.high), mesh, split=True))


class Accumulator(Protocol):
    """A pytree that takes in batches."""

    @property
    def finished(self) -> Array | None:
        """Whether it wants no more, or None if it always does."""

    def plus(self, design: Design, extent: Extent, batch: Batch) -> Self: ...


A = TypeVar("A", bound=Accumulator)


def _step(job: Job, layout: Layout, state: A, step: Array) -> A:
    def taken() -> A:
        new = state.plus(layout.design, job.extent, evaluate(job, layout, step))
        return _placed(new, layout.mesh, split=False)

    return taken() if state.finished is None else where_needed(~state.finished, taken, state)


@functools.partial(jax.jit, static_argnums=1)
def _advance(job: Job, layout: Layout, state: A, start: int, stop: int) -> A:
    work = layout.design.rows * layout.design.columns
    return for_each(start, stop, lambda i, state: _step(job, layout, state, i), state, work)


@functools.partial(jax.jit, static_argnums=(1, 3))
def _all_steps(job: Job, layout: Layout, state: A, steps: int) -> A:
    # A gradient then recomputes each step, and keeps only the sums between steps.
    step = jax.checkpoint(functools.partial(_step, job, layout), prevent_cse=False)
    work = layout.design.rows * layout.design.columns
    return scan(
        lambda state, i: (step(state, i), None), state, jnp.arange(steps, dtype=np.int32), work
    )[0]


class Passes(NamedTuple):
    """Runs over the same n points, as often as asked."""

    job: Job
    layout: Layout
    accelerated: Design  # in place of the layout's, off a CPU
    n: int
    progress: bool | None

    def run(self, state: A) -> A:
        job, layout, n = self.job, self.layout, self.n
        larger = layout._replace(design=self.accelerated)
        if not checks.under_trace((job, state)):
            layout = layout if jax.default_backend() == "cpu" else larger
            advance = functools.partial(_advance, job, layout)
            return in_calls(
                advance,
                state,
                layout.design.steps(n),
                self.progress,
                n,
                "draws",
                lambda s: bool(s.finished),
            )
        cpu, elsewhere = (
            functools.partial(_all_steps, job, v, state, v.design.steps(n))
            for v in (layout, larger)
        )
        return cpu() if larger == layout else on_cpu(cpu, elsewhere)
