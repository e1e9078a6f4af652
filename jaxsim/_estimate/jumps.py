"""The derivative of an estimate whose function jumps: its path and score, plus what `lines.py` finds."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.types import PyTree
from jaxsim._estimate import lines
from jaxsim._estimate.result import Estimate, Quantiles
from jaxsim._estimate.scores import laws_within
from jaxsim._estimate.variables import Model, has_quantiles, is_on_lines
from jaxsim._functions.crossings import in_a_row
from jaxsim._functions.moving_jumps import may_jump, refusal
from jaxsim._functions.traced import Traced
from jaxsim._jax.amended import Varied, amended
from jaxsim._jax.switches import switches_of
from jaxsim._joint.copula import Copula
from jaxsim._joint.elliptical import Gaussian
from jaxsim._laws.data.boxes import Multilinear
from jaxsim._laws.derived.mixture import Mixture
from jaxsim._laws.protocol.distribution import Distribution

# A line costs about 40 values of the function, so there is one for this many draws...
_DRAWS_A_LINE = 8
# ...but one for each draw, up to this many.
_LEAST_LINES = 256

_TWO_PATHS = (
    "fn jumps at {}, and the draws of a mixture, copula or grid among the variables do not move as "
    'its quantiles do; pass gradient="score", or draw that law from its parts inside fn'
)
_QUANTILE = (
    "a quantile has a gradient of NaN, since fn jumps across it at {}; smooth that step, or "
    "differentiate the probability of the event instead"
)


class Settings(NamedTuple):
    n: int  # the most draws
    # The same estimate from the variables' quantiles, unless it is made from them already.
    from_quantiles: Callable[[Model], Estimate] | None


def _lines_for(n: Array) -> Array:
    return jnp.maximum(n / _DRAWS_A_LINE, jnp.minimum(n, _LEAST_LINES))


def _with_another_path(model: Varied[Model]) -> list[Distribution]:
    """The moving laws whose draws follow their parameters by another path than their quantiles."""
    found = []
    for variable, flags in zip(model.tree.variables, model.flags().variables, strict=True):
        if (
            is_on_lines(variable)
            and isinstance(variable, Distribution)
            and isinstance(flags, Distribution)
        ):
            for law, own in zip(laws_within(variable), laws_within(flags), strict=True):
                scored = type(law) is Mixture and law._traits.atoms and not law.is_discrete
                other = isinstance(law, Copula | Multilinear) and type(law) is not Gaussian
                if (scored or other) and any(jax.tree.leaves(own)):
                    found.append(law)
    return found


def _shaped(function: Traced, row: Array) -> PyTree:
    """Values along a last axis, in the structure of the function's."""
    shapes = [v.shape for v in function.program.results]
    parts = jnp.split(row, np.cumsum([math.prod(s) for s in shapes[:-1]], dtype=int), -1)
    pairs = zip(parts, shapes, strict=True)
    return function.structure.unflatten(v.reshape(row.shape[:-1] + s) for v, s in pairs)


def _by_level(tree: PyTree) -> Array:
    return jnp.concatenate([v.reshape(len(v), -1) for v in jax.tree.leaves(tree)], 1)


def _times(matrices: list[Array], changes: list[Array]) -> Array:
    pairs = zip(matrices, changes, strict=True)
    products = (jnp.dot(m, t.astype(m.dtype).ravel(), precision="highest") for m, t in pairs)
    return functools.reduce(jnp.add, products)


def _of_quantiles(
    function: Traced,
    found: Quantiles,
    own: Quantiles,
    matrices: list[Array],
    changes: list[Array],
    names: str,
) -> Quantiles:
    """The matrices are for the excess over each quantile, and then for the chance of passing it."""
    count, value = len(found.levels), _by_level(found.value)
    excess = _times([m[:count] for m in matrices], changes) / (1 - found.levels[:, None])
    # On an atom a quantile stays, whatever mass crosses it.
    loose = (_by_level(found.stderr) > np.finfo(value.dtype).eps * abs(value))[..., None]
    crossed = [loose & (m[count:] != 0) for m in matrices]
    if not checks.is_traced(crossed) and any(np.any(v) for v in crossed):
        warn(_QUANTILE.format(names), RuntimeWarning)
    marks = _times([jnp.where(v, np.nan, 0).astype(value.dtype) for v in crossed], changes)
    return own._replace(
        value=jax.tree.map(jnp.add, own.value, _shaped(function, marks)),
        tail_mean=jax.tree.map(jnp.add, own.tail_mean, _shaped(function, excess)),
    )


def _rule(
    settings: Settings, result: Estimate, own: Estimate, model: Varied[Model], changes: list[Array]
) -> Estimate:
    function, flags = model.tree.function, model.flags()
    random = (False,) * len(function.constants) + tuple(map(is_on_lines, model.tree.variables))
    moves = (*flags.function.constants, *(any(jax.tree.leaves(v)) for v in flags.variables))
    switches = switches_of(function.program, random, tuple(map(bool, moves)))
    if not switches.moving:
        return own
    result = checks.without_derivative(result)
    mean = in_a_row(jax.tree.leaves(result.mean))
    cuts = _by_level(result.quantiles.value) if result.quantiles else mean[None][:0]
    most = max(settings.n // _DRAWS_A_LINE, min(settings.n, _LEAST_LINES))
    count = _lines_for(jnp.asarray(result.n * 1.0, mean.dtype))
    matrices, jumped = lines.slopes(model.still(), switches, most, count, mean, cuts)

    def added(tree: PyTree, row: Array) -> PyTree:
        return jax.tree.map(jnp.add, tree, _shaped(function, row))

    if others := _with_another_path(model):
        # A gap in a law is a jump of its own, which no line counts.
        unsound = jnp.array([law._traits.gaps() for law in others]).any()
        if (
            settings.from_quantiles
            and all(map(has_quantiles, model.tree.variables))
            and not result.quantiles
        ):
            own = _from_quantiles(
                settings.from_quantiles, own, model, changes, _shaped(function, jumped)
            )
        elif settings.from_quantiles:
            unsound = jnp.asarray(True)
        mark = refusal(unsound & jumped.any(), _TWO_PATHS.format(switches.names), changes)
        own = own._replace(mean=added(own.mean, jnp.broadcast_to(mark, mean.shape)))
    first, second = (_times([m[i] for m in matrices], changes) for i in (0, 1))
    stderr, variance = (in_a_row(jax.tree.leaves(v)) for v in (result.stderr, result.variance))
    of_variance = jnp.where(variance > 0, stderr / (2 * variance), 0)
    own = own._replace(
        mean=added(own.mean, first),
        trace=added(own.trace, first[None]),
        variance=added(own.variance, second),
        stderr=added(own.stderr, of_variance * second),
    )
    if not (result.quantiles and own.quantiles):
        return own
    rest = [m[2:] for m in matrices]
    return own._replace(
        quantiles=_of_quantiles(
            function, result.quantiles, own.quantiles, rest, changes, switches.names
        )
    )


def _from_quantiles(
    run: Callable[[Model], Estimate],
    own: Estimate,
    model: Varied[Model],
    changes: list[Array],
    jumped: PyTree,
) -> Estimate:
    """A jump's share belongs with the path of the quantiles, so where there is one that is taken."""

    def moments(moving: list[Array]) -> tuple[PyTree, PyTree]:
        result = run(model.at(moving))
        return result.mean, result.variance

    mean, variance = jax.jvp(moments, (model.moving,), (changes,))[1]
    return own._replace(
        mean=jax.tree.map(jnp.where, jumped, mean, own.mean),
        variance=jax.tree.map(jnp.where, jumped, variance, own.variance),
    )


def with_jumps(result: Estimate, model: Model, settings: Settings) -> Estimate:
    """The same estimate, whose derivative counts the jumps of its function."""
    if not may_jump(model.function, tuple(map(is_on_lines, model.variables))):
        return result
    return amended(functools.partial(_rule, settings), result, model)
