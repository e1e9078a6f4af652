"""Data that are given in float64 on the host keep their precision."""

import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.diagnostics import anderson_darling_test, chisquare_test, ess, ks_test, mcse, pit, rhat

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose
LEVELS = (np.arange(100) + 0.5) / 100


@pytest.mark.parametrize("law", [stats.expon(), js.Exponential()], ids=["SciPy", "ours"])
def test_a_value_outside_the_support_rules_a_distribution_out(law):
    found = anderson_darling_test(np.r_[-3, stats.expon.ppf(LEVELS[1:])], law)
    assert found.statistic == np.inf and found.pvalue == 0


def test_data_within_rounding_of_an_end():
    found = anderson_darling_test(stats.beta(2, 0.15).ppf(LEVELS), js.Beta(2, 0.15))
    assert found.statistic.dtype == np.float32
    close(found.statistic, 0.0115, 0.02)


def test_data_far_from_zero():
    x, law = 2.0**30 + stats.norm.ppf(LEVELS), js.Normal(2.0**30)
    close(pit(x, law), LEVELS, atol=1e-6)
    close(ks_test(x, law).statistic, 0.005, 1e-3)
    assert chisquare_test(x, law, bins=2.0**30 + np.array([-1, 0, 1])).pvalue > 0.99


def test_a_table_that_cannot_resolve_the_data_is_warned_of():
    with pytest.warns(RuntimeWarning, match="cannot resolve these data"):
        ks_test(2.0**20 + LEVELS, js.from_histogram([1], [2.0**20, 2.0**20 + 1]))


def test_chains_below_the_range_of_float32():
    x = np.exp(np.random.default_rng(0).normal(-120, 1, (4, 1000)))
    close([rhat(x), ess(x)], [1.0003, 3926], 2e-4)
    close(mcse(x), np.exp(-120) * float(mcse(x * np.exp(120))), 1e-5)


def test_a_location_that_float32_has_rounded_is_warned_of():
    centre = 1.7e9 + 33
    x = centre + np.random.default_rng(0).normal(size=500)
    with pytest.warns(RuntimeWarning, match="held in float32"):
        js.diagnostics.ks_test(x, js.Normal(centre, 1))
