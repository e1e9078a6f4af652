"""Fitting an adaptive mesh to a user's density: the search for its mass, the refinement, and the checks."""

import numpy as np
from jax import Array

from jaxsim._checks.messages import Check
from jaxsim._functions.peaks import Features, scan_for_features
from jaxsim._functions.probe import Probe
from jaxsim._inversion import mesh
from jaxsim._inversion.density_rule import Integral, integrate
from jaxsim._inversion.mesh import Fitted, MeshTolerance
from jaxsim._math.quadrature import gauss_legendre

# The tails are followed, and held to a relative error, down to this probability.
_TAIL = 1e-9
# A density that stops this many quartile ranges from its middle has overflowed, not ended.
_OVERFLOW_DISTANCE = 1e6
# A mass with a log below this is beyond any draw of 64 bits.
_LOG_NEGLIGIBLE = -60
# A tail must fall faster than this power of 1 / |x|.
_SLOWEST_FALL = 1.001
# A NaN in an interval of up to this many floats is the rounding of a pole or an end.
_ROUNDED_WIDTH = 32
# In an interval of more floats than this, the rounding of a node does not show.
_UNROUNDED_WIDTH = 2**10
# A negative value that could hold up to this share of the mass is rounding too.
_NEGATIVE_SHARE = 1e-5
# A plain density needs its peak this far above the smallest float, to leave room for its tails.
_HEADROOM = 1e10

_NEGATIVE = "the density is negative: {} at x = {}; fix it, or pass a support that leaves this out"
_NAN = (
    "the density is NaN at x = {}; pass a support that leaves this out, or pass logpdf if a term "
    "overflows"
)
_INFINITE = (
    "the density is infinite around x = {}, so it is not integrable or it overflows; leave the "
    "pole out of the support, or pass logpdf"
)
_ZERO = (
    "the density is zero wherever it was looked at; pass logpdf, a narrower support, or points= "
    "near its mass"
)
_POLE = "the density is not integrable at its pole x = {}; pass a support that stops short of it"
_DIVERGES = (
    "the density is not integrable: its tail near x = {} falls no faster than 1 / |x|; pass a "
    "finite support"
)
_HEAVY = (
    "a tail holds about {} of the mass beyond x = {}, where x or the density leaves the float "
    "range, so u_error cannot be reached; pass logpdf, a finite support or a larger u_error, or "
    "use float64"
)
_FAINT = "the density is so small that it underflows; scale it up, or pass logpdf"
_CROWDED = (
    "the density has more sharp features than the scan can follow; for steps use from_histogram, "
    "for lines between points use from_grid, or else build it outside jit, where there is more room"
)


def floor_for(probe: Probe, u_error: float) -> float:
    """The mass below which an interval is left alone."""
    # A NumPy function is gone after set-up, so the table must also serve `log_prob` far out. For
    # float32 draws it was evaluated in float64, which leaves the range to do so.
    return 1e-30 if probe.dtype != probe.drawn else _TAIL * u_error


def _quantile(probe: Probe, edges: Array, found: mesh.Intervals, p: float) -> tuple[Array, Array]:
    """Edges that leave at most p below and above."""
    return edges[(found.below <= p).sum() - 1], edges[(found.above > p).sum()]


def _tails(
    probe: Probe, scan: Features, open_ends: Array, middle: Array, spread: Array, log_total: Array
) -> tuple[Array, Array]:
    """On each side, the last point with a density and the mass that a power law puts beyond."""
    xp = probe.backend.xp
    seen = probe.backend.xp.isfinite(probe.to_logs(scan.values))
    last = xp.stack([xp.where(seen, scan.x, middle).min(), xp.where(seen, scan.x, middle).max()])
    far, near = probe.logs(xp.stack([last, middle / 2 + last / 2]))
    distance = abs(last - middle)
    fall = (near - far) / float(np.log(2))
    beyond = xp.where(
        fall > _SLOWEST_FALL, xp.exp(far + xp.log(distance) - log_total) / (fall - 1), np.inf
    )
    # A density may simply end. It was cut off only if that is at the edge of the float range,
    # or so far out that a term of it has overflowed.
    cut = (abs(last) > probe.reach / 2) | (distance > _OVERFLOW_DISTANCE * spread)
    if not probe.in_logs:
        cut |= far < float(np.log(np.finfo(probe.dtype).tiny)) + 10
    negligible = far + xp.log(distance) - log_total < _LOG_NEGLIGIBLE
    return last, xp.where(open_ends & cut & ~negligible & (near > -np.inf), beyond, 0)


def _diagnose(
    probe: Probe,
    scan: Features,
    edges: Array,
    values: Array,
    integral: Integral,
    open_ends: Array,
    u_error: float,
) -> tuple[list[Check], Array, Array, Array]:
    """The checks that the density must pass; whether the scan had room for all its features; the
    u-error; and the part of that error that rounding noise cannot explain.
    """
    xp = probe.backend.xp
    found = integral.intervals
    log_total = integral.log_total
    nodes = mesh.nodes_of(probe, edges)
    logs = probe.to_logs(values)
    width = xp.diff(edges)
    some = xp.isfinite(log_total)
    (low, high), (first, third) = (_quantile(probe, edges, found, p) for p in (_TAIL, 0.25))
    middle = first / 2 + third / 2
    log_peak = xp.where(xp.isfinite(logs), logs, -np.inf).max()

    # Terms overflow to NaN or inf far out in many ordinary formulas. That is harmless once the
    # density has died away, and so is a stretch too short to hold any mass.
    matters = ((nodes >= low - (middle - low) / 2) & (nodes <= high + (high - middle) / 2)) | ~some
    matters &= (mesh.width_in_ulps(probe, edges) > _ROUNDED_WIDTH)[None]
    listed = []
    doubt = 0
    for bad, message in (xp.isnan(logs), _NAN), (logs == np.inf, _INFINITE):
        lengths = xp.where((bad & matters)[1:-1], width[None] / 7, 0)
        lost = xp.where(lengths.sum() > 0, xp.exp(xp.log(lengths.sum()) + log_peak - log_total), 0)
        listed.append(Check(lost <= u_error / 8, message, (nodes[1:-1].ravel()[lengths.argmax()],)))
        doubt += lost
    if not probe.in_logs:
        x = xp.concatenate([scan.x, nodes.ravel()])
        f = xp.concatenate([scan.values, values.ravel()])
        i = xp.where(f < 0, f, 0).argmin()
        rounding = xp.log(-f[i]) + xp.log(high - low) < log_total + float(np.log(_NEGATIVE_SHARE))
        listed.insert(0, Check(~(f[i] < 0) | (some & rounding), _NEGATIVE, (f[i], x[i])))
    listed.append(Check(some, _ZERO))
    pole = xp.argmax(integral.diverges)
    listed.append(Check(~integral.diverges.any(), _POLE, (edges[pole],)))

    last, beyond = _tails(probe, scan, open_ends, middle, third - first, log_total)
    worst = beyond.argmax()
    listed.append(Check((beyond < np.inf).all(), _DIVERGES, (last[worst],)))
    if not probe.in_logs:
        listed.append(
            Check(log_peak > float(np.log(_HEADROOM * np.finfo(probe.dtype).tiny)), _FAINT)
        )
    listed.append(Check(beyond.sum() <= u_error / 4, _HEAVY, (beyond[worst], last[worst])))
    roomy = scan.crowding < log_total + float(np.log(u_error / 100))
    listed.append(Check(roomy, _CROWDED))

    tail = xp.minimum(found.below[1:], found.above[:-1])
    loose = (
        (tail > _TAIL)
        & (found.error > max(1e-2, 100 * u_error) * tail)
        & (found.urgent | found.wanted)
    )
    error, structural = (
        2 * xp.sqrt((errors**2).sum()) + doubt + beyond.sum()
        for errors in (found.error, xp.where(integral.polynomial, 0, found.error))
    )
    # Large logs are rounded into a staircase, which the mesh may follow faithfully.
    step = float(np.finfo(probe.dtype).eps) * abs(log_peak)
    error += 0.05 * step**1.5
    error = xp.where(loose.any(), xp.maximum(error, 2 * u_error), error)
    return listed, roomy, error, xp.where(loose.any(), np.inf, structural)


def _gauss_legendre_discrepancy(probe: Probe, edges: Array, integral: Integral) -> Array:
    """The largest difference in the CDF when the intervals are integrated again at Gauss-Legendre
    nodes.

    A staircase can look smooth at evenly spaced nodes, and refinement stops just where it does.
    """
    xp = probe.backend.xp
    width = probe.backend.xp.diff(edges)
    nodes, weights = gauss_legendre(4 if probe.drawn == np.float32 else 6, probe.dtype).T[..., None]
    logs = (
        probe.logs(edges[None, :-1] + nodes * width[None])
        - integral.log_total
        + xp.log(width)[None]
    )
    gap = (weights * xp.exp(logs)).sum(axis=0) - integral.intervals.mass
    # In a narrower interval the rounding of the nodes would pass for an error.
    least = _UNROUNDED_WIDTH if probe.drawn == np.float32 else 1e10
    usable = integral.polynomial & (mesh.width_in_ulps(probe, edges) > least) & xp.isfinite(gap)
    drift = xp.cumsum(xp.where(usable, gap, 0))
    share = xp.cumsum(xp.where(usable, integral.intervals.mass, 0))
    return abs(
        drift - drift[-1] * share / xp.maximum(share[-1], 1e-30)
    ).max()  # a common factor is no error


def fit(
    probe: Probe, lower: Array, upper: Array, sites: Array, tolerance: MeshTolerance, capacity: int
) -> Fitted:
    """Find the density's mass, refine a mesh until it fits, and list the checks that it must pass."""
    xp = probe.backend.xp
    u_error = tolerance.u_error
    floor = floor_for(probe, u_error)
    open_ends = xp.stack([lower < -probe.reach, upper > probe.reach])
    lower, upper = (xp.clip(end, -probe.reach, probe.reach) for end in (lower, upper))
    scan = scan_for_features(
        probe,
        lower,
        upper,
        xp.concatenate([sites[:16], xp.stack([lower, upper])]),
        capacity // (16 if capacity == mesh.CAPACITY else 8),
    )

    def judge(edges: Array) -> mesh.Intervals:
        logs = probe.logs(mesh.nodes_of(probe, edges))
        return integrate(probe, edges, logs, u_error, floor).intervals

    edges = mesh.first_edges(probe, lower, upper, sites, capacity, scan.peaks, scan.seeds)
    edges = mesh.refine(probe, edges, judge)
    values = probe.values(mesh.nodes_of(probe, edges))
    integral = integrate(probe, edges, probe.to_logs(values), u_error, floor)
    listed, roomy, error, structural = _diagnose(
        probe, scan, edges, values, integral, open_ends, u_error
    )
    error = xp.maximum(error, 1.5 * _gauss_legendre_discrepancy(probe, edges, integral))
    noisy = (structural <= xp.maximum(u_error, error / 2)) & (error <= tolerance.noise)
    cramped = bool(probe.backend.concrete(integral.intervals.urgent.any(), False))
    crowded = not probe.backend.concrete(roomy, True)
    return Fitted(
        edges,
        values,
        integral.intervals,
        integral.log_total,
        listed,
        error,
        noisy,
        cramped,
        crowded,
    )


def remeasure(
    probe: Probe, fitted: Fitted, edges: Array, u_error: float
) -> tuple[mesh.Intervals, Array]:
    """The intervals and log total again, as functions of the parameters and the edges."""
    xp = probe.backend.xp
    nodes = mesh.nodes_of(probe, edges)
    # A node without mass is moved to one with it: the derivative there is often NaN.
    known = probe.to_logs(xp.asarray(fitted.values))
    useful = (
        xp.isfinite(known)
        & (xp.asarray(fitted.intervals.mass) > 1e-3 * floor_for(probe, u_error))[None]
    )
    if not probe.in_logs:
        useful &= known > float(np.log(np.finfo(probe.dtype).tiny)) + 20
    median = xp.argmax(xp.asarray(fitted.intervals.mass))
    logs = probe.logs(xp.where(useful, nodes, probe.backend.detach(nodes[4, median])))
    integral = integrate(probe, edges, xp.where(useful, logs, -np.inf), u_error, 0.0)
    return integral.intervals, integral.log_total
