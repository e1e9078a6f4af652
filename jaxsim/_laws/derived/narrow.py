"""The mass of a short interval beside a bound, for a named distribution.

A difference of two tails would lose its digits. The density hardly changes over such an interval,
so a few Gauss-Legendre nodes integrate it, as a ratio to the density at the bound. The masses of
counts are added up in the same way.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.control import loop, where_needed
from jaxsim._laws.named.count_distribution import CountDistribution
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.extended import interior
from jaxsim._laws.protocol.integrand import column
from jaxsim._math.counts import split
from jaxsim._math.elementary import by_precision, log
from jaxsim._math.quadrature import gauss_legendre

# With less than this share of its tail, an interval's mass has lost digits as a difference.
LOG_NARROW = math.log(1 / 16)
# The nodes are trusted if the log of the density changes by less than this over the interval.
_MILD = 1.0
# Newton's method needs five steps at most where it does.
_MOST_STEPS = 8
# Up to this many masses of counts are added. For more, as many nodes of the midpoint rule
# stand for all.
_TERMS = 16
# That rule is off by about c**2 / 6000 if the log mass changes by c. For each size of float, the
# largest c and share of the tail at which it beats a difference of tails.
_MIDPOINT_UP_TO = {4: 1 / 8, 8: 1e-4}


class Interval(NamedTuple):
    """From `start` to `end`, one of which is a bound. Of counts, it leaves out `start`."""

    start: Array
    end: Array
    starts_at_bound: bool | Array
    log_height: Array  # of the density or mass at the bound


def _is_short(law: Parametric, bound: Array, step: Array) -> Array:
    """Whether the interval is short beside its distance from the ends, where a pole may be."""
    lower, upper = law.support
    room = jnp.minimum(
        jnp.minimum(bound, bound + step) - lower, upper - jnp.maximum(bound, bound + step)
    )
    return (step != 0) & (4 * abs(step) < room)


def _density_ratios(law: Parametric, bound: Array, step: Array, used: Array) -> tuple[Array, Array]:
    """Relative to the density at `bound`: the mean density from there to `bound + step`, and the
    log density at that end.
    """
    rule = gauss_legendre(by_precision(step, 4, 8), step.dtype)
    nodes, weights = (jnp.asarray(column(v, step)) for v in rule.T)
    origin = jnp.where(used, bound, interior(law))
    step = jnp.where(used, step, 0)
    if law._kink is not None:  # each side of it gets a rule of its own
        share = lax.stop_gradient(jnp.clip((law._kink - origin) / jnp.where(used, step, 1), 0, 1))
        nodes = jnp.concatenate([share * nodes, share + (1 - share) * nodes])
        weights = jnp.concatenate([share * weights, (1 - share) * weights])
    x = origin + jnp.concatenate([nodes, jnp.ones_like(nodes[:1])]) * step
    logs = law._log_ratio(x, origin)
    held = jnp.clip(logs[:-1], -2 * _MILD, 2 * _MILD)
    return functools.reduce(jnp.add, weights * jnp.exp(held)), logs[-1]


def log_mass(law: Parametric, interval: Interval, log_difference: Array, log_tail: Array) -> Array:
    """The log mass of an interval, given it as a difference of tails, and the larger of those."""
    narrow = (interval.end > interval.start) & (log_difference < log_tail + LOG_NARROW)
    narrow &= jnp.isfinite(interval.log_height)
    if isinstance(law, CountDistribution):
        limit = _MIDPOINT_UP_TO[log_tail.dtype.itemsize]
        few = interval.end - interval.start <= _TERMS
        narrow &= few | (log_difference < log_tail + math.log(limit))

        def add_up() -> Array:
            logs, change = _summed(law, interval, narrow)
            return jnp.where(few | (abs(change) < limit), logs, log_difference)

        return where_needed(narrow, add_up, log_difference)
    start, end = (jnp.where(narrow, v, 0) for v in interval[:2])
    bound = jnp.where(interval.starts_at_bound, start, end)
    step = jnp.where(interval.starts_at_bound, end - start, start - end)
    used = narrow & _is_short(law, bound, step)

    def integrate() -> Array:
        mean, change = _density_ratios(law, bound, step, used)
        logs = interval.log_height + log(mean) + log(abs(jnp.where(used, step, 1)))
        return jnp.where(abs(change) < _MILD, logs, log_difference)

    return where_needed(used, integrate, log_difference)


def _summed(law: CountDistribution, interval: Interval, used: Array) -> tuple[Array, Array]:
    """The log mass of the counts, and how much the log of one count's changes across them.

    Each mass is found from the last, by the ratio of neighbouring masses.
    """
    dtype = law._float
    count = jnp.where(used, interval.end - interval.start, 1).astype(dtype)
    terms = jnp.minimum(count, _TERMS)
    i = column(np.arange(_TERMS + 1), count)

    def offset(i: np.ndarray) -> Array:
        """From the start to term i. Terms before the first and after the last lie on the ends."""
        return jnp.clip((i + 0.5) * (count / terms) + 0.5, 0, count) * (i >= 0).astype(dtype)

    here = offset(i)
    before = offset(i - 1)
    high, low = split(jnp.where(used, interval.start, int(law._bounds[0])), dtype)
    middle = jnp.where(here > before, (here + before - 1) / 2, 0)
    rises = jnp.where(used, law._with_safe_parameters(~used)._log_rise((high, low + middle)), 0)
    logs = jnp.cumsum((here - before) * rises, axis=0)
    change = logs[-1]
    logs -= jnp.where(interval.starts_at_bound, 0, change)
    total = jnp.where(i < terms, jnp.exp(logs), 0).sum(axis=0)
    return interval.log_height + log(total * (count / terms)), change


def invert_mass(
    law: Parametric, bound: Array, reach: Array, narrow: Array, otherwise: Array
) -> Array:
    """Where `narrow`, the point up to which the mass is |reach| times the density at the bound.

    It lies on the side of the bound that the sign of `reach` gives. It has no derivative. `reach`
    is so near the answer that plain Newton steps serve, where the brackets of `find_root` would add
    a dozen kernels.
    """
    used = narrow & _is_short(law, bound, reach)
    close = math.sqrt(np.finfo(reach.dtype).eps)

    def newton(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        step, mild, going = state
        mean, change = _density_ratios(law, bound, step, used)
        correction = jnp.where(going, (reach - step * mean) * jnp.exp(-change), 0)
        mild &= ~going | (abs(change) < _MILD)
        going &= mild & (abs(correction) > close * abs(step))
        return (step + correction, mild, going), going

    step, mild, _ = loop(newton, (reach, used, used), _MOST_STEPS, used)
    return jnp.where(mild, bound + step, otherwise)
