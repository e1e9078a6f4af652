"""The pathwise (reparameterisation) estimator.

Autodiff of the draws gives its value. This file writes the variables as functions of standard
normals, which is the space in which `boundary_term.py` looks for what that derivative misses.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import Source
from jaxsim._gradients.model import Model, Variable, has_quantiles, is_continuous, key_of, offsets
from jaxsim._gradients.score_function import ScoredVariable
from jaxsim._jax.override_jvp import Perturbed
from jaxsim._laws.protocol.distribution import Distribution, all_components
from jaxsim._laws.protocol.families import Families
from jaxsim._laws.reparameterisation import draws_follow_quantiles, from_normals, normals_shape


def is_reparameterised(variable: Variable) -> bool:
    """Whether its draws are a piecewise continuous function of standard normals."""
    return is_continuous(variable) and has_quantiles(variable)


def normal_counts(variables: Sequence[Variable]) -> list[int]:
    """How many standard normals each variable takes."""
    return [
        math.prod(normals_shape(v)) if isinstance(v, Distribution) and is_reparameterised(v) else 0
        for v in variables
    ]


def inputs_at(model: Model, key: Array, z: Array) -> list[Array]:
    """The function's constants and arguments. A variable that takes no normals is drawn from the key."""
    source = Source.create(key, (), z.dtype)
    families = Families.of(model.variables)

    def value(variable: Variable, i: Array, start: Array) -> Array:
        if isinstance(variable, Distribution) and is_reparameterised(variable):
            normals = lax.dynamic_slice_in_dim(z, start, normal_counts([variable])[0])
            return from_normals(variable, normals.reshape(normals_shape(variable)))
        # The values of a discrete variable may move with a parameter, and an edge with them.
        law = lax.stop_gradient(variable) if is_continuous(variable) else variable
        return ScoredVariable(law=law, scoring="atoms").sample(key_of(source, i), 1)[0][0]

    rows = np.arange(len(families)), offsets(normal_counts(model.variables))
    return model.function.constants + families.unstack(families.by_group(value, *rows))


def off_the_quantile_path(model: Perturbed[Model]) -> list[Distribution]:
    """The active distributions whose parameters move their draws otherwise than their quantiles."""
    found = []
    for variable, flags in zip(model.tree.variables, model.flags().variables, strict=True):
        if isinstance(variable, Distribution) and is_reparameterised(variable):
            assert isinstance(flags, Distribution)
            for law, law_flags in zip(all_components(variable), all_components(flags), strict=True):
                if not draws_follow_quantiles(law) and any(jax.tree.leaves(law_flags)):
                    found.append(law)
    return found
