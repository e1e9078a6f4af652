"""Entering the calls, loops and branches of a jaxpr, and running it with an observer at its
switches.

Relies on: the parameters in which primitives keep their jaxprs, and the `to_lojax` method of
JAX's high-level primitives. A break shows in `tests/jax/test_continuity.py`.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsim._jax import control, custom_rules, manual_axes
from jaxsim._jax.continuity import Switch, has_dtype, name_of, switch_of
from jaxsim._jax.override_jvp import with_derivative_of

S = TypeVar("S")
Body: TypeAlias = Jaxpr | ClosedJaxpr
# The path to an equation: its index in each jaxpr around it, with that jaxpr's index between.
Place: TypeAlias = tuple[int, ...]
Places: TypeAlias = frozenset[Place]
# From its state, a switch and the operation's results, to a new state and the results to
# go on with.
Observer = Callable[[S, Switch, list[Array]], tuple[S, list[Array]]]

# Each primitive that calls one jaxpr on its operands, and the parameter that holds it.
CALLS = {
    **dict.fromkeys(["jit", "pjit", "remat2", "checkpoint", "composite"], "jaxpr"),
    **dict.fromkeys(
        ["closed_call", "core_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"],
        "call_jaxpr",
    ),
    "custom_vmap_call": "call",
}
_HIGH_LEVEL = "call_hi_primitive"


def bodies(eqn: JaxprEqn) -> list[Body]:
    """The jaxprs that a call, a loop or a branch runs."""
    name = name_of(eqn)
    params = eqn.params
    if name == "cond":
        return list(params["branches"])
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == _HIGH_LEVEL:
        expand = functools.partial(eqn.primitive.to_lojax, **params)
        return [jax.make_jaxpr(expand)(*(v.aval for v in eqn.invars))]
    holder = "jaxpr" if name == "scan" else CALLS.get(name)
    return [params[holder]] if holder in params else []


def inner_jaxprs(eqn: JaxprEqn) -> list[Body]:
    """`bodies`, or for any other primitive the jaxprs among its parameters."""
    return bodies(eqn) or [v for v in jax.tree.leaves(eqn.params) if isinstance(v, Body)]


def equations(body: Body, skip: Callable[[JaxprEqn], bool] = lambda _: False) -> Iterator[JaxprEqn]:
    """Every equation at any depth, without entering the calls for which `skip` holds."""
    for eqn in body.eqns:
        yield eqn
        for inner in () if skip(eqn) else inner_jaxprs(eqn):
            yield from equations(inner, skip)


def function_name(eqn: JaxprEqn) -> str:
    """The name of the function that a call runs."""
    if eqn.primitive.name == _HIGH_LEVEL:
        return type(eqn.params["_prim"]).__name__
    return str(eqn.params.get("name", ""))


def has_custom_derivative(eqn: JaxprEqn) -> bool:
    """Whether a call has a custom JVP or VJP, or is a high-level primitive of the user's."""
    name = eqn.primitive.name
    if name != _HIGH_LEVEL:
        return name in ("custom_jvp_call", "custom_vjp_call")
    is_users = not type(eqn.params["_prim"]).__module__.startswith("jax.")
    return is_users or function_name(eqn).startswith("Custom")


def while_operands(eqn: JaxprEqn, inputs: Sequence[S]) -> tuple[list[S], list[S], list[S]]:
    """The constants of a loop's test and of its body, and the carry."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return list(inputs[:first]), list(inputs[first:second]), list(inputs[second:])


def _is_surrogate(eqn: JaxprEqn, body: Body, inputs: list[Array]) -> Array:
    """Whether a custom derivative differs here from that of the code that it stands for.

    That of a straight-through estimator or a bisection does. It stands in for the code's jumps.
    """
    kind = custom_rules.RULE_KINDS.get(eqn.primitive.name)
    if kind and custom_rules.is_stateless(kind.source(eqn)):
        return jnp.zeros((), bool)
    inputs = lax.stop_gradient(list(map(jnp.asarray, inputs)))
    fixed = eqn.params.get("num_consts", 0)

    def total(call: Callable[..., list[Array]], shift: Array) -> Array:
        shifted = [
            x + (shift / (i + 1)).astype(x.dtype)
            if i >= fixed and has_dtype(v, jnp.floating)
            else x
            for i, (x, v) in enumerate(zip(inputs, eqn.invars, strict=True))
        ]
        pairs = zip(call(*shifted), eqn.outvars, strict=True)
        floats = (y.sum().astype(shift.dtype) for y, v in pairs if has_dtype(v, jnp.floating))
        return sum(floats, 0 * shift)

    plain = functools.partial(
        jax.core.eval_jaxpr, custom_rules.open_jaxpr(body), getattr(body, "consts", [])
    )
    is_reverse = "vjp" in (eqn.primitive.name + function_name(eqn)).lower()
    by_rule = (jax.grad if is_reverse else jax.jacfwd)(total, 1)(
        custom_rules.as_function(eqn), jnp.zeros(())
    )
    try:
        by_code = jax.jacfwd(total, 1)(plain, jnp.zeros(()))
    except (NotImplementedError, TypeError, ValueError):  # the code has no derivative of its own
        return by_rule != 0
    return abs(by_rule - by_code) > 0.01 * (abs(by_rule) + abs(by_code))


class _Walker(Generic[S]):
    """Evaluates a jaxpr, entering only the calls that hold one of the switches at `places`."""

    def __init__(self, places: Places, observer: Observer[S]) -> None:
        self.places = places
        self.enclosing = {place[:depth] for place in places for depth in range(1, len(place))}
        self.observer = observer

    def run(
        self, body: Body, place: Place, state: S, arguments: Sequence[Array]
    ) -> tuple[S, list[Array]]:
        """The observer's new state and the results of one jaxpr, which lies at `place`."""
        jaxpr = custom_rules.open_jaxpr(body)
        given = [*getattr(body, "consts", ()), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atoms: Sequence[Var | Literal]) -> list[Array]:
            return [v.val if isinstance(v, Literal) else known[v] for v in atoms]

        for i, eqn in enumerate(jaxpr.eqns):
            here = (*place, i)
            inputs = read(eqn.invars)
            if here in self.enclosing:
                state, results = self._enter(eqn, here, state, inputs)
            else:
                results = custom_rules.as_function(eqn)(*inputs)
            if here in self.places:
                state, results = self.observer(state, switch_of(eqn, inputs, results), results)
            known.update(zip(eqn.outvars, results, strict=True))
        return state, [jnp.asarray(v) for v in read(jaxpr.outvars)]

    def _enter(
        self, eqn: JaxprEqn, place: Place, state: S, inputs: list[Array]
    ) -> tuple[S, list[Array]]:
        """`run`, for an equation that is a call, a loop or a branch."""
        name = eqn.primitive.name
        inner = bodies(eqn)
        runs = [functools.partial(self.run, body, (*place, j)) for j, body in enumerate(inner)]
        if name == "cond":
            return control.switch(
                inputs[0], [functools.partial(run, state, inputs[1:]) for run in runs]
            )
        if name == "while":
            for_test, for_body, first = while_operands(eqn, inputs)

            def tested(state: S, carry: list[Array]) -> tuple[S, list[Array], Array]:
                state, (going,) = runs[0](state, for_test + carry)
                return state, carry, going

            return lax.while_loop(
                lambda carry: carry[2],
                lambda carry: tested(*runs[1](carry[0], for_body + carry[1])),
                tested(state, first),
            )[:2]
        if name == "scan":
            fixed, count = custom_rules.scan_counts(eqn)

            def step(
                carry: tuple[S, list[Array]], x: list[Array]
            ) -> tuple[tuple[S, list[Array]], list[Array]]:
                state, results = runs[0](carry[0], [*inputs[:fixed], *carry[1], *x])
                return (state, results[:count]), results[count:]

            start = (state, inputs[fixed : fixed + count])
            xs = inputs[fixed + count :]
            length, reverse = eqn.params["length"], eqn.params["reverse"]
            (state, last), stacked = lax.scan(step, start, xs, length, reverse)
            return state, last + stacked
        entered = runs[0](state, inputs)
        if not has_custom_derivative(eqn):
            return entered
        ruled = custom_rules.as_function(eqn)(*inputs)
        skip = functools.partial(jnp.where, _is_surrogate(eqn, inner[0], inputs))
        state, results = jax.tree.map(skip, (state, ruled), entered)
        return state, list(map(with_derivative_of, results, ruled))


def observed(
    jaxpr: Jaxpr, places: Places, observer: Observer[S], state: S, inputs: Sequence[Array]
) -> tuple[S, list[Array]]:
    """The observer's last state, after the switches at these places, and the program's results."""
    structure = jax.tree.structure((state, [0] * len(jaxpr.outvars)))

    def run(*values: Array) -> list[Array]:
        return jax.tree.leaves(_Walker(places, observer).run(jaxpr, (), state, values))

    types = [v.aval for v in jaxpr.invars]
    return jax.tree.unflatten(structure, manual_axes.as_traced(run, types, inputs))
