"""The float32 Poisson quantile steps where the CDF does, from the centre out to 2**-65."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from jaxsim._core import variates
from jaxsim._math import poisson

pytestmark = pytest.mark.quick

MEANS = np.r_[
    np.geomspace(1e-18, 1, 150), np.linspace(1, 90, 900), 4 - 1e-6, 4, np.geomspace(90, 1e5, 150)
]


@jax.jit
def quantile(p, upper, mean):
    return poisson.offset(
        poisson.first_counts(p, upper, mean), variates.normal_from_tail(p, upper), mean
    )


def test_each_step_is_where_the_cdf_has_it():
    mean = MEANS.astype(np.float32).astype(float)[:, None]
    k = np.maximum(np.floor(mean + np.linspace(-10, 10, 401) * np.sqrt(mean + 10)), 0)
    below, above = stats.poisson.cdf(k, mean), stats.poisson.sf(k, mean)
    p, upper = np.minimum(below, above), above < below
    p, upper, k, mean = (np.broadcast_to(v, k.shape)[p > 2.0**-65] for v in (p, upper, k, mean))
    # A tail moves by w**2 times the relative rounding of its normal quantile w.
    room = 1e-6 * (1 + special.ndtri(p) ** 2)
    for side, want in (-1, k), (1, k + 1):
        moved = p * (1 + np.where(upper, -side, side) * room)
        usable = moved < 0.5
        got = np.floor(mean) + quantile(np.float32(moved), upper, np.float32(mean))
        np.testing.assert_array_equal(got[usable], want[usable])
    assert usable.sum() > 300_000


@mp.workdps(30)
@pytest.mark.parametrize("mean", [0.01, 3.0, 20.0, 1e3, 1e6, 2.0**30])
def test_the_fit_against_mpmath(mean):
    for w in -9.0, -2.5, -0.3, 0.0, 1.0, 4.0, 9.0:
        x = mean + float(poisson.beyond_mean(np.float32(mean), np.float32(w)))
        if w > -(mean**0.5) and x >= 7:
            spread = mp.sqrt(x)

            def density(t, x=x):
                return mp.exp((x - 1) * mp.log(t) - t - mp.loggamma(x))

            way = 1 if w < 0 else -1
            ends = sorted(max(mean + way * spread * d, 0) for d in (0, 0.3, 1, 3, 10, 100))
            true = way * mp.sqrt(2) * mp.erfinv(2 * mp.quad(density, ends) - 1)
            assert abs(true - w) < 4e-7 * (1 + abs(w)), (w, true)
        else:
            assert mean < 100
