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
from jaxsim._core.bits import Source
from jaxsim._estimate.result import check_level
from jaxsim._estimate.variables import prepared
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._functions.traced import Traced
from jaxsim._jax.debugging import entry
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tracing import when_differentiated
from jaxsim._laws.protocol.distribution import Distribution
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


@functools.partial(jax.jit, static_argnums=(3, 4))
def _search(key: Array, margin: Margin, threshold: Array, chains: int, rounds: int) -> _Outcome:
    """`rounds` is how many times each chain's worth of calls may be spent."""
    source, size = Source.create(key, (), threshold.dtype), chains * LENGTH
    scouting = rounds // (_SCOUTING * LENGTH)
    scout = wide.search(source.fork("scout"), margin, threshold, size, scouting, scouting)
    most = min(_MOST_EVENTS, (rounds * 9 // 10 // (_LEAST_RUNS + 1) - 1) // (LENGTH - 1))
    walk = subsets.Walk(source, margin, chains)
    plan = subsets.pilot(walk, threshold, most)
    spare = rounds // _FOR_HIDDEN * (margin.dimensions > _FEW_DIMENSIONS)
    ways = hidden.find(source.fork("find"), margin, threshold, plan.cloud.z, spare * chains)
    apart = (
        hidden.probability(source.fork("weigh"), margin, threshold, ways, spare * chains)
        if spare
        else (jnp.zeros_like(threshold),) * 2
    )
    fixed = scouting * LENGTH + 2 * spare + plan.cost
    last, left = plan.bars[plan.events - 1], rounds - fixed
    flat, reached = plan.log_p == -np.inf, last >= threshold
    unit, usable = jnp.where(flat, 0, plan.log_p), reached & ~flat & plan.cloud.sound

    covered = (scout.effective >= _ENOUGH_HITS) & (margin.dimensions <= _FEW_DIMENSIONS)
    widely = covered | (
        (scout.effective >= _FEW_HITS)
        & (jnp.exp(scout.log_p) > _MUCH_MORE * (jnp.exp(unit) + apart[0]))
    )
    batches = jnp.where(usable & widely, left // LENGTH, 0)
    hits = wide.search(source.fork("wide"), margin, threshold, size, batches, rounds // LENGTH)
    runs = jnp.where(usable & ~widely, left // plan.cost, 0)
    logs, sound = subsets.climb(walk, plan, runs, rounds, ways.hold)
    mean, error, seen = _mean_of_runs(logs - unit, runs)

    climbed = jnp.where(widely, 1, mean) * jnp.exp(unit) + apart[0]
    error = jnp.hypot(error * jnp.exp(unit), apart[1])
    searched = jnp.exp(jnp.where(widely, hits.log_p, scout.log_p))
    # Skewed weights seldom overshoot their mean by this much.
    more = searched * jnp.exp(-3 * scout.relative_error) > climbed + 3 * error
    missed = ~widely & (scout.effective >= _FEW_HITS) & more
    result = RareEvent(
        probability=jnp.where(widely | missed, searched, climbed),
        stderr=jnp.select(
            [widely, missed],
            [searched * hits.relative_error, searched * scout.relative_error],
            error,
        ),
        evaluations=(fixed + batches * LENGTH + runs * plan.cost) * chains,
        _runs=jnp.where(widely, batches, runs),
    )
    tests: list[tuple[Array, ...]] = [
        (sound,),
        (~flat, plan.cloud.values.max(), threshold),
        (reached, threshold, last, jnp.exp(unit)),
        (jnp.where(widely, hits.effective > 1, (seen > 1) | (apart[0] > 0)), threshold),
    ]
    unsure = missed | (widely & (margin.dimensions > _FEW_DIMENSIONS))
    return _Outcome(result, tests, unsure, (climbed, searched))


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
    function = Traced("fn", fn, *shapes, free_floats=True)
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
        margin = Margin(function, laws)
        result, tests, disagree, both = _search(
            checks.as_key(key), margin, bar, chains, n // chains
        )
    messages = _NAN, _FLAT, _TOO_FAR, _UNSEEN
    valid = verdict(
        [Check(test[0], text, test[1:]) for test, text in zip(tests, messages, strict=True)], result
    )
    if not checks.is_traced(disagree) and disagree:
        warn(_DISAGREE.format(*map(float, both)), RuntimeWarning)
    return result._replace(
        probability=checks.mark(valid, result.probability), stderr=checks.mark(valid, result.stderr)
    )
