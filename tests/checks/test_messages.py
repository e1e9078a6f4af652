"""A usual mistake gets a message that names the remedy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsim as js
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: js.Exponential(2), TypeError, "rate=2 or scale=2"),
        (lambda: js.Gamma(2, 3), TypeError, "rate=3 or scale=3"),
        (lambda: js.Normal().pdf, AttributeError, r"use prob\(x\)"),
        (lambda: js.Poisson(1).pmf, AttributeError, r"use prob\(x\)"),
        (lambda: js.Normal().rvs, AttributeError, "use sample"),
        (lambda: js.Normal().var, AttributeError, "use variance"),
        (lambda: js.Normal().median, AttributeError, r"use ppf\(0.5\)"),
        (
            lambda: js.from_pdf(lambda x: jnp.exp(-x[0] - x[1])),
            TypeError,
            "one variable.*rejection",
        ),
        (lambda: js.from_pdf(logpdf=lambda x: -x @ x), TypeError, "one variable"),
        (
            lambda: js.from_histogram(*(np.broadcast_to(1.0, 2 * 10**7 + i) for i in (0, 1))),
            ValueError,
            "20000000 cells, and the limit",
        ),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_repr_shows_what_was_asked_for():
    e = js.estimate(key(), lambda k: k, [js.Bernoulli(0.5)], 999, quantiles=[0.25, 0.75])
    assert repr(e).endswith("levels=[0.25, 0.75], quantiles=[0., 1.])")
    assert repr(js.discrete([1] * 6)).startswith("discrete([0.166667, ")


def test_a_class_in_place_of_a_variable():
    with pytest.raises(TypeError, match=r"is the class Normal; call it"):
        js.estimate(js.random.key(0), abs, [js.Normal], 100)


def test_a_function_that_does_not_take_the_parameters():
    with pytest.raises(TypeError, match="must take params first"):
        js.sensitivity(js.random.key(0), lambda x: x, [js.Normal()], 100, params=1.0)


def test_choice_aligns_two_series():
    items, weights = pd.Series([1.0, 30], ["a", "b"]), pd.Series([1.0, 0], ["b", "a"])
    assert (js.random.choice(js.random.key(0), items, (9,), p=weights) == 30).all()
