"""Quantiles that have no formula: found by search, and differentiated implicitly."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._jax.control import counted_loop
from jaxsim._jax.fusion import barrier
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_prob, log_tails
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._math.implicit import moving
from jaxsim._math.search import of_rank, rank_of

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
    x = implicit(dist, below - above, solve(*lax.stop_gradient((dist, level))))
    lower, upper = (end.astype(x.dtype) for end in dist.support)
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))  # it moves with that end


class TailDerivatives(NamedTuple):
    """A log tail at a point, and what its first two derivatives follow from."""

    log_tail: Array  # on the side of the level
    log_mills: Array  # the log of that tail over the density
    slope: Array | None  # of the log density. Without it the steps are Newton's.


def newton(dist: Distribution, level: Level, start: Array) -> Array:
    """A quantile by Newton's method on the log of its tail."""

    def derivatives(x: Array) -> TailDerivatives:
        tail = jnp.where(level.upper, *log_tails(dist, x)[::-1])
        return TailDerivatives(tail, tail - log_prob(dist, x), None)

    return halley(derivatives, level, start, dist.support)


def halley(
    derivatives: Callable[[Array], TailDerivatives],
    level: Level,
    start: Array,
    support: Pair,
    wanted: ArrayLike = True,
) -> Array:
    """A quantile by Halley's method on the log of its tail, where it is `wanted`.

    A step that would leave the bracket so far halves the floats in it instead. So does each step of
    the loop's second half, which is long enough to close any bracket: no search is cut short.
    """
    dtype, eps = start.dtype, float(np.finfo(start.dtype).eps)
    patience = 16 * dtype.itemsize  # twice the bits of a float
    underflows = 2**24 * float(np.finfo(dtype).tiny)  # under this a step may read as 0
    low, high = (rank_of(jnp.broadcast_to(end.astype(dtype), start.shape)) for end in support)

    def step(
        state: tuple[Array, Array, Array, Array], count: Array
    ) -> tuple[tuple[Array, Array, Array, Array], Array]:
        x, low, high, going = state
        tail, log_mills, slope = barrier(derivatives(x))
        miss = jnp.where(level.upper, level.log_p - tail, tail - level.log_p)  # it rises with x
        low, high = jnp.where(miss < 0, rank_of(x), low), jnp.where(miss < 0, high, rank_of(x))
        mills = jnp.exp(log_mills)
        # A step from a point that is `close` leaves only rounding.
        if slope is None:
            new, close = x - miss * mills, abs(miss) < math.sqrt(eps) / 4
        else:
            # Halley's term f f'' / f'**2 for f = miss. The step stays within a factor 2 of Newton's.
            bend = miss * (mills * slope + jnp.where(level.upper, 1, -1).astype(dtype))
            bend = jnp.where(bend == bend, bend, 1)
            new = x - miss * mills / jnp.clip(1 - bend / 2, 0.5, 2)
            close = jnp.maximum(abs(miss), abs(bend)) < eps ** (1 / 3) / 2
        new = barrier(new)
        rank, middle = rank_of(new), (low >> 1) + (high >> 1) + (low & high & 1)
        inside = jnp.isfinite(new) & (rank >= low) & (rank <= high)
        settled = (
            (inside & (close | (new == x) & (abs(x) > underflows))) | (middle == low) | (miss == 0)
        )
        trusted = inside & (rank > low) & (rank < high) & (count < patience)
        onward = jnp.where(trusted, new, of_rank(middle, dtype))
        last = jnp.where(inside, new, jnp.where(level.upper | (miss == 0), x, of_rank(high, dtype)))
        x = jnp.where(going, jnp.where(settled, last, onward), x)
        return (x, low, high, going & ~settled), going & ~settled

    start, going = barrier((start, jnp.broadcast_to(wanted, start.shape)))
    # On an end itself a tail is 0, and Newton's method has nothing to go by.
    first = jnp.where(going, of_rank(jnp.clip(rank_of(start), low + 1, high - 1), dtype), start)
    x = counted_loop(step, (first, low, high, going), 2 * patience, going)[0][0]
    # A search that ends on the largest float has overflowed.
    x = jnp.where(abs(x) == np.finfo(dtype).max, x * 2, x)
    # A start on an end stands if the first float inside is already past the quantile.
    return jnp.where(
        (rank_of(start) <= low) & (rank_of(x) <= low + 1)
        | (rank_of(start) >= high) & (rank_of(x) >= high - 1),
        start,
        x,
    )
