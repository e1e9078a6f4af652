"""The operations at which a program may jump, and a run of it that shows each to an observer.

A *switch* is a comparison, a rounding or a choice of index: something with a whole-number outcome
that depends on floats. A function with a custom derivative is taken at its word and not entered,
and what reaches a result only through `stop_gradient` does not count.

Relies on: the names of primitives, and the parameters in which calls, loops and branches keep their
programs. A break shows in `tests/estimate/test_jumps.py`.
"""

import collections
import functools
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsim._jax import control, rules, varying
from jaxsim._jax.programs import Program

S = TypeVar("S")
# An equation's place: its number in each program around it, with that program's number between.
_Place = tuple[int, ...]
Places = frozenset[_Place]
_Node = tuple[_Place, Hashable]

_COMPARISONS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_NAMES = {
    **{name: f"the comparison {sign}" for name, sign in _COMPARISONS.items()},
    **dict.fromkeys(("lt_to", "le_to", "eq_to"), "searchsorted"),
    **{name: name for name in ("floor", "ceil", "round", "sign", "argmax", "argmin", "top_k")},
    "is_finite": "isfinite",
    "rem": "%",
    "sort": "argsort",
    "atan2": "arctan2",
    "convert_element_type": "a cast to integers",
    "bitcast_convert_type": "signbit",
}
# These turn ordinary numbers into NaN or infinity, from some edge on.
_PARTIAL = (
    "log",
    "log1p",
    "sqrt",
    "rsqrt",
    "pow",
    "asin",
    "acos",
    "acosh",
    "atanh",
    "erf_inv",
    "exp",
)
_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat2", "remat", "checkpoint")


class Switch(NamedTuple):
    outcome: Array  # integers, with the shape of the operation's results
    # From the outcomes on two sides of a change, to a float that is constant where it happens.
    margin: Callable[[Array, Array], Array]


# It takes its state, a switch and the operation's results. It may give other results back.
Observer = Callable[[S, Switch, list[Array]], tuple[S, list[Array]]]


def _aval(atom: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def _is_float(atom: Var | Literal) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(_aval(atom).dtype, jnp.floating)


def _tests_for_a_number(step: JaxprEqn) -> bool:
    """Whether it is a test for NaN or infinity, which has no edge of its own."""
    name, inputs = step.primitive.name, step.invars
    infinite = (isinstance(v, Literal) and np.isinf(v.val).all() for v in inputs)
    return name == "is_finite" or (
        name in _COMPARISONS and (any(infinite) or inputs[0] is inputs[1])
    )


def _jumping_results(step: JaxprEqn) -> Sequence[Var]:
    """Those of an equation's results that can jump."""
    name = step.primitive.name
    if name not in _NAMES or not _is_float(step.invars[0]) or not _aval(step.outvars[0]).size:
        return []
    if name in ("sort", "top_k"):
        return step.outvars[1:]
    if name.endswith("convert_type") or name == "convert_element_type":
        result = _aval(step.outvars[0])
        whole = not jnp.issubdtype(result.dtype, jnp.inexact)
        return step.outvars if whole and result.shape == _aval(step.invars[0]).shape else []
    return step.outvars


def _switch(step: JaxprEqn, inputs: list[Array], results: list[Array]) -> Switch:
    name, x = step.primitive.name, jnp.asarray(inputs[0])
    if name in ("argmax", "argmin", "sort", "top_k"):
        if name == "sort":
            axis = step.params["dimension"]
            outcome = jnp.argsort(lax.stop_gradient(x), axis)
        else:
            axis = step.params.get("axes", (step.params.get("axis", -1),))[0]
            outcome = results[-1]

        def at(index: Array) -> Array:
            index = index if name in ("sort", "top_k") else jnp.expand_dims(index, axis)
            return jnp.take_along_axis(x, index, axis).reshape(outcome.shape)

        return Switch(outcome.astype(np.int32), lambda before, after: at(after) - at(before))
    outcome, margin = results[0], x
    if _tests_for_a_number(step):  # on the finite side, its levels run along the edge
        x = x if isinstance(step.invars[0], Var) else inputs[1]
        margin = jnp.where(jnp.isfinite(x), x * 2.0**-20, np.nan)
    elif name == "rem":
        margin = x / inputs[1]
        outcome = jnp.trunc(margin)
    elif name in ("atan2", "bitcast_convert_type"):
        outcome = x < 0
    elif len(inputs) > 1:
        margin = x - inputs[1]
    shape = results[0].shape
    outcome = jnp.broadcast_to(lax.stop_gradient(outcome).astype(np.int32), shape)
    return Switch(outcome, lambda *_: jnp.broadcast_to(margin, shape))


def _bodies(step: JaxprEqn) -> list[Jaxpr | ClosedJaxpr]:
    name, params = step.primitive.name, step.params
    if name == "cond":
        return list(params["branches"])
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return [params.get("jaxpr") or params["call_jaxpr"]] if name in (*_CALLS, "scan") else []


def _while_parts(step: JaxprEqn, inputs: Sequence[S]) -> tuple[list[S], list[S], list[S]]:
    """The constants of a loop's test and of its body, and what is carried."""
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    return list(inputs[:first]), list(inputs[first:second]), list(inputs[second:])


class _Graph:
    """Which values depend on which. Each call of a shared function has its own."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.later: dict[_Node, list[_Node]] = collections.defaultdict(list)
        self.earlier: dict[_Node, list[_Node]] = collections.defaultdict(list)
        self.steps: list[tuple[_Place, JaxprEqn]] = []
        self.floats: set[_Node] = set()
        self._add(jaxpr, ())

    def nodes(self, place: _Place, atoms: Iterable[Var | Literal]) -> list[_Node]:
        found: list[_Node] = []
        for atom in atoms:
            found.append((place, atom if isinstance(atom, Var) else id(atom)))
            if _is_float(atom):
                self.floats.add(found[-1])
        return found

    def _link(self, sources: Sequence[_Node], targets: Sequence[_Node], paired: bool) -> None:
        every = ((a, b) for a in sources for b in targets)
        for a, b in zip(sources, targets, strict=True) if paired else every:
            self.later[a].append(b)
            self.earlier[b].append(a)

    def _add(self, jaxpr: Jaxpr, place: _Place) -> tuple[list[_Node], list[_Node]]:
        for i, step in enumerate(jaxpr.eqns):
            name = step.primitive.name
            inputs, results = self.nodes(place, step.invars), self.nodes(place, step.outvars)
            inner = [
                self._add(rules.open_jaxpr(b), (*place, i, j)) for j, b in enumerate(_bodies(step))
            ]
            if name == "while":
                for_test, for_body, carried = _while_parts(step, inputs)
                self._link(carried, results, True)
                self._link(for_test + results, inner[0][0], True)
                self._link(for_body + results, inner[1][0], True)
                self._link(inner[1][1], results, True)
                self._link(inner[0][1], results, False)
            elif inner:
                for arguments, values in inner:
                    self._link(inputs[name == "cond" :], arguments, True)
                    self._link(values, results, True)
                if name == "cond":
                    self._link(inputs[:1], results, False)
                if name == "scan":
                    fixed, count = rules.scan_counts(step)
                    self._link(values[:count], arguments[fixed : fixed + count], True)
            elif name != "stop_gradient":
                self._link(inputs, results, False)
            self.steps.append(((*place, i), step))
        return self.nodes(place, jaxpr.invars), self.nodes(place, jaxpr.outvars)

    def results_of(self, names: Container[str]) -> list[_Node]:
        chosen = ((place, step) for place, step in self.steps if step.primitive.name in names)
        return [v for place, step in chosen for v in self.nodes(place[:-1], step.outvars)]

    def reached(
        self, starts: Iterable[_Node], *, backwards: bool = False, floats: bool = False
    ) -> set[_Node]:
        links, pending = self.earlier if backwards else self.later, list(starts)
        seen = set(pending)
        while pending:
            for node in links.get(pending.pop(), ()):
                if node not in seen and (not floats or node in self.floats):
                    seen.add(node)
                    pending.append(node)
        return seen


class Switches(NamedTuple):
    """Those of a program that random inputs can flip."""

    places: Places
    moving: Places  # those whose edges a derivative may move
    names: str  # of the moving ones


@functools.lru_cache(maxsize=64)
def switches_of(program: Program, random: tuple[bool, ...], moves: tuple[bool, ...]) -> Switches:
    """The flags are for each of the program's constants, and then each of its arguments."""
    graph = _Graph(program.jaxpr)
    inputs = graph.nodes((), program.jaxpr.invars)
    used = graph.reached(graph.nodes((), program.jaxpr.outvars), backwards=True)
    flipped = graph.reached(v for v, flag in zip(inputs, random, strict=True) if flag)
    moved = graph.reached((v for v, flag in zip(inputs, moves, strict=True) if flag), floats=True)
    places, moving = set(), {}
    partial = graph.reached(flipped.intersection(graph.results_of(_PARTIAL)), floats=True)
    for place, step in graph.steps:
        operands = graph.nodes(place[:-1], step.invars[: step.params.get("num_keys", 2)])
        if not operands or (_tests_for_a_number(step) and partial.isdisjoint(operands)):
            continue
        results = graph.nodes(place[:-1], _jumping_results(step))
        if not (flipped.isdisjoint(operands) or used.isdisjoint(results)):
            places.add(place)
            if not moved.isdisjoint(operands):
                moving[place] = _NAMES[step.primitive.name]
    names = " or ".join(dict.fromkeys(moving.values()))
    return Switches(frozenset(places), frozenset(moving), names)


def inputs_reaching(program: Program, names: Container[str]) -> list[bool]:
    """For each constant and then each argument, whether it reaches one of these operations."""
    graph = _Graph(program.jaxpr)
    earlier = graph.reached(graph.results_of(names), backwards=True)
    return [v in earlier for v in graph.nodes((), program.jaxpr.invars)]


class _Run(Generic[S]):
    def __init__(self, places: Places, observer: Observer[S]) -> None:
        self.places = places
        self.around = {place[:depth] for place in places for depth in range(1, len(place))}
        self.observer = observer

    def through(
        self, body: Jaxpr | ClosedJaxpr, place: _Place, state: S, arguments: Sequence[Array]
    ) -> tuple[S, list[Array]]:
        jaxpr = rules.open_jaxpr(body)
        given = [*getattr(body, "consts", ()), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atoms: Sequence[Var | Literal]) -> list[Array]:
            return [v.val if isinstance(v, Literal) else known[v] for v in atoms]

        for i, step in enumerate(jaxpr.eqns):
            here, inputs = (*place, i), read(step.invars)
            if here in self.around:
                state, results = self._inside(step, here, state, inputs)
            else:
                results = rules.alone(step)(*inputs)
            if here in self.places:
                state, results = self.observer(state, _switch(step, inputs, results), results)
            known.update(zip(step.outvars, results, strict=True))
        return state, [jnp.asarray(v) for v in read(jaxpr.outvars)]

    def _inside(
        self, step: JaxprEqn, place: _Place, state: S, inputs: list[Array]
    ) -> tuple[S, list[Array]]:
        name = step.primitive.name
        runs = [
            functools.partial(self.through, b, (*place, j)) for j, b in enumerate(_bodies(step))
        ]
        if name == "cond":
            return control.choose(
                inputs[0], [functools.partial(r, state, inputs[1:]) for r in runs]
            )
        if name == "while":
            for_test, for_body, first = _while_parts(step, inputs)

            def tested(state: S, carried: list[Array]) -> tuple[S, list[Array], Array]:
                state, (going,) = runs[0](state, for_test + carried)
                return state, carried, going

            return lax.while_loop(
                lambda carry: carry[2],
                lambda carry: tested(*runs[1](carry[0], for_body + carry[1])),
                tested(state, first),
            )[:2]
        if name != "scan":
            return runs[0](state, inputs)
        fixed, count = rules.scan_counts(step)

        def each(
            carry: tuple[S, list[Array]], x: list[Array]
        ) -> tuple[tuple[S, list[Array]], list[Array]]:
            state, results = runs[0](carry[0], [*inputs[:fixed], *carry[1], *x])
            return (state, results[:count]), results[count:]

        (state, last), stacked = lax.scan(
            each,
            (state, inputs[fixed : fixed + count]),
            inputs[fixed + count :],
            step.params["length"],
            step.params["reverse"],
        )
        return state, last + stacked


def observed(
    program: Program,
    places: Places,
    observer: Observer[S],
    state: S,
    inputs: Sequence[Array],
) -> tuple[S, list[Array]]:
    """The observer's last state, after the switches at these places, and the program's results."""
    structure = jax.tree.structure((state, [0] * len(program.results)))

    def run(*values: Array) -> list[Array]:
        return jax.tree.leaves(_Run(places, observer).through(program.jaxpr, (), state, values))

    types = [v.aval for v in program.jaxpr.invars]
    return jax.tree.unflatten(structure, varying.as_traced(run, types, inputs))
