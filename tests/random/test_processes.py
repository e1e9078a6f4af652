"""Poisson processes and Markov chains. Each statistical test has a false-alarm rate of 1e-4 or less."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from jaxsim._core import table
from jaxsim._core.bits import Source
from jaxsim._core.words import Words
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize(
    ("rate", "bound", "cumulative"),
    [(3.0, None, lambda t: 3 * t), (lambda t: t * t, 200.0, lambda t: t**3 / 3)],
)
def test_counts_and_times(rate, bound, cumulative):
    times, count = map(
        np.asarray, random.poisson_process(key(), rate, np.full(4000, 3.0), 40, bound=bound)
    )
    assert (times[:, 1:] >= times[:, :-1]).all() and ((times <= 3).sum(1) == count).all()
    assert (np.isfinite(times).sum(1) == count).all()
    assert abs(count.mean() - 9) < 4 * 3 / 4000**0.5 and abs(count.var() - 9) < 0.85
    assert stats.kstest(cumulative(times[times <= 3]) / 9, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("rate", "bound", "message"),
    [
        (100.0, None, "raise max_events"),
        (lambda t: 100.0, 100.0, "raise max_events"),
        (lambda t: t, 0.5, r"must be in \[0, bound\]"),
        (lambda t: t - 0.5, 1.0, r"must be in \[0, bound\]"),
        (lambda t: 0.0, 1e12, "too many to thin"),
        (-1.0, None, "rate must be non-negative"),
    ],
)
def test_no_event_is_dropped_in_silence(rate, bound, message):
    with pytest.raises(ValueError, match=message):
        random.poisson_process(key(), rate, 1.0, 20, bound=bound)
    if callable(rate):
        times, count = jax.jit(lambda b: random.poisson_process(key(), rate, 1.0, 20, bound=b))(
            bound
        )
    else:
        times, count = jax.jit(lambda r: random.poisson_process(key(), r, 1.0, 20))(rate)
    assert count == -1 and np.isnan(times).all()


@pytest.mark.parametrize("states", [1, 5, 40])
def test_transitions(states):
    generator = np.random.default_rng(0)
    matrix = generator.uniform(1, 3, (states, states)) * (np.eye(states, k=1) == 0)
    matrix /= matrix.sum(1, keepdims=True)
    start = generator.integers(states, size=(20, 15))
    path = np.asarray(random.markov_chain(key(), matrix, start, 333))
    assert path.shape == (20, 15, 333)
    before = np.concatenate([start[..., None], path[..., :-1]], -1)
    counts = np.bincount((before * states + path).ravel(), minlength=states**2).reshape(
        matrix.shape
    )
    expected = counts.sum(1, keepdims=True) * matrix
    assert not counts[matrix == 0].any()
    statistic = ((counts - expected)[matrix > 0] ** 2 / expected[matrix > 0]).sum()
    assert statistic <= stats.chi2.isf(1e-4, max((matrix > 0).sum() - states, 1))


@pytest.mark.parametrize(("share", "state"), [(0.99e-9, 1), (1.01e-9, 0)])
def test_a_transition_of_1e_9_keeps_its_probability(share, state, monkeypatch):
    """The bits are set to lie that share of the way from the top of their range."""
    words = [np.uint32(v) for v in divmod(2**64 - int(share * 2**64), 2**32)]
    monkeypatch.setattr(Source, "bits", lambda s: Words(*(jnp.full(s.shape, w) for w in words)))
    rows = table.build(jnp.array([[1 - 1e-9, 1e-9], [0, 1]]))
    assert table.walk(rows, jnp.ones(2, bool), key(), jnp.int32(0), 1) == state


def test_bad_chains():
    for matrix, start, message in [
        ([[0.5, 0.4], [0, 1]], 0, "must add up to 1, got 0.9"),
        ([[1.5, -0.5], [0, 1]], 0, "non-negative"),
        ([[1, 0]], 0, "square matrix"),
        (np.eye(2), 2, "start must be a state"),
    ]:
        with pytest.raises(ValueError, match=message):
            random.markov_chain(key(), matrix, start, 3)
    matrix = jnp.array([[1.0, 0, 0], [0, 0, 1], [0, 0, 2]])
    path = jax.jit(lambda m, s: random.markov_chain(key(), m, s, 2))(matrix, jnp.array([0, 1, 3]))
    assert path.tolist() == [[0, 0], [2, -1], [-1, -1]]
