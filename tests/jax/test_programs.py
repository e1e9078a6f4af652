"""Two functions share compiled code only if they are the same, and a built object never changes."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, random

import jaxsim as js
from jaxsim._functions.traced import Traced
from tests.support.compiled import compilations

pytestmark = pytest.mark.unoptimised
POINT = jax.ShapeDtypeStruct((), np.float32)


def with_jvp(f, slope=lambda x: 1.0):
    g = jax.custom_jvp(f)
    g.defjvp(lambda x, t: (g(*x), jax.jvp(f, x, t)[1] * slope(x[0])))
    return g


def with_vjp(f, slope=lambda x: 1.0):
    g = jax.custom_vjp(f)
    g.defvjp(lambda x: (g(x), x), lambda x, t: (jax.grad(f)(x) * slope(x) * t,))
    return g


def with_vmap(f, mapped):
    g = jax.custom_batching.custom_vmap(f)
    g.def_vmap(lambda size, batched, x: (jax.vmap(mapped)(x), True))
    return g


LAYERS = {
    "jit": lambda f: jax.jit(lambda x: f(x)),
    "cond": lambda f: lambda x: lax.cond(x > 0, lambda: f(x), lambda: x),
    "scan": lambda f: lambda x: lax.scan(lambda c, _: (c + f(x), None), x, length=2)[0],
    "checkpoint": lambda f: jax.checkpoint(lambda x: f(x)),
    "jvp": with_jvp,
    "vjp": with_vjp,
}
# Each makes a function that depends on the array `a` in one place.
PLACES = {
    "float": lambda a: (lambda c: lambda x: c * x * x)(float(a[0])),
    "setting": lambda a: (lambda k: lambda x: x**k)(int(a[0])),
    "numpy": lambda a: lambda x: (a * x * x).sum(),
    "numpy scalar": lambda a: lambda x: a[0, ...] * x * x,
    "jax": lambda a: (lambda c: lambda x: (c * x * x).sum())(jnp.array(a)),
    "jax scalar": lambda a: (lambda c: lambda x: c * x * x)(jnp.array(a[0])),
    "jvp rule": lambda a: with_jvp(jnp.sin, lambda x: (a * x).sum()),
    "float in a jvp rule": lambda a: with_jvp(jnp.sin, lambda x: float(a[0])),
    "vjp rule": lambda a: with_vjp(jnp.sin, lambda x: (a * x).sum()),
    "rule of a rule": lambda a: with_jvp(jnp.sin, with_jvp(jnp.cos, lambda x: float(a[0]))),
}


def nested(layers, place, a):
    f = PLACES[place](a)
    for name in layers:
        f = LAYERS[name](f)
    return f


def derivatives(f):
    x = jnp.float32(0.7)
    return jnp.stack([f(x), jax.grad(f)(x), jax.grad(jax.grad(f))(x)])


shared = jax.jit(derivatives)


def usable(layers):
    """JAX has no forward derivative of a `custom_vjp`, which `with_jvp` would take."""
    return "vjp" not in layers or "jvp" not in layers[layers.index("vjp") :]


@pytest.mark.parametrize("place", PLACES)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(list(LAYERS)), max_size=3).filter(usable))
def test_functions_that_differ_in_one_place_keep_their_own_values(place, layers):
    layers = [name for name in layers if (name, place) != ("jvp", "vjp rule")]
    arrays = [np.array([first, 0.5], np.float32) for first in (2, 3)]
    expected = [
        jax.jit(derivatives, static_argnums=0)(nested(layers, place, a.copy())) for a in arrays
    ]
    assert not np.allclose(*expected)
    functions = [nested(layers, place, a) for a in arrays]
    built = [Traced("f", f, POINT) for f in functions]
    assert Traced("f", functions[0], POINT).program == built[0].program
    if not {"jvp", "vjp"} & set(layers):  # among nested rules, even a twin may compile again
        twin = nested(layers, place, arrays[0].copy())
        assert Traced("f", twin, POINT).program == built[0].program
    for a in arrays:
        a[:] = 9
    for traced, right in zip(built, expected, strict=True):
        np.testing.assert_allclose(shared(traced), right, rtol=1e-5)


@pytest.mark.quick
def test_batching_rules_are_compared():
    first, second, again = (
        Traced("f", with_vmap(jnp.sin, lambda x, c=c: c * x), POINT).program for c in (1, 2, 1)
    )
    assert first == again != second


def test_rules_with_integer_inputs_and_results():
    scale = [2.0]

    @jax.custom_jvp
    def forward(x, k):
        return x * k.astype(x.dtype), k

    @jax.custom_vjp
    def backward(x, k):
        return x * k.astype(x.dtype), k

    forward.defjvp(lambda x, t: (forward(*x), (scale[0] * t[0], t[1])))
    backward.defvjp(lambda x, k: (backward(x, k), None), lambda _, t: (scale[0] * t[0], None))
    traced = Traced("f", lambda x: backward(*forward(x, jnp.int32(3)))[0], POINT)
    scale[0] = 5.0
    assert jax.value_and_grad(traced)(jnp.float32(1)) == (9, 4)


def test_a_rule_that_refuses_does_so_only_when_it_is_used():
    def refuse(x):
        raise NotImplementedError("no slope")

    f = with_jvp(jnp.sin, refuse)
    traced = Traced("f", f, POINT)
    assert traced.program == Traced("f", f, POINT).program
    assert traced(jnp.float32(0)) == 0
    with pytest.raises(NotImplementedError, match="no slope"):
        jax.grad(traced)(jnp.float32(0))


ENTRIES = {
    "rejection": lambda k, f: js.rejection(f, support=(0, 1), bound=9.0).sample(k, 2000).mean(),
    "from_pdf": lambda k, f: js.from_pdf(f, support=(0, 1)).sample(k, 2000).mean(),
    "estimate": lambda k, f: js.estimate(k, lambda x: x * f(x), [js.Uniform()], 4000).mean,
    "importance": lambda k, f: js.importance(k, js.Uniform(), 4000, pdf=f).expectation(abs).mean,
}


def power(a):
    """A density on (0, 1) with mean a / (a + 1), which is hidden inside other library's rules."""
    return lambda x: jax.nn.relu(with_jvp(jax.jit(lambda y: (a * y ** (a - 1)).sum()))(x))


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.thinned(2)
def test_a_changed_array_gives_the_new_law_and_an_unchanged_one_does_not_compile(name):
    a = np.array([1.0], np.float32)
    f = power(a)
    assert abs(ENTRIES[name](random.key(0), f) - 1 / 2) < 0.03
    with compilations() as seen:
        ENTRIES[name](random.key(1), f)
        ENTRIES[name](random.key(1), power(a))
    assert not seen
    a[0] = 3
    assert abs(ENTRIES[name](random.key(0), power(a)) - 3 / 4) < 0.06


def test_a_run_sees_a_change_in_what_its_kernel_closes_over():
    centre = np.zeros(1, np.float32)
    kernel = js.mcmc.random_walk(lambda x: -((x - centre) ** 2).sum())
    assert abs(js.mcmc.run(random.key(0), kernel, 0.0, 500).samples.mean()) < 0.3
    with compilations() as seen:
        js.mcmc.run(random.key(1), kernel, 0.0, 500)
    assert not seen
    centre[0] = 5
    assert abs(js.mcmc.run(random.key(0), kernel, 0.0, 500).samples.mean() - 5) < 0.3


def walk(key, f):
    kernel = js.mcmc.random_walk(lambda x: jnp.where((x > 0) & (x < 1), jnp.log(f(x)), -np.inf))
    return js.mcmc.run(key, kernel, 0.5, 2000).samples.mean()


@pytest.mark.parametrize("entry", [*ENTRIES.values(), walk], ids=[*ENTRIES, "mcmc"])
@pytest.mark.thinned(3)
def test_no_tracer_leaks(entry):
    def mean(key, a):
        return entry(key, lambda x: jax.jit(lambda y: a * y ** (a - 1))(x))

    gc.freeze()  # the checker collects after each trace, and need not walk earlier tests' objects
    try:
        with jax.checking_leaks():
            assert abs(jax.jit(mean)(random.key(0), 3.0) - 3 / 4) < 0.06
    finally:
        gc.unfreeze()
