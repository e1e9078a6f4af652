"""Expectations of discrete distributions, as sums over their atoms."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._laws.protocol.extended import log_prob, log_tails, log_tails_before, quantile
from jaxsim._laws.protocol.hooks import Hooks
from jaxsim._laws.protocol.integrand import Integrand, column, nan_if_inaccurate
from jaxsim._laws.protocol.tail_prob import TailProb, max_neg_log_prob
from jaxsim._math.counts import promote, saturating_cast

# Counts in a sum. Over a wider window they thin out as this power of their number.
COUNTS = 2**15
_THINNING = 4
# What lies past a window is taken as up to this many times its last term.
_TERMS_BEYOND = 30
# Atoms within this share of the deepest depth are the far end of a list.
_FAR = 0.85


def weighted_sum(weights: Array, v: Array) -> Array:
    """The sum over a first axis. A value that has no weight may be anything."""
    weights = weights[..., None]
    return (weights * jnp.where((weights == 0) & ~jnp.isfinite(v), 0, v)).sum(axis=0)


def counts_between(first: Array, last: Array, dtype: np.dtype) -> Array:
    """`COUNTS` rising counts along a new first axis. If there are too few, the last repeats."""
    skipped = jnp.maximum((last - first).astype(dtype) - (COUNTS - 1), 0)
    i = column(np.arange(COUNTS), skipped)
    offset = saturating_cast(i + skipped * (i / (COUNTS - 1)) ** _THINNING, first.dtype)
    return first + jnp.minimum(offset, last - first)


def _share(part: Array, weights: Array, v: Array) -> Array:
    """`part` relative to the weighted mean size of the values, or 0 if that is 0 or infinite."""
    scale = weighted_sum(weights, abs(v))
    return jnp.where((scale > 0) & (scale < np.inf), part / scale, 0)


def over_counts(law: Hooks, values: Integrand) -> Array:
    """The mean of `values(X)` for a distribution on whole numbers with one smooth bump and light tails."""
    dtype = law._float
    blank = jnp.zeros(law.batch_shape, law._float)
    depth = column(np.array([-1.0, 1.0]), blank) * (max_neg_log_prob(dtype) + blank[None])
    first, last = quantile(lax.stop_gradient(law), TailProb.from_signed_log(depth))
    fits = last < np.iinfo(last.dtype).max
    k = counts_between(jnp.maximum(first - 1, 0), last + fits.astype(last.dtype), dtype)
    gaps = jnp.diff(k, axis=0, prepend=k[:1] - 1, append=k[-1:]).astype(dtype)
    share = jnp.where(k[-1] - k[0] >= COUNTS, (gaps[:-1] + gaps[1:]) / 2, gaps[:-1])
    masses = jnp.exp(log_prob(law, k))
    weights = share * (masses + law._edge_mass(k))
    weights /= weights.sum(axis=0)
    v = values(k)
    lower, upper = law.support
    more = jnp.stack([jnp.greater(*promote(k[0], lower)), jnp.less(*promote(k[-1], upper))])
    outer = jnp.where(more, jnp.stack([masses[0], masses[-1]]), 0)
    left_out = _TERMS_BEYOND * weighted_sum(outer, abs(jnp.stack([v[0], v[-1]])))
    error = _share(left_out, weights, v)
    # A window that the integers cannot hold may still have all but a trace of the mass.
    cut_short = ~fits & more[1] & ~(abs(1 - (share * masses).sum(axis=0)) < 1e-4)
    return nan_if_inaccurate(
        weighted_sum(weights, v), jnp.where(cut_short[..., None], np.inf, error)
    )


def over_atoms(law: Hooks, atoms: Array, values: Integrand) -> Array:
    """The mean of `values(X)` for a discrete distribution, given its `_atoms`.

    Weights are steps of the CDF, so a repeated point counts once. Mass between two points, where
    they were thinned, goes half to each.
    """
    atoms = jnp.sort(jnp.where(atoms == atoms, atoms, np.array(0, atoms.dtype)), axis=0)
    detached = lax.stop_gradient(atoms)
    at = jnp.exp(jnp.stack(log_tails(law, detached)))[:, :-1]
    before = jnp.exp(jnp.stack(log_tails_before(law, detached)))[:, 1:]
    below, above = (at + before) / 2
    none = jnp.zeros_like(atoms[:1], below.dtype)
    whole = jnp.ones_like(atoms[:1], below.dtype)
    rises = jnp.diff(below, axis=0, prepend=none, append=whole)
    falls = -jnp.diff(above, axis=0, prepend=whole, append=none)
    weights = jnp.where(jnp.concatenate([below, whole]) < 0.5, rises, falls)
    v = values(atoms)

    between = jnp.where(below < 0.5, before[0] - at[0], at[1] - before[1])
    # Half of each step would be the worst case. Where they are many, their errors mostly cancel.
    thinned = weighted_sum(jnp.maximum(between, 0), abs(jnp.diff(v, axis=0))) / 8
    far = abs(weights) < math.exp(-_FAR * max_neg_log_prob(law._float))
    left_out = _TERMS_BEYOND * weighted_sum(jnp.where(far, abs(weights), 0), abs(v))
    return nan_if_inaccurate(weighted_sum(weights, v), _share(thinned + left_out, abs(weights), v))
