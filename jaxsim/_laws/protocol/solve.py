"""Quantiles that have no closed form: found by a root finder, and differentiated implicitly."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._jax.fusion import barrier_tree
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_prob, log_tails
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.roots import Step, find_root, halley_update, implicit_root
from jaxsim._math.search import rank_of

D = TypeVar("D", bound=Distribution)


def _logit_of_cdf(x: Array, dist: Distribution) -> Array:
    below, above = log_tails(dist, x)
    return below - above


def implicit_quantile(dist: Distribution, logit: Array, x: Array) -> Array:
    """The quantile x, with the derivative that keeps the logit of its CDF at `logit`."""
    return implicit_root(_logit_of_cdf, lax.stop_gradient(x), dist, logit)


def solve_quantile(dist: D, level: TailProb, solve: Callable[[D, TailProb], Array]) -> Array:
    """`solve(dist, level)`, differentiated implicitly and not through its iterations."""
    below, above = level.log_tails()
    x = implicit_quantile(dist, below - above, solve(*lax.stop_gradient((dist, level))))
    lower, upper = (end.astype(x.dtype) for end in dist.support)
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))  # it moves with that end


class TailDerivatives(NamedTuple):
    """A log tail at a point, and what its first two derivatives follow from."""

    log_tail: Array  # on the side of the level
    log_mills: Array  # the log of that tail over the density
    slope: Array | None  # of the log density. Without it the steps are Newton's.


def newton(dist: Distribution, level: TailProb, start: Array) -> Array:
    """A quantile by Newton's method on the log of its tail."""

    def derivatives(x: Array) -> TailDerivatives:
        tail = jnp.where(level.upper, *log_tails(dist, x)[::-1])
        return TailDerivatives(tail, tail - log_prob(dist, x), None)

    return halley(derivatives, level, start, dist.support)


def halley(
    derivatives: Callable[[Array], TailDerivatives],
    level: TailProb,
    start: Array,
    support: Pair,
    wanted: ArrayLike = True,
) -> Array:
    """A quantile by Halley's method on the log of its tail, where it is `wanted`."""
    dtype = start.dtype
    eps = float(np.finfo(dtype).eps)

    def step_at(x: Array) -> Step:
        log_tail, log_mills, slope = barrier_tree(derivatives(x))
        residual = jnp.where(level.upper, level.log_p - log_tail, log_tail - level.log_p)
        mills = jnp.exp(log_mills)
        if slope is None:
            return Step(residual, x - residual * mills, abs(residual) < math.sqrt(eps) / 4)
        curvature = residual * (mills * slope + jnp.where(level.upper, 1, -1).astype(dtype))
        curvature = jnp.where(curvature == curvature, curvature, 1)
        converged = jnp.maximum(abs(residual), abs(curvature)) < eps ** (1 / 3) / 2
        return Step(residual, halley_update(x, residual * mills, curvature), converged)

    x = find_root(step_at, start, support, wanted=wanted, round_up=~level.upper)
    low, high = (rank_of(jnp.broadcast_to(end.astype(dtype), start.shape)) for end in support)
    # A search that ends on the largest float has overflowed.
    x = jnp.where(abs(x) == np.finfo(dtype).max, x * 2, x)
    # A start on an end stands if the first float inside is already past the quantile.
    return jnp.where(
        (rank_of(start) <= low) & (rank_of(x) <= low + 1)
        | (rank_of(start) >= high) & (rank_of(x) >= high - 1),
        start,
        x,
    )
