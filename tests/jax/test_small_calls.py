"""Small draws in whole programs make their bits once, on vectors. Nothing here is timed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import random
from jaxsim._jax.fusion_barrier import BARRIERS_HOLD, barrier
from tests.support.compiled import generators
from tests.support.keys import key

KEYS = 1024
DATA = np.arange(99.0, dtype=np.float32)
on_the_newest = pytest.mark.skipif(not BARRIERS_HOLD, reason="an older XLA keeps its own layouts")

# A step of each key's loop, and how many kernels may make bits in it.
STEPS = {
    "a short vector, used thrice": (lambda k: (z := random.normal(k, (3,))) * (z @ z), 1),
    "split": (lambda k: sum(map(random.uniform, random.split(k))), 3),
    "fold_in": (lambda k: random.exponential(random.fold_in(k, 3)), 2),
    "a look-up and a sum": (lambda k: random.choice(k, jnp.asarray(DATA), (5,)).sum(), 1),
    "a few classes": (lambda k: jnp.asarray(DATA)[random.categorical(k, jnp.arange(4.0))], 1),
    "poisson": (lambda k: random.poisson(k, jnp.arange(3.0)), 1),
    "gamma": (lambda k: random.gamma(k, jnp.arange(1.0, 4)), 1),
}


@on_the_newest
@pytest.mark.parametrize("name", STEPS)
def test_under_vmap_and_scan(name, tmp_path):
    step, kernels = STEPS[name]

    def run(_, keys):
        return jax.vmap(lambda keys: jax.lax.map(step, keys))(keys)

    with jax.debug_key_reuse(False):
        vectorised = generators(run, jax.random.split(key(), (KEYS, 7)), tmp_path)[1]
    assert all(vectorised) and 0 < len(vectorised) <= kernels


def test_a_chain_of_keys_makes_each_block_once():
    def chain(key):
        for _ in range(12):
            key = random.split(key)[0]
        return key

    assert jax.jit(chain).lower(key()).compile().as_text().count("shift-left(") <= 12 * 20


def test_a_float32_poisson_draw_has_no_loop_or_branch_on_an_accelerator():
    exported = jax.export.export(jax.jit(random.poisson), platforms=["cuda"])(key(), DATA)
    assert not re.search(r"stablehlo\.(while|if)", exported.mlir_module())


def test_storing_changes_no_value_or_derivative_and_exports():
    def run(x):
        return jax.vmap(lambda row: barrier(row * row), 1, 1)(x).sum()

    x = np.arange(3.0 * KEYS, dtype=np.float32).reshape(3, KEYS)
    exported = jax.export.export(jax.jit(jax.grad(run)))(x)
    for slope in jax.grad(run), jax.jit(jax.grad(run)), exported.call:
        np.testing.assert_array_equal(slope(x), 2 * x)
    draws = jax.jit(jax.vmap(lambda k: random.normal(k, (3,))))
    keys = jax.random.split(jax.random.PRNGKey(0), KEYS)
    np.testing.assert_allclose(jax.export.export(draws)(keys).call(keys), draws(keys), 1e-6)
