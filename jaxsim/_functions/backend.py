"""Set-up code runs in NumPy when its inputs are known and in JAX when they are traced.

NumPy needs no compilation and can raise. The algorithms are written once, against `Backend`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsim._jax import control
from jaxsim._math.search import first_index, take


class Backend(NamedTuple):
    xp: Any
    loop: Callable[..., Any]  # as `control.loop`
    take: Callable[[Any, Any], Any]  # as `search.take`
    put: Callable[[Any, Any, Any], Any]  # a copy with values set, dropping indices past the end
    # (rising, value, low, count) -> the first of `count` indices from `low` to reach it, or the last
    first_reaching: Callable[[Any, Any, Any, int], Any]
    running_max: Callable[[Any], Any]
    running_sum: Callable[[Any], Any]
    largest: Callable[[Any, int], Any]  # the indices of the k largest
    fixed: Callable[[Any], Any]  # without a derivative


def _loop(step: Callable[[Any], tuple[Any, Any]], state: Any, cap: int) -> Any:
    for _ in range(cap):
        state, again = step(state)
        if not np.any(again):
            break
    return state


def _put(array: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    array, kept = array.copy(), index < array.size
    array[index[kept]] = values[kept]
    return array


def _first_reaching(rising: Any, value: Any, low: Any, count: int) -> Any:
    low = jnp.broadcast_to(low, value.shape).astype(np.int32)
    return first_index(lambda i: take(rising, i) >= value, low, low + (count - 1), max(count, 2))


def _host_first_reaching(rising: Any, value: Any, low: Any, count: int) -> Any:
    low = np.broadcast_to(low, value.shape)
    found = np.empty(value.shape, np.int64)
    for start in np.unique(low):  # callers search a stretch or two
        here = low == start
        found[here] = start + np.searchsorted(rising[start : start + count - 1], value[here])
    return found


HOST = Backend(
    np,
    _loop,
    lambda array, index: np.take(array, index, mode="clip"),
    _put,
    _host_first_reaching,
    np.maximum.accumulate,
    lambda x: np.cumsum(x, dtype=np.float64).astype(x.dtype),
    lambda x, k: np.argsort(-x, kind="stable")[:k],
    lambda x: x,
)
DEVICE = Backend(
    jnp,
    control.loop,
    take,
    lambda array, index, values: array.at[index].set(values, mode="drop"),
    _first_reaching,
    lax.cummax,
    jnp.cumsum,
    lambda x, k: lax.top_k(x.astype(np.float32), k)[1],
    lax.stop_gradient,
)
