"""A distribution whose mass outside two bounds moves onto them."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._jax.debugging import public_entry
from jaxsim._laws.derived.derived import Bounded, as_bounds, given_bounds
from jaxsim._laws.protocol.distribution import (
    Distribution,
    Unavailable,
    as_distribution,
    widened_expectation,
)
from jaxsim._laws.protocol.extended import log_prob, log_tails, log_tails_before, quantile, tails
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import is_integer, promote, saturating_cast

_ORDER = "lower must not be above upper, got {} and {}"


class Clipped(Bounded):
    """X clipped to two bounds, with atoms on them. Build one with `clip`."""

    _static = ("_cut", "_whole")
    _whole: bool  # the base and both bounds are whole numbers

    @property
    def dtype(self) -> np.dtype:
        return self._base.dtype if self._whole else self._float

    @property
    def support(self) -> Pair:
        with jax.numpy_rank_promotion("allow"):
            lower, upper = (
                self._clipped(
                    saturating_cast(end, self.dtype)
                    if self._whole and cut
                    else end.astype(self._float)
                )
                for end, cut in zip(
                    self._base.support, map(is_integer, self._parameters_of_operator()), strict=True
                )
            )
        return lower, upper

    @property
    def u_error(self) -> Array:
        """That of the base, if a numerical method made it."""
        return self._base.u_error  # type: ignore[attr-defined]

    @property
    def _traits(self) -> Traits:
        base = self._base._traits
        return Traits(
            atoms=True,
            density=False,
            cdf=base.cdf,
            bounded=self._bounded,
            resolution=base.resolution,
            neg_log_limits=base.neg_log_limits,
            gaps=base.gaps,
        )

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(dtype)
        return safe, valid & checks.require(
            jnp.less_equal(*promote(*self._parameters_of_operator())),
            _ORDER,
            *self._parameters_of_operator(),
        )

    def _clipped(self, x: Array) -> Array:
        """x clipped to the bounds."""
        if self._whole and is_integer(x):
            return jnp.clip(
                x, *(saturating_cast(end, x.dtype) for end in self._parameters_of_operator())
            )
        x, lower, upper = (v.astype(self._float) for v in (x, *self._parameters_of_operator()))
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._clipped(self._base._sample(key, shape))

    def _log_tails(self, x: Array) -> Pair:
        return log_tails(self._base, x)

    def _tails(self, x: Array) -> Pair:
        return tails(self._base, x)

    def _log_tails_before(self, x: Array) -> Pair:
        return self._completed_before(x, log_tails_before(self._base, x))

    def _log_prob(self, x: Array) -> Array:
        if not self.is_discrete:
            raise Unavailable(
                "a clipped distribution has atoms on its bounds, so it has neither a density nor a mass "
                "function; use log_prob of the distribution inside them, and its log_cdf and log_sf on them"
            )
        lowest, highest = (jnp.equal(*promote(x, end)) for end in self._parameters_of_operator())
        logs = jnp.where(highest, log_tails_before(self._base, x)[1], log_prob(self._base, x))
        logs = jnp.where(lowest, jnp.where(highest, 0, log_tails(self._base, x)[0]), logs)
        return jnp.where(self._outside(x), -np.inf, logs)

    def _quantile(self, level: TailProb) -> Array:
        return self._clipped(quantile(self._base, level))

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        inner = self._base_atoms(lower, upper)
        if inner is None:
            return None
        inner = self._clipped(inner)
        bounds = [
            jnp.where(jnp.isinf(end), inner[:1], saturating_cast(end, inner.dtype))
            for end in self._parameters_of_operator()
        ]
        return jnp.concatenate([inner, *bounds])

    def _expect(self, values: Integrand) -> Array:
        if self._whole and all(self._cut):  # a sum over a wide base would thin out between them
            return super()._expect(values)
        return widened_expectation(self._base, self.batch_shape, values.after(self._clipped))

    def __repr__(self) -> str:
        return f"clip({self._base!r}, lower={show(self._lower)}, upper={show(self._upper)})"


@public_entry
def clip(
    dist: Distribution | SciPyLaw, lower: Numbers | None = -np.inf, upper: Numbers | None = np.inf
) -> Distribution:
    """The distribution of X held between two bounds, such as a loss under a cap.

    Where `truncate` drops the mass outside, this puts it on the bounds.

    Args:
        dist: the distribution of X.
        lower: what every lower value becomes. With None or an infinity, that side is left alone.
        upper: what every higher value becomes.

    Returns:
        The distribution. It has no `log_prob` unless `dist` is discrete.

    Example:
        >>> round(float(js.clip(js.Exponential(), 1, 4).mean()), 4)
        1.3496
    """
    dist = as_distribution("dist", dist)
    given = given_bounds(lower, upper)
    whole = is_integer(dist) and all(
        is_integer(v) or (not checks.is_traced(v) and np.all(np.floor(v) == v)) for v in given
    )
    low, high = as_bounds(given, dist, bool(whole))
    checks.broadcast_shape({"dist": dist.batch_shape, "lower": low.shape, "upper": high.shape})
    if not checks.is_traced(given):
        checks.require(
            np.asarray(given[0]) <= np.asarray(given[1]), _ORDER, *map(np.asarray, given)
        )
    return Clipped(
        _base=dist, _lower=low, _upper=high, _cut=checks.finite_ends(given), _whole=bool(whole)
    )
