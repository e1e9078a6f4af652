"""`truncate` to a short interval of each named distribution, against SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._jax.walker import equations
from jaxsim._laws.named.parametric import Parametric
from tests.laws.registry import CONTINUOUS, DISCRETE
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

NAMED = [name for name in CONTINUOUS if isinstance(getattr(js, name.split("-")[0], None), type)]
LEVELS = np.array([1e-9, 0.02, 0.5, 0.9])[:, None]


@pytest.mark.parametrize("name", NAMED)
def test_densities(name):
    row = CONTINUOUS[name]
    law, twin = row.build(row.at), row.twin(row.at)
    assert isinstance(law, Parametric)
    # On each side, from the median, across it, and a wide one.
    levels = np.array([[0.01, 0.0101], [0.99, 0.9901], [0.5, 0.501], [0.499, 0.502], [0.2, 0.9]])
    levels = np.vstack([levels, [0.374, 0.377]])  # across the mode of the triangle
    lower, upper = twin.ppf(levels).astype(np.float32).astype(float).T
    cut, mass = js.truncate(law, lower, upper), twin.cdf(upper) - twin.cdf(lower)
    x = np.asarray(cut.ppf(LEVELS), float)
    share, height = (twin.cdf(x) - twin.cdf(lower)) / mass, twin.pdf(x) / mass
    assert (abs(share - LEVELS) < 2e-5 + 3e-7 * abs(x) * height).all()
    close(cut.cdf(x), share, 1e-4, 1e-5)
    close(cut.prob(x), height, 1e-4)


@pytest.mark.parametrize("law", [js.Normal(), js.Laplace(), js.StudentT(3)], ids=repr)
def test_the_derivative_in_a_bound_that_lies_on_the_median(law):
    slope = jax.grad(lambda lower: js.truncate(law, lower, 0.01).log_prob(0.005))(0.0)
    close(slope, js.truncate(law, 0, 0.01).prob(0), 1e-3)


def test_a_density_that_falls_far_within_a_small_share_of_its_tail():
    twin, x = stats.t(0.01), np.array([3.0, 30.0, 200.0])
    expected = (twin.sf(1) - twin.sf(x)) / (twin.sf(1) - twin.sf(300))
    cut = js.truncate(js.StudentT(0.01), 1, 300)
    close(cut.cdf(x), expected, 1e-3)
    close(cut.ppf(expected), x, 2e-3)


WIDE = {
    "Poisson": (js.Poisson, stats.poisson, (2.0**27,)),
    "Binomial": (js.Binomial, stats.binom, (10**9, 0.25)),
    "Geometric": (js.Geometric, stats.geom, (2.0**-20,)),
    "NegativeBinomial": (js.NegativeBinomial, stats.nbinom, (3, 2.0**-14)),
}


@pytest.mark.parametrize("name", WIDE)
def test_a_few_counts_among_very_many(name):
    assert {*WIDE, "Bernoulli"} == {n for n in DISCRETE if hasattr(js, n)}
    law, twin = (build(*WIDE[name][2]) for build in WIDE[name][:2])
    lower, sizes = twin.ppf([0.3, 0.3, 0.8]).astype(int), np.array([3, 40, 16])
    cut, k = js.truncate(law, lower, lower + sizes - 1), lower + np.arange(40)[:, None]
    masses = np.where(k < lower + sizes, twin.pmf(k), 0)
    masses /= masses.sum(0)
    close(cut.prob(k), masses, 2e-5)
    close(cut.cdf(k), masses.cumsum(0), 2e-5)
    np.testing.assert_array_equal(cut.ppf(0.51), lower + (masses.cumsum(0) < 0.51).sum(0))


TRUNCATED = {
    "Gamma": lambda: js.truncate(js.Gamma(2), 1, 4),
    "Beta": lambda: js.truncate(js.Beta(2, 3), 0.1, 0.5),
    "StudentT": lambda: js.truncate(js.StudentT(4), 1, 4),
    "Binomial": lambda: js.truncate(js.Binomial(9, 0.4), 3, 5),
}


@pytest.mark.parametrize("name", TRUNCATED)
def test_a_program_holds_the_tails_once_for_the_bounds_and_once_for_the_search(name):
    for method in (
        lambda d: d.sample(key(), 9),
        lambda d: d.ppf(jnp.float32(0.3)),
        lambda d: d.mean(),
    ):
        steps = equations(jax.make_jaxpr(method)(TRUNCATED[name]()))
        assert sum(s.params.get("name") in ("gamma_tail", "beta_tail") for s in steps) == 2


def test_a_truncated_tail_that_overflows_stays_infinite():
    law = js.truncate(js.StudentT([1, 0.5, 1, 1.02, 1.05], 0, [1, 1, 1e-3, 1, 1]), 2)
    close(law.mean(), [np.inf, np.inf, np.inf, 110.09, 45.39], 1e-3)
    assert js.truncate(js.StudentT(1), 1e20).mean() == np.inf
    assert (js.truncate(js.StudentT([0.5, 0.1]), 1.5).isf(1e-30) == np.inf).all()
    close(js.StudentT(0.1).sf(2e38), stats.t(0.1).sf(2e38), 1e-4)


@pytest.mark.parametrize("size", [3, 17, 30])
def test_counts_that_hold_a_few_hundredths_of_their_tail(size):
    k = 500_000 + np.arange(size)
    masses = stats.binom(10**6, 0.5).pmf(k)
    close(js.truncate(js.Binomial(10**6, 0.5), k[0], k[-1]).prob(k), masses / masses.sum(), 1e-5)
