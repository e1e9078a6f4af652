"""The rules of `_laws/scores.py` and `_laws/reparameterisation.py` for copulas and `joint`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import subkey_words, to_key
from jaxsim._core.words import Words
from jaxsim._joint.brownian import Brownian
from jaxsim._joint.clayton import Clayton
from jaxsim._joint.copula import Copula
from jaxsim._joint.elliptical import Gaussian
from jaxsim._joint.joint import Joint
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_prob, quantile, tails
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._laws.reparameterisation import draws_follow_quantiles
from jaxsim._laws.scores import Scored, quantile_rule, sample_rule, score_is_valid, typed_as
from jaxsim._math.elementary import with_derivative_of


@draws_follow_quantiles.register
def _(copula: Copula) -> bool:
    return type(copula) is Gaussian


@draws_follow_quantiles.register
def _(paths: Brownian) -> bool:
    return paths.construction == "steps"


@score_is_valid.register
def _(copula: Clayton) -> Array:
    # A negative theta moves the edge of the support. Down to here the density fades there in time.
    return (copula._theta > -1 / (copula._dim + 1)).all()


def _with_counts_detached(joint: Joint, level: TailProb) -> Scored:
    """Detach the discrete marginals, and each level's share of its step of the CDF.

    Returns the draws, and the score of those marginals plus that of the copula.
    """

    def one(law: Distribution, level: TailProb) -> tuple[Array, Array, TailProb]:
        cast_level = level.astype(law._float)
        x = quantile(law, cast_level)
        if not law.is_discrete:
            return x.astype(joint.dtype), jnp.zeros(x.shape, joint._float), level
        logs = log_prob(law, lax.stop_gradient(x))
        below, above = tails(law, lax.stop_gradient(x))
        edge = jnp.where(cast_level.upper, above, below)
        share = lax.stop_gradient(
            (cast_level.p - edge) / jnp.maximum(jnp.exp(logs), np.finfo(logs.dtype).tiny)
        )
        p = with_derivative_of(level.p, (edge + share * jnp.exp(logs)).astype(level.p.dtype))
        return x.astype(joint.dtype), logs.astype(joint._float), TailProb.of(p, level.upper)

    x, scores, level = joint._each(one, lax.stop_gradient(level))
    return jnp.moveaxis(x, 0, -1), scores.sum(0) + joint._log_copula_density(level)


@sample_rule.register
def _(joint: Joint, key: Array, shape: tuple[int, ...]) -> Scored:
    if joint.copula is not None and not joint._has_counts:
        return joint._sample(key, shape), None
    if joint.copula is not None:
        return _with_counts_detached(joint, lax.stop_gradient(joint.copula)._drawn(key, shape))

    def one(law: Distribution, words: Words) -> Pair:
        return typed_as(joint, sample_rule(law, to_key(words), shape), shape)

    x, scores = joint._each(one, subkey_words(key, len(joint.marginals)))
    return jnp.moveaxis(x, 0, -1), scores.sum(0)


@quantile_rule.register
def _(joint: Joint, level: TailProb) -> Scored:
    if not joint._has_counts:
        return joint._quantile(level), None
    return _with_counts_detached(joint, lax.stop_gradient(joint)._through_copula(level))
