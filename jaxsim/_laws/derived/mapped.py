"""The base of the distributions that are a monotone function of another."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._laws.derived.derived import Derived, log_between
from jaxsim._laws.protocol.distribution import Distribution, widened_expectation
from jaxsim._laws.protocol.extended import (
    interior,
    log_prob,
    log_tails,
    log_tails_before,
    quantile,
    tails,
)
from jaxsim._laws.protocol.hooks import Traits, neg_log_prob_limits
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import is_integer, previous_value
from jaxsim._math.elementary import log_or_minus_inf, only_derivative, with_derivative_of
from jaxsim._math.search import first_value


class Mapped(Derived):
    """Y = g(X) for a monotone g. A subclass gives g and its inverse."""

    # 1 if the function rises and -1 if it falls, where that is known before the run.
    _direction: int = 0

    @property
    def u_error(self) -> Array:
        """That of the base, if a numerical method made it."""
        return self._base.u_error  # type: ignore[attr-defined]

    @property
    def _rising(self) -> Array:
        """Whether g is increasing."""
        raise NotImplementedError

    @property
    def _bounded(self) -> tuple[bool, bool]:
        """Whether each end of Y's support is finite."""
        raise NotImplementedError

    def _forward(self, x: Array) -> Array:
        """g(x)."""
        raise NotImplementedError

    def _backward(self, y: Array) -> Array:
        """The inverse of g, at y."""
        raise NotImplementedError

    def _within_domain(self, x: Array) -> Array:
        """x, moved into the range within which the function may be searched."""
        raise NotImplementedError

    def _rounding(self, y: Array) -> Array:
        """How far from y the function may put an atom that belongs there."""
        return 2 * float(np.finfo(y.dtype).eps) * abs(y)

    @property
    def _traits(self) -> Traits:
        base = self._base._traits
        return Traits(
            atoms=base.atoms,
            density=base.density,
            cdf=base.cdf,
            bounded=self._bounded,
            resolution=base.resolution,
            neg_log_limits=lambda: self._oriented(neg_log_prob_limits(self._base)),
            gaps=base.gaps,
        )

    def _oriented(self, pair: tuple[ArrayLike, ArrayLike]) -> Pair:
        """A (lower, upper) pair of the base as one of Y: swapped where g is decreasing."""
        return jnp.where(self._rising, *pair), jnp.where(self._rising, *pair[::-1])

    def _slope(self, x: Array) -> Array:
        """g'(x)."""
        return jax.jvp(self._forward, (x,), (jnp.ones_like(x),))[1]

    def _log_slope(self, x: Array) -> Array:
        """log |g'(x)|."""
        return log_or_minus_inf(abs(self._slope(x)))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._forward(self._base._sample(key, shape))

    def _crossing(self, y: Array) -> Array:
        """The first value of the base at which g has passed y, by bisection."""
        detached, y = lax.stop_gradient((self, y))

        def passed(x: Array) -> Array:
            value = detached._forward(detached._within_domain(x.astype(self._float)))
            return jnp.where(detached._rising, value > y, value <= y)

        return first_value(passed, y.shape, self._base.dtype)

    def _value_and_inverse_slope(self, x: Array) -> Pair:
        """g(x), and 1 / g'(x), which is 0 where the slope is 0 or not finite."""
        safe = lax.stop_gradient(self._within_domain(jnp.where(jnp.isfinite(x), x, 0)))
        slope = lax.stop_gradient(self._slope(safe))
        usable = jnp.isfinite(slope) & (slope != 0) & (safe == x)
        return self._forward(safe), jnp.where(usable, 1 / jnp.where(usable, slope, 1), 0)

    def _implicit_preimage(self, x: Array, y: Array) -> Array:
        """x, with the first derivative of the solution of g(x) = y."""
        image, per_unit = self._value_and_inverse_slope(x)
        return with_derivative_of(x, (y - image) * per_unit)

    def _slack(self, y: Array) -> Array:
        """`_rounding`, plus that of any earlier mapping of the base, propagated through g."""
        if not (inner := rounding_map(self._base)):
            return self._rounding(y)
        x = self._within_domain(self._crossing(y))
        carried = inner._slack(x) * abs(self._slope(x))
        return self._rounding(y) + jnp.where(carried < np.inf, carried, 0)

    def _cut(self, y: Array, strictly: bool) -> Array:
        """The base's first value beyond the boundary of the event Y <= y, or if `strictly` of Y <
        y.

        An atom counts as being at y if it is within the function's rounding.
        """
        y = y.astype(self._float)
        info = np.finfo(self._float)
        slack = jnp.clip(Mapped._slack(*lax.stop_gradient((self, y))), 2 * info.tiny, info.max)
        x = self._crossing(jnp.minimum(y - slack, previous_value(y)) if strictly else y + slack)
        return x if self.is_discrete else self._implicit_preimage(x, y)

    def _tails_with_atoms(self, y: Array, strictly: bool, logs: bool) -> Pair:
        """The two tails of a distribution with atoms, or their logs. With `strictly`, an atom at y
        counts as above y.
        """
        base = self._base
        cut = self._cut(y, strictly)

        def up_to_last() -> Pair:
            return (log_tails if logs else tails)(base, previous_value(cut))

        def before_first() -> Pair:
            below, above = log_tails_before(base, cut)
            return (below, above) if logs else (jnp.exp(below), jnp.exp(above))

        if is_integer(base):  # for which the two are the same
            return self._oriented(up_to_last())
        if self._direction:
            return self._oriented(
                up_to_last() if (self._direction > 0) != strictly else before_first()
            )
        pick = functools.partial(jnp.where, self._rising != strictly)
        return self._oriented(jax.tree.map(pick, up_to_last(), before_first()))

    def _tails(self, x: Array) -> Pair:
        if self._traits.atoms:
            return self._tails_with_atoms(x, strictly=False, logs=False)
        return self._oriented(tails(self._base, self._backward(x)))

    def _log_tails(self, x: Array) -> Pair:
        if self._traits.atoms:
            return self._tails_with_atoms(x, strictly=False, logs=True)
        return self._oriented(log_tails(self._base, self._backward(x)))

    def _log_tails_before(self, x: Array) -> Pair:
        return self._tails_with_atoms(x, strictly=True, logs=True)

    def _preimages(self, lower: Array, upper: Array) -> Pair:
        """The first and last values of a discrete base that the function takes into a range."""
        first, past = self._oriented((self._cut(lower, True), self._cut(upper, False)))
        return first, previous_value(past)

    def _log_prob(self, x: Array) -> Array:
        base = self._base
        if not self.is_discrete:
            point = self._backward(x)
            logs = log_prob(base, point)
            some = jnp.isfinite(logs)
            slope = self._log_slope(jnp.where(some, point, interior(base)))
            return jnp.where(some, logs - slope, logs)
        first, last = self._preimages(x, x)
        if is_integer(self):
            return jnp.where(first == last, log_prob(base, last), -np.inf)
        logs = log_between(log_tails_before(base, first), log_tails(base, last))[0]
        return jnp.where(first == last, log_prob(base, last), logs) if is_integer(base) else logs

    def _quantile(self, level: TailProb) -> Array:
        if self._traits.atoms:  # a level that is on a step belongs to the other atom once mirrored
            nudge = 32 * np.finfo(self._float).eps * (1 - jnp.maximum(level.log_p, -1e3))
            nudge = jnp.where(self._rising, 0, jnp.where(level.upper, nudge, -nudge))
            level = TailProb(level.p * (1 + nudge), level.log_p + nudge, level.upper)
        return self._forward(
            quantile(self._base, level._replace(upper=level.upper == self._rising))
        )

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        inner = self._base._atoms(*self._preimages(lower, upper))
        return None if inner is None else self._forward(inner)

    def _expect(self, values: Integrand) -> Array:
        mapped = values.after(self._forward)
        if outer := mapped.drift:

            def drift(x: Array) -> Array:
                image, per_unit = self._value_and_inverse_slope(x)
                return (outer(x) - only_derivative(image)[..., None]) * per_unit[..., None]

            mapped = mapped._replace(drift=drift)
        return widened_expectation(self._base, self.batch_shape, mapped)


def rounding_map(law: Distribution) -> Mapped | None:
    """The last function to have rounded this distribution's values, if one has."""
    while isinstance(law, Derived) and not isinstance(law, Mapped):
        law = law._base
    return law if isinstance(law, Mapped) and not is_integer(law) else None
