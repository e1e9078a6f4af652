"""The accept/reject loop that every rejection sampler uses.

A slot is one element of the output. Its result is that of its first successful attempt, and an
attempt's bits depend on the slot and the attempt number alone. The stages below only decide when
each attempt is computed:

1. Full rounds try every slot at once. They fuse into one kernel, but waste work on filled slots.
2. Once few slots are open, they are cut into rows. Each row keeps a bit mask and retries only its
   lowest open slot, so the cost follows a row's total of trials, which varies little.
3. When acceptance is low, a row makes a burst of attempts at each step.

An accelerator has only the first stage, with several attempts in each round.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import Source
from jaxsim._core.layout import (
    LARGE,
    interleaved_draws,
    is_saving,
    with_precomputed_bits,
    worth_grouping,
)
from jaxsim._core.rows import Grid, lowest_bit, of_slot, pack, pick
from jaxsim._core.words import U32, Words
from jaxsim._jax.control import any_across_batch, counted_loop, inline_jit, on_cpu
from jaxsim._jax.fusion import compute_once, partial_sums, prevent_hoisting
from jaxsim._jax.fusion_barrier import barrier, input_barrier
from jaxsim._jax.vectorisation import is_arithmetic

# The named samplers accept more than half of their proposals, so this cap is a formality.
MAX_ATTEMPTS = 256
# Below this many slots, the overhead of a step over rows exceeds the cost of a full round.
_ROWS_FROM = 4096
# Full rounds go on while more than one slot in this many is open: on a CPU, a trial in a row costs
# about as much as five in a full round.
_OPEN_SHARE = 5
# Full rounds before bursts take over: with many slots, and with few.
_ROUNDS_BEFORE_BURSTS = (10, 48)
# Attempts in one round on an accelerator. With more, or with an array of parameters, XLA cuts the
# kernel and stores its parts.
_AT_ONCE = 5
# A step of bursts makes about this many trials, within these limits for each row.
_BURST_TRIALS = 2**14
_BURST = (32, 128)
# A slot's patience is its cap, but at least this, so that a low cap alone ends no call early.
_LEAST_PATIENCE = 2**20
# Bursts give up once this many slots in a row would have run out of `patience`.
_FAILURES_TO_GIVE_UP = 32


class _RowState(NamedTuple):
    """The progress of each row through its open slots."""

    waiting: Array  # a bit for each word of the mask that is yet to be visited
    word: Array  # the open slots left in the current word
    start: Array  # the column of that word's first slot
    attempt: Array
    budget: Array  # trials left before giving up


def _unhoisted_source(source: Source, count: Array) -> Source:
    """The source, made to depend on a loop's count, so that XLA does not hoist its bits out of the loop."""
    return source._replace(key=Words(*(prevent_hoisting(word, count) for word in source.key)))


class _RejectionLoop(NamedTuple):
    """One call of `refill`: the trial, its inputs, and the stages that run it."""

    trial: Callable[..., Array]
    is_open: Callable[[Array], Array]
    source: Source  # of the padded slots, along one axis
    parameters: Sequence[Array]  # each a scalar, or one value a slot
    cap: int
    in_pairs: bool = False  # full rounds compute two neighbours at a time
    bits_first: bool = False  # full rounds make their bits in a kernel of its own

    def run(self, source: Source, given: Sequence[Array], count: Array) -> Array:
        """The trial, in step `count` of a loop."""
        index, *given = (prevent_hoisting(x, count) for x in (source.index, *given))
        return self.trial(_unhoisted_source(source, count)._replace(chosen=index), *given)

    def full_round(self, values: Array, attempt: Array) -> Array:
        """Try every slot once, and keep the new result where the slot was open."""
        source = self.source._replace(attempt=attempt)
        if self.in_pairs:
            given = [prevent_hoisting(p, attempt) for p in self.parameters]
            fresh = interleaved_draws(self.trial, _unhoisted_source(source, attempt), 2, *given)
            old = barrier(values.reshape(fresh.shape), inner=1)
            return barrier(jnp.where(self.is_open(old), fresh, old), inner=1).ravel()
        source = (
            with_precomputed_bits(_unhoisted_source(source, attempt)) if self.bits_first else source
        )
        fresh = self.run(source, self.parameters, attempt)
        if source.size < LARGE:  # under `vmap`, the keys may fill the vectors better
            fresh = input_barrier(fresh)
        return jnp.where(self.is_open(values), fresh, values)

    def attempts(
        self, index: Array, attempt: Array, given: Sequence[Array], count: Array, burst: int
    ) -> Array:
        """The first success among the next `burst` attempts at each of these slots."""
        if burst == 1:
            return compute_once(
                lambda: self.run(self.source.at(index, attempt), given, count), count
            )

        def try_all() -> Array:
            slots, later = jnp.broadcast_arrays(
                index[:, None], attempt[:, None] + lax.iota(U32, burst)[None]
            )
            each = [jnp.broadcast_to(p[:, None], slots.shape) if p.ndim else p for p in given]
            return self.run(self.source.at(slots, later), each, count)

        tried = compute_once(try_all, count)
        place = jnp.where(self.is_open(tried), burst - 1, lax.iota(np.int32, burst)[None])
        return pick(tried, place.min(axis=1))

    def at_once(self, values: Array) -> Array:
        """The accelerator's loop: full rounds of several attempts each. The first is outside the
        loop, which may not run.
        """

        each = 1 if any(np.ndim(p) for p in self.parameters) else min(_AT_ONCE, self.cap)
        patience = float(max(self.cap, _LEAST_PATIENCE))

        @inline_jit
        def attempt(values: Array, number: Array, count: Array) -> Array:
            fresh = self.run(self.source._replace(attempt=number), self.parameters, count)
            return jnp.where(self.is_open(values) & (number < self.cap), fresh, values)

        def step(
            state: tuple[Array, Array, Array], count: Array
        ) -> tuple[tuple[Array, Array, Array], Array]:
            values, before, budget = state
            for i in range(each):
                values = attempt(values, count * each + i, count)
            left = self.is_open(values).sum(dtype=np.int32).astype(np.float32)
            budget += (before - left) * patience - left * each
            return (values, left, budget), (left > 0) & (budget > 0)

        start = values, jnp.float32(values.size), jnp.float32(_FAILURES_TO_GIVE_UP * patience)
        state, again = step(start, jnp.uint32(0))
        return counted_loop(
            lambda state, count: step(state, count + 1), state, -(-self.cap // each) - 1, again
        )[0][0]

    def by_rows(self, values: Array, masks: Array, first: Array, grid: Grid, burst: int) -> Array:
        """Retry the slots set in `masks`, one a row at a time, from attempt `first`."""
        patience = float(max(self.cap, _LEAST_PATIENCE))

        def step(
            state: tuple[Array, _RowState], count: Array
        ) -> tuple[tuple[Array, _RowState], Array]:
            values, (waiting, word, start, attempt, budget) = state
            advance = (word == 0) & (waiting != 0)
            word = jnp.where(advance, pick(masks, lowest_bit(waiting)), word)
            start = jnp.where(advance, lowest_bit(waiting), start)
            waiting = jnp.where(advance, waiting & (waiting - 1), waiting)
            active = (word != 0) & (budget > 0)
            column = jnp.where(active, start + lowest_bit(word) * grid.words, grid.width)

            index = lax.iota(U32, grid.rows) * grid.width + column.astype(U32)
            here = [of_slot(p, column) for p in self.parameters]
            fresh = self.attempts(index, attempt, here, count, burst)
            store = jax.vmap(
                lambda row, j, x: row.at[j].set(x, mode="drop", wrap_negative_indices=False)
            )
            values = store(values, column, fresh)

            filled = ~self.is_open(fresh)
            done = filled | (attempt + burst >= self.cap)
            if burst > 1:
                budget += jnp.sum(jnp.where(filled, patience, -burst), where=active, dtype="f")
            word = jnp.where(done, word & (word - 1), word)
            attempt = jnp.where(done, first, attempt + burst)
            lanes = _RowState(waiting, word, start, attempt, budget)
            return (values, lanes), (partial_sums((word | waiting) != 0) > 0) & (budget > 0)

        waiting = pack(masks != 0)
        zeros = jnp.zeros_like(waiting)
        budget = jnp.float32(_FAILURES_TO_GIVE_UP * patience)
        lanes = _RowState(waiting, zeros, zeros.astype(np.int32), zeros + first, budget)
        rows = values.reshape(grid.rows, grid.width)
        steps = min(grid.width * -(-self.cap // burst), 2**31 - 1)
        go = (partial_sums(waiting != 0) > 0) & (first < self.cap)
        (rows, _), _ = counted_loop(step, (rows, lanes), steps, go, work=grid.rows * burst)
        return rows.ravel()


def refill(
    trial: Callable[..., Array],
    source: Source,
    parameters: Sequence[Array] = (),
    *,
    initial: Array | None = None,
    is_open: Callable[[Array], Array] = jnp.isnan,
    max_attempts: int = MAX_ATTEMPTS,
    low_acceptance: bool = False,
    sparse: bool = False,
) -> Array:
    """Fill every slot of `source` with the result of its first successful trial.

    Args:
        trial: maps a source and the parameters of its slots to one number for each. A
            rejection is one of those numbers, because XLA fuses a kernel only if it has one output.
        parameters: arrays that broadcast to the slots.
        initial: results to start from. By default all slots are NaN.
        is_open: tells a rejection from a result.
        low_acceptance: compile the burst stage too. A burst may run past `max_attempts`, so a
            trial that needs an exact cap must close its slot there.
        sparse: few slots of `initial` are open, and one trial settles each.

    Returns:
        The results, shaped as the slots. A slot that ran out of attempts is still open.
    """
    shape, size = source.shape, source.size
    if initial is None:
        initial = jnp.full(shape, np.nan, source.dtype)
    if size == 0:
        return initial
    many = size >= _ROWS_FROM
    grid = Grid.covering(size) if many or low_acceptance else Grid(size, 1, 1)
    padded = grid.rows * grid.width

    def flatten(x: Array) -> Array:
        x = jnp.broadcast_to(x, shape).ravel()
        return jnp.concatenate([x, jnp.full(padded - size, x[-1])]) if padded > size else x

    def unflatten(values: Array) -> Array:
        return values[:size].reshape(shape)

    given = [p.reshape(()) if p.size == 1 else flatten(p) for p in parameters]
    # Padding changes no bits.
    slots = source.with_shape((padded,))._replace(use_threefry=source.use_threefry)
    loop = _RejectionLoop(trial, is_open, slots, given, max_attempts)
    start = flatten(initial)

    def open_masks(values: Array) -> Array:
        flags = is_open(values)
        return pack(flags.reshape(grid.rows, grid.bits, -1)) if many or low_acceptance else flags

    def fill(loop: _RejectionLoop, with_rows: bool) -> Array:
        if sparse and with_rows:
            return loop.by_rows(start, open_masks(start), jnp.uint32(0), grid, 1)

        def many_open(masks: Array) -> Array:
            if not with_rows:
                return masks.astype(bool)
            # The minimum changes nothing, but keeps XLA from merging the two sums.
            counts = jnp.minimum(partial_sums(lax.population_count(masks)), padded)
            return counts.sum(dtype=U32) > padded // _OPEN_SHARE

        def full_round(state: Any, attempt: Array) -> tuple[tuple[Array, Array], Array]:
            values = loop.full_round(state[0], attempt)
            masks = open_masks(values)
            return (values, masks), many_open(masks)

        most = min(loop.cap, _ROUNDS_BEFORE_BURSTS[not many]) if low_acceptance else loop.cap
        masks = open_masks(start)
        (values, masks), attempt = counted_loop(full_round, (start, masks), most, many_open(masks))
        slow = any_across_batch(many_open(masks)) if low_acceptance else False
        if with_rows:
            values = loop.by_rows(values, jnp.where(slow, 0, masks), attempt, grid, 1)
        if low_acceptance:
            burst = min(max(_BURST_TRIALS // grid.rows, _BURST[0]), _BURST[1])
            values = loop.by_rows(values, jnp.where(slow, masks, 0), attempt, grid, burst)
        return values

    if not many:
        return unflatten(fill(loop, with_rows=False))

    def some_trials() -> Array:
        few = (jnp.ones(_ROWS_FROM, p.dtype) if p.ndim else p for p in given)
        return trial(source.at(lax.iota(U32, _ROWS_FROM), jnp.uint32(0)), *few)

    def on_a_cpu() -> Array:
        if is_saving("compile time") and not sparse:
            return fill(loop, with_rows=False)
        if sparse or padded % 2 or not worth_grouping(source, given):
            return fill(loop, True)
        if is_arithmetic(some_trials, _ROWS_FROM):
            once = [barrier(p) if p.ndim else p for p in given]  # or each stage keeps a copy
            return fill(loop._replace(parameters=once, in_pairs=True), True)
        return fill(loop._replace(bits_first=True), True)

    # An accelerator prefers full rounds to a long chain of small scatters.
    return unflatten(on_cpu(on_a_cpu, lambda: loop.at_once(start)))


def with_fast_path(
    source: Source,
    guess: Callable[[], Array],
    is_open: Callable[[Array], Array],
    settle: Callable[[Source], Array],
) -> Array:
    """`settle(source)`. On a CPU a cheap `guess` fills most slots, and `settle` runs only where `is_open`."""

    def trial(source: Source) -> Array:
        return settle(source.at(source.index, jnp.uint32(0)))

    def in_two_stages() -> Array:
        initial = compute_once(guess, source.key.high)
        return refill(trial, source, initial=initial, is_open=is_open, max_attempts=1, sparse=True)

    return on_cpu(in_two_stages, lambda: settle(source))
