import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxsim._core import elementary, variates
from jaxsim._core.bits import Source
from jaxsim._core.wide import wide
from tests.keys import key


def scaled(source, scale):
    return variates.uniform(source.bits(), source.dtype) * scale


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("shape", "scales"), [((20_001,), ()), ((5000, 5), (1, 5)), ((70, 300), (70, 1))]
)
@pytest.mark.parametrize("too_many", [False, True])
def test_pieces_change_nothing(shape, scales, too_many, dtype, monkeypatch):
    if too_many:
        monkeypatch.setattr("jaxsim._core.wide._WIDE_UP_TO", 0)
    source = Source.create(key(), shape, dtype)
    scale = jnp.asarray(np.random.default_rng(0).normal(size=scales), dtype)
    got = jax.jit(lambda s: wide(scaled, source, s))(scale)
    np.testing.assert_array_equal(got, scaled(source, jnp.broadcast_to(scale, shape)))


@jax.enable_x64()
def test_exp_over_the_whole_float64_range():
    x = np.r_[np.linspace(-708, 709.7, 2001), np.linspace(-1, 1, 201)]
    exp = jax.jit(elementary.exp)
    np.testing.assert_allclose(exp(x), [float(mp.exp(v)) for v in x], 2 * np.finfo(float).eps)
    ends = np.array([-np.inf, -1e300, -750, 709.8, 1e300, np.inf, np.nan])
    np.testing.assert_array_equal(exp(ends), [0, 0, 0, np.inf, np.inf, np.inf, np.nan])
