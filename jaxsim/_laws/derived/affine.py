"""The straight line that arithmetic on a law gives."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import FINITE, Range
from jaxsim._checks.types import Numbers
from jaxsim._jax.debugging import entry
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.protocol.distribution import Distribution, as_distribution
from jaxsim._laws.protocol.level import Pair
from jaxsim._math.counts import saturate
from jaxsim._math.elementary import clamp, log

_FACTOR = Range("finite and not 0", lambda x: (abs(x) < np.inf) & (x != 0), 1.0)


class Affine(Mapped):
    """factor * X + shift. A count that is only shifted or negated stays an integer."""

    _static = ("_direction",)
    _direction: int  # the sign of the factor, or 0 if that is not known before the run
    _factor: Array
    _shift: Array

    @property
    def dtype(self) -> np.dtype:
        return self._factor.dtype

    @property
    def support(self) -> Pair:
        def moved(end: Array) -> Array:
            end = end.astype(self._float)
            with jax.numpy_rank_promotion("allow"):
                finite = self._forward(jnp.where(jnp.isinf(end), 0, end))
                return jnp.where(jnp.isinf(end), jnp.where(self._rising, end, -end), finite)

        lower, upper = self._base.support
        return self._oriented((moved(lower), moved(upper)))

    @property
    def _rising(self) -> Array:
        return self._factor > 0

    @property
    def _bounded(self) -> tuple[bool, bool]:
        lower, upper = self._base._bounded
        both = lower and upper
        return {1: (lower, upper), -1: (upper, lower), 0: (both, both)}[self._direction]

    def _own(self) -> tuple[Array, ...]:
        return self._factor, self._shift

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(dtype)
        holds = _FACTOR.check("the factor", self._factor.astype(dtype)) & FINITE.check(
            "the shift", self._shift.astype(dtype)
        )
        factor, shift = jnp.where(holds, self._factor, 1), jnp.where(holds, self._shift, 0)
        return safe._replace(_factor=factor, _shift=shift), valid & holds

    def _forward(self, x: Array) -> Array:
        whole = jnp.issubdtype(x.dtype, jnp.integer) and jnp.issubdtype(self.dtype, jnp.integer)
        y = self._factor.astype(self._float) * x.astype(self._float) + self._shift.astype(
            self._float
        )
        if not whole:
            return y
        return jnp.where(
            abs(y) < np.iinfo(x.dtype).max * 0.999,
            self._factor * x + self._shift,
            saturate(y, x.dtype),
        )

    def _size_of_terms(self, y: Array) -> Array:
        return jnp.maximum(abs(y), abs(y - self._shift.astype(y.dtype)))

    def _backward(self, y: Array) -> Array:
        return clamp((y - self._shift) / self._factor, *self._base.support)

    def _log_slope(self, x: Array) -> Array:
        return log(abs(self._factor.astype(self._float)))

    def _mean(self) -> Array:
        return self._forward(self._base._mean())

    def _std(self) -> Array:
        return abs(self._factor.astype(self._float)) * self._base._std()

    def _variance(self) -> Array:
        return self._factor.astype(self._float) ** 2 * self._base._variance()

    def _entropy(self) -> Array:
        return self._base._entropy() + (0 if self.is_discrete else self._log_slope(self._shift))

    def __repr__(self) -> str:
        return f"({show(self._factor)} * {self._base!r} + {show(self._shift)})"


@entry
def affine(dist: Distribution, factor: Numbers, shift: Numbers) -> Distribution:
    """factor * dist + shift, for the operators."""
    dist = as_distribution("dist", dist)
    given = checks.as_array("the factor", factor), checks.as_array("the shift", shift)
    whole = all(jnp.issubdtype(v.dtype, jnp.integer) for v in (dist, *given))
    # A larger factor could take a count out of the integers' range.
    whole = whole and not checks.is_traced(given[0]) and bool(np.all(abs(given[0]) == 1))
    dtype = checks.working_dtype(dist._float)
    a = checks.parameter("the factor", given[0], _FACTOR, dtype)
    b = checks.parameter("the shift", given[1], FINITE, dtype)
    checks.broadcast_shape({"dist": dist.batch_shape, "the factor": a.shape, "the shift": b.shape})
    if whole:
        a, b = (jnp.asarray(v, dist.dtype) for v in given)
    direction = 1
    if isinstance(dist, Affine):  # one line rounds less than two
        with jax.numpy_rank_promotion("allow"):
            a, b = a * dist._factor.astype(a.dtype), a * dist._shift.astype(a.dtype) + b
        direction, dist = dist._direction, dist._base
    signs = (
        set() if checks.is_traced(given[0]) else set(np.sign(np.asarray(given[0])).ravel().tolist())
    )
    return Affine(
        _base=dist,
        _factor=a,
        _shift=b,
        _direction=direction * int(signs.pop()) if len(signs) == 1 else 0,
    )
