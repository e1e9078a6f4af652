"""Quantiles, a stated precision, gradients through counts, and errors that admit ignorance."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.support.cases import slow
from tests.support.keys import key


def covered(value, stderr, truth):
    return np.mean(abs(np.asarray(value) - truth) < 1.96 * np.asarray(stderr))


@pytest.mark.parametrize("method", ["iid", slow("antithetic"), slow("stratified"), "sobol"])
@pytest.mark.thinned(2)
def test_quantiles_cover_the_truth(method):
    @jax.jit
    def run(key):
        return js.estimate(
            key, jnp.exp, [js.Normal()], 2**15, method=method, quantiles=[0.99]
        ).quantiles

    _, value, stderr, tail, tail_stderr = zip(*map(run, jax.random.split(key(), 200)), strict=True)
    assert covered(value, stderr, 10.240474) > 0.88
    assert covered(tail, tail_stderr, 15.227960) > (
        0.88 if method in ("iid", "antithetic") else 0.8
    )


@pytest.mark.unoptimised
@pytest.mark.parametrize("case", ["atoms", slow("large mean"), "mesh"])
@pytest.mark.thinned(2)
def test_quantiles_are_those_of_the_draws(case):
    law = js.compound(js.Poisson(3), js.Exponential()) if case == "atoms" else js.Normal(1e4)
    mesh = (
        jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
        if case == "mesh"
        else None
    )
    q = js.estimate(key(), lambda x: x, [law], 10**6, quantiles=[0.03, 0.995], mesh=mesh).quantiles
    if case == "atoms":  # 4.98 % of the totals are 0
        assert q.value[0] == 0
        value, tail = [0, 11.913682], [3 / 0.97, 13.576873]
    else:
        z = stats.norm.ppf([0.03, 0.995])
        value, tail = 1e4 + z, 1e4 + stats.norm.pdf(z) / [0.97, 0.005]
    assert (abs(np.asarray(q.value) - value) <= 4 * np.asarray(q.stderr)).all()
    assert (abs(np.asarray(q.tail_mean) - tail) <= 4 * np.asarray(q.tail_stderr)).all()
    assert (q.stderr < 0.04).all() and (q.tail_stderr < 0.05).all()


@pytest.mark.unoptimised
def test_gradients_of_quantiles_on_atoms_and_off_them():
    def figures(t):
        def fn(z, k):
            return jnp.stack([jnp.minimum(z, t), t * k.astype(float), jnp.where(z > 2, np.inf, z)])

        q = js.estimate(
            key(), fn, [js.Normal(), js.Poisson(3)], 10**5, quantiles=[0.5, 0.99]
        ).quantiles
        return jnp.stack([q.value, q.tail_mean])[..., :2], q.value[1, 2]

    slopes, infinite = jax.jit(jax.jacfwd(figures, has_aux=True))(1.0)
    want = [[[0, 3], [1, 8]], [[2 * stats.norm.sf(1), 4.344], [1, 8.529]]]
    np.testing.assert_allclose(slopes, want, 0.02)
    assert infinite == np.inf


@pytest.mark.unoptimised
def test_an_extreme_level_is_warned_of():
    with pytest.warns(RuntimeWarning, match="0.9999 is too extreme"):
        js.estimate(key(), lambda x: x, [js.Normal()], 10**4, quantiles=[0.9999])


@pytest.mark.parametrize("tolerance", [{"atol": 0.01}, {"rtol": 0.005}], ids=["atol", "rtol"])
def test_a_run_that_stops_itself_covers_the_truth(tolerance):
    @jax.jit
    def run(key):
        e = js.estimate(key, lambda x: x, [js.Exponential(scale=2)], 10**6, **tolerance)
        return e.mean, e.stderr, e.converged

    mean, stderr, converged = map(
        np.array, zip(*map(run, jax.random.split(key(), 300)), strict=True)
    )
    assert converged.all() and 0.009 < 1.96 * stderr.min() < 1.96 * stderr.max() < 0.0102
    assert 0.9 < covered(mean, stderr, 2) < 0.99


@pytest.mark.unoptimised
def test_a_tolerance_stops_the_run_but_zeros_do_not():
    def run(cut):
        return js.estimate(key(), lambda z: z > cut, [js.Normal()], 10**6, rtol=0.01)

    e = run(0.0)
    assert e.converged and 38_000 < e.n < 60_000 and 1.96 * e.stderr <= 0.01 * e.mean
    with pytest.warns(RuntimeWarning) as said:
        e = run(9.0)
    assert not e.converged and any("rare_event" in str(w.message) for w in said)
    np.testing.assert_allclose(e.interval(), [0, 3e-6], 0.01)


@pytest.mark.unoptimised
def test_a_gradient_through_counts_ignores_a_constant():
    def means(lam):
        return js.estimate(
            key(), lambda k: jnp.stack([k, k * k, k + 1000]), [js.Poisson(lam)], 10**5
        ).mean

    found = jax.jacrev(means)(3.0)
    np.testing.assert_allclose(found, [1, 7, 1], 0.04)
    np.testing.assert_allclose(found[0], found[2], 1e-3)


@pytest.mark.unoptimised
def test_a_gradient_through_an_indicator_is_never_a_silent_zero():
    def chance(law, gradient):
        return jax.grad(
            lambda m: js.estimate(key(), lambda x: x > 1, [law(m)], 10**5, gradient=gradient).mean
        )(0.0)

    np.testing.assert_allclose(chance(js.Normal, "score"), 0.241971, 0.03)
    np.testing.assert_allclose(chance(js.Normal, "auto"), 0.241971, 0.03)
    with pytest.raises(ValueError, match="moves the support"):
        chance(lambda m: js.Uniform(m, 2), "score")


@pytest.mark.unoptimised
def test_an_infinite_variance_is_warned_of():
    with pytest.warns(RuntimeWarning, match="looks infinite"):
        js.estimate(key(), lambda x: x, [js.Pareto(1.2)], 10**6)
    with warnings.catch_warnings(action="error"):
        js.estimate(key(), lambda x: x, [js.LogNormal()], 10**6)
