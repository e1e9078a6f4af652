"""`from_ppf`: a distribution given by its quantile function."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all, show
from jaxsim._checks.types import AnyPointFunction
from jaxsim._functions import probe as probes
from jaxsim._functions.traced import Density, UserFunction
from jaxsim._inversion.build import from_cdf
from jaxsim._jax.debugging import public_entry
from jaxsim._laws.protocol.distribution import Distribution, Unavailable
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.tail_prob import Pair, TailProb, max_neg_log_prob

# A fall of up to this many roundings is noise.
_ROUNDINGS = 64
# A probability is known to 0.05 % if it is this many floats below 1.
_FLOATS_FROM_ONE = 2**10
_NAN = "ppf is NaN at u = {}; it must give a number for every u in (0, 1)"
_FALLS = "ppf falls from {} to {} near u = {}; a quantile function never falls"


class FromQuantiles(Distribution):
    """A distribution known by its quantile function alone. Build one with `from_ppf`."""

    _function: Density
    _valid: Array

    def __init__(self, function: Density, valid: Array) -> None:
        self._set(_function=function, _valid=valid)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def is_discrete(self) -> bool:
        return not jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def dtype(self) -> np.dtype:
        whole = not jnp.issubdtype(self._function.function.result.dtype, jnp.floating)
        return checks.default_int() if whole else self._float

    @property
    def support(self) -> Pair:
        ends = jax.lax.stop_gradient(self._function).value(
            jnp.array([0, 1], self._float), self.dtype
        )
        if self.is_discrete:
            return ends[0], ends[1]
        return jnp.where(jnp.isnan(ends[0]), -np.inf, ends[0]), jnp.where(
            jnp.isnan(ends[1]), np.inf, ends[1]
        )

    @property
    def _float(self) -> np.dtype:
        return self._function.function.argument.dtype

    @property
    def _traits(self) -> Traits:
        upper = -math.log(_FLOATS_FROM_ONE * np.finfo(self._float).epsneg)
        return Traits.plain((True, True), discrete=self.is_discrete)._replace(
            density=False, cdf=False, neg_log_limits=lambda: (max_neg_log_prob(self._float), upper)
        )

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        return self, self._valid

    def _quantile(self, level: TailProb) -> Array:
        info = np.finfo(self._float)
        u = jnp.where(
            level.upper, 1 - jnp.maximum(level.p, info.epsneg), jnp.maximum(level.p, info.tiny)
        )
        return self._function.value(u, self.dtype)

    def _log_prob(self, x: Array) -> Array:
        raise Unavailable("from_ppf gives no log_prob; pass the density to from_pdf")

    def _tails(self, x: Array) -> Pair:
        raise Unavailable(
            "from_ppf gives no cdf or sf; pass the CDF to from_cdf, or the density to from_pdf"
        )

    _log_tails_before = _tails

    def _atoms(self, lower: Array, upper: Array) -> None:
        return None

    def __repr__(self) -> str:
        return f"from_ppf(support={tuple(map(show, self.support))})".replace("'", "")


def _checks(probe: probes.Probe) -> list[Check]:
    """The checks that the quantile function is a number and never falls, on a grid of probabilities."""
    xp = probe.backend.xp
    eps = float(np.finfo(probe.dtype).eps)
    tail = np.geomspace(1e-7, 1e-3, 64, endpoint=False)
    u = xp.asarray(
        np.concatenate([tail, np.linspace(1e-3, 1 - 1e-3, 1024), 1 - tail[::-1]]), probe.dtype
    )
    x = probe.values(u)
    spread = abs(x[3 * u.size // 4] - x[u.size // 4])
    falls = x[:-1] - x[1:] > _ROUNDINGS * eps * (abs(x[1:]) + spread)
    i = falls.argmax()
    return [
        Check(~xp.isnan(x).any(), _NAN, (u[xp.isnan(x).argmax()],)),
        Check(~falls.any(), _FALLS, (x[i], x[i + 1], u[i])),
    ]


@public_entry
def from_ppf(ppf: AnyPointFunction) -> Distribution:
    """The distribution of ppf(U) for a uniform U on (0, 1).

    A JAX function is called on each draw, and may be differentiated. Its upper tail is only as
    fine as u near 1, which in float32 ends at 6e-8. A NumPy or SciPy function is tabled first,
    to the default `u_error` of `from_cdf`.

    Args:
        ppf: the quantile at one u. It must never fall.

    Returns:
        The distribution, which has no `log_prob`.

    Example:
        >>> float(js.from_ppf(lambda u: u**2).ppf(0.5))
        0.25
    """
    dtype = checks.default_float()
    traced = probes.trace(UserFunction("ppf", ppf), dtype)
    probe = (
        probes.of_density(checks.without_derivative(traced), dtype)
        if traced
        else probes.of_numpy(UserFunction("ppf", ppf), dtype)
    )
    with np.errstate(all="ignore"):
        valid = require_all(_checks(probe), traced)
        if traced:
            return FromQuantiles(traced, valid)
        table = from_cdf(_inverse_of(probe))
    return table._replace(_valid=table._valid & valid)


def _inverse_of(probe: probes.Probe) -> Callable[[np.ndarray], np.ndarray]:
    """The CDF that belongs to a NumPy quantile function, by bisection on u."""
    tail = np.geomspace(1e-16, 0.25, 2048)
    grid = np.unique(np.concatenate([tail, np.linspace(0.25, 0.75, 1024), 1 - tail]))
    heights = np.fmax.accumulate(np.nan_to_num(probe.values(grid), nan=-np.inf))
    known: dict[float, float] = {}

    def cdf(x: np.ndarray) -> np.ndarray:
        points = np.asarray(x).tolist()
        new = np.array([v for v in points if v not in known])
        i = np.searchsorted(heights, new, side="right")
        inner = (i > 0) & (i < grid.size)
        u = np.where(i == 0, 0.0, 1.0)
        if inner.any():
            steps = 24 if probe.drawn == np.float32 else 44
            bracket = probe.backend.xp.stack([grid[i[inner] - 1], grid[i[inner]]])
            u[inner] = probe.backend.bisect(
                lambda v: probe.values(v) <= new[inner], bracket[0], bracket[1], steps
            )[0]
        known.update(zip(new.tolist(), u.tolist(), strict=True))
        return np.array([known[v] for v in points])

    return cdf
