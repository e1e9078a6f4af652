"""The Poisson quantile in float32, as arithmetic alone.

The count is the whole part of the x at which the gamma tail Q(x, mean) equals u. With w the normal
quantile of u, Temme's expansion makes x - mean - w sqrt(mean) a series in 1 / x, whose terms are
smooth in w / sqrt(mean) for every mean (Giles 2016). Here four terms are fitted to Q itself, within
4e-8 of (1 + |w|) sqrt(mean) + w**2 / 4. That is less than the rounding of w, so no draw needs a
second look. The first few counts, where the series fails, come from sums of their masses.
"""

import functools
import itertools
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsim._jax.fusion import keep_fused
from jaxsim._math.elementary import exp, polynomial

A = TypeVar("A", Array, np.ndarray)

# Counts below this one come from sums.
FIRST_FITTED = 7
# Up to this mean the mass beyond those counts is a series, which this count ends to 1e-8 of itself.
# Above it that mass is over 0.1, and what the first counts leave keeps its digits.
_SERIES_UP_TO, _LAST_IN_SERIES = 4.0, 22
# Coefficients in each term of the expansion.
_LENGTHS = (11, 10, 8, 6)
# 64 bits reach this far into a normal tail.
_LAST_W = 9.2


def _variables(xp: ModuleType, mean: A, w: A) -> tuple[A, A, A]:
    """The leading term; a transform of w / sqrt(mean) in which polynomials converge fast; and about 1 / x."""
    spread = xp.sqrt(mean)
    # At 0 the count is 0, and the terms have a branch point. The fitted counts lie above 0.1.
    root = xp.sqrt(xp.sqrt(xp.maximum(1 + w / spread * 0.5**0.5, 0.05)))
    return spread * w, (root - 1) / (root + 1), 1 / (mean + spread * w + w * w * (1 / 6))


@functools.cache
def _coefficients() -> list[list[float]]:
    """The four polynomials of the expansion, by least squares against SciPy's incomplete gamma function."""
    # Below the least of these means no draw passes the first counts.
    mean = np.r_[np.geomspace(1e-4, 100, 80), np.geomspace(110, 3e4, 20)][:, None]
    low = np.maximum(FIRST_FITTED, mean - _LAST_W * mean**0.5)
    high = np.where(
        mean < 1, 3 + 75 / (3 - np.log(np.minimum(mean, 1))), 16 + mean + 9.3 * mean**0.5
    )
    x = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 50))) / 2
    below = special.gammaincc(x, mean)
    above = special.gammainc(x, mean)
    w = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    x, mean, w = (np.broadcast_to(v, x.shape)[abs(w) < _LAST_W] for v in (x, mean, w))

    leading, bent, small = _variables(np, mean, w)
    factors = w * w, 1, small, small * small
    terms = np.stack(
        [f * bent**j for f, n in zip(factors, _LENGTHS, strict=True) for j in range(n)]
    )
    room = (1 + abs(w)) * mean**0.5 + w * w / 4
    fit = np.linalg.lstsq((terms / room).T, (x - mean - leading) / room, rcond=None)[0]
    return [part.tolist() for part in np.split(fit, np.cumsum(_LENGTHS)[:-1])]


def beyond_mean(mean: Array, w: Array) -> Array:
    """The x with Q(x, mean) = P(Z < w), less the mean, for x from `FIRST_FITTED` on."""
    leading, bent, small = map(keep_fused, _variables(jnp, mean, w))
    a, b, c, d = (polynomial(bent, part) for part in _coefficients())
    return leading + (w * w * a + (b + small * (c + small * d)))


def first_counts(p: Array, upper: Array, mean: Array) -> Array:
    """The quantile, or `FIRST_FITTED` if that is less. Each tail is summed from its own end."""
    masses = [exp(-mean)]
    for k in range(1, FIRST_FITTED + 1):
        masses.append(masses[-1] * (mean * (1 / k)))
    below = list(itertools.accumulate(masses[:-1]))
    ratios = np.cumprod([1, *(1 / np.arange(FIRST_FITTED + 1, _LAST_IN_SERIES + 1))])
    series = masses[-1] * polynomial(jnp.minimum(mean, _SERIES_UP_TO), ratios.tolist())
    rest = jnp.where(mean < _SERIES_UP_TO, series, 1 - below[-1])
    above = itertools.accumulate(masses[-2:0:-1], initial=rest)
    passed = (jnp.where(upper, a > p, b < p) for a, b in zip(above, below, strict=True))
    return sum((step.astype(p.dtype) for step in passed), jnp.zeros_like(p))


def offset(first: Array, w: Array, mean: Array) -> Array:
    """The quantile less floor(mean), from `first_counts` and the normal quantile w of one probability."""
    whole = jnp.floor(mean)
    fitted = jnp.maximum(jnp.floor((mean - whole) + beyond_mean(mean, w)), FIRST_FITTED - whole)
    return jnp.where(first < FIRST_FITTED, first - whole, fitted)
