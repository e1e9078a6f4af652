import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import checkify

from jaxsim import random
from tests.random.registry import OTHERS, ROWS, draw
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised

every = pytest.mark.parametrize("name", ROWS)
with_parameters = pytest.mark.parametrize("name", [n for n, row in ROWS.items() if row.bad])


def assert_same(a, b):
    np.testing.assert_allclose(a, np.asarray(b), 1e-5, 1e-6, equal_nan=False, strict=True)


@every
@pytest.mark.key_reuse
def test_same_eagerly_and_under_jit_and_vmap(name):
    point, keys = ROWS[name].regimes[0], random.split(key(), 3)
    eager = [draw(name, k, (3,), **point) for k in keys]
    mapped = jax.jit(jax.vmap(lambda k, p: draw(name, k, (3,), **p), (0, None)))(keys, point)
    chex.assert_shape(mapped, (3, 3))
    chex.assert_type(mapped, np.int32 if ROWS[name].counts else np.float32)
    assert_same(mapped, eager)


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.key_reuse
def test_the_other_samplers_are_the_same_eagerly_and_under_jit_and_vmap(name):
    keys = random.split(key(), 2)
    eager = [OTHERS[name](k, 40) for k in keys]
    assert_same(jax.jit(jax.vmap(lambda k: OTHERS[name](k, 40)))(keys), eager)
    assert (eager[0] != eager[1]).any() and len(OTHERS[name](key(), 0)) == 0


@every
def test_empty_shapes_and_dtypes(name):
    point = ROWS[name].regimes[0]
    assert draw(name, key(), (0, 2), **point).shape == (0, 2)
    for dtype in (np.int16, np.float32) if ROWS[name].counts else (jnp.bfloat16, np.float16):
        assert (
            jax.eval_shape(lambda d=dtype: draw(name, key(), (), dtype=d, **point)).dtype == dtype
        )
    with pytest.raises(ValueError, match="dtype"):
        draw(name, key(), (), dtype=bool, **point)


@with_parameters
def test_bad_values(name):
    row = ROWS[name]
    sample = checkify.checkify(lambda p: draw(name, key(), (3,), **p))
    sample, good = jax.jit(sample), {k: jnp.full(3, v) for k, v in row.regimes[0].items()}
    error, clean = sample(good)
    assert error.get() is None and (clean >= 0 if row.counts else np.isfinite(clean)).all()
    for parameter, value in row.bad.items():
        with pytest.raises(ValueError, match=f"{parameter} must be .*got {value}") as raised:
            draw(name, key(), (3,), **{**row.regimes[0], parameter: value})
        error, x = sample({**good, parameter: good[parameter].at[1].set(value)})
        assert error.get().startswith(str(raised.value))
        np.testing.assert_array_equal(x, clean.at[1].set(-1 if row.counts else np.nan))


@pytest.mark.parametrize(
    ("call", "good", "bad"),
    [
        (lambda k, v: random.ball(k, 2, v), 2.0, -1.0),
        (lambda k, v: random.categorical(k, [0.0, v]), 1.0, np.nan),
        (lambda k, v: random.choice(k, 2, p=[1.0, v]), 1.0, -1.0),
        (lambda k, v: random.dirichlet(k, [1.0, v]), 1.0, -1.0),
        (lambda k, v: abs(random.double_sided_maxwell(k, 0.0, v)), 1.0, -1.0),
        (lambda k, v: random.multinomial(k, 5, [1.0, v]), 1.0, -1.0),
        (lambda k, v: random.multivariate_hypergeometric(k, [3, v], 2), 4, -1),
        (lambda k, v: random.randint(k, (), 0, v), 5, -5),
        (lambda k, v: random.categorical(k, [0.0, 1.0], top_k=v), 1, 0),
        (lambda k, v: random.categorical(k, [0.0, 1.0], top_p=v), 0.5, 1.5),
        (lambda k, v: random.resample(k, [1.0, v]), 1.0, -1.0),
        (lambda k, v: random.lkj_cholesky(k, 2, v), 1.0, 0.0),
        (lambda k, v: random.wishart(k, v, np.eye(3)), 2.5, 2.0),
        (lambda k, v: random.vonmises_fisher(k, [0.0, v], 1.0), 1.0, 0.0),
        (lambda k, v: random.truncated_multivariate_normal(k, 0, np.eye(2), 0, [1, v]), 1.0, -1.0),
    ],
)
@pytest.mark.thinned(4)
def test_bad_values_of_the_other_samplers(call, good, bad):
    with pytest.raises(ValueError, match="must"):
        call(key(), bad)
    checked = jax.jit(checkify.checkify(call))
    (fine, x), (error, marked) = checked(key(), good), checked(key(), bad)
    assert fine.get() is None and np.isfinite(x).all() and (x != -1).all()
    assert "must" in error.get() and (np.isnan(marked) | (marked == -1)).all()


def test_checks_leave_no_effect_and_survive_vmap():
    assert not jax.make_jaxpr(random.power)(key(), 1.0).effects
    error, _ = checkify.checkify(jax.vmap(lambda a: random.power(key(), a)))(jnp.array([1.0, -2.0]))
    assert "got -2.0" in error.get()
    assert np.isnan(random.power(key(), jnp.array(-2.0)))


@pytest.mark.parametrize(
    "impl", ["threefry2x32", "threefry4x32", "rbg", "unsafe_rbg", "philox4x32", "philox2x32"]
)
def test_keys_of_every_kind(impl):
    try:
        jax.random.key(1, impl=impl)
    except ValueError:
        pytest.skip(f"this JAX has no {impl} keys")
    keys = random.split(random.key(1, impl=impl), 2)
    mapped = jax.vmap(lambda k: random.poisson(k, 30.0, (8,)))(random.clone(keys))
    assert_same(mapped[1], random.poisson(keys[1], 30.0, (8,)))
    assert (mapped[0] != mapped[1]).any()


def test_raw_keys():
    assert_same(random.normal(random.PRNGKey(3), (4,)), random.normal(random.key(3), (4,)))


@pytest.mark.quick
@pytest.mark.parametrize(
    "given",
    [
        [1, 2, 3],
        (1.0, 2.0, 3.0),
        np.arange(1, 4),
        np.arange(1.0, 4),
        pd.Series([1, 2, 3], index=[7, 8, 9]),
        pd.Series([1, 2, 3], dtype="Int64"),
        [1, jnp.array(2), 3],
    ],
)
def test_input_as_people_bring_it(given):
    assert_same(random.gamma(key(), given), random.gamma(key(), jnp.array([1.0, 2.0, 3.0])))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda k: random.normal(k, (2**16, 2**16)), ValueError, "limit"),
        (lambda k: random.normal(k, (-1,)), ValueError, "shape"),
        (lambda k: random.normal(k, (2.5,)), TypeError, "whole number"),
        (lambda k: random.normal(0), TypeError, "JAX key"),
        (lambda k: random.normal(random.split(k)), ValueError, "vmap"),
        (lambda k: random.gamma(k, [1, 2], (3,)), ValueError, r"a \(2,\) to shape \(3,\)"),
        (lambda k: random.gamma(k, "2"), TypeError, "real numbers"),
        (lambda k: random.gamma(k, 1e300), ValueError, "range of float32"),
        (lambda k: random.gamma(k, pd.Series([1, None], dtype="Int64")), ValueError, "^a must"),
        (lambda k: random.choice(k, [1e300, 2.0]), ValueError, "does not fit float32"),
        (lambda k: random.binomial(k, 2.5, 0.5), ValueError, "whole number"),
        (lambda k: random.bernoulli(k, 1.5), ValueError, r"p must be in \[0, 1\]"),
        (lambda k: random.uniform(k, (), float, 2, 1), ValueError, "minval must not exceed"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(key())


@pytest.mark.parametrize("name", ["gamma", "beta", "poisson", "binomial"])
def test_temporaries_stay_under_four_times_the_output(name, request):
    if jax.__version_info__ < (0, 12) and name in ("gamma", "binomial"):
        request.applymarker(pytest.mark.xfail(reason="an older XLA keeps one more buffer"))
    wide = {k: jnp.full(10**6, v) for k, v in ROWS[name].regimes[0].items()}
    memory = (
        jax.jit(lambda k, p: draw(name, k, None, **p))
        .lower(key(), wide)
        .compile()
        .memory_analysis()
    )
    assert memory.temp_size_in_bytes < 4 * memory.output_size_in_bytes


def test_counts_in_narrow_integer_arrays():
    assert random.hypergeometric(key(), jnp.int16(100), 0, 50) == 50
    assert random.multinomial(key(), jnp.uint8(200), [0, 1]).tolist() == [0, 200]
    assert (random.binomial(key(), jnp.full(2**14, 200, np.uint8), 1.0) == 200).all()


def test_randint_marks_bad_bounds():
    low, high = jnp.array([np.nan, 0, 300, 4]), jnp.array([5, np.inf, 200, 5])
    assert random.randint(key(), (4,), low, high, np.int8).tolist() == [-1, -1, -1, 4]


def test_a_covariance_on_the_host_or_traced_gives_the_same_draws():
    def draws(cov):
        return random.multivariate_normal(key(), np.zeros(4), cov, (4,), method="eigh")

    np.testing.assert_allclose(draws(np.eye(4) + 1), jax.jit(draws)(np.eye(4) + 1), atol=1e-5)


def test_a_slot_draws_the_same_whatever_its_neighbours_need():
    with jax.enable_x64():
        for sampler, own, other in (
            (lambda p: random.geometric(key(), p), 0.1, 1e-5),
            (lambda p: random.logseries(key(), p), 0.9, 1 - 1e-9),
            (lambda n: random.randint(key(), n.shape, 0, n), 1000, 2**50),
        ):
            alone, beside = (sampler(np.array([own] * 30 + [last])) for last in (own, other))
            np.testing.assert_array_equal(alone[:-1], beside[:-1])
