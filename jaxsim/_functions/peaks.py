"""Finding the peaks and sharp features of a function whose location and scale are unknown.

Grids are geometric, so they resolve a fixed share of the distance from their centre at every
scale. One is centred on 0, one on each known point, and a last one on the highest peak found.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsim._functions.probe import Probe

# Points an octave around 0, around the highest peak, and around a known point.
_WIDE, _PEAK, _SITE = 512, 128, 32
# The dense grids run from 2**-_OCTAVES to 2**_OCTAVES.
_OCTAVES = 40
# Even steps across a finite support.
_EVEN = 2**14
# A grid that finds nothing is shifted until it has tried this many points an octave.
_FINEST = 2**15
# A feature is a departure of the log from its neighbours' line by at least this.
_PROMINENT = 2e-4
# Each step of a climb narrows its bracket eightfold, so that this many reach one float64.
_ZOOM_POINTS, _ZOOM_STEPS = 17, 24
# A lone finite value among zeros ranks as if its log were this much higher: it may be a spike.
_LONE_BONUS = 80.0
# Beyond its dense part, a scan of the integers visits this many in each octave.
_COUNTS_AN_OCTAVE = 2**13


class Features(NamedTuple):
    """What a scan of a function found."""

    seeds: Array  # grid points at features
    peaks: Array  # the highest float near each seed
    heights: Array  # the log there, -inf for an unused seed
    # The log mass, roughly, of the least feature if no seed was left unused.
    crowding: Array | float
    x: Array  # all grid points
    values: Array  # what the function returned there


@functools.cache
def _offsets(per_octave: int, dtype: np.dtype, drawn: np.dtype, whole_range: bool) -> np.ndarray:
    """A symmetric geometric grid with this many points an octave, out to 2**`_OCTAVES` or to the
    largest floats.
    """
    powers = np.arange(-_OCTAVES, _OCTAVES, 1 / per_octave)
    if whole_range:
        top = np.finfo(drawn).maxexp - 3
        outer = np.linspace(_OCTAVES, top, 4 * per_octave)
        powers = np.concatenate([-outer[:0:-1], powers, outer])
    sizes = 2.0**powers
    return np.concatenate([-sizes[::-1], [0], sizes]).astype(dtype)


def offsets(probe: Probe, per_octave: int, whole_range: bool = False) -> np.ndarray:
    """A rising geometric grid on both sides of 0."""
    return _offsets(per_octave, probe.dtype, probe.drawn, whole_range)


def _features(probe: Probe, x: Array, y: Array, count: int, by_mass: bool) -> tuple[Array, Array]:
    """The `count` most important peaks, kinks and edges of log values y on a grid x. Returns each
    one's point between its neighbours, and its log mass or log height.
    """
    xp = probe.backend.xp
    finite = probe.backend.xp.isfinite(y)
    z = xp.where(finite, y, 0)
    (x0, x1, x2), (y0, y1, y2), (f0, f1, f2) = ((v[:-2], v[1:-1], v[2:]) for v in (x, z, finite))
    rising = (x0 < x1) & (x1 < x2)
    whole = f0 & f1 & f2
    bulge = xp.where(rising & whole, (y1 - y0) - (y2 - y0) * ((x1 - x0) / (x2 - x0)), 0)
    notable = abs(bulge) > _PROMINENT + 16 * float(np.finfo(probe.dtype).eps) * abs(y1)
    around = xp.pad(abs(bulge), 2)
    sharp = notable & (abs(bulge) > 1.5 * xp.minimum(around[:-4], around[4:]))
    sharp &= (abs(bulge) >= around[1:-3]) & (abs(bulge) >= around[3:-1])
    peak = notable & (y1 > y0) & (y1 >= y2)
    edge = (f1 & ~(f0 & f2)) | (~f1 & f0 & f2)
    # A narrow peak may rise far above the grid points that see its flanks.
    hidden = xp.where(peak, (y2 - y0) * ((y2 - y0) / (16 * xp.where(peak, bulge, 1))), 0)
    level = (
        xp.where(f1, y1, y0) + hidden + xp.where(f1 & ~f0 & ~f2, _LONE_BONUS, 0.0).astype(y.dtype)
    )
    floor = -float(np.finfo(np.float32).max)
    score = xp.maximum(level + xp.log(xp.where(rising & by_mass, x2 - x0, 1)), floor)
    score = xp.where(rising & (sharp | peak | edge), score, -np.inf)
    chosen = probe.backend.largest(score, count)
    return xp.stack([x0[chosen], x1[chosen], x2[chosen]]), score[chosen]


def refine_peak(
    probe: Probe, low: Array, middle: Array, high: Array, steps: int = _ZOOM_STEPS
) -> tuple[Array, Array]:
    """The local maximum between `low` and `high`, and the log there, by grid refinement around `middle`."""
    xp = probe.backend.xp
    stencil = np.linspace(-1, 1, _ZOOM_POINTS, dtype=probe.dtype)[:, None]

    def step(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        low, middle, high, _ = state
        x = (
            middle[None]
            + xp.where(stencil < 0, (middle - low)[None], (high - middle)[None]) * stencil
        )
        x = xp.clip(x, low[None], high[None])  # rounding can step out of a lopsided bracket
        y = probe.logs(x)
        y = xp.where(xp.isnan(y), -np.inf, y)
        centre = _ZOOM_POINTS // 2
        best = xp.where(y[centre] == y.max(axis=0), centre, xp.argmax(y, axis=0))
        low, middle, high = (
            xp.take_along_axis(x, xp.clip(best + i, 0, _ZOOM_POINTS - 1)[None], 0)[0]
            for i in (-1, 0, 1)
        )
        # Stop on a float, or once the last bracket is flat, as it is near a smooth peak at 0.
        open_ = (x[-1] - x[0] > 6 * probe.spacing(middle)) & (y.max(axis=0) > y.min(axis=0))
        return (low, middle, high, y.max(axis=0)), open_

    start: tuple[Array, ...] = low, middle, high, xp.zeros_like(low)
    _, middle, _, height = probe.backend.loop(step, start, steps)
    return middle, height


def coarse_scan(
    probe: Probe, per_octave: int, others: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Evaluate the function on a geometric grid around 0 and at these other points.

    While the function is zero on all of it, the grid is shifted to halve its widest gap.
    """
    xp = probe.backend.xp
    wide = offsets(probe, per_octave, whole_range=True)
    bits = (_FINEST // per_octave).bit_length() - 1
    order = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(2**bits)])
    shifts = xp.asarray((2 ** (order / _FINEST)).astype(probe.dtype))

    def grid(i: Array) -> Array:
        return xp.clip(xp.concatenate([wide * shifts[i], others]), lower, upper)

    def look(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        # A member of a batch that has found something stays where it is.
        i = xp.where(state[2], state[0] + 1, state[0])
        values = probe.values(grid(i))
        nothing = ~xp.any(xp.isfinite(values) & (probe.in_logs | (values != 0)))
        return (i, values, nothing), nothing

    start: tuple[Array, ...] = (
        xp.int32(-1),
        xp.zeros(wide.size + others.size, probe.dtype),
        xp.asarray(True),
    )
    i, values, _ = probe.backend.loop(look, start, 2**bits)
    return grid(i), values


def scan_for_features(
    probe: Probe, lower: Array, upper: Array, sites: Array, count: int, by_mass: bool = True
) -> Features:
    """Scan [lower, upper] for up to `count` peaks, kinks and edges, looking closely near `sites`.

    They are ranked by their mass, or else by their height.
    """
    xp = probe.backend.xp
    wide, peak, site, even = (1, 1, 1, 64) if probe.smooth else (_WIDE, _PEAK, _SITE, _EVEN)
    count = 4 if probe.smooth else count
    fraction = np.linspace(0, 1, even + 1, dtype=probe.dtype)
    others = [
        lower * (1 - fraction) + upper * fraction,
        (sites[:, None] + offsets(probe, site)[None]).ravel(),
    ]
    x, values = coarse_scan(probe, wide, xp.concatenate(others), lower, upper)
    first = _examine(probe, x, values, count, by_mass)
    centre = first.peaks[xp.argmax(xp.where(xp.isfinite(first.heights), first.heights, -np.inf))]
    x = xp.clip(centre + offsets(probe, peak), lower, upper)
    second = _examine(probe, x, probe.values(x), count // 2, by_mass)
    both = Features(
        *(xp.concatenate([xp.ravel(a), xp.ravel(b)]) for a, b in zip(first, second, strict=True))
    )
    return both._replace(crowding=-np.inf if probe.smooth else first.crowding)


def _examine(probe: Probe, x: Array, values: Array, count: int, by_mass: bool) -> Features:
    """Pick the features on one grid, and refine each to its local maximum."""
    xp = probe.backend.xp
    brackets, scores = _features(probe, x, probe.to_logs(values), count, by_mass)
    used = scores > -np.inf
    brackets = xp.where(used[None], brackets, x[0])
    peaks, heights = refine_peak(probe, *brackets)
    return Features(brackets[1], peaks, xp.where(used, heights, -np.inf), scores.min(), x, values)


@functools.cache
def _distances(every: int, whole: np.dtype) -> np.ndarray:
    """Each integer below `every`, and then a geometric grid of integers."""
    top = 30 if whole == np.int32 else 44
    octaves = [
        np.arange(2**k, 2 ** (k + 1), 2**k // _COUNTS_AN_OCTAVE)
        for k in range(every.bit_length() - 1, top + 1)
    ]
    return np.concatenate([np.arange(every), *octaves]).astype(whole)


def count_grid(probe: Probe, lower: Array, upper: Array, two_sided: bool) -> Array:
    """Rising counts in the support, spreading from the count nearest to 0."""
    xp = probe.backend.xp
    steps = xp.asarray(_distances(probe.backend.dense_counts, lower.dtype))
    if two_sided:
        steps = xp.concatenate([-steps[:0:-1], steps])
    centre = xp.clip(xp.zeros_like(lower), lower, upper)
    k = centre + xp.clip(steps, lower - centre, upper - centre)
    return probe.backend.without_repeats(k)
