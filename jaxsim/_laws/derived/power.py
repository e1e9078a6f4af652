"""X ** k, where that is a monotone function of X."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import Range
from jaxsim._laws.derived.derived import log_between
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_tails, log_tails_before
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.elementary import clamp, log, log_or_minus_inf, zero_safe_product

EXPONENT = Range("finite and not 0", lambda x: (abs(x) < np.inf) & (x != 0), 1.0)
NEGATIVE_BASE = (
    "X ** k needs a whole number k that is known before the run, all odd or all even, since X reaches {}; use abs(X) ** k, "
    "or truncate X at 0"
)
ATOM_AT_ZERO = "a divisor is 0 with probability {}; truncate it, or add a number to it"


def mass_at_zero(law: Distribution) -> Array:
    zero = jnp.zeros(law.batch_shape, law._float)
    return jnp.exp(log_between(log_tails_before(law, zero), log_tails(law, zero))[0])


def has_no_atom_at_zero(law: Distribution) -> Array:
    """Where it may be a divisor."""
    if not law._traits.atoms:
        return jnp.ones((), bool)
    mass = mass_at_zero(lax.stop_gradient(law))
    return checks.require(mass == 0, ATOM_AT_ZERO, mass)


def _signed_power(x: Array, exponent: Array) -> Array:
    """sign(x) |x|**exponent, with no NaN gradient at 0 or infinity."""
    size = jnp.where(x < 0, -x, x)
    plain = (size > 0) & (size < np.inf)
    limit = jnp.where((size > 0) == (exponent > 0), np.inf, 0).astype(x.dtype)
    value = jnp.where(plain, jnp.where(plain, size, 1) ** exponent, limit)
    return jnp.where(x == x, jnp.where(x < 0, -value, value), x)


class Powered(Mapped):
    """X ** k for an X that is not negative, or with `_odd` for any X and an odd k > 0."""

    _static = ("_direction", "_odd")
    _exponent: Array
    _odd: bool

    @property
    def dtype(self) -> np.dtype:
        return self._float

    @property
    def support(self) -> Pair:
        with jax.numpy_rank_promotion("allow"):
            lower, upper = map(self._forward, self._base.support)
            return self._oriented((lower, upper))

    @property
    def _rising(self) -> Array:
        return self._exponent > 0

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return self._base._traits.bounded if self._direction > 0 else (True, False)

    def _parameters_of_operator(self) -> tuple[Array, ...]:
        return (self._exponent,)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(dtype)
        holds = EXPONENT.check("the exponent", self._exponent.astype(dtype))
        if not self._odd:
            lowest = safe._base.support[0]
            valid &= checks.require(lowest >= 0, NEGATIVE_BASE, lowest)
        if self._direction <= 0:
            valid &= self._rising | has_no_atom_at_zero(safe._base)
        return safe._replace(_exponent=jnp.where(holds, self._exponent, 1)), valid & holds

    def _forward(self, x: Array) -> Array:
        return _signed_power(x.astype(self._float), self._exponent.astype(self._float))

    def _backward(self, y: Array) -> Array:
        return clamp(_signed_power(y, 1 / self._exponent.astype(y.dtype)), *self._base.support)

    def _within_domain(self, x: Array) -> Array:
        return x if self._odd else jnp.maximum(x, 0)

    def _log_slope(self, x: Array) -> Array:
        k = self._exponent.astype(self._float)
        return log(abs(k)) + zero_safe_product(k - 1, log_or_minus_inf(abs(x)))

    def __repr__(self) -> str:
        return f"({self._base!r} ** {show(self._exponent)})"
