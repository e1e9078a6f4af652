"""The derivatives of an estimate that would be biased, and are refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._core.bits import Source
from jaxsim._functions.moving_jumps import DRAWS, Sample, possible_discontinuities, refusing_jumps
from jaxsim._functions.traced import Traced
from jaxsim._gradients.model import Model, Variable, is_continuous
from jaxsim._gradients.pathwise import is_reparameterised
from jaxsim._gradients.score_function import sample_variables
from jaxsim._jax.dependence import inputs_reaching_a_kink
from jaxsim._jax.override_jvp import Perturbed, override_jvp
from jaxsim._laws.named.parametric import has_fixed_support
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.reparameterisation import clipped_as, unclipped

_NO_QUANTILES = (
    "fn jumps at {}, in a variable that has no ppf, so its gradient would be biased; build that "
    'variable with from_pdf, or draw its parts as variables and combine them in fn; gradient="path" '
    "gives the plain derivative"
)
_SECOND = (
    "fn or its slope jumps at {}, as it does in maximum, abs or clip, so a second derivative would be "
    "biased; write the first derivative as a function of its own, and differentiate its estimate"
)
_STEP = (
    'gradient="score" cannot follow a parameter that moves the support of variable {}, or a step of '
    "its density; leave gradient unset"
)
# A density may end beyond all its draws, so the search goes on by this many times their distance.
_PAST_THE_DRAWS = 2


def _draws(model: Model, variables: list[Variable]) -> list[Array]:
    """Draws of the variables, between which to look for jumps."""
    count = max(min(DRAWS, 2**24 // max(model.function.program.cost(), 1)), 256)
    return sample_variables(variables, model.source("refusals"), count)[0]


def _sample_of_function(model: Model) -> Sample:
    """The function, with draws of its variables."""
    function = model.function
    draws = _draws(model, model.variables)
    return Sample(program=function.program, constants=function.constants, draws=draws)


def _unclipped(variable: Variable) -> Variable:
    """A variable without its outer `clip`s."""
    return unclipped(variable) if isinstance(variable, Distribution) else variable


def _sample_of_derivative(is_active: tuple[bool, ...], model: Model) -> Sample:
    """The function beside its directional derivative, with the kinks of clipped variables."""

    def values(
        function: Traced, variables: list[Variable], draws: tuple[Array, ...]
    ) -> list[Array]:
        pairs = zip(variables, draws, strict=True)
        point = (clipped_as(v, x) if isinstance(v, Distribution) else x for v, x in pairs)
        return [v.astype(checks.default_float()) for v in function.leaves_at(*point)]

    def with_derivative(given: tuple[Traced, list[Variable]], *draws: Array) -> object:
        inputs = Perturbed(
            tree=(*given, draws), is_active=tuple(jax.tree.leaves((flags[1:], moved)))
        )
        generator = np.random.default_rng(1)
        direction = [generator.uniform(0.5, 1, v.shape).astype(v.dtype) for v in inputs.active]
        return jax.jvp(lambda v: values(*inputs.at(v)), (inputs.active,), (direction,))

    draws = _draws(model, list(map(_unclipped, model.variables)))
    flags = Perturbed(tree=model, is_active=is_active).flags()
    moved = [
        any(jax.tree.leaves(variable_flags)) and jnp.issubdtype(x.dtype, jnp.floating)
        for variable_flags, x in zip(flags.variables, draws, strict=True)
    ]
    return Sample.of(with_derivative, (model.function, model.variables), draws)


def _second_order(
    _: Array, tangent: Array, model: Perturbed[Model], tangents: list[Array]
) -> Array:
    """A JVP rule that adds 0, in order to refuse a second derivative that would miss a jump.

    The JVP of that 0 runs only when this rule is itself differentiated.
    """
    continuous = tuple(map(is_continuous, model.tree.variables))
    sample = functools.partial(_sample_of_derivative, model.is_active)
    zero = refusing_jumps(sample, model.tree, continuous, _SECOND)
    return tangent + zero * sum(t.astype(zero.dtype).sum() for t in tangents)


def _sample_of_density(given: tuple[Source, Distribution]) -> Sample:
    """A distribution's density, with draws of it, in which to look for a moving step."""
    source, law = given
    draws = checks.without_derivative(law).sample(source.keys(), DRAWS // 16)
    return Sample.of(lambda law, x: jnp.exp(law.log_prob(x)), law, [draws])


def refusals(model: Model, scored: list[Variable]) -> list[Array]:
    """Zeros to add to a result, each of which refuses one kind of biased derivative.

    `model` has the parameters that act pathwise, and `scored` the variables that go by their score.
    """
    zeros = []
    unsearched = tuple(is_continuous(v) and not is_reparameterised(v) for v in model.variables)
    if possible_discontinuities(model.function, unsearched).switches:
        zeros.append(refusing_jumps(_sample_of_function, model, unsearched, _NO_QUANTILES))
    clipped = any(_unclipped(v) is not v for v in model.variables)
    kinked = clipped or any(inputs_reaching_a_kink(model.function.program))
    if kinked and any(map(is_continuous, model.variables)):
        zeros.append(override_jvp(_second_order, jnp.zeros((), checks.default_float()), model))
    for i, law in enumerate(scored):
        if not isinstance(law, Distribution) or law.is_discrete or has_fixed_support(law):
            continue
        if checks.is_traced(law):
            given = (model.source(f"density {i}"), law)
            message = _STEP.format(i)
            zeros.append(
                refusing_jumps(_sample_of_density, given, (True,), message, _PAST_THE_DRAWS)
            )
    return zeros
