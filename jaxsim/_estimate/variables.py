"""The variables of an estimate, from what the user passed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._functions.foreign import one_draw
from jaxsim._gradients.model import Variable
from jaxsim._laws.protocol.distribution import Distribution, converted
from jaxsim._laws.scores import is_valid
from jaxsim._rejection.sampler import Rejection


def prepared(
    variables: object, needs_quantiles: str | None
) -> tuple[list[Variable], list[jax.ShapeDtypeStruct]]:
    """The variables as pytrees that can draw, and the shape and dtype of one draw of each."""
    listed = list(variables) if isinstance(variables, list | tuple) else [variables]
    if not listed:
        raise ValueError("variables is empty; pass a distribution for each argument of fn")
    ready: list[Variable] = []
    shapes = []
    for i, variable in enumerate(map(converted, listed)):
        if isinstance(variable, type):
            name = variable.__name__
            raise TypeError(f"variable {i} is the class {name}; call it, as in {name}(...)")
        if needs_quantiles and not isinstance(variable, Distribution):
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
