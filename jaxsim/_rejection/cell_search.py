"""Building a piecewise constant envelope for a density of a few coordinates, by adaptive bisection
of a box.

A regular grid of cells is scanned, and each round then halves the cells in which the most proposals
would be rejected. A cell's height comes from a local maximisation in and just around it. The best
point found in a cell, its *witness*, is inherited by its halves. Probes around it follow a ridge
into other cells.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.words import U32
from jaxsim._functions.traced import Density
from jaxsim._jax.control import counted_loop, loop, scan
from jaxsim._math.elementary import log
from jaxsim._math.search import take

# Cells in the first grid, cells halved in a round, and rounds. Together they make 2**16 cells.
_FIRST = 2**12
_HALVED = 2**10
_ROUNDS = 60
CELLS = _FIRST + _HALVED * _ROUNDS
# The scan looks at this many points in each cell of the grid, in steps of the second number.
_SCAN, _SCAN_STEP = 1024, 16
# A climb looks this far beyond a cell, as a share of its width, and closes in this many times.
_APRON, _ZOOMS = 0.1, 7
# Probes around a new witness reach these multiples of its cell's width.
_PROBES = (0.7, 0.7, 1.0, 1.0, 1.5, 1.5, 3.0, 6.0)
# Heights are raised by this, in logs. A floor under the whole box holds this share of the envelope,
# so that candidates go on looking everywhere.
MARGIN, _FLOOR = 0.05, 0.05
# The rounds stop once this share of the envelope is waste, if the probes found nothing new.
_WASTE, _LEAST_ROUNDS = 0.15, 8
# A cell that a probe raised is halved at once, unless it is this far under the floor, in logs.
_DOUBT = 10.0


class _CellState(NamedTuple):
    """What is known of each cell, along a last axis."""

    lower: Array
    upper: Array
    witness: Array
    top: Array  # the log density there
    idle: Array  # about what share of the space under `top` lies over the density; inf if in doubt
    axis: Array  # along which to halve it

    @property
    def log_volume(self) -> Array:
        return log(self.upper - self.lower).sum(0)

    def in_doubt(self, floor: Array) -> Array:
        """Whether a probe found a higher point in the cell, and the cell is high enough to matter."""
        return (self.idle == np.inf) & (self.top > floor - _DOUBT)


class _Tree(NamedTuple):
    """A k-d tree of the cells. The first nodes are the grid's."""

    link: Array  # 4 times the first of two children plus the axis; or for a leaf, ~cell
    cut: Array
    node: Array  # of each cell


def _kronecker_points(index: Array, size: int, dtype: np.dtype) -> Array:
    """Evenly spread points of the unit cube, along a new first axis, by the generalised golden ratio."""
    ratio = max(np.roots([1, *[0] * (size - 1), -1, -1]).real)
    steps = (2**32 / ratio ** np.arange(1, size + 1)).astype(U32)
    return (steps.reshape(-1, *[1] * index.ndim) * (index.astype(U32) + 1)).astype(dtype) * 2.0**-32


class Search(NamedTuple):
    """The density and its box."""

    density: Density
    lower: Array  # of the box, with the shape (coordinates, 1)
    upper: Array

    @property
    def side(self) -> int:
        """The number of cells along each axis of the first grid."""
        return round(_FIRST ** (1 / len(self.lower)))

    def best(self, x: Array, witness: Array, top: Array) -> tuple[Array, Array, Array]:
        """For points with the axes (coordinate, point, cell): a better witness and top, and all values."""
        x = jnp.clip(x, self.lower[..., None], self.upper[..., None])
        raw = self.density.log(jnp.moveaxis(x, 0, -1), x.dtype)
        logs = jnp.where(raw == raw, raw, -np.inf)  # as sin(r) / r is at one point
        place = jnp.take_along_axis(x, logs.argmax(0)[None, None], 1)[:, 0]
        return jnp.where(logs.max(0) > top, place, witness), jnp.maximum(logs.max(0), top), raw

    def scanned(self) -> tuple[_CellState, Array]:
        """The first grid, and a point at which the density is NaN, if any."""
        size = len(self.lower)
        dtype = self.lower.dtype
        index = np.indices((self.side,) * size).reshape(size, -1)
        shares = np.linspace(0, 1, self.side + 1, dtype=dtype)
        edges = self.lower * (1 - shares) + self.upper * shares
        lower, upper = (jnp.take_along_axis(edges, index + i, 1) for i in (0, 1))

        def step(
            state: tuple[Array, Array, Array], numbers: Array
        ) -> tuple[tuple[Array, Array, Array], None]:
            x = (
                lower[:, None]
                + _kronecker_points(numbers, size, dtype)[..., None] * (upper - lower)[:, None]
            )
            witness, top, raw = self.best(x, *state[:2])
            bad = jnp.isnan(raw).ravel()
            return (
                witness,
                top,
                jnp.where(bad.sum() > 1, x.reshape(size, -1)[:, bad.argmax()], state[2]),
            ), None

        start = (lower + upper) / 2, jnp.full(_FIRST, -np.inf, dtype), jnp.full(size, np.nan, dtype)
        witness, top, bad = scan(step, start, np.arange(_SCAN, dtype=U32).reshape(-1, _SCAN_STEP))[
            0
        ]
        return _CellState(
            lower, upper, witness, top, jnp.ones_like(top), jnp.zeros(_FIRST, np.int32)
        ), bad

    def climbed(self, lower: Array, upper: Array, witness: Array) -> _CellState:
        """Maximise the density in each cell by a shrinking stencil, and choose the axis along which
        to halve it.
        """
        size = len(lower)
        width = upper - lower
        shape = (5 if size <= 2 else 3,) * size
        stencil = (np.indices(shape).reshape(size, -1, 1) / (shape[0] - 1) - 0.5).astype(
            lower.dtype
        )
        low, high = lower - _APRON * width, upper + _APRON * width
        witness = jnp.clip(witness, low, high)
        none = jnp.full(lower.shape[1:], -np.inf, lower.dtype)

        def zoom(
            state: tuple[Array, Array, Array], step: Array
        ) -> tuple[tuple[Array, Array, Array], None]:
            # First the whole cell, then about the inherited witness, then about the best so far.
            centre = jnp.where(
                step == 0, (lower + upper) / 2, jnp.where(step == 1, witness, state[0])
            )
            reach = (high - low) * 0.5 ** jnp.clip(step - 1, jnp.minimum(step, 1)).astype(
                lower.dtype
            )
            x = jnp.clip(centre[:, None] + stencil * reach[:, None], low[:, None], high[:, None])
            place, top, raw = self.best(x, *state[:2])
            return (place, top, jnp.where(step == 0, raw, state[2])), None

        start = witness, none, jnp.zeros((stencil.shape[1], *none.shape), none.dtype)
        witness, top, logs = scan(zoom, start, np.arange(_ZOOMS + 1, dtype=np.int32))[0]
        ratio = jnp.where(logs > -np.inf, jnp.exp(logs - top), 0)
        change = jnp.stack(
            [
                abs(jnp.diff(ratio.reshape(*shape, -1), axis=k)).mean(range(size))
                for k in range(size)
            ]
        )
        # Where the stencil saw little, halve the longest side. Never halve down to a few floats.
        share = width / (self.upper - self.lower)
        room = width > 64 * jnp.maximum(
            np.finfo(lower.dtype).eps * jnp.maximum(abs(lower), abs(upper)),
            np.finfo(lower.dtype).tiny,
        )
        axis = jnp.where(room, change + 1e-3 * share / share.max(0), -1).argmax(0).astype(np.int32)
        return _CellState(
            lower, upper, witness, top, jnp.where(room.any(0), 1 - ratio.mean(0), 0), axis
        )

    def cell_of(self, tree: _Tree, x: Array) -> Array:
        """The cell that holds each point, by descending the tree."""
        index = jnp.clip(
            (x - self.lower) / (self.upper - self.lower) * self.side, 0, self.side - 1
        ).astype(np.int32)
        first = (index * self.side ** np.arange(len(x), dtype=np.int32)[::-1, None]).sum(
            0, dtype=np.int32
        )

        def down(node: Array) -> tuple[Array, Array]:
            link = take(tree.link, node)
            beyond = jnp.take_along_axis(x, (link & 3)[None], 0, mode="clip")[0] >= take(
                tree.cut, node
            )
            return jnp.where(link < 0, node, (link >> 2) + beyond.astype(np.int32)), link >= 0

        return ~take(tree.link, loop(down, first, _ROUNDS + 1))

    def probed(self, found: _CellState, tree: _Tree, new: _CellState, count: Array) -> _CellState:
        """Raise any cell in which a point near one of the new witnesses is higher than its top."""
        size = len(self.lower)
        dtype = self.lower.dtype
        numbers = lax.iota(U32, len(_PROBES) * new.top.size).reshape(len(_PROBES), -1)
        offset = (
            2 * _kronecker_points(numbers + count * numbers.size, size, dtype) - 1
        ) * np.array(_PROBES, dtype)[:, None]
        x = new.witness[:, None] + offset * (new.upper - new.lower)[:, None]
        x = jnp.clip(x.reshape(size, -1), self.lower, self.upper)
        logs = self.density.log(x.T, dtype)
        cell = self.cell_of(tree, x)
        higher = logs > take(found.top, cell) + MARGIN / 4
        top = found.top.at[jnp.where(higher, cell, CELLS)].max(logs, mode="drop")
        # Of points that tie, one alone may write its coordinates.
        order = lax.iota(np.int32, logs.size)
        winner = (
            jnp.full(CELLS, -1, np.int32)
            .at[cell]
            .max(jnp.where(higher & (logs == take(top, cell)), order, -1))
        )
        return found._replace(
            top=top,
            witness=jnp.where(winner >= 0, jnp.take(x, winner, 1, mode="clip"), found.witness),
            idle=jnp.where(
                (winner >= 0) & (found.idle > 0) | (winner >= 0) & (found.top == -np.inf),
                np.inf,
                found.idle,
            ),
        )


def floor_of(found: _CellState, search: Search) -> tuple[Array, Array]:
    """Each cell's share of the mass under the tops, and the log height of the floor."""
    logs = found.top + found.log_volume
    total = jax.nn.logsumexp(logs)
    return jnp.exp(logs - total), total + math.log(_FLOOR) - log(search.upper - search.lower).sum()


def refined(search: Search) -> tuple[_CellState, Array]:
    """The final cells, and a point at which the density is NaN, if there is one."""
    grid, bad = search.scanned()
    size = len(grid.lower)
    dtype = grid.lower.dtype

    def padded(x: Array, fill: float) -> Array:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, CELLS - _FIRST)], constant_values=fill)

    def round_(
        state: tuple[_CellState, _Tree], count: Array
    ) -> tuple[tuple[_CellState, _Tree], Array]:
        found, tree = state
        done = count.astype(np.int32) * _HALVED
        share, floor = floor_of(found, search)
        waste = jnp.where(share > 0, share * jnp.minimum(found.idle, 1), 0)
        used = lax.iota(np.int32, CELLS) < _FIRST + done
        old = lax.top_k(jnp.where(used, jnp.where(found.in_doubt(floor), 2, waste), -1), _HALVED)[1]
        order = lax.iota(np.int32, _HALVED)
        # Each cell of the grid is halved, to be climbed.
        old = jnp.where(done < _FIRST, done + order, old)
        halved = jax.tree.map(lambda v: v[..., old], found)
        along = halved.axis == np.arange(size, dtype=np.int32)[:, None]
        middle = (halved.lower + halved.upper) / 2
        new = search.climbed(
            jnp.concatenate([halved.lower, jnp.where(along, middle, halved.lower)], 1),
            jnp.concatenate([jnp.where(along, middle, halved.upper), halved.upper], 1),
            jnp.tile(halved.witness, (1, 2)),
        )
        cells = jnp.concatenate([old, _FIRST + done + order])
        first = _FIRST + 2 * (done + order)
        nodes = jnp.concatenate([first, first + 1])
        parents = tree.node[old]
        tree = _Tree(
            tree.link.at[parents].set(4 * first + halved.axis).at[nodes].set(~cells),
            tree.cut.at[parents].set(jnp.where(along, middle, 0).sum(0)),
            tree.node.at[cells].set(nodes),
        )
        found = jax.tree.map(lambda whole, part: whole.at[..., cells].set(part), found, new)
        found = search.probed(found, tree, new, count)
        return (found, tree), (waste.sum() > _WASTE) | found.in_doubt(floor).any() | (
            count < _LEAST_ROUNDS
        )

    found = _CellState(*map(padded, grid, (0, 0, 0, -np.inf, 0, 0)))
    order = lax.iota(np.int32, 2 * CELLS)
    tree = _Tree(~order, jnp.zeros(2 * CELLS, dtype), order[:CELLS])
    return counted_loop(round_, (found, tree), _ROUNDS)[0][0], bad
