"""`split` and `fold_in` give JAX's keys, bit for bit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

from jaxsim import random
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]


def derived(module, key, data):
    first, second, third = (module.fold_in(key, v) for v in (data, 2**32 - 1, np.int8(7)))
    return module.split(first), module.split(second, (3, 1, 5)), module.split(third, 0)


def assert_as_in_jax(run):
    ours, theirs = (jax.tree.leaves(run(module)) for module in (random, jax.random))
    for a, b in zip(ours, theirs, strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        np.testing.assert_array_equal(jax.random.key_data(a), jax.random.key_data(b))


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("kind", ["typed", "raw", "rbg", "raw rbg"])
@pytest.mark.thinned(3)
def test_keys_of_every_kind_and_setting(kind, partitionable, dtype):
    make = jax.random.PRNGKey if "raw" in kind else jax.random.key
    with (
        jax.threefry_partitionable(partitionable),
        jax.default_prng_impl("rbg" if "rbg" in kind else "threefry2x32"),
    ):
        assert_as_in_jax(lambda m: derived(m, make(3), 5))
        assert_as_in_jax(lambda m: jax.jit(lambda k, i: derived(m, k, i))(make(3), -5))


def test_under_vmap_scan_grad_and_shard_map():
    def chain(m, key, data):
        def step(key, _):
            key, now = m.split(key)
            return key, derived(m, now, data)

        return jax.lax.scan(step, key, length=3)

    def mapped(m):
        inner = jax.vmap(lambda k, i: chain(m, k, i), (None, 0))
        with jax.debug_key_reuse(False):
            return jax.jit(jax.vmap(inner, (0, None)))(jax.random.split(key(), 40), jnp.arange(3))

    mesh = jax.make_mesh((4,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

    def on_devices(m):
        def own(keys):
            return m.split(m.fold_in(keys[0], jax.lax.axis_index("i")))

        run = jax.shard_map(own, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
        return jax.jit(run)(jax.random.split(key(), 4))

    assert_as_in_jax(mapped)
    assert_as_in_jax(on_devices)
    slope = jax.jit(jax.grad(jax.checkpoint(lambda a, k: a * random.normal(random.split(k)[1]))))
    np.testing.assert_allclose(slope(1.0, key()), random.normal(jax.random.split(key())[1]), 1e-6)


@pytest.mark.key_reuse
def test_the_key_reuse_checker_sees_the_same():
    for twice in (
        lambda k: (random.split(k), random.split(k)),
        lambda k: (random.split(k), random.normal(k)),
        lambda k: (random.normal(new := random.split(k)[0]), random.normal(new)),
        lambda k: (random.normal(new := random.fold_in(k, 1)), jax.random.normal(new)),
    ):
        with pytest.raises(jax.errors.KeyReuseError):
            jax.jit(twice)(key())
    a, b = jax.jit(lambda k: [random.normal(random.fold_in(k, i)) for i in (0, 1)])(key())
    assert a != b


def test_bad_arguments_get_the_errors_of_jax():
    for call in (
        lambda m, k: m.split(jax.random.split(k)),
        lambda m, k: m.fold_in(k, jnp.arange(2)),
        lambda m, k: m.split(1.5),
    ):
        said = []
        for module in random, jax.random:
            with pytest.raises((TypeError, ValueError)) as raised:
                jax.jit(lambda k, call=call, module=module: call(module, k))(key())
            said.append(str(raised.value).splitlines()[0])
        assert said[0] == said[1]
