import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.support.cases import cases
from tests.support.keys import key


def four_branches(x, y):
    bend, along, across = 3 + 0.1 * (x - y) ** 2, abs(x + y) / 2**0.5, abs(x - y)
    return -jnp.minimum(bend - along, 7 / 2**0.5 - across)


def two_scales(x, y, *_):
    return jnp.maximum(x - 5, 1000 * (y - 4.2))


CASES = {
    "both-sides": (abs, [js.Normal()], 5.2, 1.992885e-7),
    "sum": (jnp.sum, [js.Normal(np.zeros(10))], 5 * 10**0.5, 2.866516e-7),
    "100-dimensions": (jnp.sum, [js.Normal(np.zeros(100))], 52.0, stats.norm.sf(5.2)),
    "one-in-a-billion": (jnp.sum, [js.Normal(np.zeros(25))], 5 * stats.norm.isf(1e-9), 1e-9),
    "two-scales": (two_scales, [js.Normal()] * 2, 0.0, 1.36324e-5),
    "two-scales-in-50-dimensions": (
        lambda z: jnp.maximum(z[0] - 5.5, 20 * (z[1:].sum() / 7 - 5)),
        [js.Normal(np.zeros(50))],
        0.0,
        stats.norm.sf([5.5, 5]).sum(),
    ),
    "curved": (lambda z: (z * z).sum(), [js.Normal(np.zeros(12))], 55.0, stats.chi2(12).sf(55)),
    "skewed": (jnp.sum, [js.Exponential(rate=np.ones(8))], 32.0, stats.gamma(8).sf(32)),
    "four-branches": (four_branches, [js.Normal()] * 2, 0.0, 2.222795e-3),
    "counts": (lambda k: k, [js.Geometric(0.5)], 20.0, 2.0**-20),
}
# Slides along one heading cannot follow a sphere. The docs give its error as 17 %, and the root mean
# square of 150 runs varies by about 1 %.
STATED_ERROR = {"curved": 0.2}


@pytest.mark.parametrize(
    "name",
    cases(
        CASES, in_ci=["both-sides", "one-in-a-billion", "two-scales", "two-scales-in-50-dimensions"]
    ),
)
@pytest.mark.thinned(4)
def test_error_and_coverage(name):
    fn, variables, threshold, truth = CASES[name]
    run = jax.jit(lambda key: js.rare_event(key, fn, variables, threshold, 10**5))
    results = [run(k) for k in jax.random.split(key(), 150)]
    found = np.array([r.probability for r in results]) / truth
    assert np.sqrt(np.mean((found - 1) ** 2)) < STATED_ERROR.get(name, 0.15)
    assert abs(found.mean() - 1) < 4 * found.std() / 150**0.5
    assert np.mean([low < truth < high for low, high in (r.interval() for r in results)]) > 0.88
    assert max(r.evaluations for r in results) <= 10**5


@pytest.mark.unoptimised
def test_a_value_on_the_threshold_is_not_past_it():
    r = js.rare_event(key(), lambda k: k, [js.Geometric(0.5)], 12.0, 10**5)
    assert abs(r.probability - 2.0**-12) < 5 * r.stderr < 0.5 * 2.0**-12


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("fn", "message"),
    [(lambda z: z > 6, "flat"), (lambda z: z / 100, "not reached"), (jnp.log, "NaN")],
)
@pytest.mark.thinned(3)
def test_no_number_without_a_way_there(fn, message):
    with pytest.raises(ValueError, match=message):
        js.rare_event(key(), fn, [js.Normal()], 0.5, 10**4)
    assert np.isnan(
        jax.jit(lambda k: js.rare_event(k, fn, [js.Normal()], 0.5, 10**4))(key()).probability
    )


@pytest.mark.unoptimised
def test_a_hidden_way_to_fail_with_no_slope_is_found_and_warned_of():
    def margin(z):
        return jnp.where(z[1] > 4.2, 1, z[0] - 5.5)

    with pytest.warns(RuntimeWarning, match="runs disagree"):
        r = js.rare_event(key(), margin, [js.Normal(np.zeros(8))], 0.0, 10**5)
    assert abs(r.probability - stats.norm.sf([4.2, 5.5]).sum()) < 5 * r.stderr < 1e-5
