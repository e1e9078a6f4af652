import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import jaxsim as js
from tests.support.keys import key
from tests.support.laws import N, assert_law

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]

PMFS = {
    "Poisson": ({"pmf": lambda k: 4.0**k / jnp.exp(gammaln(k + 1))}, stats.poisson(4)),
    "far": ({"logpmf": stats.poisson(1e8).logpmf}, stats.poisson(1e8)),
    "both signs": (
        {"pmf": stats.dlaplace(0.3, loc=-40).pmf, "support": (-np.inf, np.inf)},
        stats.dlaplace(0.3, loc=-40),
    ),
    "indexed": (
        {"pmf": lambda k: jnp.array([1.0, 2, 1])[k], "support": (0, 2)},
        stats.binom(2, 0.5),
    ),
    "power tail": ({"pmf": lambda k: 1 / k**3, "support": (1, np.inf)}, stats.zipf(3)),
}


@pytest.mark.parametrize("name", PMFS)
def test_from_pmf(name):
    arguments, law = PMFS[name]
    dist = js.from_pmf(**arguments)
    assert_law(dist.sample(key(), N), law)
    assert dist.left_out < (1e-9 if name == "power tail" else 1e-18)


def test_left_out_mass_is_reported_and_log_prob_goes_on():
    dist = js.from_pmf(**PMFS["power tail"][0])
    beyond = 1 / (2 * 1.2020569 * float(dist.isf(1e-30)) ** 2)
    assert beyond * 0.99 <= dist.left_out < 3 * beyond
    np.testing.assert_allclose(dist.log_prob([2, 10**8]), stats.zipf(3).logpmf([2, 10**8]), 1e-5)


@pytest.mark.parametrize(
    ("pmf", "message"),
    [
        (lambda k: 1 / (k + 1) ** 1.5, "too heavy"),
        (lambda k: 1 / (k + 1), "too heavy"),
        (lambda k: (3 - k) * 0.5**k, "negative at k = 4"),
        (lambda k: 0 * k, "zero wherever"),
        (lambda k: 30.0**k * jnp.exp(-gammaln(k + 1)), "NaN or infinite"),
    ],
)
def test_bad_pmfs(pmf, message):
    with pytest.raises(ValueError, match=message):
        js.from_pmf(pmf)


def test_traced_pmf():
    draw = jax.jit(
        jax.vmap(lambda r: js.from_pmf(logpmf=lambda k: k * jnp.log(r)).sample(key(), 10**5))
    )
    x = draw(jnp.array([0.9, 1.5]))
    assert_law(x[0] + 1, stats.geom(0.1))
    assert (x[1] == -1).all()


def test_from_ppf():
    dist = js.from_ppf(lambda u: -jnp.log1p(-u) / 2)
    assert_law(dist.sample(key(), N), stats.expon(scale=0.5))
    assert [float(end) for end in dist.support] == [0, np.inf]
    assert jax.grad(lambda s: js.from_ppf(lambda u: s * u).ppf(0.25))(2.0) == 0.25
    with pytest.raises(NotImplementedError, match="from_cdf"):
        dist.cdf(1)
    with pytest.raises(ValueError, match="falls"):
        js.from_ppf(lambda u: -u)


def test_from_scipy_ppf():
    assert_law(js.from_ppf(stats.lognorm(1).ppf).sample(key(), N), stats.lognorm(1))
