"""CPU layouts for a draw, in which the slots that share a Philox block compute it once.

A `draw` callback must be elementwise arithmetic, with no loop or look-up, and is not differentiated.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.bits import Source
from jaxsim._jax.control import on_cpu
from jaxsim._jax.fusion import compute_once, opaque_zeros
from jaxsim._jax.fusion_barrier import barrier, input_barrier
from jaxsim._jax.groups import interleaved, opaque_broadcast
from jaxsim._jax.hints import hints_enabled
from jaxsim._math.search import take

T = TypeVar("T")

# From this many slots, sharing blocks repays compiling a long kernel once for each member.
LARGE = 2**14
# Only a last axis at least this long is vectorised well.
_LONG_AXIS = 64


# What a CPU layout should save, other than run time. No goal changes a draw.
Goal: TypeAlias = Literal["memory", "compile time"]
_goals = contextvars.ContextVar[frozenset[Goal]]("goals", default=frozenset())


@contextlib.contextmanager
def saving(goal: Goal, when: bool = True) -> Iterator[None]:
    """Lay out the draws that are traced inside for less memory, or for less compile time."""
    token = _goals.set(_goals.get() | {goal} if when else _goals.get())
    try:
        yield
    finally:
        _goals.reset(token)


def is_saving(goal: Goal) -> bool:
    return goal in _goals.get()


def worth_grouping(source: Source, parameters: Sequence[Array]) -> bool:
    """Whether drawing in groups is worth its compile time and memory. It copies each array of parameters."""
    return (
        source.size >= LARGE
        and hints_enabled()
        and not _goals.get()
        and sum(p.size > 1 for p in parameters) < 2
    )


def _varying_word(source: Source) -> Array:
    """A value that depends on the key and the attempt, so that XLA cannot hoist the kernel out of a
    loop.
    """
    return source.key.high | source.key.low | source.attempt


def _members(source: Source, group: int, length: int) -> list[Source]:
    """A source for each place in groups of neighbours, repeated along a last axis of `length`."""
    *outer, last = source.shape
    number = opaque_broadcast(
        source.with_shape((*outer, -(-last // group))).index, length, _varying_word(source)
    )
    return source.members(number, group)[:last]


def interleaved_draws(
    draw: Callable[..., Array], source: Source, group: int, *parameters: Array
) -> Array:
    """`draw(source, *parameters)`, with the last axis cut into groups and padded to a whole one.

    Each parameter is a scalar or has the shape of the slots. The caller applies `barrier`.
    """
    *outer, last = source.shape
    length = min(group, last)

    def column(p: Array, place: int) -> Array:
        padded = jnp.pad(p, [(0, 0)] * len(outer) + [(0, -last % length)])
        return opaque_broadcast(
            padded.reshape(*outer, -1, length)[..., place], length, _varying_word(source)
        )

    return interleaved(
        [
            draw(member, *(column(p, place) if p.ndim else p for p in parameters))
            for place, member in enumerate(_members(source, group, length))
        ]
    )


def in_groups(draw: Callable[..., Array], source: Source, group: int, *parameters: Array) -> Array:
    """`draw(source, *parameters)`, which a CPU computes for `group` neighbours at a time.

    The parameters broadcast to the slots.
    """
    if source.chosen is not None or not hints_enabled():  # `chosen` is a part of a larger kernel
        return draw(source, *parameters)
    if source.size < 2:
        return barrier(draw(source, *map(input_barrier, parameters)))
    whole_rows = source.shape[-1] >= _LONG_AXIS and source.shape[-1] % group == 0
    long = source.shape if whole_rows else (source.size,)

    def on_a_cpu() -> Array:
        given = [
            input_barrier(
                p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, source.shape).reshape(long)
            )
            for p in parameters
        ]
        draws = barrier(interleaved_draws(draw, source.with_shape(long), group, *given), inner=1)
        return draws.reshape(*long[:-1], -1)[..., : long[-1]].reshape(source.shape)

    return on_cpu(on_a_cpu, lambda: draw(source, *parameters))


def as_kernel(draw: Callable[..., Array], source: Source, *parameters: Array) -> Array:
    """`draw(source, *parameters)` as one fused kernel, computed two slots at a time if that is worthwhile."""
    parameters = lax.stop_gradient(parameters)
    if source.chosen is not None or worth_grouping(source, parameters):
        return in_groups(draw, source, 2, *parameters)
    return barrier(draw(source, *map(input_barrier, parameters)))


def in_pairs(draw: Callable[..., Array], source: Source, *parameters: Array) -> Array:
    """`as_kernel` for a short kernel, whose second copy compiles at once and so repays far fewer slots."""
    if source.size < _LONG_AXIS or any(p.size > 1 for p in parameters):
        return as_kernel(draw, source, *parameters)
    return in_groups(draw, source, 2, *lax.stop_gradient(parameters))


def drawn_once(source: Source, draw: Callable[[], T]) -> T:
    """`draw()`, stored, where XLA would compute it and its bits again inside each of its users."""
    return compute_once(draw, source.key.high)


def call_unfused(function: Callable[..., T], *given: object) -> T:
    """`function(*given)` in a kernel of its own, since one that also stacks its results is not vectorised."""
    last = jax.tree.leaves(given)[-1]
    if np.size(last) < LARGE:
        return function(*given)
    runtime_value = lax.stop_gradient(last)[(0,) * last.ndim].astype(bool).astype(np.uint32)
    return compute_once(lambda: function(*given), runtime_value)


def replicated_then_sliced(x: Array, source: Source) -> Array:
    """Identity on a vector of the slots that a sequential loop made.

    Sharding does not pass back through a look-up. So each device runs the whole loop and keeps its
    part, which needs no communication.
    """
    return take(x, source.index + opaque_zeros(source.key.high))


def with_precomputed_bits(source: Source) -> Source:
    """A source of an even number of slots along one axis, with its bits made by a kernel of their
    own. It serves a long kernel that cannot be computed in groups."""
    words_per_slot = source.dtype.itemsize // 2
    words = [word for member in _members(source, 2, 2 * words_per_slot) for word in member.words()]
    made = barrier(interleaved(words), inner=1).reshape(-1, words_per_slot)
    return source._replace(precomputed=tuple(made[:, i] for i in range(words_per_slot)))
