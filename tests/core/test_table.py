import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._core import table
from jaxsim._core.bits import Source
from jaxsim._core.words import Words
from jaxsim._math import weights
from tests.support.keys import key

pytestmark = pytest.mark.quick

rng = np.random.default_rng(1)
WEIGHTS = {
    "ten million": lambda: rng.random(10**7, np.float32),
    "trailing zeros": lambda: np.repeat(np.float32([1, 0]), [5 * 10**6, 2 * 10**6]),
    "wide range": lambda: np.float32(10 ** rng.uniform(-30, 30, 3000)),
    "huge": lambda: np.float32([3e38, 0, 3e38, 1e38]),
    "tiny": lambda: np.float32([0, 3e-38, 2e-38, 0]),
    "sparse": lambda: np.float32(rng.random(3000) * (rng.random(3000) < 0.3)),
}


@jax.jit
def build(w):
    return table.build(weights.masses("weights", w).p)


def edges(cells):
    return np.asarray(cells.edges.high, np.uint64) << 32 | np.asarray(cells.edges.low, np.uint64)


def assert_shares(cells, want):
    got = np.diff(edges(cells), prepend=np.uint64(0)) / 2.0**63
    assert edges(cells)[-1] == 2**63
    assert (abs(got - want) <= np.maximum(1e-6 * want, 2.0**-48)).all()
    assert (got[want == 0] == 0).all()


@pytest.mark.parametrize("name", WEIGHTS)
def test_cells_keep_their_mass(name):
    w = WEIGHTS[name]()
    cells = build(w)
    assert_shares(cells, w / w.sum(dtype=np.float64))
    extreme = jnp.array([0, 2**32 - 1], jnp.uint32)
    assert (w[np.asarray(table.locate(cells, Words(extreme, extreme)))] > 0).all()


def test_logits_keep_their_mass():
    logits = np.float32(rng.uniform(-25, 7.3, 3000))
    cells = jax.jit(lambda x: table.build(weights.masses("logits", x).p))(logits)
    want = np.exp(logits.astype(np.float64))
    assert_shares(cells, want / want.sum())


@pytest.mark.parametrize("size", [17, 3000, 300_000])
def test_guide_agrees_with_searchsorted(size):
    cells = build(np.float32(rng.random(size) ** 20 * (rng.random(size) < 0.8)))
    source = Source.create(key(), (200_003,), np.float32)
    high, low = (np.asarray(w, np.uint64) for w in source.bits())
    want = np.searchsorted(edges(cells), (high << 32 | low) >> 1, side="right")
    np.testing.assert_array_equal(jax.jit(lambda c: table.draw(c, source))(cells), want)
