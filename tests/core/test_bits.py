import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxsim._core import variates
from jaxsim._core.bits import Source, key_words, subkeys, threefry
from tests.keys import as_words, key
from tests.laws import N, assert_counts

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("key_value", "counter", "expected"),
    [  # the known-answer vectors of Random123
        (0, 0, 0x6B20015999BA4EFE),
        (2**64 - 1, 2**64 - 1, 0x1CB996FCBB002BE7),
        (0x13198A2E03707344, 0x243F6A8885A308D3, 0xC4923A9C483DF7A0),
    ],
)
def test_threefry_vectors(key_value, counter, expected):
    high, low = threefry(as_words(key_value), as_words(counter))
    assert int(high) << 32 | int(low) == expected


def test_streams_share_nothing_with_each_other_or_with_split():
    source = Source.create(key(), (1000,), np.float32)
    streams = [source, source.fork("a"), source.at(source.index, jnp.uint32(1))]
    seen = [np.stack(s.bits(), 1) for s in streams]
    seen.append(jax.random.key_data(jax.random.split(key(), 1000)))
    assert len(np.unique(np.concatenate(seen), axis=0)) == 4000


def test_two_variates_from_one_block_are_independent():
    first, second = Source.create(key(), (N,), np.float32).two()
    for shift in 27, 12:
        cell = (np.asarray(first.high) >> shift & 31) * 32 + (np.asarray(second.high) >> 27)
        assert_counts(np.bincount(cell, minlength=1024), np.full(1024, 1 / 1024))


LOWER = [0, 1, *(int(1.37**k) for k in range(3, 138))]


@mp.workdps(60)
@pytest.mark.parametrize("name", ["uniform", "exponential", "normal", "cauchy"])
def test_transforms_in_both_tails(name, dtype):
    exact = {
        "uniform": lambda u: u,
        "exponential": lambda u: -mp.log(1 - u),
        "normal": lambda u: mp.sqrt(2) * mp.erfinv(2 * u - 1),
        "cauchy": lambda u: mp.tan(mp.pi * (u - 0.5)),
    }[name]
    bits = LOWER + [2**64 - 1 - b for b in LOWER]
    got = jax.jit(getattr(variates, name), static_argnums=1)(as_words(bits), np.dtype(dtype))
    want = [float(exact((b + mp.mpf(0.5)) / 2**64)) for b in bits]
    np.testing.assert_allclose(got, want, rtol=8 * np.finfo(dtype).eps)
    if name == "uniform":
        assert 0 < got.min() < 1e-19 and got.max() < 1


def test_no_key_that_is_derived_inside_is_one_that_a_user_derives():
    source = Source.create(key(), (8,), np.float32)
    ours = [jax.random.key_data(k) for k in (source.keys(), subkeys(key(), 8))]
    ours += [np.stack(source.nested(jnp.uint32(i)).key)[None] for i in range(8)]
    ours.append(np.stack(key_words(jax.random.key(20, impl="rbg")))[None])
    theirs = [
        jax.random.split(key(), 32),
        jax.vmap(lambda i: jax.random.fold_in(key(), i))(np.arange(32)),
    ]
    theirs = {tuple(k) for keys in theirs for k in jax.random.key_data(keys).tolist()}
    assert theirs.isdisjoint(map(tuple, np.concatenate(ours).tolist()))
