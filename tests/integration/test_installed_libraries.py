"""Other libraries inside `random.installed()`: each draws through jaxsim, with the right distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from tests.support.keys import key
from tests.support.laws import assert_law

pytestmark = pytest.mark.usefixtures("standard_promotion")

N = 20_000


def numpyro_predictive():
    numpyro = pytest.importorskip("numpyro")

    def model():
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(3.0, 0.25))
        numpyro.sample("count", numpyro.distributions.Poisson(rate))

    return numpyro.infer.Predictive(model, num_samples=N, parallel=True)(key())["count"]


def blackjax_random_walk():
    blackjax = pytest.importorskip("blackjax")
    kernel = blackjax.additive_step_random_walk.normal_random_walk(lambda x: -x @ x / 2, 2.0)

    def chain(k):
        start = kernel.init(jnp.zeros(1))
        end = jax.lax.scan(
            lambda s, k: (kernel.step(k, s)[0], None), start, jax.random.split(k, 99)
        )
        return end[0].position

    return jax.vmap(chain)(jax.random.split(key(), N))


def distrax_beta():
    return pytest.importorskip("distrax").Beta(2.0, 5.0).sample(seed=key(), sample_shape=N)


def flax_dropout():
    dropout = pytest.importorskip("flax.linen").Dropout(0.25, deterministic=False)
    return (dropout.apply({}, jnp.ones((N, 20)), rngs={"dropout": key()}) > 0).sum(1)


def optax_noise():
    noise = pytest.importorskip("optax").add_noise(4.0, 0.0, key=key())
    return noise.update(jnp.zeros(N), noise.init(jnp.zeros(N)))[0]


def diffrax_brownian_motion():
    diffrax = pytest.importorskip("diffrax")

    def end(k):
        path = diffrax.VirtualBrownianTree(0.0, 4.0, 0.1, (), k)
        term = diffrax.ControlTerm(lambda t, y, args: jnp.ones(()), path)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 3.0, 0.25, 0.0, max_steps=12).ys

    return jax.vmap(end)(jax.random.split(key(), N))


@pytest.mark.parametrize(
    ("draw", "reference"),
    [
        (numpyro_predictive, stats.nbinom(3, 0.2)),
        (blackjax_random_walk, stats.norm()),
        (distrax_beta, stats.beta(2, 5)),
        (flax_dropout, stats.binom(20, 0.75)),
        (optax_noise, stats.norm(0, 2)),
        (diffrax_brownian_motion, stats.norm(0, 3**0.5)),
    ],
    ids=lambda v: getattr(v, "__name__", ""),
)
def test_a_library_draws_through_jaxsim(draw, reference):
    def program():
        return str(jax.make_jaxpr(lambda: draw())())

    assert "jaxsim" not in program()
    with random.installed():
        assert "jaxsim" in program()
        assert_law(np.asarray(jax.jit(lambda: draw())()), reference)
