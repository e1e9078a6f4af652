"""Keeping a large loop on all the cores of a CPU.

Relies on: XLA compiling a loop that it takes for small into one call on one thread, unless the
loop holds a sort. In JAX 0.12 it takes nearly every loop for small, whatever its arrays.
A break shows in `tests/jax/test_kernels.py`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim._jax.hints import hints_enabled

# From this many numbers, a second core gains more than handing work to it costs.
_LARGE = 2**13


@jax.custom_batching.custom_vmap
def _through_a_sort(count: Array, work: Array) -> Array:
    """Identity on `count`, computed by a sort if `work` is large, since XLA keeps a loop that sorts
    multithreaded.
    """
    if not jax.export.is_symbolic_dim(work.size) and work.size < _LARGE:
        return count
    return lax.platform_dependent(
        cpu=lambda: lax.sort(jnp.stack([count + 1, count]))[0], default=lambda: count
    )


@_through_a_sort.def_vmap
def _(size: int, mapped: list[bool], count: Array, work: Array) -> tuple[Array, bool]:
    return (count, True) if mapped[0] else (_through_a_sort(count, work), False)


def keep_threads(count: Array, state: object, work: int = 0) -> Array:
    """Identity on a loop's `count`. A large loop that uses the result keeps all its CPU threads.

    `work` is how many numbers a step computes, if that is more than its state holds.
    """
    if not hints_enabled():
        return count
    largest = max([jnp.zeros(min(work, _LARGE), bool), *jax.tree.leaves(state)], key=jnp.size)
    return _through_a_sort(count, lax.stop_gradient(largest))
