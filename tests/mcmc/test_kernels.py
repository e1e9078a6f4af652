"""Chains that start from exact draws must still follow the target after a few steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import mcmc, random
from jaxsim.mcmc import _slice
from tests.support.keys import key
from tests.support.laws import assert_law

pytestmark = pytest.mark.unoptimised

CHAINS = 100_000


def skewed(x):
    return jnp.where(x > 0, jnp.log(x) - x, -np.inf)


def bounded(x):
    return jnp.where((x > 0) & (x < 1), -0.5 * jnp.log(x) + 2 * jnp.log1p(-x), -np.inf)


def stretch(key, x):
    return x * jnp.exp(0.7 * random.normal(key))


def log_stretch(to, frm):
    return js.Normal(jnp.log(frm), 0.7).log_prob(jnp.log(to)) - jnp.log(to)


KERNELS = {
    "hastings": lambda f: mcmc.metropolis_hastings(f, stretch, log_stretch),
    "random walk": lambda f: mcmc.random_walk(f, 0.8),
    "independence": lambda f: mcmc.independence(f, js.Exponential(scale=0.8)),
    "slice": lambda f: mcmc.slice(f, 0.5),
}


def after_steps(kernel, start, key, chains=CHAINS):
    run = jax.jit(
        lambda x: (
            mcmc.run(key, kernel, x, 1, warmup=0, chains=chains, thin=5, per_chain=True).samples
        )
    )
    return jax.tree.map(lambda v: np.asarray(v[:, 0]), run(start))


def exact(law, seed=0):
    return law.rvs(CHAINS, random_state=seed)


@pytest.mark.quick
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    ("target", "law"), [(skewed, stats.gamma(2)), (bounded, stats.beta(0.5, 3))]
)
@pytest.mark.key_reuse
def test_invariance(name, target, law):
    start = exact(law).astype(np.float32)
    x = after_steps(KERNELS[name](target), start, key())
    assert_law(x, law)
    assert (x != start).mean() > 0.4


def test_the_hastings_acceptance_probability_is_exact():
    """A bias of a few percent in it hardly moves the chains' distribution."""
    kernel = mcmc.metropolis_hastings(skewed, lambda _, x: 2.5 * x, log_stretch)
    x = np.array([1.5, 3, 6], np.float32)
    rates = jax.vmap(lambda v: kernel.step(key(), kernel.init(v))[1].acceptance_rate)(x)
    target = stats.gamma(2).pdf
    np.testing.assert_allclose(rates, 2.5 * target(2.5 * x) / target(x), 1e-4)


def test_a_dropped_hastings_term_is_caught():
    x = after_steps(mcmc.metropolis_hastings(skewed, stretch), exact(stats.gamma(2)), key())
    with pytest.raises(AssertionError):
        assert_law(x, stats.gamma(2))


def test_discrete_states():
    def hop(key, k):
        return k + jnp.where(random.bernoulli(key, 0.7), 1, -1)

    kernel = mcmc.metropolis_hastings(
        js.Poisson(3.0).log_prob, hop, lambda to, frm: jnp.log(jnp.where(to > frm, 0.7, 0.3))
    )
    assert_law(after_steps(kernel, exact(stats.poisson(3)), key()), stats.poisson(3))


def test_slice_caps_keep_the_target(monkeypatch):
    monkeypatch.setattr(_slice, "_MAX_WIDTHS", 3)
    monkeypatch.setattr(_slice, "_MAX_SHRINKS", 2)
    assert_law(after_steps(mcmc.slice(skewed, 1.0), exact(stats.gamma(2)), key()), stats.gamma(2))


@pytest.mark.parametrize("scan", ["fixed", "random"])
def test_gibbs(scan):
    """x is Gamma(2), y is normal around it, and z around y."""

    def joint(p):
        return skewed(p["x"]) - (p["y"] - p["x"]) ** 2 / 2 - (p["z"] - p["y"]) ** 2 / 2

    blocks = {
        "x": mcmc.slice(joint),
        "y": lambda key, p: (p["x"] + p["z"]) / 2 + random.normal(key) * 0.5**0.5,
        "z": mcmc.random_walk(joint),
    }
    x = exact(stats.gamma(2))
    y = x + exact(stats.norm(), 1)
    p = after_steps(
        mcmc.gibbs(blocks, scan=scan), {"x": x, "y": y, "z": y + exact(stats.norm(), 2)}, key()
    )
    assert_law(p["x"], stats.gamma(2))
    assert_law(p["y"] - p["x"], stats.norm())
    assert_law(p["z"] - p["y"], stats.norm())
    assert (p["x"] != x.astype(np.float32)).mean() > 0.8
