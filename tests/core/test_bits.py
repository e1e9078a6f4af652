import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxsim._core import variates, words
from jaxsim._core.bits import NeighbourBits, Source, _quarter, key_words, subkeys
from jaxsim._core.generators import philox, threefry
from tests.support.keys import as_words, key
from tests.support.laws import N, assert_counts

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


@pytest.mark.parametrize(
    ("key_value", "counter", "expected"),
    [  # the known-answer vectors of Random123
        (0, [0] * 4, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (2**64 - 1, [2**32 - 1] * 4, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            0xA4093822299F31D0,
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
@pytest.mark.parametrize("native", sorted({False, hasattr(jax.lax, "mulhi")}))
def test_philox_vectors(key_value, counter, expected, native, monkeypatch):
    monkeypatch.setattr(words, "has_mulhi", lambda: native)
    with jax.disable_jit():
        assert list(map(int, philox(as_words(key_value), tuple(np.uint32(counter))))) == expected


@pytest.mark.parametrize("impl", ["threefry2x32", "philox4x32"])
def test_streams_share_nothing_with_each_other_or_with_jax(impl):
    try:
        jax.random.key(20, impl=impl)
    except ValueError:
        pytest.skip(f"this JAX has no {impl} keys")

    def fresh():
        return jax.random.key(20, impl=impl)

    source, lone = (Source.create(fresh(), shape, np.float32) for shape in ((1000,), ()))
    streams = [source, source.fork("a"), source.at(source.index, jnp.uint32(1))]
    streams += [
        s.at(source.index[:1], jnp.uint32(i)) for s in (lone, lone.fork("a")) for i in (0, 1)
    ]
    seen = [np.ravel(s.bits()) for s in streams] + [source.single().high]
    folded = jax.vmap(lambda i: jax.random.fold_in(fresh(), i))(np.arange(1000, 2000))
    seen += [jax.random.key_data(k).ravel() for k in (jax.random.split(fresh(), 1000), folded)]
    seen.append(jax.random.bits(fresh(), (1000,), np.uint32))
    seen = np.concatenate(seen)
    assert len(np.unique(seen)) == len(seen)


def test_bits_compile_for_several_devices():
    def draw(key):
        return Source.create(key, (3,), np.float32).single().high

    keys = jax.random.split(jax.random.PRNGKey(0), jax.device_count())
    np.testing.assert_array_equal(jax.pmap(draw)(keys), jax.vmap(draw)(keys))


def test_two_variates_from_one_block_are_independent():
    first, second = Source.create(key(), (N,), np.float32).two()
    for shift in 27, 12:
        cell = (np.asarray(first.high) >> shift & 31) * 32 + (np.asarray(second.high) >> 27)
        assert_counts(np.bincount(cell, minlength=1024), np.full(1024, 1 / 1024))


def test_any_two_quarters_of_a_block_determine_it():
    """So they are exactly independent, however far in their tails. Here the words have 3 bits."""
    block = list(np.indices((8,) * 4, np.uint32).reshape(4, -1))
    quarters = [np.stack(_quarter(block, place)) % 8 for place in range(4)]
    for first, second in itertools.combinations(quarters, 2):
        assert np.unique(np.concatenate([first, second]), axis=1).shape[1] == 8**4


@mp.workdps(60)
def test_paired_normals_at_the_ends_of_their_bits(dtype):
    radii = [0, 1, 12345, 2**40, 2**63, 2**64 - 2**30, 2**64 - 1]
    angles = [eighth << 61 | rest for eighth in range(8) for rest in (0, 7, 2**33, 2**61 - 1)]
    first, second = zip(*itertools.product(radii, angles), strict=True)

    def exact(r, a, side):
        angle = 2 * mp.pi * (a % 2**61 + mp.mpf(0.5)) / 2**64
        size = mp.cos(angle) if (a >> 61) & 1 == side else mp.sin(angle)
        sign = -1 if (a >> (63 - side)) & 1 else 1
        return float(sign * size * mp.sqrt(-2 * mp.log(1 - (r + mp.mpf(0.5)) / 2**64)))

    for side in 0, 1:
        got = variates.paired_normal(
            NeighbourBits(as_words(first), as_words(second), side), np.dtype(dtype)
        )
        want = [exact(r, a, side) for r, a in zip(first, second, strict=True)]
        np.testing.assert_allclose(got, want, rtol=8 * np.finfo(dtype).eps)
        assert got.max() > 9.4 and got.min() < -9.4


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
