import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.support import with_arviz
from tests.support.keys import key


@pytest.mark.quick
def test_a_rare_event():
    w = js.importance(key(), js.Normal(6), 10**6, logpdf=js.Normal().log_prob)
    e = w.expectation(lambda x: x > 6, self_normalized=False)
    assert abs(e.mean / 9.8659e-10 - 1) < 0.01 and abs(e.mean - 9.8659e-10) < 5 * e.stderr


def test_errors_are_honest_for_an_unnormalised_target():
    def run(key):
        w = js.importance(key, js.Normal(0, 2), 2000, logpdf=lambda x: -((x - 1) ** 2) / 2 - 500)
        return w.expectation(lambda x: x), w.log_normalizer, w.log_normalizer_stderr

    e, log_z, stderr = jax.vmap(run)(jax.random.split(key(), 2000))
    np.testing.assert_allclose(((e.mean - 1) / e.stderr).std(), 1, 0.08)
    np.testing.assert_allclose(np.mean(((log_z + 500 - 0.918939) / stderr) ** 2), 1, 0.16)


@pytest.mark.parametrize("scale", [0.25, 0.8, 2.0])
def test_pareto_k_agrees_with_arviz(scale):
    w = js.importance(key(), js.Normal(0, scale), 20_000, logpdf=js.Normal().log_prob)
    np.testing.assert_allclose(w.pareto_k, with_arviz.pareto_k(w.log_weights), atol=0.01)


def test_what_rests_on_heavy_weights_warns_and_a_rare_event_does_not():
    w = js.importance(key(), js.Normal(10), 20_000, logpdf=js.Normal().log_prob)
    with warnings.catch_warnings(action="error"):
        e = w.expectation(lambda x: x > 10, self_normalized=False)
    assert abs(e.mean - 7.62e-24) < 5 * e.stderr < 1e-24
    for use in (
        lambda: w.log_normalizer,
        lambda: w.resample(key(), 1),
        lambda: w.expectation(lambda x: x > 10),
        lambda: w.expectation(abs, self_normalized=False),
    ):
        with pytest.warns(RuntimeWarning, match="Pareto k .* above 0.70"):
            use()
    with pytest.warns(RuntimeWarning, match="above 0.50 for 100 draws"):
        js.importance(key(), js.Normal(10), 100, logpdf=js.Normal().log_prob).expectation(abs)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_errors_scale_with_the_values(scale):
    def errors(scale):
        w = js.importance(key(), js.Normal(), 1000, logpdf=js.Normal().log_prob)
        late = js.estimate(
            key(), lambda u: jnp.where(u < 1e-3, scale, 0), js.Uniform(), 10**4, batch_size=16
        )
        means = [w.expectation(lambda x: scale * x, self_normalized=s) for s in (True, False)]
        return np.array(
            [e.stderr for e in (*means, late)] + [js.diagnostics.mcse(scale * w.samples)]
        )

    assert errors(1.0).all()
    np.testing.assert_allclose(errors(scale), scale * errors(1.0), 1e-4)


def test_systematic_resampling():
    w = js.importance(key(), js.Uniform(), 1000, pdf=lambda x: jnp.where(x > 0.2, x, 0))
    share = np.exp(np.asarray(w.log_weights, float))
    copies = (np.asarray(w.resample(key(), 5000))[:, None] == np.asarray(w.samples)).sum(0)
    assert (abs(copies - 5000 * share / share.sum()) < 1).all()
    np.testing.assert_allclose(w.ess, share.sum() ** 2 / (share**2).sum(), 1e-5)


@pytest.mark.parametrize(
    ("pdf", "message"), [(lambda x: 0 * x, "all the weights are zero"), (jnp.sqrt, "NaN")]
)
def test_bad_weights(pdf, message):
    with pytest.raises(ValueError, match=message):
        js.importance(key(), js.Normal(), 100, pdf=pdf)
    assert np.isnan(
        jax.jit(lambda k: js.importance(k, js.Normal(), 100, pdf=pdf).expectation(abs).mean)(key())
    )
