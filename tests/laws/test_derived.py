import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.support.cases import slow
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose


@pytest.mark.quick
def test_histogram():
    dist = js.from_histogram([1, 0, 3], [0, 1, 2, 4])
    x = np.asarray(dist.sample(key(), 10**5))
    assert not ((x >= 1) & (x < 2)).any()
    close(
        [dist.cdf(2), js.from_histogram([1, 0, 3], [0, 1, 2, 4], density=True).cdf(2)],
        [1 / 4, 1 / 7],
        1e-6,
    )
    close(dist.expectation(lambda x: x * x), 1 / 12 + 7, 1e-5)
    close(js.from_histogram([[1, 0, 3], [1, 1, 0]], [4, 2, 1, 0]).ppf(0.5), [2 / 3, 2], 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.from_histogram([1, 2], [0, 1, 1]), "no repeats"),
        (lambda: js.from_histogram([1, 2], [0, 2, 1]), "rise or fall"),
        (lambda: js.from_histogram([1, 2], [0, 1]), "one more entry"),
        (lambda: js.from_histogram([1, -2], [0, 1, 2]), "non-negative"),
        (lambda: js.from_histogram([1, 2], 1.7e9 + np.arange(3)), "offset"),
        (lambda: js.from_grid([0, 1], [1, np.nan]), "nan"),
        (lambda: js.from_grid([0, 1], [0, 0]), "zero"),
        (lambda: js.from_samples([1, np.nan, np.nan]), "2 NaN"),
        (lambda: js.from_samples([1, 1], bandwidth="scott"), "differ"),
        (lambda: 0 * js.Normal(), "not 0"),
        (lambda: js.transform(js.Normal(), jnp.square), "estimate"),
        (lambda: js.transform(js.Normal(), jnp.log), "NaN"),
        (lambda: js.transform(js.Normal(), jax.nn.relu), "clip"),
        (lambda: js.transform(js.Normal(), jnp.exp, jnp.sqrt), "undo"),
        (lambda: js.clip(js.Normal(), 1, 0), "above"),
        (lambda: js.order_statistic(js.Normal(), 3, 4), "k <= n"),
        (lambda: js.compound(js.Normal(), js.Normal()), "whole"),
        (lambda: js.Triangular(0, 2, 1), "left <= mode"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.quick
def test_known_medians_and_moments():
    close(js.from_histogram([1, 0, 3], [0, 1, 2, 4]).ppf(0.5), 2.666667, 1e-6)
    close(js.from_grid([0, 1, 3], [0, 2, 0]).mean(), 4 / 3, 1e-6)
    close(js.order_statistic(js.Normal(), 10, 10).ppf(0.5), 1.498767, 1e-5)
    close(
        [js.Cauchy().mean(), js.Pareto(1.5).mean(), js.Pareto(1.5).variance()], [np.nan, 3, np.inf]
    )


def test_kernel_estimate_is_scipys():
    data, weights = np.random.default_rng(0).gamma(2, size=(2, 300))
    ours, theirs = (
        js.from_samples(data, weights=weights, bandwidth="scott"),
        stats.gaussian_kde(data, weights=weights),
    )
    x = np.linspace(-2, 12, 9)
    close(ours.log_prob(x), theirs.logpdf(x), 1e-4)
    close(theirs.integrate_box_1d(-np.inf, float(ours.ppf(0.3))), 0.3, 1e-5)


@pytest.mark.parametrize(("a", "b"), [slow(2, 1), (-1, 0), (0.1, 0.3), slow(-0.7, 2.0)])
@pytest.mark.thinned(2)
def test_a_line_through_counts(a, b):
    dist, k, law = a * js.Binomial(4, 0.5) + b, np.arange(5), stats.binom(4, 0.5)
    assert jnp.issubdtype(dist.dtype, jnp.integer) == (a == -1)
    y = np.sort(a * k + b)
    close(dist.prob(y), law.pmf(k), 1e-5)
    close(dist.cdf(y), law.cdf(k), 1e-5)
    close(dist.ppf(law.cdf(k)[:-1]), y[:-1], 1e-5, 1e-6)
    assert np.isfinite(dist.log_prob(dist.sample(key(), 100))).all()
    assert dist.prob(y[0] + abs(a) / 2) == 0


@pytest.mark.quick
def test_clip():
    dist = js.clip(js.Exponential(), 1, 4)
    close(
        [dist.cdf(0.99), dist.cdf(1), dist.sf(3.9999999 - 1e-6), dist.mean()],
        [0, 0.632121, 0.018316, 1.349564],
        3e-5,
    )
    close(
        js.clip(js.Poisson(3), upper=2).prob([1, 2, 3]),
        [stats.poisson(3).pmf(1), stats.poisson(3).sf(1), 0],
        1e-5,
    )


def test_order_statistics():
    close(js.order_statistic(js.Normal(), 10, 10).mean(), 1.538753, 1e-5)
    middle = js.order_statistic(js.Normal(), 10**9, 5 * 10**8)
    close(
        [middle.ppf(stats.norm.cdf(1)), middle.sample(key(), 10**5).std()],
        np.sqrt(np.pi / 2e9),
        0.01,
    )
    dice = js.order_statistic(js.discrete([1] * 6, values=range(1, 7)), 2, 2)
    close(dice.prob(np.arange(1, 7)), np.arange(1, 12, 2) / 36, 1e-5)
    close(dice.mean(), 161 / 36, 1e-5)


@pytest.mark.quick
def test_compound():
    x = np.asarray(js.compound(js.Poisson(3), js.Exponential()).sample(key(), 10**6))
    for share, p in ((x == 0).mean(), 0.049787), ((x > 11.913682).mean(), 0.005):
        assert abs(share - p) < 4.5 * np.sqrt(p / 1e6)


def test_compound_adds_every_term_once_and_has_a_gradient():
    count = js.discrete([500, 400, 30, 1], values=[0, 3, 29, 10**4])

    def totals(size):
        return js.compound(count, js.discrete([1], values=size[:, None])).sample(key(), 5000)

    x, pull = jax.vjp(totals, jnp.array([1.0, 2.0]))
    x = np.asarray(x)
    assert set(np.unique(x / np.array([1, 2])[None])) == {0, 3, 29, 10**4}
    close(pull(jnp.ones_like(x))[0], x.sum(0) / np.array([1, 2]), 1e-5)


def test_a_scaled_count_does_not_overflow():
    close((js.Poisson(3) * 10**9).ppf(0.9), 5e9)


def test_an_estimate_marks_a_gradient_that_would_miss_a_gap():
    def mean(w, middle):
        law = js.from_histogram(jnp.array([w, middle, 1]), [0, 1, 2, 3])
        return js.estimate(key(), lambda x: x, [law - 1], 10**4).mean

    slope = jax.jit(jax.grad(mean))
    assert np.isnan(slope(1.0, 0.0))
    close(slope(1.0, 1.0), -1 / 3, 0.03)
