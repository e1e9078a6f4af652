"""A user's function of one point, as a pytree."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.typing import DTypeLike

from jaxsim._checks.messages import one_of
from jaxsim._jax.programs import Program, snapshot
from jaxsim._jax.pytree import Pytree
from jaxsim._math.elementary import log


class NotTraceable(TypeError):
    """The function is not written in JAX."""


class Traced(Pytree):
    """A function traced once. What it closed over become leaves, which may be traced themselves."""

    _static = ("program", "structure")
    program: Program
    structure: jax.tree_util.PyTreeDef  # of its value
    constants: list[Array]

    def __init__(
        self, name: str, function: Callable[..., object], *point: jax.ShapeDtypeStruct
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function of one point, got {function!r}")
        try:
            program, constants, structure = snapshot(
                lambda *x: jax.tree.map(jnp.asarray, function(*x)), point, function
            )
        except jax.errors.JAXTypeError as error:
            raise NotTraceable(
                f"{name} must be written with jax.numpy, with jnp.where in place of `if`"
            ) from error
        if not program.results:
            raise TypeError(f"{name} returned nothing")
        self._set(program=program, structure=structure, constants=constants)

    @property
    def result(self) -> ShapedArray:
        """The shape and dtype of the value at one point."""
        return self.program.results[0]

    @property
    def argument(self) -> ShapedArray:
        return self.program.arguments[0]

    def leaves_at(self, *point: Array) -> list[Array]:
        """The leaves of the value at one point."""
        return self.program(*self.constants, *point)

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


class Given(NamedTuple):
    """A function as the user passed it."""

    name: str  # of the argument
    function: Callable[..., object]
    in_logs: bool = False


def plain_or_logs(
    name: str, plain: Callable[..., object] | None, logs: Callable[..., object] | None
) -> Given:
    """Whichever was passed of the arguments `name` and "log" + `name`."""
    return Given(*one_of(**{name: plain, f"log{name}": logs}), in_logs=logs is not None)


class Density(Pytree):
    """An unnormalised density or mass function, given plain or in logs."""

    _static = ("in_logs",)
    in_logs: bool
    function: Traced

    def __init__(self, given: Given, point: jax.ShapeDtypeStruct) -> None:
        name, function, in_logs = given
        traced = Traced(name, function, point)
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
