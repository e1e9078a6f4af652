import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from tests.support.keys import key
from tests.support.laws import N, assert_counts

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]


def test_a_die():
    die = js.discrete([1] * 6, values=range(1, 7))
    assert die.ppf([0.02, 0.8, 0.6, 0.03, 0, 0.5, 1]).tolist() == [1, 5, 4, 1, 1, 3, 6]
    assert [int(end) for end in die.support] == [1, 6]


def test_three_values():
    dist = js.discrete([2, 3, 1], values=[-1.5, 0.1, 7.0])
    x = np.asarray(dist.sample(key(), N))
    assert_counts(np.unique(x, return_counts=True)[1], [2 / 6, 3 / 6, 1 / 6])
    np.testing.assert_allclose(dist.cdf([-2, -1.5, 0, 0.1, 7]), [0, 2 / 6, 2 / 6, 5 / 6, 1], 1e-6)
    np.testing.assert_allclose(np.exp(dist.log_prob([0.1, 0.2])), [0.5, 0], 1e-6)


def test_binomial_steps():
    steps = js.discrete(stats.binom.pmf(range(5), 4, 5 / 8)).cdf(np.arange(4))
    np.testing.assert_allclose(steps, [0.019775, 0.151611, 0.481201, 0.847412], atol=1e-6)


def test_values_in_any_order_with_repeats():
    dist = js.discrete([2, 3, 1, 0, 6], values=[10, -1, 3, 50, 10])
    np.testing.assert_allclose(dist.cdf([-1, 3, 10]), [3 / 12, 4 / 12, 1], 1e-6)
    np.testing.assert_allclose(dist.log_prob(10), np.log(8 / 12), 1e-6)
    assert dist.ppf(1) == dist.support[1] == 10


def test_methods_agree_and_keep_their_tails(dtype):
    k = np.arange(200)
    law = stats.poisson(70)
    dist = js.discrete(law.pmf(k))
    np.testing.assert_allclose(
        dist.cdf(k[5:]), law.cdf(k[5:]), rtol=2e-6 if dtype is np.float32 else 1e-12
    )
    np.testing.assert_allclose(dist.sf(k[:170]), law.sf(k[:170]), rtol=1e-5)
    np.testing.assert_array_equal(dist.ppf(dist.cdf(k[:105])), k[:105])
    np.testing.assert_array_equal(dist.isf(dist.sf(k[38:180])), k[38:180])
    assert_counts(np.bincount(dist.sample(key(), N), minlength=200), law.pmf(k))


@pytest.mark.parametrize(
    "weights",
    [
        [2, 0, 1],
        np.array([2e300, 0, 1e300]),
        [2e-300, 0, 1e-300],
        pd.Series([2, 0, 1], index=list("abc")),
        np.int32([2 * 10**9, 0, 10**9]),
        np.float32([3e38, 0, 1.5e38]),
        [2 * 10**30, 0, 10**30],
    ],
)
def test_weights_as_people_bring_them(weights):
    np.testing.assert_allclose(
        np.exp(js.discrete(weights).log_prob([0, 1, 2])), [2 / 3, 0, 1 / 3], 1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [0.8, -0.3, 0.5]}, r"non-negative.*-0.3.*index \[1\]"),
        ({"weights": jnp.array([0.8, -0.3, 0.5])}, "non-negative"),
        ({"weights": [0, 0]}, "all zero"),
        ({"weights": []}, "0 cells"),
        ({"weights": [1, np.nan]}, "nan"),
        ({"weights": np.broadcast_to(1.0, 2**27 + 1)}, "a table holds"),
        ({"logits": [-np.inf, -np.inf]}, "all -inf"),
        ({"logits": [0, np.inf]}, "finite or -inf"),
        ({"weights": [1], "logits": [0]}, "exactly one"),
        ({"weights": [1, 2], "values": [1]}, "one number for each"),
        ({"weights": [1, 2], "values": [1, 2**40]}, "does not fit"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.discrete(**arguments)


def test_traced_and_batched_weights():
    weights = jnp.array([[1.0, 3.0, 0.0] * 7, [0.8, -0.3, 0.5] * 7, [0.0, 0.0, 2.0] * 7])
    batched = jax.jit(lambda w: js.discrete(w).sample(key(), 100_000).T)
    mapped = jax.jit(jax.vmap(lambda w: js.discrete(w).sample(key(), 100_000)))
    for x in batched(weights), mapped(weights):
        assert (x[1] == -1).all()
        for i in 0, 2:
            assert_counts(np.bincount(x[i], minlength=21), weights[i] / weights[i].sum())
    assert "got -0.3" in checkify.checkify(batched)(weights)[0].get()


def test_log_prob_is_differentiable():
    gradient = jax.grad(lambda w: js.discrete(w).log_prob(0))(jnp.array([1.0, 0.0, 3.0]))
    np.testing.assert_allclose(gradient, [0.75, -0.25, -0.25], 1e-6)


def test_amounts_too_large_for_the_integers():
    data = pd.Series([120_000, 3_400_000_000, 52_000_000])
    np.testing.assert_allclose(js.from_samples(data).mean(), data.mean(), 1e-6)


def test_pandas_weights_are_aligned_by_their_labels():
    data, weights = pd.Series([1.0, 2.0], ["a", "b"]), pd.Series([3, 1], ["b", "a"])
    for law in js.from_samples(data, weights=weights), js.discrete(weights, values=data):
        np.testing.assert_allclose(law.mean(), 1.75)
    with pytest.warns(UserWarning, match="paired by position"):
        js.from_samples(data, weights=pd.Series([3, 1]))
