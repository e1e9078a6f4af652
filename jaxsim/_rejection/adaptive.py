"""`adaptive_rejection`: find the mode and scale of a T-concave density, and build its hat and squeeze."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all
from jaxsim._checks.types import PointFunction, Support
from jaxsim._functions import peaks
from jaxsim._functions import probe as probes
from jaxsim._functions.probe import Probe
from jaxsim._functions.traced import Density, plain_or_logs
from jaxsim._jax.debugging import public_entry
from jaxsim._rejection.envelope import UNIT_BITS, Envelope
from jaxsim._rejection.sampler import Rejection

# Tangents touch where log f has fallen from its peak by these, on each side. Between two of them
# a concave function has little room, whatever its shape or scale.
_DEPTHS = 14 * (np.arange(1, 33) / 32) ** 2
# Points an octave in the grids that find the mode and test the concavity.
_PER_OCTAVE = 8
# Acceptance is above 98 %, so this cap is met only if something is wrong.
_MAX_TRIALS = 1000
# A log this far under the peak holds no mass at any width. Near overflow it comes and goes as -inf.
_LOG_NEGLIGIBLE = -1000
# Noise is measured at this many points, over this share of the gap between tangents. The hat is
# lifted by this multiple of it, and at most by the last figure.
_NOISE_POINTS, _NOISE_SPAN, _NOISE_MARGIN, _MOST_NOISE = 12, 0.1, 2, 0.25

_NOT_CONCAVE = (
    "the density is not log-concave, nor is -1 / sqrt(f) concave, near x = {}; use from_pdf, which "
    "takes any density"
)
_UNBOUNDED = (
    "the density has a pole or does not fall off near x = {}, so it has no concave envelope; pass "
    "a narrower support, or use from_pdf"
)
_ROUNDED = (
    "the log density is about {}, where rounding hides its shape; turn on x64, or subtract from each "
    "term its value near the mode"
)
_NAN = "the density is NaN or negative at x = {}; pass a support that leaves this out"
_ZERO = "the density is zero wherever it was looked at; pass logpdf, or a narrower support"


class _Cells(NamedTuple):
    """The intervals of the envelope, each with the tangent at its `centre`."""

    ends: Array
    centre: Array
    log_f: Array  # less its value at the mode
    slope: Array


def _slope(density: Density, x: Array) -> Array:
    """The derivative of the log density."""
    return jax.jvp(lambda x: density.log(x, x.dtype), (x,), (jnp.ones_like(x),))[1]


def _mode(probe: Probe, lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """The mode, the log density there, and the grid that found it with its values."""
    xp = probe.backend.xp
    near_ends = xp.stack([lower, upper])[:, None] + peaks.offsets(probe, 1)[None]
    between = np.linspace(0, 1, 257, dtype=probe.dtype)
    others = xp.concatenate([near_ends.ravel(), lower * (1 - between) + upper * between])
    x, values = peaks.coarse_scan(probe, _PER_OCTAVE, others, lower, upper)
    best = x[xp.where(xp.isnan(values), -np.inf, values).argmax()]
    # Several grids meet here, so the nearest point may differ from the best by mere rounding.
    apart = abs(x - best) > 64 * probe.spacing(best)
    low = xp.where(apart & (x < best), x, lower).max()
    high = xp.where(apart & (x > best), x, upper).min()
    mode, log_f_mode = peaks.refine_peak(probe, low[None], best[None], high[None])
    return mode[0], log_f_mode[0], x, values


def _construction_points(
    probe: Probe, mode: Array, log_f_mode: Array, grid: Array, logs: Array
) -> tuple[Array, Array]:
    """The construction points: on each side of the mode, where log f has fallen by each of
    `_DEPTHS`. Also the ends of the support. `grid` is a geometric grid around the mode, and
    `logs` is log f on it.
    """
    xp = probe.backend.xp
    half = grid.size // 2
    levels = xp.concatenate(
        [log_f_mode - _DEPTHS.astype(probe.dtype), xp.full(1, -np.inf, probe.dtype)]
    )[None]
    half_grids, logs = (xp.stack([v[half::-1], v[half:]]) for v in (grid, logs))
    under = ~(logs[:, None] > levels[..., None])
    first = xp.where(under.any(axis=2), under.argmax(axis=2), half + 1)
    inner, outer = (xp.take_along_axis(half_grids, xp.clip(first + i, 0, half), 1) for i in (-1, 0))

    digits = np.finfo(probe.dtype).nmant
    inner, outer = probe.backend.bisect(lambda x: probe.logs(x) > levels, inner, outer, digits)
    # A step inward keeps each point off a jump or a tie, where its derivative would mislead.
    points = inner[:, :-1] + (mode - inner[:, :-1]) * 2.0**-12
    return xp.concatenate([points[0, ::-1], points[1]]), outer[:, -1]


def _cells(probe: Probe, slopes: Probe, points: Array, log_f_mode: Array, ends: Array) -> _Cells:
    """The intervals, which end where the tangents at neighbouring points cross."""
    xp = probe.backend.xp
    log_f = probe.logs(points) - log_f_mode
    slope = slopes.values(points)
    # A point without a usable tangent becomes a copy of its neighbour.
    usable = xp.isfinite(log_f) & xp.isfinite(slope)
    index = xp.arange(points.size)
    index = probe.backend.running_max(xp.where(usable, index, usable.argmax()))
    x, log_f, slope = points[index], log_f[index], slope[index]

    # Any tangent is a hat everywhere, so a rounded crossing costs a little area and no more.
    root = xp.exp(-log_f / 2)
    gap = xp.diff(x)
    left = (root * slope * 0.5)[:-1] * gap
    right = (root * slope * 0.5)[1:] * gap
    share = (root[:-1] - root[1:] - right) / (left - right)
    share = xp.clip(xp.where(xp.isfinite(share), share, 0.5), 0, 1)
    return _Cells(xp.concatenate([ends[:1], x[:-1] + share * gap, ends[1:]]), x, log_f, slope)


def _noise(probe: Probe, cells: _Cells) -> Array:
    """How far the rounding inside the user's function moves log f.

    Its terms may be far larger than its value, so this is measured: by fourth differences over a
    few close points at each tangent. Their median ignores a kink or an end.
    """
    xp = probe.backend.xp
    centre = cells.centre[None]
    steps = np.linspace(0, _NOISE_SPAN, _NOISE_POINTS, dtype=probe.dtype)[:, None]
    gaps = xp.pad(xp.diff(cells.centre), 1, mode="edge")
    x = centre + steps * xp.minimum(gaps[:-1], gaps[1:])[None]
    logs = probe.logs(x)
    rough = abs(xp.diff((logs - logs[:1]) - cells.slope[None] * (x - centre), 4, axis=0))
    rough = xp.sort(xp.where(xp.isfinite(rough), rough, 0).max(axis=0))
    return xp.minimum(_NOISE_MARGIN * rough[rough.size // 2], _MOST_NOISE)


def _rounding_margin(probe: Probe, cells: _Cells, log_f_mode: Array) -> Array:
    """How far rounding, of x and of log f, may lift the log density above each tangent."""
    slope = abs(cells.slope)
    xp = probe.backend.xp
    nearby = xp.maximum(
        xp.concatenate([slope[1:], slope[-1:]]), xp.concatenate([slope[:1], slope[:-1]])
    )
    eps = float(np.finfo(probe.dtype).eps)
    noise = 4 * eps * (abs(log_f_mode) + 32) + 2**10 * eps + _noise(probe, cells)
    return xp.minimum(noise + 2 * xp.minimum(nearby, 4 * slope) * probe.spacing(cells.centre), 1)


def _log_hat(xp: ModuleType, cells: _Cells, i: Array, x: Array) -> Array:
    """The log of the hat of cell i at x, relative to the mode."""
    factor = 1 - cells.slope[i] * (x / 2 - cells.centre[i] / 2)
    return xp.where(factor > 0, cells.log_f[i] - 2 * xp.log(factor), np.inf)


class _Hat(NamedTuple):
    """The hat and squeeze of each cell. Arrays with two rows are for its outer and its inner end."""

    sides: Array
    bend: Array  # 1 - s d / 2, at the distance d from a tangent of slope s
    area: Array  # d / bend: the signed area under the hat from the tangent's point, over f there
    margin: Array  # added to the log of the hat, for rounding
    log_squeeze: Array  # the least of log(f / hat) in the cell
    mass: Array


def _hat(probe: Probe, cells: _Cells, log_f_mode: Array) -> _Hat:
    """The hat of each cell, by the formulas of `envelope.py`.

    The squeeze is the lower of f / hat at a cell's two ends, since under a concave T(f) that ratio
    only falls away from the tangent's point.
    """
    xp = probe.backend.xp
    margin = _rounding_margin(probe, cells, log_f_mode)
    index = xp.arange(cells.centre.size)
    left_of_mode = index < index.size // 2
    outer = xp.where(left_of_mode, cells.ends[:-1], cells.ends[1:])
    inner = xp.where(left_of_mode, cells.ends[1:], cells.ends[:-1])
    sides = xp.stack([outer, inner])
    distance = sides - cells.centre[None]
    bend = 1 - (cells.slope / 2)[None] * distance
    area = xp.where(xp.isfinite(bend), distance / bend, -2 / cells.slope[None])
    ratio = probe.logs(sides) - log_f_mode - _log_hat(xp, cells, index[None], sides)
    log_squeeze = xp.where(xp.isnan(ratio), -np.inf, ratio).min(axis=0) - margin
    mass = xp.exp(cells.log_f + margin) * abs(area[1] - area[0])
    return _Hat(sides, bend, area, margin, log_squeeze, mass)


def _envelope_fields(probe: Probe, cells: _Cells, hat: _Hat) -> tuple[dict[str, Array], Array]:
    """The fields of the `Envelope`, and the log of its area relative to f at the mode.

    Each hat is raised until its area is a whole number of units, each 2**-UNIT_BITS of the total.
    """
    xp = probe.backend.xp
    sides, bend, area, margin, log_squeeze, mass = hat
    unit = mass.sum() / (2**UNIT_BITS - mass.size)
    counts = xp.ceil(xp.where(mass / unit < 2**UNIT_BITS, mass / unit, 0)).astype(np.int32)
    spare = 2**UNIT_BITS - counts.sum(dtype=np.int32)
    counts = counts + xp.where(xp.arange(mass.size) == mass.argmax(), spare, 0)
    log_raise = margin + xp.log(counts.astype(probe.dtype) * unit / mass)
    log_area = xp.log(unit * 2**UNIT_BITS)
    units = xp.cumsum(counts, dtype=np.int32)
    every_unit = xp.arange(1, 2**UNIT_BITS + 1, dtype=np.int32)
    cell_of_unit = probe.backend.first_reaching(units, every_unit, 0, units.size)
    fields = {
        "units": units,
        "guide": ~cell_of_unit.astype(np.int32),  # `Envelope` stores it with its bits inverted
        "inner": sides[1],
        "reach": (area[0] - area[1]) * bend[1] * bend[1],
        "root": bend[1] / bend[0],
        "log_top": cells.log_f + log_raise - log_area - 2 * xp.log(bend[1]),
        "squeeze": xp.exp(log_squeeze - log_raise),
    }
    return fields, log_area


def _outside_the_band(
    probe: Probe, cells: _Cells, hat: _Hat, x: Array, log_f: Array, near: Array
) -> Array:
    """Which points have log f, less its value at the mode, above the hat; or, if they are `near`
    the mode, under the squeeze.
    """
    xp = probe.backend.xp
    i = probe.backend.first_reaching(cells.ends, x, 1, cells.centre.size) - 1
    inside = (x >= cells.ends[0]) & (x <= cells.ends[-1])
    excess = log_f - xp.where(inside, _log_hat(xp, cells, i, x), -np.inf)
    room = hat.margin[i] + 8 * float(np.finfo(probe.dtype).eps) * abs(log_f)
    above = (log_f > _LOG_NEGLIGIBLE) & (log_f < np.inf) & (excess > room)
    return above | (inside & near & (excess < hat.log_squeeze[i] - room))


def _not_concave(xp: ModuleType, cells: _Cells, hat: _Hat) -> Array:
    """Which cells have a hat with a pole, or one that passes under f at a neighbour's tangent point."""
    index = xp.arange(cells.centre.size)
    beside = xp.clip(index[None] + np.array([[-1], [1]]), 0, index.size - 1)
    excess = cells.log_f[beside] - _log_hat(xp, cells, index[None], cells.centre[beside])
    crossed = excess > hat.margin[beside] + hat.margin[None]
    return crossed.any(axis=0) | ~(hat.bend > 0).all(axis=0)


def _build(
    probe: Probe, slopes: Probe, lower: Array, upper: Array
) -> tuple[dict[str, Array], Array, list[Check]]:
    """The fields of the `Envelope`, the log of its area, and the checks that the density is T-concave."""
    xp = probe.backend.xp
    mode, log_f_mode, seen, values = _mode(probe, lower, upper)
    grid = xp.clip(mode + peaks.offsets(probe, _PER_OCTAVE, whole_range=True), lower, upper)
    on_grid = probe.values(grid)
    points, ends = _construction_points(probe, mode, log_f_mode, grid, probe.to_logs(on_grid))
    cells = _cells(probe, slopes, points, log_f_mode, ends)
    hat = _hat(probe, cells, log_f_mode)
    fields, log_area = _envelope_fields(probe, cells, hat)

    # The checks use every point at which the density was evaluated.
    x = xp.concatenate([seen, grid])
    values = xp.concatenate([values, on_grid])
    if probe.cheap:
        wide = peaks.scan_for_features(probe, lower, upper, xp.stack([lower, upper]), 64)
        x = xp.concatenate([x, wide.x, wide.peaks])
        values = xp.concatenate([values, wide.values, probe.values(wide.peaks)])
    near = (x > mode - 1.5 * (mode - points[0])) & (x < mode + 1.5 * (points[-1] - mode))
    outside = _outside_the_band(probe, cells, hat, x, probe.to_logs(values) - log_f_mode, near)
    not_concave = _not_concave(xp, cells, hat)
    interior = xp.minimum(x - lower, upper - x) > 1e-9 * (points[-1] - points[0])
    interior &= near & (x > lower) & (x < upper)
    nan_or_negative = interior & (xp.isnan(values) | ((values < 0) & (not probe.in_logs)))
    has_mass = log_f_mode > -np.inf
    is_a_density = ~nan_or_negative.any() & (has_mass | ~xp.isnan(values).any())
    farthest = xp.maximum(abs(points[0]), abs(points[-1]))
    has_area = xp.isfinite(hat.mass).all() & xp.isfinite(log_area)
    listed = [
        Check(is_a_density, _NAN, (x[nan_or_negative.argmax()],)),
        Check(has_mass, _ZERO),
        Check((log_f_mode == np.inf) | (hat.margin.min() < 1), _ROUNDED, (log_f_mode,)),
        Check((log_f_mode < np.inf) & (farthest < probe.reach / 4), _UNBOUNDED, (mode,)),
        Check(~not_concave.any(), _NOT_CONCAVE, (cells.centre[not_concave.argmax()],)),
        Check(~outside.any() & has_area, _NOT_CONCAVE, (x[outside.argmax()],)),
    ]
    return fields, log_f_mode + log_area, listed


@public_entry
def adaptive_rejection(
    pdf: PointFunction | None = None,
    *,
    logpdf: PointFunction | None = None,
    support: Support = (-np.inf, np.inf),
) -> Rejection:
    """An exact sampler for a log-concave density, or any f with -1 / sqrt(f) concave.

    Transformed density rejection with squeezes (Hörmann 1995). The mode and scale are found,
    tangents come from autodiff, and more than 98 % of the candidates are accepted. Set-up works
    under `jit` and `vmap`, so it can serve as a Gibbs update, as adaptive rejection sampling (Gilks
    and Wild 1992) does. Here the envelope is fixed at set-up. The result is that of `rejection`.

    Args:
        pdf: the unnormalised density at one point, written with `jax.numpy`.
        logpdf: its log, in its place.
        support: `(lower, upper)`, either of which may be infinite.

    Returns:
        The sampler.

    Example:
        >>> r = js.adaptive_rejection(logpdf=lambda x: 3 * x - jnp.exp(x))
        >>> round(float(r.sample(random.key(0), 10**5).mean()), 1)
        0.9
    """
    dtype = checks.default_float()
    ends = checks.interval(support, dtype)
    density = Density(plain_or_logs("pdf", pdf, logpdf), jax.ShapeDtypeStruct((), dtype))
    fixed, (lower, upper) = checks.without_derivative((density, ends))

    probe = probes.of_density(fixed, dtype, (lower, upper))
    slopes = probes.of_jax(_slope, fixed, dtype, also=(lower, upper))
    xp = probe.backend.xp
    with np.errstate(all="ignore"):
        lower, upper = (xp.clip(end, -probe.reach, probe.reach) for end in (lower, upper))
        fields, log_area, listed = _build(probe, slopes, lower, upper)
    valid = require_all(
        [Check(lower < upper, "support ({}, {}) is empty", (lower, upper)), *listed],
        (density, ends),
    )
    envelope = Envelope(**jax.tree.map(jnp.asarray, fields))
    log_bound = jnp.where(valid, jnp.asarray(log_area, dtype), np.nan)
    return Rejection(density, envelope, jax.tree.map(jnp.asarray, ends), log_bound, _MAX_TRIALS)
