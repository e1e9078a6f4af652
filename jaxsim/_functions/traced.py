"""A user's function of one point, as a pytree."""

import contextlib
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.typing import DTypeLike

from jaxsim._checks.messages import one_of
from jaxsim._checks.types import PyTree
from jaxsim._jax.programs import Program, snapshot
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.serialization import FORMAT, by_public_name, from_stored, to_stored, with_advice
from jaxsim._jax.tracing import outside_any_trace
from jaxsim._math.elementary import log

_SAMPLE_POINTS = (-1.3, 0.37, 0.9, 2.0, 41.0)


class NotTraceable(TypeError):
    """The function is not written in JAX."""


@contextlib.contextmanager
def written_in_jax(name: str) -> Iterator[None]:
    """Turn JAX's errors about concrete values into a `NotTraceable` that names the argument."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise NotTraceable(
            f"{name} must be written with jax.numpy, with jnp.where in place of `if`"
        ) from error


def key_type() -> jax.ShapeDtypeStruct:
    """The shape and dtype of a key."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


class Traced(Pytree):
    """A function traced once. Its Python floats and the arrays that it closed over become leaves,
    which may be traced themselves."""

    _static = ("program", "structure", "_exact")
    program: Program
    structure: jax.tree_util.PyTreeDef  # of its value
    constants: list[Array]
    _exact: bool

    def __init__(
        self,
        name: str,
        function: Callable[..., object],
        *point: jax.ShapeDtypeStruct,
        exact: bool = False,
    ) -> None:
        """With `exact`, matrix products keep full precision, where a GPU or TPU would cut it."""
        if not callable(function):
            raise TypeError(f"{name} must be a function of one point, got {function!r}")
        with (
            written_in_jax(name),
            jax.default_matmul_precision("highest") if exact else contextlib.nullcontext(),
        ):
            program, constants, structure = snapshot(
                lambda *x: jax.tree.map(jnp.asarray, function(*x)), point, function
            )
        if not program.results:
            raise TypeError(f"{name} returned nothing")
        self._set(program=program, structure=structure, constants=constants, _exact=exact)

    def _retrace(self) -> "Traced":
        """A fresh trace of the same Python function."""
        return self._traced(self.program.source, self._argument_types(), self._exact)

    def _argument_types(self) -> list[tuple[tuple[int, ...], np.dtype | None]]:
        """The shape and dtype of each argument, with None for a key."""
        return [
            (v.shape, v.dtype if isinstance(v.dtype, np.dtype) else None)
            for v in self.program.arguments
        ]

    def _fingerprint(self) -> list[np.ndarray]:
        """The function's values at a few fixed points, by which a pickle can tell that it has changed."""
        if any(dtype is None for _, dtype in self._argument_types()):
            return []  # the draws from a key may change between releases
        points = (
            [jnp.full(shape, x).astype(dtype) for shape, dtype in self._argument_types()]
            for x in _SAMPLE_POINTS
        )
        return [np.asarray(v, np.float64) for point in points for v in self.leaves_at(*point)]

    def __reduce__(self) -> tuple[object, ...]:
        source = self.program.source
        with outside_any_trace():
            again = self._retrace()
            count = self.program.floats
            floats, arrays = self.constants[:count], self.constants[count:]
            pairs = zip(floats, again.constants, strict=False)
            same = (np.equal(np.asarray(a), np.asarray(b)).all() for a, b in pairs)
            if again.program != self.program or not all(same):
                raise pickle.PicklingError(
                    f"{source!r} has changed since this object was built from it; build it again"
                )
            # The floats are in the function's code. They have a shape if `vmap` built the object.
            samples = self._replace(constants=[*again.constants[:count], *arrays])._fingerprint()
            batch = floats[0].shape if floats else ()
            stored = (self._argument_types(), self._exact, to_stored(arrays), samples, batch)
        return _trace_again, (FORMAT, with_advice(by_public_name(source)), *stored)

    @classmethod
    def _traced(
        cls,
        source: Callable[..., object],
        points: Sequence[tuple[tuple[int, ...], np.dtype | None]],
        exact: bool,
    ) -> "Traced":
        """Trace a function at arguments described as in `_argument_types`."""
        shapes = (
            key_type() if dtype is None else jax.ShapeDtypeStruct(shape, dtype)
            for shape, dtype in points
        )
        return cls("the stored function", source, *shapes, exact=exact)

    @property
    def result(self) -> ShapedArray:
        """The shape and dtype of the value at one point."""
        return self.program.results[0]

    @property
    def argument(self) -> ShapedArray:
        return self.program.arguments[0]

    def leaves_at(self, *point: Array) -> list[Array]:
        """The leaves of the value at one point."""
        return [jnp.asarray(v) for v in self.program(*self.constants, *point)]

    def unflattened(self, row: Array) -> PyTree:
        """Values along a last axis, in the structure of the function's."""
        shapes = [v.shape for v in self.program.results]
        parts = jnp.split(row, np.cumsum([math.prod(s) for s in shapes[:-1]], dtype=int), -1)
        pairs = zip(parts, shapes, strict=True)
        return self.structure.unflatten(v.reshape(row.shape[:-1] + s) for v, s in pairs)

    def partial(self, values: Sequence[Array]) -> "Traced":
        """The function of its later arguments, given these."""
        program = self.program.with_constants(len(self.constants) + len(values))
        return self._replace(program=program, constants=[*self.constants, *values])

    @property
    def table_length(self) -> int:
        """The length of the longest array that it looks values up in, or 0."""
        indexes = any(name in ("gather", "dynamic_slice") for name, _ in self.program.operations())
        return max((c.shape[0] for c in self.constants if c.ndim), default=0) if indexes else 0

    def __call__(self, x: Array) -> Array:
        """The values at points along any leading axes."""
        point = self.argument

        def call(x: Array) -> Array:
            return self.leaves_at(x)[0]

        for _ in range(x.ndim - point.ndim):
            call = jax.vmap(call)
        return call(x if x.dtype == point.dtype else x.astype(point.dtype))


def _trace_again(
    version: int,
    source: tuple[object, Callable[..., object]],
    points: Sequence[tuple[tuple[int, ...], np.dtype | None]],
    exact: bool,
    constants: PyTree,
    samples: list[np.ndarray],
    batch: tuple[int, ...] = (),
) -> Traced:
    """A stored `Traced`. Pickles name this function."""
    constants = from_stored(version, constants)
    with outside_any_trace():
        fresh = Traced._traced(source[1], points, exact)
        constants = [*fresh.constants[: fresh.program.floats], *constants]
        fits = [(c.shape, c.dtype) for c in fresh.constants] == [
            (c.shape, c.dtype) for c in constants
        ]
        traced = fresh._replace(constants=constants) if fits else fresh
        if not all(
            np.allclose(a, b, 1e-3, 0, True)
            for a, b in zip(traced._fingerprint(), samples, strict=True)
        ):
            raise pickle.UnpicklingError(
                f"{source[1]!r} no longer gives the values that it had when this object was stored"
            )
        count = traced.program.floats
        floats = [jnp.broadcast_to(v, batch) for v in traced.constants[:count]]
    return traced._replace(constants=[*floats, *traced.constants[count:]])


class UserFunction(NamedTuple):
    """A function as the user passed it."""

    name: str  # of the argument
    function: Callable[..., object]
    in_logs: bool = False
    smooth: bool = False  # known to have no narrow peaks or jumps


def plain_or_logs(
    name: str, plain: Callable[..., object] | None, logs: Callable[..., object] | None
) -> UserFunction:
    """Whichever one the user passed of a function, such as `pdf`, and its log, such as `logpdf`."""
    return UserFunction(*one_of(**{name: plain, f"log{name}": logs}), in_logs=logs is not None)


class Density(Pytree):
    """An unnormalised density or mass function, given plain or in logs."""

    _static = ("in_logs",)
    in_logs: bool
    function: Traced

    def __init__(self, given: UserFunction, point: jax.ShapeDtypeStruct) -> None:
        name, function, in_logs, _ = given
        traced = Traced(name, function, point, exact=True)
        if traced.result.size != 1 or len(traced.program.results) > 1:
            raise ValueError(
                f"{name} must return one number for a point of shape {point.shape}, got shape "
                f"{traced.result.shape}; use jax.vmap for a batch of parameters"
            )
        self._set(in_logs=in_logs, function=traced)

    def value(self, x: Array, dtype: DTypeLike) -> Array:
        """What the user's function returns."""
        value = self.function(x)
        return value.reshape(value.shape[: value.ndim - self.function.result.ndim]).astype(dtype)

    def log(self, x: Array, dtype: DTypeLike) -> Array:
        """The log density, which is NaN where a plain density is negative."""
        return self.value(x, dtype) if self.in_logs else log(self.value(x, dtype))
