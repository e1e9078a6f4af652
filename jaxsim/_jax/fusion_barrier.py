"""An optimization barrier for CPUs, which also puts innermost the axis that best fills SIMD
vectors.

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
_MIN_INPUT_SIZE = 16
# Another axis goes innermost only if it saves this share of the steps, which pays for a transpose.
_WORTHWHILE = 0.15
# As a number of inner axes, this puts the last axis outermost.
_BY_COLUMNS = -1


def _iterations_per_element(length: int) -> float:
    """Loop iterations per element along an axis, with vectors of 8, then of 4, then scalars."""
    return (length // 8 + length % 8 // 4 + length % 4) / length


def _axis_order(shape: tuple[int, ...], inner: int) -> list[int]:
    """The memory order of the axes, outermost first, with the last `inner` axes left in place."""
    if inner == _BY_COLUMNS:
        return [len(shape) - 1, *_axis_order(shape[:-1], 0)]
    order = list(range(len(shape)))
    outer = shape[: len(shape) - inner]
    if outer:
        best = min(
            range(len(outer)), key=lambda axis: (_iterations_per_element(outer[axis]), -outer[axis])
        )
        if _iterations_per_element(outer[best]) < (1 - _WORTHWHILE) * _iterations_per_element(
            outer[-1]
        ):
            order.insert(len(outer) - 1, order.pop(best))
    return order


def _constrained_barrier(x: Array, *, inner: int, least: int, exported: bool) -> Array:
    """What the primitive lowers to on a CPU: a layout constraint and an `optimization_barrier`."""
    known = not jax.export.is_symbolic_dim(x.size)
    if known and x.size < max(least, 1):
        return x
    if not BARRIERS_HOLD:  # nothing is fused across a branch, which costs a copy
        return lax.cond(lax.optimization_barrier(True), lambda: x, lambda: jnp.zeros_like(x))
    order = _axis_order(x.shape, inner) if known else []
    if order != sorted(order) and not exported:  # `jax.export` refuses a layout
        x = with_layout_constraint(x, Layout(tuple(order)))
    return lax.optimization_barrier(x)


def _cpu_lowering(
    context: mlir.LoweringRuleContext, x: ir.Value, **layout: int
) -> Sequence[ir.Value]:
    exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(_constrained_barrier, multiple_results=False)(
        context, x, exported=exported, **layout
    )


def _batch(given: Sequence[Array], axes: Sequence[int], **layout: int) -> tuple[Array, int]:
    return _barrier_p.bind(jnp.moveaxis(given[0], axes[0], 0), **layout), 0


_barrier_p = core.Primitive("jaxsim_stored")
_barrier_p.def_impl(lambda x, **_: x)
_barrier_p.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_barrier_p, lambda context, x, **_: [x])
mlir.register_lowering(_barrier_p, _cpu_lowering, "cpu")
ad.deflinear2(_barrier_p, lambda cotangent, x, **_: [cotangent])
batching.primitive_batchers[_barrier_p] = _batch


def barrier(x: Array, inner: int = 0, least: int = 1) -> Array:
    """Identity that ends a fused kernel at `x`, if `x` has at least `least` elements.

    The last `inner` axes stay innermost, so that LLVM unrolls them and shares what they share.
    """
    return _barrier_p.bind(x, inner=inner, least=least) if hints_enabled() else x


def input_barrier(x: Array) -> Array:
    """`barrier` on the input of a kernel, if the input is large enough for that to help vectorisation."""
    return barrier(x, least=_MIN_INPUT_SIZE) if BARRIERS_HOLD else x


def columns(x: Array) -> list[Array]:
    """`x[..., i]` for each i, stored so that a kernel reads each as whole vectors."""
    if BARRIERS_HOLD:
        x = barrier(x, inner=_BY_COLUMNS, least=_MIN_INPUT_SIZE)
    return [lax.index_in_dim(x, i, -1, False) for i in range(x.shape[-1])]
