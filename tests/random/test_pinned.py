"""The values drawn from a key are not promised, but changing them should be deliberate."""

import numpy as np
import pytest

from tests.keys import key
from tests.random.registry import draw

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]

PINNED = [
    ("uniform", {}, 3, [0.1229015, 0.6964, 0.7671651]),
    ("normal", {}, 3, [-1.160604, 0.514076, 0.7295427]),
    ("exponential", {}, 3, [0.1311359, 1.192046, 1.457426]),
    ("gamma", {"a": 0.5}, 3, [0.4704447, 1.235589, 0.653062]),
    ("poisson", {"lam": 4.0}, 3, [2, 5, 5]),
    ("poisson", {"lam": 1000.0}, 3, [963, 1016, 1023]),
    ("poisson", {"lam": 4.0}, 1000000, [1, 4, 4]),
    ("binomial", {"n": 1000, "p": 0.3}, 3, [281, 312, 302]),
]


@pytest.mark.parametrize(("name", "parameters", "size", "first"), PINNED)
def test_pinned_draws(name, parameters, size, first):
    np.testing.assert_allclose(draw(name, key(), (size,), **parameters)[:3], first, 1e-5)
