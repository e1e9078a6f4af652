"""Choosing between the interpreter and the compiler, for each call.

A program is interpreted until the time spent on it would have paid for compiling it, and for
`HOT_CALLS` calls at most.

Relies on: `jit` keeping its traces, and for eager derivatives on `create_call_primitive`, without
which they are compiled. A break shows in `tests/jax/test_tiers.py`.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.sharding import NamedSharding

from jaxsim._jax.checkify_reports import register_call_with_checkify
from jaxsim._jax.tiered.interpreter import Interpreter
from jaxsim._jax.tiered.primitives import Unsupported
from jaxsim._jax.tracing import HOT_CALLS, eager_batch_size, is_traced

P = ParamSpec("P")
T = TypeVar("T")

# A call under a larger `vmap` is compiled. This leaves room for a Jacobian or a Hessian.
_LARGEST_BATCH = 64
# A rule raises one of the last two if a new JAX has changed the parameters of its primitive.
_REFUSALS = (Unsupported, TypeError, KeyError)


class _Program:
    """The two ways to run a jaxpr. It holds the jaxpr weakly, so that JAX's caches decide its life."""

    def __init__(self, jaxpr: core.ClosedJaxpr) -> None:
        self.spent = 0.0  # on interpreting it, as a share of the time to compile it
        self.repeatable = False  # as in `tiered`
        self.interpreter: Interpreter | None = None
        self._types = jaxpr.in_avals, jaxpr.out_avals
        if not any(v.weak_type and v.shape for v in jaxpr.out_avals):  # NumPy has no such arrays
            with contextlib.suppress(*_REFUSALS):
                self.interpreter = Interpreter(jaxpr)
        weak = weakref.proxy(jaxpr)
        self.compiled = jax.jit(lambda *x: jax.core.eval_jaxpr(weak.jaxpr, weak.consts, *x))

    def interpret(self, leaves: Sequence[Array]) -> list[Array] | None:
        """The results, placed as `jit` would place them, or None if the call must be compiled."""
        places = {v.sharding for v in leaves if isinstance(v, Array) and v.committed}
        on_one_device = len(places) < 2 and not any(
            isinstance(v, NamedSharding) or v.num_devices > 1 for v in places
        )
        if (run := self.interpreter) is None or not on_one_device:
            self.spent += 1 / HOT_CALLS
            return None
        with jax.transfer_guard("allow"):
            given = zip(leaves, self._types[0], strict=True)
            try:
                results, cost = run(*(np.asarray(x, v.dtype) for x, v in given))
            except _REFUSALS:
                self.interpreter = None
                return None
            self.spent += max(cost, 1 / HOT_CALLS)
            typed = zip(results, self._types[1], strict=True)
            host = [x.item() if v.weak_type else np.array(x, v.dtype) for x, v in typed]
            return jax.device_put(host, *places)


_programs: weakref.WeakKeyDictionary[core.ClosedJaxpr, _Program] = weakref.WeakKeyDictionary()


def _program_of(jaxpr: core.ClosedJaxpr) -> _Program:
    return _programs.get(jaxpr) or _programs.setdefault(jaxpr, _Program(jaxpr))


def _run_transformed(*leaves: Array, call_jaxpr: core.ClosedJaxpr, origin: _Program) -> list[Array]:
    """Run a jaxpr that `jvp`, `grad` or `vmap` has made from `origin`, which is charged for it."""
    program = _program_of(call_jaxpr)
    results = program.interpret(leaves) if program.spent < 1 or origin.repeatable else None
    origin.spent = max(origin.spent, program.spent)
    return program.compiled(*leaves) if results is None else results


_call = None
if hasattr(core, "create_call_primitive"):  # which brings the rules of every transformation
    _call = core.create_call_primitive("jaxsim_interpreted", inline_jax_late=False)
    _call.def_impl(_run_transformed)
    register_call_with_checkify(_call)


def _shape_and_dtype(leaf: object) -> Hashable:
    return getattr(leaf, "shape", None), getattr(leaf, "dtype", None)


class tiered(Generic[P, T]):
    """`jax.jit(function, static_argnums)`, except that small eager calls are interpreted at first.

    Args:
        function: a pure function, to be called with positional arguments.
        static_argnums: as for `jax.jit`.
        repeatable: interpret a small call however often it is made, so that its results keep their
            last bits. It suits a few operations on which draws or estimates depend.
    """

    def __init__(
        self, function: Callable[P, T], static_argnums: Sequence[int] = (), repeatable: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self.compiled = jax.jit(function, static_argnums=static_argnums)
        self._static, self._repeatable = static_argnums, repeatable
        # The signatures of the calls that go straight to `jit`, for as long as it
        # keeps their traces.
        self._hot = weakref.WeakValueDictionary[Hashable, _Program]()

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        assert not keywords
        batch = eager_batch_size()
        if batch is None or batch > _LARGEST_BATCH:
            return self.compiled(*arguments)
        dynamic = [v for i, v in enumerate(arguments) if i not in self._static]
        leaves, structure = jax.tree_util.tree_flatten(dynamic)
        static = [arguments[i] for i in self._static]
        signature = structure, *static, *map(_shape_and_dtype, leaves)
        if signature in self._hot or (not _call and is_traced(leaves)):
            return self.compiled(*arguments)

        traced = self.compiled.trace(*arguments)
        program = _program_of(traced.lojax.jaxpr)
        program.repeatable = self._repeatable
        results = None
        if program.interpreter is None or (program.spent >= 1 and not self._repeatable):
            self._hot[signature] = program
        elif _call and is_traced(leaves):
            results = _call.bind(*leaves, call_jaxpr=traced.jaxpr, origin=program)
        else:
            results = program.interpret(leaves)
        return self.compiled(*arguments) if results is None else traced.out_tree.unflatten(results)
