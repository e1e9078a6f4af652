"""`sensitivity`, and intervals where the draws show too little."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as theirs
from scipy import stats

import jaxsim as js
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose
Z = js.Normal()

# A function, its variables, and at a parameter of 1 the value and the derivative.
CASES = {
    "smooth": (lambda a, z: jnp.cos(a * z), [Z], np.exp(-0.5), -np.exp(-0.5)),
    "kinked": (
        lambda a, z: jnp.maximum(z - a, 0),
        [Z],
        stats.norm.pdf(1) - stats.norm.sf(1),
        -stats.norm.sf(1),
    ),
    "jumping": (
        lambda a, x, y: x - y > a,
        [Z, Z],
        stats.norm.sf(1, scale=2**0.5),
        -stats.norm.pdf(1, scale=2**0.5),
    ),
    "count": (lambda _, k: k * k, lambda a: [js.Poisson(a)], 2, 3),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thinned(2)
def test_intervals_cover_the_truth(name):
    fn, variables, *truth = CASES[name]

    def run(key):
        s = js.sensitivity(key, fn, variables, 4096, params=1.0)
        return s.value.interval(), s.gradient.interval()

    found = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key(), 400))
    for (low, high), value in zip(found, truth, strict=True):
        covered = np.count_nonzero((np.asarray(low) < value) & (value < np.asarray(high)))
        assert stats.binomtest(covered, 400, 0.95).pvalue > 2e-6


def test_the_gradient_has_the_structure_of_the_parameters():
    s = js.sensitivity(
        key(),
        lambda p, x: {"x": x * p["factor"], "sum": x.sum()},
        lambda p: js.Normal(p["loc"]),
        10**4,
        params={"loc": np.array([1.0, 2.0, 3.0]), "factor": 2},
        method="sobol",
    )
    s = pickle.loads(pickle.dumps(s))
    assert s.value.n == 10**4
    close(s.gradient.mean["loc"]["x"], 2 * np.eye(3), 1e-5)
    close(s.gradient.mean["factor"]["x"], [1, 2, 3], 0.01)
    assert s.gradient.stderr["loc"]["sum"].shape == (3,)


def test_its_memory_does_not_grow_with_n():
    def bytes_for(n):
        run = jax.jit(lambda k: js.sensitivity(k, jnp.multiply, [Z], n, params=1.0))
        return run.lower(key()).compile().memory_analysis().temp_size_in_bytes

    assert bytes_for(2**34) <= 1.01 * bytes_for(2**26)


def test_an_eager_call_names_what_it_refuses():
    with pytest.raises(ValueError, match="comparison >.*no ppf"):
        js.sensitivity(key(), lambda a, x: x > a, [theirs.Normal()], 1000, params=0.0)
    with pytest.raises(ValueError, match="scale must be positive"):
        js.sensitivity(key(), jnp.add, lambda a: js.Normal(0, a), 1000, params=-1.0)


def test_replicates_that_agree_still_have_an_error():
    def run(key):
        return js.estimate(key, lambda z: z > 2.66, [Z], 2**16, method="sobol").interval()

    low, high = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key(), 40))
    assert np.count_nonzero((low < stats.norm.sf(2.66)) & (stats.norm.sf(2.66) < high)) >= 36


def test_values_that_never_varied_are_warned_of():
    with pytest.warns(RuntimeWarning, match="the same in all 10000 draws"):
        low, high = js.estimate(key(), lambda z: jnp.where(z > 5.5, 40, 100), [Z], 10**4).interval()
    close([low, high], [99.97, 100.03], 1e-5)


def test_a_run_does_not_stop_before_min_n():
    def run(**options):
        variables = [js.Exponential(), js.Bernoulli(2e-5)]
        return js.estimate(
            key(), lambda x, k: x + 1e5 * k.astype(float), variables, 10**9, rtol=0.05, **options
        )

    e = run(min_n=10**6)
    assert e.converged and e.n >= 10**6 and abs(e.mean - 3) < 4 * e.stderr
    with pytest.raises(ValueError, match="min_n must not be above n"):
        run(min_n=10**10)


def test_a_kink_that_no_draw_reached_is_warned_of():
    with pytest.warns(RuntimeWarning, match="derivative was the same"):
        js.sensitivity(key(), lambda a, x: jnp.minimum(x, a), [js.Normal()], 4096, params=6.0)
    plain = js.sensitivity(key(), lambda a, x: a + abs(x), [js.Normal()], 4096, params=6.0)
    assert abs(plain.gradient.mean - 1) < 1e-6
