"""What can be shown about accelerators and meshes on virtual CPU devices."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import stats

import jaxsim as js
from jaxsim import mcmc, random
from jaxsim._estimate.design import METHODS
from tests.joint.registry import VECTORS
from tests.laws.registry import CONTINUOUS, DISCRETE
from tests.random.registry import OTHERS, ROWS, draw
from tests.support.cases import cases
from tests.support.compiled import elsewhere
from tests.support.keys import key
from tests.support.laws import assert_law

pytestmark = pytest.mark.unoptimised

# Enough draws for every path that depends on their number: rows, groups and tables.
MANY = 2**16


def hump(x):
    return x * (1 - x) ** 3


def normal(x):
    return -jnp.sum(x * x) / 2


OBJECTS = {
    "discrete": lambda: js.discrete(np.arange(3000.0)),
    "from_pmf": lambda: js.from_pmf(lambda k: 0.9**k),
    "from_ppf": lambda: js.from_ppf(jnp.sqrt),
    "from_cdf": lambda: js.from_cdf(jnp.square, support=(0, 1)),
    "from_pdf": lambda: js.from_pdf(hump, support=(0, 1)),
    "truncate": lambda: js.truncate(js.Normal(), 5),
    "mixture": lambda: js.mixture([js.Normal(), js.Exponential()], [1, 3]),
    "rejection": lambda: js.rejection(hump, support=(0, 1), bound=0.11),
    "rejection with a proposal": lambda: js.rejection(hump, proposal=js.Uniform(), bound=0.11),
    "adaptive_rejection": lambda: js.adaptive_rejection(logpdf=normal),
    "rejection in cells": lambda: js.rejection(logpdf=normal, support=(np.zeros(2), np.ones(2))),
    **{
        f"law of vectors {name}": functools.partial(row.build, row.at)
        for name, row in VECTORS.items()
    },
    "clip": lambda: js.clip(js.Normal(), 0),
    "from_samples": lambda: js.from_samples(np.arange(99.0) % 40),
    "compound": lambda: js.compound(js.Poisson(3), js.LogNormal()),
    **{
        f"law {name}": functools.partial(row.build, row.at)
        for name, row in (CONTINUOUS | DISCRETE).items()
    },
}


@functools.cache
def sampler(name):
    """From a key and n to n draws along the first axis."""
    if name in ROWS:
        point = jax.tree.map(jnp.asarray, ROWS[name].regimes[0])
        return lambda k, n: draw(name, k, (n,), **point)
    return OTHERS[name] if name in OTHERS else OBJECTS[name]().sample


NAMES = [*ROWS, *OTHERS, *OBJECTS]
every = pytest.mark.parametrize("name", NAMES)
# For the tests that compile. Between them, those in CI use every part of the engine.
each_part_of_the_engine = pytest.mark.parametrize(
    "name",
    cases(
        NAMES,
        in_ci=[
            "normal",
            "gamma",
            "geometric",
            "logseries",
            "poisson",
            "permutation",
            "categorical",
            "from_pdf",
            "rejection",
            "compound",
            "law of vectors Gaussian",
        ],
    ),
)


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("i",), axis_types=(kind,))


def assert_same(a, b):
    """Equal up to rounding, which may flip a rare accept."""
    a, b = (np.asarray(v, np.float64) for v in (a, b))
    chex.assert_equal_shape([a, b])
    assert (~np.isclose(a, b, 1e-5, 1e-6)).sum() <= a.size // 20_000


def assert_exports(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(
        *arguments
    ).mlir_module()
    assert not re.search(r"[<x]f64>|@\w*callback", module)


def test_every_sampler_is_listed():
    ours = {n for n in random.__all__ if getattr(random, n) is not getattr(jax.random, n, None)}
    others = "split", "fold_in", "install", "installed", "uninstall"
    assert ours == {*ROWS, *OTHERS, *PROCESSES, *others}


# These take no shape.
PROCESSES = {
    "markov_chain": lambda k: random.markov_chain(k, np.full((3, 3), 1 / 3), np.arange(3), 20),
    "poisson_process": lambda k: random.poisson_process(k, jnp.exp, 2.0, 40, bound=8)[0],
}


@pytest.mark.parametrize("name", PROCESSES)
def test_processes_export_and_are_the_same_under_vmap(name):
    draws, keys = PROCESSES[name], random.split(key(), 3)
    assert_exports(draws, key())
    assert_same(jax.jit(jax.vmap(draws))(keys), np.stack([draws(k) for k in keys]))


@every
@pytest.mark.thinned(3)
def test_samplers_export(name):
    draws = sampler(name)
    assert_exports(lambda k: draws(k, MANY), key())


def test_the_export_check_sees_callbacks_and_float64():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_exports(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(3))
    with jax.enable_x64(), pytest.raises(AssertionError):
        assert_exports(jnp.sin, jnp.ones(3))


@pytest.mark.parametrize(
    "build",
    [
        lambda a: js.discrete(jnp.arange(99.0) ** a),
        lambda a: js.from_pdf(logpdf=lambda x: a * normal(x)),
        lambda a: js.adaptive_rejection(logpdf=lambda x: a * normal(x)),
    ],
    ids=["discrete", "from_pdf", "adaptive_rejection"],
)
def test_traced_set_up_exports(build):
    assert_exports(lambda k, a: build(a).sample(k, 9), key(), 2.0)


@pytest.mark.parametrize("method", METHODS)
def test_estimate_exports(method):
    variables = [js.Uniform(), js.Normal()]
    assert_exports(lambda k: js.estimate(k, jnp.add, variables, 10**8, method=method).mean, key())


def test_an_estimate_is_the_same_on_the_accelerator_path(monkeypatch):
    def run():
        e = js.estimate(key(), jnp.add, [js.Uniform(), js.Normal()], 10**6)
        return e.mean, e.stderr

    on_a_cpu = run()
    with elsewhere(monkeypatch):
        assert_same(jax.jit(run)(), on_a_cpu)


KERNELS = {
    "metropolis_hastings": mcmc.metropolis_hastings(normal, lambda k, x: x + random.cauchy(k)),
    "random_walk": mcmc.random_walk(normal),
    "independence": mcmc.independence(normal, js.Normal(0, 2)),
    "slice": mcmc.slice(normal),
    "gibbs": mcmc.gibbs(
        {"a": lambda k, p: random.gamma(k, 2.0), "b": mcmc.slice(lambda p: normal(p["b"]))}
    ),
}


def chains(name, key, draws):
    start = {"a": 1.0, "b": 1.0} if name == "gibbs" else 1.0
    return jax.tree.leaves(mcmc.run(key, KERNELS[name], start, draws).samples)[0]


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_export(name):
    assert_exports(lambda k: chains(name, k, 10), key())


@each_part_of_the_engine
@pytest.mark.thinned(2, start=1)
def test_sharded_draws_equal_unsharded_ones(name):
    draws = sampler(name)
    split = jax.jit(lambda k: draws(k, MANY), out_shardings=NamedSharding(mesh(), P("i")))
    split = split.lower(key()).compile()
    assert "all-gather" not in split.as_text() or name == "compound"  # which numbers all its terms
    assert_same(split(key()), draws(key(), MANY))


@pytest.mark.parametrize("name", ["normal", "gamma"])
@pytest.mark.thinned(2, start=1)
def test_out_sharding_on_an_explicit_mesh(name):
    point = ROWS[name].regimes[0]
    with jax.set_mesh(mesh(AxisType.Explicit)):
        sample = jax.jit(lambda k, p: draw(name, k, (10**6,), out_sharding=P("i"), **p))
        sample = sample.lower(key(), point).compile()
        x = sample(key(), point)
    assert x.addressable_shards[0].data.shape == (250_000,)
    assert "all-gather" not in sample.as_text()
    assert_same(x, draw(name, key(), (10**6,), **point))


@pytest.mark.parametrize("classes", [6, 40])
@pytest.mark.thinned(2, start=1)
def test_classes_keep_the_sharding_of_their_rows(classes):
    logits = np.random.default_rng(0).normal(size=(4, classes)).astype(np.float32)
    for options in {}, {"shape": (3, 4)}, {"shape": (3, 4), "replace": False}:
        with jax.set_mesh(mesh(AxisType.Explicit)):
            x = random.categorical(key(), jax.device_put(logits, P("i")), **options)
            assert jax.typeof(x).sharding.spec[-1] == "i"
        assert_same(x, random.categorical(key(), jnp.asarray(logits), **options))


def on_each_device(draws, n):
    return jax.shard_map(lambda k: draws(k[0], n), mesh=mesh(), in_specs=P("i"), out_specs=P("i"))


@every
@pytest.mark.thinned(3, start=1)
def test_types_agree_inside_shard_map(name):
    x = jax.eval_shape(on_each_device(sampler(name), MANY), random.split(key(), 4))
    assert len(x) == 4 * MANY


@each_part_of_the_engine
@pytest.mark.thinned(2)
def test_draws_inside_shard_map(name):
    x = jax.jit(on_each_device(sampler(name), 3))(random.split(key(), 4))
    assert_same(x[3:6], sampler(name)(random.split(key(), 4)[1], 3))


@pytest.mark.parametrize("name", KERNELS)
def test_chains_inside_shard_map(name):
    x = jax.eval_shape(on_each_device(functools.partial(chains, name), 10), random.split(key(), 4))
    assert x.shape == (16, 10)


def test_densities_and_their_gradients_inside_shard_map():
    rates, x = jnp.array([1.0, 2.0, 3.0, 4.0]), jnp.array([0.5, 1.0, 1.5, 2.0])
    shared = js.from_pdf(lambda x: 2 * jnp.exp(-2 * x), support=(0, np.inf))

    def local(rate, x):
        own = js.from_ppf(lambda u: -jnp.log1p(-u) / rate[0])
        return shared.log_prob(x) + own.ppf(x / 4)

    def total(run):
        return jax.jit(jax.value_and_grad(lambda *a: run(*a).sum(), (0, 1)))(rates, x)

    got = total(jax.shard_map(local, mesh=mesh(), in_specs=P("i"), out_specs=P("i")))
    want = total(lambda rate, x: np.log(2).item() - 2 * x - jnp.log1p(-x / 4) / rate)
    chex.assert_trees_all_close(got, want, rtol=1e-5)


@each_part_of_the_engine
def test_the_accelerator_path_gives_the_same_draws(name, monkeypatch):
    on_a_cpu = sampler(name)(key(), MANY)
    with elsewhere(monkeypatch) as choices:
        assert_same(sampler(name)(key(), MANY), on_a_cpu)
    assert choices or name not in ("normal", "gamma", "poisson", "permutation", "from_pdf")


@every
@pytest.mark.thinned(3, start=2)
def test_shapes_of_any_size(name, size=2**40 + 1):
    if name in ("permutation", "resample"):
        with pytest.raises(ValueError, match="[xn] must be in"):
            jax.eval_shape(lambda k: sampler(name)(k, size), key())
    else:
        draws = sampler(name)
        assert len(jax.eval_shape(lambda k: draws(k, size), key())) == size


@pytest.mark.parametrize("name", ["normal", "gamma"])
def test_a_sharded_draw_past_the_counter_needs_no_gather(name):
    draws, split = sampler(name), NamedSharding(mesh(), P("i"))
    compiled = jax.jit(lambda k: draws(k, 2**32), out_shardings=split).lower(key()).compile()
    assert "all-gather" not in compiled.as_text()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 2**32


@pytest.mark.parametrize("shape", [(10_007,), (6, 3000), (1, 3, 2500)])
def test_blocks_are_independent_and_keep_their_own_parameters(shape, monkeypatch):
    monkeypatch.setattr("jaxsim._checks.MAX_DRAWS", 1000)
    low = np.arange(shape[-1]) % 2.0
    u = np.asarray(jax.jit(lambda k: random.uniform(k, shape, float, low, low + 1))(key())) - low
    assert_law(u.astype(np.float32), stats.uniform())
    assert len(np.unique(u)) > 0.99 * u.size


@each_part_of_the_engine
@pytest.mark.thinned(4)
def test_a_symbolic_size_is_refused_and_a_symbolic_batch_of_keys_exports(name):
    draws, (n,) = sampler(name), jax.export.symbolic_shape("n")
    keys = jax.ShapeDtypeStruct((n, 2), np.uint32)
    with pytest.raises(TypeError, match="is symbolic.*jax.vmap"):
        jax.export.export(jax.jit(lambda k: draws(k[0], k.shape[0])))(keys)
    with jax.debug_key_reuse(False):  # the checker needs sizes
        exported = jax.export.export(jax.jit(jax.vmap(lambda k: draws(k, 3))))(keys)
        given = random.split(random.PRNGKey(0), 2)
        assert_same(exported.call(given)[1], draws(given[1], 3))


def test_batches_of_any_size():
    for draws in (
        random.categorical,
        lambda k, x: js.discrete(x).sample(k),
        lambda k, x: js.Normal(x[..., 0]).sample(k),
    ):
        rows = jax.ShapeDtypeStruct((2**16, 2**16, 3), np.float32)
        assert jax.eval_shape(draws, key(), rows).shape == (2**16, 2**16)


def test_matrix_products_ask_for_full_precision():
    def logpdf(x):
        return -jnp.ones(4) @ (x * x * jnp.arange(4.0))

    def draws(key, a):
        laws = [
            js.from_pdf(logpdf=lambda x: a * logpdf(x)),
            js.adaptive_rejection(logpdf=logpdf),
            js.rejection(logpdf=logpdf, support=(0, 1), bound=a),
        ]
        return [law.sample(key, 3) for law in laws], random.multivariate_normal(
            key, jnp.zeros(9), a * jnp.eye(9), method="eigh"
        )

    with jax.debug_key_reuse(False):
        products = re.findall(r"dot_general.*", jax.jit(draws).lower(key(), 1.0).as_text())
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("error", [1e-3, -1e-3])
@pytest.mark.thinned(2)
def test_counts_survive_an_inexact_log_and_exp(error, monkeypatch):
    for name in "exp", "log", "exp2", "ldexp":
        monkeypatch.setattr(jnp, name, lambda *x, exact=getattr(jnp, name): exact(*x) * (1 + error))  # noqa: B008
    size = MANY + 8 + int(error > 0)  # a shape that nothing has compiled
    assert_law(random.poisson(key(), 0.7, (size,)), stats.poisson(0.7))
    assert_law(random.binomial(key(), 3, 0.4, (size,), int), stats.binom(3, 0.4))
    assert_law(random.geometric(key(), 1e-5, (size,)), stats.geom(1e-5))
