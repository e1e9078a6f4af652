"""Functions with noise of their own, or with thousands of features."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsim as js
from tests.support.cases import float64_is_slow

pytestmark = pytest.mark.unoptimised

U = np.linspace(0.001, 0.999, 4001)


def assert_honest(dist, cdf, most):
    assert (
        abs(cdf(np.asarray(dist.ppf(U), float)) - U).max() <= dist.u_error + 3e-7
        and dist.u_error <= most
    )


def jitter(x):
    return np.sin(1e9 * x + np.sin(1e5 * x))


@pytest.mark.parametrize("noise", [1e-6, 1e-4])
@float64_is_slow
@pytest.mark.thinned(2, start=1)
def test_noise_is_reported_and_an_error_that_was_asked_for_binds(noise, dtype):
    def cdf(x):
        return stats.norm.cdf(x) * (1 + noise * jitter(x))

    def pdf(x):  # with a jump, which the noise must not starve of room
        return stats.norm.pdf(x) * (1 + noise * jitter(x)) * (x < 1.2345)

    assert_honest(js.from_cdf(cdf), stats.norm.cdf, (8 if dtype is np.float32 else 25) * noise)
    assert_honest(js.from_pdf(pdf), stats.truncnorm(-np.inf, 1.2345).cdf, max(noise, 1e-6))
    with pytest.raises(ValueError, match="falls|cannot be reached"):
        js.from_cdf(cdf, u_error=max(noise / 2, 5e-7))


def test_a_power_of_a_cdf_eagerly_and_traced():
    def largest(n):
        return js.from_cdf(lambda x: jax.scipy.special.ndtr(x) ** n)

    for dist in largest(10.0), jax.jit(largest)(10.0):
        assert_honest(dist, lambda x: stats.norm.cdf(x) ** 10, 1e-5)


def test_a_formula_that_starts_above_zero_has_an_atom_there():
    dist = js.from_cdf(lambda x: 1 - 0.7 * jnp.exp(-x), support=(0, np.inf))
    np.testing.assert_allclose(
        [*dist.cdf([-1e-9, 0]), *dist.ppf([0.29, 0.65])], [0, 0.3, 0, np.log(2)], 1e-5
    )


def test_a_thousand_steps_and_thousands_of_knots():
    rng = np.random.default_rng(0)
    heights, edges = rng.random(1000) + 0.1, np.linspace(0, 1, 1001)
    steps = js.from_pdf(lambda x: heights[np.minimum(x * 1000, 999).astype(int)], support=(0, 1))
    assert_honest(steps, stats.rv_histogram((heights, edges), density=True).cdf, 1e-6)
    x, y = np.sort(rng.random(4000)).astype(np.float32), rng.random(4000).astype(np.float32)
    fine = np.union1d(np.linspace(0, 1, 10**6), x)
    areas = integrate.cumulative_trapezoid(np.interp(fine, x, y), fine, initial=0)
    lines = js.from_pdf(lambda v: jnp.interp(v, x, y), support=(0, 1))
    assert_honest(lines, lambda v: np.interp(v, fine, areas / areas[-1]), 1e-6)


def test_a_table_of_masses_ends_where_its_support_does():
    assert js.from_pmf(logpmf=lambda k: -((k - 500) ** 2) / 50, support=(0, 1000)).ppf(
        [0, 1]
    ).tolist() == [0, 1000]


def test_a_density_that_is_rounded_into_stairs():
    x = np.linspace(-5, 5, 2 * 10**6)
    areas = integrate.cumulative_trapezoid(stats.norm.pdf(x).round(4), x, initial=0)
    assert_honest(
        js.from_pdf(lambda x: stats.norm.pdf(x).round(4)),
        lambda v: np.interp(v, x, areas / areas[-1]),
        1e-4,
    )
