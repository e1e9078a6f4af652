"""Brownian paths by each construction."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from tests.support.cases import cases
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

CONSTRUCTIONS = ["steps", "bridge", "pca"]
COV = np.array([[4.0, -1.0], [-1.0, 1.0]])


def factor(law):
    """The matrix that takes standard normals to a path, as rows."""
    size = np.prod(law.event_shape)
    u = special.ndtr(np.eye(size)).reshape(size, *law.event_shape)
    return np.asarray(law.from_uniform(u), float).reshape(size, size)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize(("count", "cov"), [(1, None), (11, COV), (300, None)])
def test_the_covariance_is_exact(construction, count, cov):
    times = np.cumsum(np.random.default_rng(0).exponential(size=count))
    rows = factor(js.Brownian(times, cov=cov, construction=construction))
    expected = np.kron(np.minimum.outer(times, times), 1 if cov is None else cov)
    close(rows.T @ rows, expected, atol=3e-6 * expected.max())


def test_the_first_coordinates_carry_the_variance():
    times = np.arange(1, 17) / 16
    close(factor(js.Brownian(times, construction="bridge"))[0], times, 1e-5)
    variances = (factor(js.Brownian(times, construction="pca")) ** 2).sum(1)
    close(variances, np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1], 1e-4)


def test_draws_and_density():
    times = np.array([0, 0.5, 0.75, 3])
    law = pickle.loads(pickle.dumps(js.Brownian(times, cov=COV, construction="bridge")))
    x = np.asarray(law.sample(key(), 50_000))
    twin = stats.multivariate_normal(cov=np.kron(np.minimum.outer(times[1:], times[1:]), COV))
    assert not x[:, 0].any()
    close(np.cov(x[:, 1:].reshape(-1, 6).T), twin.cov, atol=0.3)
    close(law.log_prob(x[:5]), twin.logpdf(x[:5, 1:].reshape(5, 6)), 1e-5)
    close(law.entropy(), twin.entropy(), 1e-5)
    assert law.log_prob(np.ones((4, 2))) == -np.inf


@pytest.mark.parametrize("construction", CONSTRUCTIONS[:2])
def test_many_dates(construction):
    law = js.Brownian(100 + np.arange(10**5) / 1e5, construction=construction)
    path = np.asarray(law.from_uniform(np.random.default_rng(0).uniform(size=10**5)), float)
    close(np.diff(path).var(), 1e-5, 0.02)


@pytest.mark.parametrize("construction", cases(CONSTRUCTIONS, in_ci=["bridge"]))
def test_the_gradient_of_an_event_in_the_times(construction):
    def paths(t):
        return js.Brownian(t * jnp.array([0.25, 0.5, 1]), construction=construction)

    s = js.sensitivity(key(), lambda _, w: w[1] > 1, paths, 2**15, params=2.0, check=False)
    assert abs(s.gradient.mean - stats.norm.pdf(1) / 4) < 4 * s.gradient.stderr < 0.006


@pytest.mark.parametrize(
    ("times", "message"), [([1, 1], "must rise"), ([-1, 1], "non-negative"), ([[1]], "a vector")]
)
def test_bad_times(times, message):
    with pytest.raises(ValueError, match=message):
        js.Brownian(times)


def test_traced_times_that_fall_give_nan():
    assert np.isnan(jax.jit(lambda t: js.Brownian(t).sample(key()))(jnp.array([2.0, 1]))).all()
