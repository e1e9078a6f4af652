"""Weights and logits, checked and normalised. An argument `name` is "weights" or "logits", and says
which.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import ROUNDINGS
from jaxsim._jax.checkify_reports import report_to_checkify
from jaxsim._jax.fusion import keep_fused
from jaxsim._jax.fusion_barrier import barrier, columns
from jaxsim._math.elementary import log, log_or_minus_inf, quotient

T = TypeVar("T", Array, np.ndarray)

LOGIT = checks.Range("finite or -inf", lambda x: x < np.inf, 0.0)
# No two Gumbel variates differ by this much.
_MAX_GUMBEL_GAP = 64
_NO_MASS = {"weights": "weights are all zero", "logits": "logits are all -inf"}


class Masses(NamedTuple):
    """Probabilities along the last axis, their logs, and which rows were valid."""

    p: Array
    log_p: Array
    valid: Array


def host_masses(name: str, given: np.ndarray, dtype: np.dtype) -> Masses:
    """Normalise in float64, so that no weight or sum is lost to the range of `dtype`."""
    given = given.astype(np.float64)
    (LOGIT if name == "logits" else checks.NON_NEGATIVE).check(name, given)
    top = given.max(axis=-1, keepdims=True)
    checks.require(top[..., 0] > _no_mass(name), _NO_MASS[name])
    with np.errstate(all="ignore"):
        scaled = np.exp(given - top) if name == "logits" else given / top
        total = scaled.sum(axis=-1, keepdims=True)
        logs = given - top if name == "logits" else np.log(given) - np.log(top)
        p = (scaled / total).astype(dtype)
        log_p = (logs - np.log(total)).astype(dtype)
    return Masses(p, log_p, np.ones(given.shape[:-1], bool))  # type: ignore[arg-type]


def _negative_tolerance(total: T) -> T:
    """How far below 0 rounding may leave one of the weights with this sum, as in `1 - p.sum()`."""
    precision = np.float32 if total.dtype.itemsize < 8 else checks.default_float()
    finite = total.clip(max=float(jnp.finfo(total.dtype).max))
    return cast(T, ROUNDINGS * float(np.finfo(precision).eps) * finite)


def zero_tiny_negatives(given: T) -> T:
    """Weights, with 0 for each that rounding has left just below it."""
    if not jnp.issubdtype(given.dtype, jnp.floating) or not given.size:
        return given
    xp = jnp if isinstance(given, Array) else np
    with np.errstate(over="ignore", invalid="ignore"):
        slack = _negative_tolerance(given.sum(-1, keepdims=True))
    return cast(T, xp.where((given < 0) & (given >= -slack), 0, given))


def ranking_logits(name: str, given: np.ndarray) -> np.ndarray:
    """Logits that survive the cast to float32, and give the same draws without replacement:
    shifted, and with each gap capped at a size that Gumbel noise cannot bridge.
    """
    with np.errstate(all="ignore"):
        logs = given.astype(np.float64) if name == "logits" else np.log(given.astype(np.float64))
        if np.ptp(logs[logs > -np.inf]) < 2 * _MAX_GUMBEL_GAP:
            logs -= logs.max(-1, keepdims=True)
        if abs(logs[logs > -np.inf]).max() < 2 * _MAX_GUMBEL_GAP:
            return logs
        order = np.argsort(-logs, -1)
        ranked = np.take_along_axis(logs, order, -1)
        gaps = np.fmax(np.diff(ranked, prepend=ranked[..., :1]), -_MAX_GUMBEL_GAP)
    np.put_along_axis(logs, order, np.where(ranked > -np.inf, gaps.cumsum(-1), -np.inf), -1)
    return logs


def _no_mass(name: str) -> float:
    """The value that means no mass: a logit of -inf, or a weight of 0."""
    return -np.inf if name == "logits" else 0


def _bad_as_inf(name: str, given: Array) -> Array:
    """With infinity for each bad entry, so that a row's largest tells whether it is valid."""
    allowed = LOGIT if name == "logits" else checks.NON_NEGATIVE
    return jnp.where(allowed.check(name, given), given, np.inf)


def _is_valid(name: str, top: Array) -> Array:
    """Whether each row's largest entry is finite and has mass."""
    return (top < np.inf) & checks.require(top > _no_mass(name), _NO_MASS[name])


def _largest(name: str, given: Array) -> tuple[Array, Array]:
    """The largest in each row, and which rows are valid."""
    top = _bad_as_inf(name, lax.stop_gradient(given)).max(axis=-1)
    return top[..., None], _is_valid(name, top)


def _shrink(top: Array) -> Array:
    """A factor for huge weights, whose reciprocal would be subnormal and read as 0."""
    return jnp.where(top > 2.0**64, 2.0**-64, 1).astype(top.dtype)


def _relative_to(name: str, given: Array, top: Array) -> Array:
    """Weights, or those that logits stand for, over the largest of them."""
    if name == "logits":
        logs = given - top
        # That difference's rounding error (Knuth's TwoSum), which `exp` would make a relative one.
        back = lax.stop_gradient(logs - given)
        error = lax.stop_gradient((given - (logs - back)) - (top + back))
        return keep_fused(jnp.exp(logs)) * (1 + jnp.where(logs > -1e3, error, 0))
    shrink = _shrink(top)
    return keep_fused(given * shrink) / keep_fused(top * shrink)  # or XLA would cancel `shrink`


def as_working(given: Array) -> Array:
    """Weights or logits in the dtype of the arithmetic."""
    return given.astype(checks.working_dtype(checks.common_float(given)))


def shifted_logits(given: Array) -> tuple[Array, Array]:
    """Logits less the largest in their row, and which rows were valid."""
    top, valid = _largest("logits", given)
    return given - top, valid


def checked_logits(given: Array) -> Array:
    """The logits, with infinity for each bad one. Only `checkify` compiles the test of their rows."""
    some = jnp.any(given > -np.inf, axis=-1)
    holds = report_to_checkify(LOGIT.check("logits", given), _NO_MASS["logits"], test=some)
    return jnp.where(holds, given, np.inf)


def _are_weights(given: Array, lowest: Array, top: Array, total: Array) -> Array:
    """Which rows of weights are valid but for rounding, from the least, the largest and the sum of
    each. A NaN shows in the sum. The test of each entry is compiled only under `checkify`.
    """
    holds = (lowest >= -_negative_tolerance(total)) & (top < np.inf)
    message = f"weights must be {checks.NON_NEGATIVE.text}, got {{}}"
    entries = checks.NON_NEGATIVE.holds(zero_tiny_negatives(given))
    holds = report_to_checkify(holds, message, given, test=entries)
    return holds & checks.require(top > 0, _NO_MASS["weights"])


def _scaled_weights(each: Sequence[Array], top: Array) -> list[Array]:
    """Arrays of weights over their largest, by one division, so that the scaling fuses into its users."""
    shrink = _shrink(top)
    inverse = quotient(1, keep_fused(top * shrink))
    return [keep_fused(jnp.maximum(w, 0) * shrink) * inverse for w in each]


def relative(name: str, given: Array) -> tuple[Array, Array]:
    """Weights over the largest in their row, and which rows were valid. Invalid rows are all 1."""
    if name == "logits":
        top, valid = _largest(name, given)
        return barrier(jnp.where(valid[..., None], _relative_to(name, given, top), 1)), valid
    top = given.max(-1, keepdims=True)
    valid = _are_weights(given, given.min(-1), top[..., 0], given.sum(-1))
    return jnp.where(valid[..., None], _scaled_weights([given], top)[0], 1), valid


def relative_columns(name: str, given: Array) -> tuple[list[Array], Array]:
    """`relative`, as one array for each of a few cells, with any values in an invalid row.

    It has no reduction, so it fuses into one kernel.
    """
    each = columns(_bad_as_inf(name, given) if name == "logits" else given)
    top = functools.reduce(jnp.maximum, each)
    if name == "logits":
        return [_relative_to(name, column, top) for column in each], _is_valid(name, top)
    lowest = functools.reduce(jnp.minimum, each)
    valid = _are_weights(given, lowest, top, functools.reduce(jnp.add, each))
    return _scaled_weights(each, top), valid


def device_masses(name: str, given: Array, dtype: np.dtype) -> Masses:
    """Normalise JAX arrays. An invalid row becomes uniform, and is flagged."""
    given = given.astype(dtype)
    top, valid = _largest(name, given)
    given, top = (jnp.where(valid[..., None], v, 1) for v in (given, top))
    scaled = _relative_to(name, given, top)
    if name == "logits":
        logs = given - top
    else:
        tiny = scaled < 1e-30
        logs = log_or_minus_inf(jnp.where(tiny, given, scaled)) - jnp.where(tiny, log(top), 0)
    total = scaled.sum(axis=-1, keepdims=True)
    return Masses(scaled / total, logs - log(total), valid)


def normalised(name: str, given: Array | np.ndarray, dtype: np.dtype) -> Masses:
    """Probabilities from weights or logits, computed wherever those are held."""
    if isinstance(given, Array):
        return device_masses(name, given, dtype)
    return host_masses(name, given, dtype)


def masses(name: str, given: Any) -> Masses:
    """Check and normalise weights or logits. Bad ones raise, or if traced make a row invalid."""
    given = checks.as_array(name, given)
    if given.ndim == 0:
        raise ValueError(f"{name} must have an axis of cells, got one number")
    checks.check_cells(given.shape[-1], name)
    dtype = checks.working_dtype(checks.common_float(given))
    return normalised(name, checks.to_host(given), dtype)
