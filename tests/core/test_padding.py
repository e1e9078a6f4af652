"""Drawing in whole rows changes no draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import random
from jaxsim._core import padding
from tests.random.registry import OTHERS, ROWS, draw
from tests.support.keys import key
from tests.support.laws import assert_law


def assert_unchanged(call, monkeypatch):
    padded = jax.jit(lambda: call())()
    with monkeypatch.context() as patch:
        patch.setattr(padding, "_is_awkward", lambda _: False)
        jax.clear_caches()
        plain = jax.jit(lambda: call())()
    jax.clear_caches()
    np.testing.assert_allclose(padded, plain, rtol=1e-4, atol=1e-5)


@pytest.mark.unoptimised
@pytest.mark.thinned(12)
@pytest.mark.parametrize("name", [*ROWS, *OTHERS])
def test_padding_changes_no_draw(name, monkeypatch):
    if name in ROWS:
        assert_unchanged(lambda: draw(name, key(), (99, 3), **ROWS[name].regimes[0]), monkeypatch)
    else:
        assert_unchanged(lambda: OTHERS[name](key(), 297), monkeypatch)


@pytest.mark.unoptimised
def test_padding_changes_no_method_parameter_or_gradient(monkeypatch):
    full = jnp.linspace(0.5, 3, 297).reshape(99, 3)

    def draws():
        rates = random.poisson(key(), 4.0, (2**16 - 1,)).astype(float)  # just short of a table
        sums = random.polyagamma(key(), 30, 1.0, (301,))
        slopes = [
            jax.grad(lambda high: random.uniform(key(), (99, 3), maxval=high).sum())(high)
            for high in (full, full[0], full[0, 0])
        ]
        return jnp.concatenate([v.ravel() for v in (rates, sums, *slopes)])

    assert_unchanged(draws, monkeypatch)


@pytest.mark.parametrize("shape", [(100_001,), (50_000, 2)])
def test_a_batch_of_distributions_keeps_its_axes(shape):
    x = js.Normal([0, 100]).sample(key(), shape)
    assert x.shape == (*shape, 2)
    assert_law(x - np.array([[0, 100]], np.float32).reshape((1,) * len(shape) + (2,)), stats.norm())
