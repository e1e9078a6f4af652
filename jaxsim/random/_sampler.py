"""The checking wrapper that turns a kernel into a function like those of `jax.random`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import PYTHON_NUMBERS, Range, rounding_near_one
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.layout import saving
from jaxsim._core.padding import in_whole_rows
from jaxsim._core.sharding import sharded
from jaxsim._jax.checkify_reports import report_to_checkify
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import HOT_CALLS, is_eager, is_untransformed, when_differentiated
from jaxsim._math import counts
from jaxsim.random._arguments import Kind, result_dtypes

# A test on all the parameters together, and its message with a field for each.
Relation = tuple[Callable[..., Any], str]


class _Scalars:
    """Checked Python numbers. Those that eager calls keep passing are kept on the device."""

    def __init__(self, on_host: list[np.generic]) -> None:
        self._on_host = on_host
        self._uses = 0
        self._on_device: list[Array] | None = None

    def use(self) -> Sequence[Array | np.generic]:
        """The numbers for one call."""
        if self._on_device is not None:
            return self._on_device if is_untransformed() else self._on_host
        self._uses += 1
        if self._uses > HOT_CALLS and is_untransformed() and is_eager():
            self._on_device = jax.device_put(self._on_host)
        return self._on_host


class Sampler:
    """A kernel with its parameters' ranges.

    The kernel takes a `Source` and valid parameters that broadcast to its slots. It returns the
    draws, with NaN for a failure. A count kernel returns a tuple of whole floats to be added.
    The last `event_axes` axes are one draw, and a bad element marks all of it.
    The parameter named by `matrix` has one axis more than the slots, and no part in `relation`.
    With `complement`, the last parameter is a probability p, and the kernel also gets 1 - p.
    With `no_gradient`, the sampler's name, a derivative in any parameter is refused.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        kind: Kind = "float",
        *,
        relation: Relation | None = None,
        wants_dtype: bool = False,
        event_axes: int = 0,
        matrix: str | None = None,
        complement: bool = False,
        no_gradient: str | None = None,
        **ranges: Range,
    ) -> None:
        self.kernel, self.kind, self.ranges = kernel, kind, ranges
        self.relation, self.wants_dtype, self.event_axes = relation, wants_dtype, event_axes
        self.own_axes = [int(name == matrix) for name in ranges] + [0] * complement
        self.complement, self.no_gradient = complement, no_gradient
        self._compiled = jax.jit(self._draw, static_argnums=(0, 1, 2))
        # Checking two numbers again would take a fifth of a warm eager call.
        self._scalars = functools.lru_cache(maxsize=256)(self._checked_scalars)

    @public_entry
    def __call__(
        self,
        key: Array,
        shape: Shape | None,
        dtype: DType,
        out_sharding: Sharding,
        *values: Numbers,
        rounding: Array | np.ndarray | None = None,
    ) -> Array:
        """`rounding` is what the last parameter gained when it was rounded, if that is known."""
        if dtype is not None and (dtype := checks.requested(dtype)).itemsize >= 8:
            with checks.precision_of(np.dtype(dtype)):
                return self._call(key, shape, dtype, out_sharding, values, rounding)
        return self._call(key, shape, dtype, out_sharding, values, rounding)

    def _refuse(self) -> NoReturn:
        raise ValueError(
            f"{self.no_gradient} has no gradient; pass its parameters through jax.lax.stop_gradient"
        )

    def _related(self, values: Iterable[Array]) -> Array:
        """Check `relation` on the parameters, and return where it holds."""
        assert self.relation
        given = [v for v, extra_axes in zip(values, self.own_axes, strict=False) if not extra_axes]
        return checks.require(self.relation[0](*given), self.relation[1], *given)

    def _checked_scalars(
        self, values: Sequence[Numbers], working: np.dtype, _integers: np.dtype
    ) -> _Scalars | None:
        """Python numbers in their dtypes, or None if one needs the full checks."""
        given = [
            valid.plain(v, working) for valid, v in zip(self.ranges.values(), values, strict=True)
        ]
        if any(v is None for v in given) or (self.relation and not self.relation[0](*given)):
            return None
        return _Scalars(cast(list[np.generic], given))

    def _arrays(
        self, values: Sequence[Numbers], working: np.dtype, shape: Shape | None
    ) -> tuple[list[Any], tuple[int, ...]]:
        """The parameters, checked if they are on the host, and the shape of the draws."""
        given = []
        shapes = {}
        on_host = True
        for (name, valid), value, extra_axes in zip(
            self.ranges.items(), values, self.own_axes, strict=False
        ):
            x: Any = valid.plain(value, working)
            if x is None:
                x = (
                    value
                    if isinstance(value, Array)
                    else valid.convert(name, valid.snapped(name, value, working), working)
                )
                on_host = on_host and not isinstance(x, Array)
            given.append(x)
            shapes[name] = x.shape[:-1] if extra_axes else x.shape
        shape = checks.broadcast_shape(shapes, shape)
        if self.relation and on_host:
            self._related(given)
        return given, shape

    def _call(
        self,
        key: Array,
        shape: Shape | None,
        dtype: DType,
        out_sharding: Sharding,
        values: Sequence[Numbers],
        rounding: Array | np.ndarray | None,
    ) -> Array:
        """Check the host arguments, and make the compiled call."""
        dtype, working = result_dtypes(self.kind, dtype)
        plain = PYTHON_NUMBERS.issuperset(map(type, values))
        if plain and (scalars := self._scalars(values, working, checks.default_int())):
            given = scalars.use()
            shape = checks.as_shape(shape)
        else:
            given, shape = self._arrays(values, working, shape)
        checks.refuse_oversize(shape, (key, given), out_sharding)
        if self.complement and rounding is None:
            name, valid = list(self.ranges.items())[-1]
            p = (
                values[-1]
                if isinstance(values[-1], Array)
                else valid.snapped(name, values[-1], working)
            )
            rounding = rounding_near_one(p, working)
        arguments = given if rounding is None else [*given, rounding]
        return self._compiled(shape, dtype, out_sharding, checks.as_key(key), *arguments)

    def _draw(
        self, shape: tuple[int, ...], dtype: np.dtype, out_sharding: Sharding, *arguments: Array
    ) -> Array:
        """The compiled body: broadcast the parameters, split an oversize output into blocks, and shard it."""

        def compute(key: Array, *values: Array) -> Array:
            pairs = zip(values, self.own_axes, strict=False)
            values = tuple(
                jnp.expand_dims(v, range(len(shape) + extra_axes - v.ndim))
                for v, extra_axes in pairs
            )
            return in_blocks(block, key, shape, *values, whole_axes=self.event_axes)

        def block(key: Array, shape: tuple[int, ...], *values: Array) -> Array:
            checked = functools.partial(self._checked, dtype, key)
            return in_whole_rows(checked, shape, values, self.event_axes)

        return sharded(compute, arguments, shape, out_sharding, [0, *self.own_axes])

    def _checked(
        self, dtype: np.dtype, key: Array, shape: tuple[int, ...], *values: Array
    ) -> Array:
        """Run the kernel with a safe value in place of each invalid parameter, and mask those draws."""
        working = result_dtypes(self.kind, dtype)[1]
        valid = jnp.ones((1,) * len(shape), bool)
        safe = []
        given = []
        for (name, allowed), value in zip(self.ranges.items(), values, strict=False):
            value = allowed.cast(allowed.snapped(name, value, working), working)
            if self.no_gradient:
                value = when_differentiated(self._refuse, value)
            if self.kind not in ("float", "inexact"):
                value = lax.stop_gradient(value)
            holds = allowed.check(name, value)
            valid &= holds.all(-1) if holds.ndim > len(shape) else holds
            given.append(value)
            safe.append(jnp.where(holds, value, allowed.example))
        if self.relation:
            holds = self._related(given)
            valid &= holds
            safe = [
                v if extra_axes else jnp.where(holds, v, r.example)
                for v, r, extra_axes in zip(safe, self.ranges.values(), self.own_axes, strict=False)
            ]

        extra = {"dtype": dtype} if self.wants_dtype else {}
        source = Source.create(key, shape, working)
        has_large_parameters = sum(v.size == source.size for v in safe) > 1
        if self.complement:
            rounding = [v.astype(working) for v in values[len(self.ranges) :]]
            safe.append(sum(rounding, 1 - safe[-1]))
        with saving("memory", when=has_large_parameters):
            draws = self.kernel(source, *safe, **extra)
        rough = sum(draws[1:], draws[0]) if isinstance(draws, tuple) else draws
        valid = report_to_checkify(
            valid, "a sampler ran out of attempts", test=jnp.equal(rough, rough)
        )
        draws = (
            counts.exact_total(draws, dtype) if isinstance(draws, tuple) else draws.astype(dtype)
        )
        return checks.mask_invalid(
            valid.all(tuple(range(-self.event_axes, 0)), keepdims=True), draws
        )
