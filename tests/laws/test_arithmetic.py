"""Sums, products, powers and compounds, against closed forms and series in SciPy."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from jaxsim._jax import float64
from tests.support.cases import cases
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

LEVELS = np.array([1e-6, 1e-4, 0.01, 0.1, 0.3, 0.5])
COUNTS = np.arange(2000)


class Series:
    """A mixture of SciPy distributions, with an atom at 0."""

    def __init__(self, weights, members, at_zero=0.0):
        self.cdf = np.vectorize(lambda x: weights @ members.cdf(x) + at_zero * (x >= 0))
        self.sf = np.vectorize(lambda x: weights @ members.sf(x) + at_zero * (x < 0))


def gammas(count, shape, scale=1.0):
    """A compound of gamma terms: given the count it is a gamma distribution."""
    n = np.arange(max(1, count.ppf(1e-18)), count.isf(1e-15) * 1.02 + 40)
    return Series(count.pmf(n), stats.gamma(n * shape, scale=scale), count.pmf(0))


def capped_exponentials(rate, cap):
    """A Poisson number of min(E, cap). By inclusion and exclusion, each cap shifts a gamma CDF."""

    def cdf(x):
        total = 0.0
        for n in range(25):
            for capped in range(n + 1):
                free = n - capped
                j = np.arange(free + 1)
                left = x - (capped + j) * cap
                below = special.gammainc(free, np.maximum(left, 0)) if free else left >= 0
                terms = (-1.0) ** j * special.comb(free, j) * np.exp(-(capped + j) * cap) * below
                total += stats.poisson.pmf(n, rate) * special.comb(n, capped) * terms.sum()
        return total

    return type("Capped", (), {"cdf": np.vectorize(cdf), "sf": np.vectorize(lambda x: 1 - cdf(x))})


def compound_gamma(rate):
    return lambda t: js.compound(js.Poisson(rate * t), js.Gamma(2)), gammas(stats.poisson(rate), 2)


# From a parameter that is 1, to our distribution; and the reference.
KNOWN = {
    **{f"{rate} claims": compound_gamma(rate) for rate in (0.1, 10, 1e3, 1e5)},
    "pole": (
        lambda t: js.compound(js.Poisson(3 * t), js.Gamma(0.2, scale=1e6)),
        gammas(stats.poisson(3), 0.2, 1e6),
    ),
    "narrow claims": (
        lambda t: js.compound(js.Poisson(3 * t), js.Gamma(1e4)),
        gammas(stats.poisson(3), 1e4),
    ),
    "negative binomial": (
        lambda t: js.compound(js.NegativeBinomial(2 * t, 2**-6), js.Exponential()),
        gammas(stats.nbinom(2, 2**-6), 1),
    ),
    "binomial": (
        lambda t: js.compound(js.Binomial(20, t / 4), js.Gamma(2)),
        gammas(stats.binom(20, 0.25), 2),
    ),
    "geometric": (lambda t: js.compound(js.Geometric(t / 8), js.Exponential()), stats.expon(0, 8)),
    "any count": (
        lambda t: js.compound(js.Poisson(40 * t) + 2, js.Gamma(2)),
        gammas(stats.poisson(40, loc=2), 2),
    ),
    "capped claims": (
        lambda t: js.compound(js.Poisson(2), js.clip(js.Exponential(), upper=1.5 * t)),
        capped_exponentials(2, 1.5),
    ),
    "thinned": (
        lambda t: js.compound(js.Poisson(1e4 * t), js.Bernoulli(0.25)),
        stats.poisson(2500),
    ),
    "three compounds": (
        lambda t: sum(js.compound(js.Poisson(v * t), js.Gamma(2)) for v in (1, 2, 4)),
        gammas(stats.poisson(7), 2),
    ),
    "2 uniforms": (lambda t: js.Uniform(0, t) + js.Uniform(), stats.irwinhall(2)),
    "50 uniforms": (lambda t: js.iid_sum(js.Uniform(0, t), 50), stats.irwinhall(50)),
    "50 terms": (
        lambda t: sum(js.Normal(i - 24.5, t) ** 1 for i in range(50)),
        stats.norm(0, 50**0.5),
    ),
    "two heavy tails": (lambda t: js.iid_sum(js.StudentT(t), 5), stats.cauchy(0, 5)),
    "no mean": (lambda t: js.iid_sum(1 / js.ChiSquare(t), 4), stats.levy(0, 16)),
    "count and density": (
        lambda t: js.Poisson(10 * t) + js.Exponential(),
        Series(stats.poisson.pmf(COUNTS, 10), stats.expon(COUNTS)),
    ),
    "counts and density": (
        lambda t: js.Poisson(10 * t) + js.Uniform(0, 0.5) + js.Poisson(5),
        Series(stats.poisson.pmf(COUNTS, 15), stats.uniform(COUNTS, 0.5)),
    ),
    "difference": (lambda t: js.Poisson(10 * t) - js.Poisson(4), stats.skellam(10, 4)),
    "ratio": (lambda t: js.Gamma(2 * t) / js.Gamma(3), stats.betaprime(2, 3)),
    "signed ratio": (lambda t: js.Normal(0, t) / js.Normal(), stats.cauchy()),
    "atom at 0": (
        lambda t: js.Bernoulli(t / 4) * js.LogNormal(),
        Series(np.array([0.25]), stats.lognorm([1]), 0.75),
    ),
    "reciprocal": (lambda t: 2 / js.Cauchy(0, t), stats.cauchy(0, 2)),
    "abs": (lambda t: abs(js.Normal(t, 2)), stats.foldnorm(0.5, scale=2)),
    "square": (lambda t: js.Normal(0, t) ** 2, stats.chi2(1)),
    "root": (lambda t: js.Exponential(scale=t) ** 0.5, stats.weibull_min(2)),
}


def tails_at_quantiles(law):
    x = [law.ppf(LEVELS), law.isf(LEVELS)]
    x = jnp.concatenate(x) if isinstance(x[0], jax.core.Tracer) else np.concatenate(x)
    return x, law.cdf(x), law.sf(x), getattr(law, "u_error", 0.0)


def assert_known(name, run):
    build, reference = KNOWN[name]
    x, below, above, u_error = map(np.asarray, run(lambda t: tails_at_quantiles(build(t)))(1.0))
    assert u_error < 1e-6
    # Two roundings of x, or of the severity's mean, move the CDF by this much.
    near = x.astype(float) + 2 * np.spacing(abs(x).astype(np.float32)) * np.c_[[-1, 0, 1]]
    cdf, sf = reference.cdf(near), reference.sf(near[1])
    rounding = (cdf[2] - cdf[1]) * (x.dtype.kind == "f")
    assert (abs(below - cdf[1]) < 1e-6 + rounding).all()
    close(np.minimum(below, above), np.minimum(cdf[1], sf), 1e-3)
    levels = np.concatenate([LEVELS, 1 - LEVELS])
    assert (cdf[0] < levels + 1e-6).all() or x.dtype.kind == "i" or name == "thinned"
    assert (cdf[2] > levels - 1e-6).all()


@pytest.mark.parametrize("name", KNOWN)
def test_known_distributions(name):
    assert_known(name, lambda f: f)


@pytest.mark.parametrize(
    "name", cases(list(KNOWN)[::3] + ["capped claims"], in_ci=["capped claims"])
)
def test_known_distributions_under_jit(name):
    assert_known(name, jax.jit)


def test_published_values():
    close((js.Exponential() + js.Uniform()).cdf(2), 0.767456, 1e-6)
    close((js.LogNormal() + js.LogNormal()).sf(100), 4.50338e-6, 1e-5)
    close((js.Normal() * js.Normal()).sf(3), 0.00981930, 1e-5)
    dice = js.iid_sum(js.discrete([1] * 6, values=np.arange(1, 7)), 10)
    close(dice.prob([35, 60, 35.5]), [0.0726928, 6.0**-10, 0], 1e-5)
    assert dice.ppf([0, 0.5, 1]).tolist() == [10, 35, 60]
    year = js.compound(js.Poisson(10), js.Gamma(2))
    close([year.ppf(0.995), year.tail_mean(0.995), year.sf(30)], [43.5280, 47.1358, 0.105651], 1e-5)


def test_a_compound_has_a_mass_at_zero_and_a_density_elsewhere():
    year, n = js.compound(js.Poisson(2), js.Gamma(2)), np.arange(1, 40)
    x = np.array([0.01, 1, 5, 40])
    close(year.prob(x), stats.gamma.pdf(x[:, None], 2 * n) @ stats.poisson.pmf(n, 2), 3e-4)
    close(year.prob([0, -1]), [np.exp(-2), 0], 1e-6)


def test_atoms_survive():
    caps = [js.clip(js.Exponential(), upper=v) for v in (1.0, 2**0.5, np.pi)]
    total = sum(js.compound(js.Poisson(0.5), v) for v in caps)
    at_caps = 0.5 * np.exp(-np.array([1, 2**0.5]))
    expected = np.exp(-1.5) * at_caps[0] ** 2 / 2 * at_caps[1]
    close(total.cdf(2 + 2**0.5) - total.cdf(2 + 2**0.5 - 1e-5), expected, 0.01)
    close(total.prob(2 + 2**0.5), expected, 1e-5)
    tenths = js.iid_sum(js.discrete([1, 1], values=[0.1, 0.3]), 20)
    close(tenths.prob(2 + 0.2 * np.arange(21)), stats.binom.pmf(np.arange(21), 20, 0.5), 1e-5)
    halves = (js.iid_sum(js.discrete([1, 1]), 1) + 0.5) + js.Poisson(3)
    close(halves.prob([0.5, 1]), [np.exp(-3) / 2, 0], 1e-5)
    large = (js.Poisson(5) + 2**25) + js.Binomial(1, 0.5)
    close(large.prob(2**25 + 1), np.exp(-5) * 3, 1e-5)


def test_a_sum_that_might_overflow_the_integers_is_a_float():
    total = js.iid_sum(js.discrete([9, 1], values=[0, 10**6]), 30_000)
    close(total.cdf(3e9), stats.binom.cdf(3000, 30_000, 0.1), 1e-5)
    close(total.sample(key(), 3), 3e9, 0.1)
    traced = jax.jit(lambda v: js.iid_sum(js.discrete([1], values=v), 2).sample(key()))
    assert traced(jnp.array([2**30 + 1])) == -1


def test_the_density_of_a_product_at_zero():
    close((js.Normal() * js.Uniform(1, 2)).prob(0.0), np.log(2) * stats.norm.pdf(0), 1e-3)
    close((js.Exponential() / js.Gamma(3)).prob(0.0), 3, 1e-3)


def test_terms_that_cancel_are_warned_of():
    with pytest.warns(RuntimeWarning, match="subtract an offset"):
        assert (js.Normal(1e6, 1) - js.Uniform(1e6 - 1, 1e6 + 1)).u_error > 1.3e-4


def test_closed_forms():
    N, G = js.Normal, js.Gamma
    for found, expected in [
        (N(1, 3) - 2 * N(1, 2), N(-1, 5)),
        (js.iid_sum(js.Cauchy(1, 2), 3), js.Cauchy(3, 6)),
        (js.Poisson(1) + js.Poisson(2), js.Poisson(3)),
        (js.Exponential(rate=0.5) + js.ChiSquare(3), G(2.5, scale=2)),
        (js.iid_sum(js.Bernoulli(0.25), 8) + js.Binomial(2, 0.25), js.Binomial(10, 0.25)),
        (js.iid_sum(js.NegativeBinomial(2, 0.5), 3), js.NegativeBinomial(6, 0.5)),
        (js.LogNormal(1, 3) / js.LogNormal(2, 2) ** 2, js.LogNormal(-3, 5)),
    ]:
        assert repr(found) == repr(expected)
    assert (G(2) + G(3, scale=[1, 1])).batch_shape == (2,)
    hidden = jax.jit(lambda v: (js.Poisson(v) + js.Poisson(2)).mean())
    assert np.isnan(hidden(-1.0))


DRAWN = {
    "sum": lambda: js.Poisson(3) - js.Uniform() + js.compound(js.Poisson(2), js.Normal()),
    "copies": lambda: js.iid_sum(js.Uniform() * js.Bernoulli(0.3), 7),
    "family": lambda: sum(js.Uniform(0, i + 1) for i in range(5)),
    "batch": lambda: js.Normal([0, 1.0]) * js.Uniform(1, [[2], [3.0]]),
    "layer": lambda: js.clip(js.compound(js.Poisson(3), js.LogNormal(10, 1)) - 5e4, 0, 2e5),
    "nested": lambda: js.compound(js.Poisson(2), js.compound(js.Poisson(1), js.Exponential())),
    "quotient": lambda: js.Poisson(3) / js.Geometric(0.3),
}


@pytest.mark.parametrize("name", cases(DRAWN, in_ci=["copies", "batch"]))
def test_draws_agree_with_the_table(name):
    law, n = DRAWN[name](), 40_000
    draws = np.asarray(law.sample(key(), n), float)
    for level in 0.3, 0.9:
        x = np.asarray(law.ppf(level))
        close((draws <= x + 1e-5).mean(0), law.cdf(x), atol=5 * 0.5 / n**0.5)
    assert (abs(draws.mean(0) - law.mean()) < 5 * law.std() / n**0.5).all()
    close(draws.std(0), law.std(), 0.03)


def test_draws_need_no_table():
    draw = jax.jit(lambda t: (js.Uniform(0, t) + js.Exponential()).sample(key(), 8))
    assert "float64" not in str(draw.trace(1.0).jaxpr)


def central(function, step=0.01):
    return (function(1 + step) - function(1 - step)) / (2 * step)


SLOPES = {
    "rate": lambda t: js.compound(js.Poisson(10 * t), js.Gamma(2)).sf(30.0),
    "moving end": lambda t: (js.Uniform(0, t) + js.Exponential()).ppf(0.9),
    "cap": lambda t: js.compound(js.Poisson(2), js.clip(js.Exponential(), upper=t)).ppf(0.95),
    "scale": lambda t: js.compound(js.Poisson(5), js.Pareto(2.5, scale=t)).tail_mean(0.99),
    "product": lambda t: (js.Normal(t, 1) * js.Uniform(1, 2 * t)).ppf(0.3),
    "mass": lambda t: js.iid_sum(js.discrete(jnp.array([1, t, 2])), 10).prob(12),
    "atom": lambda t: js.iid_sum(js.discrete([1, 1], values=jnp.array([0.3, t])), 9).ppf(0.9),
}


@pytest.mark.parametrize("name", cases(SLOPES, in_ci=["moving end"]))
def test_gradients(name):
    close(jax.jit(jax.grad(SLOPES[name]))(1.0), central(SLOPES[name]), 2e-3)


def test_a_second_derivative_that_would_miss_a_jump_is_refused():
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.make_jaxpr(jax.hessian(SLOPES["moving end"]))(1.0)


def test_vmap_and_invalid_members():
    mass = jax.vmap(lambda p: (js.Bernoulli(p) + js.discrete([1, 1])).prob(2))
    close(mass(jnp.array([0.2, 1.5, 0.6])), [0.1, np.nan, 0.3], 1e-6)


def test_far_tails_are_warned_of_or_marked():
    year = js.compound(js.Poisson(10), js.Gamma(2))
    for ask in lambda: year.sf(200.0), lambda: year.isf(1e-25), lambda: year.log_prob(200.0):
        with pytest.warns(RuntimeWarning, match="tail of probability under"):
            ask()
    assert np.isnan(jax.jit(year.sf)(jnp.array([30.0, 200]))).tolist() == [False, True]
    with warnings.catch_warnings(action="error"):
        assert (year.cdf(200.0), year.cdf(-1), year.ppf(1e-25)) == (1, 0, 0)


def test_too_many_atoms_are_reported():
    values = np.random.default_rng(0).lognormal(8, 1, 50)
    year = js.compound(js.Poisson(8), js.from_samples(values))
    with warnings.catch_warnings(action="ignore"):
        assert np.isnan(year.prob(values[0]))
        assert year.u_error > 1e-7


@pytest.mark.parametrize("name", cases(["2 uniforms", "10 claims"], in_ci=["2 uniforms"]))
def test_in_float32_as_on_a_tpu_the_error_is_still_reported(name, monkeypatch):
    build, reference = KNOWN[name]
    x = np.array([0.5, 1.5, 10, 20, 30], np.float32)
    function = jax.jit(lambda t: (build(t).cdf(x), build(t).u_error))
    exported = jax.export.export(function, platforms=["tpu"])(1.0)
    assert "f64" not in exported.mlir_module()
    monkeypatch.setattr(float64, "_bind", lambda function, *arguments: function(*arguments))
    jax.clear_caches()
    found, u_error = function(1.0)
    jax.clear_caches()
    assert abs(found - reference.cdf(x)).max() < u_error < 1e-4


def test_estimates_and_copulas():
    years = [js.compound(js.Poisson(v), js.Exponential()) for v in (2, 5)]
    e = js.estimate(key(), lambda x: x > 6, years[1], 2**12, method="sobol")
    close(e.mean, years[1].sf(6), atol=2e-3)
    tied = pickle.loads(pickle.dumps(js.joint(years, js.copula.gumbel(2))))
    draws = np.asarray(tied.sample(key(), 20_000))
    close(draws.mean(0), [2, 5], 0.03)
    assert stats.kendalltau(*draws.T).statistic > 0.45


@pytest.mark.parametrize("method", cases(["iid", "sobol"], in_ci=["iid"]))
def test_an_estimate_has_the_score_of_a_count_inside_a_sum(method):
    def mean(t):
        law = js.Poisson(3 * t) * js.Bernoulli(0.5) + js.Normal(0, t)
        return js.estimate(key(), lambda x: x * x, law, 2**16, method=method, check=False).mean

    close(jax.jit(jax.grad(mean))(1.0), 1.5 + 9 + 2, 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x + x, r"iid_sum\(X, n\).*2 \* X"),
        (lambda x: x + js.Uniform() - js.clip(x, upper=1), "on both sides of -"),
        (lambda x: x / (x + 1), "on both sides of /"),
        (lambda x: x**0.5, "needs a whole number k"),
        (lambda x: x / js.Poisson(1), "divisor is 0 with probability 0.36"),
        (lambda x: js.iid_sum(x, 0), "n must be"),
        (lambda x: x + js.MultivariateNormal([0, 0], np.eye(2)), "one number"),
        (lambda x: x.tail_mean(1.5), "level must be in"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(js.Normal())


def test_tail_means():
    levels = np.array([0, 0.5, 1 - 1e-9, 1])
    with np.errstate(divide="ignore"):
        close(js.Pareto(3).tail_mean(levels), 1.5 * (1 - levels) ** (-1 / 3), 1e-4)
    close(js.Normal([0, 100.0]).tail_mean(0.975), [2.337803, 102.3378], 1e-5)
    close(js.discrete([8, 1, 1], values=[0, 10, 20]).tail_mean(0.85), 50 / 3, 1e-6)
    assert js.Pareto(0.9).tail_mean(0.5) == np.inf
    close(jax.grad(lambda s: js.Exponential(scale=s).tail_mean(0.9))(2.0), 1 + np.log(10), 1e-4)
