import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpyro.distributions import biject_to
from scipy import stats

import jaxsim as js
from tests.laws.registry import CONTINUOUS, DISCRETE
from tests.support.cases import float64_is_slow
from tests.support.keys import key
from tests.support.laws import assert_law, assert_mean

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose
# A draw of these does not move as its quantile does, so its derivative is right on average.
FROM_SEVERAL_VARIATES = ["Beta", "StudentT"]


@pytest.mark.parametrize("name", CONTINUOUS)
@float64_is_slow
def test_methods(name, dtype):
    build, twin, at, depth = CONTINUOUS[name]
    dist, law = build(at), twin(at)
    rtol = 2e-4 if dtype is np.float32 else 1e-7
    levels = np.geomspace(depth, 0.45, 9)
    x = np.concatenate([dist.ppf(levels), dist.isf(levels)]).astype(float)
    close(x, np.concatenate([law.ppf(levels), law.isf(levels)]), rtol)
    inside = (x > law.support()[0]) & (x < law.support()[1])
    assert inside.sum() >= 12
    for ours, theirs in ("cdf", "cdf"), ("sf", "sf"), ("prob", "pdf"):
        found, want = getattr(dist, ours)(x)[inside], getattr(law, theirs)(x)[inside]
        close(found, want, 2 * rtol, np.finfo(dtype).tiny)  # XLA reads subnormal numbers as 0
    close(dist.support, law.support(), 1e-6)
    close(
        [dist.mean(), dist.variance(), dist.entropy()],
        [law.mean(), law.var(), law.entropy()],
        rtol,
        1e-12,
    )
    draws = dist.sample(key(), 10**5)
    assert stats.kstest(np.asarray(draws, float), law.cdf).pvalue > 1e-4
    assert_law(draws, law)
    close(
        pickle.loads(cloudpickle.dumps(dist)).log_prob(x)[inside],
        law.logpdf(x)[inside],
        atol=10 * rtol,
    )


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.thinned(3, start=1)
def test_gradients_under_jit_and_vmap(name):
    build, twin, at, _ = CONTINUOUS[name]

    def values(a):
        dist = build(a)
        draws = dist.sample(key(), 4)
        return jnp.concatenate([dist.ppf(0.8)[None], draws]), draws

    found, draws = jax.jit(jax.vmap(jax.jacrev(values, has_aux=True)))(jnp.full(2, at))
    u = np.append(0.8, twin(at).cdf(np.asarray(draws[1], float)))
    want = (twin(at + 1e-5).ppf(u) - twin(at - 1e-5).ppf(u)) / 2e-5
    if name not in FROM_SEVERAL_VARIATES:
        close(found[1], want, 2e-3, 1e-4 * abs(want).max())
        return
    close(found[1, 0], want[0], 2e-3)
    slopes = jax.jit(jax.jacfwd(lambda a: jnp.tanh(build(a).sample(key(), 10**5))))(at)
    assert_mean(slopes, (twin(at + 1e-3).expect(np.tanh) - twin(at - 1e-3).expect(np.tanh)) / 2e-3)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.thinned(3, start=2)
def test_inside_other_laws(name):
    build, twin, at, depth = CONTINUOUS[name]
    dist, law = build(at), twin(at)
    close(js.truncate(dist, law.isf(depth * 10)).ppf(0.5), law.isf(depth * 5), 2e-4)
    close(js.mixture([dist, dist], [1, 2]).cdf(law.ppf(0.7)), 0.7, 1e-4)
    e = js.estimate(key(), lambda x: x < law.ppf(0.7), [dist], 2**12, method="sobol")
    assert abs(e.mean - 0.7) < 0.01


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_methods(name):
    build, twin, at, _ = DISCRETE[name]
    dist, law, k, u = build(at), twin(at), np.arange(-5, 9), np.array([0.01, 0.4, 0.95])
    close([dist.prob(k), dist.cdf(k), dist.sf(k)], [law.pmf(k), law.cdf(k), law.sf(k)], 2e-4, 1e-12)
    close([dist.ppf(u), dist.isf(u)], [law.ppf(u), law.isf(u)])
    close(
        [dist.mean(), dist.variance(), dist.entropy()], [law.mean(), law.var(), law.entropy()], 2e-4
    )
    assert js.diagnostics.chisquare_test(dist.sample(key(), 10**5), law).pvalue > 1e-4


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.thinned(4, start=1)
def test_scores(name):
    build, twin, at, _ = DISCRETE[name]
    slope = jax.grad(lambda a: js.estimate(key(), lambda k: k, [build(a)], 10**6).mean)(at)
    close(slope, (twin(at + 1e-5).mean() - twin(at - 1e-5).mean()) / 2e-5, 0.03)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.thinned(3)
def test_with_fits_plots_and_numpyro(name):
    build, twin, at, _ = CONTINUOUS[name]
    dist, x = build(at), twin(at).rvs(500, random_state=0)
    close(js.diagnostics.ks_test(x, dist).statistic, stats.kstest(x, twin(at).cdf).statistic, 2e-3)
    curve = js.plot.histogram(x, dist, ax=Figure().subplots()).lines[0]
    close(curve.get_ydata(), twin(at).pdf(curve.get_xdata()), 2e-3)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs = js.interop.to_numpyro(dist)
        inside = np.asarray(biject_to(theirs.support)(jnp.array([-9.0, 0.0, 9.0])))
    lower, upper = twin(at).support()
    assert ((inside > lower) & (inside < upper)).all()
    close(theirs.log_prob(x), twin(at).logpdf(x), atol=2e-3)


@pytest.mark.parametrize(
    ("law", "cut", "gap"),
    [
        (js.Laplace(-1, 1e-6), 0, 1e-6),
        (js.Logistic(-1, 1e-6), 0, 1e-6),
        (js.Gumbel(-1, 1e-6), 0, 1e-6),
        (js.GeneralizedExtremeValue(0, -1, 1e-6), 0, 1e-6),
        (js.GeneralizedPareto(0, -1, 1e-6), 0, 1e-6),
    ],
)
def test_a_far_cut_leaves_an_exponential(law, cut, gap):
    close(js.truncate(law, cut).ppf(0.5), gap * np.log(2), 1e-4)
