"""Searches of tables, of whole numbers and of floats, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._math import search
from tests.support.compiled import elsewhere

pytestmark = pytest.mark.unoptimised
equal = np.testing.assert_array_equal


@pytest.mark.parametrize("cells", [1, 16, 17, 33, 5000])
def test_a_table_is_searched_alike_on_each_platform(cells, monkeypatch):
    table = np.sort(np.random.default_rng(0).integers(0, cells, cells)).astype(np.float32)
    x = np.arange(-1, cells + 1, 0.5, dtype=np.float32)
    expected = np.minimum(np.searchsorted(table, x, "right"), cells - 1)

    def find(table, x):
        return search.search(lambda read: read(table) > x, cells, x.shape)

    equal(jax.jit(find)(table, x), expected)
    with elsewhere(monkeypatch):
        equal(jax.jit(find)(table, x), expected)


@pytest.mark.quick
def test_take_broadcasts_a_batch_of_tables_and_clamps():
    table = jnp.arange(6).reshape(2, 3)
    equal(search.take(table, jnp.array([[-1, 1], [2, 9]])), [[0, 4], [2, 5]])
    equal(search.take(table[1], jnp.array([-1, 1, 9])), [3, 4, 5])


@pytest.mark.parametrize("guess", [None, -(2**31), 0, 5, 2**31 - 1])
def test_bisection_reaches_every_integer(guess):
    info = np.iinfo(np.int32)
    wanted = np.array([info.min, info.min + 1, -1, 0, 4, 5, 6, info.max - 1, info.max], np.int32)
    low, high = (jnp.full(wanted.shape, end, np.int32) for end in (info.min, info.max))
    start = None if guess is None else jnp.full(wanted.shape, guess, np.int32)
    equal(search.bisect(lambda k: k >= wanted, low, high, start), wanted)


def test_floats_are_ranked_with_no_gap_and_each_can_be_found(dtype):
    info = np.finfo(dtype)
    sizes = np.array([info.tiny, 1e-20, 1, 1 + info.eps, info.max, np.inf], dtype)
    x = np.concatenate([-sizes[::-1], np.zeros(1, dtype), sizes])
    ranks = search.rank_of(jnp.asarray(x))
    equal(np.diff(ranks)[[0, 2, 5, 6, 9, 11]], 1)
    equal(search.of_rank(ranks, np.dtype(dtype)), x)
    equal(search.first_value(lambda v: v >= x, x.shape, np.dtype(dtype)), x)


def test_bisect_finds_every_answer_in_every_short_range():
    low, high, first = (v.ravel().astype(np.int32) for v in np.mgrid[-7:8, -7:8, -8:9])
    low, high, first = (v[low <= high] for v in (low, high, first))
    found = search.bisect(lambda k: k >= first, jnp.asarray(low), jnp.asarray(high))
    equal(found, np.clip(first, low, high))


@pytest.mark.parametrize("size", [63, 64, 5000])
def test_argmax_gives_the_first_of_the_largest(size):
    x = np.random.default_rng(0).integers(-9, size // 4, (50, size)).astype(np.float32)
    x[0] = -np.inf
    x[1, -1] = 1e30
    np.testing.assert_array_equal(jax.jit(search.argmax)(x), x.argmax(-1))
