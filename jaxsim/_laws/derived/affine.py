"""`factor * X + shift`, which arithmetic on a distribution gives."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import FINITE, Range
from jaxsim._checks.types import Numbers
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import outside_any_trace, to_device
from jaxsim._laws.derived.derived import Derived
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.named.count_distribution import CountDistribution
from jaxsim._laws.protocol.distribution import OPERATORS, Distribution, as_distribution
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.counts import is_integer, previous_value, saturating_add, saturating_cast
from jaxsim._math.elementary import clamp, log

_FACTOR = Range("finite and not 0", lambda x: (abs(x) < np.inf) & (x != 0), 1.0)
# A shift under this share of the integers' range leaves a count an integer with no test.
_SAFE_SHIFT = 2.0**-8
# No draw lies in a tail of this probability.
_UNREACHED = 1e-20


class Affine(Mapped):
    """factor * X + shift. A count that is only shifted or negated stays an integer, if it fits."""

    _static = ("_direction",)
    _has_moments_of_parts = True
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
        lower, upper = self._base._traits.bounded
        both = lower and upper
        return {1: (lower, upper), -1: (upper, lower), 0: (both, both)}[self._direction]

    def _parameters_of_operator(self) -> tuple[Array, ...]:
        return self._factor, self._shift

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(dtype)
        holds = _FACTOR.check("the factor", self._factor.astype(dtype)) & FINITE.check(
            "the shift", self._shift.astype(dtype)
        )
        factor, shift = jnp.where(holds, self._factor, 1), jnp.where(holds, self._shift, 0)
        return safe._replace(_factor=factor, _shift=shift), valid & holds

    def _forward(self, x: Array) -> Array:
        if not (is_integer(x) and is_integer(self)):
            factor, shift = (v.astype(self._float) for v in self._parameters_of_operator())
            return factor * x.astype(self._float) + shift
        info = np.iinfo(x.dtype)
        # The ends of the dtype stand for infinities.
        endless = jnp.where((x > 0) == self._rising, info.max, info.min).astype(x.dtype)
        moved = saturating_add(self._factor * x, self._shift)
        return jnp.where((x == info.max) | (x == info.min), endless, moved)

    def _within_domain(self, x: Array) -> Array:
        return x

    def _rounding(self, y: Array) -> Array:
        slack = super()._rounding(jnp.maximum(abs(y), abs(y - self._shift.astype(y.dtype))))
        step = abs(self._factor.astype(y.dtype))
        return jnp.minimum(slack, 0.45 * step) if is_integer(self._base) else slack

    def _cut(self, y: Array, strictly: bool) -> Array:
        if not is_integer(self):
            return super()._cut(y, strictly)
        y = lax.stop_gradient(y)
        k = saturating_cast(jnp.ceil(y) if strictly else jnp.floor(y), self.dtype)
        gap = saturating_add(previous_value(k) if strictly else k, -self._shift)
        gap = jnp.clip(gap, np.iinfo(gap.dtype).min + 1, np.iinfo(gap.dtype).max - 1)
        return jnp.where(self._rising, gap + 1, -gap)

    def _backward(self, y: Array) -> Array:
        return clamp((y - self._shift) / self._factor, *self._base.support)

    def _log_slope(self, x: Array) -> Array:
        return log(abs(self._factor.astype(self._float)))

    def _mean(self) -> Array:
        base = self._base
        # The shift may cancel most of the mean.
        if is_integer(self) and isinstance(base, CountDistribution):
            return self._factor.astype(self._float) * base._mean_from(-self._factor * self._shift)
        if is_integer(self) and isinstance(base, Derived):
            return super()._mean()
        return self._forward(base._mean())

    def _std(self) -> Array:
        return abs(self._factor.astype(self._float)) * self._base._std()

    def _variance(self) -> Array:
        return self._factor.astype(self._float) ** 2 * self._base._variance()

    def _entropy(self) -> Array:
        return self._base._entropy() + (0 if self.is_discrete else self._log_slope(self._shift))

    def __repr__(self) -> str:
        return f"({show(self._factor)} * {self._base!r} + {show(self._shift)})"


def _stays_whole(dist: Distribution, sign: Array | np.ndarray, shift: Array | np.ndarray) -> bool:
    """Whether the shifted counts fit their dtype, as far as can be known before the run."""
    if checks.is_traced(shift):
        return True
    sign, shift = np.asarray(sign, np.float64), np.asarray(shift, np.float64)
    largest = np.iinfo(dist.dtype).max
    if (abs(shift) > largest).any():
        return False
    if (abs(shift) < _SAFE_SHIFT * largest).all() or checks.is_traced(dist):
        return True
    with outside_any_trace():
        ends = dist.ppf(_UNREACHED), dist.isf(_UNREACHED)
    return all((abs(sign * np.asarray(end) + shift) < largest).all() for end in ends)


@public_entry
def affine(dist: Distribution, factor: Numbers, shift: Numbers) -> Distribution:
    """factor * dist + shift, for the operators."""
    dist = as_distribution("dist", dist)
    given = checks.as_array("the factor", factor), checks.as_array("the shift", shift)
    whole = all(is_integer(v) for v in (dist, *given))
    # A larger factor could take a count out of the integers' range.
    whole = whole and not checks.is_traced(given[0]) and bool(np.all(abs(given[0]) == 1))
    whole = whole and _stays_whole(dist, *given)
    dtype = checks.working_dtype(dist._float)
    with jax.ensure_compile_time_eval():  # known values stay known, so that NumPyro can list them
        a = checks.parameter("the factor", given[0], _FACTOR, dtype)
        b = checks.parameter("the shift", given[1], FINITE, dtype)
        if whole:
            a, b = (to_device(v, dist.dtype) for v in given)
    checks.broadcast_shape({"dist": dist.batch_shape, "the factor": a.shape, "the shift": b.shape})
    direction = 1
    if isinstance(dist, Affine):  # one line rounds less than two
        with jax.numpy_rank_promotion("allow"), jax.ensure_compile_time_eval():
            b = (saturating_add if whole else jnp.add)(a * dist._shift.astype(a.dtype), b)
            a *= dist._factor.astype(a.dtype)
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


OPERATORS["affine"] = affine
