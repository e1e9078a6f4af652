"""An adaptive mesh of fixed capacity. Unused intervals have zero width and come last."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsim._checks.messages import Check
from jaxsim._functions.backend import Backend
from jaxsim._functions.probe import Probe
from jaxsim._math.elementary import floor_power_of_two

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
# The worst intervals are those within this factor of the largest error.
_WORST_WITHIN = 8
# Widths in floats. Under the first an interval cannot be split. Under the second its nodes round
# so much that a smooth function's error is that of x itself.
ONE_FLOAT, FEW_FLOATS = 1.5, 12
# No interval keeps more of its own tail than this, so that the mesh follows a tail outwards.
_LARGEST_TAIL_SHARE = 0.6


class Intervals(NamedTuple):
    """What a rule found on each interval. Masses and errors are shares of the whole."""

    mass: Array
    below: Array  # at each edge
    above: Array
    bend: tuple[Array, ...]
    power: Array
    error: Array
    urgent: Array  # must be split to meet `u_error`
    wanted: Array  # should be split, room permitting


class MeshTolerance(NamedTuple):
    """The accuracy asked of a mesh."""

    u_error: float
    noise: float  # how much rounding to put up with in the function: 0 if `u_error` was asked for


class Fitted(NamedTuple):
    """A finished mesh."""

    edges: Array
    values: Array  # of the user's function, at the nodes
    intervals: Intervals
    log_total: Array
    checks: list[Check]
    error: Array
    noisy: Array  # whether rounding in the function, within what is put up with, explains the error
    cramped: bool  # more room would help
    crowded: bool = False  # the scan found more features than it had room for


def nodes_of(probe: Probe, edges: Array) -> Array:
    """The nodes, along a new first axis."""
    left = edges[None, :-1]
    right = edges[None, 1:]
    t = NODES.astype(probe.dtype)[:, None]
    return probe.backend.xp.where(t == 1, right, left + (right - left) * t)


def width_in_ulps(probe: Probe, edges: Array) -> Array:
    """Each interval's width, counted in floats."""
    xp = probe.backend.xp
    edges = probe.backend.detach(edges)
    # Measured at the centre, since an end may be a power of two, where the spacing doubles.
    return xp.diff(edges) / probe.spacing(edges[:-1] / 2 + edges[1:] / 2)


def holds_too_much(xp: ModuleType, mass: Array, below: Array, above: Array, floor: float) -> Array:
    """Where an interval holds too much of the whole, or of its tail."""
    tail = xp.minimum(below[1:], above[:-1])
    return (mass > _LARGEST_SHARE) | ((mass > _LARGEST_TAIL_SHARE * tail) & (mass > floor))


def _snapped(probe: Probe, x: Array, anchors: Array) -> Array:
    """x, moved onto any anchor that is within a few floats of it."""
    xp = probe.backend.xp
    anchors = probe.backend.neighbours(anchors, x)
    near = abs(x[:, None] - anchors) <= _CLEARANCE * probe.spacing(anchors)
    anchor = xp.where(near, anchors, -np.inf).max(axis=1)
    return xp.where(anchor > -np.inf, anchor, x)


def first_edges(
    probe: Probe,
    lower: Array,
    upper: Array,
    sites: Array,
    capacity: int,
    peaks: Array | None = None,
    seeds: Array | None = None,
) -> Array:
    """Edges at the known sites, at the features found, and at 0 and the powers of two."""
    xp = probe.backend.xp
    top = np.finfo(probe.drawn).maxexp - 8
    sizes = 2.0 ** np.array([k for k in range(-top, top + 1) if abs(k) <= 120 or k % 16 == 0])
    loose = xp.asarray(np.concatenate([-sizes, sizes]).astype(probe.dtype))
    anchors = xp.concatenate([sites, xp.stack([lower, upper, xp.zeros_like(lower)])])
    if peaks is not None:
        anchors = xp.concatenate([anchors, _snapped(probe, peaks, anchors)])
        loose = xp.concatenate([loose, seeds])
    edges = xp.sort(
        xp.clip(xp.concatenate([anchors, _snapped(probe, loose, anchors)]), lower, upper)
    )
    edges = probe.backend.without_repeats(edges)
    return xp.concatenate([edges, xp.full(capacity + 1 - edges.size, upper)])


def _in_use(ops: Backend, edges: Array) -> Array:
    """The edges without most of the unused ones. Few lengths mean few compilations."""
    used = ops.concrete((edges < edges[-1]).sum(), edges.size)
    return edges[: max(2 ** (used - 1).bit_length(), CAPACITY) + 1]


def refine(probe: Probe, edges: Array, judge: Callable[[Array], Intervals]) -> Array:
    """Adaptive refinement: split the intervals that `judge` flags, until it flags none or the mesh
    is full.

    When room is short the worst go first, so that noise all over cannot starve a jump.
    """
    ops = probe.backend
    xp = probe.backend.xp
    capacity = edges.size - 1

    def step(all_edges: Array) -> tuple[Array, Array]:
        edges = _in_use(ops, all_edges)
        found = judge(edges)
        width = xp.diff(edges)
        used = width > 0
        room = (capacity - used.sum()).astype(np.int32)
        worst = found.urgent & (
            found.error >= xp.where(found.urgent, found.error, 0).max() / _WORST_WITHIN
        )
        split = used & worst
        for more in found.wanted | worst, found.wanted | found.urgent:
            split = xp.where((used & more).sum() <= room // 2, used & more, split)
        splits, kept = xp.cumsum(xp.stack([split, used]), axis=1, dtype=np.int32)
        split &= splits <= room
        last = kept + xp.minimum(splits, room) - 1
        new = ops.put(
            xp.full_like(all_edges, edges[-1]),
            xp.where(used, last - split.astype(np.int32), capacity + 1),
            edges[:-1],
        )
        # A width that is a power of two makes every node a float, free of rounding.
        middle = edges[:-1] + floor_power_of_two(xp, width * (2 / 3))
        return ops.put(new, xp.where(split, last, capacity + 1), middle), split

    return _in_use(ops, ops.loop(step, edges, _MAX_PASSES))
