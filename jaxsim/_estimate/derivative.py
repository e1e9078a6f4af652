"""The JVP of an estimate: what autodiff gives, plus the terms of `_gradients/` that it misses."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.types import PyTree
from jaxsim._estimate.result import Estimate, Quantiles
from jaxsim._functions.jump_search import concatenated
from jaxsim._functions.moving_jumps import plus_zero, refusal, refuse_unknown
from jaxsim._functions.traced import Traced
from jaxsim._gradients import finite_difference, zero_mass
from jaxsim._gradients.boundary_term import boundary_term
from jaxsim._gradients.model import (
    Gradient,
    Model,
    Statistics,
    Term,
    Variable,
    discontinuities,
    has_quantiles,
    is_continuous,
    is_key,
    jumps_in_own_draws,
)
from jaxsim._gradients.pathwise import is_reparameterised, off_the_quantile_path
from jaxsim._gradients.refusals import refusals
from jaxsim._jax.override_jvp import Perturbed, override_jvp
from jaxsim._jax.tracing import outside_any_trace, when_differentiated
from jaxsim._laws import scores
from jaxsim._laws.protocol.distribution import Distribution, all_components
from jaxsim._laws.reparameterisation import has_gaps

_TWO_PATHS = (
    "fn jumps at {}, and the draws of a mixture, copula or grid among the variables do not move as "
    'its quantiles do; pass gradient="score", or draw that distribution from its parts inside fn'
)
_OWN_DRAWS = (
    "a parameter may move a jump in what fn draws from a Key, so the gradient could be biased; make "
    'those draws variables of their own. gradient="path" gives the plain derivative'
)
_QUANTILE = (
    "a quantile has a gradient of NaN, since fn jumps across it at {}; smooth that step, or "
    "differentiate the probability of the event instead"
)


class Settings(NamedTuple):
    """The options of an estimate that its JVP rule needs."""

    n: int  # the most draws
    gradient: Gradient
    check: bool
    # The same estimate by inversion, unless it is made that way already.
    by_inversion: Callable[[Model], Estimate] | None


def _flattened(tree: PyTree) -> Array:
    return concatenated(jax.tree.leaves(tree))


def _plus(function: Traced, tree: PyTree, row: Array) -> PyTree:
    """A tree with the function's structure, plus a flat row of values."""
    return jax.tree.map(jnp.add, tree, function.unflattened(row))


def _by_level(tree: PyTree) -> Array:
    """The leaves of a tree of quantiles, as one matrix with a row for each level."""
    return jnp.concatenate([v.reshape(len(v), -1) for v in jax.tree.leaves(tree)], 1)


def _jvp(jacobians: list[Array], tangents: list[Array]) -> Array:
    """The Jacobian-vector product, summed over the active leaves."""
    pairs = zip(jacobians, tangents, strict=True)
    products = (jnp.dot(m, t.astype(m.dtype).ravel(), precision="highest") for m, t in pairs)
    return functools.reduce(jnp.add, products)


def _quantiles_plus_term(
    function: Traced,
    found: Quantiles,
    tangent: Quantiles,
    term: Term,
    tangents: list[Array],
    names: str,
) -> Quantiles:
    """Add the term's derivative of E[max(f - q, 0)] / (1 - level) to the tangent of `tail_mean`. A
    quantile q off an atom gets NaN where the term changes P(f > q).
    """
    of_excess, of_exceedance = zip(*map(Statistics.of_quantiles, term.jacobians), strict=True)
    value = _by_level(found.value)
    excess = _jvp(list(of_excess), tangents)
    # A quantile on an atom stays there, whatever mass crosses it.
    off_atom = (_by_level(found.stderr) > np.finfo(value.dtype).eps * abs(value))[..., None]
    crossed = [off_atom & (m != 0) for m in of_exceedance]
    if not checks.is_traced(crossed) and any(np.any(v) for v in crossed):
        warn(_QUANTILE.format(names), RuntimeWarning)
    nans = _jvp([jnp.where(v, np.nan, 0).astype(value.dtype) for v in crossed], tangents)
    return tangent._replace(
        value=_plus(function, tangent.value, nans),
        tail_mean=_plus(function, tangent.tail_mean, excess / (1 - found.levels[:, None])),
    )


def _plus_term(
    function: Traced,
    result: Estimate,
    tangent: Estimate,
    term: Term,
    tangents: list[Array],
    names: str,
) -> Estimate:
    """The tangent of each field of the result, with a term's share. `names` are the term's causes."""
    first, second = (_jvp([m[i] for m in term.jacobians], tangents) for i in (0, 1))
    if result.quantiles and tangent.quantiles:
        quantiles = _quantiles_plus_term(
            function, result.quantiles, tangent.quantiles, term, tangents, names
        )
        tangent = tangent._replace(quantiles=quantiles)
    return _plus_moments(function, result, tangent, first, second)


def _plus_moments(
    function: Traced, result: Estimate, tangent: Estimate, of_mean: Array, of_variance: Array
) -> Estimate:
    """The tangent, with flat changes in the mean and the variance added to all that follows from them."""
    stderr, variance = map(_flattened, (result.stderr, result.variance))
    of_stderr = jnp.where(variance > 0, stderr / (2 * variance), 0) * of_variance
    return tangent._replace(
        mean=_plus(function, tangent.mean, of_mean),
        trace=_plus(function, tangent.trace, of_mean[None]),
        variance=_plus(function, tangent.variance, of_variance),
        stderr=_plus(function, tangent.stderr, of_stderr),
    )


def _with_gradient_guard(result: Estimate, zero: Array) -> Estimate:
    """Add to each differentiable field a scalar 0 whose derivative is NaN where the gradient would
    be biased.
    """
    if found := result.quantiles:
        value, tail_mean = plus_zero((found.value, found.tail_mean), zero)
        result = result._replace(quantiles=found._replace(value=value, tail_mean=tail_mean))
    names = "mean", "stderr", "variance", "trace"
    return result._replace(**{name: plus_zero(getattr(result, name), zero) for name in names})


def _use_inversion_tangent(
    settings: Settings,
    result: Estimate,
    tangent: Estimate,
    model: Perturbed[Model],
    tangents: list[Array],
    jumped: Array,
    names: str,
) -> Estimate:
    """The tangent that the boundary term assumes, which is that of draws x = F^-1(u).

    If a variable is drawn otherwise, the outputs that `jumped` take their tangents from the
    estimate by inversion. If that is impossible, or the support has a gap, this raises, or gives
    NaN under a trace.
    """
    if not (others := off_the_quantile_path(model)):
        return tangent
    function = model.tree.function
    run = settings.by_inversion
    # A gap in a distribution is a jump of its own, which the boundary term leaves out.
    biased = jnp.array(list(map(has_gaps, others))).any()
    if (
        run
        and all(has_quantiles(v) or is_key(v) for v in model.tree.variables)
        and not tangent.quantiles
    ):

        def moments(active: list[Array]) -> tuple[PyTree, PyTree]:
            inverted = run(model.at(active))
            return inverted.mean, inverted.variance

        mean, variance = jax.jvp(moments, (model.active,), (tangents,))[1]
        first, second = (
            jnp.where(jumped, _flattened(new) - _flattened(old), 0)
            for new, old in ((mean, tangent.mean), (variance, tangent.variance))
        )
        tangent = _plus_moments(function, result, tangent, first, second)
    elif run:
        biased = jnp.asarray(True)
    zero = refusal(biased & jumped.any(), _TWO_PATHS.format(names), tangents)
    return _with_gradient_guard(tangent, zero)


def _check_by_finite_difference(
    settings: Settings, model: Perturbed[Model], terms: list[tuple[Term, tuple[bool, ...]]]
) -> None:
    """Warn if a central difference disagrees. Each added term comes with the leaves that it is for."""
    free = finite_difference.free_elements(model)
    if not (free.any() and finite_difference.is_checkable(model)):
        return
    values = sum(v.size for v in model.tree.function.program.results)
    gradient, variance = np.zeros((2, values, free.size), checks.default_float())
    for term, is_active in terms:
        columns = model.elements(is_active)
        gradient[:, columns] += np.concatenate([np.asarray(v)[0] for v in term.jacobians], 1)
        variance[:, columns] += np.concatenate(term.variances, 1)
    claim = finite_difference.Claim(gradient, np.sqrt(variance), free)
    arguments = model, model.active, claim, False, settings.gradient, settings.n
    finite_difference.check_gradient(*arguments).warn()


def _detach_densities(variables: list[Variable]) -> list[Variable]:
    """For `gradient="score"`, under which a continuous distribution moves no draw."""
    return [
        checks.without_derivative(v) if isinstance(v, Distribution) and is_continuous(v) else v
        for v in variables
    ]


def _estimate_jvp(
    settings: Settings,
    result: Estimate,
    tangent: Estimate,
    given: Perturbed[tuple[Model, Model]],
    tangents: list[Array],
) -> Estimate:
    """The JVP rule of an estimate: add the boundary and zero-mass terms to autodiff's tangent, and
    check the sum.

    It is given the model twice: with only the parameters that act pathwise, and with all of them.
    """
    half = len(given.is_active) // 2
    paths = Perturbed(tree=given.tree[0], is_active=given.is_active[:half])
    model = Perturbed(tree=given.tree[1], is_active=given.is_active[half:])
    of_paths, tangents = tangents[: sum(paths.is_active)], tangents[sum(paths.is_active) :]
    function, variables = model.tree.function, model.tree.variables
    result, fixed = checks.without_derivative((result, model))
    terms = []

    def statistics() -> Statistics:
        mean = _flattened(result.mean)
        return Statistics(
            mean, _by_level(result.quantiles.value) if result.quantiles else mean[None][:0]
        )

    if settings.gradient != "path":
        refuse_unknown(discontinuities(paths, list(map(is_continuous, variables))))
        if jumps_in_own_draws(paths):
            raise ValueError(_OWN_DRAWS)
        found = discontinuities(paths, list(map(is_reparameterised, variables)))
        if found.moving:
            draws = jnp.asarray(result.n * 1.0, checks.default_float())
            term, jumped = boundary_term(
                paths.detached(), found.switches, settings.n, draws, statistics()
            )
            tangent = _use_inversion_tangent(
                settings, result, tangent, paths, of_paths, jumped, found.names
            )
            tangent = _plus_term(function, result, tangent, term, of_paths, found.names)
            terms.append((term, paths.is_active))
        zero_mass.warn_of_nested_zero_mass(fixed)
    if empty := zero_mass.variables_with_zero_mass(fixed):
        term = zero_mass.zero_mass_term(fixed, empty, settings.n, statistics())
        tangent = _plus_term(function, result, tangent, term, tangents, "a value of probability 0")
        terms.append((term, model.is_active))
    if settings.check and settings.gradient != "path" and not checks.is_traced((fixed, result)):
        with outside_any_trace():
            _check_by_finite_difference(settings, fixed, terms)
    return tangent


def with_derivative(result: Estimate, model: Model, settings: Settings) -> Estimate:
    """The same estimate, with a derivative that is unbiased, refused or warned of, unless
    `gradient="path"`.
    """
    scored = model.variables if settings.gradient == "score" else []
    paths = model._replace(variables=_detach_densities(scored)) if scored else model
    result = override_jvp(functools.partial(_estimate_jvp, settings), result, (paths, model))
    if settings.gradient == "path" or not (zeros := refusals(paths, scored)):
        return result
    return _with_gradient_guard(result, functools.reduce(jnp.add, zeros))


def with_score_guard(result: Estimate, model: Model, gradient: Gradient) -> Estimate:
    """`with_derivative` for a host function, which cannot be called at any other point."""

    def refuse() -> None:
        raise ValueError(
            "a parameter gives a value the probability 0, and with host=True its derivative would be "
            "missed; move that parameter off the end of its range"
        )

    for law in (v for v in model.variables if isinstance(v, Distribution)):
        for part in all_components(law):
            empty = scores.has_zero_mass(checks.without_derivative(part))
            if empty is not None and np.any(empty):
                when_differentiated(refuse, part)
    scored = model.variables if gradient == "score" else []
    zeros = refusals(model._replace(variables=_detach_densities(model.variables)), scored)
    return _with_gradient_guard(result, functools.reduce(jnp.add, zeros)) if zeros else result
