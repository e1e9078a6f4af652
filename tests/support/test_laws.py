"""The harness must reject samplers that are slightly wrong."""

import numpy as np
import pytest
from scipy import stats

from tests.support.laws import N, assert_law, assert_mean

pytestmark = pytest.mark.quick

WRONG = {
    "scale off by 1 %": (lambda g: g.normal(0, 1.01, N), stats.norm()),
    "a constant, against a bare CDF": (lambda g: np.zeros(N), stats.norm.cdf),
    "tails cut at 3.7": (lambda g: g.normal(size=N).clip(-3.7, 3.7), stats.norm()),
    "shape off by 1 %": (lambda g: g.gamma(1.515, size=N), stats.gamma(1.5)),
    "normal for Poisson": (lambda g: g.normal(1e3, 1e3**0.5, N).round(), stats.poisson(1e3)),
}


@pytest.mark.parametrize("name", WRONG)
def test_rejects(name):
    draw, law = WRONG[name]
    with pytest.raises(AssertionError):
        assert_law(draw(np.random.default_rng(0)), law)


def test_an_outlier_does_not_excuse_a_mean():
    with pytest.raises(AssertionError):
        assert_mean([1e9] + [0] * 1000, 0)


def test_accepts():
    assert_law(np.random.default_rng(0).gamma(1.5, size=N), stats.gamma(1.5))
