"""Snapshots of traced functions, which are equal only if they compute the same thing.

Relies on: the fields and `replace` methods of jaxprs and their equations, and on an equation
keeping the programs that it calls in its parameters. Any other parameter is compared with `==`, or
else by identity, so an unknown one costs a compilation and never gives a stale result.
A break shows in `tests/jax/test_programs.py`.
"""

import copy
import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, NoReturn, TypeVar

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsim._jax import custom_rules, manual_axes
from jaxsim._jax.literals import lift_floats
from jaxsim._jax.tracing import under_trace, without_derivative
from jaxsim._jax.walker import equations, inner_jaxprs

T = TypeVar("T")

# Custom rules are traced to at least the first of these orders of derivative, and from there until
# they only call themselves, or reach the second.
_ORDERS = (2, 3)
# For the cost of a program: a guess at the steps of a loop, and what reads little of its input.
_LOOP_STEPS = 32
_LOOK_UPS = ("gather", "dynamic_slice")


class _ByIdentity:
    """Equal to another for the same object. Holding the object keeps its `id` from reuse."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def _hashable(value: object) -> Hashable:
    """A hashable stand-in for a value: by equality if it can be hashed, and else by identity."""
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return type(value), value


def _digest(value: object) -> Hashable:
    """An array's type and a digest of its bytes."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return value.dtype, _digest(jax.random.key_data(value))
    if isinstance(value, Array) and not value.is_fully_addressable:
        return _ByIdentity(value)
    array = np.asarray(value)
    if array.dtype == object:
        return _ByIdentity(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if array.size == 1 else hashlib.sha256(data).digest()


def _copy_if_mutable(value: T) -> T:
    """A copy of the value if it is a mutable array, and else the value itself."""
    mutable = hasattr(value, "__array__") and not isinstance(value, Array | np.generic)
    return copy.deepcopy(value) if mutable else value


def _unchanged(new: Sequence[object], old: Sequence[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


class _Freezer(NamedTuple):
    """Freezes a jaxpr. Each method returns a part with its mutable constants copied and its custom
    rules traced, and a hashable key that is equal for parts that compute the same thing.
    """

    function: Hashable  # stands for whatever cannot be traced
    inside: tuple[Hashable, ...] = ()  # the calls whose rules are being traced

    def closed(self, closed: ClosedJaxpr) -> tuple[ClosedJaxpr, Hashable]:
        """Freeze a closed jaxpr, with its constants."""
        jaxpr, identity = self.open(closed.jaxpr)
        constants = [_copy_if_mutable(c) for c in closed.consts]
        if jaxpr is not closed.jaxpr or not _unchanged(constants, closed.consts):
            closed = closed.replace(jaxpr=jaxpr, consts=constants)
        return closed, (identity, *map(_digest, constants))

    def open(self, jaxpr: Jaxpr) -> tuple[Jaxpr, Hashable]:
        """Freeze a jaxpr. Its variables are numbered in order of appearance."""
        numbers: dict[Var, int] = {}

        def named(atoms: Sequence[Var | Literal]) -> Hashable:
            return tuple(
                (
                    _digest(v.val)
                    if isinstance(v, Literal)
                    else numbers.setdefault(v, len(numbers)),
                    v.aval,
                )
                for v in atoms
            )

        identity = [named(jaxpr.constvars), named(jaxpr.invars)]
        eqns = []
        for eqn in jaxpr.eqns:
            new, settings = self.eqn(eqn)
            eqns.append(new)
            identity.append((eqn.primitive, named(eqn.invars), named(eqn.outvars), settings))
        results = self.atoms(jaxpr.outvars)
        if not _unchanged([*eqns, *results], [*jaxpr.eqns, *jaxpr.outvars]):
            jaxpr = jaxpr.replace(eqns=eqns, outvars=results)
        return jaxpr, (*identity, named(results))

    def atoms(self, atoms: Sequence[Var | Literal]) -> list[Var | Literal]:
        """Copy any mutable literals."""
        return [
            Literal(value, v.aval)
            if isinstance(v, Literal) and (value := _copy_if_mutable(v.val)) is not v.val
            else v
            for v in atoms
        ]

    def eqn(self, eqn: JaxprEqn) -> tuple[JaxprEqn, Hashable]:
        """Freeze one equation's parameters, literals and custom rule."""
        kind = custom_rules.RULE_KINDS.get(eqn.primitive.name)
        params = dict(eqn.params)
        settings = []
        skipped = kind.lazy if kind else ()
        if eqn.primitive.name == "jaxsim_check":  # its `check_id` stands for its body
            skipped = ("call_jaxpr",)
        for name, value in eqn.params.items():
            if name not in skipped:
                params[name], setting = self.value(value)
                settings.append((name, setting))
        inputs = self.atoms(eqn.invars)
        if not _unchanged([*inputs, *params.values()], [*eqn.invars, *eqn.params.values()]):
            eqn = eqn.replace(invars=inputs, params=params)
        identity = (*settings, repr(eqn.ctx))
        return (eqn, identity) if kind is None else self.custom(kind, eqn, identity)

    def value(self, value: object) -> tuple[object, Hashable]:
        """Freeze one parameter of an equation."""
        if isinstance(value, ClosedJaxpr):
            return self.closed(value)
        if isinstance(value, Jaxpr):
            return self.open(value)
        if isinstance(value, tuple | list) and value:
            parts, identities = zip(*map(self.value, value), strict=True)
            if not _unchanged(parts, value):
                value = getattr(value, "_make", type(value))(parts)
            return value, (type(value).__name__, *identities)
        if isinstance(value, float | complex | np.generic | np.ndarray | Array):
            return _copy_if_mutable(value), _digest(value)
        return value, _hashable(value)

    def custom(
        self, kind: custom_rules.RuleKind, eqn: JaxprEqn, body: Hashable
    ) -> tuple[JaxprEqn, Hashable]:
        """Freeze a call that has a custom rule, which JAX would not trace until it is needed."""
        source = kind.source(eqn)
        call = (body, source)
        order = len(self.inside)
        if custom_rules.is_stateless(source) or (order >= _ORDERS[0] and call in self.inside):
            return eqn, call
        if order >= _ORDERS[1]:
            return eqn, (call, self.function)
        try:
            traced = kind.trace(eqn)
        except Exception:  # a rule may refuse, and then does so again if it is ever used
            return eqn, (call, self.function)
        deeper = self._replace(inside=(*self.inside, call))
        programs, identities = zip(*map(deeper.closed, traced), strict=True)
        return kind.pin(eqn, *programs), (call, *identities)


def _cost(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    """The sum over operations of their largest array's size, with loops unrolled."""
    total = 0
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if inner := inner_jaxprs(eqn):
            repeats = _LOOP_STEPS if name == "while" else eqn.params.get("length", 1)
            total += repeats * sum(map(_cost, inner))
        elif name in _LOOK_UPS:
            total += 1
        else:
            atoms = *eqn.invars, *eqn.outvars
            total += max((getattr(v.aval, "size", 1) for v in atoms), default=1)
    return total


def _from_a_trace(*arguments: object) -> NoReturn:
    """Stands in for the source of a function that closed over tracers, and refuses to be pickled."""
    raise pickle.PicklingError(
        "an object that holds a function must be built outside jit, vmap and grad to be pickled"
    )


class Program:
    """A frozen jaxpr of a user's function, whose inputs are its constants and then its arguments.

    It equals a fresh trace of the same computation, so `jit` compiles that once.
    """

    def __init__(
        self, bare: Jaxpr, constants: Sequence[object], function: Callable[..., object], floats: int
    ) -> None:
        """`bare` takes the constants, which may be tracers and are not kept, as its first inputs.

        The first `floats` of them were Python floats, in which there is no derivative.
        """
        self.floats = floats
        # Kept for pickling. A function that holds tracers is not, since caches would leak them.
        self.source = _from_a_trace if under_trace(constants) else function
        self._constants = len(constants)
        self._jaxpr, self._identity = _Freezer(_hashable(function)).open(bare)
        self._identity = self._identity, floats
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def with_constants(self, count: int) -> "Program":
        """The same program, with this many of its inputs counted as constants."""
        new = copy.copy(self)
        new._constants = count
        new._identity = (self._identity, count)
        return new

    @property
    def arguments(self) -> list[ShapedArray]:
        return [v.aval for v in self._jaxpr.invars[self._constants :]]  # type: ignore[misc]

    @property
    def results(self) -> list[ShapedArray]:
        return [v.aval for v in self._jaxpr.outvars]  # type: ignore[misc]

    def operations(self) -> Iterator[tuple[str, list[ShapedArray]]]:
        """The name and result types of each operation, at any depth."""
        for eqn in equations(self._jaxpr):
            yield eqn.primitive.name, [v.aval for v in eqn.outvars]  # type: ignore[misc]

    def cost(self) -> int:
        """Roughly how many array elements one call computes."""
        return _cost(self._jaxpr)

    def inputs_of(self, result: int) -> list[int]:
        """The constants and arguments, by their places, that a result may depend on."""
        needed = {v for v in self._jaxpr.outvars[result : result + 1] if isinstance(v, Var)}
        for eqn in reversed(self._jaxpr.eqns):
            if not needed.isdisjoint(eqn.outvars):
                needed |= {v for v in eqn.invars if isinstance(v, Var)}
        return [i for i, v in enumerate(self._jaxpr.invars) if v in needed]

    @property
    def jaxpr(self) -> Jaxpr:
        """Its inputs are the constants and then the arguments."""
        return self._jaxpr

    def __call__(self, *values: Array) -> list[Array]:
        """The results, from the constants and then the arguments."""
        return manual_axes.as_traced(
            lambda *v: jax.core.eval_jaxpr(self._jaxpr, [], *v),
            [v.aval for v in self._jaxpr.invars],
            [*without_derivative(values[: self.floats]), *values[self.floats :]],
        )


def _uncached(function: Callable[..., T]) -> Callable[..., T]:
    """JAX remembers a function's trace, and would miss a change in a global that it reads."""
    return lambda *arguments: function(*arguments)


def snapshot(
    function: Callable[..., object],
    points: Sequence[jax.ShapeDtypeStruct],
    source: Callable[..., object],
) -> tuple[Program, list[Array], jax.tree_util.PyTreeDef]:
    """A function's program, its constants, and the structure of its value.

    `source` is the user's function that `function` wraps. The constants are its Python floats, so
    that functions which differ only in those have one program, and then the arrays that it closes
    over.
    """
    closed, value = jax.make_jaxpr(_uncached(function), return_shape=True)(*points)
    if axes := manual_axes.axes_of(*closed.consts):  # its points will vary as its constants do
        examples = (manual_axes.vary(jax.numpy.zeros(p.shape, p.dtype), axes) for p in points)
        closed = jax.make_jaxpr(_uncached(function))(*examples)
    bare = custom_rules.without_constants(
        closed.jaxpr, [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    )
    bare, floats = lift_floats(bare)
    with jax.core.eval_context():
        arrays = [
            c if isinstance(c, Array) else jax.device_put(_copy_if_mutable(c))
            for c in closed.consts
        ]
        constants = [*jax.device_put(floats), *arrays]
    return Program(bare, constants, source, len(floats)), constants, jax.tree.structure(value)


def fingerprint(
    function: Callable[..., object], arguments: Sequence[object], source: object
) -> Hashable:
    """Equal for two calls that compute the same values, with equal constants too."""
    closed, value = jax.make_jaxpr(_uncached(function), return_shape=True)(*arguments)
    return _Freezer(_hashable(source)).closed(closed)[1], jax.tree.structure(value)
