"""Subset simulation (Au and Beck 2001).

An event is reached through nested ones, each about a fifth as likely as the last, and explored by
Markov chains. A pilot run fixes those events and the chains' moves. Independent runs then each give
an unbiased estimate, so their spread shows the error whatever the correlation within a run.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.words import Words
from jaxsim._jax.control import counted_loop, where_needed
from jaxsim._jax.fusion_barrier import barrier
from jaxsim._jax.tracing import zeros
from jaxsim._math import gaussian
from jaxsim._math.elementary import log_or_minus_inf
from jaxsim._montecarlo.rare_event.design_points import HalfSpaces
from jaxsim._montecarlo.rare_event.limit_state import LimitState

# States in a chain. One in this many passes to the next event.
LENGTH = 5
# The share of its steps that the pilot aims to accept.
_ACCEPTANCE = 0.33
# The size of step that it starts from, which keeps half of a point's variance.
_FIRST_STEP = 0.7
# Every second move is a slide, if the pilot accepted this share of them.
_SLIDES_FROM = 0.5


class Population(NamedTuple):
    """The sample at one intermediate event."""

    z: Array  # (points, normals)
    values: Array
    valid: Array  # no value so far was NaN


class _Moves(NamedTuple):
    """The two MCMC moves. A *step* is preconditioned Crank-Nicolson. A *slide* redraws the distance
    along `heading` from the normal tail beyond the threshold of the linearised function.
    """

    step: Array
    heading: Array
    slope: Array
    slides: Array  # whether to make them


class _Chains(NamedTuple):
    last: Population  # the latest state of each chain
    moves: _Moves
    z: Array  # all their states, with shape (LENGTH, chains, normals)
    values: Array


class _Walk(NamedTuple):
    """What the Markov chains of all stages share."""

    source: Source
    limit_state: LimitState
    chains: int

    def _seeds(self, offset: Array, population: Population, level: Array) -> Population:
        """The start of each chain, by systematic resampling of the points above the threshold."""
        passed = jnp.cumsum(population.values > level, dtype=np.int32)
        spacing = passed[-1].astype(offset.dtype) / self.chains
        ranks = ((jnp.arange(self.chains, dtype=offset.dtype) + offset) * spacing).astype(np.int32)
        seeds = jnp.searchsorted(passed, jnp.minimum(ranks, passed[-1] - 1), side="right")
        return Population(population.z[seeds], population.values[seeds], population.valid)

    def _move(
        self,
        noise: Array,
        uniforms: Array,
        population: Population,
        level: Array,
        moves: _Moves,
        slide: Array,
        fresh: Array,
    ) -> tuple[Population, _Moves]:
        """One move of each chain, and the moves that its outcome suggests.

        A `fresh` move goes to the normals of `noise`, and is always accepted.
        """
        (z, values, valid), (step, heading, slope, slides) = population, moves
        u, v = uniforms
        along = (z * heading).sum(1)
        beyond = barrier(gaussian.sf(along - (values - level) / slope))
        shift = -ndtri(u * beyond) - along
        shift = barrier(jnp.where(jnp.isfinite(shift), shift, 0))
        stepped = jnp.sqrt(1 - step * step) * z + step * noise
        tried = jnp.where(fresh, noise, jnp.where(slide, z + shift[:, None] * heading, stepped))
        found = self.limit_state.at(tried)
        edge = along + shift - (found - level) / slope  # of the slide back
        kept = fresh | (found > level) & (
            ~slide | (edge < along) & (v * gaussian.sf(edge) < beyond)
        )
        kept = barrier(kept)
        share = kept.astype(z.dtype).mean()
        rise = ((found - values) * shift).sum()
        seen = rise / (shift * shift).sum()
        usable = (seen > 0) & (seen < np.inf)
        suggested = _Moves(
            jnp.where(slide, step, jnp.minimum(step * jnp.exp(1.5 * (share - _ACCEPTANCE)), 1)),
            heading,
            jnp.where(slide & usable, seen, slope),
            jnp.where(slide, usable & (share > _SLIDES_FROM), slides),
        )
        z = jnp.where(kept[:, None], tried, z)
        values = jnp.where(kept, found, values)
        return Population(z, values, valid & (found == found).all()), suggested

    def stage(
        self,
        number: Array,
        population: Population,
        level: Array,
        moves: _Moves,
        fresh: Array,
        adapt: Array,
    ) -> tuple[Population, _Moves]:
        """A sample above the threshold, by MCMC from the points of this one that are; or a `fresh`
        independent sample.

        Both kinds take the same steps, so that the user's function is compiled once.
        """
        shape = (LENGTH, self.chains, self.limit_state.dimensions)
        noise = standard.normal(self.source.fork("steps").round(number, shape))
        uniforms = standard.uniform(
            self.source.fork("slides").round(number, (LENGTH, 2, self.chains))
        )
        seeds = self._seeds(uniforms[0, 0, 0], population, level)
        centre = seeds.z.mean(0)
        heading = jnp.where(
            adapt & ~fresh, centre / jnp.sqrt((centre * centre).sum()), moves.heading
        )

        def move(carry: _Chains, count: Array) -> tuple[_Chains, Array]:
            last, moves, z, values = carry
            i = count.astype(np.int32) + (~fresh).astype(np.int32)  # the seeds are state 0
            slide = (i % 2 == 1) & (moves.slides | (adapt & (i == 1)))
            new, suggested = self._move(noise[i], uniforms[i], last, level, moves, slide, fresh)
            # Under `vmap` a finished member takes one more step, which must change nothing.
            due = i < LENGTH
            new = new._replace(valid=jnp.where(due, new.valid, last.valid))
            moves = jax.tree.map(
                functools.partial(jnp.where, adapt & ~fresh & due), suggested, moves
            )
            z, values = (
                old.at[i].set(v, mode="drop") for old, v in ((z, new.z), (values, new.values))
            )
            return _Chains(new, moves, z, values), i + 1 < LENGTH

        states = (jnp.broadcast_to(v, (LENGTH, *v.shape)) for v in seeds[:2])
        start = _Chains(seeds, moves._replace(heading=heading), *states)
        last, moves, z, values = counted_loop(move, start, LENGTH)[0]
        return Population(
            z.swapaxes(0, 1).reshape(population.z.shape), values.T.ravel(), last.valid
        ), moves


class Ladder(NamedTuple):
    """The intermediate events, whose thresholds the pilot run sets."""

    population: Population  # of the last stage
    thresholds: Array
    moves: _Moves  # for each threshold
    events: Array  # how many thresholds are set

    @classmethod
    def empty(cls, most: int, chains: int, dimensions: int, dtype: np.dtype) -> "Ladder":
        """Room for `most` events, with none set."""
        points = chains * LENGTH
        blank = zeros(most, dtype)
        population = Population(
            zeros((points, dimensions), dtype), zeros(points, dtype), ~zeros((), bool)
        )
        moves = _Moves(blank + _FIRST_STEP, zeros((most, dimensions), dtype), blank, blank > 0)
        return cls(population, blank, moves, zeros((), np.int32))

    @property
    def cost(self) -> Array:
        """The calls of one run, for each chain."""
        return self.events * (LENGTH - 1) + 1

    def with_event(self, threshold: Array, population: Population, moves: _Moves) -> "Ladder":
        """With the next threshold, set from this sample.

        `moves` were adapted in sampling it. They are kept for its level, and start the next.
        """
        spread = population.values.std()
        slope = jnp.where((spread > 0) & (spread < np.inf), spread, 1)
        moves = moves._replace(slope=jnp.where(self.events == 0, slope, moves.slope))
        both = jnp.stack([jnp.maximum(self.events - 1, 0), self.events])
        return self._replace(
            thresholds=self.thresholds.at[self.events].set(
                _next_threshold(population.values, threshold)
            ),
            moves=jax.tree.map(lambda each, latest: each.at[both].set(latest), self.moves, moves),
            events=self.events + 1,
        )


class _Runs(NamedTuple):
    ladder: Ladder
    logs: Array
    going: Array


def _next_threshold(values: Array, threshold: Array) -> Array:
    """The next threshold: a value that about a fifth exceed, or with ties some do. If none can, the
    largest.
    """
    top = values.max()
    level = jnp.sort(values)[len(values) - len(values) // LENGTH - 1]
    below_top = jnp.where(values < top, values, values.min()).max()
    return jnp.minimum(jnp.where((level < top) | (top > threshold), level, below_top), threshold)


@functools.partial(jax.jit, static_argnums=3)
def simulate(
    key: Words,
    limit_state: LimitState,
    threshold: Array,
    rounds: int,
    ladder: Ladder,
    runs: Array,
    half_spaces: HalfSpaces,
) -> tuple[Ladder, Array]:
    """The ladder after some runs, and the log of each run's estimate, padded with zeros.

    On an empty ladder the one run is the pilot, which sets the events as it goes. Points of the
    last event that lie in one of `half_spaces` are left out, since they are counted apart.
    """
    walk = _Walk(
        Source.create(key, (), threshold.dtype), limit_state, len(ladder.population.z) // LENGTH
    )
    is_pilot = ladder.events == 0
    most = len(ladder.thresholds)

    def stage(carry: _Runs, count: Array) -> tuple[_Runs, Array]:
        ladder, logs, going = carry
        count = count.astype(np.int32)
        run, event = divmod(count, jnp.where(is_pilot, most, ladder.events))
        last = jnp.maximum(event - 1, 0)
        population, moves = walk.stage(
            jnp.where(is_pilot, count, count + most),
            ladder.population,
            ladder.thresholds[last],
            _Moves(*(v[last] for v in ladder.moves)),
            event == 0,
            is_pilot,
        )
        extend = functools.partial(ladder.with_event, threshold, population, moves)
        ladder = where_needed(is_pilot, extend, ladder)._replace(population=population)
        level = ladder.thresholds[event]
        left_out = (event + 1 == ladder.events) & half_spaces.contain(population.z)
        share = ((population.values > level) & ~left_out).astype(logs.dtype).mean()
        further = (level < threshold) & (share > 0) & population.valid & (event + 1 < most)
        more = jnp.where(is_pilot, further, count + 1 < runs * ladder.events)
        new = _Runs(ladder, logs.at[run].add(log_or_minus_inf(share), mode="drop"), more)
        return jax.tree.map(functools.partial(jnp.where, going), new, carry), going & more

    start = _Runs(ladder, jnp.zeros(rounds // LENGTH, threshold.dtype), runs > 0)
    return counted_loop(stage, start, rounds, start.going)[0][:2]
