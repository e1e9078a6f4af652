"""`rare_event`: small probabilities by subset simulation, checked by a wide search."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, show, verdict, warn
from jaxsim._core.bits import read_key
from jaxsim._core.words import Words
from jaxsim._estimate.result import check_level
from jaxsim._estimate.variables import prepared
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._functions.traced import Traced
from jaxsim._jax.debugging import entry
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import when_differentiated, zeros
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families
from jaxsim._montecarlo import hidden, subsets, wide
from jaxsim._montecarlo.margin import Margin
from jaxsim._montecarlo.subsets import LENGTH

# The calls are spent in about this many stages, each of at least this many chains.
_STAGES, _LEAST_CHAINS = 256, 25
# The pilot may go through this many events, and must leave calls for this many runs.
_MOST_EVENTS, _LEAST_RUNS = 50, 4
# One call in this many goes to a wide search.
_SCOUTING = 25
# It takes all the calls if it has this many effective hits in up to this many dimensions...
_ENOUGH_HITS, _FEW_DIMENSIONS = 15, 4
# ...or a few hits that give this many times the pilot's probability.
_FEW_HITS, _MUCH_MORE = 2, 10
# In more dimensions, one call in this many goes to finding hidden ways to fail, and as many to weighing them.
_FOR_HIDDEN = 40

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
        """The batches of the first wide search, each of `LENGTH` rounds."""
        return self.rounds // (_SCOUTING * LENGTH)

    @property
    def most_events(self) -> int:
        return min(_MOST_EVENTS, (self.rounds * 9 // 10 // (_LEAST_RUNS + 1) - 1) // (LENGTH - 1))

    @property
    def for_hidden(self) -> int:
        """The rounds for finding hidden ways to fail, and again for weighing them."""
        return self.rounds // _FOR_HIDDEN * (self.dimensions > _FEW_DIMENSIONS)


class _Survey(NamedTuple):
    """What the first, small share of the calls has found."""

    scout: wide.Hits
    ladder: subsets.Ladder
    pilot_logs: Array  # the first is the log of the pilot's estimate
    hidden_share: tuple[Array, Array]  # the probability of the hidden ways, and its error

    @property
    def flat(self) -> Array:
        return self.pilot_logs[0] == -np.inf

    @property
    def log_unit(self) -> Array:
        """The pilot's estimate, by which the runs' are divided so that no square underflows."""
        return jnp.where(self.flat, 0, self.pilot_logs[0])

    @property
    def last_bar(self) -> Array:
        return self.ladder.bars[self.ladder.events - 1]


class _Choice(NamedTuple):
    """How the rest of the calls are spent."""

    use_wide_search: Array  # importance sampling from widened normals, and not subset simulation
    batches: Array  # of that search
    runs: Array  # of subset simulation
    evaluations: Array  # in all


@functools.partial(tiered, static_argnums=[0], repeatable=True)
def _choice(budget: _Budget, survey: _Survey, threshold: Array) -> _Choice:
    scout, ladder = survey.scout, survey.ladder
    spent = budget.scouting * LENGTH + 2 * budget.for_hidden + ladder.cost
    usable = (survey.last_bar >= threshold) & ~survey.flat & ladder.cloud.sound
    covered = (scout.effective >= _ENOUGH_HITS) & (budget.dimensions <= _FEW_DIMENSIONS)
    use_wide_search = covered | (
        (scout.effective >= _FEW_HITS)
        & (jnp.exp(scout.log_p) > _MUCH_MORE * (jnp.exp(survey.log_unit) + survey.hidden_share[0]))
    )
    batches = jnp.where(usable & use_wide_search, (budget.rounds - spent) // LENGTH, 0)
    runs = jnp.where(usable & ~use_wide_search, (budget.rounds - spent) // ladder.cost, 0)
    rounds = spent + batches * LENGTH + runs * ladder.cost
    return _Choice(use_wide_search, batches, runs, rounds * budget.chains)


@functools.partial(tiered, static_argnums=[0], repeatable=True)
def _outcome(
    budget: _Budget,
    survey: _Survey,
    choice: _Choice,
    hits: wide.Hits,
    logs: Array,
    sound: Array,
    threshold: Array,
) -> _Outcome:
    scout = survey.scout
    unit = survey.log_unit
    hidden_share = survey.hidden_share
    use_wide_search = choice.use_wide_search
    mean, error, seen = _mean_of_runs(logs - unit, choice.runs)
    climbed = jnp.where(use_wide_search, 1, mean) * jnp.exp(unit) + hidden_share[0]
    error = jnp.hypot(error * jnp.exp(unit), hidden_share[1])
    searched = jnp.exp(jnp.where(use_wide_search, hits.log_p, scout.log_p))
    # Skewed weights seldom overshoot their mean by this much.
    more = searched * jnp.exp(-3 * scout.relative_error) > climbed + 3 * error
    missed = ~use_wide_search & (scout.effective >= _FEW_HITS) & more
    result = RareEvent(
        probability=jnp.where(use_wide_search | missed, searched, climbed),
        stderr=jnp.select(
            [use_wide_search, missed],
            [searched * hits.relative_error, searched * scout.relative_error],
            error,
        ),
        evaluations=choice.evaluations,
        _runs=jnp.where(use_wide_search, choice.batches, choice.runs),
    )
    tests: list[tuple[Array, ...]] = [
        (sound,),
        (~survey.flat, survey.ladder.cloud.values.max(), threshold),
        (survey.last_bar >= threshold, threshold, survey.last_bar, jnp.exp(unit)),
        (
            jnp.where(use_wide_search, hits.effective > 1, (seen > 1) | (hidden_share[0] > 0)),
            threshold,
        ),
    ]
    unsure = missed | (use_wide_search & (budget.dimensions > _FEW_DIMENSIONS))
    return _Outcome(result, tests, unsure, (climbed, searched))


def _search(key: Words, margin: Margin, threshold: Array, budget: _Budget) -> _Outcome:
    """Each method is a compiled call that is made twice, so an eager search compiles it once."""
    chains, rounds, dimensions = budget
    dtype = threshold.dtype
    search_widely = functools.partial(
        wide.search, key, margin, threshold, chains * LENGTH, rounds // LENGTH
    )
    simulate = functools.partial(subsets.simulate, key, margin, threshold, rounds)

    scout = search_widely(np.int32(0), np.int32(budget.scouting))
    ways, hidden_share = hidden.Ways.none(hidden.WAYS, dimensions, dtype), (zeros((), dtype),) * 2
    empty = subsets.Ladder.empty(budget.most_events, chains, dimensions, dtype)
    ladder, pilot_logs = simulate(empty, np.int32(1), ways)
    if budget.for_hidden:
        ways, hidden_share = hidden.search(
            key, margin, threshold, ladder.cloud.z, budget.for_hidden * chains
        )

    survey = _Survey(scout, ladder, pilot_logs, hidden_share)
    choice = _choice(budget, survey, threshold)
    hits = search_widely(np.int32(budget.scouting), choice.batches)
    last, logs = simulate(ladder, choice.runs, ways)
    return _outcome(budget, survey, choice, hits, logs, last.cloud.sound, threshold)


def _no_gradient() -> NoReturn:
    raise ValueError(
        "rare_event has no gradient; use sensitivity, or importance with the parameter in the target"
    )


@entry
def rare_event(
    key: Array,
    fn: Callable[..., ArrayLike],
    variables: Distribution | SciPyLaw | Sequence[Distribution | SciPyLaw],
    threshold: ArrayLike,
    n: int,
) -> RareEvent:
    """P(fn(X, Y, ...) > threshold), where that is too small for `estimate` to see.

    Args:
        key: a JAX key.
        fn: takes one draw of each variable, and returns a number that grows as the event nears.
        variables: independent distributions that have `from_uniform`.
        threshold: the number to exceed.
        n: the most calls of `fn`, at least 5,000. With 10**5, a probability of 1e-9 has an error
            of 5 to 16 % if the edge of the event is flat in normal coordinates.

    Returns:
        The probability, with its standard error.

    Example:
        >>> r = js.rare_event(random.key(0), lambda z: z.sum(), [js.Normal(jnp.zeros(25))], 25.0, 10**5)
        >>> bool(abs(r.probability - 2.867e-7) < 4 * r.stderr)
        True
    """
    n = checks.as_count("n", n, 5000, 2**31 - 1)
    ready, shapes = prepared(variables, "rare_event")
    function = Traced("fn", fn, *shapes)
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
        margin = Margin(function, Families.of(laws))
        budget = _Budget(chains, n // chains, margin.dimensions)
        result, tests, disagree, both = _search(read_key(checks.as_key(key)), margin, bar, budget)
    messages = _NAN, _FLAT, _TOO_FAR, _UNSEEN
    valid = verdict(
        [Check(test[0], text, test[1:]) for test, text in zip(tests, messages, strict=True)], result
    )
    if not checks.is_traced(disagree) and disagree:
        warn(_DISAGREE.format(*map(float, both)), RuntimeWarning)
    if not checks.is_traced(valid):  # a failure has raised
        return result
    return result._replace(
        probability=checks.mark(valid, result.probability), stderr=checks.mark(valid, result.stderr)
    )
