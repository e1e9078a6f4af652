"""The base of the laws that are a monotone function of another."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._laws.derived.derived import Derived, log_between
from jaxsim._laws.protocol.extended import interior, log_prob, log_tails, quantile, tails
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._laws.protocol.quadrature import Integrand, widened_expectation
from jaxsim._math.counts import just_below
from jaxsim._math.search import first_value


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
