"""The generalised inverse Gaussian distribution, through its log, whose density is log-concave."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.refill import refill
from jaxsim._math.elementary import exp, expm1_excess, exprel, log, log1p, log_positive, quotient
from jaxsim._math.implicit import implicit_reparam, slopes_by_quadrature
from jaxsim.random._sampler import Sampler

# The density is negligible where its log has fallen by this much.
_NEGLIGIBLE = 50


def _arccosh(log_excess: Array) -> Array:
    """arccosh(1 + exp(log_excess))."""
    x = exp(jnp.minimum(log_excess, 40))
    return log1p(x + jnp.sqrt(x * (x + 2))) + jnp.maximum(log_excess - 40, 0)


class _Shape(NamedTuple):
    """The log density of log x, for p >= 0.

    At y from its peak it has fallen by a (cosh y - 1) + p (exp y - 1 - y).
    """

    p: Array
    log_a: Array

    @classmethod
    def of(cls, p: Array, b: Array) -> tuple[_Shape, Array]:
        """The shape, and the log of the draw at its peak."""
        small = p < b
        ratio = jnp.where(small, p, b) / jnp.where(small, b, p)
        root = jnp.sqrt(1 + ratio * ratio)
        peak = log1p(jnp.where(small, ratio + ratio * ratio / (1 + root), root))
        peak += jnp.where(small, 0, log(jnp.where(small, 1, p)) - log(b))
        return cls(p, log(b) - peak), peak

    def fall(self, y: Array) -> Array:
        """How far the log density at y is below its peak."""
        size = abs(y)
        rise = size * exprel(-size)  # 1 - exp(-|y|)
        excess = expm1_excess(jnp.minimum(y, math.log(np.finfo(y.dtype).max) - 1))
        return exp(self.log_a + size) * (rise * rise / 2) + self.p * excess

    def reach(self, fall: float) -> tuple[Array, Array]:
        """On each side, a place where the fall is between this and about twice this."""
        by_p = fall / self.p
        left = jnp.minimum(_arccosh(math.log(fall) - self.log_a), jnp.sqrt(by_p * (by_p + 2)))
        return -left, _arccosh(math.log(fall) - jnp.logaddexp(self.log_a, log(self.p)))

    def tangent(self, y: Array) -> tuple[Array, Array]:
        """Where the tangent at y rises to the height of the peak, and its run for a fall of 1."""
        size = abs(y)
        slope = jnp.sign(y) * exp(self.log_a + size) * size * exprel(-2 * size)
        run = 1 / (slope + self.p * y * exprel(y))
        return y - run * self.fall(y), run


def _trial(
    source: Source, p: Array, log_a: Array, left: Array, left_run: Array, right: Array, run: Array
) -> Array:
    """Rejection from a flat top with two exponential tails (Devroye 2014), each by inversion."""
    first, second = source.two()
    near, upper = variates.tail(first, source.dtype)
    edge, near_run = jnp.where(upper, right, left), jnp.where(upper, run, left_run)
    # The mass of the envelope beyond the draw, over that of the tail on its side.
    beyond = near * quotient(right + run - left - left_run, abs(near_run))
    inward = beyond - 1
    flat = edge - near_run * inward
    # One tail may hold over half the mass, and is then reached from the other side too.
    other, other_run = jnp.where(upper, left, right), jnp.where(upper, left_run, run)
    past = jnp.where(upper, flat < other, flat > other)
    share = jnp.where(past, 1 - quotient(flat - other, other_run), jnp.minimum(beyond, 1))
    drop = -log_positive(share)
    y = jnp.where(
        past, other + other_run * drop, jnp.where(inward < 0, edge + near_run * drop, flat)
    )
    accept = variates.uniform(second, source.dtype) < exp(drop - _Shape(p, log_a).fall(y))
    return jnp.where(accept, y, np.nan)


def _log_draw_jvp(log_x: Array, given: tuple[Array, Array], changes: tuple[Array, Array]) -> Array:
    """The implicit reparameterisation tangent of log x, in p and b."""
    p, b = given
    sign = jnp.where(given[0] < 0, -1, 1).astype(log_x.dtype)
    shape, peak = _Shape.of(sign * p, b)
    left, right = lax.stop_gradient(shape).reach(_NEGLIGIBLE)
    by_p, by_log_b = slopes_by_quadrature(
        sign * log_x - peak,
        (left, 0 * peak, right),
        lambda y: -shape.fall(y),
        lambda y: [y, -y * exprel(y) * (exp(log(b) + peak) - exp(shape.log_a - y)) / 2],
    )
    return by_p * changes[0] + sign * by_log_b / b * changes[1]


def _kernel(source: Source, p: Array, b: Array) -> Array:
    """Draws by rejection on log x. A negative p gives the reciprocal of a draw at |p|."""
    shape, peak = _Shape.of(*lax.stop_gradient((abs(p), b)))
    envelope = [v for y in shape.reach(0.7) for v in shape.tangent(y)]
    y = peak + refill(_trial, source, [*shape, *envelope])
    return exp(implicit_reparam(_log_draw_jvp, jnp.where(p < 0, -y, y), (p, b)))


_geninvgauss = Sampler(_kernel, p=FINITE, b=POSITIVE)


def geninvgauss(
    key: Array,
    p: Numbers,
    b: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the density in proportion to `x**(p - 1) * exp(-b * (x + 1 / x) / 2)`, as in SciPy.

    By rejection in logs, for any p and b. Draws are differentiable in both. For the form with
    `exp(-(psi * x + chi / x) / 2)`, pass `b = sqrt(chi * psi)` and multiply by `sqrt(chi / psi)`.

    Args:
        key: a JAX key.
        p: the power, any finite number.
        b: the concentration, above 0.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Positive floats.

    Example:
        >>> round(float(random.geninvgauss(random.key(0), 0.5, 2, (10**5,)).mean()), 1)
        1.5
    """
    return _geninvgauss(key, shape, dtype, out_sharding, p, b)
