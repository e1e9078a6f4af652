"""`jaxsim.random` against the installed `jax.random`, and the samplers of vectors and classes."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

from jaxsim import random
from tests.random.registry import OTHERS, ROWS
from tests.support.keys import key
from tests.support.laws import N, assert_counts, assert_law, assert_mean

pytestmark = pytest.mark.unoptimised

JAX_NAMES = [name for name in dir(jax.random) if name[0] != "_"]
JAX_FUNCTIONS = [name for name in JAX_NAMES if inspect.isfunction(getattr(jax.random, name))]


def test_every_name_of_jax_is_here():
    assert set(JAX_NAMES) <= set(random.__all__) <= set(vars(random))


@pytest.mark.quick
@pytest.mark.parametrize("name", JAX_FUNCTIONS)
def test_signature(name):
    if name == "t" and jax.__version_info__ < (0, 10, 2):
        pytest.skip("in this JAX its shape is () by default, which ours accepts too")

    def listed(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found if p.name != "out_sharding"]

    ours, theirs = listed(random), listed(jax.random)
    newer = [p for p in ours if p not in theirs and p[1] == inspect.Parameter.KEYWORD_ONLY]
    assert [p for p in ours if p not in newer] == theirs
    assert {p[0] for p in newer} <= {"method", "mode", "top_k", "top_p"}


@pytest.mark.parametrize(
    ("name", "parameters", "option", "value"),
    [
        *(
            (name, (2.5,), "method", "approximate")
            for name in ("gamma", "loggamma", "chisquare", "poisson")
        ),
        ("beta", (2.5, 1.0), "method", "approximate"),
        ("truncated_normal", (0.0, 1.0), "mode", "high"),
        *((name, (), "mode", "highest") for name in ("normal", "gumbel")),
    ],
)
def test_modes_and_methods_give_the_same_exact_draws(name, parameters, option, value):
    draw = getattr(random, name)
    assert draw(key(), *parameters, **{option: value}) == draw(key(), *parameters)
    with pytest.raises(ValueError, match=f"{option} must be"):
        draw(key(), *parameters, **{option: "fast"})


def test_every_sampler_of_ours_takes_out_sharding():
    for name in [*ROWS, *OTHERS]:
        assert "out_sharding" in inspect.signature(getattr(random, name)).parameters


V, M = jnp.array([0.2, 0.3, 0.5]), jnp.ones((2, 3))
CALLS = [
    ("ball", (3,), {"shape": (2,)}),
    ("bernoulli", (V,), {"shape": (2, 3)}),
    ("categorical", (M,), {"axis": 0}),
    ("categorical", (M,), {"shape": (7, 2)}),
    ("categorical", (M,), {"shape": (2, 2), "replace": False}),
    ("choice", (5, (2, 2)), {}),
    ("choice", (5, (2,), False), {}),
    ("choice", (M, (4,)), {"p": V, "axis": 1}),
    ("choice", (3, (2,), False, V), {}),
    ("dirichlet", (M,), {"shape": (4, 2)}),
    ("double_sided_maxwell", (V, 1.0), {}),
    ("double_sided_maxwell", (V, 1.0, (2,)), {}),
    ("multinomial", (5, V), {}),
    ("multinomial", (5, M / 3), {}),
    ("multivariate_normal", (M, jnp.eye(3)), {"shape": (4, 2)}),
    ("permutation", (5,), {}),
    ("permutation", (M, 1, True), {}),
    ("rademacher", ((2,),), {}),
    ("randint", ((2, 3), 0, jnp.arange(1, 4)), {}),
    ("weibull_min", (M, 1.0, (3,)), {}),
    *((name, (), row.regimes[0]) for name, row in ROWS.items() if name in JAX_FUNCTIONS),
]


@pytest.mark.thinned(2)
def test_shapes_and_dtypes(dtype):
    for name, args, options in CALLS:
        ours = jax.eval_shape(lambda: getattr(random, name)(key(), *args, **options))  # noqa: B023
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            theirs = jax.eval_shape(lambda: getattr(jax.random, name)(key(), *args, **options))  # noqa: B023
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), (name, options)


@pytest.mark.quick
def test_categorical():
    logits = jnp.array([0, -jnp.inf, 1, 2], jnp.bfloat16) + 128
    p = np.array([1, 0, np.e, np.e**2]) / (1 + np.e + np.e**2)
    for x in (
        random.categorical(key(), logits, shape=(N,)),
        random.categorical(key(), jnp.tile(logits, (N, 1))),
    ):
        assert_counts(np.bincount(x), p)


def test_categorical_memory_is_classes_plus_draws():
    compiled = (
        jax.jit(lambda x: random.categorical(key(), x, shape=(10**4,)))
        .lower(jnp.zeros(10**4))
        .compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 5e6


@pytest.mark.quick
def test_without_replacement():
    def pairs(p):
        x = jax.vmap(lambda k: random.choice(k, 3, (2,), False, p))(random.split(key(), 10**5))
        return np.bincount(3 * x[:, 0] + x[:, 1], minlength=9)

    p = np.array([0.2, 0.3, 0.5])
    assert_counts(pairs(p), (np.outer(p / (1 - p), p) * (1 - np.eye(3))).ravel())
    assert_counts(pairs(None), (1 - np.eye(3)).ravel() / 6)


def test_too_few_positive_weights():
    with pytest.raises(ValueError, match="only 2 have a positive weight"):
        random.choice(key(), 4, (3,), False, [0.5, 0.5, 0, 0])
    error, x = checkify.checkify(lambda p: random.choice(key(), jnp.ones(4), (3,), False, p))(
        jnp.array([0.5, 0.5, 0, 0])
    )
    assert np.isnan(x).all() and "only 2" in error.get()


def test_randint_has_no_modulo_bias(dtype):
    span = 3 * 2**29 if dtype is np.float32 else 3 * 2**61
    assert_counts(
        np.bincount(random.randint(key(), (N,), -span // 3, 2 * span // 3) // (span // 3) + 1),
        [1 / 3] * 3,
    )
    assert_counts(
        np.bincount(random.randint(key(), (N,), -5, 256, np.uint8)), np.full(256, 1 / 256)
    )
    assert_counts(np.bincount(random.randint(key(), (N,), 0, 2**32, np.uint32) >> 30), [0.25] * 4)


def test_dirichlet():
    x = np.asarray(random.dirichlet(key(), [0.05, 0, 2, 7], (N,)))
    assert (x[:, 1] == 0).all()
    assert_law(x[:, 0], stats.beta(0.05, 9))
    assert_law(x[:, 2], stats.beta(2, 7.05))
    gradient = jax.jit(jax.grad(lambda a: random.dirichlet(key(), a)[:, 0].sum()))
    assert_mean(gradient(jnp.tile(jnp.array([1.0, 3.0]), (10**5, 1)))[:, 0], 3 / 16)
    assert np.isfinite(gradient(jnp.full((10**5, 2), 1e-36))).all()
    rows = random.dirichlet(key(), jnp.array([[1.0, -1.0], [0, 0], [1, 1]]))
    assert np.isnan(rows).tolist() == [[True] * 2, [True] * 2, [False] * 2]


def test_multinomial():
    assert random.multinomial(key(), [5, 6], V, shape=(2, 3)).sum(1).tolist() == [5, 6]
    x = np.asarray(random.multinomial(key(), 100, [2, 0, 90, 8], shape=(N // 4, 4), dtype=int))
    assert (x.sum(1) == 100).all() and (x[:, 1] == 0).all()
    for i, p in (0, 0.02), (2, 0.9), (3, 0.08):
        assert_law(x[:, i], stats.binom(100, p))


def test_multivariate_hypergeometric():
    x = np.asarray(random.multivariate_hypergeometric(key(), [10, 30, 5], 20, (10**5,)))
    assert (x.sum(1) == 20).all()
    assert_law(x[:, 1], stats.hypergeom(45, 30, 20))
    assert_law(x[:, 2], stats.hypergeom(45, 5, 20))


@pytest.mark.quick
def test_multivariate_normal():
    cov, singular = np.array([[4.0, 1.0], [1.0, 2.0]]), np.ones((2, 2))
    for given, method in (cov, "cholesky"), (jnp.asarray(cov), "svd"):
        x = np.asarray(random.multivariate_normal(key(), [1, 2], given, (N,), method=method))
        assert_law(x @ np.float32([1, -2]), stats.norm(-3, 8**0.5))
    with pytest.raises(ValueError, match="method='eigh'"):
        random.multivariate_normal(key(), [0, 0], singular)
    with pytest.raises(ValueError, match="no method"):
        random.multivariate_normal(key(), [0, 0], [[1, 2], [2, 1]], method="svd")
    error, x = checkify.checkify(lambda c: random.multivariate_normal(key(), [0, 0], c))(
        jnp.asarray(singular)
    )
    assert np.isnan(x).all() and "method='eigh'" in error.get()


def test_ball_and_signs():
    x = np.asarray(random.ball(key(), 3, 1.5, (N // 4,)))
    assert_law((abs(x) ** 1.5).sum(1) ** 2, stats.uniform())
    assert_counts(np.bincount((x > 0) @ [1, 2, 4]), [1 / 8] * 8)
    y = np.asarray(random.double_sided_maxwell(key(), 0.0, 2.0, (N,)))
    assert_law(y, lambda v: 0.5 + np.sign(v) * stats.maxwell.cdf(abs(v) / 2) / 2)


def test_randint_draws_each_value_below_traced_bounds():
    draws = jax.jit(lambda low, high: random.randint(key(), (1000,), low, high))(-2, 3)
    assert set(np.asarray(draws).tolist()) == {-2, -1, 0, 1, 2}


def test_an_acceptance_ratio_above_one_accepts():
    p = jnp.array([1.5, np.inf, 1, 0, -1, np.nan])
    for draw in random.bernoulli, jax.jit(random.bernoulli):
        assert draw(key(), p).tolist() == jax.random.bernoulli(key(), p).tolist()


def test_the_sharding_of_an_array_on_no_mesh_counts_as_none():
    sharding = jax.typeof(jnp.zeros(3)).sharding
    assert (random.normal(key(), (3,), out_sharding=sharding) == random.normal(key(), (3,))).all()


def test_a_search_of_the_classes_passes_the_index_checks():
    draw = checkify.checkify(
        lambda k: random.categorical(k, jnp.zeros(50), shape=(100,)), checkify.all_checks
    )
    assert draw(key())[0].get() is None


def test_the_two_zeros_tie_as_logits():
    logits = jnp.array([-0.0, 0.0, -1.0])
    assert [random.categorical(key(), logits, top_k=k) for k in (1, jnp.array(1))] == [0, 0]


def test_a_raw_key_is_refused_where_jax_refuses_it():
    raw = random.PRNGKey(0)
    with jax.legacy_prng_key("error"), pytest.raises(ValueError, match="Legacy uint32 key"):
        random.normal(raw)
