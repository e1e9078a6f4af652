"""Small eager calls compile nothing at first, and give what compiled ones give."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import HOT_CALLS
from jaxsim._laws.protocol import distribution
from tests.laws.registry import CONTINUOUS, DISCRETE
from tests.support.compiled import compilations
from tests.support.keys import key

ROWS = {**CONTINUOUS, **DISCRETE}
POINTS = np.array(
    [-np.inf, -3e38, -2.5, -1e-40, 0, 1e-40, 0.3, 1, 3, 7, 2.0**31, 3e38, np.inf, np.nan]
)
COUNTS = np.array([-(2**31), -1, 0, 1, 3, 2**31 - 1], np.int32)
LEVELS = np.array([0, 1e-40, 1e-6, 0.01, 0.31, 0.77, 1, 1.5, np.nan])


@contextlib.contextmanager
def compiling_nothing():
    """But for single operations of `jax.numpy`, which take a hundredth of a second."""
    with compilations() as seen:
        yield
    names = {v["fun_name"].removeprefix("jit(").removesuffix(")") for v in seen}
    assert all(
        hasattr(jnp, v.strip("_")) or hasattr(jax.lax, v) or v in ("stage", "_reduce_any")
        for v in names
    ), names


def methods(law, x, counts, u):
    at = [f(v) for f in (law.log_prob, law.cdf, law.sf) for v in (x, counts)[: 1 + law.is_discrete]]
    return *at, law.ppf(u), law.mean()


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.thinned(3)
def test_each_distribution_agrees_with_its_compiled_self(name):
    law = ROWS[name].build(ROWS[name].at)
    arguments = jax.device_put((POINTS.astype(np.float32), COUNTS, LEVELS.astype(np.float32)))
    with interpreting_only():
        found = methods(law, *arguments)
    for ours, theirs in zip(found, jax.jit(methods)(law, *arguments), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
        if ours.shape == POINTS.shape:  # a log this far down may overflow on the way, or not
            ours, theirs = np.maximum(ours, -1e9), np.maximum(theirs, -1e9)
        np.testing.assert_allclose(
            ours, theirs, 3e-5, 1e-6 * (ours.ndim == 0 or len(ours) == len(LEVELS))
        )


@contextlib.contextmanager
def interpreting_only():
    """Whatever earlier tests have made hot: an unusual setting makes `jit` trace again."""
    for function in distribution._evaluate, distribution.invert:
        function.__wrapped__._hot.clear()
    with jax.default_matmul_precision("tensorfloat32"), compiling_nothing():
        yield


COUNTS_IN_BULK = {
    "Binomial": (lambda: js.Binomial(1000, 0.3), np.arange(150, 340)),
    "Poisson": (lambda: js.Poisson(300), np.arange(200, 340)),
    "truncated": (
        lambda: js.truncate(js.NegativeBinomial(0.5, 0.01), 100, 400),
        np.arange(100, 401),
    ),
}


@pytest.mark.parametrize("name", COUNTS_IN_BULK)
@pytest.mark.thinned(3)
def test_a_quantile_of_the_other_tiers_cdf_gives_the_count_back(name):
    law, k = COUNTS_IN_BULK[name][0](), COUNTS_IN_BULK[name][1]
    compiled = jax.jit(js.Distribution.cdf)(law, k)
    with interpreting_only():
        interpreted, back = law.cdf(k), law.ppf(compiled)
    np.testing.assert_array_equal(back, k)
    np.testing.assert_array_equal(jax.jit(js.Distribution.ppf)(law, interpreted), k)


def truncated():
    return js.truncate(js.Gamma(2.5), 1, 4)


DATA = np.random.default_rng(0).normal(size=(3, 77)).astype(np.float32)
FIRST_ANSWERS = {
    "quantile": lambda: js.Beta(2, 3).ppf([0.3] * 13),
    "moments": lambda: (truncated().mean(), truncated().std()),
    "counts": lambda: js.truncate(js.Binomial(9, 0.4), 3, 5).mean(),
    "compound": lambda: js.compound(js.Poisson(3), js.clip(js.LogNormal(), upper=5)).std(),
    "transform": lambda: js.transform(js.Gamma(2), jnp.sqrt).cdf([1.0] * 13),
    "expectation": lambda: js.Normal().expectation(lambda x: jnp.maximum(x - 0.2, 0)),
    "table": lambda: js.discrete(np.arange(1, 38), values=np.arange(37) * 2.0).cdf(7),
    "histogram": lambda: js.from_histogram(np.ones(13), np.arange(14)).ppf(0.2),
    "mixture": lambda: js.mixture([js.Gamma(a) for a in range(1, 38)], np.ones(37)).ppf(0.2),
    "chains": lambda: (js.diagnostics.rhat(DATA), js.diagnostics.ess(DATA)),
    "fit": lambda: [
        test(DATA, js.Normal())
        for test in (js.diagnostics.ks_test, js.diagnostics.anderson_darling_test)
    ],
}


@pytest.mark.parametrize("name", FIRST_ANSWERS)
def test_a_first_answer_compiles_nothing(name):
    with interpreting_only():
        assert np.isfinite(jax.tree.leaves(FIRST_ANSWERS[name]())[0]).all()


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
@pytest.mark.thinned(3)
def test_eager_derivatives(derivative):
    def tail(a):
        return js.Gamma(a).sf(np.linspace(1, 3, 11))[-1]

    with interpreting_only() if jax.__version_info__ >= (0, 12) else contextlib.nullcontext():
        found = derivative(tail)(2.5)
    np.testing.assert_allclose(found, jax.jit(derivative(tail))(2.5), 1e-4)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="earlier ones compile a derivative")
@pytest.mark.parametrize("build", [js.Weibull, lambda a: js.truncate(js.Normal(a), 1, 4)])
def test_the_gradient_of_a_moment_compiles_nothing(build):
    with interpreting_only():
        slope = jax.grad(lambda a: build(a).mean())(2.0)
        np.testing.assert_allclose(slope, (build(2.05).mean() - build(1.95).mean()) / 0.1, 0.01)


def own_compilations(call):
    with compilations() as seen:
        call()
    return sum("square_root" in v["fun_name"] for v in seen)


@pytest.fixture
def root():
    def square_root(x):
        return jnp.sqrt(x)

    return tiered(square_root)


@pytest.mark.quick
def test_a_call_is_compiled_once_it_is_hot_and_only_for_its_own_shape(root):
    x = np.ones(3, np.float32)
    assert own_compilations(lambda: [root(x) for _ in range(HOT_CALLS)]) == 0
    assert own_compilations(lambda: [root(x) for _ in range(HOT_CALLS)]) == 1
    assert own_compilations(lambda: root(x[:2])) == 0


def test_large_and_unknown_calls_are_compiled(root):
    def square_root_of_inverse(x):
        return jnp.sqrt(jax.lax.erf_inv(x))

    assert own_compilations(lambda: root(np.ones(2**21, np.float32))) == 1
    assert own_compilations(lambda: tiered(square_root_of_inverse)(np.float32(0.5))) == 1
    assert own_compilations(lambda: jax.vmap(root)(np.ones(1000, np.float32))) == 1


def test_an_unused_key_leaves_the_call_to_the_compiler():
    assert tiered(lambda x, _: -x)(np.float32(2), key()) == -2


def test_a_program_with_high_level_primitives_becomes_hot_too():
    def square_root_index(x):
        return jnp.searchsorted(x, jnp.sqrt(x))

    find = tiered(square_root_index)
    assert own_compilations(lambda: [find(np.ones(3)) for _ in range(HOT_CALLS)]) == 0
    assert own_compilations(lambda: [find(np.ones(3)) for _ in range(HOT_CALLS)]) == 1


def test_results_are_typed_and_placed_as_by_jit(root):
    devices = jax.devices()
    mesh = jax.make_mesh((len(devices),), ("d",), (jax.sharding.AxisType.Auto,))
    spread = jax.sharding.NamedSharding(mesh, jax.P("d"))
    x = np.ones(len(devices), np.float32)
    for given in (
        2.0,
        x,
        jnp.full(3, 2.0),
        jax.device_put(x, devices[-1]),
        jax.device_put(x, spread),
    ):
        ours, theirs = root(given), jax.jit(jnp.sqrt)(given)
        assert jax.typeof(ours) == jax.typeof(theirs)
        assert (ours.sharding, ours.committed) == (theirs.sharding, theirs.committed)


def test_a_result_shares_no_memory_with_a_host_argument():
    x = np.ones(64, np.int32)
    result = tiered(lambda v: v)(x)
    x[:] = 0
    assert result.sum() == 64


def test_a_linearisation_that_is_used_often_compiles_once(root):
    linear = jax.linearize(root, np.float32(4))[1]
    with compilations() as seen:
        assert {float(linear(np.float32(1))) for _ in range(3 * HOT_CALLS)} == {0.25}
    assert len(seen) <= 2


WEIGHTS = np.random.default_rng(1).exponential(size=21)
REPEATED = {
    "table": lambda: js.discrete(WEIGHTS).sample(key(), 99),
    "histogram": lambda: js.from_histogram(WEIGHTS**9, np.arange(22)).sample(key(), 99),
    "truncated": lambda: js.truncate(js.transform(js.Uniform(1, 2), jnp.exp), 2).sample(key(), 99),
    "smoothed": lambda: js.from_samples(WEIGHTS, bandwidth="scott").sample(key(), 99),
    "estimate": lambda: js.estimate(key(), jnp.exp, js.Normal(), 999, quantiles=[0.5, 0.9]),
    "gradient": lambda: jax.value_and_grad(
        lambda m: js.estimate(key(), jnp.exp, js.Normal(m), 999).mean
    )(0.0),
    "rare event": lambda: js.rare_event(key(), abs, js.Normal(), 4.0, 5000),
}


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", REPEATED)
@pytest.mark.thinned(3)
def test_draws_and_estimates_keep_their_bits_when_a_call_becomes_hot(name):
    first = jax.tree.leaves(REPEATED[name]())
    for _ in range(HOT_CALLS + 1):
        last = jax.tree.leaves(REPEATED[name]())
    for a, b in zip(first, last, strict=True):
        np.testing.assert_array_equal(a, b)
