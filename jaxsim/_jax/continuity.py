"""Which of JAX's primitives are continuous, and where the others jump.

A *switch* is an operation with a whole-number outcome that depends on floats, such as a comparison,
a rounding or an argmax. A primitive that is neither listed as continuous nor a switch is unknown.

Relies on: the names and parameters of primitives. A break shows in `tests/jax/test_continuity.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var

from jaxsim._jax.custom_rules import library_of_call


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Continuous, but not smooth.
KINKS = _names(
    """abs clamp cummax cummin max min reduce_max reduce_min reduce_window_max reduce_window_min
    scatter-max scatter-min sort top_k"""
)
# These turn ordinary numbers into NaN or infinity, from some edge on.
PARTIAL = _names("acos acosh asin atanh erf_inv exp exp2 log log1p log2 pow rsqrt sqrt")
# These map both infinities to finite numbers, or one of them, so a pole before them is a jump.
SATURATING = _names("atan atanpi clamp erf erfc logistic max min reduce_max reduce_min tanh")
# Of complex numbers these have a branch cut.
_BRANCHED = _names("acos acosh asin asinh atan atanh cbrt log log1p log2 pow rsqrt sqrt")
# Continuous in their float operands, wherever they are finite.
_CONTINUOUS = (KINKS | PARTIAL | SATURATING | _BRANCHED) | _names(
    """acospi add add_any asinpi bessel_i0e bessel_i1e complex conj cos cosh cospi cumlogsumexp
    cumprod cumsum digamma div exp2m1 expm1 fma fmuladd igamma igamma_grad_a igammac imag
    integer_pow lgamma log2p1 mul neg nextafter one_minus_square polygamma polynomial real
    reduce_precision reduce_prod reduce_sum reduce_window_sum regularized_incomplete_beta sin sinh
    sinpi square sub tan zeta

    cholesky cholesky_update conv_general_dilated custom_linear_solve dot_general fft linear_call lu
    ragged_dot_general symmetric_product triangular_solve tridiagonal_solve

    broadcast_in_dim broadcast_to concatenate convert_element_type copy dynamic_slice
    dynamic_update_slice gather pad reshape rev scatter scatter-add scatter-mul scatter-sub select_n
    slice split squeeze stack stage tile transpose unstack

    all_gather pbroadcast pmax pmin ppermute psum psum_invariant pvary

    check debug_callback debug_print device_put inspect_sharding jaxsim_check jaxsim_retype
    jaxsim_stored layout_constraint name optimization_barrier reshard sharding_constraint
    stop_gradient"""
)
# Factorisations whose vectors may change sign, with the places of their results that cannot.
FACTORISATIONS = {"eigh": (1,), "svd": (0,), "eig": (), "qr": (), "schur": ()}

_COMPARISONS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_ORDERINGS = ("argmax", "argmin", "sort", "top_k")
# Each switch, by the name that a user knows.
SWITCHES = {
    **{name: f"the comparison {sign}" for name, sign in _COMPARISONS.items()},
    **dict.fromkeys(("lt_to", "le_to", "eq_to"), "searchsorted"),
    **{name: name for name in ("floor", "ceil", "round", "sign", "argmax", "argmin", "top_k")},
    "is_finite": "isfinite",
    "rem": "%",
    "sort": "argsort",
    "atan2": "arctan2",
    "convert_element_type": "a cast to integers",
    "bitcast_convert_type": "signbit",
    "step_function": "a discrete quantile",
}
# These are switches only where a zero or a pole of theirs can become a jump.
POLES = {"div": "a division", "integer_pow": "a division", "tan": "tan"}


@jax.jit
def step_function(value: Array, margin: Array) -> Array:
    """`value`, declared to jump only where `margin` is 0, however it was computed."""
    return value


def name_of(eqn: JaxprEqn) -> str:
    """The name of an equation's primitive. `step_function` counts as one."""
    is_step = eqn.primitive.name == "jit" and eqn.params["name"] == "step_function"
    return "step_function" if is_step and library_of_call(eqn) == "jaxsim" else eqn.primitive.name


def _aval(atom: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def has_dtype(atom: Var | Literal, kind: type) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(_aval(atom).dtype, kind)


def is_known(eqn: JaxprEqn) -> bool:
    """Whether it is continuous, or a switch."""
    name = name_of(eqn)
    if any(has_dtype(v, jnp.complexfloating) for v in eqn.invars):
        return name in _CONTINUOUS - _BRANCHED or name in ("eq", "ne")
    return name in _CONTINUOUS or name in SWITCHES


def is_continuous(eqn: JaxprEqn) -> bool:
    return is_known(eqn) and not jumping_results(eqn)


def tests_for_a_number(eqn: JaxprEqn) -> bool:
    """Whether it is a test for NaN or infinity, which has no edge of its own."""
    name = eqn.primitive.name
    inputs = eqn.invars
    infinite = (isinstance(v, Literal) and np.isinf(v.val).all() for v in inputs)
    return name == "is_finite" or (
        name in _COMPARISONS and (any(infinite) or inputs[0] is inputs[1])
    )


def deciding_operands(eqn: JaxprEqn) -> Sequence[Var | Literal]:
    """The operands that the outcome of a switch or a pole depends on."""
    if name_of(eqn) in ("div", "step_function"):
        return eqn.invars[1:]
    return eqn.invars[: eqn.params.get("num_keys", 2)]


def has_pole(eqn: JaxprEqn) -> bool:
    is_real = eqn.primitive.name in POLES and has_dtype(eqn.invars[0], jnp.floating)
    return is_real and eqn.params.get("y", -1) < 0


def jumping_results(eqn: JaxprEqn) -> Sequence[Var]:
    """Those of an equation's results that jump because it is a switch."""
    name = name_of(eqn)
    if name not in SWITCHES or not _aval(eqn.outvars[0]).size:
        return []
    if not any(has_dtype(v, jnp.floating) for v in deciding_operands(eqn)):
        return []
    if name in ("sort", "top_k"):
        return eqn.outvars[1:]
    if name in ("convert_element_type", "bitcast_convert_type"):
        same_shape = _aval(eqn.outvars[0]).shape == _aval(eqn.invars[0]).shape
        return eqn.outvars if same_shape and not has_dtype(eqn.outvars[0], jnp.inexact) else []
    return eqn.outvars


class Switch(NamedTuple):
    """One evaluation of a switch. Each array has the shape of the operation's results."""

    outcome: Array  # int32
    # From the outcomes on two sides of an edge, to a smooth function that is constant on the edge.
    margin: Callable[[Array, Array], Array]
    # Its results here, had it the outcome and the results that it has at a point nearby.
    forced: Callable[[Array, list[Array]], list[Array]] = lambda _, results: results


def _as_outcome(x: Array) -> Array:
    """A switch's result as int32. A float gives its bits, with -0 as 0."""
    x = lax.stop_gradient(x)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(np.int32)
    return lax.bitcast_convert_type(jnp.where(x == 0, 0, x).astype(np.float32), np.int32)


def _ordering(eqn: JaxprEqn, keys: list[Array], results: list[Array]) -> Switch:
    """A sort or an argmax, whose margin is the gap between the two elements that change places."""
    name = eqn.primitive.name
    x = next(v for v in keys if jnp.issubdtype(jnp.result_type(v), jnp.floating))
    if name == "sort":
        axis = eqn.params["dimension"]
        outcome = jnp.lexsort(lax.stop_gradient(keys[::-1]), axis)
    else:
        axis = eqn.params.get("axes", (eqn.params.get("axis", -1),))[0]
        outcome = results[-1]

    def element(index: Array) -> Array:
        index = index if name in ("sort", "top_k") else jnp.expand_dims(index, axis)
        return jnp.take_along_axis(x, index, axis, mode="clip").reshape(outcome.shape)

    return Switch(outcome.astype(np.int32), lambda before, after: element(after) - element(before))


def switch_of(eqn: JaxprEqn, inputs: list[Array], results: list[Array]) -> Switch:
    """The outcome and the margin of an equation that is a switch, a pole or an `abs`."""
    name = name_of(eqn)
    x = jnp.asarray(inputs[0])
    y = jnp.asarray(inputs[-1])
    if name in _ORDERINGS:
        return _ordering(eqn, inputs[: len(deciding_operands(eqn))], results)

    def switch(outcome: Array, margin: Array) -> Switch:
        shape = results[0].shape
        return Switch(
            jnp.broadcast_to(outcome, shape).astype(np.int32),
            lambda *_: jnp.broadcast_to(margin, shape),
        )

    if tests_for_a_number(eqn):  # on the finite side, its levels run along the edge
        x = x if isinstance(eqn.invars[0], Var) else y
        return switch(results[0], jnp.where(jnp.isfinite(x), x * 2.0**-20, np.nan))
    if name == "rem":
        quotient = lax.stop_gradient(jnp.round((x - results[0]) / y))
        return switch(quotient, x / y)._replace(
            forced=lambda other, _: [results[0] + (quotient - other.astype(x.dtype)) * y]
        )
    if name == "abs":
        return switch(x < 0, x)._replace(forced=lambda other, _: [jnp.where(other == 1, -x, x)])
    if name == "tan":
        return switch(jnp.round(x / math.pi), x)
    if name in ("atan2", "bitcast_convert_type", "integer_pow"):
        return switch(x < 0, x)
    if name == "div":
        return switch(y < 0, y)
    margin = y if name == "step_function" or len(inputs) == 1 else x - y
    return switch(_as_outcome(results[0]), margin)
