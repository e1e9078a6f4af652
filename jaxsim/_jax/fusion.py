"""Compiler hints that steer XLA's fusion on a CPU. No function here changes a value.

Relies on: the habits of XLA that each function names. A break shows in
`tests/jax/test_kernels.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._jax.control import if_any_on_cpu, inline_jit
from jaxsim._jax.fusion_barrier import BARRIERS_HOLD, barrier
from jaxsim._jax.hints import hints_enabled

P = ParamSpec("P")
T = TypeVar("T")


def keep_fused(x: Array) -> Array:
    """Identity, to wrap a quotient, root, exp or log that has several users.

    Up to JAX 0.10, XLA cuts a kernel at any costly operation with several users, and recomputes the
    random bits in each part. With this free operation as its only user, the kernel stays whole.
    """
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant) if hints_enabled() else x


def compute_once(compute: Callable[[], T], unknown: Array) -> T:
    """`compute()`, written to memory once, where XLA would recompute it inside each of its users.

    Only a CPU needs this. It ignores `optimization_barrier` when it fuses, but never fuses across a
    branch. This one is always taken, which XLA cannot see if `unknown` is found at run time.
    """
    if not hints_enabled():
        return compute()
    compute = inline_jit(compute)
    blank = jax.eval_shape(compute)
    return if_any_on_cpu(
        (unknown | 1) != 0,
        compute,
        lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank),
    )


def barrier_tree(tree: T) -> T:
    """An optimization barrier on each leaf, so that XLA does not compile it into each of its users."""
    return jax.tree.map(lambda v: barrier(v, jnp.ndim(v)), tree) if BARRIERS_HOLD else tree


def jit_unfused(function: Callable[P, T]) -> Callable[P, T]:
    """`jit`, with an optimization barrier on the results. It is for a long computation.

    XLA would copy all of it into each kernel that uses its result, and compile every copy. A call
    that XLA inlines late would compile sooner still, but in JAX 0.12 that aborts the process if an
    array beside it has an unusual layout, as the result of a Cholesky factorisation has.
    """

    @functools.wraps(function)
    def ended(*arguments: P.args, **options: P.kwargs) -> T:
        return barrier_tree(function(*arguments, **options))

    return jax.jit(ended)


def partial_sums(x: Array) -> Array:
    """Up to 32 numbers that add up to x's sum.

    XLA makes three kernels of a sum over a long axis, and only one of a sum over short axes.
    """
    axes = [math.gcd(len(x), 32)]
    rest = len(x) // axes[0]
    while (factor := max(d for d in range(1, 33) if rest % d == 0)) > 1:
        axes = [*axes, factor]
        rest = rest // factor
    x = x.reshape(*axes, rest, *x.shape[1:])
    return x.sum(axis=range(1, x.ndim), dtype=np.uint32)


def opaque_zeros(x: Array) -> Array:
    """Zeros shaped like these 32-bit words, which LLVM can fold away and XLA cannot."""
    return x << 16 << 16 if hints_enabled() else jnp.zeros_like(x)


def prevent_hoisting(x: Array, count: Array) -> Array:
    """Identity that appears to depend on a loop's count, to stop loop-invariant code motion.

    XLA moves whatever does not change out of a loop, as whole arrays and as dozens of tiny
    kernels. Computing it again at each step costs less.
    """
    if not hints_enabled():
        return x
    zero = count >> 31
    return x + zero if x.dtype == zero.dtype else jnp.where(zero == 0, x, 0)


def top_k(x: Array, k: int) -> tuple[Array, Array]:
    """`lax.top_k`. If its results are sliced with no barrier between, a CPU sorts the whole axis."""
    values, indices = lax.top_k(x, k)
    return lax.optimization_barrier((values, indices)) if hints_enabled() else (values, indices)
