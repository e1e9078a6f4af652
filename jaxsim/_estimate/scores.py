"""For each kind of law, which parameters reach a mean along the path of a draw, and which by its score.

A draw's score is the log probability of whatever is discrete in it, with the draw held still.
"""

import functools
import math
from collections.abc import Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._core.bits import subkey_words, subkeys, to_key
from jaxsim._core.words import Words
from jaxsim._joint.clayton import Clayton
from jaxsim._joint.joint import Joint
from jaxsim._laws.data.boxes import Boxes, Multilinear
from jaxsim._laws.data.piecewise import Piecewise, gaps_among
from jaxsim._laws.derived.clip import Clipped
from jaxsim._laws.derived.compound import Compound, draws_of
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.derived.mixture import Mixture, VectorMixture
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_prob, quantile, tails
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._math.elementary import log, log_or_minus_inf, only_derivative, with_derivative_of
from jaxsim._math.search import take

Scored: TypeAlias = tuple[Array, Array | None]  # draws, and their score if they have one


def is_scored(law: Distribution) -> bool:
    """Whether some parameter reaches a mean by its score."""
    if isinstance(law, Boxes):  # a change of weights moves a draw from one bin to another
        return not isinstance(law, Multilinear)
    return isinstance(law, VectorMixture) or law._traits.atoms


def _inner_laws(law: Distribution) -> list[Distribution]:
    nodes = jax.tree.leaves(vars(law), is_leaf=lambda node: isinstance(node, Distribution))
    return [v for v in nodes if isinstance(v, Distribution)]


def laws_within(law: Distribution) -> Iterator[Distribution]:
    """The law, and those that it is built from at any depth."""
    yield law
    for inner in _inner_laws(law):
        yield from laws_within(inner)


def score_holds(law: Distribution) -> Array:
    """Whether a gradient by the score is unbiased, and has a variance."""
    if isinstance(law, Clayton):
        # A negative theta moves the edge of the support. Down to here the density fades there in time.
        return (law._theta > -1 / (law._dim + 1)).all()
    return jnp.all(jnp.array([score_holds(v) for v in _inner_laws(law)], bool))


def _across_gaps(empty: Array, below: Array, above: Array) -> Array:
    poison = jnp.where(gaps_among(empty, below, above), np.nan, 0).astype(below.dtype)
    return only_derivative((below * poison).sum())


def missed_mass(law: Distribution) -> ArrayLike:
    """0, with a NaN derivative in any parameter that moves mass across an empty cell."""
    if isinstance(law, Piecewise):
        return _across_gaps(law._cells._log_p == -np.inf, law._cells._below, law._cells._above)
    if not isinstance(law, Multilinear):
        return sum(jnp.asarray(missed_mass(v), checks.default_float()) for v in _inner_laws(law))
    total = jnp.zeros((), law._float)
    for axis in law._axes:
        below, above, heights = (
            v.reshape(-1, axis.edges.size) for v in (axis.below, axis.above, axis.heights)
        )
        total += _across_gaps(heights[:, :-1] + heights[:, 1:] == 0, below[:, 1:], above[:, 1:])
    return total


def _with_score(law: Distribution, x: Array) -> Scored:
    return x, log_prob(law, lax.stop_gradient(x)) if law.is_discrete else None


def _or_zeros(score: Array | None, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return jnp.zeros(shape, dtype) if score is None else score.astype(dtype)


@functools.singledispatch
def sample_and_score(law: Distribution, key: Array, shape: tuple[int, ...]) -> Scored:
    return _with_score(law, law._sample(key, shape))


@functools.singledispatch
def quantile_and_score(law: Distribution, level: Level) -> Scored:
    return _with_score(law, quantile(law, level))


@sample_and_score.register
def _(law: Mapped, key: Array, shape: tuple[int, ...]) -> Scored:
    x, score = sample_and_score(law._base, key, shape)
    return law._forward(x), score


@sample_and_score.register
def _(law: Clipped, key: Array, shape: tuple[int, ...]) -> Scored:
    x, score = sample_and_score(law._base, key, shape)
    return law._held(x), score


@sample_and_score.register
def _(law: Compound, key: Array, shape: tuple[int, ...]) -> Scored:
    if not math.prod(shape):
        return jnp.zeros(shape, law._float), None
    keys = subkeys(key, 2)
    counts, score = sample_and_score(law._count, keys[0], shape)
    if law._severity._traits.atoms and score is not None:
        score = score.astype(law._float) + law._totals(_scores_of, keys, counts)
    return law._totals(draws_of, keys, counts), score


def _scores_of(law: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    return _or_zeros(sample_and_score(law, key, shape)[1], shape, law._float)


def _of_chosen(law: Mixture, chosen: Array, drawn: Pair) -> Scored:
    """The chosen component's draw and score, with the score of the choice added."""
    return drawn[0], drawn[1] + log_prob(law._choice, chosen.astype(np.int32)).astype(law._float)


def _typed_as(law: Distribution, drawn: Scored, shape: tuple[int, ...]) -> Pair:
    """A part's draws and score, in the dtypes of the whole."""
    return drawn[0].astype(law.dtype), _or_zeros(drawn[1], shape, law._float)


@sample_and_score.register
def _(law: Mixture, key: Array, shape: tuple[int, ...]) -> Scored:
    def draw(part: Distribution, key: Array) -> Pair:
        return _typed_as(law, sample_and_score(part, key, shape), shape)

    return _of_chosen(law, *law._drawn(key, shape, draw))


@quantile_and_score.register
def _(law: VectorMixture, level: Level) -> Scored:
    cell, own = law._chosen_by(level)

    def draw(part: Distribution) -> Pair:
        return _typed_as(law, quantile_and_score(part, own.astype(part._float)), cell.shape)

    return _of_chosen(law, cell, law._chosen(cell, draw))


def _in_boxes(law: Boxes, cells: list[Array], shares: list[Array]) -> Scored:
    shares = lax.stop_gradient(shares)
    widths = (take(axis.widths, cell) for axis, cell in zip(law._axes, cells, strict=True))
    score = sum(map(log, widths), log_or_minus_inf(law._height(cells, shares)))
    return law._at(cells, shares), score


@sample_and_score.register
def _(law: Boxes, key: Array, shape: tuple[int, ...]) -> Scored:
    if not is_scored(law):
        return law._sample(key, shape), None
    return _in_boxes(law, *law._picked(key, shape))


@quantile_and_score.register
def _(law: Boxes, level: Level) -> Scored:
    if not is_scored(law):
        return law._quantile(level), None
    return _in_boxes(law, *lax.stop_gradient(law)._found(level))


def _with_counts_still(joint: Joint, level: Level) -> Scored:
    """Hold each count still, with its level's place within its step. The copula then has a score too."""

    def one(law: Distribution, level: Level) -> tuple[Array, Array, Level]:
        own = level.astype(law._float)
        x = quantile(law, own)
        if not law.is_discrete:
            return x.astype(joint.dtype), jnp.zeros(x.shape, joint._float), level
        logs = log_prob(law, lax.stop_gradient(x))
        below, above = tails(law, lax.stop_gradient(x))
        edge = jnp.where(own.upper, above, below)
        share = lax.stop_gradient(
            (own.p - edge) / jnp.maximum(jnp.exp(logs), np.finfo(logs.dtype).tiny)
        )
        p = with_derivative_of(level.p, (edge + share * jnp.exp(logs)).astype(level.p.dtype))
        return x.astype(joint.dtype), logs.astype(joint._float), Level.of(p, level.upper)

    x, scores, level = joint._each(one, lax.stop_gradient(level))
    return jnp.moveaxis(x, 0, -1), scores.sum(0) + joint._dependence(level)


@sample_and_score.register
def _(joint: Joint, key: Array, shape: tuple[int, ...]) -> Scored:
    if joint.copula is not None and not joint._has_counts:
        return joint._sample(key, shape), None
    if joint.copula is not None:
        return _with_counts_still(joint, lax.stop_gradient(joint.copula)._drawn(key, shape))

    def one(law: Distribution, words: Words) -> Pair:
        return _typed_as(joint, sample_and_score(law, to_key(words), shape), shape)

    x, scores = joint._each(one, subkey_words(key, len(joint.marginals)))
    return jnp.moveaxis(x, 0, -1), scores.sum(0)


@quantile_and_score.register
def _(joint: Joint, level: Level) -> Scored:
    if not joint._has_counts:
        return joint._quantile(level), None
    return _with_counts_still(joint, lax.stop_gradient(joint)._tied(level))
