"""Control variates in `estimate` and `sensitivity`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim import random
from tests.support.cases import cases
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

METHODS = ["iid", "antithetic", "stratified", "sobol"]
POWERS = lambda x: jnp.stack([x, x * x, x**3]), [1 / 2, 1 / 3, 1 / 4]  # noqa: E731


def test_it_is_the_least_squares_prediction():
    seen = []
    options = {"control": (lambda x: np.stack([x, x * x], 1), [1 / 2, 1 / 3]), "batch_size": 100}
    e = js.estimate(
        key(),
        lambda x: seen.append(x) or 100 + np.exp(5 * x),
        js.Uniform(),
        70_000,
        host=True,
        **options,
    )
    x = np.concatenate(seen)
    design = np.stack([x**0, x - 1 / 2, x * x - 1 / 3], 1)
    beta, residual = np.linalg.lstsq(design, 100 + np.exp(5 * x))[:2]
    # The jackknife moves the mean by a small share of its error, and can only raise that error.
    stderr = np.sqrt(residual[0] / (len(x) - 3) * np.linalg.inv(design.T @ design)[0, 0])
    assert abs(e.mean - beta[0]) < 0.05 * stderr and 0.999 < e.stderr / stderr < 1.4
    close(e.variance_removed, 1 - e.stderr**2 * len(x) / np.exp(5 * x).var(), 1e-4)
    close(e.trace[-1], e.mean)


@pytest.mark.parametrize("method", cases(METHODS, in_ci=["antithetic", "sobol"]))
def test_intervals_cover(method):
    def run(key):
        control = lambda z: {"sum": z.sum(), "square": z.sum() ** 2}, {"sum": 0, "square": 4}  # noqa: E731
        fn = lambda z: jnp.exp(z.sum() / 4)  # noqa: E731
        e = js.estimate(key, fn, js.Normal(np.zeros(4)), 2048, method=method, control=control)
        return *e.interval(), e.variance_removed, e.controls_agree

    low, high, removed, agree = jax.jit(lambda keys: jax.lax.map(run, keys))(
        random.split(key(), 600)
    )
    assert 0.915 < ((low < np.exp(1 / 8)) & (np.exp(1 / 8) < high)).mean() < 0.985  # ± 4 errors
    assert np.median(removed) > 0.5 and agree.all()


def test_constant_and_collinear_controls_do_no_harm():
    alone = js.estimate(key(), jnp.exp, js.Uniform(), 10**4, control=(lambda x: x, 0.5))
    several = [(lambda x: x, 0.5), (lambda x: 100 - 3 * x, 98.5), (lambda x: 7.0, 7)]
    with warnings.catch_warnings(action="error"):
        e = js.estimate(key(), jnp.exp, js.Uniform(), 10**4, control=several)
    close([e.mean, e.stderr], [alone.mean, alone.stderr], 1e-3)
    assert 0.95 < (1 - alone.variance_removed) / 0.0163 < 1.8  # the jackknife can only raise it


def test_a_wrong_mean_is_warned_of():
    with pytest.warns(RuntimeWarning, match="contradict the stated mean"):
        e = js.estimate(key(), jnp.exp, js.Uniform(), 10**4, control=(lambda x: x, 0.53))
    assert not e.controls_agree
    with pytest.raises(ValueError, match="must match its value"):
        js.estimate(key(), jnp.exp, js.Uniform(), 100, control=(POWERS[0], [1, 2]))


def test_a_tolerance_counts_the_controls_and_quantiles_do_not():
    e = js.estimate(key(), jnp.exp, js.Uniform(), 10**7, control=POWERS, rtol=1e-5, quantiles=[0.5])
    assert e.converged and e.n < 10**6
    close(e.mean, np.e - 1, 3e-5)
    close(e.quantiles.value, np.exp(0.5), 0.02)


def test_a_gradient_does_not_rely_on_the_stated_mean():
    def mean(s):
        control = lambda x: x, 2.0  # noqa: E731
        return js.estimate(
            key(), lambda x: x * x, js.Exponential(scale=s), 10**5, control=control
        ).mean

    close(jax.jit(jax.grad(mean))(2.0), 8, 0.03)


@pytest.mark.parametrize("mean", cases(["number", "function"], in_ci=["function"]))
def test_sensitivity(mean):
    def g(p, z):
        return p["a"] * z + (p["a"] * z) ** 2 / 2

    control = g, 0.125 if mean == "number" else lambda p: p["a"] ** 2 / 2
    fn = lambda p, z: jnp.exp(p["a"] * z)  # noqa: E731
    s = js.sensitivity(key(), fn, {"z": js.Normal()}, 2**16, params={"a": 0.5}, control=control)
    assert abs(s.value.mean - np.exp(0.125)) < 4 * s.value.stderr
    assert abs(s.gradient.mean["a"] - np.exp(0.125) / 2) < 4 * s.gradient.stderr["a"]
    assert s.value.variance_removed > 0.95 and s.gradient.variance_removed["a"] > 0.8
    assert s.consistent and s.value.controls_agree


def test_a_control_that_is_seldom_nonzero_is_not_contradicted():
    control = lambda z: jnp.where(z > 3, jnp.exp(z), 0), np.exp(0.5) * 0.02275013  # noqa: E731
    run = jax.jit(jax.vmap(lambda k: js.estimate(k, jnp.exp, js.Normal(), 2000, control=control)))
    assert run(random.split(key(), 300)).controls_agree.all()
