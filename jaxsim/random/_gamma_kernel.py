"""Gamma variates and their derivatives, for every sampler that is built on them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core import standard, variates
from jaxsim._core.bits import Source
from jaxsim._core.layout import is_saving
from jaxsim._core.refill import refill
from jaxsim._jax.control import if_any_on_cpu
from jaxsim._math.elementary import (
    exp,
    log,
    log_positive,
    plain_log1p_deficit,
    quotient,
    with_derivative_of,
)
from jaxsim._math.implicit import implicit_reparam
from jaxsim._math.incomplete import gamma_tail

# A draw above this can be divided by any other without leaving the float32 range by much.
SAFE_DRAW = 1e-18


class Gamma(NamedTuple):
    """A draw and its log, which stays finite when the draw underflows."""

    value: Array
    log: Array


def _trial(source: Source, a: Array) -> Array:
    """One trial of the Marsaglia-Tsang method (2000), or NaN for a rejection.

    Where a < 1 it draws Gamma(a + 1).
    """
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    pair, second = source.pair_and_single()
    y = variates.paired_normal(pair, source.dtype) * (jnp.sqrt(quotient(1, d)) * (1 / 3))
    root = jnp.maximum(1 + y, 1e-12)
    # Minus the log of the acceptance. Its terms are about z**2 / 6, and so round by little.
    cost = d * (3 * plain_log1p_deficit(y) - y * y * (1.5 - y))
    accept = (y > -1) & (log_positive(variates.uniform(second, source.dtype)) < -cost)
    value = jnp.where(y > -0.25, d + d * (y * (3 + y * (3 + y))), d * root * root * root)
    return jnp.where(accept, value, np.nan)


def gamma_from_one(source: Source, a: Array) -> Array:
    """Gamma(a) for a >= 1 and Gamma(a + 1) below, with no derivative."""
    return refill(_trial, source, [a])


def _boosted_down(source: Source, a: Array, raised: Array) -> Gamma:
    """Gamma(a) from Gamma(a + 1) times U**(1 / a), where a < 1."""
    shrink = standard.exponential(source.fork("lower"))
    shrink = jnp.where(a < 1, jnp.minimum(shrink / a, np.finfo(source.dtype).max), 0)
    return Gamma(raised * exp(-shrink), log(raised) - shrink)


def _gamma_jvp(draw: Gamma, a: Array, step: Array) -> Gamma:
    """The implicit reparameterisation tangent of a draw and of its log: dx = -∂P(a, x)/∂a da / density."""
    x, log_x = draw
    near, change = jax.jvp(lambda a: gamma_tail(a, x, log_x, a - x), (a,), (jnp.ones_like(a),))
    rate = jnp.where(near.is_upper, change.log_tail, -change.log_tail)
    # The slope of the log grows as 1 / a**2. Kept finite, it gives 0 for a draw that underflowed.
    room = float(np.finfo(x.dtype).max) / 2**10
    slope = jnp.minimum(rate * exp(near.log_mills), room)
    return Gamma(x * slope * step, slope * step)


def from_gammas(
    source: Source,
    shapes: Sequence[Array],
    finish: Callable[..., Array],
    largest: Array | None = None,
    without_logs: Callable[..., Array] | None = None,
    from_values: Callable[..., Array] | None = None,
) -> Array:
    """`finish` of one independent `Gamma` for each shape, differentiable in the shapes.

    Pass the `largest` shape if only the draws' ratios matter. Where even that is so small that
    the logs would overflow, one draw dwarfs the others with odds set by the shapes' ratios, and
    scaling all shapes up leaves the distribution as it is. Where it is at least 1 the draws' sum
    cannot underflow, and `without_logs` of their values may stand in for `finish`. Where every
    shape is at least 1, `from_values` may.
    """
    sources = [source.fork(f"gamma {i}") for i in range(len(shapes))]
    raised: list[Array] = []
    for stream, a in zip(sources, lax.stop_gradient(list(shapes)), strict=True):
        # Wait for the last draws, so that both loops share a buffer.
        if raised and is_saving("memory"):
            a = jnp.where(jnp.isnan(raised[-1]), 1, a)
        raised.append(gamma_from_one(stream, a))
    if largest is not None:
        tiny = largest < np.finfo(source.dtype).tiny * 2**24
        shapes = [jnp.where(tiny, a * 2**12, a) for a in shapes]
    fixed = [lax.stop_gradient(a) for a in shapes]

    def lowered() -> Iterator[Gamma]:
        return map(_boosted_down, sources, fixed, raised)

    def from_one() -> Array:
        if from_values:
            return from_values(*raised)
        if without_logs:
            return without_logs(*(g.value for g in lowered()))
        return finish(*(Gamma(x, log(x)) for x in raised))  # which needs no extra uniform

    general = finish(
        *(implicit_reparam(_gamma_jvp, g, a) for g, a in zip(lowered(), shapes, strict=True))
    )
    if not without_logs and any(a.size > 1 and a.size == source.size for a in shapes):
        return general  # looking through the shapes would cost much of what it might save
    deciding = [largest] if without_logs and largest is not None else fixed
    # Without derivatives `general` is dead code.
    value = if_any_on_cpu(
        jnp.stack([jnp.any(a < 1) for a in deciding]),
        lambda: lax.stop_gradient(finish(*lowered())),
        lambda: lax.stop_gradient(from_one()),
    )
    return with_derivative_of(value, general)
