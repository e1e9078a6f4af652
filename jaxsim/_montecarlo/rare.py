"""`rare_event`: small probabilities by subset simulation (Au and Beck 2001).

The variables are functions of standard normals. The event is reached through nested ones, each
about a fifth as likely as the last, and explored by preconditioned Crank-Nicolson chains. A pilot
run fixes those events and the chains' steps. Independent runs then each give an unbiased estimate,
so their spread shows the error whatever the correlation within a run.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, show, verdict
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.words import U32
from jaxsim._estimate.result import check_level
from jaxsim._estimate.variables import prepared, trusted
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._functions.traced import Traced
from jaxsim._jax.control import branch, counted_loop, scan
from jaxsim._jax.debugging import entry
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tracing import when_differentiated
from jaxsim._laws.derived.mixture import VectorMixture
from jaxsim._laws.named.normal import level_of_z
from jaxsim._laws.protocol.distribution import Distribution, invert, marked
from jaxsim._math.elementary import log_or_minus_inf

# States in a chain. One in this many passes to the next event.
_LENGTH = 5
# The calls are spent in about this many stages, each of at least this many chains.
_STAGES, _LEAST_CHAINS = 256, 25
# The pilot may go through this many events, and must leave calls for this many runs.
_MOST_EVENTS, _LEAST_RUNS = 50, 4
# The share of moves that the pilot aims to accept.
_ACCEPTANCE = 0.4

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


class _Cloud(NamedTuple):
    z: Array  # (points, normals)
    values: Array
    sound: Array  # no value so far was NaN


def _shape_of_normals(law: Distribution) -> tuple[int, ...]:
    """A mixture of vectors has one more for its choice, or else small moves would keep changing that."""
    if isinstance(law, VectorMixture):
        return (*law.batch_shape, law.event_shape[0] + 1)
    return law.batch_shape + law.event_shape


def _drawn(law: Distribution, z: Array) -> Array:
    if not isinstance(law, VectorMixture):
        return invert(law, level_of_z(z.astype(law._float)), False)
    parts = [invert(d, level_of_z(z[..., 1:].astype(d._float)), False) for d in law._components]
    with jax.numpy_rank_promotion("allow"):
        x = law._chosen(_drawn(law._choice, z[..., 0]), parts)
        return marked(law, law._checked(checks.working_dtype(law._float))[1], x)


class _Walk(NamedTuple):
    """What all stages share."""

    source: Source
    function: Traced
    laws: list[Distribution]
    chains: int

    def _sizes(self) -> list[int]:
        return [math.prod(_shape_of_normals(law)) for law in self.laws]

    def _normals(self, stage: Array, move: ArrayLike, count: int) -> Array:
        key = self.source.fork("moves").at(stage.astype(U32), jnp.asarray(move, U32)).keys()
        return standard.normal(Source.create(key, (count, sum(self._sizes())), self.source.dtype))

    def _values(self, z: Array) -> Array:
        draws = []
        for law, own in zip(
            self.laws, jnp.split(z, np.cumsum(self._sizes()[:-1], dtype=int), 1), strict=True
        ):
            draws.append(_drawn(law, own.reshape(len(z), *_shape_of_normals(law))))
        sound = functools.reduce(
            jnp.logical_and, (trusted(law, x, 1) for law, x in zip(self.laws, draws, strict=True))
        )
        return checks.mark(
            sound, jax.vmap(self.function.leaves_at)(*draws)[0].reshape(-1).astype(z.dtype)
        )

    def start(self, stage: Array) -> _Cloud:
        z = self._normals(stage, 0, self.chains * _LENGTH)
        values = self._values(z)
        return _Cloud(z, values, (values == values).all())

    def within(
        self, stage: Array, cloud: _Cloud, bar: Array, step: Array, gain: float
    ) -> tuple[_Cloud, Array]:
        """A cloud above the bar, grown from those of this one that are, and the step adapted by `gain`."""
        passed = jnp.cumsum(cloud.values > bar, dtype=np.int32)
        offset = standard.uniform(
            self.source.fork("seeds").at(stage.astype(U32), jnp.zeros((), U32))
        )
        ranks = (jnp.arange(self.chains, dtype=offset.dtype) + offset) * (
            passed[-1].astype(offset.dtype) / self.chains
        )
        seeds = jnp.searchsorted(
            passed, jnp.minimum(ranks.astype(np.int32), passed[-1] - 1), side="right"
        )

        def move(
            carry: tuple[_Cloud, Array], i: Array
        ) -> tuple[tuple[_Cloud, Array], tuple[Array, Array]]:
            (z, values, sound), step = carry
            tried = jnp.sqrt(1 - step * step) * z + step * self._normals(stage, i, self.chains)
            found = self._values(tried)
            kept = found > bar
            z, values = jnp.where(kept[:, None], tried, z), jnp.where(kept, found, values)
            step = jnp.minimum(
                step * jnp.exp(gain * (kept.astype(z.dtype).mean() - _ACCEPTANCE)), 1
            )
            return (_Cloud(z, values, sound & (found == found).all()), step), (z, values)

        first = _Cloud(cloud.z[seeds], cloud.values[seeds], cloud.sound)
        (last, step), later = scan(move, (first, step), np.arange(1, _LENGTH, dtype=U32))
        z, values = (
            jnp.concatenate([a[:, None], jnp.moveaxis(b, 0, 1)], 1).reshape(old.shape)
            for a, b, old in zip(first[:2], later, cloud[:2], strict=True)
        )
        return _Cloud(z, values, last.sound), step


class _Plan(NamedTuple):
    cloud: _Cloud
    bars: Array
    steps: Array
    events: Array  # how many bars are set
    log_p: Array
    going: Array


def _next_bar(values: Array, threshold: Array) -> Array:
    """A value that about a fifth exceed, or with ties some do. If none can, the largest."""
    top = values.max()
    bar = jnp.sort(values)[len(values) - len(values) // _LENGTH - 1]
    below_top = jnp.where(values < top, values, values.min()).max()
    return jnp.minimum(jnp.where((bar < top) | (top > threshold), bar, below_top), threshold)


def _pilot(walk: _Walk, threshold: Array, most: int) -> _Plan:
    def stage(plan: _Plan, count: Array) -> tuple[_Plan, Array]:
        bar = _next_bar(plan.cloud.values, threshold)
        share = (plan.cloud.values > bar).astype(bar.dtype).mean()
        going = (bar < threshold) & (share > 0) & plan.cloud.sound & (plan.events + 1 < most)
        step = plan.steps[jnp.maximum(plan.events - 1, 0)]
        cloud, step = branch(
            going,
            lambda: walk.within(count + 1, plan.cloud, bar, step, 1.0),
            lambda: (plan.cloud, step),
        )
        new = _Plan(
            cloud,
            plan.bars.at[plan.events].set(bar),
            plan.steps.at[plan.events].set(step),
            plan.events + 1,
            plan.log_p + log_or_minus_inf(share),
            going,
        )
        return jax.tree.map(lambda a, b: jnp.where(plan.going, a, b), new, plan), plan.going & going

    blank = jnp.zeros(most, threshold.dtype)
    start = _Plan(
        walk.start(jnp.uint32(0)), blank, blank + 0.7, jnp.int32(0), blank[0], jnp.ones((), bool)
    )
    return counted_loop(stage, start, most)[0]


@functools.partial(jax.jit, static_argnums=(4, 5))
def _search(
    key: Array,
    function: Traced,
    laws: list[Distribution],
    threshold: Array,
    chains: int,
    rounds: int,
) -> tuple[RareEvent, list[tuple[Array, ...]]]:
    """`rounds` is how many times each chain's worth of calls may be spent."""
    dtype = threshold.dtype
    walk = _Walk(Source.create(key, (), dtype), function, laws, chains)
    most = min(_MOST_EVENTS, (rounds // (_LEAST_RUNS + 1) - 1) // (_LENGTH - 1))
    plan = _pilot(walk, threshold, most)
    last = plan.bars[plan.events - 1]
    flat, reached = plan.log_p == -np.inf, last >= threshold
    cost = plan.events * (_LENGTH - 1) + 1
    runs = jnp.where(reached & ~flat & plan.cloud.sound, rounds // cost - 1, 0)

    def stage(carry: tuple[_Cloud, Array], count: Array) -> tuple[tuple[_Cloud, Array], Array]:
        (cloud, logs), (run, event) = carry, divmod(count.astype(np.int32), plan.events)
        own, before = count + (most + 1), jnp.maximum(event - 1, 0)
        cloud = branch(
            event == 0,
            lambda: (fresh := walk.start(own))._replace(sound=fresh.sound & cloud.sound),
            lambda: walk.within(own, cloud, plan.bars[before], plan.steps[before], 0.0)[0],
        )
        share = (cloud.values > plan.bars[event]).astype(dtype).mean()
        cloud = cloud._replace(sound=jnp.where(run < runs, cloud.sound, carry[0].sound))
        return (cloud, logs.at[run].add(log_or_minus_inf(share), mode="drop")), count.astype(
            np.int32
        ) + 1 < runs * plan.events

    room = rounds // _LENGTH
    (cloud, logs), _ = counted_loop(stage, (plan.cloud, jnp.zeros(room, dtype)), rounds, runs > 0)
    used, count = jnp.arange(room, dtype=np.int32) < runs, jnp.maximum(runs, 2).astype(dtype)
    unit = jnp.where(flat, 0, plan.log_p)
    ratios = jnp.where(used, jnp.exp(jnp.where(used, logs - unit, 0)), 0)
    mean = ratios.sum() / count
    error = jnp.sqrt(jnp.where(used, (ratios - mean) ** 2, 0).sum() / (count * (count - 1)))
    result = RareEvent(
        probability=mean * jnp.exp(unit),
        stderr=error * jnp.exp(unit),
        evaluations=(runs + 1) * cost * chains,
        _runs=runs,
    )
    return result, [
        (cloud.sound,),
        (~flat, plan.cloud.values.max(), threshold),
        (reached, threshold, last, jnp.exp(unit)),
        ((ratios > 0).sum() > 1, threshold),
    ]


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
        n: the most calls of `fn`, at least 5,000. With 10**5, a probability of 1e-7 has an error
            of about 13 %.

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
    chains = max(n // (_STAGES * _LENGTH), _LEAST_CHAINS)
    with jax.numpy_rank_promotion("allow"):
        result, tests = _search(checks.as_key(key), function, laws, bar, chains, n // chains)
    messages = _NAN, _FLAT, _TOO_FAR, _UNSEEN
    valid = verdict(
        [Check(test[0], text, test[1:]) for test, text in zip(tests, messages, strict=True)], result
    )
    return result._replace(
        probability=checks.mark(valid, result.probability), stderr=checks.mark(valid, result.stderr)
    )
