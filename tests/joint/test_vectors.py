"""What every law of vectors does, and `joint`'s own promises."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import biject_to
from scipy import stats

import jaxsim as js
from jaxsim._estimate.design import METHODS
from tests.joint.registry import COV, VECTORS
from tests.support.cases import cases, float64_is_slow, slow
from tests.support.keys import key
from tests.support.laws import assert_law, assert_mean

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose
every = pytest.mark.parametrize("name", VECTORS)


@every
@float64_is_slow
def test_draws_uniforms_densities_and_moments_agree(name, dtype):
    build, at, product = VECTORS[name]
    law, u = build(at), np.random.default_rng(0).random((10**5, 2))
    mean, variance = np.asarray(law.mean()), np.asarray(law.variance())
    assert law.event_shape == (2,) and law.sample(key(), (4, 3)).shape == (4, 3, 2)
    for x in law.sample(key(), 10**5), law.from_uniform(u):
        assert x.dtype == dtype
        x = np.asarray(x, float)
        assert_mean(x[:, 0] * x[:, 1], product(at))
        for i in 0, 1:
            assert_mean(x[:, i], mean[i])
            assert_mean((x[:, i] - mean[i]) ** 2, variance[i])
    if not law._traits.atoms:
        wide = mean + 2 * np.sqrt(variance) * stats.t(3).ppf(u)
        weights = law.prob(wide) / stats.t(3, mean, 2 * np.sqrt(variance)).pdf(wide).prod(1)
        assert_mean(weights, 1)
        assert_mean(np.asarray(weights) * wide.prod(1), product(at))
    close(pickle.loads(pickle.dumps(law)).from_uniform(u), x)


@every
@pytest.mark.parametrize("method", cases(METHODS, in_ci=["iid"]))
@pytest.mark.thinned(6, start=1)
def test_estimates_and_their_gradients(name, method):
    build, at, product = VECTORS[name]

    def run(a):
        e = js.estimate(key(), lambda x: x[0] * x[1], [build(a)], 2**18, method=method)
        return e.mean, e.stderr

    (mean, stderr), slope = jax.jit(jax.value_and_grad(run, has_aux=True))(at)
    assert abs(mean - product(at)) < 5 * stderr + 1e-5
    close(slope, (product(at + 1e-4) - product(at - 1e-4)) / 2e-4, 0.05)


@every
@pytest.mark.thinned(4, start=3)
def test_batches_and_numpyro(name):
    build, at, _ = VECTORS[name]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs = js.interop.to_numpyro(build(at))
        assert theirs.event_shape == (2,) and theirs.sample(key(), (3,)).shape == (3, 2)
        if not build(at)._traits.atoms:
            inside = biject_to(theirs.support)(jnp.array([[-3.0, 3.0], [2.0, -2.0]]))
            assert theirs.support(inside).tolist() == [True, True]
            close(theirs.log_prob(inside), build(at).log_prob(inside))
    each = jax.vmap(lambda a: build(a).from_uniform([0.3, 0.8]))(jnp.array([at, at / 2]))
    close(each[1], build(at / 2).from_uniform([0.3, 0.8]), 1e-4)


@pytest.mark.quick
def test_the_multivariate_normal_against_scipy():
    law, twin = js.MultivariateNormal([[1, 2], [0, 0]], COV), stats.multivariate_normal([1, 2], COV)
    x = law.sample(key(), 5)
    assert x.shape == (5, 2, 2)
    close(law.log_prob(x)[:, 0], twin.logpdf(x[:, 0]), 1e-5)
    close([law.entropy()[0], *law.cov.ravel()], [twin.entropy(), *np.ravel(COV)], 1e-6)
    close(law.log_prob([[np.inf, 0], [np.nan, 0]]), [-np.inf, np.nan])


def test_marginals_of_every_kind_keep_their_laws():
    twins = [stats.poisson(4), stats.expon(), stats.uniform(0, 2), *map(stats.norm, range(3))]
    own = [
        js.Poisson(4),
        js.from_pdf(lambda x: jnp.exp(-x), support=(0, np.inf)),
        js.from_histogram([1, 1], [0, 1, 2]),
    ]
    law = js.joint(own + twins[3:], js.copula.clayton(3, 6))
    x = np.asarray(law.sample(key(), 10**5))
    for i, twin in enumerate(twins):
        assert_law(x[:, i], twin)
    close(stats.kendalltau(x[:, 1], x[:, 5]).statistic, 0.6, 0.02)
    assert law.marginals[0] is own[0]
    with pytest.raises(ValueError, match="density for every marginal"):
        law.log_prob(x)


def test_independent_counts_are_whole_and_have_a_mass():
    law = js.joint([js.Poisson(2), js.Bernoulli(0.25)])
    assert law.sample(key(), 3).dtype == np.int32
    close(law.prob([[0, 1], [0, 2]]), [np.exp(-2) / 4, 0], 1e-6)


@pytest.mark.parametrize("user", cases(["rejection", "importance", "mcmc"], in_ci=["importance"]))
def test_as_proposals(user):
    proposal = js.joint([js.StudentT(4)] * 2, js.copula.gaussian(0.3))
    target = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    if user == "rejection":
        x = js.rejection(logpdf=target.log_prob, proposal=proposal, bound=4).sample(key(), 10**4)
        assert_mean(x.prod(1), 0.5)
    elif user == "importance":
        found = js.importance(key(), proposal, 10**4, logpdf=target.log_prob).expectation(jnp.prod)
        assert abs(found.mean - 0.5) < 5 * found.stderr
    else:
        kernel = js.mcmc.independence(target.log_prob, proposal)
        close(
            js.mcmc.run(key(), kernel, jnp.zeros(2), 5000).samples.prod(-1).mean(), 0.5, atol=0.06
        )


@pytest.mark.parametrize("name", ["copula", slow("mixture")])
def test_rare_events(name):
    if name == "copula":
        law = js.joint([js.Exponential()] * 2, js.copula.gumbel(2))
        fn, threshold, truth = jnp.min, 16.0, (2 - np.sqrt(2)) * np.exp(-16)
    else:
        law = js.mixture([js.MultivariateNormal([m, 0], np.eye(2)) for m in (1, 0)], [1, 1])
        fn, threshold, truth = lambda x: x[0], 6.5, stats.norm.sf([5.5, 6.5]).mean()
    r = js.rare_event(key(), fn, [law], threshold, 10**5)
    assert abs(r.probability - truth) < 4 * r.stderr < 0.8 * truth


def test_what_has_no_meaning_says_so():
    law = js.MultivariateNormal([0, 0], COV)
    for method in "ppf", "isf", "cdf", "sf", "log_cdf", "log_sf", "expectation":
        with pytest.raises(ValueError, match=f"{method} is for a distribution of one number"):
            getattr(law, method)(0.5)
    for build in js.truncate, js.clip, lambda d: 2 * d, lambda d: js.joint([d, d]):
        with pytest.raises(ValueError, match="must be a distribution of one number"):
            build(law)
    for call, message in (
        (lambda: law.log_prob([1, 2, 3]), "event_shape"),
        (lambda: law.from_uniform(0.5), "event_shape"),
        (lambda: js.mixture([law, js.Normal()], [1, 1]), "one event_shape"),
        (lambda: js.joint([js.Normal()] * 3, js.copula.frank(1)), "dim=3"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    for name in "mixture", "histogram":
        with pytest.raises(TypeError, match="no derivative in the weights.*estimate"):
            jax.grad(lambda w, name=name: VECTORS[name].build(w).sample(key()).sum())(1.0)


def test_a_jump_in_a_mixture_of_vectors_has_its_gradient():
    def chance(m):
        parts = [js.MultivariateNormal(jnp.full(2, loc), COV) for loc in (m, 1.0)]
        return js.estimate(key(), lambda x: x[0] > 0, [js.mixture(parts, [1, 1])], 2**18).mean

    close(jax.grad(chance)(0.0), stats.norm.pdf(0, scale=COV[0][0] ** 0.5) / 2, 0.03)


GAPS = {
    "histogram": lambda w: js.from_histogram([1, w, 1], [0, 1, 2, 3]),
    "mixture": lambda w: js.mixture([js.Uniform(0, 1 + 2 * w), js.Uniform(2, 3)], [1, 1]),
    "density": lambda w: js.from_pdf(
        lambda x: jnp.where(abs(x - 1.5) < 0.5, w, 1.0), support=(0, 3)
    ),
}


@pytest.mark.parametrize("name", cases(GAPS, in_ci=["histogram"]))
def test_a_gradient_in_the_copula_is_marked_across_a_gap(name):
    def slope(marginal, gradient="auto"):
        def mean(r):
            law = js.joint([js.Normal(), marginal], js.copula.gaussian(r))
            return js.estimate(key(), jnp.prod, [law], 2**17, gradient=gradient).mean

        return jax.grad(mean)(0.3)

    assert np.isnan(slope(GAPS[name](0.0)))
    close(slope(GAPS[name](0.0), "score"), (1 + 0.5**0.5) / np.sqrt(np.pi), 0.05)
    smooth = GAPS[name](1.0)
    z = np.linspace(-6, 6, 2001)
    close(
        slope(smooth),
        np.trapezoid(z * stats.norm.pdf(z) * np.asarray(smooth.ppf(stats.norm.cdf(z))), z),
        0.03,
    )


def test_gradients_that_a_count_hides_are_refused_or_marked():
    def product(law):
        return js.estimate(key(), jnp.prod, [law], 1000).mean

    coins = [js.Bernoulli(0.5)] * 2
    assert np.isnan(jax.grad(lambda t: product(js.joint(coins, js.copula.clayton(t))))(-0.7))
    for build in (
        lambda a: js.joint(coins, js.copula.gaussian(a)),
        lambda a: js.joint([js.Normal(), js.Poisson(a)]),
    ):
        with pytest.raises(TypeError, match="no derivative.*estimate"):
            jax.grad(lambda a, build=build: 1.0 * build(a).sample(key()).astype(float).sum())(0.3)
    with pytest.raises(ValueError, match="singular"):
        js.MultivariateNormal(0, [[2, 2], [2, 2]])
