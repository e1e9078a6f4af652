import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import mcmc
from tests.support import with_arviz
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised

SD = {"a": np.float32([1e-3, 1, 1e3]), "b": np.float32(5)}


def normal(x):
    return -0.5 * jnp.sum(x * x)


def scaled(p):
    return normal(p["a"] / SD["a"]) + normal(p["b"] / SD["b"] - 2)


@pytest.mark.parametrize(("kernel", "best"), [(mcmc.random_walk, 1.2), (mcmc.slice, 3)])
@pytest.mark.thinned(2)
def test_warm_up_tunes_each_coordinate_then_freezes(kernel, best, capsys):
    kernel = kernel(scaled)
    c = mcmc.run(key(), kernel, {"a": [0, 0, 0], "b": 0}, 8000)
    ratio = c.state.tuning["a"] / SD["a"][None] / best
    assert ratio.min() > 0.5 and ratio.max() < 2
    np.testing.assert_allclose(c.samples["a"].std((0, 1)), SD["a"], 0.1)
    c.summary()
    assert "a[2]" in capsys.readouterr().out
    assert with_arviz.posterior(c.samples)["a"].shape == (4, 8000, 3)
    more = mcmc.run(jax.random.key(1), kernel, c.state, 10, warmup=0)
    np.testing.assert_array_equal(more.state.tuning["a"], c.state.tuning["a"])


def test_thinning_jit_and_eager_agree():
    kernel = mcmc.random_walk(normal, 0.7)
    every = mcmc.run(key(), kernel, jnp.zeros(2), 30, warmup=0)
    thinned = jax.jit(lambda k: mcmc.run(k, kernel, jnp.zeros(2), 10, warmup=0, thin=3))(key())
    np.testing.assert_allclose(thinned.samples, every.samples[:, 2::3], atol=1e-6)
    assert (every.state.tuning == 0.7).all()


def test_one_point_or_a_point_each():
    def shape(logdensity, initial, **options):
        return jax.eval_shape(
            lambda: mcmc.run(key(), mcmc.random_walk(logdensity), initial, 5, **options).samples
        ).shape

    assert shape(normal, np.zeros(4)) == (4, 5, 4)
    assert shape(normal, np.zeros(4), per_chain=True) == (4, 5)
    assert shape(lambda x: -x * x, np.zeros(4)) == (4, 5)
    assert shape(normal, np.zeros((4, 3))) == (4, 5, 3)


def test_a_position_with_no_numbers():
    assert mcmc.run(key(), mcmc.random_walk(normal), jnp.zeros(0), 5).samples.shape == (4, 5, 0)
    with pytest.raises(ValueError, match="no numbers"):
        mcmc.run(key(), mcmc.random_walk(lambda p: 0.0), {}, 5)


def test_unused_diagnostics_cost_nothing():
    run = jax.jit(lambda k: mcmc.run(k, mcmc.random_walk(normal), 0.0, 100))
    assert "sort" not in run.lower(key()).as_text()


def test_unmixed_chains_warn():
    kernel = mcmc.random_walk(lambda x: -((abs(x) - 30) ** 2))
    with pytest.warns(RuntimeWarning, match="have not mixed in x"):
        mcmc.run(key(), kernel, [-30, -30, 30, 30], 8000, warmup=0).summary()


def test_bad_starts_name_the_chain():
    kernel = mcmc.slice(lambda x: jnp.log(x) - x)
    for value, shown in (0.0, "-inf"), (-1.0, "nan"):
        with pytest.raises(ValueError, match=f"chain 2 starts where the log density is {shown}"):
            mcmc.run(key(), kernel, [1.0, 1.0, value, 1.0], 10)
    x = jax.jit(lambda x: mcmc.run(key(), kernel, x, 10, warmup=0).samples)(
        jnp.array([1.0, 1, -1, 1])
    )
    assert (
        np.isnan(x).all(axis=1).tolist()
        == np.isnan(x).any(axis=1).tolist()
        == [False, False, True, False]
    )


def test_a_later_nan_is_a_counted_rejection():
    with pytest.warns(RuntimeWarning, match="NaN log density"):
        c = mcmc.run(key(), mcmc.random_walk(lambda x: jnp.log(x) - x), 1.0, 1000, warmup=0)
    assert (c.invalid > 0).all() and (c.samples > 0).all()


def test_slice_of_a_flat_density_ends_and_says_so():
    with pytest.warns(RuntimeWarning, match="reached their cap"):
        c = mcmc.run(key(), mcmc.slice(lambda x: 0.0), 0.0, 50)
    assert (c.capped == 50).all()


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_blackjax_both_ways():
    _, (states, _) = blackjax.util.run_inference_algorithm(
        key(), mcmc.random_walk(normal, 2.0), 20_000, initial_position=jnp.zeros(1)
    )
    assert abs(states.position.std() - 1) < 0.05
    c = mcmc.run(key(), blackjax.mala(normal, 0.5), jnp.zeros(2), 5000, warmup=100)
    assert abs(c.samples.std() - 1) < 0.05 and (c.acceptance_rate > 0.5).all()


def test_a_bad_start_of_whole_numbers_marks_the_diagnostics():
    kernel = mcmc.metropolis_hastings(lambda k: jnp.where(k < 5, 0.0, np.nan), lambda _, k: 1 - k)
    c = jax.jit(lambda k: mcmc.run(key(), kernel, k, 20, per_chain=True))(jnp.array([9, 0, 0, 0]))
    with pytest.warns(RuntimeWarning, match="R-hat is not finite"):
        assert np.isnan([c.rhat, c.ess, c.ess_tail, c.mcse]).all()


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_divergences_are_counted():
    kernel = blackjax.hmc(normal, 50.0, jnp.ones(2), 3)
    with pytest.warns(RuntimeWarning, match="80 steps were divergent"):
        assert (mcmc.run(key(), kernel, jnp.zeros(2), 20, warmup=0).divergent == 20).all()


@pytest.mark.parametrize("logdensity", [lambda x: 0.0 if x > 0 else -1.0, stats.norm.logpdf])
def test_a_log_density_that_is_not_in_jax_is_named(logdensity):
    for kernel in mcmc.random_walk(logdensity), blackjax.mala(logdensity, 0.1):
        with pytest.raises(TypeError, match="logdensity must be written with jax.numpy"):
            mcmc.run(key(), kernel, 0.0, 5)
