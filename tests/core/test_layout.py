import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.layout import in_groups, with_precomputed_bits
from tests.random.registry import ROWS, draw
from tests.support.cases import float64_is_slow
from tests.support.keys import key
from tests.support.laws import N, assert_counts

READS = {
    "bits": lambda source: source.bits(),
    "single": lambda source: source.single(),
    "pair": lambda source: source.pair().second,
    "pair and single": lambda source: source.pair_and_single()[1],
}


@pytest.mark.quick
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("shape", "scales", "group", "read"),
    [
        ((20_001,), (), 8, "single"),
        ((3,), (3,), 4, "single"),
        ((5000, 5), (1, 5), 2, "bits"),
        ((70, 300), (70, 1), 4, "pair"),
        ((7, 301), (1, 301), 2, "pair and single"),
        ((1002,), (), 2, "single"),
    ],
)
def test_groups_change_nothing(shape, scales, group, read, dtype):
    def scaled(source, scale):
        return variates.uniform(READS[read](source), source.dtype) * scale

    source = Source.create(key(), shape, dtype)
    scale = jnp.asarray(np.random.default_rng(0).normal(size=scales), dtype)
    got = jax.jit(lambda s: in_groups(scaled, source, group, s))(scale)
    np.testing.assert_array_equal(got, scaled(source, jnp.broadcast_to(scale, shape)))


@pytest.mark.quick
def test_stored_bits_are_the_same_bits(dtype):
    source = Source.create(key(), (1002,), dtype)
    np.testing.assert_array_equal(with_precomputed_bits(source).words(), source.words())


@pytest.mark.parametrize("name", ["uniform", "exponential", "normal", "gamma", "wald", "maxwell"])
@float64_is_slow
def test_draws_that_share_a_block_are_independent(name, dtype):
    """Jointly, on a grid whose outer cells are the tails beyond 1 % and 0.3 %."""
    given = ROWS[name].regimes[0]
    levels = np.array([0.003, 0.01, *np.linspace(0.1, 0.9, 9), 0.99, 0.997])
    masses = np.diff(levels, prepend=0, append=1)
    x = np.asarray(draw(name, key(), (4 * N, 4), **given))
    cells = np.searchsorted(ROWS[name].law(**given).ppf(levels), x).T
    for a, b in itertools.combinations(cells, 2):
        seen = np.bincount(a * len(masses) + b, minlength=len(masses) ** 2)
        assert_counts(seen, np.outer(masses, masses).ravel())
    top = np.ravel_multi_index(cells > 6, (2,) * 4)
    assert_counts(np.bincount(top), stats.randint(0, 16).pmf(range(16)))
