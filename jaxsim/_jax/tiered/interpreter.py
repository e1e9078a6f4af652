"""An interpreter that evaluates a jaxpr in NumPy, within a budget of work.

Calls are inlined and dead code is dropped first, so that what is left is a list of NumPy
operations. Subnormal floats are flushed to zero, as XLA flushes them.

Relies on: the fields of jaxprs, and the parameters of the primitives for calls and control flow.
A break shows in `tests/jax/test_primitives.py`.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax.core import ShapedArray
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsim._jax.custom_rules import open_jaxpr, scan_counts
from jaxsim._jax.tiered.primitives import ELEMENTWISE, RULES, Unsupported, Value
from jaxsim._jax.walker import CALLS

# Rough seconds for NumPy to start an operation, and for each element. They were measured, but only
# their ratios to the compiler's times matter. No clock is read, so a call always takes
# the same path.
_PER_OPERATION, _PER_ELEMENT = 1.5e-6, 1.5e-9
# The same for XLA to compile a program, and each operation in it.
_TO_COMPILE, _TO_COMPILE_EACH = 0.05, 4e-4
# A program with a larger array is compiled: NumPy would hold megabytes for each intermediate.
_MOST_ELEMENTS = 2**20

_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()))  # noqa: SIM905
_DTYPES |= {np.dtype(float0)}  # the tangent of an integer, which `jacfwd` passes around
_TINY = {np.dtype(kind): np.finfo(kind).tiny for kind in (np.float32, np.float64)}
# These return their first operands.
_IDENTITIES = frozenset(
    ["stop_gradient", "copy", "optimization_barrier", "jaxsim_stored", "jaxsim_check"]
)
# These cannot make a subnormal from operands that hold none.
_NEVER_SUBNORMAL = frozenset(
    "select_n broadcast_in_dim reshape squeeze transpose slice concatenate stack max min neg abs "  # noqa: SIM905
    "log sqrt reduce_precision dynamic_slice unstack split sort top_k while scan cond".split()
)


def flushed(x: Value) -> Value:
    """x, with 0 for each subnormal float."""
    tiny = _TINY.get(x.dtype)
    if tiny is None or (not x.ndim and not -tiny < x < tiny):
        return x
    return x * (abs(x) >= tiny)


class _Step(NamedTuple):
    """An operation on registers, which are places in a list of values."""

    rule: Callable[..., Value | Sequence[Value]]
    inputs: list[int]
    outputs: list[int]
    multiple_results: bool
    flush: bool
    last_used: set[int]


class Interpreter:
    """A jaxpr, ready to run. It raises `Unsupported` for a program that must be compiled."""

    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        if jaxpr.effects:
            raise Unsupported
        self.compile_seconds = _TO_COMPILE
        self.work = threading.local()  # holds the `seconds` that a thread's call has cost so far
        self._main = _Block(self, jaxpr)
        if self._main.seconds > self.compile_seconds:
            raise Unsupported

    def __call__(self, *arguments: Value) -> tuple[list[Value], float]:
        """The results, and their cost as a share of the time to compile. It stops if that passes 1."""
        self.work.seconds = 0.0
        with np.errstate(all="ignore"):
            results = self._main(*(flushed(x[()]) for x in arguments))
        return results, self.work.seconds / self.compile_seconds


class _Block:
    """Straight-line code: a whole program, a loop's body or a branch."""

    def __init__(self, owner: Interpreter, jaxpr: ClosedJaxpr) -> None:
        self._owner = owner
        self.seconds = 0.0  # for one run, without the blocks inside it
        types = list(map(_checked, jaxpr.jaxpr.invars))
        self._registers: list[Value | None] = [None] * len(types)
        equations: list[tuple[JaxprEqn, list[int], list[int]]] = []
        self._results = self._inline(jaxpr, range(len(self._registers)), equations)
        self._steps: list[_Step] = []
        live = set(self._results)
        for equation, inputs, outputs in reversed(equations):
            if not live.isdisjoint(outputs):
                self._steps.append(self._step(equation, inputs, outputs, set(inputs) - live))
                live.update(inputs)
        self._steps.reverse()

    def _register(self, value: Value | None = None) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def _constant(self, value: object, atom: Var | Literal) -> int:
        return self._register(flushed(np.asarray(value, _checked(atom).dtype)[()]))

    def _inline(
        self,
        called: ClosedJaxpr | Jaxpr,
        arguments: Sequence[int],
        equations: list[tuple[JaxprEqn, list[int], list[int]]],
    ) -> list[int]:
        """Append a jaxpr's equations with their registers, and return those of its results."""
        jaxpr = open_jaxpr(called)
        constants = map(self._constant, getattr(called, "consts", ()), jaxpr.constvars)
        held = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atoms: Sequence[Var | Literal]) -> list[int]:
            return [self._constant(v.val, v) if type(v) is Literal else held[v] for v in atoms]

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            params = equation.params
            inputs = read(equation.invars)
            if name in _IDENTITIES:
                outputs = inputs
            elif name in CALLS:
                outputs = self._inline(params[CALLS[name]], inputs, equations)
            elif name == "platform_index":
                outputs = [self._constant(_cpu_branch(params["platforms"]), equation.outvars[0])]
            elif name == "cond" and (known := self._registers[inputs[0]]) is not None:
                outputs = self._inline(params["branches"][known], inputs[1:], equations)
            else:
                outputs = [self._register() for _ in equation.outvars]
                equations.append((equation, inputs, outputs))
            held.update(zip(equation.outvars, outputs, strict=False))
        return read(jaxpr.outvars)

    def _step(
        self, equation: JaxprEqn, inputs: list[int], outputs: list[int], last_used: set[int]
    ) -> _Step:
        """The NumPy operation for an equation. Its estimated cost is added to the block's."""
        types = list(map(_checked, equation.outvars))
        self.seconds += _PER_OPERATION + _PER_ELEMENT * sum(v.size for v in types)
        self._owner.compile_seconds += _TO_COMPILE_EACH
        primitive = equation.primitive
        flush = primitive.name not in _NEVER_SUBNORMAL and any(v.dtype in _TINY for v in types)
        rule = self._rule(equation)
        return _Step(rule, inputs, outputs, primitive.multiple_results, flush, last_used)

    def _rule(self, equation: JaxprEqn) -> Callable[..., Value | Sequence[Value]]:
        """The NumPy function that evaluates an equation, or `Unsupported`."""
        name = equation.primitive.name
        params = equation.params
        if name in ELEMENTWISE and params.get("out_dtype") is None:
            return ELEMENTWISE[name]
        if name == "bitcast_convert_type" and _changes_rank(equation):  # which NumPy's would not
            raise Unsupported
        if name in RULES:
            return functools.partial(RULES[name], **params)
        block = functools.partial(_Block, self._owner)
        if name == "cond":
            branches = list(map(block, params["branches"]))
            return lambda index, *operands: branches[index](*operands)
        if name == "while":
            test, body = block(params["cond_jaxpr"]), block(params["body_jaxpr"])
            return functools.partial(
                _while, test, body, params["cond_nconsts"], params["body_nconsts"]
            )
        if name == "scan" and params["length"]:
            order = range(params["length"])[:: -1 if params["reverse"] else 1]
            return functools.partial(_scan, block(params["jaxpr"]), order, *scan_counts(equation))
        raise Unsupported

    def __call__(self, *arguments: Value) -> list[Value]:
        self._owner.work.seconds += self.seconds
        if self._owner.work.seconds > self._owner.compile_seconds:
            raise Unsupported
        values = cast(list[Value], [*arguments, *self._registers[len(arguments) :]])
        for rule, inputs, outputs, multiple_results, flush, last_used in self._steps:
            result = rule(*[values[i] for i in inputs])
            for i, x in zip(outputs, result if multiple_results else (result,), strict=False):
                values[i] = flushed(x) if flush else x  # type: ignore[arg-type, assignment]
            for i in last_used:
                values[i] = None  # type: ignore[call-overload]
        return [values[i] for i in self._results]


def _checked(atom: Var | Literal) -> ShapedArray:
    """The type of a value, if the interpreter handles it."""
    aval = atom.aval
    if not isinstance(aval, ShapedArray) or aval.dtype not in _DTYPES or aval.size > _MOST_ELEMENTS:
        raise Unsupported
    return aval


def _changes_rank(equation: JaxprEqn) -> bool:
    return _checked(equation.invars[0]).ndim != _checked(equation.outvars[0]).ndim


def _cpu_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    """The index of the branch that `platform_dependent` takes on a CPU."""
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


def _while(
    test: _Block, body: _Block, test_count: int, body_count: int, *operands: Value
) -> Sequence[Value]:
    """`lax.while_loop` in NumPy."""
    for_test = operands[:test_count]
    for_body = operands[test_count:][:body_count]
    state: Sequence[Value] = operands[test_count + body_count :]
    while (going := test(*for_test, *state)[0]).any():
        new = body(*for_body, *state)
        if going.ndim:  # under `vmap`, each member of the leading axes stops by itself
            new = [np.where(going.T, a.T, b.T).T for a, b in zip(new, state, strict=True)]
        state = new
    return state


def _scan(body: _Block, order: range, fixed: int, carried: int, *operands: Value) -> list[Value]:
    """`lax.scan` in NumPy, with `fixed` constants and `carried` carries among the operands."""
    carry = list(operands[fixed:][:carried])
    xs = operands[fixed + carried :]
    rows: list[list[Value]] = [[]] * len(order)
    for i in order:
        results = body(*operands[:fixed], *carry, *[x[i] for x in xs])
        carry, rows[i] = results[:carried], results[carried:]
    return [*carry, *map(np.stack, zip(*rows, strict=True))]
