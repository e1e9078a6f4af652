"""A new Python float compiles nothing, wherever in a function it stands."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from jaxsim._functions.traced import Traced
from tests.support.compiled import compilations
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
POINT = jax.ShapeDtypeStruct((), np.float32)
ROWS = np.array([1, 2, 3], np.float32)

# Each is a rising function of x > 0.
PLACES = {
    "top": lambda c: lambda x: c * x,
    "scan": lambda c: lambda x: lax.scan(lambda s, r: (s + c * r * x, s), x, ROWS)[0],
    "scan's constant": lambda c: lambda x: x + lax.scan(lambda s, _: (s, c), x, length=2)[1].sum(),
    "fori_loop": lambda c: lambda x: lax.fori_loop(0, 3, lambda _, s: c * s + x, x),
    "while_loop": lambda c: (
        lambda x: lax.while_loop(
            lambda s: s[0] < 2 * c, lambda s: (s[0] + c, s[1] * c + x), (0.0, x)
        )[1]
    ),
    "cond": lambda c: lambda x: lax.cond(x > 1, lambda: 2 * c * x - c, lambda: c * x),
    "piecewise": lambda c: (
        lambda x: jnp.piecewise(x, [x > 1], [lambda v: c * v * v, lambda v: c * v])
    ),
    "jit": lambda c: lambda x: jax.jit(lambda v: (ROWS * (c * v)).sum())(x),
    "checkpoint": lambda c: jax.checkpoint(lambda x: c * x),
    "map": lambda c: lambda x: lax.map(lambda r: r * c * x, ROWS).sum(),
}


def within(outer, inner):
    return lambda c: (
        lambda x: lax.scan(
            lambda s, _: (PLACES[outer](c)(jax.jit(PLACES[inner](c))(s)), None), x, length=1
        )[0]
    )


PLACES |= {"nested": within("cond", "fori_loop")}


@pytest.mark.parametrize("place", PLACES)
def test_functions_that_differ_in_a_float_share_a_program(place):
    first, second = (Traced("f", PLACES[place](c), POINT) for c in (1.25, 1.75))
    assert first.program == second.program
    x = np.array([0.5, 3], np.float32)
    for c, traced in (1.25, first), (1.75, second):
        expected = jax.vmap(jax.jacfwd(PLACES[place](c)))(x), jax.vmap(PLACES[place](c))(x)
        found = jax.jit(lambda f, x: (jax.vmap(jax.jacfwd(f))(x), f(x)))(traced, x)
        np.testing.assert_allclose(found, expected, 1e-6)


USES = {
    "transform": lambda f: js.transform(js.Uniform(), f).sample(key(), 4000).mean(),
    "expectation": lambda f: js.Uniform(np.zeros(200)).expectation(f)[0],
    "from_pdf": lambda f: (
        0.5 / js.from_pdf(lambda x: f(1.0) * x + 1, support=(0, 1)).sample(key(), 9).max()
    ),
    "estimate": lambda f: js.estimate(key(), f, js.Uniform(), 4000).mean,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.thinned(2, start=1)
def test_a_new_float_inside_a_loop_does_not_compile(use):
    def result(c):
        return float(USES[use](PLACES["fori_loop"](c)))

    before = result(1.25)
    with compilations() as seen:
        after = result(1.75)
    assert not seen and after != before
    if use != "from_pdf":
        np.testing.assert_allclose(after, (1 + 1.75 + 1.75**2 + 1.75**3) / 2, 0.05)


def test_lifted_floats_have_no_gradient():
    law = js.transform(js.Normal(), lambda x: 2.5 * x)
    slopes = jax.grad(lambda d: d.ppf(0.9), allow_int=True)(law)
    assert slopes._function.constants == [0] and slopes._base.loc == 2.5


def test_floats_are_stored_with_the_function_and_may_not_change():
    factor = [2.5]
    law = js.transform(js.Uniform(), lambda x: factor[0] * x)
    assert pickle.loads(cloudpickle.dumps(law)).ppf(0.5) == 1.25
    factor[0] = 3.5
    with pytest.raises(pickle.PicklingError, match="has changed"):
        cloudpickle.dumps(law)


def test_a_batch_from_vmap_is_stored_whole():
    laws = jax.vmap(lambda m: js.transform(js.Normal(m), lambda x: 2.0 * x + 1.0))(ROWS)
    medians = jax.vmap(lambda law: law.ppf(0.5))(pickle.loads(cloudpickle.dumps(laws)))
    np.testing.assert_allclose(medians, 2 * ROWS + 1, 1e-6)
