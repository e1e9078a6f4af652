"""Every kind of entry point works in each of JAX's debugging modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim import random
from tests.support.cases import cases, slow
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised


def normal(x):
    return -jnp.sum(x * x) / 2


def cubic(a):
    return js.from_pdf(lambda x: x**a * jnp.exp(-x), support=(0, np.inf))


CALLS = {
    "gamma": lambda: random.gamma(key(), 0.5, (3,)),
    "gradient": lambda: jax.grad(lambda a: random.gamma(key(), a) + js.Gamma(a).cdf(1.0))(0.5),
    "poisson": lambda: jax.vmap(lambda k: random.poisson(k, 30.0))(random.split(key())),
    "choice": lambda: random.choice(key(), 5, (2,), False),
    "truncate": lambda: js.truncate(js.Normal(), 50).ppf(0.3),
    "mixture": lambda: js.mixture([js.Normal(), js.Uniform()], [0, 1]).log_prob(0.3),
    "from_pdf": lambda: cubic(3).sample(key(), 3),
    "traced from_pdf": lambda: jax.jit(cubic)(3.0).ppf(0.3),
    "from_cdf": lambda: js.from_cdf(jnp.sqrt, support=(0, 1)).ppf(0.3),
    "from_pmf": lambda: js.from_pmf(lambda k: 0.5**k).ppf(0.3),
    "from_ppf": lambda: js.from_ppf(jnp.log).sample(key()),
    "rejection": lambda: js.rejection(jnp.sqrt, support=(0, 1)).sample(key()),
    "adaptive": lambda: js.adaptive_rejection(logpdf=normal).sample(key()),
    "estimate": lambda: js.estimate(key(), abs, js.Normal(), 64, method="sobol").mean,
    "importance": lambda: (
        js.importance(key(), js.Normal(), 99, logpdf=normal).expectation(abs).mean
    ),
    "run": lambda: js.mcmc.run(key(), js.mcmc.slice(normal), 0.0, 9, warmup=2).ess,
    "step": lambda: (walk := js.mcmc.random_walk(normal)).step(key(), walk.init(0.0))[0].position,
    "slice step": lambda: (cut := js.mcmc.slice(normal)).step(key(), cut.init(0.0))[0].position,
    "fit": lambda: (
        js.diagnostics.anderson_darling_test(np.linspace(0.01, 0.9, 30), js.Uniform()).pvalue
    ),
    "congruential": lambda: js.Congruential(5, 16, 3).uniform(1, 3),
}


@pytest.mark.parametrize(
    "mode",
    [
        pytest.param(jax.disable_jit, id="disable_jit"),
        pytest.param(jax.debug_nans, id="debug_nans"),
        slow(jax.checking_leaks, id="checking_leaks"),
    ],
)
@pytest.mark.parametrize(
    "name", cases(CALLS, in_ci=["gamma", "from_pdf", "rejection", "estimate", "run", "step"])
)
@pytest.mark.thinned(3)
def test_the_answers_stay(name, mode):
    with mode(True) if mode is jax.debug_nans else mode():
        got = CALLS[name]()
    np.testing.assert_allclose(got, CALLS[name](), 1e-4, equal_nan=False)


def test_debug_nans_still_sees_a_marked_result():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        random.gamma(key(), jnp.array(-1.0))
