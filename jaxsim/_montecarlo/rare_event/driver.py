"""`rare_event`: small probabilities by subset simulation, cross-checked by scaled-sigma importance
sampling.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all, show, warn
from jaxsim._core.bits import read_key
from jaxsim._core.words import Words
from jaxsim._estimate.result import check_level
from jaxsim._estimate.variables import by_position, names_of, prepared, traced_model
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._functions.frozen_noise import warning_of_frozen_noise
from jaxsim._functions.host import Callback
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import eager_batch_size, when_differentiated, zeros
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families
from jaxsim._montecarlo.rare_event import design_points, scaled_sigma, subset_simulation
from jaxsim._montecarlo.rare_event.limit_state import LimitState
from jaxsim._montecarlo.rare_event.subset_simulation import LENGTH

# The calls are spent in about this many stages, each of at least this many chains.
_STAGES, _LEAST_CHAINS = 256, 25
# The pilot may go through this many events, and must leave calls for this many runs.
_MOST_EVENTS, _LEAST_RUNS = 50, 4
# One call in this many goes to a first run of scaled-sigma sampling.
_SCOUTING = 25
# It takes all the calls if it has this many effective hits in up to this many dimensions...
_ENOUGH_HITS, _FEW_DIMENSIONS = 15, 4
# ...or a few hits that give this many times the pilot's probability.
_FEW_HITS, _MUCH_MORE = 2, 10
# In more dimensions, one call in this many goes to finding design points, and as many to sampling
# around them.
_FOR_DESIGN_POINTS = 40

_NAN = "fn gave NaN, or a variable is invalid"
_FLAT = (
    "fn is flat at {}, short of the threshold {}, so nothing leads towards the event. Either it "
    "cannot happen, or fn should return a margin that grows as the event nears, not an indicator"
)
_TOO_FAR = (
    "the threshold {} was not reached: fn got to {}, with a probability of about {}. Either the "
    "event cannot happen, or it needs a larger n"
)
_UNSEEN = "the pilot run reached the threshold {}, but under two of the others did; raise n"
_DISAGREE = (
    "runs disagree: following fn upwards gives about {:.2g} and a wide search {:.2g}, so there may be "
    "a way to fail that fn does not lead towards; put all margins on one scale, or raise n"
)


class RareEvent(Pytree):
    """The result of `rare_event`. Under a trace, a search that failed gives NaN.

    Attributes:
        probability: the estimate.
        stderr: its standard error.
        evaluations: how many calls of the function were used.
    """

    probability: Array
    stderr: Array
    evaluations: Array
    _runs: Array

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of a Student t confidence interval for the log of the probability.

        Args:
            level: the share of such intervals that cover the truth.

        Returns:
            The two ends, as probabilities.

        Example:
            >>> low, high = js.rare_event(random.key(0), abs, [js.Normal()], 5.2, 10**5).interval(0.999)
            >>> bool(low < 1.993e-7 < high)
            True
        """
        check_level(level)
        t = special.stdtrit(np.arange(1, 2 * _STAGES), (1 + level) / 2)
        width = jnp.asarray(t, self.stderr.dtype).at[self._runs - 2].get(mode="clip")
        factor = jnp.exp(width * self.stderr / self.probability)
        return self.probability / factor, jnp.minimum(self.probability * factor, 1)

    def __float__(self) -> float:
        return float(self.probability)

    def __repr__(self) -> str:
        listed = (
            f"{name}={show(vars(self)[name])}" for name in ("probability", "stderr", "evaluations")
        )
        return f"RareEvent({', '.join(listed)})"


class _Outcome(NamedTuple):
    """The result, with what is needed to check it."""

    result: RareEvent
    tests: list[tuple[Array, ...]]  # for each failure: whether it was avoided, and its figures
    disagree: Array
    both: tuple[Array, Array]  # the probability by each method


def _mean_of_runs(logs: Array, runs: Array) -> tuple[Array, Array, Array]:
    """The mean, its error, and how many runs were above 0."""
    used = jnp.arange(len(logs), dtype=np.int32) < runs
    count = jnp.maximum(runs, 2).astype(logs.dtype)
    ratios = jnp.where(used, jnp.exp(jnp.where(used, logs, 0)), 0)
    mean = ratios.sum() / count
    error = jnp.sqrt(jnp.where(used, (ratios - mean) ** 2, 0).sum() / (count * (count - 1)))
    return mean, error, (ratios > 0).sum()


class _Budget(NamedTuple):
    """How the calls of the function are spent. A round is one call for each chain."""

    chains: int
    rounds: int
    dimensions: int

    @property
    def scouting(self) -> int:
        """The batches of the first scaled-sigma run, each of `LENGTH` rounds."""
        return self.rounds // (_SCOUTING * LENGTH)

    @property
    def most_events(self) -> int:
        """The most intermediate events that leave calls for `_LEAST_RUNS` runs."""
        return min(_MOST_EVENTS, (self.rounds * 9 // 10 // (_LEAST_RUNS + 1) - 1) // (LENGTH - 1))

    @property
    def for_design_points(self) -> int:
        """The rounds for finding design points, and again for sampling around them."""
        return self.rounds // _FOR_DESIGN_POINTS * (self.dimensions > _FEW_DIMENSIONS)


class _Pilot(NamedTuple):
    """What the pilot runs found."""

    scout: scaled_sigma.Hits
    ladder: subset_simulation.Ladder
    pilot_logs: Array  # the first is the log of the pilot's estimate
    design_point_share: tuple[Array, Array]  # the probability near the design points, and its error

    @property
    def flat(self) -> Array:
        """Whether the pilot met a plateau of the function below the threshold."""
        return self.pilot_logs[0] == -np.inf

    @property
    def log_unit(self) -> Array:
        """The pilot's estimate, by which the runs' are divided so that no square underflows."""
        return jnp.where(self.flat, 0, self.pilot_logs[0])

    @property
    def last_threshold(self) -> Array:
        """The highest intermediate threshold that the pilot set."""
        return self.ladder.thresholds[self.ladder.events - 1]


class _Choice(NamedTuple):
    """How the rest of the calls are spent."""

    use_scaled_sigma: Array  # and not subset simulation
    batches: Array  # of that search
    runs: Array  # of subset simulation
    evaluations: Array  # in all


@functools.partial(tiered, static_argnums=[0], repeatable=True)
def _choice(budget: _Budget, pilot: _Pilot, threshold: Array) -> _Choice:
    """Choose the method for the remaining calls, and divide them among its runs."""
    scout, ladder = pilot.scout, pilot.ladder
    spent = budget.scouting * LENGTH + 2 * budget.for_design_points + ladder.cost
    usable = (pilot.last_threshold >= threshold) & ~pilot.flat & ladder.population.valid
    covered = (scout.effective >= _ENOUGH_HITS) & (budget.dimensions <= _FEW_DIMENSIONS)
    use_scaled_sigma = covered | (
        (scout.effective >= _FEW_HITS)
        & (
            jnp.exp(scout.log_p)
            > _MUCH_MORE * (jnp.exp(pilot.log_unit) + pilot.design_point_share[0])
        )
    )
    batches = jnp.where(usable & use_scaled_sigma, (budget.rounds - spent) // LENGTH, 0)
    runs = jnp.where(usable & ~use_scaled_sigma, (budget.rounds - spent) // ladder.cost, 0)
    rounds = spent + batches * LENGTH + runs * ladder.cost
    return _Choice(use_scaled_sigma, batches, runs, rounds * budget.chains)


@functools.partial(tiered, static_argnums=[0], repeatable=True)
def _outcome(
    budget: _Budget,
    pilot: _Pilot,
    choice: _Choice,
    hits: scaled_sigma.Hits,
    logs: Array,
    valid: Array,
    threshold: Array,
) -> _Outcome:
    """Combine the runs into the result, and compare the two methods."""
    scout = pilot.scout
    unit = pilot.log_unit
    design_point_share = pilot.design_point_share
    use_scaled_sigma = choice.use_scaled_sigma
    mean, error, seen = _mean_of_runs(logs - unit, choice.runs)
    climbed = jnp.where(use_scaled_sigma, 1, mean) * jnp.exp(unit) + design_point_share[0]
    error = jnp.hypot(error * jnp.exp(unit), design_point_share[1])
    searched = jnp.exp(jnp.where(use_scaled_sigma, hits.log_p, scout.log_p))
    # Skewed weights seldom overshoot their mean by this much.
    more = searched * jnp.exp(-3 * scout.relative_error) > climbed + 3 * error
    missed = ~use_scaled_sigma & (scout.effective >= _FEW_HITS) & more
    result = RareEvent(
        probability=jnp.where(use_scaled_sigma | missed, searched, climbed),
        stderr=jnp.select(
            [use_scaled_sigma, missed],
            [searched * hits.relative_error, searched * scout.relative_error],
            error,
        ),
        evaluations=choice.evaluations,
        _runs=jnp.where(use_scaled_sigma, choice.batches, choice.runs),
    )
    tests: list[tuple[Array, ...]] = [
        (valid,),
        (~pilot.flat, pilot.ladder.population.values.max(), threshold),
        (pilot.last_threshold >= threshold, threshold, pilot.last_threshold, jnp.exp(unit)),
        (
            jnp.where(
                use_scaled_sigma, hits.effective > 1, (seen > 1) | (design_point_share[0] > 0)
            ),
            threshold,
        ),
    ]
    unsure = missed | (use_scaled_sigma & (budget.dimensions > _FEW_DIMENSIONS))
    return _Outcome(result, tests, unsure, (climbed, searched))


def _search(key: Words, limit_state: LimitState, threshold: Array, budget: _Budget) -> _Outcome:
    """Each method is a compiled call that is made twice, so an eager search compiles it once."""
    chains, rounds, dimensions = budget
    dtype = threshold.dtype
    scaled_sigma_run = functools.partial(
        scaled_sigma.search, key, limit_state, threshold, chains * LENGTH, rounds // LENGTH
    )
    simulate = functools.partial(subset_simulation.simulate, key, limit_state, threshold, rounds)

    scout = scaled_sigma_run(np.int32(0), np.int32(budget.scouting))
    half_spaces = design_points.HalfSpaces.none(design_points.MAX_HALF_SPACES, dimensions, dtype)
    design_point_share = (zeros((), dtype),) * 2
    empty = subset_simulation.Ladder.empty(budget.most_events, chains, dimensions, dtype)
    ladder, pilot_logs = simulate(empty, np.int32(1), half_spaces)
    if budget.for_design_points:
        half_spaces, design_point_share = design_points.search(
            key, limit_state, threshold, ladder.population.z, budget.for_design_points * chains
        )

    pilot = _Pilot(scout, ladder, pilot_logs, design_point_share)
    choice = _choice(budget, pilot, threshold)
    hits = scaled_sigma_run(np.int32(budget.scouting), choice.batches)
    last, logs = simulate(ladder, choice.runs, half_spaces)
    return _outcome(budget, pilot, choice, hits, logs, last.population.valid, threshold)


def _no_gradient() -> NoReturn:
    raise ValueError(
        "rare_event has no gradient; use sensitivity, or importance with the parameter in the target"
    )


@public_entry
def rare_event(
    key: Array,
    fn: Callable[..., ArrayLike],
    variables: Distribution
    | SciPyLaw
    | Sequence[Distribution | SciPyLaw]
    | Mapping[str, Distribution | SciPyLaw],
    threshold: ArrayLike,
    n: int,
    *,
    host: bool = False,
) -> RareEvent:
    """P(fn(X, Y, ...) > threshold), where that is too small for `estimate` to see.

    Args:
        key: a JAX key.
        fn: takes one draw of each variable, and returns a number that grows as the event nears.
        variables: independent distributions that have `from_uniform`. A dict gives `fn` keyword
            arguments.
        threshold: the number to exceed.
        n: the most calls of `fn`, at least 5,000. With 10**5, a probability of 1e-9 has an error
            of 5 to 16 % if the edge of the event is flat in normal coordinates.
        host: whether `fn` is NumPy, SciPy or compiled code. It then takes NumPy arrays with draws
            along the first axis, and returns a number for each.

    Returns:
        The probability, with its standard error.

    Example:
        >>> r = js.rare_event(random.key(0), lambda z: z.sum(), [js.Normal(jnp.zeros(25))], 25.0, 10**5)
        >>> bool(abs(r.probability - 2.867e-7) < 4 * r.stderr)
        True
    """
    n = checks.as_count("n", n, 5000, 2**31 - 1)
    ready, shapes = prepared(variables, "rare_event")
    if not all(isinstance(v, Distribution) for v in ready):
        raise TypeError(
            "rare_event moves through its variables' values, so it cannot take a Key; pass what fn would draw as variables"
        )
    model = by_position(fn, names_of(variables))
    callback = Callback(model) if host else None
    if host and eager_batch_size() != 1:
        raise ValueError("with host=True, call rare_event outside jit, vmap and scan")
    with contextlib.nullcontext() if host else warning_of_frozen_noise(fn):
        function = traced_model("fn", callback or model, *shapes)
    if len(function.program.results) > 1 or function.result.size != 1:
        raise ValueError(
            "fn must return one number; for several ways to fail, return the largest of their margins"
        )
    bar = checks.parameter("threshold", threshold, checks.FINITE, checks.default_float())
    if bar.ndim:
        raise ValueError(
            f"threshold must be one number, got shape {bar.shape}; use jax.vmap for several"
        )
    function, laws, bar = when_differentiated(
        _no_gradient, (function, cast(list[Distribution], ready), bar)
    )
    chains = max(n // (_STAGES * LENGTH), _LEAST_CHAINS)
    with jax.numpy_rank_promotion("allow"):
        limit_state = LimitState(function, Families.of(laws))
        budget = _Budget(chains, n // chains, limit_state.dimensions)
        result, tests, disagree, both = _search(
            read_key(checks.as_key(key)), limit_state, bar, budget
        )
    if callback:
        jax.block_until_ready(result)
        callback.raise_if_failed()
    messages = _NAN, _FLAT, _TOO_FAR, _UNSEEN
    valid = require_all(
        [Check(test[0], text, test[1:]) for test, text in zip(tests, messages, strict=True)], result
    )
    if not checks.is_traced(disagree) and disagree:
        warn(_DISAGREE.format(*map(float, both)), RuntimeWarning)
    if not checks.is_traced(valid):  # a failure has raised
        return result
    return result._replace(
        probability=checks.mask_invalid(valid, result.probability),
        stderr=checks.mask_invalid(valid, result.stderr),
    )
