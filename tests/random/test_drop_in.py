"""Calls that run on the installed `jax.random` give the same types here, and mean the same at edges.

The calls are generated: every shared sampler, in each way of giving its parameters, shape and dtype.
"""

import contextlib
import inspect
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxsim import random
from tests.random.registry import ROWS
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.usefixtures("standard_promotion")]
newest = pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="older ones differ among themselves"
)

THIRDS = np.full(3, 1 / 3, np.float32)
# For each sampler: the parameters that take a batch, and the others.
PARAMETERS = {
    **{name: (row.regimes[0], {}) for name, row in ROWS.items() if hasattr(jax.random, name)},
    "ball": ({}, {"d": 3}),
    "bernoulli": ({"p": 0.3}, {}),
    "categorical": ({"logits": THIRDS}, {}),
    "choice": ({}, {"a": 5}),
    "dirichlet": ({"alpha": THIRDS}, {}),
    "double_sided_maxwell": ({"loc": 0.0, "scale": 1.0}, {}),
    "multinomial": ({"n": 5.0, "p": THIRDS}, {}),
    "multivariate_normal": ({"mean": THIRDS, "cov": np.eye(3, dtype=np.float32)}, {}),
    "permutation": ({"x": THIRDS}, {}),
    "rademacher": ({}, {}),
    "randint": ({"minval": 0, "maxval": 7}, {}),
}
DTYPES = [np.float16, jnp.bfloat16, np.complex64, np.int8, np.uint32, bool]
# JAX casts counts and signs to any dtype, and widens a half-precision vector. The docs list these.
OURS_DIFFER = {
    "multinomial": (np.complex64, bool),
    "rademacher": (bool,),
    "multivariate_normal": (np.float16, jnp.bfloat16),
}


def mesh():
    return jax.set_mesh(jax.make_mesh((4,), ("x",), (AxisType.Explicit,)))


def calls(name, sharded):
    """A description, the arrays, the other arguments, and the shape of the keys."""
    batched, fixed = PARAMETERS[name]
    takes = inspect.signature(getattr(jax.random, name)).parameters

    def call(batch, which=batched, keys=(), kind=None, **options):
        arrays = {}
        for k, v in batched.items():
            v = jnp.asarray(v)
            v = v.astype(kind) if kind and v.dtype == np.float32 else v
            arrays[k] = jnp.broadcast_to(v, batch + v.shape) if k in which else v
            if sharded and batch and k in which:
                arrays[k] = jax.device_put(arrays[k], P("x"))
        if set(options) <= set(takes):
            yield f"{batch} {list(which)} {keys} {kind} {options}", arrays, fixed | options, keys

    if sharded:
        for which in {tuple(batched), *((k,) for k in batched)}:
            yield from call((4,), which)
            yield from call((4,), which, shape=(2, 4))
        yield from call((), shape=(4,), out_sharding=P("x"))
        yield from call((), keys=(4,), shape=(2,))
        return
    for batch, lead in itertools.product([(), (0,), (2,)], [(), (0,)]):
        yield from call(batch, shape=lead + batch)
    yield from call((2,))
    yield from call((), keys=(0,), shape=(2,))
    yield from call((), keys=(0,))
    yield from call((2,), kind=jnp.bfloat16, shape=(2,))
    for dtype in DTYPES:
        if dtype not in OURS_DIFFER.get(name, ()):
            yield from call((), shape=(2,), dtype=dtype)


def type_of(module, name, arrays, options, keys, sharded):
    def draw(k, arrays):
        return getattr(module, name)(k, **arrays, **options)

    k = jax.random.split(key(), keys) if keys else key()
    k = jax.device_put(k, P("x")) if keys and sharded else k
    found = jax.jit(jax.vmap(draw, (0, None)) if keys else draw).trace(k, arrays).out_info
    spec = tuple(found.sharding.spec) if sharded else ()
    return found.shape, found.dtype, spec + (None,) * (found.ndim - len(spec))


@newest
@pytest.mark.parametrize("sharded", [False, True], ids=["plain", "mesh"])
@pytest.mark.parametrize("name", PARAMETERS)
@pytest.mark.thinned(3)
def test_the_same_shapes_dtypes_and_shardings(name, sharded):
    compared, refused, faults = 0, [], []
    with mesh() if sharded else contextlib.nullcontext():
        for text, *call in calls(name, sharded):
            try:
                with warnings.catch_warnings(action="ignore"):
                    theirs = type_of(jax.random, name, *call, sharded)
            except Exception:
                refused.append(text)
                continue
            compared += 1
            try:
                ours = type_of(random, name, *call, sharded)
            except Exception as error:
                ours = repr(error)[:90]
            if ours != theirs:
                faults.append(f"{text}: {ours} for {theirs}")
    assert not faults, "\n".join(faults)
    assert compared or (sharded and name in ("binomial", "multinomial", "permutation"))
    # Off a mesh JAX refuses little but unusual dtypes and empty batches, so the rest were compared.
    usual = [text for text in refused if not any(v in text for v in ("dtype", "(0,", "bfloat16"))]
    assert sharded or len(usual) <= 1 < compared, usual


ULP_ABOVE_ONE, ULP_BELOW_ZERO = np.nextafter(np.float32(1), 2), np.float32(-(2.0**-24))
# Arguments at which the draws are certain.
EDGES = [
    ("bernoulli", {"p": [0, 1, ULP_ABOVE_ONE, ULP_BELOW_ZERO]}, [False, True, True, False]),
    ("binomial", {"n": [3.0, 3, 0], "p": [ULP_ABOVE_ONE, ULP_BELOW_ZERO, 0.5]}, [3, 0, 0]),
    ("geometric", {"p": [1, ULP_ABOVE_ONE]}, [1, 1]),
    ("gamma", {"a": [0.0]}, [0]),
    ("loggamma", {"a": [0.0]}, [-np.inf]),
    ("chisquare", {"df": [0.0]}, [0]),
    ("beta", {"a": [0.0, 2], "b": [2.0, 0]}, [0, 1]),
    ("poisson", {"lam": [0.0]}, [0]),
    ("rayleigh", {"scale": [0.0]}, [0]),
    ("lognormal", {"sigma": [0.0]}, [1]),
    ("weibull_min", {"scale": [0.0], "concentration": [2.0]}, [0]),
    ("multinomial", {"n": 3.0, "p": [ULP_ABOVE_ONE, ULP_BELOW_ZERO]}, [3, 0]),
    ("choice", {"a": [5.0, 7], "p": [ULP_BELOW_ZERO, ULP_ABOVE_ONE]}, 7),
]


@pytest.mark.parametrize(("name", "given", "certain"), EDGES, ids=[edge[0] for edge in EDGES])
def test_edges(name, given, certain):
    for xp in np, jnp:
        arrays = {k: xp.asarray(v, np.float32) for k, v in given.items()}
        np.testing.assert_array_equal(getattr(random, name)(key(), **arrays), certain)


def test_a_zero_shape_leaves_its_neighbours_and_their_gradients():
    def draws(a):
        return random.gamma(key(), a)

    x, slopes = jax.jvp(draws, (jnp.array([0.0, 3, 0]),), (jnp.ones(3),))
    assert x[1] == draws(jnp.full(3, 3.0))[1] and slopes[1] > 0 == slopes[0] == x[2]


def test_no_keys_give_no_draws():
    keys = random.split(key(), 0)
    assert jax.vmap(random.normal)(keys).shape == (0,)
    assert jax.vmap(lambda k: random.gamma(k, 2.0, (3,)))(random.split(key(), 0)).shape == (0, 3)


def test_a_shape_that_ends_in_the_classes_is_the_whole_shape():
    assert random.multinomial(key(), 10, THIRDS, shape=(5, 3)).shape == (5, 3)
    assert random.multinomial(key(), 10, np.ones((3, 3)), shape=(3,)).shape == (3, 3)


@newest
@pytest.mark.parametrize(
    "call",
    [
        lambda: random.uniform(key(), (9,), np.float64),
        lambda: random.gamma(key(), 0.1, (9,), "float64"),
        lambda: random.randint(key(), (9,), 0, 10, np.int64),
        lambda: random.multivariate_normal(key(), jnp.zeros(2), jnp.eye(2), dtype=np.float64),
    ],
)
def test_a_wide_dtype_without_x64(call):
    with pytest.warns(UserWarning, match="truncated"):
        assert call().dtype.itemsize == 4
    before = jax.config.jax_explicit_x64_dtypes
    jax.config.update("jax_explicit_x64_dtypes", "allow")
    try:
        found = np.asarray(call()), np.asarray(jax.jit(call)())
    finally:
        jax.config.update("jax_explicit_x64_dtypes", before)
    with jax.enable_x64():
        for x in found:
            np.testing.assert_allclose(x, np.asarray(call()), 1e-12, strict=True)


def test_slips_that_would_give_plausible_draws_are_refused():
    with pytest.raises(ValueError, match="x64"):
        random.randint(key(), (3,), 10**11, 10**12)
    assert random.randint(key(), (), 2**31 - 1, 2**31) == 2**31 - 1
    with pytest.raises(TypeError, match="p="):
        random.choice(key(), 4, (9,), [0, 0.7, 0, 0.3])
