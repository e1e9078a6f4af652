"""Laws under more than one operator, and numbers at the limits of a method or a dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

P, TWIN = js.Poisson(3.0), stats.poisson(3)
L = 10**8
H = js.from_histogram([5, 3, 2], [0, 1, 2, 4])


def pronic():
    return 1024 * js.transform(js.Binomial(9, 0.4), lambda k: k * k + k) + 1


def slope(function, at):
    return lambda: jax.grad(function)(at)


ANSWERS = {
    "an atom on a cut": (
        lambda: js.truncate(1000 * P, 2000).cdf(2000),
        TWIN.pmf(2) / TWIN.sf(1),
    ),
    "its mean": (lambda: js.truncate(1000 * P, 2000).mean(), 3559.51),
    "a transformed atom on a cut": (
        lambda: js.truncate(js.transform(P, jnp.sqrt), 2).cdf(2),
        TWIN.pmf(4) / TWIN.sf(3),
    ),
    "a clipped atom on a cut": (
        lambda: js.truncate(0.8 * js.clip(js.Exponential() - 1, 0, 2), 0).mean(),
        0.8 * (np.exp(-1) - np.exp(-3)),
    ),
    "the mass of a maximum": (
        lambda: js.order_statistic(0.5 * P, 3, 3).prob([1.5, 2]),
        np.diff(TWIN.cdf([2, 3, 4]) ** 3),
    ),
    "an atom under two maps": (lambda: pronic().prob(2049), stats.binom.pmf(1, 9, 0.4)),
    "counts that floats only just tell apart": (lambda: (1.0 * P + 1e7).cdf(1e7 + 2), TWIN.cdf(2)),
    "a tail in the scale of a clipped law": (
        slope(lambda a: (a * js.clip(js.Exponential(), 0, 2)).cdf(1), 0.8),
        -np.exp(-1.25) / 0.64,
    ),
    "a maximum in the rate of a shifted count": (
        slope(lambda r: js.order_statistic(js.Poisson(r) + 1, 3, 3).mean(), 3.0),
        1.24899,
    ),
    "an event in a shift": (
        slope(lambda m: (js.Normal() + m).expectation(lambda x: x > 1), 0.0),
        stats.norm.pdf(1),
    ),
    "a cap on a tail that overflows": (
        slope(lambda c: js.clip(js.Pareto(c), 1, 100).mean(), 0.6),
        -39.4569,
    ),
    "a quantile on an atom that moves": (
        slope(lambda a: js.mixture([a * js.discrete([1, 1]), js.Normal()], [1, 1]).ppf(0.8), 0.8),
        1,
    ),
    "a variance from deep in a tail": (
        lambda: js.transform(js.Normal(0, 5), jnp.exp).std(),
        stats.lognorm(5).std(),
    ),
    "a variance whose terms overflow": (
        lambda: js.truncate(js.Pareto(2.5), 1e9).std(),
        stats.pareto(2.5, scale=1e9).std(),
    ),
    "a weak pole inside": (
        lambda: js.Uniform().expectation(lambda x: abs(x - 0.3) ** -0.25),
        (0.3**0.75 + 0.7**0.75) / 0.75,
    ),
    "a far cut of a shifted count": (lambda: js.truncate(P + 1, 41).mean(), 41.0786),
    "the entropy of a wide count": (lambda: js.Poisson([1e10, 3]).entropy(), [12.9319, 1.93147]),
    "a shift beyond the integers": (lambda: (P + 3 * 10**9).mean(), 3e9),
    "draws beyond the integers": (lambda: (js.Poisson(5e8) + 2 * 10**9).sample(key()), 2.5e9),
    "a narrow cut of a large count": (
        lambda: [
            (d := js.truncate(js.Poisson(1e8), L + 1, L + 3)).cdf(L + 1),
            d.ppf(0.9) - L,
            d.variance(),
        ],
        [1 / 3, 3, 2 / 3],
    ),
    "a clip of a large count": (
        lambda: (js.clip(js.Poisson(1e8), L + 1, L + 3) - L).mean(),
        1 + stats.poisson.sf([L + 1, L + 2], 1e8).sum(),
    ),
    "a mass where floats are whole": (
        lambda: (2 * js.Poisson(9e6)).prob(18e6),
        stats.poisson.pmf(9 * 10**6, 9e6),
    ),
    "failures that are rare": (
        lambda: [
            (10**6 - js.Binomial(10**6, 1 - 1e-8)).mean(),
            (js.Geometric(1 - 1e-7) - 1).mean(),
        ],
        [0.01, 1e-7],
    ),
    "large means that are close": (
        lambda: js.mixture([js.Binomial(10**7, 1 - q) for q in (1e-8, 3e-8)], [1, 1]).variance(),
        0.21,
    ),
    "a maximum at the edge of a range": (
        slope(lambda r: js.order_statistic(js.Poisson(r), 5, 5).mean(), 0.0),
        5,
    ),
    "a scaled mass at the edge of a range": (
        slope(lambda p: (2 * js.Bernoulli(p)).prob(0), 1.0),
        -1,
    ),
    "an open bound": (lambda: js.clip(js.Normal(), 0, None).mean(), stats.norm.pdf(0)),
    "one weight that dwarfs the rest": (
        lambda: js.from_samples([0, 1, 3.0], weights=[1, 1e-7, 1e-7], bandwidth="scott").prob(0),
        stats.gaussian_kde([0, 1, 3], weights=[1, 1e-7, 1e-7])(0)[0],
    ),
}


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.thinned(2)
def test_known_answers(name):
    call, answer = ANSWERS[name]
    close(call(), answer, 2e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda: H.expectation(lambda x: x**-0.9),
        lambda: js.transform(H, lambda x: 1 / x).mean(),
        lambda: js.Geometric(0.5).expectation(lambda k: 1.98 ** k.astype(float)),
        lambda: js.Uniform().expectation(lambda x: abs(x - 0.3) ** -0.9),
        lambda: js.Uniform().expectation(lambda x: (1 - x) ** -0.9),
        lambda: js.Poisson(1e10).expectation(lambda k: k),
    ],
)
def test_what_does_not_converge_is_marked(call):
    error, value = checkify.checkify(call)()
    assert np.isnan(value) and "did not converge" in error.get()


def test_a_count_never_wraps_or_saturates():
    near_the_end = P + 2_147_000_000
    assert near_the_end.ppf(0.5) == 2_147_000_003
    close(near_the_end.prob(2_147_000_002), TWIN.pmf(2), 1e-5)
    assert js.Poisson(1e10).sample(key()) == -1
    assert jax.jit(lambda s: (js.Poisson(5e8) + s).sample(key()))(2 * 10**9) == -1


RARE = 2e-8  # 1 less this is 1 in float32


@pytest.mark.parametrize(
    "law, twin, k",
    [
        (js.NegativeBinomial(1e7, 1e7 / (1e7 + 0.5)), stats.nbinom(1e7, 1e7 / (1e7 + 0.5)), 1),
        (js.Binomial(10**7, 1 - RARE), stats.binom(10**7, 1 - RARE), 10**7 - 1),
        (js.Geometric(1 - RARE), stats.geom(1 - RARE), 1),
    ],
    ids=["negative binomial", "binomial", "geometric"],
)
def test_a_probability_near_one_keeps_its_complement(law, twin, k):
    found = jax.jit(lambda d: (d.mean(), d.variance(), d.prob(k + 1), d.cdf(k), d.sf(k)))(law)
    close(found, [twin.mean(), twin.var(), twin.pmf(k + 1), twin.cdf(k), twin.sf(k)], 2e-5)
    above = np.count_nonzero(law.sample(key(), 10**4) > k)
    assert stats.binomtest(above, 10**4, twin.sf(k)).pvalue > 2e-6


def test_data_that_float32_merges_is_warned_of():
    with pytest.warns(UserWarning, match="subtract an offset"):
        js.from_samples(1.7e9 + np.array([0, 10, 20, 30, 40.0]))


def test_a_mean_that_diverges_beyond_the_nodes_is_not_finite():
    for law in js.StudentT([30, 300]), js.Weibull(0.9):
        assert not np.isfinite(law.expectation(lambda x: jnp.exp(x / 10))).any()
    assert not np.isfinite(js.transform(js.StudentT(30) / 10, jnp.exp).mean())
    for law, want in (
        (js.Normal(), np.exp(1 / 8)),
        (js.Gamma(0.5), 2**0.5),
        (js.Logistic(), np.pi / 2),
    ):
        np.testing.assert_allclose(law.expectation(lambda x: jnp.exp(x / 2)), want, 1e-4)


def test_a_variance_that_floats_cannot_resolve_is_marked():
    for law in js.truncate(js.Normal(5e5, 1), 0, 500), js.truncate(js.Normal(), 1e4):
        assert np.isnan(law.variance())
    np.testing.assert_allclose(js.truncate(js.Normal(), 100).std(), 0.009997, 1e-3)
