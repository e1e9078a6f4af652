"""Envelopes that are built for a density of a few coordinates."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.support.cases import float64_is_slow, slow
from tests.support.keys import key
from tests.support.laws import assert_law, assert_mean

pytestmark = pytest.mark.unoptimised


def ridge(p):
    return jnp.exp(-(p[0] ** 2 + (p[1] + 5 * (p[0] ** 2 + 1)) ** 2) / 2)


def box(size, reach):
    return np.full(size, -reach), np.full(size, reach)


def accepted(sampler, n=2 * 10**5):
    x, info = sampler.sample_with_info(key(), n)
    return np.asarray(x), info.acceptance_rate


@float64_is_slow
def test_a_curved_ridge(dtype):
    sampler = js.rejection(ridge, support=(np.array([-6, -200], dtype), np.array([6, 5], dtype)))
    x, rate = accepted(pickle.loads(pickle.dumps(sampler)))
    assert rate > 0.5
    assert_mean(x[:, 1], -10)
    assert_mean((x[:, 1] + 10) ** 2, 51)
    assert_law(x[:, 0], stats.norm())
    assert_law(x[:, 1] + 5 * (x[:, 0] ** 2 + 1), stats.norm())


@pytest.mark.parametrize("kind", [slow("smooth"), "sharp"])
def test_a_thin_ring(kind):
    def ring(p):
        z = (jnp.hypot(*p) - 1) / 0.005
        return jnp.exp(-z * z / 2) if kind == "smooth" else jnp.where(abs(z) < 1, 1.0, 0.0)

    x, rate = accepted(js.rejection(ring, support=box(2, 2.0)))
    assert rate > 0.5
    assert_law(np.arctan2(*x.T), stats.uniform(-np.pi, 2 * np.pi))
    assert_mean((x.astype(float) ** 2).sum(1), 1 + 0.005**2 * (3 if kind == "smooth" else 1))


@pytest.mark.parametrize("size", [3, slow(4)])
def test_a_correlated_normal(size):
    law = js.MultivariateNormal(0, 0.8 + 0.2 * np.eye(size))
    x, _ = accepted(js.rejection(logpdf=law.log_prob, support=box(size, 8.0)), 10**5)
    assert_law(x.sum(1), stats.norm(0, np.sqrt(0.8 * size**2 + 0.2 * size)))
    assert_law(x[:, 0] - x[:, -1], stats.norm(0, np.sqrt(0.4)))


def test_a_peak_that_the_envelope_missed_is_reported():
    def spiked(p, height):
        return 1 + jnp.where(abs(p - 0.3).max() < 0.02, height, 0)

    flat, height = (
        js.rejection(lambda p: spiked(p, jnp.zeros(())), support=box(2, 1.0)),
        jnp.full((), 5.0),
    )
    hidden = js.rejection(lambda p: spiked(p, height), support=box(2, 1.0), bound=1)
    with pytest.raises(ValueError, match="above its bound.*missed a peak"):
        flat._replace(_density=hidden._density).sample(key(), 10**5)


def test_built_under_jit():
    def mean(centre):
        sampler = js.rejection(
            logpdf=lambda p: -((p - centre) ** 2).sum() * 50, support=box(2, 5.0)
        )
        return sampler.sample(key(), 10**4).mean(0)

    found = jax.jit(jax.vmap(mean))(jnp.array([1.0, np.nan]))
    np.testing.assert_allclose(found, [[1, 1], [np.nan, np.nan]], atol=0.005)


@pytest.mark.parametrize(
    ("pdf", "size", "message"),
    [
        (jnp.sum, 5, "up to 4 coordinates.*mcmc"),
        (jnp.sum, 2, "NaN or negative at x = \\["),
        (lambda p: 0 * p[0], 2, "zero wherever"),
        (lambda p: jnp.exp(100 * p[0]), 2, "infinite at"),
    ],
)
@pytest.mark.thinned(2)
def test_refusals(pdf, size, message):
    with pytest.raises(ValueError, match=message):
        js.rejection(pdf, support=box(size, 1.0))
