"""Steering which operations XLA fuses into one kernel on a CPU. No function here changes a value.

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

from jaxsim._jax.control import shortcut, traced_once
from jaxsim._jax.hints import hints_enabled
from jaxsim._jax.storing import BARRIERS_HOLD, stored

P = ParamSpec("P")
T = TypeVar("T")


def reused(x: Array) -> Array:
    """`x` unchanged. It wraps a quotient, root, exp or log that may be used more than once.

    Up to JAX 0.10, XLA cuts a kernel at any costly operation with several users, and recomputes the
    random bits in each part. With this free operation as its only user, the kernel stays whole.
    """
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant) if hints_enabled() else x


def materialised(compute: Callable[[], T], unknown: Array) -> T:
    """`compute()`, stored once, where XLA would repeat it inside each of its users.

    Only a CPU needs this. It ignores `optimization_barrier` when it fuses, but never fuses across a
    branch. This one is always taken, which XLA cannot see if `unknown` is found at run time.
    """
    if not hints_enabled():
        return compute()
    compute = traced_once(compute)
    blank = jax.eval_shape(compute)
    return shortcut(
        (unknown | 1) != 0,
        compute,
        lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank),
    )


def barrier(tree: T) -> T:
    """The arrays unchanged, each computed once, where XLA would compile it into each of its users."""
    return jax.tree.map(lambda v: stored(v, jnp.ndim(v)), tree) if BARRIERS_HOLD else tree


def apart(function: Callable[P, T]) -> Callable[P, T]:
    """A long computation that is traced once for each shape, and fused with nothing around it.

    XLA would copy all of it into each kernel that uses its result, and compile every copy. A call
    that XLA inlines late would compile sooner still, but in JAX 0.12 that aborts the process if an
    array beside it has an unusual layout, as the result of a Cholesky factorisation has.
    """

    @functools.wraps(function)
    def ended(*arguments: P.args, **options: P.kwargs) -> T:
        return barrier(function(*arguments, **options))

    return jax.jit(ended)


def partial_sums(x: Array) -> Array:
    """Up to 32 numbers that add up to x's sum.

    XLA makes three kernels of a sum over a long axis, and only one of a sum over short axes.
    """
    axes = [math.gcd(len(x), 32)]
    rest = len(x) // axes[0]
    while (factor := max(d for d in range(1, 33) if rest % d == 0)) > 1:
        axes, rest = [*axes, factor], rest // factor
    x = x.reshape(*axes, rest, *x.shape[1:])
    return x.sum(axis=range(1, x.ndim), dtype=np.uint32)


def hidden_zero(x: Array) -> Array:
    """Zeros like these 32-bit words. LLVM sees that they are zeros, and XLA does not."""
    return x << 16 << 16 if hints_enabled() else jnp.zeros_like(x)


def unhoisted(x: Array, count: Array) -> Array:
    """`x`, which as far as XLA can tell changes with a loop's count.

    XLA moves whatever does not change out of a loop, as whole arrays and as dozens of tiny
    kernels. Computing it again at each step costs less.
    """
    if not hints_enabled():
        return x
    zero = count >> 31
    return x + zero if x.dtype == zero.dtype else jnp.where(zero == 0, x, 0)
