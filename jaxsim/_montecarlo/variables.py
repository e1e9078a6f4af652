"""The variables of an estimate: what may be one, and how each passes on a gradient.

A variable's parameters reach the result along the *path* of its draws, or by its *score*: the
derivative of the log probability of a draw that is held still.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._estimate import scores
from jaxsim._functions.foreign import one_draw
from jaxsim._functions.traced import Traced
from jaxsim._jax.programs import Program
from jaxsim._jax.tracing import when_differentiated
from jaxsim._laws.protocol.distribution import Distribution, Unavailable, converted, invert, marked
from jaxsim._laws.protocol.level import Level
from jaxsim._math.elementary import unless
from jaxsim._rejection.sampler import Rejection

Ready: TypeAlias = Distribution | Rejection | Traced
Scoring: TypeAlias = Literal["none", "atoms", "all"]  # what goes by its score

_MOVING_SUPPORT = (
    'gradient="score" cannot follow a parameter that moves the support of variable {}; write that '
    "variable as a function of one whose support stays, inside fn"
)
_NO_DENSITY = (
    'gradient="score" needs log_prob of every variable; make a variable of a law that has one, and '
    "clip or combine its draws inside fn"
)
_NO_PATH = (
    "{} reaches {} only through a comparison or a rounding, where autodiff sees a gradient of 0; {}"
)


def prepared(
    variables: object, needs_quantiles: str | None
) -> tuple[list[Ready], list[jax.ShapeDtypeStruct]]:
    """The variables as pytrees that can draw, and the shape and dtype of one draw of each."""
    listed = list(variables) if isinstance(variables, list | tuple) else [variables]
    if not listed:
        raise ValueError("variables is empty; pass a distribution for each argument of fn")
    ready: list[Ready] = []
    shapes = []
    for i, variable in enumerate(map(converted, listed)):
        if needs_quantiles and not isinstance(variable, Distribution):
            raise TypeError(
                f"{needs_quantiles} needs a ppf, which variable {i} lacks; use method='iid' of estimate, or build it with from_pdf"
            )
        if isinstance(variable, Distribution):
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


def trusted(variable: Ready, draws: Array, axes: int = 2) -> Array:
    """Where a point's draws of this variable, after these leading axes, are not marked."""
    own = range(axes, draws.ndim)
    if jnp.issubdtype(draws.dtype, jnp.floating):
        return ~jnp.isnan(draws).any(axis=own)
    if isinstance(variable, Distribution):
        with jax.numpy_rank_promotion("allow"):
            return variable._checked(checks.working_dtype(variable._float))[1].all()
    if isinstance(variable, Rejection):  # -1 is the mark unless the density has mass there
        marked = (draws == -1).all(axis=own)
        return ~marked | (variable._log_density(draws) > -np.inf) & ~marked.all(
            axis=1, keepdims=True
        )
    return jnp.ones((), bool)


def _scored(
    law: Distribution,
    how: Scoring,
    plain: Callable[[Distribution], Array],
    with_score: Callable[[Distribution], tuple[Array, Array | None]],
) -> tuple[Array, Array | None]:
    """Draws, and the log probability whose derivative is their score if they have one."""
    if how == "all" and not law.is_discrete:
        x = plain(lax.stop_gradient(law))
        try:
            logs = law.log_prob(x)
        except Unavailable as error:
            raise ValueError(_NO_DENSITY) from error
        logs = jnp.where(jnp.isfinite(logs), logs, 0)  # x may have rounded onto a pole
        return x, unless(scores.score_holds(law), logs)
    if how == "none" or not scores.is_scored(law):
        return plain(law), None
    with jax.numpy_rank_promotion("allow"):
        safe, valid = law._checked(checks.working_dtype(law._float))
        x, score = with_score(safe)
        return marked(law, valid, x.astype(law.dtype)), None if score is None else unless(
            scores.score_holds(safe), score
        )


def scored_quantile(law: Distribution, how: Scoring, level: Level) -> tuple[Array, Array | None]:
    return _scored(
        law,
        how,
        lambda d: invert(d, level, False),
        lambda d: scores.quantile_and_score(d, level.astype(d._float)),
    )


def scored_sample(
    variable: Distribution | Rejection, how: Scoring, n: int, key: Array
) -> tuple[Array, Array | None]:
    if not isinstance(variable, Distribution):
        return variable.sample(key, n), None
    shape = (n, *variable.batch_shape)
    return _scored(
        variable, how, lambda d: d.sample(key, n), lambda d: scores.sample_and_score(d, key, shape)
    )


class _Outline(NamedTuple):
    """A function without the values of its constants, which a derivative rule must not hold."""

    program: Program
    constants: list[ShapedArray]


def _with_path(function: _Outline, place: int) -> list[bool]:
    """For each result, whether autodiff finds a path to it from one constant or argument."""
    types = [*function.constants, *function.program.arguments]
    found = [False] * len(function.program.results)

    def run(*inputs: Array) -> None:
        def watched(x: Array) -> list[Array]:
            results = function.program(*inputs[:place], x, *inputs[place + 1 :])
            return [
                when_differentiated(functools.partial(found.__setitem__, i, True), v)
                for i, v in enumerate(results)
            ]

        jax.jvp(watched, (inputs[place],), (inputs[place],))

    jax.eval_shape(run, *(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))
    return found


def _say_if_pathless(function: _Outline, place: int, name: str, remedy: str) -> None:
    reached = [place in function.program.inputs_of(i) for i in range(len(function.program.results))]
    paths = [path for path, used in zip(_with_path(function, place), reached, strict=True) if used]
    if paths and not any(paths) and place >= len(function.constants):
        raise ValueError(_NO_PATH.format(name, "the result", remedy))
    if not all(paths):
        warn(
            _NO_PATH.format(name, "part of the result" if any(paths) else "the result", remedy),
            RuntimeWarning,
        )


def _refuse(message: str) -> NoReturn:
    raise ValueError(message)


def guarded(
    function: Traced, variables: Sequence[Ready], gradient: str
) -> tuple[Traced, list[Ready], tuple[Scoring, ...]]:
    """The function and variables, made to speak up for a gradient that would be wrong, and their scoring."""
    outline = _Outline(function.program, [jax.typeof(c) for c in function.constants])
    kept: list[Ready] = []
    scoring: list[Scoring] = []
    for i, variable in enumerate(variables):
        law = (
            variable if isinstance(variable, Distribution) and checks.is_traced(variable) else None
        )
        scoring.append("none" if law is None else "all" if gradient == "score" else "atoms")
        if law is not None and gradient == "score" and not law.is_discrete:
            ends = [
                end for end, finite in zip(law.support, law._traits.bounded, strict=True) if finite
            ]
            when_differentiated(functools.partial(_refuse, _MOVING_SUPPORT.format(i)), ends)
        elif checks.is_traced(variable) and jnp.issubdtype(
            function.program.arguments[i].dtype, jnp.floating
        ):
            say = functools.partial(
                _say_if_pathless,
                outline,
                len(function.constants) + i,
                f"variable {i}",
                'pass gradient="score"',
            )
            variable = (
                when_differentiated(say, variable)
                if law is None
                else scores.reporting_paths(law, say)
            )
        kept.append(variable)
    remedy = 'make it a parameter of a variable, and pass gradient="score"'
    constants = [
        when_differentiated(
            functools.partial(_say_if_pathless, outline, i, "a value that fn closes over", remedy),
            c,
        )
        for i, c in enumerate(function.constants)
    ]
    return function._replace(constants=constants), kept, tuple(scoring)
