import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.wide import wide
from tests.keys import key

pytestmark = pytest.mark.quick


def scaled(source, scale):
    return variates.uniform(source.bits(), source.dtype) * scale


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("shape", "scales"), [((20_001,), ()), ((5000, 5), (1, 5)), ((70, 300), (70, 1))]
)
@pytest.mark.parametrize("too_many", [False, True])
def test_halfwords_change_nothing(shape, scales, too_many, dtype, monkeypatch):
    if too_many:
        monkeypatch.setattr("jaxsim._core.wide._WIDE_UP_TO", 0)
    source = Source.create(key(), shape, dtype)
    scale = jnp.asarray(np.random.default_rng(0).normal(size=scales), dtype)
    got = jax.jit(lambda s: wide(scaled, source, s))(scale)
    np.testing.assert_array_equal(got, scaled(source, jnp.broadcast_to(scale, shape)))
