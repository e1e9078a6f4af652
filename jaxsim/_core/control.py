"""Loops and branches that stay cheap under `vmap` and type-check inside `shard_map`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.threads import threaded
from jaxsim._jax.varying import in_shard_map, vary_like

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def anywhere(mask: Array) -> Array:
    """`jnp.any`, which under `vmap` also runs over the mapped axis.

    A loop with a mapped stop test copies its whole state at each step, and a mapped branch runs
    both sides. Use this as the test where more work leaves a finished member unchanged.
    """
    return jnp.any(mask)


@anywhere.def_vmap
def _(size: int, mapped: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False


def _traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """Without this, finding a result's type first would double the tracing at each depth."""
    return jax.jit(function, inline=True)


def _settled(step: Callable[[T], T], state: T) -> tuple[Callable[[T], T], T]:
    """The step and first state of a loop, with the types that the loop settles on."""
    if not in_shard_map():
        return step, state
    step = _traced_once(step)
    while True:
        types = jax.tree.map(jax.typeof, state)
        state = vary_like(state, jax.eval_shape(step, state))
        if jax.tree.leaves(jax.tree.map(jax.typeof, state)) == jax.tree.leaves(types):
            return lambda s: vary_like(step(s), s), state


def counted_loop(
    step: Callable[[T, Array], tuple[T, Array]], state: T, cap: int, go: Any = True, work: int = 0
) -> tuple[T, Array]:
    """Repeat `step(state, count)` while its flag is true anywhere, `cap` times at most.

    The flag lives in the state: under `vmap` a recomputed float test can disagree with itself.
    `work`, here and below, is that of `threaded`.
    """

    def body(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        state, again = step(carry[0], carry[2])
        return state, anywhere(again), threaded(carry[2], state, work) + 1

    start = (state, anywhere(jnp.asarray(go)), jnp.uint32(0))
    state, _, count = lax.while_loop(lambda c: c[1] & (c[2] < cap), *_settled(body, start))
    return state, count


def loop(step: Callable[[T], tuple[T, Array]], state: T, cap: int, go: Any = True) -> T:
    """`counted_loop` without the count."""
    return counted_loop(lambda state, _: step(state), state, cap, go)[0]


def for_each(start: Any, stop: Any, step: Callable[[Array, T], T], state: T, work: int = 0) -> T:
    """`lax.fori_loop`."""
    if in_shard_map():
        state = _settled(lambda s: step(jnp.asarray(start), s), state)[1]

    def body(i: Array, carry: T) -> T:
        new = step(threaded(i, (), work), carry)
        return vary_like(new, carry) if in_shard_map() else new

    return lax.fori_loop(start, stop, body, state)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any, work: int = 0
) -> tuple[T, Any]:
    """`lax.scan`."""
    if in_shard_map():
        step = _traced_once(step)
        first = jax.tree.map(lambda x: x[0], xs)
        state = _settled(lambda s: step(s, first)[0], state)[1]

    def body(carry: T, i: Array) -> tuple[T, Any]:
        i = threaded(i, carry, work)
        new, y = step(carry, jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), xs))
        return (vary_like(new, carry) if in_shard_map() else new), y

    return lax.scan(body, state, lax.iota(np.uint32, len(jax.tree.leaves(xs)[0])))


def _agreeing(*options: Callable[[], T]) -> list[Callable[[], T]]:
    """The branches of a choice, made to give results of one type."""
    if not in_shard_map():
        return list(options)
    options = tuple(map(_traced_once, options))
    types = [jax.eval_shape(option) for option in options]
    return [lambda f=f: functools.reduce(vary_like, types, f()) for f in options]  # type: ignore[misc]


def branch(test: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return lax.cond(test, *_agreeing(if_true, if_false))


def choose(index: Array, options: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    return lax.switch(index, _agreeing(*options))


def materialised(compute: Callable[[], T], unknown: Array) -> T:
    """`compute()`, stored once, where XLA would repeat it inside each of its users.

    A CPU ignores `optimization_barrier` when it fuses, but never fuses across a branch. This one
    is always taken, which XLA cannot see if the integer `unknown` is found at run time.
    """
    compute = _traced_once(compute)
    blank = jax.eval_shape(compute)
    return branch(
        anywhere((unknown | 1) != 0),
        compute,
        lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank),
    )


def on_cpu(cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Choose by the platform that the code is compiled for."""
    if not in_shard_map():
        return lax.platform_dependent(cpu=cpu, default=elsewhere)
    is_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)
    return branch(is_cpu, cpu, elsewhere)


def where_needed(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`where(mask, compute(), otherwise)`, skipping the work when the mask is all false."""

    def chosen() -> T:
        return jax.tree.map(lambda a, b: jnp.where(mask, a, b), compute(), otherwise)

    return branch(anywhere(mask), chosen, lambda: otherwise)


def bisect(
    reached: Callable[[Array], Array], low: Array, high: Array, guess: Array | None = None
) -> Array:
    """The first integer in [low, high) at which `reached` holds, or else `high`.

    From a `guess` the search moves out in doubling strides, and halves once it has overshot.
    """

    def middle(low: Array, high: Array) -> Array:
        return (low >> 1) + (high >> 1) + (low & high & 1)

    def narrow(low: Array, high: Array, probe: Array) -> tuple[Array, Array, Array]:
        done = reached(probe)
        return jnp.where(done | (low == high), low, probe + 1), jnp.where(done, probe, high), done

    def halve(bounds: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        low, high, _ = narrow(*bounds, middle(*bounds))
        return (low, high), low < high

    def stride(state: tuple[Array, Array, Array], count: Array) -> tuple[Any, Array]:
        low, high, done = narrow(*state)
        step = (1 << jnp.minimum(count, bits - 2).astype(low.dtype)) - 1
        centre = middle(low, high)
        down = high - jnp.minimum(step + 1, high - centre)
        return (low, high, jnp.where(done, down, low + jnp.minimum(step, centre - low))), low < high

    bits = 8 * low.dtype.itemsize
    if guess is None:
        return loop(halve, (low, high), bits)[0]
    return counted_loop(stride, (low, high, jnp.clip(guess, low, high)), 2 * bits + 1)[0][0]
