"""`from_histogram` and `from_grid`: from the user's table to a distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE, NON_NEGATIVE
from jaxsim._checks.types import Numbers
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import to_device
from jaxsim._laws.data.discrete import Discrete
from jaxsim._laws.data.grids import Axis, HistogramND, Multilinear
from jaxsim._laws.data.piecewise import Piecewise
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.search import take
from jaxsim._math.weights import masses

# A cell with more than this share of the mass must keep a width once its edges are rounded.
_WEIGHTY = 1e-3
# Set-up takes about 130 bytes a cell.
_MOST_CELLS = 10**7


class _Table(NamedTuple):
    """Checked values on rising axes: in float64 on the host, unless any is traced."""

    xp: ModuleType
    values: Array
    axes: list[Array]
    valid: Array
    dtype: np.dtype


def _table(names: tuple[str, str], values: Numbers, axes: Sequence[Numbers], extra: int) -> _Table:
    """Each axis has `extra` more entries than the values have along it."""
    name, axis_name = names
    given = [checks.as_array(name, values), *(checks.as_array(axis_name, axis) for axis in axes)]
    if (cells := math.prod(given[0].shape[-len(axes) :])) > _MOST_CELLS:
        raise ValueError(f"{name} has {cells} cells, and the limit is 10**7; merge some of them")
    dtype = checks.working_dtype(checks.common_float(*given))
    xp = jnp if checks.is_traced(given) else np
    table, *lines = (xp.asarray(v, dtype if xp is jnp else np.float64) for v in given)
    if len(lines) > 1 and any(line.ndim != 1 for line in lines):
        raise ValueError(
            f"each of {axis_name} must be one row of numbers, as is passed to np.meshgrid"
        )
    ndim = len(lines)
    lengths = tuple(line.shape[-1] - extra if line.ndim else -1 for line in lines)
    if table.shape[-ndim:] != lengths or min(lengths) + extra < 2:
        rule = "one more entry than" if extra else "as many entries as"
        raise ValueError(
            f"{axis_name} must have at least two entries, and {rule} {name}, along each axis; got "
            f"{name} of shape {table.shape} and {axis_name} of shape {', '.join(str(v.shape) for v in lines)}"
        )
    batch = checks.broadcast_shape({name: table.shape[:-ndim], axis_name: lines[0].shape[:-1]})
    table = xp.broadcast_to(table, batch + lengths)
    valid = xp.all(NON_NEGATIVE.check(name, table), axis=tuple(range(-ndim, 0)))
    for i, line in enumerate(lines):
        falling = line[..., -1:] < line[..., :1]
        ordered = xp.where(falling, line[..., 1:] < line[..., :-1], line[..., 1:] > line[..., :-1])
        valid = valid & xp.all(FINITE.check(axis_name, line), axis=-1)
        message = (
            f"{axis_name} must rise or fall throughout with no repeats, got {{}} and then {{}}"
        )
        valid = valid & xp.all(
            checks.require(ordered, message, line[..., :-1], line[..., 1:]), axis=-1
        )
        lines[i] = xp.where(falling, line[..., ::-1], line)
        table = xp.where(
            falling.reshape(*falling.shape, *[1] * (ndim - 1)), xp.flip(table, i - ndim), table
        )
    return _Table(xp, table, lines, valid, dtype)


def _cells(name: str, table: _Table, mass: Array) -> Discrete:
    """The discrete distribution of the cells."""
    if table.xp is np:
        checks.require(mass.max(-1) > 0, f"{name} must not all be zero")
        mass = (mass / mass.max(-1, keepdims=True)).astype(table.dtype)  # any units will do
    return Discrete(masses("weights", mass))


def _check_rounding(table: _Table, edges: Array, mass: Array) -> None:
    """Raise if rounding the edges would leave a cell that has mass with no width."""
    if table.xp is np:
        checks.require(
            (np.diff(edges.astype(table.dtype)) > 0)
            | (mass <= _WEIGHTY * mass.sum(-1, keepdims=True)),
            f"{{}} and {{}} are one number in {table.dtype}; subtract an offset, or turn on x64",
            edges[..., :-1],
            edges[..., 1:],
        )


@tiered
def _support(cells: Discrete, edges: Array, valid: Array) -> tuple[Pair, Array]:
    """The outer edges of the first and last cells with mass, and where all the input was valid."""
    first, last = cells._ends()
    return (take(edges, first), take(edges, last + 1)), cells._valid & valid


def _piecewise(name: str, table: _Table, mass: Array, heights: Pair | None) -> Piecewise:
    """The distribution of one variable, from its cells' masses and any heights at their ends."""
    xp, _, (edges,), valid, dtype = table
    cells = _cells(name, table, mass)
    rounded = edges.astype(dtype)
    _check_rounding(table, edges, mass)
    rounded = to_device(rounded)
    support, valid = _support(cells, rounded, valid)
    return Piecewise(
        _cells=cells,
        _edges=rounded,
        _log_widths=to_device(xp.log(xp.diff(edges)), dtype),
        _heights=None
        if heights is None
        else (to_device(heights[0], dtype), to_device(heights[1], dtype)),
        _support=support,
        _valid=valid,
    )


def _several(axes: object) -> TypeGuard[Sequence[Numbers]]:
    """Whether this is a list or tuple of axes, and not one axis or a batch of them."""
    return (
        isinstance(axes, list | tuple)
        and len(axes) > 0
        and (isinstance(axes[0], list | tuple) or np.ndim(axes[0]) > 0)
    )


def _several_variables(
    name: str, table: _Table, kind: type[HistogramND], per_width: bool
) -> HistogramND:
    """The distribution of several variables, from a table of heights, or if `per_width` of masses."""
    xp, heights, lines, valid, dtype = table
    if lines[0].ndim > 1:
        raise ValueError("a list of one axis must hold one row of numbers")
    ndim = len(lines)
    batch = heights.shape[: -len(lines)]
    spans = [line[-1] - line[0] for line in lines]
    widths = [xp.diff(line) / span for line, span in zip(lines, spans, strict=True)]
    weights = (
        widths
        if kind is HistogramND
        else [(xp.pad(w, (1, 0)) + xp.pad(w, (0, 1))) / 2 for w in widths]
    )
    top = heights.max(tuple(range(-ndim, 0)), keepdims=True)
    volume = math.prod(xp.ix_(*weights))
    heights = heights / checks.without_derivative(xp.where(top > 0, top, 1))
    mass = heights if per_width else heights * volume
    cells = _cells(name, table, mass.reshape(*batch, -1))
    valid = cells._valid & to_device(valid)
    heights = (heights / volume if per_width else heights) / mass.sum(
        tuple(range(-ndim, 0)), keepdims=True
    )

    axes: list[Axis] = []
    for line, width, weight in zip(lines[::-1], widths[::-1], weights[::-1], strict=True):
        steps = (
            heights if kind is HistogramND else (heights[..., :-1] + heights[..., 1:]) / 2
        ) * width
        none = xp.zeros_like(steps[..., :1])
        below = xp.concatenate([none, xp.cumsum(steps, -1)], -1)
        above = xp.concatenate([xp.cumsum(steps[..., ::-1], -1)[..., ::-1], none], -1)
        _check_rounding(table, line, steps.sum(tuple(range(len(batch), steps.ndim - 1))))
        flat = (v.reshape(*batch, -1) for v in (heights, below, above))
        axes.insert(0, Axis(*(to_device(v, dtype) for v in (line, width, *flat))))
        heights = (heights * weight).sum(-1)
    log_volume = to_device(xp.log(xp.stack(spans)).sum(), dtype)
    return kind(_axes=tuple(axes), _table=cells._table, _log_volume=log_volume, _valid=valid)


@public_entry
def from_histogram(
    counts: Numbers, edges: Numbers | Sequence[Numbers], *, density: bool = False
) -> Distribution:
    """The distribution that is uniform within each bin, as in
    `from_histogram(*np.histogram(data))`.

    Args:
        counts: the non-negative weight of each bin. Leading axes are batch axes.
        edges: one more than the bins, rising or falling, at any spacing. For a distribution of
            vectors, a list or tuple with the edges of each axis, as `np.histogramdd` returns.
        density: whether `counts` are heights, so that a bin's weight is its height times its size.

    Returns:
        The distribution, which never draws from an empty bin.

    Example:
        >>> round(float(js.from_histogram([1, 0, 3], [0, 1, 2, 4]).ppf(0.5)), 4)
        2.6667
    """
    with jax.numpy_rank_promotion("allow"):
        if _several(edges):
            return _several_variables(
                "counts", _table(("counts", "edges"), counts, edges, 1), HistogramND, not density
            )
        table = _table(("counts", "edges"), counts, [cast(Numbers, edges)], 1)
        mass = table.values * table.xp.diff(table.axes[0]) if density else table.values
        return _piecewise("counts", table, mass, None)


@public_entry
def from_grid(x: Numbers | Sequence[Numbers], density: Numbers) -> Distribution:
    """The distribution whose density runs in straight lines between tabulated values, and is 0
    outside.

    Args:
        x: the points, rising or falling, at any spacing. For a distribution of vectors, a tuple
            with the points of each axis of `density`, which is then multilinear between them.
        density: the unnormalised density at each. Leading axes are batch axes.

    Returns:
        The distribution, whose draws are exact for that density.

    Example:
        >>> round(float(js.from_grid([0, 1, 3], [0, 2, 0]).mean()), 4)
        1.3333
    """
    with jax.numpy_rank_promotion("allow"):
        if _several(x):
            return _several_variables(
                "density", _table(("density", "x"), density, x, 0), Multilinear, False
            )
        table = _table(("density", "x"), density, [cast(Numbers, x)], 0)
        xp = table.xp
        start = table.values[..., :-1]
        end = table.values[..., 1:]
        mean = start / 2 + end / 2
        divisor = xp.where(mean > 0, mean, 1)
        heights = xp.where(mean > 0, start / divisor, 1), xp.where(mean > 0, end / divisor, 1)
        return _piecewise("density", table, mean * xp.diff(table.axes[0]), heights)
