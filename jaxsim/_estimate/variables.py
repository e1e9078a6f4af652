"""The variables of an estimate, from what the user passed."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.types import PyTree
from jaxsim._functions.foreign import AnyVariable, one_draw
from jaxsim._functions.traced import NotTraceable, Traced, key_type
from jaxsim._gradients.model import Variable
from jaxsim._jax import walker
from jaxsim._jax.checkify_reports import with_failure_flag
from jaxsim._jax.pytree import Pytree
from jaxsim._laws.protocol.distribution import Distribution, converted
from jaxsim._laws.scores import is_valid
from jaxsim._rejection.sampler import Rejection

T = TypeVar("T")

# The compiled bodies of the samplers that can fail at some keys only. Their mark of -1 would go into a
# mean unseen.
_MARKING_SAMPLERS = frozenset(["_poisson_process_events", "_markov_chain_paths"])


class Key(Pytree):
    """A variable of `estimate` or `sensitivity` whose draw is a JAX key, for a simulator to draw from.

    Each draw has an independent key, with every `method`. With `host=True` the function gets each
    key's two words, which can seed `np.random.default_rng`.

    Example:
        >>> steps = lambda key: random.normal(key, (10,)).sum() ** 2
        >>> round(float(js.estimate(random.key(0), steps, js.Key(), 10**5).mean))
        10
    """

    def __init__(self) -> None:
        super().__init__()

    def __repr__(self) -> str:
        return "Key()"


Variables: TypeAlias = (
    AnyVariable | Key | Sequence[AnyVariable | Key] | Mapping[str, AnyVariable | Key]
)


def names_of(variables: object) -> tuple[str, ...] | None:
    """The names of a dict of variables, or None if they are given by position."""
    if not isinstance(variables, Mapping):
        return None
    if not all(isinstance(name, str) for name in variables):
        raise TypeError(
            f"the keys of variables must be names of fn's arguments, got {list(variables)}"
        )
    return tuple(variables)


def by_position(fn: Callable[..., T], names: tuple[str, ...] | None) -> Callable[..., T]:
    """The function, taking the named variables as its last positional arguments."""
    if not (names and callable(fn)):
        return fn
    count = len(names)
    return lambda *x: fn(*x[:-count], **dict(zip(names, x[-count:], strict=True)))


def traced_model(name: str, fn: Callable[..., PyTree], *points: jax.ShapeDtypeStruct) -> Traced:
    """Trace the user's function, which must return real values."""
    try:
        function = Traced(name, fn, *points)
    except NotTraceable as error:
        raise NotTraceable(
            f"{error}; for a NumPy, SciPy or compiled model, pass host=True to estimate or rare_event"
        ) from error.__cause__
    if any(jnp.issubdtype(v.dtype, jnp.complexfloating) for v in function.program.results):
        raise TypeError(f"{name} returns complex values; return their real and imaginary parts")
    calls = map(walker.function_name, walker.equations(function.program.jaxpr))
    return (
        function
        if _MARKING_SAMPLERS.isdisjoint(calls)
        else Traced(name, _nan_if_marked(fn), *points)
    )


def _nan_if_marked(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function as floats, which are NaN if a sampler inside it reported an error."""

    def checked(*point: Array) -> PyTree:
        failed, value = with_failure_flag(fn)(*point)
        return jax.tree.map(lambda v: jnp.where(failed, np.nan, jnp.asarray(v, float)), value)

    return checked


def prepared(
    variables: object, needs_quantiles: str | None
) -> tuple[list[Variable], list[jax.ShapeDtypeStruct]]:
    """The variables as pytrees that can draw, and the shape and dtype of one draw of each."""
    names = names_of(variables)
    variables = list(variables.values()) if isinstance(variables, Mapping) else variables
    listed = list(variables) if isinstance(variables, list | tuple) else [variables]
    if not listed:
        raise ValueError("variables is empty; pass a distribution for each argument of fn")
    ready: list[Variable] = []
    shapes = []
    for i, variable in zip(names or range(len(listed)), map(converted, listed), strict=True):
        if isinstance(variable, type):
            name = variable.__name__
            raise TypeError(f"variable {i} is the class {name}; call it, as in {name}(...)")
        if needs_quantiles and not isinstance(variable, Distribution | Key):
            raise TypeError(
                f"{needs_quantiles} needs a ppf, which variable {i} lacks; use method='iid' of estimate, or build it with from_pdf"
            )
        if isinstance(variable, Distribution):
            variable = variable._with_tables() if needs_quantiles else variable
            point = jax.ShapeDtypeStruct(
                variable.batch_shape + variable.event_shape, variable.dtype
            )
        elif isinstance(variable, Rejection):
            point = variable._proposal.point
        elif isinstance(variable, Key):
            point = key_type()
            variable = Traced("Key", jax.random.clone, point)
        else:
            variable = one_draw(f"variable {i}", variable)
            point = jax.ShapeDtypeStruct(variable.result.shape, variable.result.dtype)
        ready.append(variable)
        shapes.append(point)
    return ready, shapes


def draws_are_valid(variable: Variable, draws: Array, axes: int = 2) -> Array:
    """Where a point's draws of this variable, after these leading axes, are valid."""
    event_axes = range(axes, draws.ndim)
    if jnp.issubdtype(draws.dtype, jnp.floating):
        return ~jnp.isnan(draws).any(axis=event_axes)
    if isinstance(variable, Distribution):
        return is_valid(variable).all()
    if isinstance(variable, Rejection):  # -1 is the mark unless the density has mass there
        marked = (draws == -1).all(axis=event_axes)
        return ~marked | (variable._log_density(draws) > -np.inf) & ~marked.all(
            axis=1, keepdims=True
        )
    return jnp.ones((), bool)
