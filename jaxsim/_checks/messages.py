"""Raising for bad values that are known, and reporting to `checkify` for traced ones."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._checks.types import PyTree
from jaxsim._jax.checkify_reports import report_to_checkify
from jaxsim._jax.tracing import is_traced, to_device, under_trace

T = TypeVar("T")


def require(valid: Any, message: str, *values: ArrayLike) -> Any:
    """Check a condition. On the host, raise `ValueError` with `values` in the message's fields. For
    JAX arrays, report to `checkify`. It returns the mask.
    """
    if isinstance(valid, Array):
        return report_to_checkify(valid, message, *map(jnp.asarray, values))
    if not (valid.all() if valid.ndim else valid):
        valid = np.broadcast_arrays(valid, *values)[0]
        where = np.unravel_index(np.argmin(valid), valid.shape)
        text = message.format(*(str(np.broadcast_to(v, valid.shape)[where]) for v in values))
        raise ValueError(text + (f" (at index {list(map(int, where))})" if where else ""))
    return valid


class Check(NamedTuple):
    """Something that set-up must find true, and the message if it does not."""

    holds: Any
    message: str
    values: tuple[Any, ...] = ()


def require_all(found: Sequence[Check], inputs: PyTree) -> Any:
    """Raise for the first check that fails. Under any trace, return whether all hold instead."""
    if not under_trace((inputs, [c.holds for c in found])):
        for holds, message, values in found:
            require(np.asarray(holds), message, *map(np.asarray, values))
        return to_device(True)
    valid = jnp.asarray(True)
    for holds, message, values in found:
        valid &= require(jnp.asarray(holds), message, *values)
    return valid


def one_of(**choices: T | None) -> tuple[str, T]:
    """The name and value of the only argument that was given."""
    given = [(name, value) for name, value in choices.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"pass exactly one of {' and '.join(choices)}")
    return given[0]


def show(value: object) -> str:
    """A parameter, short enough for a repr."""
    if not isinstance(value, Array | np.ndarray | np.generic):
        return repr(value)
    if is_traced(value) or value.size > 6:
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(np.array2string(np.asarray(value), separator=", ", precision=6).split())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
