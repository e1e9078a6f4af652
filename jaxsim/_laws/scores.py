"""Draws with their score, for the score-function estimator.

A draw's score is the log probability of whatever is discrete in it, with the draw detached. The
functions without an underscore here and in `reparameterisation.py` are all that gradient code uses
of a distribution. `_joint/` registers its own classes.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core.bits import subkeys
from jaxsim._laws import mixture_weights
from jaxsim._laws.data.discrete import Discrete, discrete
from jaxsim._laws.data.grids import HistogramND, Multilinear
from jaxsim._laws.derived.clip import Clipped
from jaxsim._laws.derived.compound import Compound, draws_of
from jaxsim._laws.derived.folded import Folded
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.derived.mixture import Mixture, VectorMixture
from jaxsim._laws.derived.product import Product, Reciprocal
from jaxsim._laws.derived.sum import Sum
from jaxsim._laws.named.count_distribution import CountDistribution
from jaxsim._laws.protocol.distribution import (
    Distribution,
    all_components,
    components,
    invert,
    mask_invalid_draws,
)
from jaxsim._laws.protocol.extended import log_prob, quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import saturating_cast
from jaxsim._math.elementary import log, log_or_minus_inf, nan_derivative_unless
from jaxsim._math.search import take

Scored: TypeAlias = tuple[Array, Array | None]  # draws, and their score if they have one
# The distributions whose draw is a function of one draw of a base.
_Function: TypeAlias = Mapped | Clipped | Folded | Reciprocal


def has_score(law: Distribution) -> bool:
    """Whether some parameter reaches a mean by its score."""
    return _has_discrete_part(law) or scores_weights(law)


def scores_weights(law: Distribution) -> bool:
    """Whether `mixture_weights.py` serves it: it has a density, up to a `clip`, and holds a mixture."""
    inner = law._base if isinstance(law, Clipped) else law
    if not mixture_weights.holds_a_mixture(inner):
        return False
    return inner._traits.density and not _has_discrete_part(inner)


def _has_discrete_part(law: Distribution) -> bool:
    """Whether a draw involves a discrete choice that no pathwise derivative can follow."""
    if isinstance(law, HistogramND):  # a change of weights moves a draw from one bin to another
        return not isinstance(law, Multilinear)
    if isinstance(law, VectorMixture) or law._traits.atoms:
        return True
    # A count or a mixture may be among the terms of a continuous sum.
    drawn_by_parts = (v for v in all_components(law) if isinstance(v, Sum | Product))
    return any(has_score(term) for v in drawn_by_parts for term in components(v))


def finite_ends(law: Distribution) -> list[Array]:
    return [end for end, finite in zip(law.support, law._traits.bounded, strict=True) if finite]


@functools.singledispatch
def score_is_valid(law: Distribution) -> Array:
    """Whether a gradient by the score is unbiased, and has a variance."""
    return jnp.all(jnp.array([score_is_valid(v) for v in components(law)], bool))


def is_valid(law: Distribution) -> Array:
    """Where its parameters are."""
    with jax.numpy_rank_promotion("allow"):
        return law._checked(checks.working_dtype(law._float))[1]


def checked_draws(law: Distribution, draw: Callable[[Distribution], Scored]) -> Scored:
    """`draw` of a copy with safe parameters, marked where those of the distribution are invalid."""
    with jax.numpy_rank_promotion("allow"):
        safe, valid = law._checked(checks.working_dtype(law._float))
        x, score = draw(safe)
        score = None if score is None else nan_derivative_unless(score_is_valid(safe), score)
        return mask_invalid_draws(law, valid, x.astype(law.dtype)), score


def _with_score_of_weights(law: Distribution, draw: Callable[[Distribution], Array]) -> Scored:
    x, score = mixture_weights.draws_with_score(_without_zero_weights(law), draw)
    with jax.numpy_rank_promotion("allow"):
        return x, score + _zero_mass(discrete_source(law))


def sample_with_score(law: Distribution, key: Array, n: int) -> Scored:
    """n draws, and their score if they have one."""
    if scores_weights(law):
        return _with_score_of_weights(law, lambda detached: detached.sample(key, n))
    return checked_draws(law, lambda safe: sample_rule(safe, key, (n, *law.batch_shape)))


def quantile_with_score(law: Distribution, level: TailProb) -> Scored:
    """The quantiles at these probabilities, and their score if they have one."""
    if scores_weights(law):
        return _with_score_of_weights(law, lambda detached: invert(detached, level, False))
    return checked_draws(law, lambda safe: quantile_rule(safe, level.astype(safe._float)))


def _score(law: Distribution, x: Array) -> Array:
    """The log probability of a detached discrete draw, whose derivative is the score."""
    return log_prob(law, lax.stop_gradient(x)) + _zero_mass(discrete_source(law))


def _or_zeros(score: Array | None, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """A score, or zeros in place of None."""
    return jnp.zeros(shape, dtype) if score is None else score.astype(dtype)


def typed_as(law: Distribution, drawn: Scored, shape: tuple[int, ...]) -> Pair:
    """A component's draws and score, in the dtypes of the whole."""
    return drawn[0].astype(law.dtype), _or_zeros(drawn[1], shape, law._float)


@functools.singledispatch
def sample_rule(law: Distribution, key: Array, shape: tuple[int, ...]) -> Scored:
    """`sample_with_score`, for valid parameters."""
    x = law._sample(key, shape)
    return x, _score(law, x) if law.is_discrete else None


@functools.singledispatch
def quantile_rule(law: Distribution, level: TailProb) -> Scored:
    """`quantile_with_score`, for valid parameters."""
    detached = _without_zero_weights(law)
    x = quantile(detached, level)
    if not law.is_discrete:
        return x, None
    return x, log_prob(detached, lax.stop_gradient(x)) + _zero_mass(discrete_source(law))


def _mapped(law: _Function, x: Array) -> Array:
    """Apply a derived distribution's function, or its clipping, to draws of its base."""
    return law._clipped(x) if isinstance(law, Clipped) else law._forward(x)


@sample_rule.register
def _(law: _Function, key: Array, shape: tuple[int, ...]) -> Scored:
    x, score = sample_rule(law._base, key, shape)
    return _mapped(law, x), score


@sample_rule.register
def _(law: Sum, key: Array, shape: tuple[int, ...]) -> Scored:
    return law._drawn(key, shape, lambda term, key, n: typed_as(law, sample_rule(term, key, n), n))


@sample_rule.register
def _(law: Product, key: Array, shape: tuple[int, ...]) -> Scored:
    first, second = law._drawn(key, lambda v, key: typed_as(law, sample_rule(v, key, shape), shape))
    return first[0] * second[0], first[1] + second[1]


@sample_rule.register
def _(law: Compound, key: Array, shape: tuple[int, ...]) -> Scored:
    if not math.prod(shape):
        return jnp.zeros(shape, law._float), None
    keys = subkeys(key, 2)
    counts, score = sample_rule(law._count, keys[0], shape)
    if score is None or not has_score(law._severity):
        return law._totals(draws_of, keys, counts), score
    score = score.astype(law._float) + law._totals(_scores_of, keys, counts)
    return law._totals(_scored_draws_of, keys, counts), score


def _scored_draws_of(law: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws of a compound's terms, with only the derivative that their score leaves out."""
    return sample_rule(law, key, shape)[0].astype(law._float)


def _scores_of(law: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """The scores of draws of a compound's terms."""
    return _or_zeros(sample_rule(law, key, shape)[1], shape, law._float)


def _with_score_of_choice(law: Mixture, chosen: Array, drawn: Pair) -> Scored:
    """A mixture's draws, with the score of the choice of component added."""
    return drawn[0], drawn[1] + _score(law._choice, chosen.astype(np.int32)).astype(law._float)


@sample_rule.register
def _(law: Mixture, key: Array, shape: tuple[int, ...]) -> Scored:
    def draw(part: Distribution, key: Array) -> Pair:
        return typed_as(law, sample_rule(part, key, shape), shape)

    return _with_score_of_choice(law, *law._drawn(key, shape, draw))


@quantile_rule.register
def _(law: VectorMixture, level: TailProb) -> Scored:
    cell, inner_level = law._chosen_by(level)

    def draw(part: Distribution) -> Pair:
        return typed_as(law, quantile_rule(part, inner_level.astype(part._float)), cell.shape)

    return _with_score_of_choice(law, cell, law._chosen(cell, draw))


def _in_boxes(law: HistogramND, cells: list[Array], shares: list[Array]) -> Scored:
    """A histogram's draws at detached positions within their cells, and the log probability of
    those cells.
    """
    shares = lax.stop_gradient(shares)
    widths = (take(axis.widths, cell) for axis, cell in zip(law._axes, cells, strict=True))
    score = sum(map(log, widths), log_or_minus_inf(law._height(cells, shares)))
    return law._at(cells, shares), score


@sample_rule.register
def _(law: HistogramND, key: Array, shape: tuple[int, ...]) -> Scored:
    if not has_score(law):
        return law._sample(key, shape), None
    return _in_boxes(law, *law._picked(key, shape))


@quantile_rule.register
def _(law: HistogramND, level: TailProb) -> Scored:
    if not has_score(law):
        return law._quantile(level), None
    return _in_boxes(law, *lax.stop_gradient(law)._found(level))


# A value whose probability is exactly 0 is never drawn, though that probability may have a
# derivative: 1 at a rate of 0, say, or a class of weight 0. The rest of this file
# draws such values.


def discrete_source(law: Distribution) -> Distribution:
    """The distribution of the first thing that is drawn: a base, a count or a mixture's choice."""
    if isinstance(law, _Function):
        return discrete_source(law._base)
    if isinstance(law, Mixture) and has_score(law):
        return law._choice
    return discrete_source(law._count) if isinstance(law, Compound) else law


def has_zero_mass(law: Distribution) -> Array | None:
    """Where a named count or a table has such a value, or None for any other distribution."""
    if isinstance(law, CountDistribution):
        return jnp.broadcast_to(law._degenerate()[0], law.batch_shape)
    return (law._log_p == -np.inf).any(-1) if isinstance(law, Discrete) else None


def _zero_mass(law: Distribution) -> Array | float:
    """0, with the derivative of the total probability of such values.

    Added to a score, it restores the score's mean of 0, so that a baseline adds no noise.
    """
    if isinstance(law, CountDistribution):
        on_edge, log_certain, _ = law._degenerate()
        return jnp.where(on_edge, -log_certain, 0)
    if isinstance(law, Discrete):
        return jnp.where(law._log_p == -np.inf, law._masses_with_derivative(), 0).sum(-1)
    return 0.0


def _without_zero_weights(law: Distribution) -> Distribution:
    """A mixture whose tails have no derivative in a weight of 0, since `sample_zero_mass` has that."""
    if isinstance(law, Mapped | Clipped):
        return law._replace(_base=_without_zero_weights(law._base))
    if not (isinstance(law, Mixture) and has_score(law)):
        return law
    return law._replace(_choice=law._choice._replace(_below=lax.stop_gradient(law._choice._below)))


def _zero_mass_rule(law: Distribution, key: Array, shape: tuple[int, ...]) -> Pair:
    """`sample_zero_mass`, for valid parameters."""
    keys = subkeys(key, 2)
    if isinstance(law, CountDistribution):
        lower, upper = (saturating_cast(end, law.dtype) for end in law.support)
        k = jnp.broadcast_to(jnp.where(law._degenerate()[2], lower + 1, upper - 1), shape)
        return k, jnp.broadcast_to(_zero_mass(law), shape)
    if isinstance(law, Discrete):
        empty = law._log_p == -np.inf
        count = empty.sum(-1, keepdims=True).astype(law._float)
        cell = discrete((empty | (count == 0)).astype(law._float))._sample(key, shape)
        cell = cell.astype(np.int32)
        return law._value(cell), take(
            jnp.where(empty, law._masses_with_derivative() * count, 0), cell
        )
    if isinstance(law, Mixture):
        chosen, mass = _zero_mass_rule(law._choice, keys[0], shape)
        fixed = lax.stop_gradient(law)
        return fixed._chosen(chosen, lambda v: v._sample(keys[1], shape).astype(law.dtype)), mass
    if isinstance(law, Compound):
        counts, mass = _zero_mass_rule(law._count, keys[0], shape)
        return lax.stop_gradient(law)._totals(draws_of, keys, counts), mass
    assert isinstance(law, _Function)
    x, mass = _zero_mass_rule(law._base, key, shape)
    return _mapped(law, x), mass


def sample_zero_mass(law: Distribution, key: Array, n: int) -> Pair:
    """n draws, given that the `discrete_source` takes a value of probability 0; and their weights.

    A weight is 0, with the derivative of that probability over the chance of picking that value.
    """
    x, weight = checked_draws(law, lambda safe: _zero_mass_rule(safe, key, (n, *law.batch_shape)))
    assert weight is not None
    return lax.stop_gradient(x), weight
