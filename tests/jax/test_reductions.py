"""XLA's reductions can drop a NaN once they are long, so these inputs are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim import diagnostics
from tests.support.keys import key

SIZE = 20_000


def all_nan(tree):
    return all(np.isnan(leaf).all() for leaf in jax.tree.leaves(tree))


def test_importance_with_bad_weights_or_values():
    @jax.jit
    def results(key, other, edge, height, value):
        w = js.importance(key, js.Uniform(), SIZE, pdf=lambda x: jnp.where(x > edge, height, 1.0))
        means = [
            w.expectation(lambda x: jnp.exp(jnp.where(x > 0.999, value, x)), self_normalized=s)
            for s in (True, False)
        ]
        return (
            means,
            w.ess,
            w.pareto_k,
            w.log_normalizer,
            w.log_normalizer_stderr,
            w.resample(other, 9),
        )

    for edge, height in (-1.0, 0.0), (-1.0, np.nan), (0.999, np.nan), (0.999, np.inf):
        assert all_nan(results(key(), key(), edge, height, 1.0))
    means, *others = results(key(), key(), 0.5, 2.0, np.nan)
    assert all_nan(means) and not any(map(all_nan, others))


def test_an_estimate_with_a_few_nans():
    e = jax.jit(lambda k: js.estimate(k, lambda x: jnp.exp(jnp.sqrt(x + 3)), [js.Normal()], SIZE))(
        key()
    )
    assert e.nonfinite > 0 and all_nan((e.mean, e.stderr, e.variance))


@pytest.mark.parametrize(
    "test", [diagnostics.ks_test, diagnostics.anderson_darling_test, diagnostics.chisquare_test]
)
def test_fits_to_a_bad_law_or_of_bad_data(test):
    x = js.Normal().sample(key(), SIZE)
    run = jax.jit(lambda x, scale: test(x, js.Normal(0, scale)))
    assert all_nan((run(x, -1.0), run(x.at[7].set(np.nan), 1.0)))
    assert all_nan(test(x, jax.jit(lambda scale: js.Normal(0, scale))(-1.0)))


def test_chains_with_an_infinity():
    x = js.Normal().sample(key(), (4, SIZE)).at[1, 7].set(np.inf)
    assert all_nan((diagnostics.ess(x, "mean"), diagnostics.mcse(x)))
