import jax
import mpmath as mp
import numpy as np
import pytest

from jaxsim._math import elementary

pytestmark = pytest.mark.quick


@jax.enable_x64()
def test_exp_over_the_whole_float64_range():
    x = np.r_[np.linspace(-708, 709.7, 2001), np.linspace(-1, 1, 201)]
    exp = jax.jit(elementary.exp)
    np.testing.assert_allclose(exp(x), [float(mp.exp(v)) for v in x], 2 * np.finfo(float).eps)
    ends = np.array([-np.inf, -1e300, -750, 709.8, 1e300, np.inf, np.nan])
    np.testing.assert_array_equal(exp(ends), [0, 0, 0, np.inf, np.inf, np.inf, np.nan])


def test_plain_exp_over_the_whole_float32_range():
    x = np.r_[np.linspace(-87.3, 88.7, 20001), np.linspace(-1, 1, 2001)].astype(np.float32)
    exp = jax.jit(elementary.plain_exp)
    np.testing.assert_allclose(exp(x), np.exp(x.astype(float)), 2 * np.finfo(np.float32).eps)
    ends = np.float32([-np.inf, -3e38, -110, 88.8, 3e38, np.inf, np.nan])
    np.testing.assert_array_equal(exp(ends), [0, 0, 0, np.inf, np.inf, np.inf, np.nan])
