"""Fitting an adaptive mesh to a user's CDF. A monotone function can hide nothing between two nodes."""

import numpy as np
from jax import Array

from jaxsim._checks.messages import Check
from jaxsim._functions.probe import Probe
from jaxsim._inversion import mesh
from jaxsim._inversion.curve import ATOM, basis
from jaxsim._inversion.mesh import NODES, Fitted, Intervals, MeshTolerance

# A polynomial is not trusted with an error above this share of its interval's mass, with a bend
# that could make it fall, or with a mass whose square underflows.
_ROUGH_ERROR, _STEEPEST_BEND, _LEAST_MASS = 0.02, 0.5, 1e-18
# The estimate of the error is meant for a smooth CDF, and overstates noise by up to this factor.
_ERROR_PER_NOISE = 25

_NAN = "the CDF is NaN at x = {}; pass a support that leaves this out"
_FALLS = (
    "the CDF falls by {} at x = {}; a CDF never falls, so check the formula and pass the support "
    "on which it holds"
)
_SPAN = (
    "the CDF runs from {} to {} on the support, not from 0 to 1; normalise it, correct the "
    "support, or build it on the whole line and use truncate. For an atom on the lower end, return 0 below it"
)


def _filled(probe: Probe, values: Array) -> Array:
    """The values made monotone, with each NaN replaced by what came before."""
    xp = probe.backend.xp
    flat = xp.where(xp.isnan(values), 0, values).T.ravel()
    return probe.backend.running_max(flat).reshape(-1, NODES.size).T


def _intervals(probe: Probe, edges: Array, cdf: Array, u_error: float) -> Intervals:
    """Fit a polynomial to the CDF's values in each interval, estimate its error, and flag those to split."""
    xp = probe.backend.xp
    eps = float(np.finfo(probe.dtype).eps)
    at_edges = xp.concatenate([cdf[0], cdf[-1, -1:]])
    span = at_edges[-1] - at_edges[0]
    below = (at_edges - at_edges[0]) / span
    above = (at_edges[-1] - at_edges) / span
    mass = cdf[-1] - cdf[0]
    floats = mesh.width_in_ulps(probe, edges)

    # A least-squares fit of low degree: one through every node would amplify the CDF's rounding.
    # The more terms it has, the more its error between the nodes exceeds what is left at them.
    terms, excess = (3, 1.5) if u_error >= 1e-7 else (5, 4.0)
    shapes = basis(NODES, terms)
    off_line = (cdf - cdf[:1]) - NODES.astype(probe.dtype)[:, None] * mass[None]
    bend = np.linalg.pinv(shapes).astype(probe.dtype) @ off_line
    error = excess * abs(off_line - shapes.astype(probe.dtype) @ bend).max(axis=0)
    rough = (
        (error > _ROUGH_ERROR * mass)
        | (abs(bend).sum(axis=0) >= _STEEPEST_BEND * mass)
        | (mass < _LEAST_MASS)
    )
    error = xp.where(rough, abs(off_line).max(axis=0) + mass / 8, error)
    bend = tuple(xp.where(rough, 0, b / xp.where(rough, 1, mass)) for b in bend)

    atom = floats < mesh.ONE_FLOAT
    splittable = ~atom & ((floats >= mesh.FEW_FLOATS) | rough)
    error = xp.where(splittable, error, 0)
    tail = xp.minimum(below[1:], above[:-1])
    wanted = error > mesh.TAIL_FACTOR * u_error * tail + 4 * eps
    wanted |= mesh.holds_too_much(xp, mass, below, above, 1e-9 * u_error)
    power = xp.where(atom, ATOM, 0).astype(probe.dtype)
    return Intervals(
        mass, below, above, bend, power, error, error > 0.25 * u_error, wanted & splittable
    )


def _with_first_atom(probe: Probe, lower: Array, slack: float) -> tuple[Probe, Array]:
    """Mass at the lower end is an atom, and needs an interval before it in which the CDF is 0.

    But if the formula goes on falling to 0 like a CDF, the support has more likely cut it off.
    """
    xp = probe.backend.xp
    before = lower - probe.spacing(lower)
    further = lower - (2.0 ** np.arange(-20, 100, 2)).astype(probe.dtype)
    values = probe.values(xp.concatenate([xp.stack([lower, before]), further]))
    gradual = (
        (values[1] > values[0] / 2) & (values[2:] >= -slack).all() & (abs(values[-1]) <= slack)
    )
    atom = (values[0] > 0) & (lower > -probe.reach) & ~gradual
    return probe._replace(
        values=lambda x: xp.where(x < lower, 0, probe.values(xp.maximum(x, lower)))
    ), xp.where(atom, before, lower)


def fit(
    probe: Probe, lower: Array, upper: Array, sites: Array, tolerance: MeshTolerance, capacity: int
) -> Fitted:
    """Refine a mesh until it fits the CDF, and list the checks that the CDF must pass."""
    ops = probe.backend
    xp = probe.backend.xp
    u_error, noise = tolerance
    lower, upper = (xp.clip(end, -probe.reach, probe.reach) for end in (lower, upper))
    probe, lower = _with_first_atom(probe, lower, max(u_error / 8, noise))

    def judge(edges: Array) -> Intervals:
        return _intervals(
            probe, edges, _filled(probe, probe.values(mesh.nodes_of(probe, edges))), u_error
        )

    edges = mesh.refine(probe, mesh.first_edges(probe, lower, upper, sites, capacity), judge)
    nodes = mesh.nodes_of(probe, edges)
    values = probe.values(nodes)
    cdf = _filled(probe, values)
    found = _intervals(probe, edges, cdf, u_error)

    x, given, filled = (v.T.ravel() for v in (nodes, values, cdf))
    known = ~xp.isnan(given)
    slack = max(u_error / 8, noise)
    # NaN is harmless where the CDF has reached 1 or has yet to leave 0: a term has overflowed.
    ahead = -ops.running_max(xp.where(known, -given, -np.inf)[::-1])[::-1]
    harmful = ~known & (filled < 1 - slack) & (ahead > slack)
    so_far = ops.running_max(xp.where(known, given, -np.inf))
    fall = xp.where(known & (given < so_far), so_far - given, 0)
    least = ahead[0]
    most = so_far[-1]
    rounding = max(slack, noise, 4 * float(np.finfo(probe.dtype).eps))
    drop = max(u_error / 2, 2.5 * noise)  # noise at two points, and some to spare
    listed = [
        Check(~harmful.any(), _NAN, (x[harmful.argmax()],)),
        Check(fall.max() <= drop, _FALLS, (fall.max(), x[(fall > drop).argmax()])),
        Check((abs(least) <= rounding) & (abs(most - 1) <= rounding), _SPAN, (least, most)),
    ]
    error = xp.maximum(2 * found.error.max(), fall.max()) + xp.maximum(abs(least), abs(most - 1))
    cramped = bool(ops.concrete((found.urgent | found.wanted & (found.mass > 1e-4)).any(), False))
    return Fitted(
        edges,
        values,
        found,
        xp.zeros((), probe.dtype),
        listed,
        error,
        error <= _ERROR_PER_NOISE * noise,
        cramped,
    )


def remeasure(
    probe: Probe, fitted: Fitted, edges: Array, u_error: float
) -> tuple[Intervals, Array]:
    """The intervals again, as functions of the parameters and the edges."""
    xp = probe.backend.xp
    nodes = mesh.nodes_of(probe, edges)
    known = _filled(probe, xp.asarray(fitted.values))
    # Where the CDF is 0 or 1 its derivative is 0, but often computes as NaN.
    useful = (known > 1e-20) & (known < known[-1, -1])
    median = xp.argmax(xp.where(useful[4], xp.asarray(fitted.intervals.mass), 0))
    cdf = probe.values(xp.where(useful, nodes, probe.backend.detach(nodes[4, median])))
    return _intervals(probe, edges, xp.where(useful, cdf, known), u_error), fitted.log_total
