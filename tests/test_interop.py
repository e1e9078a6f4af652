import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS

import jaxsim as js
from tests.keys import key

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
