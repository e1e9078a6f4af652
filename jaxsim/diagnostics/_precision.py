"""Computing a diagnostic at the precision of its data."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._jax.tracing import is_untransformed, to_device

P = ParamSpec("P")
T = TypeVar("T")


def _would_round(data: object) -> bool:
    """Whether any of the data are on the host, in numbers that float32 does not hold."""
    for leaf in jax.tree.leaves(data, is_leaf=checks.is_number_list):
        if not isinstance(leaf, Array) and (x := np.asarray(leaf)).dtype.kind in "iuf":
            with np.errstate(over="ignore"):
                if (x.astype(np.float32) != x).any():
                    return True
    return False


def _to_float32_if_in_range(result: Array) -> Array | np.ndarray:
    """In float32, unless it lies outside that range."""
    wide = np.asarray(result)
    size = abs(wide[np.isfinite(wide)])
    info = np.finfo(np.float32)
    fits = not size.any() or info.tiny <= size.max() <= info.max
    return to_device(wide, np.float32) if fits else wide


def keeping_precision(diagnostic: Callable[P, T]) -> Callable[P, T]:
    """A diagnostic that turns on x64 for an eager call, if its first argument needs that."""
    first = next(iter(inspect.signature(diagnostic).parameters))

    @functools.wraps(diagnostic)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        data = arguments[0] if arguments else options.get(first)
        if checks.default_float() == np.float64 or not (is_untransformed() and _would_round(data)):
            return diagnostic(*arguments, **options)
        with jax.enable_x64():
            result = diagnostic(*arguments, **options)
        return jax.tree.map(_to_float32_if_in_range, result)

    return call
