"""Draws from weights that are new at each call, on each side of every change of method."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import PartitionSpec as P

from jaxsim import random
from jaxsim._core import cumulative_search, words
from jaxsim._core.bits import Source
from tests.support.compiled import elsewhere
from tests.support.keys import as_words, key
from tests.support.laws import assert_counts

pytestmark = pytest.mark.unoptimised


@pytest.fixture(params=["cpu", "other"])
def platform(request, monkeypatch):
    with elsewhere(monkeypatch) if request.param == "other" else contextlib.nullcontext():
        yield


def skewed(classes):
    rng = np.random.default_rng(classes)
    w = np.float32(rng.random(classes) ** 3 * (rng.random(classes) < 0.8))
    w[0], w[1], w[-1] = 0, 0.5, 0
    return w


def numbers(a):
    return np.asarray(a.high, np.uint64) << 32 | np.asarray(a.low, np.uint64)


@pytest.mark.parametrize("cells", [17, 2**16, 2**16 + 1])
def test_the_sums_are_exact(cells):
    parts = np.random.default_rng(0).integers(2**63 // cells, size=(2, cells), dtype=np.uint64)
    parts[1] |= 2**32 - 1
    np.testing.assert_array_equal(numbers(words.sums_by_cumsum(as_words(parts))), parts.cumsum(1))


@pytest.mark.quick
def test_the_search_settles_ties_of_the_high_words(platform):
    rng = np.random.default_rng(0)
    for sizes in [2**50], [2**50, 2**50, 3], [0, 1, 2**31, 2**50]:
        edges = np.cumsum(rng.choice(np.array(sizes, np.uint64), 300))
        points = np.concatenate([edges, edges - 1, np.zeros(1, np.uint64)])
        points = np.resize(points[points < edges[-1]], 601)
        got = jax.jit(lambda e, at: cumulative_search.locate(e, lambda: at, lambda: at.high))(
            as_words(edges), as_words(points)
        )
        np.testing.assert_array_equal(got, np.searchsorted(edges, points, side="right"))


@pytest.mark.parametrize("classes", [3, 16, 17, 2048, 2049, 10**5])
def test_a_cell_of_a_billionth_keeps_its_share(classes, monkeypatch):
    """Bits are fed in, and each edge of the cell is found by halving."""
    w, cell = skewed(classes), classes // 2
    w[0] = w[-1] = 1
    w[cell] = 1e-9 * (w.sum() - w[cell])
    given = []
    monkeypatch.setattr(Source, "bits", lambda self: given[-1])
    monkeypatch.setattr(cumulative_search, "_MIN_CELLS_PER_DRAW", np.inf)

    @jax.jit
    def draw(bits, w):
        given.append(bits)
        source = Source.create(key(), (2,), np.float32)
        return (
            cumulative_search.among_few(list(w), source)
            if classes <= 16
            else cumulative_search.among_many(w, source)
        )

    last = np.zeros(2, np.uint64)
    for bit in range(63, -1, -1):
        tried = last | np.uint64(1 << bit)
        last = np.where(np.asarray(draw(as_words(tried), w)) < [cell, cell + 1], tried, last)
    np.testing.assert_allclose((last[1] - last[0]) / 2.0**64, w[cell] / w.sum(dtype=float), 2e-6)


def test_a_tiny_member_of_a_group_keeps_its_share(monkeypatch):
    w = np.zeros(4000, np.float32)
    w[[7, 507, 1007]] = 1, 2e-9, 1  # the first three of one group
    shares = 0.5 + 1e-9 * np.array([-0.5001, -0.4999, 0.4999, 0.5001])
    monkeypatch.setattr(Source, "bits", lambda self: as_words([int(s * 2**64) for s in shares]))
    got = jax.jit(
        lambda w: cumulative_search.among_many(w, Source.create(key(), (4,), np.float32))
    )(w)
    assert got.tolist() == [7, 507, 507, 1007]


# Classes, and draws from a table.
SIZES = [
    (3, 1),
    (16, 1),
    (17, 2),
    (17, 3),
    (32, 1),
    (33, 1),
    (255, 2),
    (257, 1),
    (511, 5),
    (515, 64),
    (515, 65),
    (40, 2**15 - 1),
    (40, 2**15),
]


@pytest.mark.parametrize(("classes", "draws"), SIZES)
@pytest.mark.thinned(3, start=1)
def test_the_law_and_that_vmap_changes_nothing(classes, draws):
    w = skewed(classes)
    rows = max(min(200_000 // draws, 10**7 // classes), 3)

    def both(key, w):
        a, b = random.split(key)
        logits = jnp.log(w) - 20
        return random.choice(a, classes, (draws,), p=w * 1e30), random.categorical(
            b, logits, shape=(draws,)
        )

    mapped = jax.jit(jax.vmap(both))(random.split(key(), rows), np.tile(w, (rows, 1)))
    for x, alone in zip(mapped, jax.jit(both)(random.split(key(), rows)[2], w), strict=True):
        assert_counts(np.bincount(np.ravel(x), minlength=classes), w / w.sum(dtype=float))
        np.testing.assert_array_equal(x[2], alone)


@pytest.mark.parametrize(("classes", "draws"), [(3, 1), (17, 1), (17, 3), (515, 3)])
def test_each_row_has_its_own_logits_and_a_bad_one_is_marked(classes, draws, platform):
    logits = np.full((8, classes), -np.inf, np.float32)
    logits[0, 1], logits[1, -1], logits[2, :2] = 0, -3e38, (3e38, -3e38)
    logits[3:6] = 0
    logits[3, 1], logits[4, 2], logits[5, 2], logits[7, 0] = np.nan, np.inf, 1e9, 1

    def draw(logits):
        return random.categorical(key(), logits, shape=(draws, 8))

    checked = jax.jit(checkify.checkify(draw))
    error, x = checked(logits)
    assert x.tolist() == [[1, classes - 1, 0, -1, -1, 2, -1, 0]] * draws
    assert "logits must be finite or -inf, got nan" in error.get()
    assert "all -inf" in checked(logits[[0, 1, 2, 0, 0, 5, 6, 7]])[0].get()
    assert checked(logits[[0] * 8])[0].get() is None


@pytest.mark.parametrize(("classes", "draws"), [(3, 1), (40, 1), (40, 5), (600, 5)])
def test_every_platform_and_mesh_draws_the_same(classes, draws, monkeypatch):
    logits = jnp.asarray(np.random.default_rng(0).normal(1e3, 1, (64, classes)), np.float32)
    mesh = jax.make_mesh((4,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

    def draw(logits):
        return jax.vmap(lambda row, i: random.categorical(random.key(i), row, shape=(draws,)))(
            *logits
        )

    given = logits, jnp.arange(64)
    split = jax.device_put(given, jax.NamedSharding(mesh, P("i")))
    compiled = jax.jit(draw).lower(split).compile()
    assert "all-gather" not in compiled.as_text()
    found = np.asarray(compiled(split))
    each = jax.jit(jax.shard_map(draw, mesh=mesh, in_specs=P("i"), out_specs=P("i")))(given)
    np.testing.assert_array_equal(each, found)
    with elsewhere(monkeypatch):
        np.testing.assert_array_equal(jax.jit(draw)(given), found)


@pytest.mark.parametrize("classes", [5, 40, 600])
def test_traced_weights_are_judged_as_host_ones_are(classes):
    w = np.zeros((7, classes), np.float32)
    w[:6, 1] = 1
    w[0, 0] = -1e-8  # rounding alone
    w[1, 1] = 3e38
    w[2:6, 3] = -1e-3, np.nan, np.inf, -np.inf
    draw = jax.jit(jax.vmap(lambda w: random.choice(key(), classes, p=w)))
    assert draw(w).tolist() == [1, 1, -1, -1, -1, -1, -1]
    error, _ = checkify.checkify(lambda w: random.choice(key(), classes, p=w))(jnp.array(w[2]))
    assert "weights must be non-negative" in error.get() and "-0.001" in error.get()


def test_a_few_of_many_without_replacement_sort_no_long_axis():
    draw = jax.jit(lambda w: random.choice(key(), w.size, (20,), False, w))
    entry = draw.lower(jnp.ones(5000)).compile().as_text().partition("ENTRY")[2]
    assert "TopK" in entry and " sort(" not in entry


def test_a_sum_that_overflows_hides_no_negative_weight():
    with pytest.raises(ValueError, match="non-negative"):
        random.choice(key(), 3, p=np.array([6e4, 6e4, -5e4], np.float16))
    assert random.choice(key(), 3, p=jnp.array([3e38, 3e38, -1e38])) == -1
    assert random.choice(key(), 3, p=np.array([1e308, 1e308, 0])) < 2
