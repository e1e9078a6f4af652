"""Subset simulation (Au and Beck 2001).

An event is reached through nested ones, each about a fifth as likely as the last, and explored by
Markov chains. A pilot run fixes those events and the chains' moves. Independent runs then each give
an unbiased estimate, so their spread shows the error whatever the correlation within a run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.words import U32
from jaxsim._jax.control import branch, counted_loop, scan
from jaxsim._math import gaussian
from jaxsim._math.elementary import log_or_minus_inf
from jaxsim._montecarlo.margin import Margin

# States in a chain. One in this many passes to the next event.
LENGTH = 5
# The share of its steps that the pilot aims to accept.
_ACCEPTANCE = 0.33
# Every second move is a slide, if the pilot accepted this share of them.
_SLIDES_FROM = 0.5


class Cloud(NamedTuple):
    z: Array  # (points, normals)
    values: Array
    sound: Array  # no value so far was NaN


class _Moves(NamedTuple):
    """A step is a preconditioned Crank-Nicolson one. A slide draws the distance along a heading
    afresh, from beyond where the bar would lie if the function rose there at a constant slope."""

    step: Array
    heading: Array
    slope: Array
    slides: Array  # whether to make them


class Walk(NamedTuple):
    """What all stages share."""

    source: Source
    margin: Margin
    chains: int

    def _bits(self, stage: Array, move: ArrayLike, *shape: int) -> Source:
        key = self.source.fork("moves").at(stage.astype(U32), jnp.asarray(move, U32)).keys()
        return Source.create(key, shape, self.source.dtype)

    def start(self, stage: Array) -> Cloud:
        z = standard.normal(self._bits(stage, 0, self.chains * LENGTH, self.margin.dimensions))
        values = self.margin.at(z)
        return Cloud(z, values, (values == values).all())

    def _seeds(self, stage: Array, cloud: Cloud, bar: Array) -> Cloud:
        passed = jnp.cumsum(cloud.values > bar, dtype=np.int32)
        offset = standard.uniform(self._bits(stage, 0).fork("seeds"))
        spacing = passed[-1].astype(offset.dtype) / self.chains
        ranks = ((jnp.arange(self.chains, dtype=offset.dtype) + offset) * spacing).astype(np.int32)
        seeds = jnp.searchsorted(passed, jnp.minimum(ranks, passed[-1] - 1), side="right")
        return Cloud(cloud.z[seeds], cloud.values[seeds], cloud.sound)

    def _move(
        self, bits: Source, cloud: Cloud, bar: Array, moves: _Moves, slide: Array
    ) -> tuple[Cloud, _Moves]:
        """One move of each chain, and the moves that its outcome suggests."""
        (z, values, sound), (step, heading, slope, slides) = cloud, moves
        u, v = standard.uniform(bits.fork("slide").with_shape((2, self.chains)))
        along = (z * heading).sum(1)
        beyond = gaussian.sf(along - (values - bar) / slope)
        shift = -ndtri(u * beyond) - along
        shift = jnp.where(jnp.isfinite(shift), shift, 0)
        stepped = jnp.sqrt(1 - step * step) * z + step * standard.normal(bits)
        tried = jnp.where(slide, z + shift[:, None] * heading, stepped)
        found = self.margin.at(tried)
        edge = along + shift - (found - bar) / slope  # of the slide back
        kept = (found > bar) & (~slide | ((edge < along) & (v * gaussian.sf(edge) < beyond)))
        share, rise = kept.astype(z.dtype).mean(), ((found - values) * shift).sum()
        seen = rise / (shift * shift).sum()
        usable = (seen > 0) & (seen < np.inf)
        suggested = _Moves(
            jnp.where(slide, step, jnp.minimum(step * jnp.exp(1.5 * (share - _ACCEPTANCE)), 1)),
            heading,
            jnp.where(slide & usable, seen, slope),
            jnp.where(slide, usable & (share > _SLIDES_FROM), slides),
        )
        z, values = jnp.where(kept[:, None], tried, z), jnp.where(kept, found, values)
        return Cloud(z, values, sound & (found == found).all()), suggested

    def within(
        self, stage: Array, cloud: Cloud, bar: Array, moves: _Moves, adapt: bool
    ) -> tuple[Cloud, _Moves]:
        """A cloud above the bar, grown from those of this one that are."""
        first = self._seeds(stage, cloud, bar)
        if adapt:
            centre = first.z.mean(0)
            moves = moves._replace(heading=centre / jnp.sqrt((centre * centre).sum()))

        def move(
            carry: tuple[Cloud, _Moves], i: Array
        ) -> tuple[tuple[Cloud, _Moves], tuple[Array, Array]]:
            slide = (i % 2 == 1) & (carry[1].slides | (adapt & (i == 1)))
            bits = self._bits(stage, i, *first.z.shape)
            new, suggested = self._move(bits, carry[0], bar, carry[1], slide)
            return (new, suggested if adapt else carry[1]), (new.z, new.values)

        (last, moves), later = scan(move, (first, moves), np.arange(1, LENGTH, dtype=U32))
        z, values = (
            jnp.concatenate([a[:, None], jnp.moveaxis(b, 0, 1)], 1).reshape(old.shape)
            for a, b, old in zip(first[:2], later, cloud[:2], strict=True)
        )
        return Cloud(z, values, last.sound), moves


class Ladder(NamedTuple):
    cloud: Cloud
    bars: Array
    moves: _Moves  # for each bar
    events: Array  # how many bars are set
    log_p: Array
    going: Array

    @property
    def cost(self) -> Array:
        """The calls of one run, for each chain."""
        return self.events * (LENGTH - 1) + 1

    def moves_before(self, event: Array) -> _Moves:
        return _Moves(*(v[jnp.maximum(event - 1, 0)] for v in self.moves))


def _next_bar(values: Array, threshold: Array) -> Array:
    """A value that about a fifth exceed, or with ties some do. If none can, the largest."""
    top = values.max()
    bar = jnp.sort(values)[len(values) - len(values) // LENGTH - 1]
    below_top = jnp.where(values < top, values, values.min()).max()
    return jnp.minimum(jnp.where((bar < top) | (top > threshold), bar, below_top), threshold)


def pilot(walk: Walk, threshold: Array, most: int) -> Ladder:
    def stage(plan: Ladder, count: Array) -> tuple[Ladder, Array]:
        bar = _next_bar(plan.cloud.values, threshold)
        share = (plan.cloud.values > bar).astype(bar.dtype).mean()
        going = (bar < threshold) & (share > 0) & plan.cloud.sound & (plan.events + 1 < most)
        moves = plan.moves_before(plan.events)
        cloud, moves = branch(
            going,
            lambda: walk.within(count + 1, plan.cloud, bar, moves, True),
            lambda: (plan.cloud, moves),
        )
        new = Ladder(
            cloud,
            plan.bars.at[plan.events].set(bar),
            jax.tree.map(lambda each, own: each.at[plan.events].set(own), plan.moves, moves),
            plan.events + 1,
            plan.log_p + log_or_minus_inf(share),
            going,
        )
        return jax.tree.map(lambda a, b: jnp.where(plan.going, a, b), new, plan), plan.going & going

    blank, cloud = jnp.zeros(most, threshold.dtype), walk.start(jnp.uint32(0))
    headings = jnp.zeros((most, walk.margin.dimensions), blank.dtype)
    spread = cloud.values.std()
    slope = jnp.where((spread > 0) & (spread < np.inf), spread, 1)
    moves = _Moves(blank + 0.7, headings, blank + slope, blank > 0)
    start = Ladder(cloud, blank, moves, jnp.int32(0), blank[0], jnp.ones((), bool))
    return counted_loop(stage, start, most)[0]


def climb(
    walk: Walk, plan: Ladder, runs: Array, rounds: int, apart: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The log of each run's estimate, padded with zeros, and whether no value was NaN.

    Points of the event that are counted `apart` are left out.
    """

    def stage(carry: tuple[Cloud, Array], count: Array) -> tuple[tuple[Cloud, Array], Array]:
        (cloud, logs), (run, event) = carry, divmod(count.astype(np.int32), plan.events)
        own, bar = count + (len(plan.bars) + 1), plan.bars[jnp.maximum(event - 1, 0)]
        cloud = branch(
            event == 0,
            lambda: (fresh := walk.start(own))._replace(sound=fresh.sound & cloud.sound),
            lambda: walk.within(own, cloud, bar, plan.moves_before(event), False)[0],
        )
        left_out = (event + 1 == plan.events) & apart(cloud.z)
        share = ((cloud.values > plan.bars[event]) & ~left_out).astype(logs.dtype).mean()
        cloud = cloud._replace(sound=jnp.where(run < runs, cloud.sound, carry[0].sound))
        logs = logs.at[run].add(log_or_minus_inf(share), mode="drop")
        return (cloud, logs), count.astype(np.int32) + 1 < runs * plan.events

    start = plan.cloud, jnp.zeros(rounds // LENGTH, plan.bars.dtype)
    (cloud, logs), _ = counted_loop(stage, start, rounds, runs > 0)
    return logs, cloud.sound
