"""Our objects among JAX's transformations, its checkers and Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim import random
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]

# How to build each kind from one parameter, and how it prints at 2.
KINDS = {
    "Normal": (js.Normal, "Normal(loc=2., scale=1.)"),
    "Geometric": (lambda a: js.Geometric(1 / a), "Geometric(p=0.5)"),
    "discrete": (lambda a: js.discrete([a, 2.0]), "discrete([0.5, 0.5])"),
    "from_ppf": (lambda a: js.from_ppf(lambda u: a * u), "from_ppf(support=(0., 2.))"),
    "from_pdf": (
        lambda a: js.from_pdf(lambda x: a + x, support=(0, 1)),
        "from_pdf(support=(0., 1.), u_error=",
    ),
    "truncate": (
        lambda a: js.truncate(js.Exponential(), a),
        "truncate(Exponential(rate=1.), lower=2., upper=inf)",
    ),
    "mixture": (
        lambda a: js.mixture([js.Uniform(), js.Uniform(0, a)], [1, 1]),
        "mixture([Uniform(low=0., high=1.), Uniform(low=0., high=2.)], weights=[0.5, 0.5])",
    ),
    "rejection": (
        lambda a: js.rejection(lambda x: x / a, support=(0, 1), bound=1),
        "Rejection(log_bound=0., max_trials=1000000)",
    ),
}


class Model(eqx.Module):
    noise: js.Distribution
    name: str = "model"

    def __call__(self, key):
        return self.noise.sample(key, 3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thinned(3)
def test_objects_are_pytrees_that_print(kind):
    build, printed = KINDS[kind]
    first, second = (build(jnp.float32(a)) for a in (2, 3))
    assert repr(first).startswith(printed)
    want = [dist.sample(key(), 3) for dist in (first, second)]
    stacked = Model(jax.tree.map(lambda *v: jnp.stack(v), first, second))

    @eqx.filter_jit
    def both_ways(models):
        mapped = eqx.filter_vmap(lambda model: model(key()))(models)
        return mapped, jax.lax.map(lambda dist: dist.sample(key(), 3), models.noise)

    np.testing.assert_allclose(both_ways(stacked), [want, want], 1e-5, equal_nan=False)


def test_a_distribution_as_the_carry_of_a_scan():
    def step(dist, _):
        return js.Normal(dist.ppf(0.5) + 1, dist.scale), None

    assert jax.lax.scan(step, js.Normal(), length=3)[0].loc == 3


def test_equinox_trains_a_distribution():
    gradient = eqx.filter_grad(lambda model: model(key()).sum())(Model(js.Normal()))
    assert gradient.noise.loc == 3


@pytest.mark.parametrize(
    "use",
    [
        random.normal,
        lambda k: random.permutation(k, 3),
        js.Normal().sample,
        lambda k: js.estimate(k, abs, [js.Uniform()], 10).mean,
        lambda k: (walk := js.mcmc.random_walk(abs)).step(k, walk.init(0.0)),
    ],
    ids=["function", "permutation", "distribution", "estimate", "kernel"],
)
@pytest.mark.key_reuse
def test_the_key_reuse_checker_sees_a_key_used_twice(use):
    with pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda k: (use(k), use(k)))(key())


def test_new_parameter_values_compile_nothing(caplog):
    def draws(a):
        return [
            random.gamma(key(), a),
            random.poisson(key(), a),
            random.categorical(key(), [0, a]),
            js.Normal(a).sample(key()),
            js.discrete([1, a]).sample(key()),
        ]

    with jax.log_compiles():
        jax.jit(lambda a: a)(0.0)
        assert "Compiling" in caplog.text
        draws(0.5)
        caplog.clear()
        draws(3000.0)
    assert "Compiling" not in caplog.text
