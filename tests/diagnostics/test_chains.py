import numpy as np
import pytest
from scipy import signal

from jaxsim import diagnostics
from tests.support.with_arviz import arviz

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]


def test_agreement_with_arviz():
    noise = np.random.default_rng(0).standard_t(5, (5, 4, 1001))
    series = [
        signal.lfilter([1], [1, -r], e)
        for r, e in zip([0, 0.9, -0.5, 0.999, 0.5], noise, strict=True)
    ]
    x = np.stack(series, axis=-1)
    x[0, :, 0] += 0.5
    x[..., 4] = x[..., 4].round()  # ties
    data = arviz.convert_to_dataset(x)
    for ours, theirs in [
        (diagnostics.rhat(x), arviz.rhat(data)),
        (diagnostics.ess(x), arviz.ess(data)),
        (diagnostics.ess(x, "tail"), arviz.ess(data, method="tail", prob=(0.05, 0.95))),
        (diagnostics.mcse(x), arviz.mcse(data)),
    ]:
        np.testing.assert_allclose(ours, theirs["x"], 1e-3)


def test_refusals():
    with pytest.raises(ValueError, match="at least 4 draws"):
        diagnostics.rhat(np.zeros((4, 2)))
    with pytest.raises(ValueError, match="NaN"):
        diagnostics.ess([[0.0, 1.0, np.nan, 2.0]])


def test_a_stuck_chain_never_passes(dtype):
    x = np.random.default_rng(0).normal(size=(100, 500, 3))
    x[..., 0], x[..., 1], x[7, :, 2] = 0.1, np.arange(100)[:, None], 0
    with pytest.warns(RuntimeWarning, match="never moved"):
        np.testing.assert_array_equal(diagnostics.rhat(x), [np.nan, np.nan, np.inf])
    assert np.isnan([diagnostics.ess(x)[:2], diagnostics.mcse(x)[:2]]).all()
