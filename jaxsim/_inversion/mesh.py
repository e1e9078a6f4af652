"""An adaptive mesh of fixed capacity. Unused intervals have zero width and come last."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsim._checks.messages import Check
from jaxsim._functions.probe import Probe
from jaxsim._math.elementary import power_below

CAPACITY = 4096
# Each interval is judged by equally spaced nodes that include its ends, so no jump can hide.
NODES = np.linspace(0, 1, 9)
# In a tail the tolerance is this many times `u_error`, relative to the tail's own probability.
TAIL_FACTOR = 25
# No interval keeps more of the mass than this, so that the nodes see small bumps.
_LARGEST_SHARE = 1 / 256
# Enough to halve an interval from an octave down to one float64, twice over.
_MAX_PASSES = 128
# Edges nearer than this many floats to a pole would spoil the fit there.
_CLEARANCE = 48
# Widths in floats. Under the first an interval cannot be split. Under the second its nodes round
# so much that a smooth function's error is that of x itself.
ONE_FLOAT, FEW_FLOATS = 1.5, 12
# No interval keeps more of its own tail than this, so that the mesh follows a tail outwards.
_LARGEST_TAIL_SHARE = 0.6


class Intervals(NamedTuple):
    """What a rule found on each interval. Masses and errors are shares of the whole."""

    mass: Any
    below: Any  # at each edge
    above: Any
    bend: tuple[Any, ...]
    power: Any
    error: Any
    urgent: Any  # must be split to meet `u_error`
    wanted: Any  # should be split, room permitting


class Fitted(NamedTuple):
    """A finished mesh."""

    edges: Any
    values: Any  # of the user's function, at the nodes
    intervals: Intervals
    log_total: Any
    checks: list[Check]
    error: Any
    cramped: bool  # more room would help


def nodes_of(probe: Probe, edges: Any) -> Any:
    """The nodes, along a new first axis."""
    left, right = edges[None, :-1], edges[None, 1:]
    t = NODES.astype(probe.dtype)[:, None]
    return probe.ops.xp.where(t == 1, right, left + (right - left) * t)


def floats_wide(probe: Probe, edges: Any) -> Any:
    """Each interval's width, counted in floats."""
    xp, edges = probe.ops.xp, probe.ops.fixed(edges)
    # Measured at the centre, since an end may be a power of two, where the spacing doubles.
    return xp.diff(edges) / probe.spacing(edges[:-1] / 2 + edges[1:] / 2)


def coarse(xp: Any, mass: Any, below: Any, above: Any, floor: float) -> Any:
    """Where an interval holds too much of the whole, or of its tail."""
    tail = xp.minimum(below[1:], above[:-1])
    return (mass > _LARGEST_SHARE) | ((mass > _LARGEST_TAIL_SHARE * tail) & (mass > floor))


def _snapped(probe: Probe, x: Any, anchors: Any) -> Any:
    """x, moved onto any anchor that is within a few floats."""
    xp = probe.ops.xp
    near = abs(x[:, None] - anchors[None]) <= _CLEARANCE * probe.spacing(anchors)[None]
    anchor = xp.where(near, anchors[None], -np.inf).max(axis=1)
    return xp.where(anchor > -np.inf, anchor, x)


def first_edges(
    probe: Probe,
    lower: Any,
    upper: Any,
    sites: Any,
    capacity: int,
    peaks: Any = None,
    seeds: Any = None,
) -> Any:
    """Edges at the known sites, at the features found, and at 0 and the powers of two."""
    xp, top = probe.ops.xp, np.finfo(probe.drawn).maxexp - 8
    sizes = 2.0 ** np.array([k for k in range(-top, top + 1) if abs(k) <= 120 or k % 16 == 0])
    loose = xp.asarray(np.concatenate([-sizes, sizes]).astype(probe.dtype))
    anchors = xp.concatenate([sites, xp.stack([lower, upper, xp.zeros_like(lower)])])
    if peaks is not None:
        anchors = xp.concatenate([anchors, _snapped(probe, peaks, anchors)])
        loose = xp.concatenate([loose, seeds])
    edges = xp.sort(
        xp.clip(xp.concatenate([anchors, _snapped(probe, loose, anchors)]), lower, upper)
    )
    return xp.concatenate([edges, xp.full(capacity + 1 - edges.size, upper)])


def refine(probe: Probe, edges: Any, judge: Callable[[Any], Intervals]) -> Any:
    """Split the intervals that `judge` picks until it picks none or the mesh is full."""
    ops, xp, capacity = probe.ops, probe.ops.xp, edges.size - 1

    def step(edges: Any) -> tuple[Any, Any]:
        found, width = judge(edges), xp.diff(edges)
        used = width > 0
        room = capacity - used.sum()
        split = found.urgent | found.wanted
        split = used & xp.where((split & used).sum() <= room // 2, split, found.urgent)
        # One running sum counts both the splits and the intervals in use.
        count = xp.cumsum(split.astype(np.uint32) * 2**16 + used.astype(np.uint32), dtype=np.uint32)
        splits, kept = (count >> 16).astype(np.int32), (count & 0xFFFF).astype(np.int32)
        room = room.astype(np.int32)
        split &= splits <= room
        last = kept + xp.minimum(splits, room) - 1
        new = ops.put(
            xp.full_like(edges, edges[-1]),
            xp.where(used, last - split.astype(np.int32), capacity + 1),
            edges[:-1],
        )
        # A width that is a power of two makes every node a float, free of rounding.
        middle = edges[:-1] + power_below(xp, width * (2 / 3))
        return ops.put(new, xp.where(split, last, capacity + 1), middle), split

    return ops.loop(step, edges, _MAX_PASSES)
