"""A monotone function of a law, and the straight line that arithmetic gives."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import FINITE, Range
from jaxsim._checks.types import Numbers
from jaxsim._distributions.base import Distribution, as_distribution
from jaxsim._distributions.derived import Derived, log_between
from jaxsim._distributions.edges import interior, log_prob, log_tails, quantile, tails
from jaxsim._distributions.level import Level, Pair
from jaxsim._distributions.moments import Integrand, widened_expectation
from jaxsim._jax.debugging import entry
from jaxsim._math.counts import just_below, saturate
from jaxsim._math.elementary import clamp, log
from jaxsim._math.search import first_value

_FACTOR = Range("finite and not 0", lambda x: (abs(x) < np.inf) & (x != 0), 1.0)


class Mapped(Derived):
    """A subclass gives the function, its inverse and its slope."""

    @property
    def _rising(self) -> Array:
        raise NotImplementedError

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _backward(self, y: Array) -> Array:
        raise NotImplementedError

    def _log_slope(self, x: Array) -> Array:
        raise NotImplementedError

    def _domain(self) -> Pair:
        """The range of the base within which the function may be searched."""
        return self._base.support

    def _size_of_terms(self, y: Array) -> Array:
        """What the function's rounding at y is relative to."""
        return abs(y)

    def _oriented(self, pair: tuple[ArrayLike, ArrayLike]) -> Pair:
        return jnp.where(self._rising, *pair), jnp.where(self._rising, *pair[::-1])

    @property
    def _depths(self) -> tuple[ArrayLike, ArrayLike]:
        lower, upper = (jnp.asarray(depth, self._float) for depth in self._base._depths)
        return self._oriented((lower, upper))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._forward(self._base._sample(key, shape))

    def _scored_sample(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        x, score = self._base._scored_sample(key, shape)
        return self._forward(x), score

    def _crossing(self, y: Array) -> Array:
        """The first value of the base at which the function has passed y."""
        still, y = lax.stop_gradient((self, y))
        lower, upper = (end.astype(self._float) for end in still._domain())

        def passed(x: Array) -> Array:
            value = still._forward(jnp.clip(x.astype(self._float), lower, upper))
            return jnp.where(still._rising, value > y, value <= y)

        return first_value(passed, y.shape, self._base.dtype)

    def _beside(self, y: Array, side: int) -> Array:
        """The last value of the base before the crossing of a point just beside y.

        So an atom counts as being at y if it is within the function's rounding.
        """
        y, info = y.astype(self._float), np.finfo(self._float)
        slack = jnp.maximum(2 * float(info.eps) * self._size_of_terms(y), 2 * info.tiny)
        slack = jnp.minimum(slack, 0.5 if jnp.issubdtype(self.dtype, jnp.integer) else info.max)
        if jnp.issubdtype(self.dtype, jnp.integer) and side > 0:
            slack = jnp.zeros_like(y)
        x = self._crossing(y + side * slack)
        least = np.iinfo(x.dtype).min + 1 if jnp.issubdtype(x.dtype, jnp.integer) else -np.inf
        return just_below(jnp.maximum(x, least))

    def _origin(self, y: Array) -> Array:
        return self._beside(y, 1) if self._has_atoms else self._backward(y)

    def _tails(self, x: Array) -> Pair:
        return self._oriented(tails(self._base, self._origin(x)))

    def _log_tails(self, x: Array) -> Pair:
        return self._oriented(log_tails(self._base, self._origin(x)))

    def _log_prob(self, x: Array) -> Array:
        if not self.is_discrete:
            point = self._backward(x)
            logs = log_prob(self._base, point)
            some = jnp.isfinite(logs)
            slope = self._log_slope(jnp.where(some, point, interior(self._base)))
            return jnp.where(some, logs - slope, logs)
        start, end = self._oriented((self._beside(x, -1), self._beside(x, 1)))
        logs = log_between(log_tails(self._base, start), log_tails(self._base, end))[0]
        if jnp.issubdtype(self._base.dtype, jnp.integer):
            logs = jnp.where(end - start == 1, log_prob(self._base, end), logs)
        return logs

    def _quantile(self, level: Level) -> Array:
        if self._has_atoms:  # a level that is on a step belongs to the other atom once mirrored
            nudge = 32 * np.finfo(self._float).eps * (1 - jnp.maximum(level.log_p, -1e3))
            nudge = jnp.where(self._rising, 0, jnp.where(level.upper, nudge, -nudge))
            level = Level(level.p * (1 + nudge), level.log_p + nudge, level.upper)
        return self._forward(
            quantile(self._base, level._replace(upper=level.upper == self._rising))
        )

    def _expect(self, values: Integrand) -> Array:
        return widened_expectation(self._base, self.batch_shape, lambda x: values(self._forward(x)))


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
