"""The multivariate normal distribution."""

from __future__ import annotations

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._laws.named.normal import z_score
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._laws.protocol.vector import Vector
from jaxsim._math.elementary import norm
from jaxsim._math.matrices import Factored, factored
from jaxsim._math.products import matvec
from jaxsim._math.stirling import HALF_LOG_2PI


class MultivariateNormal(Vector):
    """The normal distribution of a vector.

    Args:
        loc: the mean, along a last axis.
        cov: the covariance, positive definite, along the last two.

    Example:
        >>> law = js.MultivariateNormal([0, 1], [[4, 1], [1, 1]])
        >>> law.sample(random.key(0), 5).shape, law.std().tolist()
        ((5, 2), [2.0, 1.0])
    """

    loc: Array
    _matrix: Factored

    def __init__(self, loc: Numbers, cov: Numbers) -> None:
        loc, cov = checks.as_array("loc", loc), checks.as_array("cov", cov)
        dtype = checks.working_dtype(checks.common_float(loc, cov))
        matrix = factored("cov", cov, dtype)
        if loc.shape[-1:] not in ((), cov.shape[-1:]):
            raise ValueError(f"loc of shape {loc.shape} does not match cov of shape {cov.shape}")
        checks.broadcast_shape({"loc": loc.shape[:-1], "cov": cov.shape[:-2]})
        loc = checks.parameter("loc", loc, checks.FINITE, dtype)
        self._set(loc=jnp.broadcast_to(loc, loc.shape or cov.shape[-1:]), _matrix=matrix)

    @property
    def cov(self) -> Array:
        """The covariance."""
        return self._matrix.whole

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.loc.shape[:-1], self._matrix.lower.shape[:-2])

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape[-1:]

    @property
    def support(self) -> Pair:
        end = jnp.full(self.event_shape, np.inf, self._float)
        return -end, end

    @property
    def _float(self) -> np.dtype:
        return self.loc.dtype

    @property
    def _bounded_axes(self) -> tuple[tuple[bool, bool], ...]:
        return ((False, False),) * self.event_shape[0]

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        return self, self._matrix.valid & checks.FINITE.check("loc", self.loc).all(-1)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        z = random.normal(key, shape + self.event_shape, self._float)
        return self.loc + matvec(self._matrix.lower, z)

    def _quantile(self, level: TailProb) -> Array:
        return self.loc + matvec(self._matrix.lower, z_score(level.inside()))

    def _log_prob(self, x: Array) -> Array:
        z = matvec(self._matrix.inverse, x - self.loc)
        return -(z * z / 2 + HALF_LOG_2PI).sum(-1) - self._matrix.log_volume

    def _mean(self) -> Array:
        return self.loc

    def _variance(self) -> Array:
        return (self._matrix.lower**2).sum(-1)

    def _std(self) -> Array:
        return norm(jnp.moveaxis(self._matrix.lower, -1, 0))

    def _entropy(self) -> Array:
        return self._matrix.log_volume + self.event_shape[0] * (HALF_LOG_2PI + 0.5)

    def __repr__(self) -> str:
        return f"MultivariateNormal(loc={show(self.loc)}, cov={show(self.cov)})"
