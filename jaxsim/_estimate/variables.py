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

from jaxsim import _checks as checks
from jaxsim._core.bits import Source
from jaxsim._core.words import U32, Words
from jaxsim._estimate import scores
from jaxsim._functions.foreign import one_draw
from jaxsim._functions.traced import Traced
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tracing import when_differentiated
from jaxsim._laws.derived.compound import Compound
from jaxsim._laws.derived.mixture import VectorMixture
from jaxsim._laws.named.lognormal import LogNormal
from jaxsim._laws.named.normal import Normal, level_of_z
from jaxsim._laws.protocol.distribution import Distribution, Unavailable, converted, invert, marked
from jaxsim._laws.protocol.level import Level
from jaxsim._math.elementary import unless
from jaxsim._rejection.sampler import Rejection

Ready: TypeAlias = Distribution | Rejection | Traced
Gradient: TypeAlias = Literal["auto", "score", "path"]
Scoring: TypeAlias = Literal["none", "atoms", "all"]  # what goes by its score

_MOVING_SUPPORT = (
    'gradient="score" cannot follow a parameter that moves the support of variable {}; leave '
    "gradient unset, or inside fn make that variable from one whose support stays"
)
_NO_DENSITY = (
    'gradient="score" needs log_prob of every variable; make a variable of a law that has one, and '
    "clip or combine its draws inside fn"
)


class Model(NamedTuple):
    """All that an estimate depends on and may be differentiated in."""

    key: Words  # as numbers, since JAX takes a key that passes a custom rule for a used one
    function: Traced
    variables: list[Ready]


class Variable(Pytree):
    """A variable, and which of its parameters reach the result by their score."""

    _static = ("scoring",)
    law: Ready
    scoring: Scoring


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


def with_scoring(model: Model, gradient: Gradient) -> list[Variable]:
    """Each variable, with what goes by its score. A score that would move a support is refused."""
    scoring: list[Scoring] = []
    for i, law in enumerate(model.variables):
        if not (isinstance(law, Distribution) and checks.is_traced(law)):
            scoring.append("none")
            continue
        scoring.append("all" if gradient == "score" else "atoms")
        if gradient == "score" and not law.is_discrete:
            pairs = zip(law.support, law._traits.bounded, strict=True)
            ends = [end for end, finite in pairs if finite]
            when_differentiated(functools.partial(_refuse, _MOVING_SUPPORT.format(i)), ends)
    return [Variable(law=v, scoring=how) for v, how in zip(model.variables, scoring, strict=True)]


def _refuse(message: str) -> NoReturn:
    raise ValueError(message)


def is_continuous(variable: Ready) -> bool:
    """Whether its draws may fill a range."""
    if isinstance(variable, Distribution):
        sums = (law for law in scores.laws_within(variable) if isinstance(law, Compound))
        return not (variable.is_discrete or any(law._severity.is_discrete for law in sums))
    point = variable.result if isinstance(variable, Traced) else variable._proposal.point
    return bool(jnp.issubdtype(point.dtype, jnp.floating))


def has_quantiles(variable: Ready) -> bool:
    return isinstance(variable, Distribution) and not any(
        isinstance(law, Compound) for law in scores.laws_within(variable)
    )


def is_on_lines(variable: Ready) -> bool:
    """Whether its draws are a continuous function of standard normals, at least in parts."""
    return is_continuous(variable) and has_quantiles(variable)


def offsets(sizes: Sequence[int]) -> np.ndarray:
    """Where each variable's coordinates start, if they are laid end to end."""
    return np.cumsum([0, *sizes[:-1]], dtype=np.int32)


def key_of(source: Source, variable: Array) -> Array:
    """A key for the variable with this index."""
    return source.fork("variables").at(jnp.asarray(variable, U32), jnp.zeros((), U32)).keys()


def some_draws(variable: Ready, key: Array, n: int) -> Array:
    """n draws, whose derivative is that of their path."""
    if isinstance(variable, Traced):
        return variable(Source.create(key, (n,), np.float32).keys())
    return scored_sample(variable, "atoms", n, key)[0]


def shape_of_normals(law: Distribution) -> tuple[int, ...]:
    """A mixture of vectors has one more for its choice, or else small moves would keep changing that."""
    if isinstance(law, VectorMixture):
        return (*law.batch_shape, law.event_shape[0] + 1)
    return law.batch_shape + law.event_shape


def from_normals(law: Distribution, z: Array) -> Array:
    """The draws that standard normals of that shape give."""
    if isinstance(law, Normal | LogNormal):  # which need no tail in between
        with jax.numpy_rank_promotion("allow"):
            safe, valid = law._checked(checks.working_dtype(law._float))
            return marked(law, valid, safe._at_z(z.astype(safe._float)).astype(law.dtype))
    if not isinstance(law, VectorMixture):
        return invert(law, level_of_z(z.astype(law._float)), False)

    def draw(part: Distribution) -> Array:
        return invert(part, level_of_z(z[..., 1:].astype(part._float)), False).astype(law.dtype)

    with jax.numpy_rank_promotion("allow"):
        x = law._chosen(from_normals(law._choice, z[..., 0]), draw)
        return marked(law, law._checked(checks.working_dtype(law._float))[1], x)


def one_at(variable: Ready, z: Array | None, key: Array) -> Array:
    """The draw that some standard normals give, or without them one from the key."""
    if z is None or not isinstance(variable, Distribution):
        held = lax.stop_gradient(variable) if is_continuous(variable) else variable
        return some_draws(held, key, 1)[0]
    z = z.reshape(shape_of_normals(variable)).astype(variable._float)
    if isinstance(variable, VectorMixture):
        return from_normals(variable._replace(_choice=lax.stop_gradient(variable._choice)), z)
    if isinstance(variable, Normal):
        return variable.loc + variable.scale * z
    return scored_quantile(variable, "atoms", level_of_z(z))[0]
