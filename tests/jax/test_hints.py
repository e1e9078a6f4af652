"""Compiler hints change no draw."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js
from jaxsim import random
from jaxsim._core.layout import LARGE
from jaxsim._jax.hints import without_hints
from jaxsim._jax.walker import equations

WEIGHTS = jnp.arange(1.0, 1001)
DRAWS = {
    "normal": lambda key: random.normal(key, (LARGE,)),
    "gamma": lambda key: random.gamma(key, 2.5, (LARGE,)),
    "choice": lambda key: random.choice(key, 1000, (100,), p=WEIGHTS),
    "permutation": lambda key: random.permutation(key, 1000),
    "vonmises_fisher": lambda key: random.vonmises_fisher(key, np.ones(3), 2.0, (100,)),
    "copula": lambda key: js.copula.gaussian(0.5).sample(key, 100),
}
HINTS = {"jaxsim_stored", "reduce_precision"}


def drawn():
    """Each sampler's draws, and the primitives that make them."""
    key = random.key(0)
    traces = {name: jax.jit(draw).trace(key) for name, draw in DRAWS.items()}
    used = {e.primitive.name for trace in traces.values() for e in equations(trace.jaxpr)}
    return {name: trace.lower().compile()(key) for name, trace in traces.items()}, used


def test_draws_are_the_same_without_hints():
    usual, with_hints = drawn()
    with without_hints():
        plain, without = drawn()
    assert with_hints >= HINTS and not without & HINTS
    for name in DRAWS:
        np.testing.assert_allclose(plain[name], usual[name], rtol=2e-5, atol=2e-6, err_msg=name)
