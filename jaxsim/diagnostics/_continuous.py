"""The Kolmogorov-Smirnov and Anderson-Darling tests against a fully specified distribution."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._math.elementary import polynomial
from jaxsim._math.stirling import deviance
from jaxsim.diagnostics._precision import keeping_precision
from jaxsim.diagnostics._transform import Law, Reference, TestResult, as_data

# Above this n, the corrected limit distribution of the KS statistic is within 1e-5 of
# the exact one.
_EXACT_UP_TO = 1000


def _sorted_tails(x: Any, dist: Any, name: str) -> tuple[Array, Array, Any]:
    """F and 1 - F at the data, in rising order of F, and whether the data are valid."""
    x, valid = as_data(x)
    law = Law(dist)
    if law.discrete:
        raise ValueError(
            f"{name} is for continuous distributions; use chisquare_test, or test pit(x, dist, key) against js.Uniform()"
        )
    below, above = law.tails(x)
    # A draw may round onto an end of the support, which is no evidence against the distribution.
    info = jnp.finfo(below.dtype)
    floor: Any = float(info.eps) / 4
    if law.support:
        lower, upper = (
            jnp.broadcast_to(jnp.asarray(end, below.dtype), below.shape) for end in law.support
        )
        point = jnp.broadcast_to(jnp.asarray(x, below.dtype), below.shape)
        floor = jnp.where(
            (point < lower) | (point > upper),
            0,
            jnp.where((point == lower) | (point == upper), floor, info.tiny),
        )
    below, above = (jnp.where(v == 0, floor, v).ravel() for v in (below, above))
    valid &= ~jnp.isnan(below).any()
    if checks.is_traced(below):
        return jnp.sort(below), jnp.sort(above)[::-1], valid
    return jnp.asarray(np.sort(below)), jnp.asarray(np.sort(above)[::-1]), valid  # ten times faster


def _positions(below: Array, above: Array) -> tuple[Array, Array, Array]:
    """The midpoints of the empirical CDF's steps, from each side, and their lead over F."""
    n = below.size
    left = (jnp.arange(n).astype(below.dtype) + 0.5) / n
    return left, left[::-1], jnp.where(left < 0.5, left - below, above - left[::-1])


@functools.cache
def _exact_tail(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A table of log P(D > d) + 2 n d**2, which is nearly flat, from SciPy's exact distribution."""
    from scipy.stats import kstwo  # slow to import

    end = min(1, 3 / math.sqrt(n))
    d = np.unique(np.concatenate([np.linspace(0.5 / n, end, 400), np.linspace(end, 1, 400)]))
    return d, np.log(np.maximum(kstwo.sf(d, n), 1e-300)) + 2 * n * d * d


@tiered
def _kolmogorov_smirnov(below: Array, above: Array) -> TestResult:
    """The Kolmogorov-Smirnov statistic and its p-value, from the CDF and the survival function at
    the data.
    """
    n = below.size
    d = abs(_positions(below, above)[2]).max() + 0.5 / n
    if n <= _EXACT_UP_TO:
        grid, logs = (v.astype(d.dtype) for v in _exact_tail(n))
        return TestResult(d, jnp.minimum(jnp.exp(jnp.interp(d, grid, logs) - 2 * n * d * d), 1))
    z = math.sqrt(n) * d
    z += 1 / (6 * math.sqrt(n)) + (z - 1) / (4.0 * n)  # Vrbik 2018
    large = 2 * sum((-1) ** (k - 1) * jnp.exp(-2 * k * k * z * z) for k in range(1, 6))
    small = 1 - math.sqrt(2 * math.pi) / z * sum(
        jnp.exp(-((k * math.pi / z) ** 2) / 8) for k in (1, 3, 5)
    )
    return TestResult(d, jnp.where(z > 1, large, small))


@public_entry
@keeping_precision
def ks_test(x: Numbers, dist: Reference) -> TestResult:
    """The two-sided Kolmogorov-Smirnov test that x follows `dist`, a continuous distribution or its
    CDF.

    The distribution must not have been fitted to x.

    Args:
        x: the data.
        dist: a jaxsim distribution, a SciPy one or a CDF function.

    Returns:
        The statistic and its p-value.

    Example:
        >>> x = random.normal(random.key(0), (1000,))
        >>> bool(js.diagnostics.ks_test(x, js.Normal(0.3)).pvalue < 1e-6)
        True
    """
    *tails, valid = _sorted_tails(x, dist, "ks_test")
    return jax.tree.map(functools.partial(checks.mask_invalid, valid), _kolmogorov_smirnov(*tails))


def _anderson_darling_tail(z: Array, n: int) -> Array:
    """P(A**2 > z): the limit distribution and its correction for n, by Marsaglia and Marsaglia (2004)."""
    low = (
        jnp.exp(-1.2337141 / z)
        / jnp.sqrt(z)
        * polynomial(z, [2.00012, 0.247105, -0.0649821, 0.0347962, -0.011672, 0.00168691])
    )
    middle = -jnp.expm1(
        -jnp.exp(polynomial(z, [1.0776, -2.30695, 0.43424, -0.082433, 0.008056, -0.0003146]))
    )
    # Their fit holds in absolute terms. Far out, the largest term of the limit
    # distribution takes over.
    far = math.sqrt(3) * lax.erfc(jnp.sqrt(z)) * (1 + 11 / (36 * z))
    tail = jnp.where(z < 2, 1 - low, jnp.where(z < 6, middle, far))

    cdf = 1 - tail
    knee = 0.01265 + 0.1757 / n
    t = cdf / knee
    first = jnp.sqrt(t) * (1 - t) * (49 * t - 102) * (0.0037 / n**3 + 0.00078 / n**2 + 0.00006 / n)
    second = polynomial(
        (cdf - knee) / (0.8 - knee), [-0.00022633, 6.54034, -14.6538, 14.458, -8.259, 1.91864]
    ) * (0.04213 / n + 0.01365 / n**2)
    # Their last piece, rewritten in the tail so that it vanishes with it.
    last = np.polynomial.Polynomial([-130.2137, 745.2337, -1705.091, 1950.646, -1116.360, 255.7844])
    third = tail * polynomial(tail, list(last(np.polynomial.Polynomial([1, -1])).coef[1:])) / n
    return jnp.clip(tail - jnp.where(cdf < knee, first, jnp.where(cdf < 0.8, second, third)), 0, 1)


@tiered
def _anderson_darling(below: Array, above: Array) -> TestResult:
    """The Anderson-Darling statistic and its p-value, as a sum of deviances that does not cancel."""
    # The usual formula takes n from a sum near n. As a sum of divergences it does not cancel.
    n = below.size
    left, right, lead = _positions(below, above)
    least = -n + 4 * special.entr((np.arange(n) + 0.5) / n).sum() if n <= 10**6 else 0.0
    z = 2 * (deviance(left, below, lead) + deviance(right, above, -lead)).sum() + float(least)
    return TestResult(z, _anderson_darling_tail(z, n))


@public_entry
@keeping_precision
def anderson_darling_test(x: Numbers, dist: Reference) -> TestResult:
    """The Anderson-Darling test that x follows `dist`, a continuous distribution or its CDF.

    It sees errors in the tails better than `ks_test`. The distribution must not have been fitted to
    x.

    Args:
        x: the data.
        dist: a jaxsim distribution, a SciPy one or a CDF function.

    Returns:
        The statistic and its p-value.

    Example:
        >>> x = random.t(random.key(0), 4, (2000,))
        >>> bool(js.diagnostics.anderson_darling_test(x, js.Normal()).pvalue < 1e-6)
        True
    """
    *tails, valid = _sorted_tails(x, dist, "anderson_darling_test")
    return jax.tree.map(functools.partial(checks.mask_invalid, valid), _anderson_darling(*tails))
