"""The Gaussian and Student copulas."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.messages import show
from jaxsim._checks.ranges import DEGREES
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.layout import drawn_once
from jaxsim._joint.copula import Copula, sum_of_earlier
from jaxsim._laws.named.normal import level_of_z, z_score
from jaxsim._laws.named.student import StudentT
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math import stirling
from jaxsim._math.elementary import by_precision, log, log1p, log_or_minus_inf
from jaxsim._math.matrices import Factored
from jaxsim._math.products import matvec
from jaxsim.random._gamma_kernel import from_gammas

# Past this log of t / sqrt(df), Student's tail is a pure power.
_FAR = 20.0


class Gaussian(Copula):
    """The Gaussian copula. Build one with `copula.gaussian`."""

    _matrix: Factored

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._matrix.lower.shape[:-2]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._matrix.lower.shape[-1:]

    @property
    def _float(self) -> np.dtype:
        return self._matrix.lower.dtype

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        return self, self._matrix.valid

    def _normals(self, source: Source) -> Array:
        """Correlated standard normals, with coordinates first."""
        return drawn_once(source, lambda: matvec(self._matrix.lower, standard.normal(source), 0))

    def _levels(self, source: Source) -> TailProb:
        return level_of_z(self._normals(source))

    def _conditionals(self, level: TailProb) -> TailProb:
        return level_of_z(matvec(self._matrix.lower, z_score(level), 0))

    def _log_density(self, level: TailProb) -> Array:
        z = z_score(level)
        w = matvec(self._matrix.inverse, z, 0)
        return ((z - w) * (z + w)).sum(0) / 2 - self._matrix.log_volume

    def _entropy(self) -> Array:
        return self._matrix.log_volume

    def __repr__(self) -> str:
        return f"copula.gaussian(corr={show(self._matrix.whole)})"


def _standard_t(df: Array) -> StudentT:
    """Student's t with location 0 and scale 1, built without checks."""
    return StudentT(1)._replace(df=df, loc=jnp.zeros_like(df), scale=jnp.ones_like(df))


def _log_tail_at_one(df: Array) -> Array:
    """The c in log P(T > t) ≈ c - df log(t / sqrt(df)), which holds far in the tail."""
    return _standard_t(df)._log_peak(df / 2) - log(df) / 2


def _scaled_quantile(df: Array, level: TailProb) -> Pair:
    """t / sqrt(df) as a number and the log of a factor, since for a small df it overflows."""
    log_size = (_log_tail_at_one(df) - level.log_p) / df
    far = log_size > _FAR
    near = TailProb(
        jnp.where(far, 0.5, level.p), jnp.where(far, np.log(0.5).item(), level.log_p), level.upper
    )
    t = _standard_t(df)._quantile(near)
    return jnp.where(
        far, jnp.where(level.upper, 1, -1).astype(t.dtype), t / jnp.sqrt(df)
    ), jnp.where(far, log_size, 0)


def _level_of_scaled(df: Array, s: Array, log_factor: Array) -> TailProb:
    """The tail probability of t = sqrt(df) s exp(log_factor): the inverse of `_scaled_quantile`."""
    log_size = log_or_minus_inf(abs(s)) + log_factor
    far = log_size > _FAR
    t = (
        jnp.where(far, 1, s)
        * jnp.exp(jnp.where(far, 0, jnp.minimum(log_factor, 4 * _FAR)))
        * jnp.sqrt(df)
    )
    below, above = _standard_t(df)._log_tails(t)
    power = _log_tail_at_one(df) - df * jnp.where(far, log_size, 0)
    log_p = jnp.where(far, power, jnp.where(s > 0, above, below))
    return TailProb(jnp.exp(log_p), log_p, s > 0)


def _log_one_plus(squares: Array, log_factor: Array) -> Array:
    """log(1 + squares factor**2), where a factor is either 1 or dwarfs the 1."""
    far = log_factor > 0
    return jnp.where(far, 2 * log_factor + log(jnp.where(far, squares, 1)), log1p(squares))


class Student(Gaussian):
    """The Student t copula. Build one with `copula.student`."""

    _df: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(super().batch_shape, self._df.shape)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        holds = DEGREES.check("df", self._df)
        # From here on the copula is Gaussian to rounding.
        df = jnp.minimum(jnp.where(holds, self._df, 1), by_precision(self._df, 1e10, 1e20))
        return self._replace(_df=df), holds & self._matrix.valid

    def _levels(self, source: Source) -> TailProb:
        shared = source.with_shape(source.shape[1:]).fork("scale")
        half = jnp.expand_dims(self._df / 2, range(len(shared.shape) - self._df.ndim))
        log_factor = from_gammas(shared, [half], lambda g: -(g.log + np.log(2).item()) / 2)
        return _level_of_scaled(self._df, self._normals(source), log_factor)

    def _conditionals(self, level: TailProb) -> TailProb:
        # Given k others, a coordinate is a t with k more degrees of freedom, and a wider scale.
        s, log_factor = _scaled_quantile(self._df + self._coordinate_index(level.p[0]), level)
        log_factor += sum_of_earlier(_log_one_plus(s * s, log_factor) / 2)
        common = jnp.maximum(log_factor[0], log_factor.max(0) - 2 * _FAR)
        later = _level_of_scaled(
            self._df, matvec(self._matrix.lower, s * jnp.exp(log_factor - common), 0), common
        )
        return later.after(level)

    def _log_density(self, level: TailProb) -> Array:
        df = self._df
        size = self.event_shape[0]
        s, log_factor = _scaled_quantile(df, level)
        common = log_factor.max(0)
        w = matvec(self._matrix.inverse, s * jnp.exp(log_factor - common), 0)
        together = _log_one_plus((w * w).sum(0), common)
        apart = _log_one_plus(s * s, log_factor).sum(0)
        halves = (df[..., None] + jnp.arange(size, dtype=df.dtype)) / 2
        rises = stirling.log_rising(halves, jnp.full_like(halves, 0.5))
        peak = (rises - rises[..., :1]).sum(-1) - self._matrix.log_volume
        return peak - (df + size) / 2 * together + (df + 1) / 2 * apart

    def _entropy(self) -> Array:
        return Copula._entropy(self)

    def __repr__(self) -> str:
        return f"copula.student(corr={show(self._matrix.whole)}, df={show(self._df)})"
