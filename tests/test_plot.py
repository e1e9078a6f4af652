import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsim as js
from jaxsim import plot
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]


def axes():
    return Figure().subplots()


def test_plots_of_draws():
    dist = js.Exponential()
    x = dist.sample(key(), 1000)
    at, density = plot.histogram(x, dist, ax=axes()).lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-at), 1e-5)
    bars = plot.pit([0.1, 0.2, 0.3, 3.0], dist, bins=2, ax=axes()).containers[0]
    assert [bar.get_height() for bar in bars] == [1.5, 0.5]
    assert plot.qq(x, dist, ax=axes()).lines[1].get_ydata()[-1] == x.max()
    assert plot.inversion(dist, [0.5], ax=axes()).lines[1].get_xdata()[1] == pytest.approx(
        np.log(2)
    )
    bars = plot.histogram([0, 1, 1, 1], js.discrete([1, 3]), ax=axes()).containers[0]
    assert [bar.get_height() for bar in bars] == [0.25, 0.75]


def test_plots_of_methods():
    rejected, accepted, *_ = plot.envelope(
        js.rejection(lambda x: x, support=(0, 1), bound=1), key(), ax=axes()
    ).lines
    assert np.less_equal(*accepted.get_data()[::-1]).all() and np.less(*rejected.get_data()).all()
    e = js.estimate(key(), lambda x: x, [js.Uniform()], 1000)
    assert plot.running_mean(e, ax=axes()).lines[0].get_ydata()[-1] == e.mean
    samples = {"a": np.random.default_rng(0).normal(size=(3, 100, 2))}
    np.testing.assert_array_equal(
        plot.trace(samples, "a[1]", ax=axes()).lines[2].get_ydata(), samples["a"][2, :, 1]
    )
    alternating = np.tile([1.0, -1.0], (1, 50))
    correlations = plot.autocorrelation(alternating, lags=2, ax=axes()).lines[1].get_ydata()
    np.testing.assert_allclose(correlations, [1, -0.99, 0.98], 1e-5)


def test_pairs():
    grid = plot.pairs([[0, 5], [0, 5], [0, 5], [0, 5], [1, 7]], "ab", ax=Figure().subplots(2, 2))
    np.testing.assert_array_equal(grid[1, 0].collections[0].get_array(), [[2, 0], [0, 0], [0, 1]])
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("a", "b")
    with pytest.raises(ValueError, match="along its last axis"):
        plot.pairs(np.ones((2, 500)))


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.histogram([1.0, 2.0])
