import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import random
from jaxsim._core import shuffle
from jaxsim._core.words import Words
from tests.keys import key
from tests.laws import assert_counts

pytestmark = pytest.mark.unoptimised

SIZE = 5000


def crowded(count, differing):
    """Random keys, of which the first `count` differ only in these bits of the low word."""
    high, low = np.random.default_rng(0).integers(2**32, size=(2, SIZE), dtype=np.uint32)
    high[:count] = high[0]
    low[:count] &= differing
    return high, low


@pytest.mark.parametrize(
    ("count", "differing", "sorts"),
    [(0, 0, False), (14, 2**32 - 1, False), (16, 2**32 - 1, True), (4, 0xFF, True)],
    ids=["random", "a crowded cell", "an overflowing cell", "a tie in the compared bits"],
)
def test_counting_gives_the_sorted_order(count, differing, sorts, monkeypatch):
    high, low = crowded(count, differing)
    calls, sort = [], shuffle._sorted

    def watched(keys):
        jax.debug.callback(lambda: calls.append(1))
        return sort(keys)

    monkeypatch.setattr(shuffle, "_sorted", watched)
    places = jax.jit(lambda *words: shuffle.ranks(Words(*words)))(high, low)
    np.testing.assert_array_equal(np.argsort(places), np.lexsort((low, high)))
    np.testing.assert_array_equal(np.sort(places), np.arange(SIZE))
    jax.effects_barrier()
    assert bool(calls) == sorts


def test_every_order_is_as_likely():
    rows = random.permutation(key(), np.tile(np.arange(4)[:, None], 10**5), independent=True).T
    codes = [np.dot(p, 4 ** np.arange(4)) for p in itertools.permutations(range(4))]
    assert_counts(np.bincount(np.asarray(rows) @ 4 ** np.arange(4))[codes], np.full(24, 1 / 24))


def test_an_axis_is_shuffled_as_a_whole():
    x = np.arange(60).reshape(3, 20)
    order = random.permutation(key(), 20)
    np.testing.assert_array_equal(random.permutation(key(), x, axis=-1), x[:, order])
    assert (
        random.permutation(key(), 0).shape == random.permutation(key(), jnp.zeros(0)).shape == (0,)
    )
    with pytest.raises(ValueError, match="no axis 2"):
        random.permutation(key(), x, axis=2)


def test_a_few_of_many_are_distinct_and_uniform():
    keys = random.split(key(), 20_000)
    x = np.asarray(jax.vmap(lambda k: random.choice(k, 100, (10,), replace=False))(keys))
    assert (np.diff(np.sort(x), axis=1) > 0).all()
    for column in x.T[[0, -1]]:
        assert_counts(np.bincount(column), np.full(100, 0.01))
    assert random.choice(key(), 2**31 - 1, (10,), replace=False).max() > 2**29
