"""Weights and logits, checked and normalised."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._jax.fusion import reused
from jaxsim._math.elementary import log, log_or_minus_inf

LOGIT = checks.Range("finite or -inf", lambda x: x < np.inf, 0.0)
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
    checks.require(top[..., 0] > (-np.inf if name == "logits" else 0), _NO_MASS[name])
    with np.errstate(all="ignore"):
        scaled = np.exp(given - top) if name == "logits" else given / top
        total = scaled.sum(axis=-1, keepdims=True)
        logs = given - top if name == "logits" else np.log(given) - np.log(top)
        p, log_p = (scaled / total).astype(dtype), (logs - np.log(total)).astype(dtype)
    return Masses(p, log_p, np.ones(given.shape[:-1], bool))  # type: ignore[arg-type]


def _valid_rows(name: str, given: Array) -> Array:
    allowed = LOGIT if name == "logits" else checks.NON_NEGATIVE
    some = jnp.any(given > (-np.inf if name == "logits" else 0), axis=-1)
    return allowed.check(name, given).all(axis=-1) & checks.require(some, _NO_MASS[name])


def lowered_logits(given: Array) -> tuple[Array, Array]:
    """Logits less the largest in their row, and which rows were valid."""
    given = given.astype(checks.working_dtype(checks.common_float(given)))
    return given - given.max(axis=-1, keepdims=True), _valid_rows("logits", given)


def device_masses(name: str, given: Array, dtype: np.dtype) -> Masses:
    given = given.astype(dtype)
    valid = _valid_rows(name, given)
    given = jnp.where(valid[..., None], given, 1)
    top = lax.stop_gradient(given.max(axis=-1, keepdims=True))
    if name == "logits":
        logs = given - top
        # The rounding error of that difference, which `exp` would turn into a relative error.
        back = lax.stop_gradient(logs - given)
        error = lax.stop_gradient((given - (logs - back)) - (top + back))
        scaled = jnp.exp(logs) * (1 + jnp.where(logs > -1e3, error, 0))
    else:
        # In two steps, since the reciprocal of a huge weight is subnormal and reads as 0.
        shrink = jnp.where(top > 2.0**64, 2.0**-64, 1).astype(dtype)
        scaled = reused(given * shrink) / reused(top * shrink)  # or XLA would cancel `shrink`
        tiny = scaled < 1e-30
        logs = log_or_minus_inf(jnp.where(tiny, given, scaled)) - jnp.where(tiny, log(top), 0)
    total = scaled.sum(axis=-1, keepdims=True)
    return Masses(scaled / total, logs - log(total), valid)


def masses(name: str, given: Any) -> Masses:
    """Check and normalise weights or logits. Bad ones raise, or if traced make a row invalid."""
    given = checks.as_array(name, given)
    if given.ndim == 0:
        raise ValueError(f"{name} must have an axis of cells, got one number")
    checks.check_cells(given.shape[-1], name)
    dtype = checks.working_dtype(checks.common_float(given))
    given = checks.to_host(given)
    return (device_masses if isinstance(given, Array) else host_masses)(name, given, dtype)
