"""What every distribution offers, and the handling of edges that they share.

A subclass writes the hooks for valid parameters and points inside the support. The functions at
the end of this file extend the hooks to every point, and the public methods add the checks.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers, Shape
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.sharding import sharded
from jaxsim._jax.pytree import Pytree
from jaxsim._math.elementary import both_tails, clamp, log_or_minus_inf, with_derivative_of

Pair = tuple[Array, Array]


class Level(NamedTuple):
    """A probability measured from the nearer tail. Its log stays finite when it underflows."""

    p: Array
    log_p: Array
    upper: Array

    @classmethod
    def of(cls, p: Array, upper: Array) -> "Level":
        return cls(p, log_or_minus_inf(p), upper)

    def log_tails(self) -> Pair:
        """The logs of the mass below and above."""
        return both_tails(self.log_p, self.upper)

    def reached_by(self, log_below: Array, log_above: Array, ties: bool = True) -> Array:
        """Whether a CDF reaches this level. With `ties`, coming within rounding counts."""
        slack = 4 * np.finfo(self.p.dtype).eps * (1 - jnp.maximum(self.log_p, -1e3)) if ties else 0
        rising = (log_below >= self.log_p - slack) & (log_below > -np.inf)
        return jnp.where(self.upper, log_above <= self.log_p + slack, rising)


class Unavailable(NotImplementedError, ValueError):
    """The distribution was not given what this method needs."""


class Distribution(Pytree):
    """An immutable pytree with draws, a density or mass, both tails and their inverses.

    Parameters broadcast to `batch_shape`. Where a traced parameter is invalid, every method gives
    NaN, or -1 for integers. This class is for annotations and `isinstance`, not for subclassing.
    """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of laws that this object holds."""
        raise NotImplementedError

    @property
    def support(self) -> Pair:
        """The lowest and highest values, which may be infinite."""
        raise NotImplementedError

    @property
    def is_discrete(self) -> bool:
        """Whether `log_prob` is a mass and not a density."""
        return False

    @property
    def dtype(self) -> np.dtype:
        """The dtype of draws and quantiles."""
        return self._float

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Independent draws.

        Args:
            key: a JAX key.
            shape: how many draws to make of each law in the batch.

        Returns:
            An array of shape `shape + batch_shape`.

        Example:
            >>> js.Normal([0, 10]).sample(random.key(0), 3).shape
            (3, 2)
        """
        shape = checks.as_shape(checks.as_shape(shape) + self.batch_shape)
        checks.refuse_oversize(shape, (self, key))
        return _sample(self, checks.as_key(key), shape)

    def log_prob(self, x: Numbers) -> Array:
        """The normalised log density or mass: -inf off the support.

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            Its value at each point.

        Example:
            >>> js.Uniform().log_prob([0.5, 2]).round(3).tolist()
            [0.0, -inf]
        """
        return _evaluate(log_prob, self, self._point(x))

    def cdf(self, x: Numbers) -> Array:
        """P(X <= x).

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            The probability at each point.

        Example:
            >>> float(js.Uniform(0, 4).cdf(1))
            0.25
        """
        return _evaluate(_cdf_and_sf, self, self._point(x))[0]

    def sf(self, x: Numbers) -> Array:
        """P(X > x), accurate where it is small.

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            The probability at each point.

        Example:
            >>> f"{js.Normal().sf(10):.2e}"
            '7.62e-24'
        """
        return _evaluate(_cdf_and_sf, self, self._point(x))[1]

    def ppf(self, u: Numbers) -> Array:
        """The smallest x in the support with cdf(x) >= u.

        Args:
            u: probabilities in [0, 1], which broadcast with `batch_shape`.

        Returns:
            The quantiles. At 0 and 1 they are the ends of the support.

        Example:
            >>> round(float(js.Normal().ppf(0.975)), 2)
            1.96
        """
        return self._inverse(u, False)

    def isf(self, u: Numbers) -> Array:
        """The smallest x in the support with sf(x) <= u.

        Args:
            u: probabilities in [0, 1], which broadcast with `batch_shape`.

        Returns:
            The quantiles, counted from above.

        Example:
            >>> round(float(js.Normal().isf(1e-30)), 2)
            11.46
        """
        return self._inverse(u, True)

    def _point(self, x: Any) -> Any:
        x = checks.as_array("x", x)
        checks.broadcast_shape({"x": x.shape, "batch_shape": self.batch_shape})
        if isinstance(x, Array):
            return x
        whole = checks.default_int()
        with np.errstate(all="ignore"):
            if self.is_discrete and np.all(x.astype(whole) == x):
                return x.astype(whole)  # a float32 would round a large count
            return x.astype(checks.working_dtype(self._float))

    def _inverse(self, u: Any, from_above: bool) -> Array:
        u = checks.as_array("u", u)
        checks.broadcast_shape({"u": u.shape, "batch_shape": self.batch_shape})
        if isinstance(u, Array):
            return invert(self, u, from_above)
        # Take the nearer tail and its log before float32 can round them away.
        u = u.astype(np.float64)
        checks.PROBABILITY.check("u", u)
        p, dtype = np.minimum(u, 1 - u), checks.working_dtype(self._float)
        with np.errstate(divide="ignore", under="ignore"):
            level = Level(p.astype(dtype), np.log(p).astype(dtype), (u > 0.5) ^ from_above)
        return invert(self, level, False)  # the level has its side, so one compilation serves both

    # The hooks. Write at least one of `_tails` and `_log_tails`.

    @property
    def _float(self) -> np.dtype:
        """The dtype of probabilities."""
        raise NotImplementedError

    @property
    def _has_atoms(self) -> bool:
        return self.is_discrete

    @property
    def _bounded(self) -> tuple[bool, bool]:
        """Whether each end of the support is finite, known even under a trace."""
        return True, True

    @property
    def _resolution(self) -> Any:
        """The tail probability below which the tails are no longer known."""
        return 0.0

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        """A copy that is safe to compute with in `dtype`, and where the original was valid."""
        raise NotImplementedError

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        source = Source.create(key, shape, self._float)
        return quantile(self, Level.of(*standard.tail(source)))

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _tails(self, x: Array) -> Pair:
        below, above = self._log_tails(x)
        return jnp.exp(below), jnp.exp(above)

    def _log_tails(self, x: Array) -> Pair:
        below, above = self._tails(x)
        return log_or_minus_inf(below), log_or_minus_inf(above)

    def _quantile(self, level: Level) -> Array:
        raise NotImplementedError

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        """Where x is below and above the range in which tails vary, and x moved into it."""
        lower, upper = self.support
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        below, above = x <= lower, x >= upper
        return below, above, jnp.where(below | above | (x != x), _interior(self), x)


def as_distribution(name: str, value: Any) -> Distribution:
    if not isinstance(value, Distribution):
        raise TypeError(
            f"{name} must be a jaxsim distribution, got {value!r}; wrap a function with from_pdf, "
            "from_cdf or from_pmf"
        )
    return value


def _interior(dist: Distribution) -> Array:
    """A harmless stand-in for points off the support, so that they send back no NaN gradient."""
    lower, upper = map(lax.stop_gradient, dist.support)
    one_sided = jnp.where(lower > -np.inf, lower + 1 + abs(lower) / 8, upper - 1 - abs(upper) / 8)
    point = jnp.where(jnp.isfinite(lower) & jnp.isfinite(upper), lower / 2 + upper / 2, one_sided)
    return jnp.where(jnp.isfinite(point), point, 0)


def log_prob(dist: Distribution, x: Array) -> Array:
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, dist.batch_shape))
    if dist.is_discrete:
        return jnp.where(x == x, dist._log_prob(x), np.nan)
    x, (lower, upper) = x.astype(dist._float), dist.support
    inside = (x >= lower) & (x <= upper) & jnp.isfinite(x)
    value = dist._log_prob(jnp.where(inside, x, _interior(dist)))
    return jnp.where(inside, value, jnp.where(x == x, -np.inf, np.nan))


def _extended(
    hook: Callable[[Array], Pair], dist: Distribution, x: Array, none: float, whole: float
) -> Pair:
    below, above, safe = dist._inside(x if dist.is_discrete else x.astype(dist._float))
    lower, upper = hook(safe)
    lower = jnp.where(above, whole, jnp.where(below, none, jnp.minimum(lower, whole)))
    upper = jnp.where(above, none, jnp.where(below, whole, jnp.minimum(upper, whole)))
    return jnp.where(x == x, lower, np.nan), jnp.where(x == x, upper, np.nan)


def tails(dist: Distribution, x: Array) -> Pair:
    return _extended(dist._tails, dist, x, 0.0, 1.0)


def log_tails(dist: Distribution, x: Array) -> Pair:
    return _extended(dist._log_tails, dist, x, -np.inf, 0.0)


def quantile(dist: Distribution, level: Level) -> Array:
    shape = jnp.broadcast_shapes(*(v.shape for v in level), dist.batch_shape)
    level = Level(*(jnp.broadcast_to(v, shape) for v in level))
    if dist.is_discrete:
        return dist._quantile(level)
    lower, upper = dist.support
    end = level.log_p == -np.inf
    safe = Level(
        jnp.where(end, 0.5, level.p), jnp.where(end, -math.log(2), level.log_p), level.upper
    )
    return jnp.where(
        end, jnp.where(level.upper, upper, lower), clamp(dist._quantile(safe), lower, upper)
    )


def _complement(p: Array, rounding: Callable[[Array], Array]) -> Array:
    """1 - p for p < 1/2, rounded up or down so that `ppf(cdf(k))` and `isf(sf(k))` give k back."""
    unit = float(np.finfo(p.dtype).epsneg)
    units = lax.stop_gradient(p) / unit
    return with_derivative_of(1 - jnp.where(units < 0.5, 0, rounding(units)) * unit, 1 - p)


def _cdf_and_sf(dist: Distribution, x: Array) -> Pair:
    """Together, since they share nearly all their work and their compilation."""
    below, above = tails(dist, x)
    if not dist.is_discrete:
        return below, above
    return (
        jnp.where(above < 0.5, _complement(above, jnp.ceil), below),
        jnp.where(below < 0.5, _complement(below, jnp.floor), above),
    )


def _result_dtype(dist: Distribution, x: Array) -> np.dtype:
    return checks.common_float(np.zeros((), dist._float), x)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(method: Callable[[Any, Array], Any], dist: Distribution, x: Array) -> Any:
    dtype = _result_dtype(dist, x)
    with jax.numpy_rank_promotion("allow"):
        safe, valid = dist._checked(checks.working_dtype(dtype))
        return jax.tree.map(lambda v: checks.mark(valid, v.astype(dtype)), method(safe, x))


@functools.partial(jax.jit, static_argnums=2)
def invert(dist: Distribution, u: Array | Level, from_above: bool) -> Array:
    dtype = dist._float if isinstance(u, Level) else _result_dtype(dist, u)
    with jax.numpy_rank_promotion("allow"):
        safe, valid = dist._checked(checks.working_dtype(dtype))
        if not isinstance(u, Level):
            u = u.astype(checks.working_dtype(dtype))
            holds = checks.PROBABILITY.check("u", u)
            u, valid = jnp.where(holds, u, 0.5), valid & holds
            u = Level.of(jnp.where(u > 0.5, 1 - u, u).astype(safe._float), (u > 0.5) ^ from_above)
        return checks.mark(
            valid, quantile(safe, u).astype(dist.dtype if dist.is_discrete else dtype)
        )


@functools.partial(jax.jit, static_argnums=2)
def _sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    def draw(dist: Distribution, key: Array) -> Array:
        with jax.numpy_rank_promotion("allow"):
            safe, valid = dist._checked(checks.working_dtype(dist._float))
            x = in_blocks(safe._sample, key, shape, whole_axes=len(dist.batch_shape))
            return checks.mark(valid, x.astype(dist.dtype))

    return sharded(draw, (dist, key), shape)
