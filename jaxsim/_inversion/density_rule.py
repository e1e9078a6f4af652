"""The quadrature rule on the mesh: each interval's mass, the shape of the CDF in it, and the error."""

import functools
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxsim._functions.probe import Probe
from jaxsim._inversion import mesh
from jaxsim._inversion.curve import ATOM, basis
from jaxsim._inversion.mesh import NODES, Intervals

_TERMS = NODES.size - 1
_MIDDLE = _TERMS // 2
_SLOPES = np.array(np.gradient(np.eye(NODES.size), NODES, axis=0))

# A smooth density's error is under this share of its 7th and 8th differences at the nodes.
_SMOOTH_ERROR = 0.02
# A jump beside an end node shows in the second difference there, and costs this share of it.
_JUMP_ERROR = 0.4
# A polynomial is not trusted with a relative error above this, or where the density falls below
# this share of its top. The trapezoid rule stands in, and may be this far off.
_ROUGH_ERROR = 2e-3
_ROUGH_DIP = 1 / 3
_TRAPEZOID_ERROR = 0.3
# Errors of different intervals add like noise. Their sum is held to this share of `u_error`, as
# if at least this many intervals had mass.
_ERROR_SHARE = 1 / 8
_LEAST_BUSY = 64

# A pole is fitted once its interval is this many floats wide: the fewest with distinct nodes.
_POLE_WIDTHS = (7.5, 24)
# distance**-alpha is a pole from the first of these alphas, and not integrable from the second.
_WEAKEST_POLE, _DIVERGENT_POLE = 0.02, 0.999
# A pole has one alpha in both octaves, to this share. A smooth fall at least doubles it.
_POLE_DRIFT = 0.35
# With the pole beyond the first node, the first step falls by less than this many alphas.
_OUTSIDE_STEP = 0.83


class Integral(NamedTuple):
    """The result of `integrate`."""

    intervals: Intervals
    log_total: Array
    diverges: Array  # where a pole is not integrable
    polynomial: Array  # where a polynomial fits, so that what error is left may be noise


@functools.cache
def _functionals() -> np.ndarray:
    """A matrix from the nodes' values to what `integrate` needs of them.

    Its rows give the polynomial's mean, the trapezoid mean, the 8th and 7th differences, the second
    difference at each end, and then each term of `Curve.bend` times the mean.
    """
    s = 2 * NODES - 1
    t = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
    fits = np.polynomial.legendre.legfit(s, np.eye(NODES.size), _TERMS)
    areas = (
        np.polynomial.legendre.legval(2 * t - 1, np.polynomial.legendre.legint(fits, lbnd=-1)).T / 2
    )
    bend = np.linalg.lstsq(basis(t, _TERMS), areas - np.outer(t, fits[0]), rcond=None)[0]

    def difference(order: int, start: int) -> np.ndarray:
        k = np.arange(NODES.size) - start
        return special.comb(order, k) * (-1.0) ** k

    trapezoid = np.array([0.5, *[1] * 7, 0.5]) / 8
    odd = (difference(7, 0) + difference(7, 1)) / 2
    return np.array(
        [fits[0], trapezoid, difference(8, 0), odd, difference(2, 0), difference(2, 6), *bend]
    )


def _pole(
    xp: ModuleType, logs: Array, distance: Array, possible: Array
) -> tuple[Array, Array, Array]:
    """Whether the density follows distance**-alpha from the first node; alpha; and its uncertainty."""
    possible = possible & xp.isfinite(logs[2]) & xp.isfinite(logs[4]) & xp.isfinite(logs[8])

    def slope(i: int, j: int) -> Array:
        ratio = xp.where(possible, distance[j], 2) / xp.where(possible, distance[i], 1)
        return (xp.where(possible, logs[i], 0) - xp.where(possible, logs[j], 0)) / xp.log(ratio)

    inner, outer = slope(2, 4), slope(4, 8)  # nodes 2, 4 and 8 are an octave apart
    outside = (logs[0] >= logs[1]) & (logs[0] - logs[1] < _OUTSIDE_STEP * outer)
    doubt = abs(inner - outer)
    return (
        possible & (outer > _WEAKEST_POLE) & (doubt < _POLE_DRIFT * outer) & ~outside,
        outer,
        doubt,
    )


def integrate(probe: Probe, edges: Array, logs: Array, u_error: float, floor: float) -> Integral:
    """Integrate each interval by a 9-point Newton-Cotes rule, from the log density at its nodes.

    A rough interval uses the trapezoid rule, and one beside a pole a power law. NaN and +inf count
    as no mass.
    """
    ops = probe.backend
    xp = probe.backend.xp
    width = xp.diff(edges)
    floats = mesh.width_in_ulps(probe, edges)
    finite = xp.isfinite(logs)
    top = ops.detach(xp.where(finite, logs, -np.inf).max(axis=0))
    some = (top > -np.inf) & (floats > 0)
    top = xp.where(some, top, 0)
    values = xp.where(
        finite & some[None], xp.exp(xp.where(finite & some[None], logs - top[None], 0)), 0
    )

    # Move each value from the float that its node rounded to back to the node's true place.
    nodes = ops.detach(mesh.nodes_of(probe, edges))
    slip = (nodes - nodes[:1]) / ops.detach(xp.where(some, width, 1))[None] - NODES.astype(
        probe.dtype
    )[:, None]
    slip = xp.where((some & (floats >= _POLE_WIDTHS[0]))[None], slip, 0)
    change = values - values[_MIDDLE][None]
    change -= slip * (_SLOPES.astype(probe.dtype) @ change)
    exact, trapezoid, even, odd, first, last, *bend = _functionals().astype(probe.dtype) @ change
    exact, trapezoid = exact + values[_MIDDLE], trapezoid + values[_MIDDLE]
    error = (
        _SMOOTH_ERROR * (abs(even) + abs(odd))
        + _JUMP_ERROR * xp.minimum(abs(even), xp.maximum(abs(first), abs(last)))
    ) / _TERMS
    least = values.min(axis=0)
    rough = (error > _ROUGH_ERROR * trapezoid) | (least < _ROUGH_DIP)
    mean = xp.where(rough, trapezoid, exact)
    error = xp.where(rough, _TRAPEZOID_ERROR * trapezoid, error)
    bend = [xp.where(rough, 0, b / xp.where(rough, 1, exact)) for b in bend]
    # Within a few floats, an error is the rounding of x.
    tight = floats < mesh.FEW_FLOATS
    error = xp.where(tight & ~rough | (floats < mesh.ONE_FLOAT), 0, error)

    possible = some & (floats >= _POLE_WIDTHS[0]) & (floats < _POLE_WIDTHS[1])
    # At the edge of a gap, the mass between the last two floats goes to the one that has density.
    atom = xp.where(values[0] == 0, ATOM, -ATOM).astype(probe.dtype)
    power = xp.where(some & (floats < mesh.ONE_FLOAT) & (least == 0), atom, 0)
    diverges = xp.zeros(width.shape, bool)
    for side in 1, -1:
        ordered = nodes[::side]
        pole, alpha, doubt = _pole(xp, logs[::side], abs(ordered - ordered[:1]), possible)
        diverges |= pole & (alpha > _DIVERGENT_POLE)
        rest = xp.where(pole & (alpha <= _DIVERGENT_POLE), 1 - alpha, 1)
        mean = xp.where(pole, values[::side][-1] / rest, mean)
        error = xp.where(pole, mean * doubt / rest, error)
        power = xp.where(pole, side * rest, power)

    # Relative to the heaviest interval, through square roots so that no factor overflows.
    root = xp.sqrt(xp.where(some, width, 1))
    heaviest = xp.argmax(xp.where(some, top + 2 * xp.log(root), -np.inf))
    shift = top[heaviest]
    unit = ops.detach(root[heaviest])
    scale = xp.where(some, xp.exp(xp.where(some, top - shift, 0) / 2) * root / unit, 0) ** 2
    total = (mean * scale).sum()
    mass = mean * scale / total
    error = ops.detach(error * scale / total)

    zero = xp.zeros(1, probe.dtype)
    below = xp.concatenate([zero, ops.running_sum(mass)])
    above = xp.concatenate([ops.running_sum(mass[::-1])[::-1], zero])
    busy = xp.maximum((mass > u_error).sum().astype(probe.dtype), _LEAST_BUSY)
    splittable = (power == 0) & (~tight | (rough & (floats >= mesh.ONE_FLOAT)))
    urgent = error > _ERROR_SHARE * u_error / xp.sqrt(busy)
    tail = xp.minimum(below[1:], above[:-1])
    wanted = (error > mesh.TAIL_FACTOR * u_error * tail + floor) | ((least == 0) & (mass > floor))
    wanted |= mesh.holds_too_much(xp, mass, below, above, floor)
    found = Intervals(
        mass, below, above, tuple(bend), power, error, urgent & splittable, wanted & splittable
    )
    return Integral(
        found, shift + 2 * xp.log(unit) + xp.log(total), diverges, ~rough & (power == 0)
    )
