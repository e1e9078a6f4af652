"""A piecewise polynomial CDF on a mesh: its values and its inverse."""

import functools
import itertools
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._functions.backend import DEVICE, Backend
from jaxsim._jax.serialization import storable
from jaxsim._math.search import take

# A power this large puts an interval's mass on one end.
ATOM = 1e30
# A log density is smooth in an interval if its highest difference is under this share of it.
_SMOOTH = 0.02


@storable
class Curve(NamedTuple):
    """At the fraction t of an interval, the share of its mass that lies below is

        t + t (1 - t) * sum(bend[k] * (2t - 1)**k)

    or, beside a pole, t**power. A negative power mirrors that for a pole on the right.
    """

    edges: Array
    marks: Array  # the mass below each edge, then minus the mass above each: both halves rise
    bend: tuple[Array, ...]
    power: Array  # 0 where the polynomial holds

    @property
    def size(self) -> int:
        return self.power.shape[-1]


def basis(t: np.ndarray, terms: int) -> np.ndarray:
    """The functions that `bend` multiplies, at t."""
    return np.stack([t * (1 - t) * (2 * t - 1) ** k for k in range(terms)], axis=-1)


def _polynomial(bend: list[Array], t: Array) -> tuple[Array, Array]:
    """At the fraction t of an interval: the share of its mass below t, less t; and that share's slope."""
    s = 2 * t - 1
    value = bend[-1]
    slope: Array | int = 0
    for coefficient in bend[-2::-1]:
        value, slope = value * s + coefficient, slope * s + value
    return t * (1 - t) * value, 1 - s * value + 2 * t * (1 - t) * slope


def _raised(xp: ModuleType, x: Array, power: Array) -> Array:
    """x**power for x > 0, and else 0."""
    return xp.where(x > 0, xp.exp(power * xp.log(xp.where(x > 0, x, 1))), 0)


def _locate(ops: Backend, curve: Curve, x: Array) -> tuple[Array, Array, Array, Array]:
    """The interval of x, its fraction t there, the interval's width, and whether x is inside it."""
    xp = ops.xp
    fixed = ops.detach(x)
    beyond = xp.where(fixed == 0, np.finfo(x.dtype).tiny, xp.nextafter(fixed, np.inf))
    i = ops.first_reaching(ops.detach(curve.edges), beyond, 1, curve.size) - 1
    left = ops.take(curve.edges, i)
    right = ops.take(curve.edges, i + 1)
    width = xp.where(right > left, right - left, 1)
    inside = (x >= left) & (x < right)
    t = xp.where(inside, (xp.where(inside, x, left) - left) / width, (x >= right).astype(x.dtype))
    return i, t, width, inside


def interpolated(curve: Curve, logs: Array, x: Array, otherwise: Array) -> Array:
    """A log density from its values at evenly spaced nodes in each interval, by Newton's series.

    Where those are not all finite, or not smooth, `otherwise` stands in.
    """
    i, t, _, _ = _locate(DEVICE, curve, x)
    rows = [take(row, i) for row in logs]
    usable = functools.reduce(jnp.logical_and, map(jnp.isfinite, rows))
    rows = [jnp.where(usable, row, 0) for row in rows]
    place = t * (len(rows) - 1)
    size = 1 + abs(rows[0])
    value = rows[0]
    factor = jnp.ones_like(t)
    for order in range(1, len(logs)):
        rows = [b - a for a, b in itertools.pairwise(rows)]
        factor = factor * (place - order + 1) / order
        value += factor * rows[0]
    smooth = usable & (abs(rows[0]) < _SMOOTH * size) & (x <= curve.edges[..., -1])
    return jnp.where(smooth, value, otherwise)


def evaluate(ops: Backend, curve: Curve, x: Array) -> tuple[Array, Array, Array]:
    """The mass below x, the mass above it, and the density."""
    xp, size = ops.xp, curve.size
    i, t, width, inside = _locate(ops, curve, x)
    extra, slope = _polynomial([ops.take(b, i) for b in curve.bend], t)

    power = ops.take(curve.power, i)
    near = xp.where(power < 0, 1 - t, t)
    steep = _raised(xp, near, abs(power))
    share = xp.where(power == 0, t + extra, xp.where(power > 0, steep, 1 - steep))
    rest = xp.where(power == 0, (1 - t) - extra, xp.where(power > 0, 1 - steep, steep))
    slope = xp.where(power == 0, slope, abs(power) * steep / xp.where(near > 0, near, 1))

    b0, b1, a0, a1 = (ops.take(curve.marks, i + j) for j in (0, 1, size + 1, size + 2))
    density = xp.where(b1 < -a0, b1 - b0, a1 - a0) * slope / width
    return b0 + share * (b1 - b0), rest * (a1 - a0) - a1, xp.where(inside, density, 0)


def invert(ops: Backend, curve: Curve, p: Array, upper: Array) -> tuple[Array, Array]:
    """The quantile with mass p below it, or above it if `upper`, as an edge and an unrounded
    distance from it.

    Newton's method runs for a fixed number of steps. Unlike `find_root`, that has no loop, so it
    fuses into the sampler's kernel and also runs in NumPy.
    """
    xp = ops.xp
    size = curve.size
    info = np.finfo(p.dtype)
    p = xp.maximum(p, info.tiny)
    target = xp.where(upper, -p, p)
    side = xp.where(upper, size + 1, 0).astype(np.int32)
    j = ops.first_reaching(curve.marks, target, side + 1, size)
    i = j - side - 1
    before = ops.take(curve.marks, j - 1)
    after = ops.take(curve.marks, j)
    share = xp.clip((target - before) / xp.maximum(after - before, info.tiny), 0, 1)
    # Steps well above the rounding of what follows keep the inverse monotone.
    grain = 16 * float(info.eps)
    share = xp.round(share / grain) * grain

    bend = [ops.take(b, i) for b in curve.bend]
    t = share
    for _ in range(4 if p.dtype == np.float64 else 3):  # the slope varies threefold at most
        extra, slope = _polynomial(bend, t)
        t = xp.clip(t - ((t - share) + extra) / slope, 0, 1)

    power = ops.take(curve.power, i)
    steep = _raised(
        xp, xp.where(power < 0, 1 - share, share), 1 / xp.where(power == 0, 1, abs(power))
    )
    t = xp.where(power == 0, t, xp.where(power > 0, steep, 1 - steep))
    left = ops.take(curve.edges, i)
    right = ops.take(curve.edges, i + 1)
    t = xp.where(abs(power) >= ATOM / 2, (power > 0).astype(t.dtype), t)
    last = t >= 1
    return xp.where(last, right, left), xp.where(last, 0, t * (right - left))
