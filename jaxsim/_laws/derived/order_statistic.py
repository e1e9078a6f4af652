"""The k-th smallest of n draws, whose CDF value is Beta(k, n - k + 1)."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._core.bits import subkeys
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import to_device
from jaxsim._laws.derived.derived import Derived, log_between
from jaxsim._laws.named.beta import Beta
from jaxsim._laws.named.count_distribution import CountDistribution
from jaxsim._laws.protocol.distribution import Distribution, as_distribution
from jaxsim._laws.protocol.extended import log_prob, log_tails, log_tails_before, quantile
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.sums import over_counts
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import zero_safe_product

# Below this log of a probability u, the beta distribution's tail is a power of u to rounding.
_LOG_LEAST = -70.0


class OrderStatistic(Derived):
    """The k-th smallest of n independent draws. Build one with `order_statistic`."""

    _from_below: Array  # k
    _from_above: Array  # n - k + 1
    _valid: Array

    @property
    def support(self) -> Pair:
        return self._base.support

    @property
    def _traits(self) -> Traits:
        base = self._base._traits

        def resolution() -> Array:
            n = self._from_below + self._from_above - 1
            nearest = jnp.minimum(jnp.minimum(*self._parameters_of_operator()), 2)
            return (n * jnp.asarray(base.resolution(), self._float)) ** nearest

        return Traits(
            atoms=base.atoms,
            density=base.density,
            cdf=base.cdf,
            bounded=base.bounded,
            resolution=resolution,
            neg_log_limits=None,
            gaps=base.gaps,
        )

    def _parameters_of_operator(self) -> tuple[Array, ...]:
        return self._from_below, self._from_above

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(self._float)
        return safe, valid & self._valid

    def _beta(self, upper: Array) -> Beta:
        """The distribution of the base's tail at the statistic, from above or from below."""
        a, b = self._parameters_of_operator()
        return Beta(1.0, 1.0)._replace(a=jnp.where(upper, b, a), b=jnp.where(upper, a, b))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        keys = subkeys(key, 2)
        a, b = (
            random.gamma(keys[i], v, shape, self._float)
            for i, v in enumerate(lax.stop_gradient(self._parameters_of_operator()))
        )
        return quantile(self._base, TailProb.of(jnp.minimum(a, b) / (a + b), b < a))

    def _nearer(self, base_tails: Pair) -> tuple[Array, Array, Array]:
        """The smaller of the base's two tails, raised to a floor; the log of the factor lost by
        that; and whether it is the upper one.
        """
        below, above = base_tails
        upper = above < below
        logs = jnp.where(upper, above, below)
        held = jnp.where(logs < _LOG_LEAST, _LOG_LEAST, logs)
        return jnp.exp(held), logs - held, upper

    def _log_tails(self, x: Array) -> Pair:
        return self._of_base_tails(log_tails(self._base, x))

    def _log_tails_before(self, x: Array) -> Pair:
        return self._of_base_tails(log_tails_before(self._base, x))

    def _of_base_tails(self, base_tails: Pair) -> Pair:
        """The statistic's log tails, from the base's, by the incomplete beta function."""
        u, lost, upper = self._nearer(base_tails)
        beta = self._beta(upper)
        near, far = beta._log_tails(u)
        # Where the near tail underflows, the far one holds its derivative.
        whole = jnp.where(beta.a == 1, beta.b * jnp.where(upper, *base_tails), 0)
        near += zero_safe_product(beta.a, lost)
        far = jnp.where(lost < 0, whole, far)
        return jnp.where(upper, far, near), jnp.where(upper, near, far)

    def _log_prob(self, x: Array) -> Array:
        if self.is_discrete:
            logs = log_between(log_tails_before(self, x), log_tails(self, x))[0]
            return jnp.where(log_prob(self._base, x) > -np.inf, logs, -np.inf)
        u, lost, upper = self._nearer(log_tails(self._base, x))
        beta = self._beta(upper)
        return beta._log_prob(u) + zero_safe_product(beta.a - 1, lost) + log_prob(self._base, x)

    def _quantile(self, level: TailProb) -> Array:
        half = jnp.full(level.p.shape, 0.5, self._float)
        below, above = self._beta(half < 0)._log_tails(half)
        upper = jnp.where(level.upper, level.log_p < above, level.log_p > below)
        u = quantile(self._beta(upper), level._replace(upper=level.upper != upper))
        return quantile(self._base, TailProb.of(jnp.minimum(u, 0.5), upper))

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        return self._base._atoms(lower, upper)

    def _expect(self, values: Integrand) -> Array:
        if isinstance(self._base, CountDistribution):
            return over_counts(self, values)
        return super()._expect(values)

    def __repr__(self) -> str:
        with jax.numpy_rank_promotion("allow"):
            n = self._from_below + self._from_above - 1
        return f"order_statistic({self._base!r}, n={show(n)}, k={show(self._from_below)})"


@public_entry
def order_statistic(dist: Distribution | SciPyLaw, n: Numbers, k: Numbers) -> Distribution:
    """The distribution of the k-th smallest of n independent draws. A draw costs the same for any
    n.

    Args:
        dist: the distribution of each draw.
        n: how many are drawn.
        k: the rank, from 1 for the smallest to n for the largest.

    Returns:
        The distribution of that one.

    Example:
        >>> round(float(js.order_statistic(js.Normal(), 10, 10).ppf(0.5)), 4)
        1.4988
    """
    dist = as_distribution("dist", dist)._with_tables()
    given = [checks.to_host(checks.as_array(name, v)) for name, v in (("n", n), ("k", k))]
    checks.broadcast_shape({"dist": dist.batch_shape, "n": given[0].shape, "k": given[1].shape})
    xp = jnp if checks.is_traced(given) else np
    size, rank = xp.broadcast_arrays(*given)
    holds = (rank >= 1) & (rank <= size) & (size % 1 == 0) & (rank % 1 == 0)
    valid = checks.require(
        holds, "n and k must be whole numbers with 1 <= k <= n, got {} and {}", size, rank
    )
    # The rank from above is found before a float can round n.
    a, b = (to_device(xp.where(holds, v, 1), dist._float) for v in (rank, size - rank + 1))
    return OrderStatistic(_base=dist, _from_below=a, _from_above=b, _valid=to_device(valid))
