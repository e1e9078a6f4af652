"""Functions that run on the host, take named variables, or draw from a key of their own."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import random
from tests.support.cases import cases
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

METHODS = ["iid", "antithetic", "stratified", "sobol"]


@pytest.mark.parametrize("method", cases(METHODS, in_ci=["antithetic", "sobol"]))
def test_a_host_function_meets_each_point_once(method):
    sizes = []

    def model(load, strength):
        assert type(load) is np.ndarray and load.dtype == np.float64
        sizes.append(len(load))
        return {"margin": strength - load, "fails": load > strength}

    variables = {"strength": js.Normal(110, 4), "load": js.Normal(100, 3)}
    options = {"method": method, "quantiles": [0.1], "batch_size": 3000}
    e = js.estimate(key(), model, variables, 10_002, host=True, **options)
    assert sum(sizes) == e.n == 10_002 and max(sizes) <= 3000
    fn = lambda load, strength: {"margin": strength - load, "fails": load > strength}  # noqa: E731
    same = js.estimate(key(), fn, variables, 10_002, **options)
    close(e.mean["fails"], same.mean["fails"], 1e-5)
    close(e.quantiles.value["margin"], same.quantiles.value["margin"], 1e-4)
    close(e.mean["fails"], stats.norm.sf(2), atol=0.006)


def test_rare_event_on_the_host():
    sizes = []

    def model(x):
        sizes.append(len(x))
        return np.sum(x, axis=-1)

    r = js.rare_event(key(), model, {"x": js.Normal(np.zeros(9))}, 15.0, 40_000, host=True)
    assert sum(sizes) <= 40_000
    assert abs(r.probability - stats.norm.sf(5)) < 4 * r.stderr


class Diverged(Exception):
    pass


@pytest.mark.parametrize(
    "call", [js.estimate, lambda *a, **k: js.rare_event(*a[:3], 3.0, a[3], **k)]
)
def test_an_exception_reaches_the_user_as_itself(call):
    def model(x):
        raise Diverged

    with pytest.raises(Diverged):
        call(key(), model, js.Normal(), 5000, host=True)


def test_a_host_function_has_a_gradient_by_the_score_alone():
    def mean(t, gradient, law=js.Normal):
        return js.estimate(key(), np.square, law(t), 10**5, host=True, gradient=gradient).mean

    close(jax.grad(mean)(2.0, "score"), 4, 0.04)
    close(jax.grad(mean)(2.0, "auto", js.Poisson), 5, 0.04)
    with pytest.raises(ValueError, match='pass gradient="score"'):
        jax.grad(mean)(2.0, "auto")
    with pytest.raises(ValueError, match="moves the support"):
        jax.grad(mean)(2.0, "score", lambda t: js.Uniform(0, t))
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jax.grad(
            lambda t: js.estimate(key(), lambda x: np.exp(t) * x, js.Normal(), 99, host=True).mean
        )(1.0)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(mean, static_argnums=1)(2.0, "score")


def test_messages_name_host():
    with pytest.raises(TypeError, match="pass host=True"):
        js.estimate(key(), np.exp, js.Normal(), 100)
    with pytest.raises(ValueError, match="along their first axis"):
        js.estimate(key(), np.sum, js.Normal(), 100, host=True)


@pytest.mark.parametrize("method", cases(METHODS, in_ci=["iid", "stratified"]))
def test_each_draw_has_a_key_of_its_own(method):
    def fn(x, a, b):
        return x + random.normal(a) + 2 * jax.random.normal(b)

    e = js.estimate(
        key(), fn, [js.Uniform(), js.Key(), js.Key()], 40_000, method=method, batch_size=2**12
    )
    close(e.variance, 5 + 1 / 12, 0.04)
    assert abs(e.mean - 0.5) < 4 * e.stderr < 0.1


def test_gradients_through_a_key():
    def chosen(t, k):
        return random.choice(k, jnp.arange(2.0), p=jnp.array([t / 4, 1 - t / 4]))

    def mean(t, fn):
        return js.estimate(key(), lambda k: fn(t, k), js.Key(), 10**4).mean

    close(jax.grad(mean)(2.0, lambda t, k: (t * random.normal(k)) ** 2), 4, 0.06)
    for jumps in lambda t, k: random.normal(k) > t, lambda t, k: random.poisson(k, t), chosen:
        with pytest.raises(ValueError, match="draws from a Key"):
            jax.grad(mean)(2.0, jumps)


GENERATOR = np.random.default_rng(0)


def noise():
    return GENERATOR.normal()


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x + np.random.normal(),
        lambda x: x + noise(),
        lambda x: x + np.random.default_rng().normal(),
    ],
)
def test_frozen_noise_is_warned_of(fn):
    with pytest.warns(RuntimeWarning, match=r"js\.Key\(\)"):
        js.estimate(key(), fn, js.Normal(), 100)


def test_a_generator_that_is_not_used_is_no_fault():
    with warnings.catch_warnings(action="error"):
        js.estimate(key(), lambda x: x + float(GENERATOR is None), js.Normal(), 100)


def test_a_process_that_runs_out_of_room_is_not_averaged_in():
    with pytest.warns(RuntimeWarning, match="were NaN"):
        e = js.estimate(key(), lambda k: random.poisson_process(k, 3, 10, 40)[1], js.Key(), 4000)
    assert np.isnan(e.mean)
    close(e.nonfinite, 4000 * stats.poisson.sf(40, 30), 0.4)


def test_a_cached_normal_is_frozen_noise_too():
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="np.random"):
            js.estimate(key(), lambda x: x + stats.norm.rvs().item(), js.Normal(), 100)
