"""Which cases of a test CI runs. The others are marked `slow`, and `make test-all` runs them too."""

import numpy as np
import pytest


def slow(*values, id=None):
    """One case, for a list that is given to `parametrize`."""
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def cases(names, *, in_ci):
    """Each of the names as a case. Those that are not `in_ci` are slow."""
    assert in_ci and set(in_ci) <= set(names), set(in_ci) - set(names)
    return [name if name in in_ci else slow(name) for name in names]


# For a test that takes the `dtype` fixture.
float64_is_slow = pytest.mark.parametrize(
    "dtype", [pytest.param(np.float32, id="f32"), slow(np.float64, id="f64")], indirect=True
)
