"""The array namespace of set-up code: NumPy when its inputs are concrete, JAX when they are traced.

NumPy needs no compilation and can raise. Algorithms are written once against `Backend`, whose two
subclasses hold all that differs.
"""

import abc
import contextlib
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._jax import control
from jaxsim._jax.override_jvp import with_derivative_of
from jaxsim._jax.tracing import outside_any_trace
from jaxsim._math.counts import promote
from jaxsim._math.search import first_index, take

T = TypeVar("T")
U = TypeVar("U")
X = TypeVar("X")


class Backend(abc.ABC):
    """In set-up code `Array` stands for an array of the backend in use, NumPy's included."""

    xp: ModuleType
    dense_counts: int  # a scan of the integers visits each one up to this
    table_cells: int  # the default limit on a table of counts

    @abc.abstractmethod
    def loop(self, step: Callable[[T], tuple[T, Array]], state: T, cap: int) -> T:
        """Repeat `step` while its flag is true anywhere, at most `cap` times."""

    @abc.abstractmethod
    def take(self, array: Array, index: Array) -> Array:
        """`array[index]`, with the index clipped to the array."""

    @abc.abstractmethod
    def put(self, array: Array, index: Array, values: Array) -> Array:
        """A copy with these values set. Indices past the end are dropped."""

    @abc.abstractmethod
    def first_reaching(self, rising: Array, value: Array, low: ArrayLike, count: int) -> Array:
        """`searchsorted` within the `count` entries from `low`, clipped to the last of them."""

    @abc.abstractmethod
    def running_max(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def running_sum(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def largest(self, x: Array, k: int) -> Array:
        """The indices of the k largest elements."""

    @abc.abstractmethod
    def detach(self, x: T) -> T:
        """`stop_gradient`."""

    @abc.abstractmethod
    def with_derivative_of(self, value: T, proxy: Callable[[], T]) -> T:
        """`value`, differentiated as `proxy()` is. That is run only for a derivative."""

    @abc.abstractmethod
    def scan(self, step: Callable[[T, X], tuple[T, U]], state: T, xs: X) -> tuple[T, U]:
        """`lax.scan`. Its gradient computes each step again, and so keeps only the states."""

    @abc.abstractmethod
    def when(self, wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()` if any element is wanted, and else `otherwise`."""

    @abc.abstractmethod
    def count_up_to(self, rising: Array, x: Array) -> Array:
        """How many entries along a last axis are at most x."""

    @abc.abstractmethod
    def segment_sum(self, values: Array, index: Array, count: int) -> Array:
        """The sum of the values that have each index below `count`."""

    @abc.abstractmethod
    def concrete(self, x: ArrayLike, otherwise: int) -> int:
        """A scalar as a Python integer if its value is known, and else `otherwise`."""

    @abc.abstractmethod
    def without_repeats(self, rising: Array) -> Array:
        """A sorted vector with its repeats dropped, if shapes may depend on values."""

    @abc.abstractmethod
    def neighbours(self, points: Array, x: Array) -> Array:
        """For each x, a row of some of the points that includes the nearest on each side."""

    @abc.abstractmethod
    def evaluation(self) -> contextlib.AbstractContextManager[object]:
        """A context in which a JAX function returns arrays that this backend can use."""

    def choose(self, concrete: T, traced: T) -> T:
        """The setting for this backend, such as a size that is fixed under a trace."""
        return concrete if self.xp is np else traced

    def map(self, function: Callable[[X], U], xs: X) -> U:
        """`lax.map`."""
        return self.scan(lambda _, x: (None, function(x)), None, xs)[1]

    def bisect(
        self, holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int
    ) -> tuple[Array, Array]:
        """Bisection: narrow the interval between a point where `holds` and one where it does not."""

        def halve(ends: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            inside, outside = ends
            middle = inside / 2 + outside / 2
            held = holds(middle)
            narrowed = self.xp.where(held, middle, inside), self.xp.where(held, outside, middle)
            return narrowed, (middle != inside) & (middle != outside)

        return self.loop(halve, (inside, outside), steps)


class _NumPy(Backend):
    """For concrete inputs."""

    xp: ModuleType = np
    dense_counts = 2**20
    table_cells = 2**24

    def loop(self, step: Callable[[T], tuple[T, Array]], state: T, cap: int) -> T:
        for _ in range(cap):
            state, again = step(state)
            if not np.any(again):
                break
        return state

    def take(self, array: Array, index: Array) -> Array:
        return self.xp.take(array, index, mode="clip")

    def put(self, array: Array, index: Array, values: Array) -> Array:
        result = self.xp.array(array)
        kept = index < array.size
        result[index[kept]] = values[kept]
        return result

    def first_reaching(self, rising: Array, value: Array, low: ArrayLike, count: int) -> Array:
        low = np.broadcast_to(low, value.shape)
        found = self.xp.empty(value.shape, np.int64)
        for start in np.unique(low):  # callers search a stretch or two
            here = low == start
            found[here] = start + np.searchsorted(rising[start : start + count - 1], value[here])
        return found

    def running_max(self, x: Array) -> Array:
        return self.xp.maximum.accumulate(x)

    def running_sum(self, x: Array) -> Array:
        return self.xp.cumsum(x, dtype=np.float64).astype(x.dtype)

    def largest(self, x: Array, k: int) -> Array:
        return self.xp.argsort(-x, kind="stable")[:k]

    def detach(self, x: T) -> T:
        return x

    def with_derivative_of(self, value: T, proxy: Callable[[], T]) -> T:
        return value

    def scan(self, step: Callable[[T, X], tuple[T, U]], state: T, xs: X) -> tuple[T, U]:
        leaves, structure = jax.tree.flatten(xs)
        rows = []
        for row in zip(*leaves, strict=True):
            state, y = step(state, jax.tree.unflatten(structure, row))
            rows.append(y)
        return state, jax.tree.map(lambda *v: np.stack(v), *rows)

    def when(self, wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
        return compute() if np.any(wanted) else otherwise

    def count_up_to(self, rising: Array, x: Array) -> Array:
        return self.xp.searchsorted(rising, x, "right")

    def segment_sum(self, values: Array, index: Array, count: int) -> Array:
        return self.xp.bincount(index.ravel(), values.ravel(), count)

    def concrete(self, x: ArrayLike, otherwise: int) -> int:
        return int(cast(int, x))

    def without_repeats(self, rising: Array) -> Array:
        return rising[np.append(True, rising[1:] != rising[:-1])]

    def neighbours(self, points: Array, x: Array) -> Array:
        points = self.xp.sort(points)
        return self.take(points, self.xp.searchsorted(points, x)[:, None] + np.array([-1, 0]))

    def evaluation(self) -> contextlib.AbstractContextManager[object]:
        return outside_any_trace()


class _Jax(Backend):
    """For traced inputs."""

    xp = jnp
    dense_counts = 2**14
    table_cells = 2**16

    def loop(self, step: Callable[[T], tuple[T, Array]], state: T, cap: int) -> T:
        return control.loop(step, state, cap)

    def take(self, array: Array, index: Array) -> Array:
        return take(array, index)

    def put(self, array: Array, index: Array, values: Array) -> Array:
        return array.at[index].set(values, mode="drop")

    def first_reaching(self, rising: Array, value: Array, low: ArrayLike, count: int) -> Array:
        low = jnp.broadcast_to(low, value.shape).astype(np.int32)
        return first_index(lambda i: take(rising, i) >= value, low, low + count - 1, max(count, 2))

    def running_max(self, x: Array) -> Array:
        return lax.cummax(x)

    def running_sum(self, x: Array) -> Array:
        return jnp.cumsum(x)

    def largest(self, x: Array, k: int) -> Array:
        return lax.top_k(x.astype(np.float32), k)[1]

    def detach(self, x: T) -> T:
        return lax.stop_gradient(x)

    def with_derivative_of(self, value: T, proxy: Callable[[], T]) -> T:
        return jax.tree.map(with_derivative_of, value, proxy())

    def scan(self, step: Callable[[T, X], tuple[T, U]], state: T, xs: X) -> tuple[T, U]:
        return control.scan(jax.checkpoint(step, prevent_cse=False), state, xs)

    def when(self, wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
        return control.if_any(wanted, compute, lambda: otherwise)

    def count_up_to(self, rising: Array, x: Array) -> Array:
        size = rising.shape[-1]
        none = jnp.zeros(jnp.broadcast_shapes(x.shape, rising.shape[:-1]), np.int32)
        return first_index(
            lambda i: jnp.greater(*promote(take(rising, i), x)), none, size, size + 1
        )

    def segment_sum(self, values: Array, index: Array, count: int) -> Array:
        return jax.ops.segment_sum(values.ravel(), index.ravel(), count)

    def concrete(self, x: ArrayLike, otherwise: int) -> int:
        return otherwise

    def without_repeats(self, rising: Array) -> Array:
        return rising

    def neighbours(self, points: Array, x: Array) -> Array:
        return points[None]

    def evaluation(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()


HOST: Backend = _NumPy()
DEVICE: Backend = _Jax()
