"""Brownian motion at given times, and three ways to build its path from standard normals."""

from __future__ import annotations

import functools
from types import ModuleType
from typing import Literal, NamedTuple, Self, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import numpy_promotion, to_device
from jaxsim._laws.named.normal import z_score
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._laws.protocol.vector import Vector
from jaxsim._math.elementary import log, safe_sqrt
from jaxsim._math.matrices import Factored, factored
from jaxsim._math.products import matvec
from jaxsim._math.stirling import HALF_LOG_2PI

Construction: TypeAlias = Literal["steps", "bridge", "pca"]

# Up to this many times, a path is one matrix product, which a CPU runs faster than a running sum.
_DENSE_UP_TO = 256
# Principal components take a dense eigendecomposition.
_MOST_COMPONENTS = 4096


class _Bisection(NamedTuple):
    """The order in which a Brownian bridge fills in the times.

    Points are numbered in that order: 0 is time 0, and 1 is the last time.
    """

    indices: np.ndarray  # of each point among the times, counting time 0
    levels: list[tuple[np.ndarray, np.ndarray]]  # the left and right neighbours of each new point


@functools.lru_cache(16)
def _bisection(count: int) -> _Bisection:
    indices, levels = np.array([0, count]), []
    while len(indices) <= count:
        order = np.argsort(indices)
        wide = np.diff(indices[order]) > 1
        left, right = order[:-1][wide], order[1:][wide]
        levels.append((left, right))
        indices = np.append(indices, (indices[left] + indices[right]) // 2)
    return _Bisection(indices, levels)


def _bridge_weights(xp: ModuleType, times: Array) -> Array:
    """For each point from 1: the weight of its right neighbour in its mean, and its variance."""
    indices, levels = _bisection(len(times))
    t = xp.concatenate([xp.zeros_like(times[:1]), times])[indices]
    left, right = (np.concatenate([np.zeros(0, int), *(v[i] for v in levels)]) for i in (0, 1))
    before, after = t[2:] - t[left], t[right] - t[2:]
    share = before / (before + after)
    return xp.concatenate([xp.stack([0 * t[1:2], t[1:2]]), xp.stack([share, share * after])], 1)


def _principal_axes(xp: ModuleType, gram: Array) -> Array:
    """The eigenvectors of L'L as columns, the largest eigenvalue first.

    Rotating the normals by them turns any factor L into principal components. The covariance stays
    exact however they are rounded, and so they need no derivative.
    """
    vectors = xp.linalg.eigh(checks.without_derivative(gram))[1][:, ::-1]
    return vectors * xp.where(vectors.sum(0) < 0, -1, 1)


class Brownian(Vector):
    """Brownian motion W at each of some times, from W(0) = 0.

    The construction decides how `from_uniform`, and so Sobol points, map to a path. It does not
    change the distribution. "bridge" gives the first coordinate to the last time and then bisects.
    "pca" takes principal components, the largest first (Glasserman 2004, section 3.1).

    Args:
        times: a vector that rises, from 0 or above.
        cov: for d correlated motions, their (d, d) covariance per unit of time. A draw then has the
            shape (len(times), d). By default it is one standard motion, of shape (len(times),).
        construction: "steps", "bridge" or "pca". The first two cost time and memory in proportion
            to the number of times. "pca" costs its square, and takes up to 4,096.

    Example:
        >>> paths = js.Brownian([0.25, 1, 4], construction="bridge")
        >>> paths.sample(random.key(0), 5).shape, paths.std().tolist()
        ((5, 3), [0.5, 1.0, 2.0])
    """

    _static = ("construction",)
    times: Array
    construction: Construction
    _steps: Array  # between the times, found before those were rounded
    _matrix: Factored | None
    _bridge: Array | None  # from `_bridge_weights`
    _axes: tuple[Array, Array | None] | None  # from `_principal_axes`: of the times, and of `cov`

    @public_entry
    @numpy_promotion()
    def __init__(
        self, times: Numbers, *, cov: Numbers | None = None, construction: Construction = "steps"
    ) -> None:
        if construction not in get_args(Construction):
            raise ValueError(
                f"construction must be 'steps', 'bridge' or 'pca', got {construction!r}"
            )
        given = checks.as_array("times", times)
        if given.ndim != 1 or not given.size:
            raise ValueError(f"times must be a vector of one time or more, got shape {given.shape}")
        dtype = checks.working_dtype(checks.common_float(given))
        matrix = None if cov is None else factored("cov", cov, dtype)
        if matrix and matrix.lower.ndim > 2:
            raise ValueError("cov must be one (d, d) matrix; use jax.vmap for several")
        xp = jnp if checks.is_traced(given) else np
        t = xp.asarray(given, dtype if xp is jnp else np.float64)
        steps = xp.diff(t, prepend=0)
        _require_rising(t, steps)
        axes = None
        if construction == "pca":
            if len(t) > _MOST_COMPONENTS:
                raise ValueError(
                    f"'pca' takes up to {_MOST_COMPONENTS} times, got {len(t)}; use 'bridge'"
                )
            later = len(t) - np.maximum.outer(*[np.arange(len(t))] * 2)
            roots = xp.sqrt(abs(steps))
            of_times = _principal_axes(xp, xp.outer(roots, roots) * later.astype(t.dtype))
            of_cov = matrix and _principal_axes(jnp, matrix.lower.T @ matrix.lower)
            axes = to_device(of_times, dtype), of_cov
        self._set(
            times=to_device(t, dtype),
            construction=construction,
            _steps=to_device(steps, dtype),
            _matrix=matrix,
            _bridge=to_device(_bridge_weights(xp, t), dtype) if construction == "bridge" else None,
            _axes=axes,
        )

    @property
    def cov(self) -> Array | None:
        """The covariance per unit of time, or None for one standard motion."""
        return self._matrix.whole if self._matrix else None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.times.shape[-1:] + (self._matrix.lower.shape[-1:] if self._matrix else ())

    @property
    def support(self) -> Pair:
        end = jnp.full(self.event_shape, np.inf, self._float)
        return -end, end

    @property
    def _float(self) -> np.dtype:
        return self.times.dtype

    @property
    def _bounded_axes(self) -> tuple[tuple[bool, bool], ...]:
        return ((False, False),) * self.event_shape[-1]

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        valid = _require_rising(self.times, self._steps)
        return self, valid & self._matrix.valid if self._matrix else valid

    def _by_steps(self, z: Array) -> Array:
        return jnp.cumsum(safe_sqrt(self._steps) * z, -1)

    def _by_bridge(self, z: Array) -> Array:
        assert self._bridge is not None
        indices, levels = _bisection(z.shape[-1])
        noise = safe_sqrt(self._bridge[1]) * z
        w = jnp.concatenate([jnp.zeros_like(z[..., :1]), noise[..., :1]], -1)
        for left, right in levels:
            new = slice(w.shape[-1] - 1, w.shape[-1] - 1 + len(left))
            middle = w[..., left] + self._bridge[0, new] * (w[..., right] - w[..., left])
            w = jnp.concatenate([w, middle + noise[..., new]], -1)
        return w[..., np.argsort(indices)[1:]]

    @numpy_promotion()
    def _path(self, z: Array, construction: Construction) -> Array:
        """The path that standard normals give."""
        of_times, of_cov = self._axes if construction == "pca" and self._axes else (None, None)
        build = self._by_bridge if construction == "bridge" else self._by_steps
        count = len(self.times)
        if self._matrix:
            lower = self._matrix.lower
            factor = lower if of_cov is None else jnp.matmul(lower, of_cov, precision="highest")
            z = matvec(factor, z).swapaxes(-1, -2)
        if of_times is not None or count <= _DENSE_UP_TO:
            rows = jnp.eye(count, dtype=z.dtype) if of_times is None else of_times.T
            w = jnp.matmul(z, build(rows), precision="highest")
        else:
            w = build(z)
        return w.swapaxes(-1, -2) if self._matrix else w

    def _at_z(self, z: Array) -> Array:
        return self._path(z, self.construction)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        # Independent draws have the same distribution by any construction.
        return self._path(random.normal(key, shape + self.event_shape, self._float), "steps")

    def _quantile(self, level: TailProb) -> Array:
        return self._at_z(z_score(level.inside()))

    def _log_prob(self, x: Array) -> Array:
        """A time of 0 has the value 0 for certain, and adds nothing."""
        x = x if self._matrix else x[..., None]
        moves = jnp.diff(x, axis=-2, prepend=jnp.zeros_like(x[..., :1, :]))
        moves = matvec(self._matrix.inverse, moves) if self._matrix else moves
        moving = self._steps > 0
        squares = (moves * moves).sum(-1)
        logs = jnp.where(
            moving,
            -squares / (2 * jnp.where(moving, self._steps, 1)),
            jnp.where(squares > 0, -np.inf, 0),
        )
        return logs.sum(-1) - self._log_normalizer()

    def _log_normalizer(self) -> Array:
        moving = self._steps > 0
        each = self._motions * (log(jnp.where(moving, self._steps, 1)) / 2 + HALF_LOG_2PI)
        return jnp.where(moving, each + (self._matrix.log_volume if self._matrix else 0), 0).sum()

    @property
    def _motions(self) -> int:
        return self.event_shape[1] if self._matrix else 1

    def _mean(self) -> Array:
        return jnp.zeros(self.event_shape, self._float)

    def _variance(self) -> Array:
        return (
            jnp.outer(self.times, (self._matrix.lower**2).sum(-1)) if self._matrix else self.times
        )

    def _entropy(self) -> Array:
        return self._log_normalizer() + (self._steps > 0).sum(dtype=self._float) * self._motions / 2

    def __repr__(self) -> str:
        cov = f", cov={show(self.cov)}" if self._matrix else ""
        return f"Brownian({show(self.times)}{cov}, construction={self.construction!r})"


def _require_rising(times: Array, steps: Array) -> Array:
    """Whether the times are valid."""
    with jax.numpy_rank_promotion("allow"):
        valid = checks.NON_NEGATIVE.check("times", times).all()
        text = "times must rise, got {} and then {}"
        return valid & checks.require(steps[1:] > 0, text, times[:-1], times[1:]).all()
