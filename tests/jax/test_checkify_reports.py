"""`checkify` opens our primitives, and a program without it has no effect."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from jaxsim._jax import checkify_reports
from jaxsim._jax.programs import fingerprint
from tests.support.keys import key

TRANSFORMS = {
    "alone": lambda f: f,
    "jit": jax.jit,
    "grad": jax.grad,
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([jnp.ones(()), x])),
    "scan": lambda f: lambda x: jax.lax.map(f, jnp.stack([x, jnp.ones(())])),
    "checkpoint": jax.checkpoint,
}


def checked_square():
    """A new function, of which JAX holds no trace."""

    def square(x):
        valid = checkify_reports.report_to_checkify(x > 0, "got {}", x)
        return jnp.where(valid, x * x, jnp.nan)

    return square


@pytest.mark.quick
@pytest.mark.parametrize("has_table", [True, False])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_message_is_reported(name, has_table, monkeypatch):
    if not has_table:
        monkeypatch.setattr(checkify_reports, "_rules", {})
    checked = checkify.checkify(TRANSFORMS[name](checked_square()))
    assert checked(jnp.float32(3))[0].get() is None
    assert "got -2.0" in checked(jnp.float32(-2))[0].get()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_check_has_no_effect(name):
    assert not jax.make_jaxpr(TRANSFORMS[name](checked_square()))(1.0).effects


@pytest.mark.parametrize("linearize", [jax.linearize, jax.vjp])
def test_a_derivative_that_was_made_eagerly_can_be_checkified(linearize):
    derivative = linearize(js.Logistic().cdf, jnp.float32(0.3))[1]
    error, slope = checkify.checkify(derivative)(jnp.float32(1))
    assert error.get() is None
    np.testing.assert_allclose(slope, stats.logistic.pdf(0.3), rtol=1e-5)


def test_a_function_with_a_check_is_pickled_after_the_caches_are_cleared():
    sampler = js.rejection(lambda x: x * x, proposal=js.Uniform(), bound=1.0)
    jax.clear_caches()
    loaded = pickle.loads(cloudpickle.dumps(sampler))
    np.testing.assert_array_equal(loaded.sample(key(), (8,)), sampler.sample(key(), (8,)))


def test_programs_with_checks_are_equal_only_if_their_messages_are():
    def traced(message):
        return fingerprint(
            lambda x: checkify_reports.report_to_checkify(x > 0, message), [1.0], None
        )

    assert traced("x must be positive") == traced("x must be positive")
    assert traced("x must be positive") != traced("y must be positive")
