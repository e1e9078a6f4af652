"""Ties, the likeliest classes, and resampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsim import random
from tests.support.keys import key
from tests.support.laws import N, assert_counts, assert_law, assert_mean

METHODS = ["systematic", "stratified", "residual", "multinomial"]


def test_host_values_are_reduced_before_they_are_rounded():
    assert_mean(random.negative_binomial(key(), 1e6, 1e6 / (1e6 + 0.02), (N,)), 0.02)
    logs = -np.array([87, 87.5, 88])
    assert_counts(random.multinomial(key(), 1e6, np.exp(logs)), special.softmax(logs))
    a = 1 + 1.7e-7
    assert_counts(
        np.bincount(random.zipf(key(), a, (20 * N,)) == 2**31 - 1)[::-1],
        [beyond := special.zeta(a, 2**31 - 1) / special.zeta(a), 1 - beyond],
    )
    angle = random.vonmises(key(), 1e9 + 0.5, 1e8)
    assert abs(np.exp(1j * float(angle)) - np.exp(1j * (1e9 + 0.5))) < 1e-3


def test_tied_keys_go_in_a_random_order():
    x = np.asarray(random.choice(key(), 2 * N, (2 * N,), False, jnp.ones(2 * N)))
    assert abs((np.diff(x) > 0).mean() - 0.5) < 5 / (24 * N) ** 0.5


@pytest.mark.parametrize("classes", [5, 30])
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.thinned(2)
def test_the_second_pick_follows_logits_far_below_the_first(xp, classes):
    def second(logits):
        picks = jax.vmap(lambda k: random.categorical(k, logits, shape=(2,), replace=False))
        return np.bincount(picks(random.split(key(), 20_000))[:, 1], minlength=classes)

    rest = np.ones(classes - 1)
    assert_counts(second(xp.array([0, *rest * -1e9])), [0, *rest / rest.sum()])
    low = np.linspace(0, 2, classes - 1)
    assert_counts(second(xp.array([1e9, *low])), [0, *special.softmax(low)])


def kept(logits, k, p):
    order = np.argsort(-logits, kind="stable")[:k]
    masses = special.softmax(logits[order].astype(float))
    count = np.searchsorted(masses.cumsum(), p - 1e-9) + 1
    law = np.zeros(len(logits))
    law[order[:count]] = masses[:count] / masses[:count].sum()
    return law


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.thinned(2)
def test_top_k_and_top_p(ties):
    logits = np.random.default_rng(0).normal(size=(4, 300)).astype(np.float32)
    logits = logits.round() if ties else logits
    logits[3, 7:] = -np.inf
    ks, ps = np.array([1, 40, 1000, 20]), np.array([0.5, 0.9, 0.3, 1])
    for k, p in (ks, ps), (ks, None), (None, ps), (25, ps), (25, None):
        x = np.asarray(
            random.categorical(key(), jnp.asarray(logits), shape=(10**5, 4), top_k=k, top_p=p)
        )
        for i in range(4):
            law = kept(logits[i], np.resize(k, 4)[i], 1 if p is None else p[i])
            assert_counts(np.bincount(x[:, i], minlength=300), law)
            assert len(set(x[:, i])) == np.count_nonzero(law)


@pytest.mark.unoptimised
def test_a_share_that_is_reached_exactly_keeps_no_more():
    logits = 1e9 + np.log([0.2, 0.5, 0.3])
    x = random.categorical(key(), logits, shape=(999, 3), top_p=[0.8, 0.5, 0])
    assert [set(v.tolist()) for v in x.T] == [{1, 2}, {1}, {1}]
    assert set(random.categorical(key(), logits, shape=(2,), replace=False, top_k=2).tolist()) == {
        1,
        2,
    }


@pytest.mark.unoptimised
def test_too_few_classes_are_kept():
    with pytest.raises(ValueError, match="keep fewer than the 2"):
        random.categorical(key(), [1.0, 2, 3, 4], shape=(2,), replace=False, top_p=0.5)


def test_the_likeliest_classes_are_found_with_no_sort():
    call = jax.jit(lambda x, k, p: random.categorical(key(), x, top_k=k, top_p=p))
    assert "sort" not in str(call.trace(jnp.zeros((8, 5000)), jnp.ones(8, int), jnp.ones(8)).jaxpr)


@pytest.mark.parametrize("method", METHODS)
def test_resampled_counts_are_unbiased(method):
    weights = np.array([0, 0.03, 2, 0, 0.5, 1e-3, 1.1, 0])
    x = np.asarray(random.resample(key(), jnp.tile(weights, (10**5, 1)), 7, method=method))
    counts, means = (x[..., None] == np.arange(8)).sum(1), 7 * weights / weights.sum()
    for own, mean in zip(counts.T, means, strict=True):
        assert_mean(own, mean)
    if method == "systematic":
        assert (abs(counts - means) < 1).all()
    if method == "residual":
        assert (counts >= np.floor(means)).all()
    if method == "stratified":
        assert abs(np.corrcoef(x[:, 0], x[:, 3])[0, 1]) < 0.02
    if method == "multinomial":
        assert_law(counts[:, 2], stats.binom(7, means[2] / 7))


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.thinned(3)
def test_ten_million_particles(method):
    n = 10**7
    np.testing.assert_array_equal(
        random.resample(key(), jnp.full(n, 0.1), method=method), np.arange(n)
    )
    weights = np.random.default_rng(0).exponential(size=n).astype(np.float32)
    weights[1::3] = weights[-9:] = 0
    x = np.asarray(random.resample(key(), jnp.asarray(weights), method=method))
    excess = np.bincount(x, minlength=n) - weights * (n / weights.sum(dtype=float))
    assert weights[x].min() > 0
    assert abs(excess.cumsum()).max() < (5 * n**0.5 / 2 if method == "residual" else 1.01)


@pytest.mark.unoptimised
def test_log_weights_of_any_size():
    logs = np.array([-1e4, -np.inf, -1e4 + np.log(3)])
    assert random.resample(key(), log_weights=logs - 1e9, n=4).tolist() == [0, 2, 2, 2]
    assert random.resample(key(), log_weights=jnp.array([-1e30, -np.inf, -1e30])).tolist()[::2] == [
        0,
        2,
    ]
    with pytest.raises(TypeError, match="either"):
        random.resample(key())
