"""The incomplete gamma and beta functions and their inverses, on both sides of each switch of method."""

import itertools

import jax
import mpmath as mp
import numpy as np
from scipy import special

from jaxsim._math import incomplete, quantiles

SHAPES = [1e-3, 0.3, 0.99, 1.01, 2.5, 40.0, 3e3]
TAILS = [1e-25, 1e-6, 0.02, 0.3, 0.5]


def rounded(rows, dtype):
    """Columns that hold exactly in the dtype."""
    return np.array(rows, dtype).astype(float).T


def gamma_logs(a, x):
    tails = (mp.gammainc(a, *ends, regularized=True) for ends in ((0, x), (x, mp.inf)))
    return [*map(mp.log, tails), a * mp.log(x) - x - mp.loggamma(a)]


def beta_logs(a, b, x):
    a, b, x = map(mp.mpf, (a, b, x))
    tails = (mp.betainc(*own, regularized=True) for own in ((a, b, 0, x), (b, a, 0, 1 - x)))
    return [*map(mp.log, tails), a * mp.log(x) + b * mp.log1p(-x) - mp.log(mp.beta(a, b))]


def assert_tails(near, expected, dtype):
    """`expected` has both log tails and the log density of log x or logit x."""
    below, above, density = np.array(expected, float).T
    allowed = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(near.log_tails(), [below, above], allowed, allowed)
    own = np.where(near.is_upper, above, below)
    assert (abs(near.log_mills - (own - density)) < allowed * (1 + abs(own))).all()


@mp.workdps(60)
def test_gamma_tail(dtype):
    inverses = special.gammaincinv, special.gammainccinv
    rows = [(a, f(a, p)) for a, p, f in itertools.product(SHAPES, TAILS, inverses)]
    rows += itertools.product(SHAPES[:-1], [1.499, 1.501])
    a, x = rounded([row for row in rows if row[1] > 1e-30], dtype)
    near = jax.jit(incomplete.gamma_tail)(*(v.astype(dtype) for v in (a, x, np.log(x), a - x)))
    assert_tails(near, list(map(gamma_logs, map(mp.mpf, a), map(mp.mpf, x))), dtype)


@mp.workdps(60)
def test_beta_tail(dtype):
    pairs = list(itertools.product(SHAPES[:-1], repeat=2))
    rows = [(a, b, special.betaincinv(a, b, p)) for (a, b), p in itertools.product(pairs, TAILS)]
    rows += [
        (a, b, x) for (a, b), x in itertools.product(pairs, [0.037, 0.038, 0.499, 0.501, 0.99])
    ]
    a, b, x = rounded([row for row in rows if 1e-30 < row[2] < 1 - 1e-6], dtype)
    gap = [float(mp.mpf(a) - (mp.mpf(a) + b) * x) for a, b, x in zip(a, b, x, strict=True)]
    near = jax.jit(incomplete.beta_tail)(*(np.array(v, dtype) for v in (a, b, x, 1 - x, gap)))
    assert_tails(near, list(map(beta_logs, a, b, x)), dtype)


def assert_quantiles(logs, log_p, upper, size, dtype):
    """The tail at each quantile is its level, but for the rounding of a logarithm of this size."""
    below, above, density = np.array(logs, float).T
    tail = np.where(upper, above, below)
    allowed = np.finfo(dtype).eps * (100 * (1 - log_p) + 8 * (1 + size) * np.exp(density - tail))
    assert len(tail) > 40 and (abs(tail - log_p) < allowed).all()


@mp.workdps(60)
def test_gamma_quantile(dtype):
    a, log_p, upper = rounded(list(itertools.product(SHAPES, np.log(TAILS), [0, 1])), dtype)
    x = np.asarray(quantiles.gamma_quantile(a.astype(dtype), log_p.astype(dtype), upper > 0), float)
    assert not np.isnan(x).any()
    a, x, log_p, upper = (v[x > 1e-30] for v in (a, x, log_p, upper))
    logs = list(map(gamma_logs, map(mp.mpf, a), map(mp.mpf, x)))
    assert_quantiles(logs, log_p, upper, abs(np.log(x / np.maximum(a, 1))), dtype)


@mp.workdps(60)
def test_beta_logit_quantile(dtype):
    rows = itertools.product(SHAPES[1:-1], SHAPES[1:-1:2], np.log(TAILS), [0, 1])
    a, b, log_p, upper = rounded(list(rows), dtype)
    t = quantiles.beta_logit_quantile(*(v.astype(dtype) for v in (a, b, log_p)), upper > 0)
    t = np.asarray(t, float)
    assert not np.isnan(t).any()
    a, b, t, log_p, upper = (v[abs(t) < 60] for v in (a, b, t, log_p, upper))
    logs = list(map(beta_logs, a, b, (1 / (1 + mp.exp(-v)) for v in t)))
    assert_quantiles(logs, log_p, upper, abs(t), dtype)


def test_the_rough_normal_quantile():
    p = np.geomspace(1e-30, 0.5, 99)
    z = quantiles.approximate_normal_quantile(np.log(p).astype(np.float32), np.array(True))
    np.testing.assert_allclose(z, -special.ndtri(p), 4e-3, 3e-3)
