"""Loops and branches that stay cheap under `vmap` and type-check inside `shard_map`.

Relies on: how `vmap` treats a mapped test, and on `varying.py` and `threads.py`.
A break shows in `tests/integration/test_devices.py`.
"""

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


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """Without this, finding a result's type first would double the tracing at each depth."""
    return jax.jit(function, inline=True)


def _settled(step: Callable[[T], T], state: T) -> tuple[Callable[[T], T], T]:
    """The step and first state of a loop, with the types that the loop settles on."""
    if not in_shard_map():
        return step, state
    step = traced_once(step)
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
        step = traced_once(step)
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
    options = tuple(map(traced_once, options))
    types = [jax.eval_shape(option) for option in options]
    return [lambda f=f: functools.reduce(vary_like, types, f()) for f in options]  # type: ignore[misc]


def branch(test: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return lax.cond(test, *_agreeing(if_true, if_false))


def if_any(mask: Array, general: Callable[[], T], special: Callable[[], T]) -> T:
    """`general()` if the mask holds anywhere. Otherwise `special()`, which then gives the same."""
    return branch(anywhere(mask), general, special)


def shortcut(mask: Array, general: Callable[[], T], special: Callable[[], T]) -> T:
    """`if_any` on a CPU. Elsewhere `general()`: a branch makes the host wait, and costs more than it saves."""
    general = traced_once(general)
    return on_cpu(lambda: if_any(mask, general, special), general)


def short_scan(step: Callable[[T, Array], T], state: T, xs: np.ndarray) -> T:
    """A few steps: a loop on a CPU, which compiles sooner, and elsewhere one unrolled kernel."""
    step = traced_once(step)
    return on_cpu(
        lambda: scan(lambda s, x: (step(s, x), None), state, xs)[0],
        lambda: functools.reduce(step, xs, state),
    )


def choose(index: Array, options: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    return lax.switch(index, _agreeing(*options))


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

    return if_any(mask, chosen, lambda: otherwise)
