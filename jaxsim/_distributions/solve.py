"""Quantiles that have no formula: found by search, and differentiated implicitly."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim._distributions.base import Distribution, Level, log_tails
from jaxsim._math.implicit import moving

D = TypeVar("D", bound=Distribution)


def _shift(
    x: Array, given: tuple[Distribution, Array], changes: tuple[Distribution, Array]
) -> Array:
    dist = given[0]

    def logit(dist: Distribution, x: Array) -> Array:
        below, above = log_tails(dist, x)
        return below - above

    _, slope = jax.jvp(lambda x: logit(dist, x), (x,), (jnp.ones_like(x),))
    _, shift = jax.jvp(lambda dist: logit(dist, x), (dist,), (changes[0],))
    usable = jnp.isfinite(slope) & (slope != 0)  # not on an end that it has rounded to
    return (changes[1] - shift) * jnp.where(usable, 1 / jnp.where(usable, slope, 1), 0)


def implicit(dist: Distribution, logit: Array, x: Array) -> Array:
    """The quantile x, with the derivative that keeps the logit of its CDF at `logit`."""
    return moving(_shift, lax.stop_gradient(x), (dist, logit))


def solved(dist: D, level: Level, solve: Callable[[D, Level], Array]) -> Array:
    """`solve(dist, level)`, differentiated implicitly and not through its iterations."""
    below, above = level.log_tails()
    return implicit(dist, below - above, solve(*lax.stop_gradient((dist, level))))
