"""The steps of an estimate whose function runs on the host."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.types import PyTree
from jaxsim._core.bits import Source
from jaxsim._core.words import U32
from jaxsim._estimate.design import Design
from jaxsim._estimate.points import Points, points
from jaxsim._estimate.run_plan import Batch, PassInputs
from jaxsim._functions.host import NO_PATHWISE_GRADIENT, call_on_batch, to_numpy
from jaxsim._functions.traced import Traced
from jaxsim._jax.tracing import when_differentiated

NOT_EAGER = (
    "host=True calls Python between steps, so it cannot run under jit, vmap, scan or a mesh; call "
    "estimate outside them. jax.grad works"
)


def _refuse() -> None:
    raise ValueError(NO_PATHWISE_GRADIENT)


@functools.partial(jax.jit, static_argnums=1)
def _points(inputs: PassInputs, design: Design, step: Array) -> tuple[Array, list[Points]]:
    """The cells in use in each row, and the draws."""
    source = Source.create(inputs.key, (), checks.default_float())
    row = jnp.arange(design.rows, dtype=U32)
    sets = points(design, inputs.extent, source, inputs.variables, step, row)
    when_differentiated(_refuse, [v.draws for v in sets])  # which raises while tracing
    return design.lengths(inputs.extent, step), sets


def stand_in(value: PyTree, arguments: list[jax.ShapeDtypeStruct]) -> Traced:
    """A JAX function with the shapes and dtypes of a host function's value at one draw.

    It reads a draw, so that `report` takes its value for a random one, and warns if that never varies.
    """

    def function(*draws: Array) -> PyTree:
        is_key = jnp.issubdtype(draws[0].dtype, jax.dtypes.prng_key)
        some = (jax.random.key_data(draws[0]) if is_key else draws[0]).sum()
        return jax.tree.map(
            lambda v: jnp.full(v.shape, some, jax.dtypes.canonicalize_dtype(v.dtype)), value
        )

    return Traced("fn", function, *arguments)


class HostSteps:
    """Gives each step's `Batch`. The function meets each of the n points once, and no other.

    Attributes:
        value, control: the shapes of the two functions' values at one draw, after the first step.
    """

    def __init__(
        self, fn: Callable[..., PyTree], control: Callable[..., PyTree] | None, keeps_all: bool
    ) -> None:
        self._functions = {"fn": fn} if control is None else {"fn": fn, "a control": control}
        self._keeps_all = keeps_all  # for quantiles, which take several passes
        self._kept: dict[int, list[list[list[np.ndarray]]]] = {}
        self._shapes: dict[str, PyTree] = {}

    @property
    def value(self) -> PyTree:
        return self._shapes["fn"]

    @property
    def control(self) -> PyTree:
        return self._shapes["a control"]

    def _leaves(self, name: str, drawn: Points, used: np.ndarray, at_once: int) -> list[np.ndarray]:
        """A function's leaves on the grid, with 0 in the cells that are not used."""
        valid = np.broadcast_to(drawn.valid, used.shape)
        if not valid[used].all():
            raise ValueError("a variable has an invalid parameter, so its draws are NaN or -1")
        draws = [to_numpy(x)[used] for x in drawn.draws]
        parts = []
        for start in range(0, len(draws[0]), at_once):
            value = call_on_batch(
                name, self._functions[name], [x[start : start + at_once] for x in draws]
            )
            shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), value)
            first = self._shapes.setdefault(name, shapes)
            if jax.tree.map(lambda v: v.shape, first) != jax.tree.map(lambda v: v.shape, shapes):
                raise ValueError(f"{name} must return the same shapes for each draw in every call")
            parts.append(jax.tree.leaves(value))
        grids = [np.zeros(used.shape + v.shape[1:], checks.default_float()) for v in parts[0]]
        for grid, rows in zip(grids, zip(*parts, strict=True), strict=True):
            with np.errstate(over="ignore"):
                grid[used] = np.concatenate(rows)
        return grids

    def __call__(self, inputs: PassInputs, design: Design, step: int) -> Batch:
        lengths, sets = _points(inputs, design, np.int32(step))
        if (found := self._kept.get(step)) is None:
            fixed_lengths, fixed = checks.without_derivative((lengths, sets))
            if checks.is_traced(fixed):
                raise ValueError(NOT_EAGER)
            used = np.arange(design.columns) < np.asarray(fixed_lengths)[:, None]
            found = [
                [self._leaves(name, v, used, design.at_once) for v in fixed]
                for name in self._functions
            ]
            if self._keeps_all or not step:
                self._kept[step] = found
        controls = [
            np.concatenate([v.reshape(*v.shape[:2], -1) for v in leaves], -1)
            for of_function in found[1:]
            for leaves in of_function
        ]
        step_number, values, controls = jax.device_put((np.int32(step), found[0], controls))
        return Batch(step_number, lengths, values, [v.log_weight for v in sets], controls or None)
