"""`from_samples`: the distribution of observations, as they are or smoothed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.arrays import aligned, as_weights
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import Numbers
from jaxsim._core.bits import subkeys
from jaxsim._jax.control import scan
from jaxsim._jax.debugging import public_entry
from jaxsim._laws.data.discrete import Discrete, discrete
from jaxsim._laws.named.normal import z_score
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.solve import implicit_quantile, newton, solve_quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import gaussian
from jaxsim._math.elementary import both_tails, log, log_add, log_or_minus_inf, with_derivative_of
from jaxsim._math.stirling import HALF_LOG_2PI

# Pairs of a point and an observation that are held at once.
_PAIRS = 2**20


class Smoothed(Distribution):
    """A Gaussian kernel density estimate. Build one with `from_samples`."""

    _data: Discrete
    _bandwidth: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self._data.batch_shape, self._bandwidth.shape)

    @property
    def support(self) -> Pair:
        return jnp.asarray(-np.inf, self._float), jnp.asarray(np.inf, self._float)

    @property
    def _float(self) -> np.dtype:
        return self._bandwidth.dtype

    @property
    def _traits(self) -> Traits:
        return Traits.plain(bounded=(False, False))

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        """A copy with any invalid bandwidth replaced by 1, and where all was valid."""
        holds = POSITIVE.check("bandwidth", self._bandwidth)
        return self._replace(
            _bandwidth=jnp.where(holds, self._bandwidth, 1)
        ), holds & self._data._valid

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        keys = subkeys(key, 2)
        x = self._data._sample(keys[0], shape).astype(self._float)
        x += self._bandwidth * random.normal(keys[1], shape, self._float)
        # A choice has no derivative, so the weights move the quantile.
        detached = lax.stop_gradient(self)
        weights_only = detached._replace(_data=detached._data._replace(_log_p=self._data._log_p))
        return with_derivative_of(x, x + implicit_quantile(weights_only, jnp.zeros_like(x), x))

    def _log_mean(self, x: Array, log_kernel: Callable[[Array], Array]) -> Array:
        """The log of the mean over the observations of a function of z = (x - each) / bandwidth."""
        size = min(max(_PAIRS // max(x.size, 1), 1), self._data._cells)

        def in_chunks(row: Array, fill: float) -> Array:
            padding = [(0, 0)] * (row.ndim - 1) + [(0, -row.shape[-1] % size)]
            row = jnp.pad(row.astype(self._float), padding, constant_values=fill)
            return jnp.moveaxis(row.reshape(*row.shape[:-1], -1, size), -2, 0)

        @jax.checkpoint
        def add(total: Array, part: Pair) -> tuple[Array, None]:
            logs = part[1] + log_kernel((x[..., None] - part[0]) / self._bandwidth[..., None])
            top = lax.stop_gradient(jnp.maximum(logs.max(-1), np.finfo(self._float).min))
            return log_add(
                total, top + log_or_minus_inf(jnp.exp(logs - top[..., None]).sum(-1))
            ), None

        parts = in_chunks(jnp.asarray(self._data._values), 0), in_chunks(self._data._log_p, -np.inf)
        return scan(add, jnp.full_like(x, -np.inf), parts)[0]

    def _log_prob(self, x: Array) -> Array:
        return self._log_mean(x, lambda z: -z * z / 2) - log(self._bandwidth) - HALF_LOG_2PI

    def _log_tails(self, x: Array) -> Pair:
        half = jnp.full(self._data.batch_shape, 0.5, self._data._float)
        upper = x > self._data._quantile(TailProb.of(half, half < 0)).astype(self._float)

        def log_tail_of_kernel(z: Array) -> Array:
            z = jnp.where(upper[..., None], z, -z)
            return both_tails(gaussian.log_sf(jnp.where(z > 0, z, -z)), z > 0)[1]

        return both_tails(jnp.minimum(self._log_mean(x, log_tail_of_kernel), 0), upper)

    def _search(self, level: TailProb) -> Array:
        """The quantile by Newton's method, from that of the data."""
        start = self._data._quantile(level).astype(self._float)
        return newton(self, level, start + self._bandwidth * z_score(level) / 2)

    def _quantile(self, level: TailProb) -> Array:
        return solve_quantile(self, level, Smoothed._search)

    def _mean(self) -> Array:
        return self._data._mean()

    def _variance(self) -> Array:
        return self._data._variance() + self._bandwidth**2

    def __repr__(self) -> str:
        return f"from_samples({self._data._cells} values, bandwidth={show(self._bandwidth)})"


def _scott(data: Discrete, weights: Array | np.ndarray) -> Array:
    """Scott's rule as SciPy has it, with Kish's effective number of observations."""
    share = weights / weights.max(-1, keepdims=True)
    # That number less 1 comes from the products of pairs, which do not cancel as
    # the difference does.
    pairs = (share[..., 1:] * share.cumsum(-1)[..., :-1]).sum(-1)
    excess = jnp.asarray(2 * pairs / (share * share).sum(-1), data._float)
    spread = jax.jit(Discrete.std)(data)  # always compiled, since draws depend on its last bits
    return spread * jnp.sqrt((1 + excess) / excess) * (1 + excess) ** -0.2


@public_entry
def from_samples(
    data: Numbers,
    *,
    weights: Numbers | None = None,
    bandwidth: Numbers | Literal["scott"] | None = None,
) -> Distribution:
    """The empirical distribution of some observations, or a Gaussian kernel estimate of their
    density.

    Args:
        data: finite numbers in any order, ties allowed. Leading axes are batch axes.
        weights: a non-negative weight for each. By default they count equally.
        bandwidth: the kernel's standard deviation, or "scott" for Scott's rule. By default there
            is no kernel, and draws are the observations themselves.

    Returns:
        The distribution, which is discrete unless it has a bandwidth.

    Example:
        >>> js.from_samples([3, 1, 3, 7]).cdf([1, 3]).tolist()
        [0.25, 0.75]
    """
    values = as_weights("data", data)
    weights = aligned("weights", weights, "data", data)
    if not values.ndim or not values.shape[-1]:
        raise ValueError(f"data must hold at least one observation, got shape {values.shape}")
    values = checks.to_host(values)
    if not isinstance(values, Array):
        if missing := np.isnan(values).sum():
            raise ValueError(
                f"data has {missing} NaN among its {values.size} values; drop them first"
            )
        FINITE.check("data", values)
        if values.dtype.kind in "iu" and (values.astype(checks.default_int()) != values).any():
            values = values.astype(np.float64)  # amounts too large for the integers
    shares = (
        np.ones(values.shape[-1], checks.working_dtype(checks.common_float(values)))
        if weights is None
        else as_weights("weights", weights)
    )
    if shares.shape[-1:] != values.shape[-1:]:
        raise ValueError(f"got data of shape {values.shape} but weights of shape {shares.shape}")
    law = discrete(shares, values=values if bandwidth is None else values * 1.0)
    if bandwidth is None:
        return law
    if isinstance(bandwidth, str):
        if bandwidth != "scott":
            raise ValueError(f'bandwidth must be a number, "scott" or None, got {bandwidth!r}')
        bandwidth = _scott(law, shares)
        if not checks.is_traced(bandwidth) and not np.all(np.asarray(bandwidth) > 0):
            raise ValueError(
                "Scott's rule needs observations that differ; pass a number as bandwidth"
            )
    width = checks.parameter("bandwidth", bandwidth, POSITIVE, law._float)
    checks.broadcast_shape({"data": law.batch_shape, "bandwidth": width.shape})
    return Smoothed(_data=law, _bandwidth=width)
