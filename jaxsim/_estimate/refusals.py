"""The derivatives of an estimate that would be biased, and are refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._core.bits import Source
from jaxsim._estimate.result import Estimate
from jaxsim._estimate.scores import laws_within
from jaxsim._estimate.variables import Model, Ready, is_continuous, is_on_lines, key_of, some_draws
from jaxsim._functions.moving_jumps import DRAWS, Sample, may_jump, plus_zero, refusing_jumps
from jaxsim._functions.traced import Traced
from jaxsim._jax.amended import Varied, amended
from jaxsim._laws.derived.clip import Clipped
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families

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
# What a function may have a kink or a jump at.
KINKS = frozenset(
    [
        "max",
        "min",
        "abs",
        "clamp",
        "reduce_max",
        "reduce_min",
        "cummax",
        "cummin",
        "sort",
        "top_k",
        "scatter-max",
        "scatter-min",
        "reduce_window_max",
        "reduce_window_min",
        "gt",
        "ge",
        "lt",
        "le",
        "eq",
        "ne",
        "lt_to",
        "le_to",
        "floor",
        "ceil",
        "round",
        "sign",
        "rem",
        "argmax",
        "argmin",
        "atan2",
        "convert_element_type",
        "bitcast_convert_type",
    ]
)
# A density may end beyond all its draws, so the search goes on by this many times their distance.
_PAST_THE_DRAWS = 2


def _draws(model: Model) -> list[Array]:
    source = Source.create(model.key, (), np.float32).fork("refusals")
    count = max(min(DRAWS, 2**24 // max(model.function.program.cost(), 1)), 256)
    families = Families.of(model.variables)
    drawn = families.by_group(
        lambda variable, i: some_draws(variable, key_of(source, i), count), np.arange(len(families))
    )
    return families.unstack(drawn)


def _function(model: Model) -> Sample:
    function = model.function
    return Sample(program=function.program, constants=function.constants, draws=_draws(model))


def _unclipped(variable: Ready) -> Ready:
    while isinstance(variable, Clipped) and is_continuous(variable):
        variable = variable._base
    return variable


def _clipped(variable: Ready, x: Array) -> Array:
    if isinstance(variable, Clipped) and is_continuous(variable):
        return variable._held(_clipped(variable._base, x))
    return x


def _with_slope(moves: tuple[bool, ...], model: Model) -> Sample:
    """The function beside its derivative in what moves, with the kinks of clipped variables."""

    def values(given: tuple[Traced, list[Ready]], *draws: Array) -> list[Array]:
        leaves = given[0].leaves_at(*map(_clipped, given[1], draws))
        return [v.astype(checks.default_float()) for v in leaves]

    def both(given: tuple[Traced, list[Ready]], *draws: Array) -> object:
        inputs = Varied(tree=(given, draws), moves=tuple(jax.tree.leaves((flags[1:], drawn))))
        shares = np.random.default_rng(1)
        steps = [shares.uniform(0.5, 1, v.shape).astype(v.dtype) for v in inputs.moving]
        return jax.jvp(
            lambda v: values(inputs.at(v)[0], *inputs.at(v)[1]), (inputs.moving,), (steps,)
        )

    draws = _draws(model._replace(variables=list(map(_unclipped, model.variables))))
    flags = Varied(tree=model, moves=moves).flags()
    drawn = [
        any(jax.tree.leaves(own)) and jnp.issubdtype(x.dtype, jnp.floating)
        for own, x in zip(flags.variables, draws, strict=True)
    ]
    return Sample.of(both, (model.function, model.variables), draws)


def _second_order(_: Array, own: Array, model: Varied[Model], changes: list[Array]) -> Array:
    continuous = tuple(map(is_continuous, model.tree.variables))
    zero = refusing_jumps(
        functools.partial(_with_slope, model.moves), model.tree, continuous, _SECOND
    )
    return own + zero * sum(t.astype(zero.dtype).sum() for t in changes)


def _density(given: tuple[Source, Distribution]) -> Sample:
    source, law = given
    draws = checks.without_derivative(law).sample(source.keys(), DRAWS // 16)
    return Sample.of(lambda law, x: jnp.exp(law.log_prob(x)), law, [draws])


def _may_step(law: Distribution) -> bool:
    """Whether a parameter might move a step of the density that is not a stated end of the support."""
    return not law.is_discrete and not all(
        isinstance(part, Parametric) and type(part).support is Parametric.support
        for part in laws_within(law)
    )


def with_refusals(result: Estimate, model: Model, scored: list[Ready] | None) -> Estimate:
    """`model` holds what follows its path. `scored` are the variables, if they go by their score."""
    zeros = []
    continuous = tuple(map(is_continuous, model.variables))
    held = tuple(is_continuous(v) and not is_on_lines(v) for v in model.variables)
    if may_jump(model.function, held):
        zeros.append(refusing_jumps(_function, model, held, _NO_QUANTILES))
    kinked = not KINKS.isdisjoint(name for name, _ in model.function.program.operations())
    if any(continuous) and (kinked or any(isinstance(v, Clipped) for v in model.variables)):
        zeros.append(amended(_second_order, jnp.zeros((), checks.default_float()), model))
    for i, law in enumerate(scored or ()):
        if isinstance(law, Distribution) and checks.is_traced(law) and _may_step(law):
            source = Source.create(model.key, (), np.float32).fork(f"density {i}")
            zeros.append(
                refusing_jumps(_density, (source, law), (True,), _STEP.format(i), _PAST_THE_DRAWS)
            )
    if not zeros:
        return result
    zero, found = functools.reduce(jnp.add, zeros), result.quantiles
    if found:
        found = found._replace(
            value=plus_zero(found.value, zero), tail_mean=plus_zero(found.tail_mean, zero)
        )
    figures = {
        name: plus_zero(getattr(result, name), zero)
        for name in ("mean", "stderr", "variance", "trace")
    }
    return result._replace(quantiles=found, **figures)
