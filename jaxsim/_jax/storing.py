"""Ending a CPU kernel at a chosen array, with the axis that best fills its vectors innermost.

XLA repeats a kernel inside each of its users, runs it one number at a time inside a look-up or a
sum, and vectorises only the last axis. Under `vmap` that axis is often a short one, and a sampler
cannot see how long the mapped axes are. This primitive is laid out when it is compiled, and can.

Relies on: XLA not fusing across `optimization_barrier`, which holds from JAX 0.12, and running a
kernel in the order of its result's layout. A break shows in `tests/jax/test_small_calls.py`.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

from jaxsim._jax.hints import hints_enabled

BARRIERS_HOLD = jax.__version_info__ >= (0, 12)
# With fewer numbers than this, a kernel gains nothing from stored inputs.
_LEAST_STAGED = 16
# Another axis goes innermost only if it saves this share of the steps, which pays for a transpose.
_WORTHWHILE = 0.15


def _steps_each(length: int) -> float:
    """The steps of a loop for each number, with vectors of 8, then of 4, then single numbers."""
    return (length // 8 + length % 8 // 4 + length % 4) / length


def _order(shape: tuple[int, ...], inner: int) -> list[int]:
    """The axes from the outermost in."""
    order, outer = list(range(len(shape))), shape[: len(shape) - inner]
    if outer:
        best = min(range(len(outer)), key=lambda axis: (_steps_each(outer[axis]), -outer[axis]))
        if _steps_each(outer[best]) < (1 - _WORTHWHILE) * _steps_each(outer[-1]):
            order.insert(len(outer) - 1, order.pop(best))
    return order


def _laid_out(x: Array, *, inner: int, least: int, exported: bool) -> Array:
    known = not jax.export.is_symbolic_dim(x.size)
    if known and x.size < max(least, 1):
        return x
    if not BARRIERS_HOLD:  # nothing is fused across a branch, which costs a copy
        return lax.cond(lax.optimization_barrier(True), lambda: x, lambda: jnp.zeros_like(x))
    order = _order(x.shape, inner) if known else []
    if order != sorted(order) and not exported:  # `jax.export` refuses a layout
        x = with_layout_constraint(x, Layout(tuple(order)))
    return lax.optimization_barrier(x)


def _on_a_cpu(context: mlir.LoweringRuleContext, x: ir.Value, **layout: int) -> Sequence[ir.Value]:
    exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(_laid_out, multiple_results=False)(
        context, x, exported=exported, **layout
    )


def _batch(given: Sequence[Array], axes: Sequence[int], **layout: int) -> tuple[Array, int]:
    return _stored.bind(jnp.moveaxis(given[0], axes[0], 0), **layout), 0


_stored = core.Primitive("jaxsim_stored")
_stored.def_impl(lambda x, **_: x)
_stored.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_stored, lambda context, x, **_: [x])
mlir.register_lowering(_stored, _on_a_cpu, "cpu")
ad.deflinear2(_stored, lambda cotangent, x, **_: [cotangent])
batching.primitive_batchers[_stored] = _batch


def stored(x: Array, inner: int = 0, least: int = 1) -> Array:
    """`x` unchanged, computed once by a kernel of its own if it has at least `least` numbers.

    The last `inner` axes stay innermost, so that LLVM unrolls them and shares what they share.
    """
    return _stored.bind(x, inner=inner, least=least) if hints_enabled() else x


def staged(x: Array) -> Array:
    """`stored`, for the input of a kernel. Only a kernel that runs on vectors gains by it."""
    return stored(x, least=_LEAST_STAGED) if BARRIERS_HOLD else x
