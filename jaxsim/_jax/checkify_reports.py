"""Checks that `checkify` can see and that cost nothing without it.

A bare `checkify.debug_check` gives the caller's jitted function an effect, which takes it off
JAX's fast dispatch path: 70 microseconds a call instead of 7. So the check rides as the
`call_jaxpr` of a primitive that compiles to nothing, and that only `checkify` opens.

Relies on: how `checkify` opens such a primitive. From JAX 0.12.2 that takes a rule in a table with no
public name, which is this package's one private import. Without the table, checks are bare ones.
A break shows in `tests/jax/test_checkify_reports.py`.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend import core, linear_util
from jax.interpreters import batching, mlir

try:
    from jax._src.checkify import error_checks as _rules
except ImportError:
    _rules = {}

T = TypeVar("T")


def register_call_with_checkify(primitive: core.Primitive) -> None:
    """Have `checkify` run the primitive's `call_jaxpr`, by the rule of JAX's own `eval_jaxpr`.

    A JAX that has no such rule does so for every primitive with a `call_jaxpr`.
    """
    for known, rule in list(_rules.items()):
        if known.name == "eval_jaxpr":
            _rules[primitive] = rule


class _CheckifyOnly(core.Primitive):
    """An identity primitive whose `call_jaxpr` is run only by `checkify`.

    Each trace of that body holds a new error code and traceback. So programs are compared by the
    parameter `check_id` in its place: the check's message, and the axes of any `vmap`.
    """

    multiple_results = True

    def bind(self, *args: Any, **params: Any) -> Any:
        # Before JAX 0.12.2, `checkify` rewrites the body and passes it here to be called.
        if "subfuns" in params:
            return params["subfuns"][0].call_wrapped(*args)
        if isinstance(args[0], linear_util.WrappedFun):
            return args[0].call_wrapped(*args[1:])
        return super().bind(*args, **params)


def _batch(
    _: object,
    args: Sequence[Array],
    axes: Sequence[int | None],
    *,
    call_jaxpr: core.ClosedJaxpr,
    check_id: Hashable,
) -> tuple[list[Array], list[int | None]]:
    """The batching rule: map the check over the batch."""
    if not all(v.size for v in args):
        return [args[0]], [axes[0]]
    if any(axis is not None for axis in axes):
        body = jax.vmap(core.jaxpr_as_fun(call_jaxpr), tuple(axes), [axes[0]])
        call_jaxpr = jax.make_jaxpr(body)(*args)
        check_id = check_id, tuple(axes)
    return _check_p.bind(*args, call_jaxpr=call_jaxpr, check_id=check_id), [axes[0]]


# It returns its first argument, so that it is kept wherever that mask is used.
_check_p = _CheckifyOnly("jaxsim_check")
_check_p.def_impl(lambda valid, *_, **params: [valid])
_check_p.def_abstract_eval(lambda valid, *_, **params: [valid])
mlir.register_lowering(_check_p, lambda context, valid, *_, **params: [valid])
batching.fancy_primitive_batchers[_check_p] = _batch
register_call_with_checkify(_check_p)


def report_to_checkify(
    valid: Array, message: str, *values: Array, test: Array | None = None
) -> Array:
    """`valid` itself. Under `checkify`, a false element of it, or else of `test`, raises `message`.

    The message's `{}` fields are filled with `values` at the first such element.
    """
    if not all(v.size for v in (valid, *values)) or (test is not None and test.size == 0):
        return valid

    def check(kept: Array, valid: Array, *values: Array) -> list[Array]:
        valid = jnp.broadcast_arrays(valid, *values)[0]
        first = jnp.argmin(valid.ravel())
        shown = [jnp.broadcast_to(v, valid.shape).ravel()[first] for v in values]
        checkify.debug_check(jnp.all(valid), message, *shown)
        return [kept]

    args = [valid, valid if test is None else test, *map(lax.stop_gradient, values)]
    if not _rules:
        return check(*args)[0]
    return _check_p.bind(*args, call_jaxpr=jax.make_jaxpr(check)(*args), check_id=message)[0]


def with_failure_flag(function: Callable[..., T]) -> Callable[..., tuple[Array, T]]:
    """The function, also giving whether any check inside it failed."""

    def flagged(*arguments: Array) -> tuple[Array, T]:
        error, value = checkify.checkify(function)(*arguments)
        flags = [jnp.any(v) for v in jax.tree.leaves(error) if jnp.result_type(v) == np.bool_]
        return jnp.array(flags, bool).any(), value

    return flagged
