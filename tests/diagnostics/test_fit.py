import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import diagnostics
from jaxsim.diagnostics import anderson_darling_test, chisquare_test, ks_test, pit
from tests.support.keys import key
from tests.support.laws import N, assert_law


def test_transform_is_uniform_for_the_right_law_only():
    x = js.Exponential().sample(key(), N)
    assert_law(pit(x, js.Exponential()), stats.uniform())
    with pytest.raises(AssertionError):
        assert_law(pit(x, js.Exponential(rate=1.02)), stats.uniform())
    counts = js.Geometric(0.4).sample(key(), N)
    for dist in js.Geometric(0.4), stats.geom(0.4).cdf:
        assert_law(pit(counts, dist, jax.random.key(1)), stats.uniform())


@pytest.mark.parametrize("n", [20, 1000, 1001, 10**5])
@pytest.mark.unoptimised
def test_agreement_with_scipy(n):
    x = np.random.default_rng(n).normal(1.5 / n**0.5, size=n)
    want = stats.kstest(x, "norm")
    for data, dist in (
        (x, js.Normal()),
        (pd.Series(x), stats.norm.cdf),
        (list(x), jax.scipy.stats.norm.cdf),
    ):
        np.testing.assert_allclose(ks_test(data, dist), want[:2], 1e-3)
    i, u = np.arange(1, n + 1), stats.norm.cdf(np.sort(x))
    direct = -n - ((2 * i - 1) * (np.log(u) + np.log1p(-u[::-1]))).mean()
    np.testing.assert_allclose(anderson_darling_test(x, js.Normal()).statistic, direct, 1e-4)


@pytest.mark.quick
@pytest.mark.unoptimised
def test_chisquare_agrees_with_scipy_and_pools():
    counts, p = np.array([30, 41, 22, 4, 2, 1]), np.array([0.3, 0.35, 0.25, 0.05, 0.03, 0.02])
    x = np.repeat(np.arange(6), counts)
    want = stats.chisquare([30, 41, 22, 4, 3], [30, 35, 25, 5, 5])
    for dist in js.discrete(p), stats.rv_discrete(values=(range(6), p)).cdf:
        np.testing.assert_allclose(chisquare_test(x, dist), want[:2], 1e-4)
    assert chisquare_test(np.append(x, 9), js.discrete(p)).pvalue == 0


@pytest.mark.parametrize(
    ("test", "dist", "n"),
    [
        (ks_test, js.Normal(), 20),
        (anderson_darling_test, js.Normal(), 20),
        (chisquare_test, js.Normal(), 1000),
        (chisquare_test, js.Geometric(0.1), 1000),
    ],
)
@pytest.mark.thinned(2)
def test_p_values_are_uniform(test, dist, n):
    p = jax.jit(jax.vmap(lambda x: test(x, dist).pvalue))(dist.sample(key(), (4000, n)))
    assert stats.kstest(p, "uniform").pvalue > 1e-6


def test_ten_million_draws_in_float32():
    x = jax.random.uniform(key(), (10**7,)).at[0].set(0)
    u = np.sort(np.asarray(x, float)).clip(1e-8)
    direct = -u.size - ((2 * np.arange(u.size) + 1) * (np.log(u) + np.log1p(-u[::-1]))).mean()
    np.testing.assert_allclose(anderson_darling_test(x, js.Uniform()).statistic, direct, 2e-3)
    np.testing.assert_allclose(ks_test(x, js.Uniform()), stats.kstest(u, "uniform")[:2], 2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ks_test([0.1, np.nan], js.Normal()), "NaN"),
        (lambda: chisquare_test([], js.Normal()), "empty"),
        (lambda: ks_test([1, 2], js.Poisson(2)), "chisquare_test"),
        (lambda: anderson_darling_test([1, 2], stats.poisson(2).cdf), "continuous"),
        (lambda: pit([1, 2], js.Geometric(0.4)), "key"),
        (lambda: pit([1.0, 2.0], jnp.exp), "must be a CDF"),
        (lambda: chisquare_test([0.1, 0.2], js.Normal()), "too few"),
    ],
)
@pytest.mark.unoptimised
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_nan_is_marked():
    assert np.isnan(jax.jit(lambda x: ks_test(x, js.Normal()))(jnp.array([0.1, np.nan]))).all()


def test_new_style_scipy_laws():
    x = np.random.default_rng(0).normal(size=200)
    assert (
        diagnostics.ks_test(x, stats.Normal()).pvalue == diagnostics.ks_test(x, stats.norm()).pvalue
    )
    with pytest.raises(ValueError, match="continuous"):
        diagnostics.ks_test(x, stats.Binomial(n=3, p=0.5))
