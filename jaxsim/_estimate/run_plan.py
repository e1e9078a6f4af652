"""Running a plan: one pass over the points of an estimate, eagerly or under a trace."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsim import _checks as checks
from jaxsim._core.bits import Source
from jaxsim._core.layout import drawn_once
from jaxsim._core.words import U32, Words
from jaxsim._estimate.design import Design, Extent
from jaxsim._estimate.points import points
from jaxsim._estimate.progress import in_calls
from jaxsim._functions.traced import Traced
from jaxsim._gradients.score_function import ScoredVariable
from jaxsim._jax.control import for_each, if_any, on_cpu, scan, where_needed
from jaxsim._jax.tiered import tiered
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families
from jaxsim._laws.reparameterisation import gap_marker

T = TypeVar("T")

# Up to this many steps, calling the function and the accumulators apart is as fast as one loop.
_BY_BATCHES_UP_TO = 4


class PassInputs(NamedTuple):
    """The arguments of a compiled pass."""

    key: Words
    function: Traced
    variables: Families[ScoredVariable]
    extent: Extent
    control: Traced | None = None


class Batch(NamedTuple):
    """One step's values. Each list has one entry, or two for antithetic pairs."""

    step: Array
    lengths: Array  # how many cells of each row are in use
    values: list[list[Array]]  # the function's leaves, with shape (rows, columns, ...)
    log_weights: list[Array | None]
    controls: list[Array] | None = None  # with shape (rows, columns, control)

    @property
    def used(self) -> Array:
        """Which cells of the grid are among the n."""
        return jnp.arange(self.values[0][0].shape[1], dtype=U32)[None] < self.lengths[:, None]


class Layout(NamedTuple):
    """All that a pass is compiled for."""

    design: Design
    mesh: Mesh | None


def _placed(tree: T, mesh: Mesh | None, split: bool) -> T:
    """The tree sharded along its first axis if `split`, and else replicated."""
    if mesh is None:
        return tree
    spec = PartitionSpec(mesh.axis_names) if split else PartitionSpec()
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def _on_grid(function: Traced, draws: list[Array]) -> list[Array]:
    """The function's leaves at draws with the axes (rows, columns, ...). Keys come as their words,
    since JAX's key-reuse checker would take padding, or a control, for a second use."""
    pairs = zip(draws, function.program.arguments, strict=True)
    point = [
        jax.random.wrap_key_data(x, impl="threefry2x32") if _is_key(v) else x for x, v in pairs
    ]
    return jax.vmap(jax.vmap(function.leaves_at))(*point)


def _is_key(x: Array | ShapedArray) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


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

        return None, if_any(given[0] < longest, lambda: _on_grid(function, given[1]), blank)

    work = rows * width * function.program.cost()
    leaves = scan(chunk, None, (jnp.arange(count, dtype=U32) * width, list(map(cut, draws))), work)[
        1
    ]
    return [jnp.moveaxis(v, 0, 1).reshape(rows, -1, *v.shape[3:])[:, :columns] for v in leaves]


def evaluate(inputs: PassInputs, layout: Layout, step: Array) -> Batch:
    """The function's leaves on a step's grid, as floats. They are NaN where a draw is invalid."""
    design, mesh = layout
    dtype = checks.default_float()
    source = Source.create(inputs.key, (), dtype)
    lengths = design.lengths(inputs.extent, step)

    def gap_of(variable: ScoredVariable) -> Array | None:
        if variable.scoring == "atoms" and isinstance(variable.law, Distribution):
            return gap_marker(variable.law)
        return None

    def leaves_of(function: Traced, draws: list[Array]) -> list[Array]:
        draws = [jax.random.key_data(x) if _is_key(x) else x for x in draws]
        if design.at_once >= design.rows * design.columns:
            return _on_grid(function, draws)
        return _in_chunks(function, draws, max(design.at_once // design.rows, 1), lengths.max())

    def controls(function: Traced, draws: list[Array]) -> Array:
        leaves = leaves_of(*checks.without_derivative((function, draws)))
        return jnp.concatenate([v.astype(dtype).reshape(*v.shape[:2], -1) for v in leaves], -1)

    def values(draws: list[Array], valid: Array) -> list[Array]:
        leaves = leaves_of(inputs.function, draws)
        if (zero := inputs.variables.sum(inputs.variables.by_group(gap_of))) is not None:
            leaves = [v.astype(dtype) + zero for v in leaves]
        is_valid = jnp.broadcast_to(valid, (design.rows, design.columns))
        return [
            checks.mask_invalid(jnp.expand_dims(is_valid, range(2, v.ndim)), v.astype(dtype))
            for v in leaves
        ]

    def compute() -> tuple[list[list[Array]], list[Array | None], list[Array] | None]:
        row = _placed(jnp.arange(design.rows, dtype=U32), mesh, split=True)
        sets = _placed(
            points(design, inputs.extent, source, inputs.variables, step, row), mesh, split=True
        )
        return (
            [values(drawn.draws, drawn.valid) for drawn in sets],
            [drawn.log_weight for drawn in sets],
            [controls(inputs.control, drawn.draws) for drawn in sets] if inputs.control else None,
        )

    return Batch(step, lengths, *_placed(drawn_once(source, compute), mesh, split=True))


_evaluate = jax.jit(evaluate, static_argnums=1)


class Accumulator(Protocol):
    """A pytree of streaming statistics."""

    # Whether it only counts, so that its state is exact whoever does the arithmetic.
    is_exact: ClassVar[bool]

    @property
    def finished(self) -> Array | None:
        """Whether it wants no more, or None if it always does."""

    def plus(self, design: Design, extent: Extent, batch: Batch) -> Self: ...


A = TypeVar("A", bound=Accumulator)


def _accumulate(layout: Layout, extent: Extent, state: A, batch: Callable[[], Batch]) -> A:
    """The state with a batch added, unless it has finished."""

    def taken() -> A:
        return _placed(state.plus(layout.design, extent, batch()), layout.mesh, split=False)

    return taken() if state.finished is None else where_needed(~state.finished, taken, state)


def _step(inputs: PassInputs, layout: Layout, state: A, step: Array) -> A:
    """Evaluate one step, and add it to the state."""
    return _accumulate(layout, inputs.extent, state, lambda: evaluate(inputs, layout, step))


@functools.partial(tiered, static_argnums=[0])
def _add_batch(layout: Layout, extent: Extent, state: A, batch: Batch) -> A:
    return _accumulate(layout, extent, state, lambda: batch)


@functools.partial(jax.jit, static_argnums=1)
def _advance(inputs: PassInputs, layout: Layout, state: A, start: int, stop: int) -> A:
    """The steps from `start` to `stop`, in one compiled loop."""
    work = layout.design.rows * layout.design.columns
    return for_each(start, stop, lambda i, state: _step(inputs, layout, state, i), state, work)


@functools.partial(jax.jit, static_argnums=(1, 3))
def _all_steps(inputs: PassInputs, layout: Layout, state: A, steps: int) -> A:
    """Every step, as a `scan` that can be differentiated."""
    # A gradient then recomputes each step, and keeps only the sums between steps.
    step = jax.checkpoint(functools.partial(_step, inputs, layout), prevent_cse=False)
    work = layout.design.rows * layout.design.columns
    return scan(
        lambda state, i: (step(state, i), None), state, jnp.arange(steps, dtype=np.int32), work
    )[0]


class Passes(NamedTuple):
    """Runs over the same n points, as often as asked."""

    inputs: PassInputs
    layout: Layout
    accelerated: Design  # in place of the layout's, off a CPU
    n: int
    progress: bool | None
    first: Batch | None = None  # the values of the first step, if they are kept
    on_host: Callable[[PassInputs, Design, int], Batch] | None = None  # in place of `evaluate`

    @property
    def _eager_layout(self) -> Layout:
        on_a_cpu = jax.default_backend() == "cpu"
        return self.layout if on_a_cpu else self.layout._replace(design=self.accelerated)

    def with_first_batch(self) -> "Passes":
        """For several runs. Short eager ones then share one compiled function, and its first step's
        values.
        """
        if (
            self.on_host
            or checks.under_trace(self.inputs)
            or self._eager_layout.design.steps(self.n) > _BY_BATCHES_UP_TO
        ):
            return self
        return self._replace(first=_evaluate(self.inputs, self._eager_layout, np.int32(0)))

    def first_batch(self) -> Batch:
        """The values of the first step."""
        return self.first or self._batch(self.layout, 0)

    def _batch(self, layout: Layout, step: int) -> Batch:
        if self.on_host:
            return self.on_host(self.inputs, layout.design, step)
        return _evaluate(self.inputs, layout, np.int32(step))

    def _advance_by_batches(self, state: A, start: int, stop: int) -> A:
        """`_advance` in Python, reusing the first step's values."""
        add = _add_batch if state.is_exact else _add_batch.compiled
        inputs, layout = self.inputs, self._eager_layout
        for step in range(start, stop):
            if state.finished:
                break
            batch = self._batch(layout, step) if step else self.first_batch()
            state = add(layout, inputs.extent, state, batch)
        return state

    def run(self, state: A) -> A:
        """One pass: the accumulator with all n points added."""
        inputs, layout, n = self.inputs, self.layout, self.n
        if self.on_host or not checks.under_trace((inputs, state)):
            layout = self._eager_layout
            advance = (
                self._advance_by_batches
                if self.first or self.on_host
                else functools.partial(_advance, inputs, layout)
            )
            steps = layout.design.steps(n)
            return in_calls(
                advance, state, steps, self.progress, n, "draws", lambda s: bool(s.finished)
            )
        larger = layout._replace(design=self.accelerated)
        cpu, elsewhere = (
            functools.partial(_all_steps, inputs, v, state, v.design.steps(n))
            for v in (layout, larger)
        )
        return cpu() if larger == layout else on_cpu(cpu, elsewhere)
