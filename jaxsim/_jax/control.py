"""Loops and branches that stay cheap under `vmap` and type-check inside `shard_map`.

Relies on: how `vmap` treats a mapped test, and on `manual_axes.py` and `threads.py`.
A break shows in `tests/integration/test_devices.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._jax.manual_axes import in_shard_map, vary_like
from jaxsim._jax.threads import keep_threads

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_across_batch(mask: Array) -> Array:
    """`jnp.any`, which under `vmap` also reduces over the mapped axis.

    A loop with a mapped stop test copies its whole state at each step, and a mapped branch runs
    both sides. Use this as the test where more work leaves a finished member unchanged.
    """
    return jnp.any(mask)


@any_across_batch.def_vmap
def _(size: int, mapped: list[bool], mask: Array) -> tuple[Array, bool]:
    return any_across_batch(mask), False


def inline_jit(function: Callable[..., T]) -> Callable[..., T]:
    """An inlined `jit`, so that the function is traced once even if its result type is needed first."""
    return jax.jit(function, inline=True)


def _with_stable_types(step: Callable[[T], T], state: T) -> tuple[Callable[[T], T], T]:
    """A loop's step and initial state, cast to the fixed point of their `shard_map` varying axes."""
    if not in_shard_map():
        return step, state
    step = inline_jit(step)
    while True:
        types = jax.tree.map(jax.typeof, state)
        state = vary_like(state, jax.eval_shape(step, state))
        if jax.tree.leaves(jax.tree.map(jax.typeof, state)) == jax.tree.leaves(types):
            return lambda s: vary_like(step(s), s), state


def counted_loop(
    step: Callable[[T, Array], tuple[T, Array]],
    state: T,
    cap: int,
    go: ArrayLike = True,
    work: int = 0,
) -> tuple[T, Array]:
    """A `while_loop` that repeats `step(state, count)` while its flag is true anywhere, at most
    `cap` times. It returns the state and the count.

    The flag is carried in the state, since under `vmap` a recomputed float test can disagree with
    itself. `go` is the flag's first value. `work`, here and below, is how many numbers a step
    computes, which decides whether a CPU runs the loop on several threads.
    """

    def body(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        state, again = step(carry[0], carry[2])
        return state, any_across_batch(again), keep_threads(carry[2], state, work) + 1

    start = (state, any_across_batch(jnp.asarray(go)), jnp.uint32(0))
    state, _, count = lax.while_loop(
        lambda c: c[1] & (c[2] < cap), *_with_stable_types(body, start)
    )
    return state, count


def loop(step: Callable[[T], tuple[T, Array]], state: T, cap: int, go: ArrayLike = True) -> T:
    """`counted_loop` without the count."""
    return counted_loop(lambda state, _: step(state), state, cap, go)[0]


def for_each(
    start: ArrayLike, stop: ArrayLike, step: Callable[[Array, T], T], state: T, work: int = 0
) -> T:
    """`lax.fori_loop`."""
    if in_shard_map():
        state = _with_stable_types(lambda s: step(jnp.asarray(start), s), state)[1]

    def body(i: Array, carry: T) -> T:
        new = step(keep_threads(i, (), work), carry)
        return vary_like(new, carry) if in_shard_map() else new

    return lax.fori_loop(start, stop, body, state)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any, work: int = 0
) -> tuple[T, Any]:
    """`lax.scan`."""
    if in_shard_map():
        step = inline_jit(step)
        first = jax.tree.map(lambda x: x[0], xs)
        state = _with_stable_types(lambda s: step(s, first)[0], state)[1]

    def body(carry: T, i: Array) -> tuple[T, Any]:
        i = keep_threads(i, carry, work)
        new, y = step(carry, jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), xs))
        return (vary_like(new, carry) if in_shard_map() else new), y

    return lax.scan(body, state, lax.iota(np.uint32, len(jax.tree.leaves(xs)[0])))


def _with_common_type(*options: Callable[[], T]) -> list[Callable[[], T]]:
    """The branches of a conditional, cast to vary over the same `shard_map` axes."""
    if not in_shard_map():
        return list(options)
    options = tuple(map(inline_jit, options))
    types = [jax.eval_shape(option) for option in options]
    return [lambda f=f: functools.reduce(vary_like, types, f()) for f in options]  # type: ignore[misc]


def branch(test: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return lax.cond(test, *_with_common_type(if_true, if_false))


def if_any(mask: Array, general: Callable[[], T], special: Callable[[], T]) -> T:
    """`general()` if the mask holds anywhere. Otherwise `special()`, which then gives the same."""
    return branch(any_across_batch(mask), general, special)


def if_any_on_cpu(mask: Array, general: Callable[[], T], special: Callable[[], T]) -> T:
    """`if_any` on a CPU. Elsewhere always `general()`, since a conditional makes the host wait."""
    general = inline_jit(general)
    return on_cpu(lambda: if_any(mask, general, special), general)


def short_scan(step: Callable[[T, Array], T], state: T, xs: np.ndarray) -> T:
    """A scan of a few steps: a loop on a CPU, where that compiles sooner, and unrolled elsewhere."""
    step = inline_jit(step)
    return on_cpu(
        lambda: scan(lambda s, x: (step(s, x), None), state, xs)[0],
        lambda: functools.reduce(step, xs, state),
    )


def switch(index: Array, options: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    return lax.switch(index, _with_common_type(*options))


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
