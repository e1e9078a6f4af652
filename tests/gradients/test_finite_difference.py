"""The check of a gradient against a central difference."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from tests.support.cases import slow
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.usefixtures("standard_promotion")]
Z = js.Normal()


def unseen_sign(x):
    return x / jnp.sqrt(x * x)


def test_an_eager_gradient_warns_with_both_values():
    def mean(p, **options):
        return js.estimate(key(), unseen_sign, [js.Normal(p)], 10**5, **options).mean

    with pytest.warns(RuntimeWarning, match=r"it is .*e-0\d, and the difference is 0\.(79|80)"):
        jax.grad(mean)(0.0)
    assert abs(jax.grad(mean)(0.0, check=False)) < 1e-4


def test_sensitivity_carries_the_verdict():
    def run(weight, **options):
        def fn(p, z):
            return jnp.sin(p["a"] * z) + p["b"] + weight * unseen_sign(z + (p["b"] - 100))

        return js.sensitivity(key(), fn, [Z], 10**5, params={"a": 0.01, "b": 100.0}, **options)

    compiled = jax.jit(run)
    assert compiled(0.0).consistent and not compiled(1.0).consistent
    assert not compiled(0.0).heavy_tailed
    assert jax.eval_shape(lambda: run(1.0, check=False)).consistent is None


def test_a_gradient_that_is_stopped_on_purpose_is_not_checked():
    def verdict(fn):
        return jax.eval_shape(lambda: js.sensitivity(key(), fn, [Z], 999, params=1.0)).consistent

    assert verdict(lambda p, z: p * lax.stop_gradient(p + z)) is None
    assert verdict(lambda p, z: jax.nn.logsumexp(jnp.stack([p, z]))) is not None


def heston_call(v0, z):
    def step(state, z):
        x, v = state
        positive = jnp.maximum(v, 0)
        root = jnp.sqrt(jnp.where(v > 0, v, 1) / 64) * (v > 0)
        x += (0.05 - positive / 2) / 64 + root * z[0]
        v += 1.5 * (0.04 - positive) / 64 + 0.5 * root * (-0.7 * z[0] + 0.51**0.5 * z[1])
        return (x, v), None

    x = lax.scan(step, (0.0, v0), z)[0][0]
    return np.exp(-0.05) * jnp.maximum(100 * jnp.exp(x) - 100, 0)


def test_heavy_tailed_terms_are_warned_of():
    jax.config.update("jax_disable_most_optimizations", False)  # it runs longer than it compiles
    with warnings.catch_warnings(record=True, action="always") as seen:
        s = js.sensitivity(key(), heston_call, [js.Normal(jnp.zeros((64, 2)))], 10**5, params=0.04)
    assert s.heavy_tailed and any("heavy-tailed" in str(w.message) for w in seen)


def assorted(p, z, y):
    x = p[0] + p[1] * z
    rare, narrow = 100.0 * (x > 3.5 * p[1] + 100), 0.01 * (p[0] + 0.01 * y > 100)
    return jnp.stack(
        [x > 100, x + rare, x + narrow, jnp.exp(z * p[1]), jnp.sin(3 * x), jnp.floor(x)]
    )


# A function, its variables, and the parameters.
SOUND = {
    "assorted": (assorted, [Z, Z], np.array([100.0, 1.0])),
    "counts": (lambda p, k, x: (k > 2) * x, lambda p: [js.Poisson(p), js.Gamma(p)], 2.0),
}


@pytest.mark.parametrize(
    ("name", "keys"), [("assorted", 200), slow("assorted", 2000), slow("counts", 2000)]
)
def test_false_alarms_are_rare(name, keys):
    jax.config.update("jax_disable_most_optimizations", False)
    fn, variables, params = SOUND[name]

    def alarms(key):
        s = js.sensitivity(key, fn, variables, 4096, params=params)
        return ~s.consistent | s.heavy_tailed

    found = jax.jit(lambda k: lax.map(alarms, jax.random.split(k, keys)))(key())
    assert np.count_nonzero(found) <= keys // 1000


@pytest.mark.parametrize("n", [2**13, slow(2**17)])
def test_a_step_made_of_smooth_operations_is_seen_near_100(n):
    def sign(_, x):
        return (x - 100) / jnp.sqrt((x - 100) ** 2 + 1e-30)

    with pytest.warns(RuntimeWarning, match="disagrees|heavy-tailed"):
        js.sensitivity(jax.random.key(3), sign, lambda p: [js.Normal(p)], n, params=100.0)
