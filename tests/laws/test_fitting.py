"""Named distributions from moments, quantiles and data."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

MEMBERS = [
    "Normal(1e9, 1e7)",
    "LogNormal(14, 1.3)",
    "Gamma(0.1, scale=1e9)",
    "Gamma(1e4, scale=1e-9)",
    "Beta(900, 3)",
    "Weibull(0.4, scale=1e-6)",
    "Pareto(2.2, scale=1e6)",
    "Uniform(99, 101)",
    "Laplace(100, 3)",
    "Logistic(-5, 1e3)",
    "Gumbel(1e6, 1e5)",
    "Exponential(scale=1e-6)",
    "ChiSquare(300)",
    "Power(0.2)",
    "StudentT(4, 100, 5)",
    "GeneralizedExtremeValue(0.2, 1e3, 50)",
    "GeneralizedPareto(0.4, 1e6, 3e5)",
    "Triangular(1, 2, 10)",
    "Poisson(1e6)",
    "NegativeBinomial(3, 1e-3)",
    "Binomial(50, 0.9)",
    "Geometric(1e-4)",
]
# What must be fixed, so that two numbers decide the rest.
FIXED = {js.StudentT: "df", js.Triangular: "mode", js.Binomial: "n"}
FIXED |= dict.fromkeys([js.GeneralizedPareto, js.GeneralizedExtremeValue], "concentration")


def parameters(law):
    names = list(inspect.signature(type(law).__init__).parameters)[1:]
    return {name: getattr(law, name) for name in names if name != "rate"}


def assert_same(found, law, rtol):
    close(list(parameters(found).values()), list(parameters(law).values()), rtol)


def fixed_of(law):
    return {k: v for k, v in parameters(law).items() if k == FIXED.get(type(law))}


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.thinned(3)
def test_from_moments(member):
    law = eval(member, vars(js))
    assert_same(type(law).from_moments(law.mean(), law.std(), **fixed_of(law)), law, 1e-4)


@pytest.mark.parametrize("member", MEMBERS[:-4] + ["Cauchy(100, 2)"])
@pytest.mark.thinned(6, start=1)
def test_from_quantiles(member):
    law = eval(member, vars(js))
    levels = [[0.9], [0.05, 0.95], [0.1, 0.5, 0.99]][len(parameters(law)) - 1]
    assert_same(type(law).from_quantiles({u: law.ppf(u) for u in levels}), law, 2e-4)


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.thinned(5, start=1)
def test_fit_recovers_the_parameters(member):
    law = eval(member, vars(js))
    data = law.ppf((np.arange(4000) + 0.5) / 4000)
    data = np.maximum(data, 1e-30) if isinstance(law, js.Gamma) else data  # the least underflows
    fixed = fixed_of(law) if isinstance(law, js.Triangular | js.Binomial) else {}
    assert_same(type(law).fit(data, **fixed), law, 0.01)


def test_fit_is_the_maximum_and_weights_count_observations():
    data = stats.gamma.rvs(2.5, scale=1e6, size=50, random_state=1)
    counts = np.arange(50) % 3
    shape, _, scale = stats.gamma.fit(np.repeat(data, counts), floc=0)
    data[0] = -1  # which has no weight
    assert_same(js.Gamma.fit(data, counts), js.Gamma(shape, scale=scale), 1e-5)


def test_one_number_with_a_fixed_scale_or_location():
    close(js.Normal.from_quantiles({0.9: 1.0}, scale=1000).loc, -1280.5516, 1e-6)
    with pytest.raises(ValueError, match="no Normal distribution with this loc"):
        js.Normal.from_quantiles({0.9: 999.95}, loc=1000)


def test_under_jit_and_grad_with_a_batch():
    scale = jax.jit(jax.grad(lambda m: js.LogNormal.from_moments(m, 2.0).scale.sum()))
    m = np.array([3.0, 30.0])
    close(scale(jnp.array(m)), -4 / (m**3 + 4 * m) / np.log1p(4 / m**2) ** 0.5, 1e-4)
    assert np.isnan(jax.jit(lambda s: js.Beta.from_moments(0.5, s).a)(0.6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Beta.from_moments(0.5, 0.6), "no Beta distribution has mean 0.5 and std 0.6"),
        (lambda: js.Exponential.from_moments(5, 2), "nearest found has mean 5.0 and std 5.0"),
        (lambda: js.Gamma.from_moments(-1, 1), "mean must be inside the support"),
        (lambda: js.Cauchy.from_moments(0, 1), "has no mean"),
        (lambda: js.StudentT.from_moments(0, 1), "fix a parameter by keyword"),
        (lambda: js.Normal.from_quantiles({0.1: 2, 0.9: 1}), "must rise"),
        (lambda: js.Poisson.from_quantiles({0.5: 2}), "from_moments or fit"),
        (lambda: js.Binomial.fit([1, 2]), "pass n="),
        (lambda: js.Gamma.fit([0, 1, 2]), "inside the support"),
        (lambda: js.Normal.fit([1, 1]), "two different values"),
        (lambda: js.Uniform.fit([1, 2, 3], low=2), "fixed parameters rule out"),
        (lambda: js.Pareto.fit([1, 2, 3], scale=2), "no maximum"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_from_pdf_reports_its_normalizer():
    law = js.from_pdf(lambda x: 1e20 * jnp.exp(-x * x / 2))
    close(law.log_normalizer, np.log(1e20 * (2 * np.pi) ** 0.5), 1e-6)
