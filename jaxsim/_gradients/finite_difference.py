"""Checking a gradient against a central difference on common random numbers.

The difference needs no analysis of the function, so it sees a jump that the other estimators miss.
It is taken along one direction in the parameters, in three stages:

1. A pilot shrinks the step of each group of parameters until the values change by a modest amount.
2. A few draws compare the difference with the gradient. Nearly always that is the end.
3. If they disagree, many more draws do, at ever shorter steps, until two in a row confirm it.
"""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy import special

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.sizes import power_of_two
from jaxsim._core.bits import Source
from jaxsim._functions.jump_search import concatenated
from jaxsim._gradients.model import (
    Gradient,
    Model,
    active_inputs,
    key_of,
)
from jaxsim._gradients.score_function import sample_variables
from jaxsim._jax.control import counted_loop, for_each, loop
from jaxsim._jax.dependence import inputs_in_tables, stops_a_gradient
from jaxsim._jax.override_jvp import Perturbed
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.reparameterisation import holds_only_parameters
from jaxsim._math.elementary import norm

# The parameters are dealt into up to this many groups, each of which gets a step of its own.
_GROUPS = 4
# A step starts at this share of its parameter, or of 1, and shrinks by this factor up to this many
# times. No factor here is a power of 2, so that two steps seldom both fit a period of the function.
_FIRST_STEP, _PILOT_SHRINK, _MOST_SHRINKS = 0.25, 3.7, 14
# A step is too long if the values change by this share of their spread, or if halving it leaves
# this share of their change.
_LARGE_CHANGE, _SATURATED = 0.6, 0.7
# The first comparison takes one draw for this many of the estimate's, within these limits.
_THRIFT = 16
_FEWEST = 2**10
_MOST = 2**15
# The second takes this many draws, or as many as make this many numbers, at up to this many
# steps, each this share of the last.
_MANY = 2**17
_MOST_WORK = 2**28
_MOST_STEPS = 12
_SHRINK = 0.618
# The chances that noise alone passes the first and the second test. Both allow this relative error.
_LEVELS = (1e-2, 2e-5)
_TOLERANCE = 0.03
# Halving the step may change a difference by this many standard errors, plus this share of the
# disagreement.
_DRIFT_ERRORS, _DRIFT = 2.5, 0.02
# Hill's estimate of the tail's shape uses this many of the largest terms. A shape above 1/2 means
# an infinite variance. The estimate must pass the first of these, or the second if the terms'
# variance is this many times that of the differences.
_TAIL = 64
_HEAVY = (0.75, 0.48)
_INFLATED = 4
# They are heavy too if the gradient's error is this many times both the difference and 5 errors of
# the check's own figures.
_OUTLYING = 10

_DISAGREES = (
    "the gradient disagrees with a central difference: along one direction in the parameters it is "
    "{:.4g}, and the difference is {:.4g} ± {:.2g}. fn may jump where that cannot be seen, have a "
    "custom derivative that is not its own, or be too coarse in float32. Write jumps with jnp.where, "
    'put the parameters in the variables and pass gradient="score", or turn on x64; check=False '
    "skips this test"
)
_HEAVY_TAILED = (
    "the gradient's terms are heavy-tailed (their variance looks infinite), so it and its error "
    "cannot be trusted; smooth fn where its slope is unbounded, as at a square root of 0, or use a "
    "central difference with the same key"
)


class Problem(Protocol):
    """A pytree that gives the model at any parameters."""

    def at(self, parameters: list[Array], /) -> Model: ...


class Claim(NamedTuple):
    """A gradient to check. The first two have the axes (value, element of the parameters)."""

    gradient: Array
    stderr: Array
    free: Array | np.ndarray  # which elements may be changed


class Verdict(NamedTuple):
    """The outcome of the check. The last three are directional derivatives of the value that
    disagrees most.
    """

    consistent: Array
    heavy_tailed: Array
    gradient: Array
    difference: Array
    stderr: Array

    def warn(self) -> None:
        """Warn of a disagreement, and of heavy tails."""
        if not self.consistent and np.isfinite(float(self.gradient)):
            warn(_DISAGREES.format(*map(float, self[2:])), RuntimeWarning)
        if self.heavy_tailed:
            warn(_HEAVY_TAILED, RuntimeWarning)


def is_checkable(model: Perturbed[Model]) -> bool:
    """With `stop_gradient` in the function, the gradient is not meant to be that of the mean."""
    return not stops_a_gradient(model.tree.function.program, active_inputs(model))


def free_elements(model: Perturbed[Model]) -> np.ndarray:
    """For each element of the active leaves, whether the model stays valid if it alone changes."""
    function = model.tree.function
    free = [False] * len(jax.tree.leaves(model.tree.key))
    free += [not flag for flag in inputs_in_tables(function.program)[: len(function.constants)]]
    for variable in model.tree.variables:
        plain = isinstance(variable, Distribution) and holds_only_parameters(variable)
        free += [plain] * len(jax.tree.leaves(variable))
    return model.elements(free)


class _Experiment(NamedTuple):
    """Evaluates the function at shifted parameters, on common random numbers."""

    problem: Problem
    parameters: list[Array]
    gradient: Gradient
    size: int  # of a batch of draws

    def values(self, shift: Array, source: Source) -> tuple[Array, Array]:
        """For a batch of draws at shifted parameters: the values, and the draws' score."""
        flat, unravel = ravel_pytree(self.parameters)
        model = self.problem.at(unravel(flat + shift.astype(flat.dtype)))
        draws, score = sample_variables(model.variables, source, self.size, self.gradient)
        values = jax.vmap(lambda x: concatenated(model.function.leaves_at(*x)))(draws)
        return values, jnp.zeros(self.size, values.dtype) if score is None else score.astype(
            values.dtype
        )

    def differences(self, step: Array, source: Source) -> tuple[Array, Array]:
        """For each draw: its central differences at a step and at half of it, and its mean value."""
        shifts = step * np.array([[1], [-1], [0.5], [-0.5]], step.dtype)
        v = jax.vmap(lambda shift: self.values(shift, source)[0])(shifts)
        return jnp.stack([(v[0] - v[1]) / 2, v[2] - v[3]]), (v[2] + v[3]) / 2

    def terms(self, step: Array, source: Source) -> Array:
        """Each draw's pathwise and score-function terms of the derivative along a step.

        A custom VJP has no forward mode. With one, each draw is given the mean of its batch.
        """

        def surrogate(t: Array) -> Array:
            values, score = self.values(t * step, source)
            return values + score[:, None] * lax.stop_gradient(values - values.mean(0))

        zero = jnp.zeros((), step.dtype)
        model = self.problem.at(self.parameters)
        if model.has_while_loop or not model.has_custom_vjp:
            return jax.jacfwd(surrogate)(zero)
        return jnp.tile(jax.jacrev(lambda t: surrogate(t).mean(0))(zero), (self.size, 1))


def _pilot(experiment: _Experiment, free: Array | np.ndarray, source: Source) -> Array:
    """A step in all the parameters, in which the groups' effects have one size and one sign."""
    flat = ravel_pytree(experiment.parameters)[0].astype(source.dtype)
    groups = min(len(flat), _GROUPS)
    lengths = np.random.default_rng(0).uniform(0.6, 1, len(flat)).astype(flat.dtype)
    first = jnp.where(free, _FIRST_STEP * jnp.maximum(abs(flat), 1) * lengths, 0)

    def shrink(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        """It stops once two steps in a row are short enough."""
        step, sign, passed = state
        (coarse, fine), values = experiment.differences(step, source)
        change = 2 * abs(coarse).mean(0)
        spread = abs(values - values.mean(0)).mean(0)
        moved = abs(fine) > 8 * float(np.finfo(fine.dtype).eps) * abs(values)  # beyond rounding
        saturated = (abs(fine).mean(0) > _SATURATED * change) & (moved.mean(0) > 0.25)
        large = (change > _LARGE_CHANGE * spread) & (spread > 0)
        too_long = (large | saturated | ~jnp.isfinite(change)).any()
        falls = jnp.nansum(coarse.mean(0) / change) < 0
        sign = jnp.where(passed == 0, jnp.where(falls, -1, 1).astype(sign.dtype), sign)
        step = jnp.where(passed < 2, step / _PILOT_SHRINK, step)
        passed = jnp.where(passed < 2, jnp.where(too_long, 0, passed + 1), passed)
        return (step, sign, passed), passed < 2

    def add_group(group: Array, total: Array) -> Array:
        group_step = jnp.where(jnp.arange(len(flat)) % groups == group, first, 0)
        start = group_step, jnp.ones((), group_step.dtype), jnp.int32(0)
        step, sign, _ = loop(shrink, start, _MOST_SHRINKS, group_step.any())
        return total + sign * step * _PILOT_SHRINK**2

    return for_each(0, groups, add_group, jnp.zeros_like(first)) / groups**0.5


def _is_heavy_tailed(largest: Array, least_shape: Array) -> Array:
    """By Hill's estimator, from the largest sizes in falling order along a last axis.

    A gap between two kinds of term shows in only one half of the ranks.
    """
    logs = jnp.log(largest)
    shapes = (logs[:, :-1] - logs[:, 1:]) * jnp.arange(1, _TAIL + 1, dtype=logs.dtype)
    halves = shapes.reshape(len(shapes), 2, -1).mean(-1)
    return (halves.mean(-1) > least_shape) & (halves.min(-1) > 2 / 3 * least_shape)


class _Comparison(NamedTuple):
    """The first two have a row for each of: the difference, the terms, the difference less the
    terms, and the difference less that at half the step."""

    mean: Array
    stderr: Array
    rounding: Array  # of the values
    linear: Array  # whether halving the step about halves the size of their change
    heavy_tailed: Array


def _compare(
    experiment: _Experiment, step: Array, source: Source, batches: Array, value_count: int
) -> _Comparison:
    """The means of the central difference and of the gradient's terms along a step, over some
    batches of draws.
    """

    def add(i: Array, sums: list[Array]) -> list[Array]:
        moments, sizes, largest = sums
        batch_source = Source.create(key_of(source, i), (), source.dtype)
        (coarse, fine), middle = experiment.differences(step, batch_source)
        found = jnp.stack([coarse, fine, middle, experiment.terms(step, batch_source)])
        # A rare draw that lands on a singular point is left out. More make the stage inconclusive.
        singular = ~jnp.isfinite(found).all(0)
        rare = singular & (singular.sum(0) <= experiment.size // 128)
        coarse, fine, middle, terms = jnp.where(rare, 0, found)
        rows = jnp.stack([coarse, terms, coarse - terms, coarse - fine])
        means = rows.mean(1)
        return [
            moments + jnp.stack([means, means**2, rows.var(1) / experiment.size]),
            sizes + abs(jnp.stack([middle, coarse, fine])).mean(1),
            lax.top_k(jnp.concatenate([largest, abs(terms).T], 1), _TAIL + 1)[0],
        ]

    shapes = (3, 4, value_count), (3, value_count), (value_count, _TAIL + 1)
    moments, sizes, largest = for_each(0, batches, add, [jnp.zeros(s, step.dtype) for s in shapes])
    count = batches.astype(step.dtype)
    (mean, square, within), (of_values, of_coarse, of_fine) = moments / count, sizes / count
    heavy = _is_heavy_tailed(largest, jnp.where(within[1] > _INFLATED * within[0], *_HEAVY[::-1]))
    heavy &= largest[:, -1] > of_coarse / 10  # or else the terms are rounding errors
    return _Comparison(
        mean,
        jnp.sqrt(jnp.maximum(within, square - mean**2) / count),
        2 * float(np.finfo(step.dtype).eps) * of_values,
        of_fine < 2 * _SATURATED * of_coarse,
        heavy.any(),
    )


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def check_gradient(
    problem: Problem,
    parameters: list[Array],
    claim: Claim,
    claim_includes_terms: bool,
    gradient: Gradient,
    n: int,
) -> Verdict:
    """The verdict on the gradient of a mean of n draws.

    Unless `claim_includes_terms`, the claim leaves out the pathwise and score-function terms. Those are then
    taken from the draws of the check.
    """
    dtype = checks.default_float()
    model = problem.at(parameters)
    cost = max(model.function.program.cost(), 1)
    value_count = len(claim.gradient)
    few = min(max(n // _THRIFT, _FEWEST), _MOST)
    size = max(power_of_two(min(few // 8, 2**21 // cost)), 32)
    many = max(min(_MANY, _MOST_WORK // cost), few)
    experiment = _Experiment(problem, parameters, gradient, size)
    flat = ravel_pytree(parameters)[0].astype(dtype)
    limits = jnp.asarray(-special.ndtri(np.array(_LEVELS) / (2 * value_count)), dtype)

    def stage(
        state: tuple[Verdict, Array, Array], i: Array
    ) -> tuple[tuple[Verdict, Array, Array], Array]:
        verdict, was_wrong, going = state
        half = direction / 2 * _SHRINK ** jnp.maximum(i.astype(dtype) - 1, 0)
        step = 2 * (lax.optimization_barrier(abs(flat) + half) - abs(flat))  # which floats can take
        source = Source.create(key_of(model.source("check"), i), (), dtype)
        found = _compare(
            experiment, step, source, jnp.where(i == 0, few, many) // size, value_count
        )
        difference, terms, unexplained, drift = found.mean
        claimed = (claim.gradient * step).sum(1) + (0 if claim_includes_terms else terms)
        # The errors of the gradient's elements may be correlated, so they are added.
        claim_error = (claim.stderr * abs(step)).sum(1)
        stderr = jnp.hypot(claim_error, found.stderr[0 if claim_includes_terms else 2])
        error = abs(difference - claimed)
        # The first stage leaves out the drift's noise, so that a doubtful case goes on to the next.
        drift_noise = jnp.where(i == 0, _DRIFT_ERRORS * found.stderr[3], 0)
        bias = (
            2 * jnp.maximum(abs(drift) - drift_noise, 0) + found.rounding
        )  # a bound on that of the difference
        slack = bias + _TOLERANCE * jnp.maximum(abs(claimed), abs(difference))
        # A disagreement is `suspect` at the first level and `significant` at the second.
        # If it adds nothing to the terms, the difference may just not have crossed a rare jump.
        suspect, significant = (
            (error > limit * stderr + slack) & (abs(unexplained) > limit * found.stderr[2] + bias)
            for limit in limits
        )
        # The difference has `settled` if halving the step changes it by no more than noise.
        settled = found.linear & (abs(drift) < _DRIFT_ERRORS * found.stderr[3] + _DRIFT * error)
        wrong = settled & significant & (i > 0)
        confirmed = wrong & was_wrong
        worst = jnp.argmax(jnp.where(confirmed, error / (stderr + slack), 0))
        length = norm(step)
        # A few huge terms, which the check's own draws may miss, show in the gradient's error.
        scarcity = jnp.sqrt(jnp.where(i == 0, max(few / n, 1), max(many / n, 1))).astype(dtype)
        usual = jnp.maximum(abs(difference), 5 * (found.stderr[0] + found.stderr[1]) * scarcity)
        has_outliers = ((claim_error > _OUTLYING * usual) & (difference != 0)).any()
        heavy = jnp.where(i <= 1, found.heavy_tailed | has_outliers, verdict.heavy_tailed)
        figures = (v[worst] / length for v in (claimed, difference, stderr))
        new = Verdict(~confirmed.any(), heavy, *figures)
        verdict = jax.tree.map(functools.partial(jnp.where, going), new, verdict)
        undecided = (suspect & (wrong | ~settled)).any() & ~confirmed.any()
        going &= jnp.where(i == 0, suspect.any() | heavy, undecided) & ~has_outliers
        return (verdict, wrong, going), going

    with jax.numpy_rank_promotion("allow"):
        direction = _pilot(experiment, claim.free, model.source("pilot", dtype))
        yes = jnp.ones((), bool)
        zero = jnp.zeros((), dtype)
        start = Verdict(yes, ~yes, zero, zero, zero), jnp.zeros(value_count, bool), yes
        verdict = counted_loop(stage, start, _MOST_STEPS + 1)[0][0]
    is_finite = jnp.isfinite(claim.gradient).all()
    return verdict._replace(
        consistent=verdict.consistent & is_finite,
        gradient=checks.mask_invalid(is_finite, verdict.gradient),
    )
