"""Data-flow analysis of a jaxpr: the discontinuities that its random and active inputs reach.

What reaches a result only through `stop_gradient` does not count.

Relies on: `walker.py` and `continuity.py`. A break shows in `tests/jax/test_continuity.py`.
"""

import collections
import functools
from collections.abc import Container, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxsim._jax import continuity, custom_rules, walker
from jaxsim._jax.continuity import name_of
from jaxsim._jax.programs import Program
from jaxsim._jax.walker import Place, Places

_Node: TypeAlias = tuple[Place, Hashable]

# Functions of JAX's that are continuous, though they hold bit operations or singular vectors.
_CONTINUOUS_FUNCTIONS = ("ldexp", "Ldexp", "_pinv", "_lstsq")
# The walker cannot enter these, so they are known only if all that is inside them is continuous.
_CONTAINERS = ("shard_map", "custom_partitioning", "reduce", "reduce_window")


class _Equation(NamedTuple):
    place: Place
    eqn: JaxprEqn
    callers: tuple[JaxprEqn, ...]  # the calls, loops and branches around it
    is_ours: bool  # whether it is inside a function of jaxsim's


def _is_ours(eqn: JaxprEqn) -> bool:
    """Whether an equation calls one of jaxsim's own functions."""
    if (kind := custom_rules.RULE_KINDS.get(eqn.primitive.name)) is None:
        return custom_rules.library_of_call(eqn) == "jaxsim"
    return (
        custom_rules.is_stateless(kind.source(eqn))
        and custom_rules.library_of(kind.source(eqn)) == "jaxsim"
    )


def _is_known_continuous_call(eqn: JaxprEqn) -> bool:
    """Our own custom derivatives are those of identities and elementary functions."""
    if walker.function_name(eqn) in _CONTINUOUS_FUNCTIONS:
        return eqn.primitive.name != "jit" or custom_rules.library_of_call(eqn) == "jax"
    return eqn.primitive.name == "custom_jvp_call" and _is_ours(eqn)


def _is_loop_of_a_solver(equation: _Equation) -> bool:
    """Whether it is a `while_loop` under a custom derivative, which stands in for the loop's tests."""
    is_loop = equation.eqn.primitive.name == "while"
    return is_loop and any(map(walker.has_custom_derivative, equation.callers))


class _Graph:
    """Which values depend on which. Each call of a shared function has nodes of its own."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.later: dict[_Node, list[_Node]] = collections.defaultdict(list)
        self.earlier: dict[_Node, list[_Node]] = collections.defaultdict(list)
        self.floats: set[_Node] = set()
        self.equations: list[_Equation] = []  # those that are not entered
        self.calls_of_ours: list[_Equation] = []
        self.inputs, self.outputs = self._add(jaxpr, (), (), False)

    def nodes(self, place: Place, atoms: Iterable[Var | Literal]) -> list[_Node]:
        """The graph's nodes for these variables of the jaxpr at `place`."""
        found: list[_Node] = []
        for atom in atoms:
            found.append((place, atom if isinstance(atom, Var) else id(atom)))
            if continuity.has_dtype(atom, jnp.inexact):
                self.floats.add(found[-1])
        return found

    def _link(self, sources: Sequence[_Node], targets: Sequence[_Node], paired: bool) -> None:
        """Add edges: one to one if `paired`, and else from every source to every target."""
        every = ((a, b) for a in sources for b in targets)
        for a, b in zip(sources, targets, strict=True) if paired else every:
            self.later[a].append(b)
            self.earlier[b].append(a)

    def _add(
        self, jaxpr: Jaxpr, place: Place, callers: tuple[JaxprEqn, ...], is_ours: bool
    ) -> tuple[list[_Node], list[_Node]]:
        """Add a jaxpr and all that it calls. Returns the nodes of its inputs and of its outputs."""
        for i, eqn in enumerate(jaxpr.eqns):
            name = name_of(eqn)
            here = _Equation((*place, i), eqn, callers, is_ours)
            inputs, results = self.nodes(place, eqn.invars), self.nodes(place, eqn.outvars)
            if _is_ours(eqn):
                self.calls_of_ours.append(here)
            if _is_known_continuous_call(eqn) or _is_loop_of_a_solver(here):
                self._link(inputs, results, False)
                continue
            ruled = walker.has_custom_derivative(eqn)
            inside = (*callers, eqn), is_ours or _is_ours(eqn)
            inner = [
                self._add(custom_rules.open_jaxpr(body), (*place, i, j), *inside)
                for j, body in enumerate(walker.bodies(eqn))
            ]
            if name == "while":
                for_test, for_body, carry = walker.while_operands(eqn, inputs)
                self._link(carry, results, True)
                self._link(for_test + results, inner[0][0], True)
                self._link(for_body + results, inner[1][0], True)
                self._link(inner[1][1], results, True)
                self._link(inner[0][1], results, False)
            elif inner:
                for arguments, values in inner:
                    self._link(inputs[name == "cond" :], arguments, True)
                    self._link(values, results, True)
                if name == "cond" or ruled:
                    self._link(inputs if ruled else inputs[:1], results, False)
                if name == "scan":
                    fixed, count = custom_rules.scan_counts(eqn)
                    self._link(values[:count], arguments[fixed : fixed + count], True)
            else:
                self.equations.append(here)
                # Forward only: randomness flows through, but the search that found the value is unused.
                if name == "step_function":
                    self.later[inputs.pop(0)] += results
                if name != "stop_gradient":
                    self._link(inputs, results, False)
        return self.nodes(place, jaxpr.invars), self.nodes(place, jaxpr.outvars)

    def results_of(self, names: Container[str]) -> list[_Node]:
        """The output nodes of every equation with one of these primitives."""
        chosen = (e for e in self.equations if name_of(e.eqn) in names)
        return [v for e in chosen for v in self.nodes(e.place[:-1], e.eqn.outvars)]

    def reached(
        self, starts: Iterable[_Node], *, backwards: bool = False, floats: bool = False
    ) -> set[_Node]:
        """The nodes that these reach, or with `backwards` depend on; with `floats`, through floats only."""
        links = self.earlier if backwards else self.later
        pending = list(starts)
        seen = set(pending)
        while pending:
            for node in links.get(pending.pop(), ()):
                if node not in seen and (not floats or node in self.floats):
                    seen.add(node)
                    pending.append(node)
        return seen

    def chosen(self, flags: Sequence[bool]) -> list[_Node]:
        """The input nodes whose flags are set."""
        return [v for v, flag in zip(self.inputs, flags, strict=True) if flag]

    def meets(self, nodes: set[_Node], equation: _Equation, atoms: Iterable[Var | Literal]) -> bool:
        """Whether any of these variables of an equation is among the nodes."""
        return not nodes.isdisjoint(self.nodes(equation.place[:-1], atoms))


_graph_of = functools.lru_cache(maxsize=16)(lambda program: _Graph(program.jaxpr))


class Discontinuities(NamedTuple):
    """The operations at which a program may jump as its random inputs vary."""

    switches: Places
    moving: Places  # the switches whose edges move with an active input
    names: str  # of those
    unknown: str  # the names of unknown operations that an active input reaches too
    unverified: str  # the same for those that are likely to be continuous


def _reads_only_the_sign(graph: _Graph, bitcast: _Equation) -> bool:
    """Whether all that is done with a float's bits is a shift that leaves its sign."""
    users = [e.eqn for e in graph.equations if bitcast.eqn.outvars[0] in e.eqn.invars]
    sign_bit = 8 * cast(ShapedArray, bitcast.eqn.outvars[0].aval).dtype.itemsize - 1
    return bool(users) and all(
        eqn.primitive.name.startswith("shift_right")
        and getattr(eqn.invars[1], "val", 0) == sign_bit
        for eqn in users
    )


def _unknown_results(graph: _Graph, equation: _Equation) -> Sequence[Var] | None:
    """The results that may jump in a way that is not known, or None for a known operation."""
    eqn = equation.eqn
    name = name_of(equation.eqn)
    if name in continuity.FACTORISATIONS:
        return [v for i, v in enumerate(eqn.outvars) if i not in continuity.FACTORISATIONS[name]]
    if name in _CONTAINERS:
        inner = (e for body in walker.inner_jaxprs(eqn) for e in walker.equations(body))
        known = all(continuity.is_continuous(e) for e in inner if not walker.bodies(e))
    elif name == "bitcast_convert_type":
        if equation.is_ours or any(map(custom_rules.is_special_function, (*equation.callers, eqn))):
            return []  # special functions split floats into parts, and put them together again
        known = _reads_only_the_sign(graph, equation)
    else:
        known = continuity.is_known(eqn)
    return None if known else eqn.outvars


@functools.lru_cache(maxsize=64)
def discontinuities_of(
    program: Program, is_random: tuple[bool, ...], is_active: tuple[bool, ...]
) -> Discontinuities:
    """The flags are for each of the program's constants, and then each of its arguments."""
    graph = _graph_of(program)
    used = graph.reached(graph.outputs, backwards=True)
    random = graph.reached(graph.chosen(is_random))
    active = graph.reached(graph.chosen(is_active), floats=True)
    maybe_nan = graph.reached(
        random.intersection(graph.results_of(continuity.PARTIAL)), floats=True
    )

    def upstream_of(chosen: Iterable[_Equation]) -> set[_Node]:
        operands = (graph.nodes(e.place[:-1], continuity.deciding_operands(e.eqn)) for e in chosen)
        return graph.reached(
            (v for of_equation in operands for v in of_equation), backwards=True, floats=True
        )

    # A pole is a jump once something bounds it, as in arctan(1 / x). So is x / abs(x).
    in_denominators = upstream_of(e for e in graph.equations if continuity.has_pole(e.eqn))
    bounded = upstream_of(
        e
        for e in graph.equations
        if name_of(e.eqn) in continuity.SATURATING
        or (continuity.jumping_results(e.eqn) and not continuity.tests_for_a_number(e.eqn))
    )
    switches = set()
    moving = {}
    unknown: dict[str, bool] = {}  # whether each is likely to be continuous
    for e in graph.equations:
        eqn = e.eqn
        name = name_of(e.eqn)
        operands = continuity.deciding_operands(eqn)
        if (doubtful := _unknown_results(graph, e)) is not None:
            matters = bool(eqn.effects) or graph.meets(used, e, doubtful)
            if (
                matters
                and graph.meets(random, e, eqn.invars)
                and graph.meets(active, e, eqn.invars)
            ):
                likely = (
                    any(map(walker.has_custom_derivative, e.callers))
                    or name in continuity.FACTORISATIONS
                )
                unknown[name] = likely and unknown.get(name, True)
            continue
        results = continuity.jumping_results(eqn)
        if not e.is_ours and (
            (continuity.has_pole(eqn) and graph.meets(bounded, e, eqn.outvars))
            or (
                name == "abs"
                and continuity.has_dtype(eqn.invars[0], jnp.floating)
                and graph.meets(in_denominators, e, eqn.outvars)
            )
        ):
            results = eqn.outvars
        if not (graph.meets(used, e, results) and graph.meets(random, e, operands)):
            continue
        if continuity.tests_for_a_number(eqn) and not graph.meets(maybe_nan, e, operands):
            continue
        switches.add(e.place)
        if graph.meets(active, e, operands):
            moving[e.place] = (continuity.SWITCHES | continuity.POLES).get(name, name)
    return Discontinuities(
        frozenset(switches),
        frozenset(moving),
        " or ".join(dict.fromkeys(moving.values())),
        " and ".join(name for name, likely in unknown.items() if not likely),
        " and ".join(name for name, likely in unknown.items() if likely),
    )


def inputs_reaching_a_kink(program: Program) -> list[bool]:
    """For each constant and then each argument, whether it reaches an operation that is not smooth."""
    graph = _graph_of(program)
    rough = graph.results_of(continuity.KINKS)
    for e in graph.equations:
        rough += graph.nodes(e.place[:-1], continuity.jumping_results(e.eqn))
    earlier = graph.reached(rough, backwards=True)
    return [v in earlier for v in graph.inputs]


def stops_a_gradient(program: Program, is_active: Sequence[bool]) -> bool:
    """Whether the user's code applies `stop_gradient` to something that an active input reaches.

    The shift by the largest element in `softmax` and `logsumexp` changes no derivative.
    """
    graph = _graph_of(program)
    shifts = graph.reached(graph.results_of(["reduce_max"]), floats=True)
    active = graph.reached(graph.chosen(is_active), floats=True) - shifts
    return any(
        name_of(e.eqn) == "stop_gradient" and not e.is_ours and graph.meets(active, e, e.eqn.invars)
        for e in graph.equations
    )


def inputs_in_tables(program: Program) -> list[bool]:
    """For each input, whether it goes straight into a call of jaxsim's that takes a closed-over
    array.

    It may then be one field of a table, which is not valid once that field alone has changed.
    """
    graph = _graph_of(program)
    constants = program.jaxpr.invars[: len(graph.inputs) - len(program.arguments)]
    arrays = {v for v in constants if getattr(v.aval, "ndim", 0)}
    calls = ({v for v in e.eqn.invars if isinstance(v, Var)} for e in graph.calls_of_ours)
    fields = {v for operands in calls if operands & arrays for v in operands}
    return [v in fields for v in program.jaxpr.invars]


def moves_a_discrete_draw(
    program: Program, is_random: tuple[bool, ...], is_active: tuple[bool, ...]
) -> bool:
    """Whether an active input has a say in a random integer, or in a comparison of random values.

    It looks past the `stop_gradient` inside a called function, by which a sampler hides that.
    """
    graph = _graph_of(program)
    random = graph.reached(graph.chosen(is_random))
    floats = graph.reached(graph.chosen(is_active), floats=True)
    active = graph.reached(graph.chosen(is_active))
    hidden: set[_Node] = set()
    for e in graph.equations:
        if (
            e.callers
            and name_of(e.eqn) == "stop_gradient"
            and graph.meets(floats | hidden, e, e.eqn.invars)
        ):
            results = graph.nodes(e.place[:-1], e.eqn.outvars)
            hidden |= graph.reached(results, floats=True)
            active |= graph.reached(results)
    drawn = random & active & graph.reached(graph.outputs, backwards=True)

    def decides(e: _Equation) -> bool:
        integers = [v for v in e.eqn.outvars if continuity.has_dtype(v, jnp.integer)]
        compares = bool(continuity.jumping_results(e.eqn)) and graph.meets(hidden, e, e.eqn.invars)
        return graph.meets(drawn, e, e.eqn.outvars if compares else integers)

    return any(map(decides, graph.equations))
