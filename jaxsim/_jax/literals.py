"""Lifting the Python floats out of a jaxpr, so that new values need no new compilation.

Relies on: the parameters in which loops, branches and calls keep their jaxprs and count their
operands. Any other primitive keeps the floats inside it, which costs a compilation and nothing
else. A break shows in `tests/jax/test_literals.py`.
"""

import functools
from collections.abc import Mapping
from typing import cast

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsim._jax import custom_rules

# XLA turns these powers into products or roots, which are far quicker.
_PLAIN_POWERS = (-1, -0.5, 0, 0.5, 1, 2, 3)
_SCALAR = jax.ShapeDtypeStruct((), np.int32)


def lift_floats(jaxpr: Jaxpr, top_level: bool = True) -> tuple[Jaxpr, list[np.ndarray]]:
    """The jaxpr with its finite float literals, at any depth, as its first inputs; and their
    values.

    Without `top_level`, only those in the jaxprs that it calls are lifted. That is for JAX's jitted
    functions, whose own constants never change but which may call the user's.
    """
    lifted: dict[Var, np.ndarray] = {}

    def variable(aval: object, value: np.ndarray) -> Var:
        lifted[new := Var(cast(ShapedArray, aval))] = value
        return new

    def lift(atom: Var | Literal, primitive: str = "") -> Var | Literal:
        if not (top_level and isinstance(atom, Literal)):
            return atom
        dtype = cast(ShapedArray, atom.aval).dtype
        if not jax.dtypes.issubdtype(dtype, np.floating):
            return atom
        value = np.array(atom.val, dtype)
        fixed = not np.isfinite(value).all() or (primitive == "pow" and value in _PLAIN_POWERS)
        return atom if fixed else variable(atom.aval, value)

    def inside(body: Jaxpr | ClosedJaxpr, top_level: bool = True) -> tuple[Jaxpr, list[Var]]:
        """A called jaxpr with its floats lifted, and the variables that are passed for them."""
        new, values = lift_floats(custom_rules.open_jaxpr(body), top_level)
        return new, [variable(v.aval, x) for v, x in zip(new.invars, values, strict=False)]

    def rewritten(eqn: JaxprEqn) -> JaxprEqn:
        name = eqn.primitive.name
        params = dict(eqn.params)
        inputs = [lift(atom, name) for atom in eqn.invars]
        if eqn.effects:  # an effect may name an operand by its position
            pass
        elif name == "while":
            for part, start in ("body", params["cond_nconsts"]), ("cond", 0):
                body, more = inside(params[f"{part}_jaxpr"])
                params[f"{part}_jaxpr"] = _with_consts_of(params[f"{part}_jaxpr"], body)
                params[f"{part}_nconsts"] += len(more)
                inputs[start:start] = more
        elif name == "cond":  # every branch takes the floats of all
            found = [inside(branch) for branch in params["branches"]]
            params["branches"] = tuple(
                _with_consts_of(old, _pad_branch_inputs(i, found))
                for i, old in enumerate(params["branches"])
            )
            inputs[1:1] = [v for _, more in found for v in more]
        elif (
            name in ("scan", "jit", "remat2")
            and (source := custom_rules.library_of_call(eqn)) != "jaxsim"
        ):
            body, more = inside(params["jaxpr"], source != "jax")
            if more:
                params |= {
                    "jaxpr": _with_consts_of(params["jaxpr"], body),
                    **_layout(eqn, len(more)),
                }
                inputs[:0] = more
        return eqn.replace(invars=inputs, params=params)

    eqns, results = list(map(rewritten, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    if not lifted:
        return jaxpr, []
    new = custom_rules.with_inputs(jaxpr, [*lifted, *jaxpr.invars], eqns=eqns, outvars=results)
    return new, list(lifted.values())


def _with_consts_of(old: Jaxpr | ClosedJaxpr, new: Jaxpr) -> Jaxpr | ClosedJaxpr:
    """`new`, closed over the constants of `old`. From JAX 0.12 the two classes are one."""
    return new if isinstance(old, Jaxpr) else old.replace(jaxpr=new)


def _pad_branch_inputs(index: int, branches: list[tuple[Jaxpr, list[Var]]]) -> Jaxpr:
    """One branch, with unused inputs for the floats of the others."""
    body, its_floats = branches[index]
    before, after = (
        [Var(v.aval) for _, more in others for v in more]
        for others in (branches[:index], branches[index + 1 :])
    )
    inputs = [*before, *body.invars[: len(its_floats)], *after, *body.invars[len(its_floats) :]]
    return custom_rules.with_inputs(body, inputs)


def _layout(eqn: JaxprEqn, more: int) -> dict[str, object]:
    """The parameters that describe an equation's operands, once `more` operands are put in front."""
    params = eqn.params
    name = eqn.primitive.name
    if name == "scan":
        constants, carried = custom_rules.scan_counts(eqn)
        example = _example_scan(constants + more, carried, len(eqn.invars) - constants - carried)
        return {k: example[k] for k in ("ft_in", "num_consts", "linear") if k in example}
    if name == "jit":
        example = jax.make_jaxpr(_example_call)(_SCALAR).eqns[0].params
        return {
            k: example[k] * more + params[k]
            for k in ("in_shardings", "in_layouts", "donated_invars")
        }
    each = params["prevent_cse"]
    return {"prevent_cse": (False,) * more + each if isinstance(each, tuple) else each}


@jax.jit
def _example_call(x: Array) -> Array:
    return -x


@functools.cache
def _example_scan(constants: int, carried: int, scanned: int) -> Mapping[str, object]:
    """The parameters that JAX gives to a scan with this many operands of each kind."""

    def scan(fixed: list[Array], carry: list[Array], xs: list[Array]) -> object:
        return lax.scan(lambda c, x: ([-v for v in c], [-v for v in (*fixed, *x)]), carry, xs, 2)

    rows = [jax.ShapeDtypeStruct((2,), np.int32)] * scanned
    eqns = jax.make_jaxpr(scan)([_SCALAR] * constants, [_SCALAR] * carried, rows).eqns
    return next(eqn.params for eqn in eqns if eqn.primitive.name == "scan")
