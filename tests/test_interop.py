import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS

import jaxsim as js
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
@jax.debug_key_reuse(False)  # NumPyro uses a key twice to find a starting point
def test_a_from_pdf_prior_under_nuts():
    def model():
        prior = js.from_pdf(lambda x: x * jnp.exp(-x), support=(0, np.inf))
        rate = numpyro.sample("rate", js.interop.to_numpyro(prior))
        numpyro.sample("wait", js.interop.to_numpyro(js.Exponential(rate=rate)), obs=3.0)

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    sampler.run(key())
    rate = sampler.get_samples()["rate"]
    assert abs(rate.mean() - 3 / 4) < 5 * js.diagnostics.mcse(rate)


@jax.numpy_dtype_promotion("standard")
def test_supports():
    x = np.array([-1.0, 0.5, 2.0, 7.0])
    for dist, inside in [
        (js.Normal(), [1, 1, 1, 1]),
        (js.truncate(js.Normal(), upper=1), [1, 1, 0, 0]),
        (js.Beta(1, 2), [0, 1, 0, 0]),
        (js.Poisson(1), [0, 0, 1, 1]),
        (js.Binomial(3, 0.5), [0, 0, 1, 0]),
    ]:
        np.testing.assert_array_equal(js.interop.to_numpyro(dist).support(x), inside)


@jax.numpy_dtype_promotion("standard")
def test_discrete_laws_enumerate_and_all_have_moments_and_pickle():
    for dist, values in [
        (js.discrete([1, 2, 1], values=[5, 0, 5]), [0, 5]),
        (js.Binomial(2, 0.5), [0, 1, 2]),
        (js.truncate(js.Poisson(2), 1, 2), [1, 2]),
        (js.Poisson(2), None),
    ]:
        theirs = pickle.loads(pickle.dumps(js.interop.to_numpyro(dist)))
        assert not theirs.has_rsample and theirs.has_enumerate_support == (values is not None)
        assert values is None or theirs.enumerate_support().tolist() == values
    gamma = js.interop.to_numpyro(js.Gamma(3, scale=2))
    assert gamma.has_rsample and (gamma.mean, gamma.variance) == (6, 12)


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_converted_laws_are_components_of_numpyro_s_mixtures():
    theirs, shapes = numpyro.distributions, jnp.array([2.0, 5.0])

    def log_prob(law, x):
        choice = theirs.Categorical(jnp.array([0.3, 0.7]))
        return theirs.MixtureSameFamily(choice, law).log_prob(x)

    assert js.interop.to_numpyro(js.Gamma(shapes)).support is theirs.constraints.positive
    for ours, own, x in [
        (js.Gamma, theirs.Gamma, 1.5),
        (js.Normal, theirs.Normal, 1.5),
        (js.Poisson, theirs.Poisson, 3),
        (lambda a: js.Beta(a, 2), lambda a: theirs.Beta(a, 2.0), 0.4),
        (lambda a: js.Bernoulli(a / 9), lambda a: theirs.Bernoulli(a / 9), 1),
    ]:
        found = jax.jit(lambda a: log_prob(js.interop.to_numpyro(ours(a)), x))(shapes)  # noqa: B023
        np.testing.assert_allclose(found, log_prob(own(shapes), x), 1e-5)


@pytest.mark.parametrize("name", ["Bernoulli", "Binomial", "Categorical"])
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
@jax.debug_key_reuse(False)
@pytest.mark.thinned(3)
def test_parallel_enumeration_gives_nuts_the_same_potential(name):
    theirs, data = numpyro.distributions, jnp.array([0.1, 1.2, 2.0])
    ours, own = {
        "Bernoulli": (js.Bernoulli, theirs.Bernoulli),
        "Binomial": (lambda p: js.Binomial(3, p), lambda p: theirs.Binomial(3, p)),
        "Categorical": (
            lambda p: js.discrete(jnp.stack([p, 1 - p])),
            lambda p: theirs.Categorical(jnp.stack([p, 1 - p])),
        ),
    }[name]

    def potential(law):
        def model():
            p = numpyro.sample("p", theirs.Beta(2.0, 2.0))
            with numpyro.plate("data", 3):
                z = numpyro.sample("z", law(p), infer={"enumerate": "parallel"})
                numpyro.sample("x", theirs.Normal(z * 1.0), obs=data)

        found = numpyro.infer.util.initialize_model(key(), model).potential_fn
        value, slope = jax.jit(jax.value_and_grad(found))({"p": 0.3})
        return value, slope["p"]

    np.testing.assert_allclose(
        potential(lambda p: js.interop.to_numpyro(ours(p))), potential(own), 1e-4
    )


@jax.numpy_dtype_promotion("standard")
def test_known_values_are_listed_when_the_masses_are_traced():
    def listed(p):
        laws = (
            js.discrete(jnp.stack([p, 1 - p]), values=[5, 2]),
            js.Binomial(2, p) + 1,
            3 * js.Bernoulli(p) + 2,
            js.truncate(js.Poisson(p), 1, 3),
        )
        return [js.interop.to_numpyro(law).enumerate_support() for law in laws]

    assert [v.tolist() for v in jax.jit(listed)(0.3)] == [[2, 5], [1, 2, 3], [2, 5], [1, 2, 3]]


def test_numpyro_gets_the_cdf_and_its_inverse():
    theirs, x = js.interop.to_numpyro(js.Exponential()), np.float32([0.1, 1.0, 3.0])
    np.testing.assert_allclose(theirs.cdf(x), -np.expm1(-x), 1e-5)
    np.testing.assert_allclose(theirs.icdf(-np.expm1(-x)), x, 1e-5)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("size", [4, 3])
def test_a_plate_inside_a_scan(size):
    def log_density(normal, uniform):
        def step(x, y):
            with numpyro.plate("each", size):
                numpyro.sample("y", normal(x), obs=y)
                numpyro.sample("u", uniform(x), obs=y)
            return x + 1, None

        data = jnp.arange(4.0 * size).reshape(4, size)
        return numpyro.infer.util.log_density(lambda: scan(step, 0.0, data), (), {}, {})[0]

    ours = log_density(
        lambda x: js.interop.to_numpyro(js.Normal(x, 1.0)),
        lambda x: js.interop.to_numpyro(js.from_histogram([1, 1], jnp.array([-x - 1, 0, x + 20]))),
    )
    theirs = log_density(
        lambda x: numpyro.distributions.Normal(x, 1.0),
        lambda x: numpyro.distributions.Uniform(0, 2 * (x + 20)),
    )
    np.testing.assert_allclose(ours, theirs, 1e-5)
