"""Custom derivative and batching rules, traced now where JAX would trace them on first use.

A rule is a Python function, so until it is traced it follows any change in what it closes over.
Here it is traced through `jax.jvp`, `jax.vjp` or `jax.vmap`, and replaced by that trace.

Relies on: the names of the three primitives and of the parameters that hold their rules, and on
the debug information that says where a rule was written. If a name changes, functions with rules
compile at every call. A break shows in `tests/jax/test_programs.py`.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun

T = TypeVar("T")

_HERE = os.path.dirname(__file__)
_JAX = os.path.dirname(jax.__file__)


def library_of(source: str) -> str | None:
    """ "jax" or "jaxsim", if the function with this debug information was written there."""
    path = source.partition(" at ")[2]
    folders = {"jax": _JAX, "jaxsim": os.path.dirname(_HERE)}
    return next((name for name, top in folders.items() if path.startswith(top + os.sep)), None)


def library_of_call(eqn: JaxprEqn) -> str | None:
    """The library that a jitted function belongs to."""
    if eqn.primitive.name != "jit":
        return None
    return library_of(eqn.params["jaxpr"].jaxpr.debug_info.func_src_info or "")


def is_special_function(eqn: JaxprEqn) -> bool:
    """Whether an equation calls a function of `jax.scipy`, or was traced from within one."""
    paths = [frame.file_name for frame in getattr(eqn.source_info.traceback, "frames", ())]
    if kind := RULE_KINDS.get(eqn.primitive.name):
        paths.append(kind.source(eqn).partition(" at ")[2])
    elif eqn.primitive.name == "jit":
        paths.append(_source_location(open_jaxpr(eqn.params["jaxpr"])).partition(" at ")[2])
    return any(v.startswith(_JAX) and "scipy" in v[len(_JAX) :].split(os.sep) for v in paths)


def is_stateless(source: str) -> bool:
    """Whether a rule is one of ours or of JAX's special functions, which close over nothing."""
    path = source.partition(" at ")[2]
    library = library_of(source)
    if library == "jax":
        return not {"numpy", "scipy", "nn"}.isdisjoint(path[len(_JAX) :].split(os.sep))
    return library == "jaxsim" and not path.startswith(__file__)


def open_jaxpr(called: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return cast(Jaxpr, getattr(called, "jaxpr", called))


def with_inputs(jaxpr: Jaxpr, inputs: Sequence[Var], **parts: object) -> Jaxpr:
    """A program with these inputs, and with any other parts replaced."""
    unnamed = jaxpr.debug_info._replace(arg_names=("",) * len(inputs), result_paths=None)
    return jaxpr.replace(invars=list(inputs), debug_info=unnamed, **parts)


def without_constants(jaxpr: Jaxpr, inputs: Sequence[Var], **parts: object) -> Jaxpr:
    """`with_inputs`, and with no constants."""
    return with_inputs(jaxpr, inputs, constvars=[], **parts)


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried.

    The body sees these whole, and the others less their first axis.
    """
    body = scan.params["jaxpr"].jaxpr
    whole, carried = (
        sum(a.ndim == b.ndim for a, b in zip(_types(outer), _types(inner), strict=True))
        for outer, inner in ((scan.invars, body.invars), (scan.outvars, body.outvars))
    )
    return whole - carried, carried


def _source_location(holder: object) -> str:
    """The source location in the debug information of a jaxpr or a rule."""
    info = getattr(holder, "debug_info", None) or getattr(holder, "debug", None)
    return getattr(info, "func_src_info", "")


def _types(atoms: Sequence[object]) -> list[jax.core.ShapedArray]:
    return [v.aval for v in atoms]  # type: ignore[attr-defined]


def as_function(eqn: JaxprEqn) -> Callable[..., list[Array]]:
    """One equation as a function of its operands."""
    inputs = [Var(aval) for aval in _types(eqn.invars)]
    results = [Var(aval) for aval in _types(eqn.outvars)]
    eqns = [eqn.replace(invars=[*inputs], outvars=results)]
    empty = jax.make_jaxpr(lambda: ())().jaxpr
    program = without_constants(empty, inputs, outvars=results, eqns=eqns, effects=eqn.effects)
    return lambda *x: jax.core.eval_jaxpr(program, [], *x)


def _floats(values: Sequence[T], atoms: Sequence[object]) -> list[T]:
    """The values whose variables have a derivative."""
    pairs = zip(values, _types(atoms), strict=True)
    return [v for v, aval in pairs if jnp.issubdtype(aval.dtype, jnp.inexact)]


def _merged(floats: Sequence[T], others: Sequence[T], atoms: Sequence[object]) -> list[T]:
    """`others`, with `floats` in the places that `_floats` would take."""
    placed = dict(zip(_floats(range(len(atoms)), atoms), floats, strict=True))
    return [placed.get(i, other) for i, other in enumerate(others)]


def _of_floats(
    eqn: JaxprEqn, x: Sequence[Array], fixed: int = 0
) -> Callable[..., tuple[list[Array], list[Array]]]:
    """From the float inputs after the first `fixed` to the float results, and all the results."""

    def call(*floats: Array) -> tuple[list[Array], list[Array]]:
        results = as_function(eqn)(*x[:fixed], *_merged(floats, x[fixed:], eqn.invars[fixed:]))
        return _floats(results, eqn.outvars), results

    return call


def _with_rule_of(
    call: Callable[..., list[Array]], eqn: JaxprEqn, *programs: ClosedJaxpr
) -> JaxprEqn:
    """`eqn` with the parameters of a function that makes one custom call."""
    closes_over_tracers = any(isinstance(c, jax.core.Tracer) for p in programs for c in p.consts)
    if eqn.params.get("symbolic_zeros") or closes_over_tracers:  # one trace does not cover these
        return eqn
    (new,) = jax.make_jaxpr(call)(*_types(eqn.invars)).eqns
    return eqn.replace(params={**new.params, "call_jaxpr": eqn.params["call_jaxpr"]})


def _body(eqn: JaxprEqn) -> Callable[..., list[Array]]:
    return lambda *x: jaxpr_as_fun(eqn.params["call_jaxpr"])(*x)


def _trace_jvp(eqn: JaxprEqn) -> list[ClosedJaxpr]:
    """The jaxpr of a `custom_jvp` call's rule."""

    def forward(x: list[Array], tangents: list[Array]) -> tuple[list[Array], list[Array]]:
        _, moved, results = jax.jvp(
            _of_floats(eqn, x), _floats(x, eqn.invars), tangents, has_aux=True
        )
        return results, moved

    types = _types(eqn.invars)
    return [
        jax.make_jaxpr(forward)(types, [t.to_tangent_aval() for t in _floats(types, eqn.invars)])
    ]


def _pin_jvp(eqn: JaxprEqn, forward: ClosedJaxpr) -> JaxprEqn:
    """The equation, with that jaxpr as its rule."""

    def rule(x: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        both = jaxpr_as_fun(forward)(*x, *_floats(tangents, eqn.invars))
        results, moved = both[: len(eqn.outvars)], both[len(eqn.outvars) :]
        no_tangents: list[Any] = [np.zeros(t.shape, jax.dtypes.float0) for t in _types(eqn.outvars)]
        return results, _merged(moved, no_tangents, eqn.outvars)

    call = jax.custom_jvp(_body(eqn))
    call.defjvp(rule)
    return _with_rule_of(call, eqn, forward)


def _trace_vjp(eqn: JaxprEqn) -> list[ClosedJaxpr]:
    """The jaxprs of a `custom_vjp` call's forward and backward passes."""
    fixed = eqn.params["num_consts"]

    def linearised(x: list[Array]) -> tuple[list[Array], Callable[..., object], list[Array]]:
        floats = _floats(x[fixed:], eqn.invars[fixed:])
        return jax.vjp(_of_floats(eqn, x, fixed), *floats, has_aux=True)

    types = _types(eqn.invars)
    cotangents = [t.to_tangent_aval() for t in _floats(_types(eqn.outvars), eqn.outvars)]
    return [
        jax.make_jaxpr(lambda x: linearised(x)[2])(types),
        jax.make_jaxpr(lambda x, back: linearised(x)[1](back))(types, cotangents),
    ]


def _pin_vjp(eqn: JaxprEqn, forward: ClosedJaxpr, backward: ClosedJaxpr) -> JaxprEqn:
    """The equation, with those jaxprs as its rule."""
    fixed = eqn.params["num_consts"]

    def back(x: Sequence[Array], cotangents: Sequence[Array]) -> tuple[Array | None, ...]:
        floats = jaxpr_as_fun(backward)(*x, *_floats(cotangents, eqn.outvars))
        return *[None] * fixed, *_merged(floats, [None] * len(x[fixed:]), eqn.invars[fixed:])

    call = jax.custom_vjp(_body(eqn))
    call.defvjp(lambda *x: (jaxpr_as_fun(forward)(*x), x), back)
    return _with_rule_of(call, eqn, forward, backward)


def _trace_vmap(eqn: JaxprEqn) -> list[ClosedJaxpr]:
    """The jaxpr of a `custom_vmap` call's rule, for a batch of two."""
    fixed = len(eqn.invars) - eqn.params["in_tree"].children()[1].num_leaves

    def mapped(*x: Array) -> list[Array]:
        return jax.vmap(lambda *rest: as_function(eqn)(*x[:fixed], *rest))(
            *(jnp.stack([v, v]) for v in x[fixed:])
        )

    return [jax.make_jaxpr(mapped)(*_types(eqn.invars))]


class RuleKind(NamedTuple):
    """How to find, trace and replace the rule of one primitive."""

    lazy: tuple[str, ...]  # the parameters that hold the rule: new objects in each trace
    source: Callable[[JaxprEqn], str]
    trace: Callable[[JaxprEqn], list[ClosedJaxpr]]
    pin: Callable[..., JaxprEqn]  # the equation, with the traces as its rule


RULE_KINDS = {
    "custom_jvp_call": RuleKind(
        ("jvp_jaxpr_fun",),
        lambda e: _source_location(e.params.get("jvp_jaxpr_fun")),
        _trace_jvp,
        _pin_jvp,
    ),
    "custom_vjp_call": RuleKind(
        ("fwd_jaxpr_thunk", "bwd", "out_trees"),
        lambda e: _source_location(e.params.get("bwd")),
        _trace_vjp,
        _pin_vjp,
    ),
    # A batching rule is traced anew for each size of batch, so it is compared but not replaced.
    "custom_vmap_call": RuleKind(
        ("rule",), lambda e: _source_location(e.params.get("rule")), _trace_vmap, lambda e, _: e
    ),
}
