"""A function that runs in float64 inside a float32 program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from jaxsim._jax.float64 import in_float64


def _excess(scale, given):
    x, n = given
    return {"excess": (((1 + x * 1e-10) ** n - 1) * scale).astype(np.float32), "n": n.astype("i4")}


def excess(x):
    """It is about 3 x, and in float32 it would be 0."""
    return in_float64(_excess, (1e10,), (x, jnp.int32(3)))["excess"]


TRANSFORMED = {
    "eager": (excess, 6),
    "jit": (jax.jit(excess), 6),
    "grad": (jax.grad(excess), 3),
    "grad of jit": (jax.grad(jax.jit(lambda x: excess(x * x))), 12),
    "hessian": (jax.jit(jax.hessian(lambda x: excess(x * x))), 6),
    "vmap": (lambda x: jax.vmap(jax.grad(excess))(jnp.stack([x, x])).sum(), 6),
    "scan": (jax.grad(lambda x: jax.lax.scan(lambda c, _: (excess(c), None), x, length=2)[0]), 9),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_transformations_keep_the_precision(name):
    function, expected = TRANSFORMED[name]
    found = function(jnp.float32(2))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, 1e-5)


def test_inside_shard_map():
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    spec = PartitionSpec("x")
    sharded = jax.shard_map(excess, mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(sharded)(jnp.arange(2.0)), [0, 3], 1e-5)


@pytest.mark.parametrize(("platform", "is_wide"), [("cuda", True), ("tpu", False)])
def test_a_tpu_gets_no_float64(platform, is_wide):
    exported = jax.export.export(jax.jit(jax.grad(excess)), platforms=[platform])(jnp.float32(2))
    assert ("f64" in exported.mlir_module()) == is_wide
