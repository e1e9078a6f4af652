"""The values drawn from a key are not promised, but changing them should be deliberate."""

import numpy as np
import pytest

from tests.random.registry import draw
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]

PINNED = [
    ("uniform", {}, 3, [0.4373035, 0.8829791, 0.8426388]),
    ("normal", {}, 3, [-0.05374094, -1.071047, 1.336756]),
    ("exponential", {}, 3, [0.5750148, 2.145403, 1.849212]),
    ("gamma", {"a": 0.5}, 3, [3.400025, 0.1182318, 1.886812]),
    ("poisson", {"lam": 4.0}, 3, [4, 6, 6]),
    ("poisson", {"lam": 1000.0}, 3, [995, 1038, 1032]),
    ("poisson", {"lam": 4.0}, 1000000, [3, 7, 6]),
    ("binomial", {"n": 1000, "p": 0.3}, 3, [299, 312, 296]),
]


@pytest.mark.parametrize(("name", "parameters", "size", "first"), PINNED)
def test_pinned_draws(name, parameters, size, first):
    np.testing.assert_allclose(draw(name, key(), (size,), **parameters)[:3], first, 1e-5)
