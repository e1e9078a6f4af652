import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import random
from jaxsim._core import shuffle
from tests.support.keys import key
from tests.support.laws import assert_counts

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]


def inside_out(picks):
    order = [0] * len(picks)
    for i, j in enumerate(picks):
        order[i], order[j] = order[j], i
    return order


@pytest.mark.parametrize("way", [shuffle._sequential, shuffle._parallel, shuffle.order_from])
def test_each_way_gives_the_result_of_the_steps(way):
    every = list(itertools.product(*(range(i + 1) for i in range(5))))
    size = np.arange(3000)
    long = [np.random.default_rng(0).integers(size + 1), np.maximum(size - 1, 0), size, 0 * size]
    for picks in every, long, [[0]]:
        got = jax.jit(jax.vmap(way))(np.array(picks, np.uint32))
        np.testing.assert_array_equal(got, [inside_out(row) for row in picks])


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


@pytest.mark.parametrize("rows", [4, 64])
def test_rows_with_sharded_keys_are_shuffled_apart(rows):
    mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    keys = jax.device_put(random.split(key(), rows), jax.NamedSharding(mesh, jax.P("i")))
    compiled = jax.jit(jax.vmap(lambda k: random.permutation(k, 50))).lower(keys).compile()
    assert "all-gather" not in compiled.as_text()
    last = random.permutation(random.split(key(), rows)[-1], 50)
    np.testing.assert_array_equal(compiled(keys)[-1], last)
