import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.support.keys import key
from tests.support.laws import N, assert_counts, assert_law, assert_mean

pytestmark = pytest.mark.unoptimised


def test_truncated_normals():
    lower, upper = (
        np.array([5.5, 6, 38, -1, 0, -np.inf]),
        np.array([np.inf, 8, np.inf, 2, 1e-6, -20]),
    )
    dist = js.truncate(js.Normal(), lower, upper)
    x = np.asarray(dist.sample(key(), 200_000))
    for i, mean in enumerate([5.67141, 6.15848, 38.02628]):
        assert_mean(x[:, i], mean)
    for i in range(6):
        assert_law(x[:, i], stats.truncnorm(lower[i], upper[i]))
    law = stats.truncnorm(lower, upper)
    np.testing.assert_allclose(dist.cdf(x[:9]), law.cdf(x[:9]), atol=2e-4)
    np.testing.assert_allclose(dist.log_prob(x[:9]), law.logpdf(x[:9]), atol=2e-4)


def test_quantiles_end_on_the_bounds():
    assert js.truncate(js.Normal(1, 0.1), 0, 10).ppf([0, 1]).tolist() == [0, 10]


def test_gamma_beyond_underflow():
    law = stats.gamma(2)
    assert_law(
        js.truncate(js.Gamma(2), 200).sample(key(), 10**5), lambda x: 1 - law.sf(x) / law.sf(200)
    )


def test_discrete_bounds_are_included():
    dist = js.truncate(js.Poisson(4), [1, 100], [6, 200])
    x = np.asarray(dist.sample(key(), 10**5))
    for column, k in zip(x.T, (np.arange(1, 7), np.arange(100, 201)), strict=True):
        p = stats.poisson(4).pmf(k)
        assert_counts(np.bincount(column - k[0], minlength=k.size), p / p.sum())
    table = js.truncate(js.discrete([1, 2, 3, 4], values=[0.5, 1.5, 2.5, 3.5]), 1.5, 3)
    assert table.ppf([0, 0.39, 0.41, 1]).tolist() == [1.5, 1.5, 2.5, 2.5]


def test_truncated_gradient():
    gradient = jax.grad(lambda a: js.truncate(js.Normal(), a).ppf(0.3))(2.0)
    want = (
        stats.truncnorm(2.001, np.inf).ppf(0.3) - stats.truncnorm(1.999, np.inf).ppf(0.3)
    ) / 2e-3
    np.testing.assert_allclose(gradient, want, 1e-4)


def test_empty_truncations():
    for dist, lower, upper in (
        (js.Normal(), 2, 1),
        (js.Uniform(), 2, 3),
        (js.Geometric(0.5), 1.2, 1.8),
    ):
        with pytest.raises(ValueError, match="no mass"):
            js.truncate(dist, lower, upper)
    assert np.isnan(jax.jit(lambda a: js.truncate(js.Uniform(), a).sample(key()))(2.0))


@pytest.mark.quick
def test_continuous_mixture():
    dist = js.mixture([js.Normal(-3, 0.5), js.Exponential(), js.Uniform(50, 60)], [1, 3, 0])

    def cdf(x):
        return 0.25 * stats.norm(-3, 0.5).cdf(x) + 0.75 * stats.expon.cdf(x)

    assert_law(dist.sample(key(), N), cdf)
    u = np.array([1e-20, 0.1, 0.5, 0.99])
    np.testing.assert_allclose(cdf(np.asarray(dist.ppf(u))), u, 1e-4)
    np.testing.assert_allclose(dist.log_prob(1.0), np.log(0.75) - 1, 1e-6)


def test_mixtures_with_atoms():
    zero = js.discrete([1])
    counts = js.mixture([zero, js.Geometric(0.5)], [0.3, 0.7])
    assert counts.ppf([0, 0.3, 0.31, 0.66]).tolist() == [0, 0, 1, 2]
    mixed = js.mixture([zero, js.Exponential()], [0.3, 0.7])
    assert_counts(np.bincount(mixed.sample(key(), N) > 0), [0.3, 0.7])
    assert mixed.ppf(0.2) == 0 and abs(mixed.cdf(0) - 0.3) < 1e-6
    with pytest.raises(NotImplementedError, match="use cdf"):
        mixed.log_prob(0)


def test_mixture_draws_move_with_weights_and_components():
    def mean(w, m):
        return (
            js.mixture([js.Normal(), js.Normal(m)], jnp.array([1 - w, w]))
            .sample(key(), 10**5)
            .mean()
        )

    np.testing.assert_allclose(jax.jit(jax.grad(mean, (0, 1)))(0.3, 2.0), [2, 0.3], atol=0.02)


def test_a_mixture_has_the_variance_within_and_between_its_components():
    law = js.mixture([js.Normal(100.0, 2.0), js.Normal(120.0, 4.0)], [0.25, 0.75])
    within, between = 0.25 * 2**2 + 0.75 * 4**2, 0.25 * 0.75 * 20**2
    np.testing.assert_allclose(law.std() ** 2, within + between, 1e-5)
