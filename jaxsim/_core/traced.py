"""A user's function of one point, as a pytree."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxsim._core import varying
from jaxsim._core.elementary import log
from jaxsim._core.pytree import Pytree

_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule")
_ARITHMETIC = frozenset(
    [
        "add",
        "sub",
        "mul",
        "div",
        "neg",
        "abs",
        "max",
        "min",
        "sqrt",
        "square",
        "integer_pow",
        "floor",
        "ceil",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "and",
        "or",
        "not",
        "select_n",
        "convert_element_type",
        "broadcast_in_dim",
        "jit",
        "custom_jvp_call",
    ]
)


class NotTraceable(TypeError):
    """The function is not written in JAX."""


def _fingerprint(value: Any) -> Any:
    """A hashable that is equal for programs, or parts of them, that compute the same thing."""
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint((value.jaxpr, *value.consts))
    if isinstance(value, core.Jaxpr):
        names: dict[Any, int] = {}

        def named(variables: Any) -> tuple[Any, ...]:
            return tuple(
                (
                    _fingerprint(np.asarray(v.val))
                    if isinstance(v, core.Literal)
                    else names.setdefault(v, len(names)),
                    v.aval,
                )
                for v in variables
            )

        def settings(params: dict[str, Any]) -> Any:
            # Derivative rules are new objects in each trace. The code they belong to is compared.
            return tuple((k, _fingerprint(v)) for k, v in params.items() if k not in _RULES)

        inputs = named((*value.constvars, *value.invars))
        steps = tuple(
            (e.primitive, named(e.invars), named(e.outvars), settings(e.params)) for e in value.eqns
        )
        return inputs, steps, named(value.outvars)
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return value if isinstance(value, Hashable) and not isinstance(value, Array) else id(value)


def _steps(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> Iterator[Any]:
    """The equations of a program and of all that it calls."""
    for step in jaxpr.eqns:
        yield step
        for value in jax.tree.leaves(step.params):
            if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
                yield from _steps(value)


class _Program:
    """A jaxpr that equals a fresh trace of the same code, so that `jit` compiles it once."""

    def __init__(self, jaxpr: core.Jaxpr, results: Any, code: Any) -> None:
        self.jaxpr, self.results = jaxpr, results
        self._identity = (code, results, _fingerprint(jaxpr))
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._identity == other._identity)


class Traced(Pytree):
    """A function traced once. What it closed over become leaves, which may be traced themselves."""

    _static = ("program",)
    program: _Program
    constants: list[Array]

    def __init__(self, name: str, function: Callable[..., Any], *point: Any) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function of one point, got {function!r}")

        # A new wrapper each time: JAX's cache would miss a change in a global that it reads.
        def wrapper(*point: Array) -> Any:
            return jax.tree.map(jnp.asarray, function(*point))

        try:
            closed, shapes = jax.make_jaxpr(wrapper, return_shape=True)(*point)
        except jax.errors.JAXTypeError as error:
            raise NotTraceable(
                f"{name} must be written with jax.numpy, with jnp.where in place of `if`"
            ) from error
        if axes := varying.axes_of(*closed.consts):  # its points will vary as its constants do
            examples = (varying.vary(jnp.zeros(p.shape, p.dtype), axes) for p in point)
            closed = jax.make_jaxpr(wrapper)(*examples)
        if not closed.out_avals:
            raise TypeError(f"{name} returned nothing")
        code = getattr(function, "__code__", type(function))
        self._set(
            program=_Program(closed.jaxpr, jax.tree.structure(shapes), code),
            constants=list(closed.consts),
        )

    @property
    def jaxpr(self) -> core.Jaxpr:
        return self.program.jaxpr

    @property
    def result(self) -> Any:
        """The shape and dtype of the value at one point."""
        return self.jaxpr.outvars[0].aval

    @property
    def argument(self) -> Any:
        return self.jaxpr.invars[0].aval

    def leaves_at(self, *point: Array) -> list[Array]:
        """The leaves of the value at one point."""
        jaxpr, count = self.jaxpr, len(self.constants)

        def run(*values: Array) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])

        types = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
        return varying.as_traced(run, types, [*self.constants, *point])

    @property
    def is_arithmetic(self) -> bool:
        """Whether it works on single numbers with operations that a CPU has in vector form."""

        def plain(step: Any) -> bool:
            name, results = step.primitive.name, [v.aval for v in step.outvars]
            single = name in ("exp", "log") and results[0].dtype == np.float32
            return (name in _ARITHMETIC or single) and not any(v.shape for v in results)

        return not self.argument.shape and all(map(plain, _steps(self.jaxpr)))

    @property
    def table_length(self) -> int:
        """The length of the longest array that it looks values up in, or 0."""
        indexes = any(e.primitive.name in ("gather", "dynamic_slice") for e in _steps(self.jaxpr))
        return max((c.shape[0] for c in self.constants if c.ndim), default=0) if indexes else 0

    def __call__(self, x: Array) -> Array:
        """The values at points along any leading axes."""
        point = self.argument

        def call(x: Array) -> Array:
            return self.leaves_at(x)[0]

        for _ in range(x.ndim - point.ndim):
            call = jax.vmap(call)
        return call(x if x.dtype == point.dtype else x.astype(point.dtype))


def one_of(**choices: Any) -> tuple[str, Any]:
    """The name and value of the only argument that was given."""
    given = [(name, value) for name, value in choices.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"pass exactly one of {' and '.join(choices)}")
    return given[0]


class Density(Pytree):
    """An unnormalised density or mass function, given plain or in logs."""

    _static = ("name",)
    name: str
    function: Traced

    def __init__(self, name: str, function: Callable[[Array], Any], point: Any) -> None:
        traced = Traced(name, function, point)
        if traced.result.size != 1 or len(traced.jaxpr.outvars) > 1:
            raise ValueError(
                f"{name} must return one number for a point of shape {point.shape}, got shape "
                f"{traced.result.shape}; use jax.vmap for a batch of parameters"
            )
        self._set(name=name, function=traced)

    @property
    def in_logs(self) -> bool:
        return self.name.startswith("log")

    def value(self, x: Array, dtype: Any) -> Array:
        """What the user's function returns."""
        value = self.function(x)
        return value.reshape(value.shape[: value.ndim - self.function.result.ndim]).astype(dtype)

    def log(self, x: Array, dtype: Any) -> Array:
        """The log density, which is NaN where a plain density is negative."""
        return self.value(x, dtype) if self.in_logs else log(self.value(x, dtype))
