"""`random.installed`, `install` and `uninstall`: their scope, and JAX's reading of each argument."""

import inspect
import pickle
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import random
from jaxsim.random._lenient import SAMPLERS
from tests.random.test_like_jax import CALLS
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.usefixtures("standard_promotion")]

ORIGINAL = jax.random.normal


@pytest.fixture(autouse=True)
def _uninstalled_after():
    yield
    random.uninstall()


def whose(draw=lambda k: jax.random.normal(k)):
    return {float(ORIGINAL(key())): "jax", float(random.normal(key())): "jaxsim"}[
        float(draw(key()))
    ]


def in_a_thread(call):
    results = []
    thread = threading.Thread(target=lambda: results.append(call()))
    thread.start()
    thread.join()
    return results[0]


def test_every_sampler_of_jax_is_replaced():
    functions = {k: v for k, v in vars(jax.random).items() if inspect.isfunction(v)}
    ours = {k for k, v in functions.items() if k[0] != "_" and getattr(random, k) is not v}
    assert {f.__name__ for f in SAMPLERS} == ours


@pytest.mark.quick
def test_blocks_nest_and_end_on_an_exception():
    assert whose() == "jax"
    with pytest.raises(KeyError), random.installed():
        with random.installed():
            assert whose() == "jaxsim"
        assert whose() == "jaxsim"
        raise KeyError
    assert whose() == "jax" and jax.random.normal is ORIGINAL


def test_install_and_blocks_do_not_undo_each_other():
    random.install()
    random.install()
    with random.installed():
        pass
    assert whose() == in_a_thread(whose) == "jaxsim"
    with random.installed():
        random.uninstall()
        assert (whose(), in_a_thread(whose)) == ("jaxsim", "jax")
    assert jax.random.normal is ORIGINAL


def _scan_step(k, _):
    return k, jax.random.normal(k)


@pytest.mark.parametrize("ours_first", [False, True])
def test_no_cache_carries_a_trace_in_or_out(ours_first):
    inner = jax.jit(lambda k: jax.random.normal(k))
    draws = [
        inner,
        jax.jit(lambda k: inner(k)),
        jax.checkpoint(lambda k: jax.random.normal(k)),
        lambda k: jax.lax.scan(_scan_step, k, length=1)[1][0],
    ]
    for ours in (ours_first, not ours_first, ours_first):
        if ours:
            with random.installed():
                assert set(map(whose, draws)) == {"jaxsim"}
                assert in_a_thread(lambda: set(map(whose, draws))) == {"jax"}
            random.install()
        assert set(map(whose, draws)) == {"jaxsim" if ours else "jax"}
        random.uninstall()


def test_names_that_a_module_imported_are_reached_and_restored(monkeypatch):
    early, late = types.ModuleType("early"), types.ModuleType("late")
    for module in early, late:
        monkeypatch.setitem(sys.modules, module.__name__, module)
    with random.installed():
        pass
    exec("from jax.random import normal as draw", vars(early))
    with random.installed():
        exec("from jax.random import normal as draw", vars(late))
        kept = late.draw
        assert whose(early.draw) == whose(late.draw) == "jaxsim"
        assert inspect.signature(kept) == inspect.signature(ORIGINAL)
    assert early.draw is late.draw is pickle.loads(pickle.dumps(kept)) is ORIGINAL
    assert whose(kept) == "jax"


def test_keys_are_jaxs():
    def derive(k):
        return jax.random.key_data(jax.random.fold_in(jax.random.split(key=k, num=3)[1], 7))

    expected = jax.jit(derive)(key())
    with random.installed():
        np.testing.assert_array_equal(jax.jit(derive)(key()), expected)


P = jnp.array([0.2, 0.3, 0.5])
DIFFERENT_IN_OURS = [
    ("multinomial", (5, P), {"shape": (3,)}),
    ("multivariate_normal", (P, jnp.eye(3)), {"dtype": jnp.float16}),
    # JAX 0.8 drops the rows' axis from an empty result.
    *[("choice", (jnp.ones((3, 2)), (0,)), {"p": P})] * (jax.__version_info__ >= (0, 9)),
    ("categorical", (jnp.zeros((4, 1)),), {}),
    ("weibull_min", (P, 2.0, (3,), jnp.float16), {}),
    ("double_sided_maxwell", (P, P, (2,), jnp.float16), {}),
    ("generalized_normal", (P, (3,), jnp.float16), {}),
    ("ball", (3, P[0], (3,), jnp.float16), {}),
    ("rademacher", ((2,), bool), {}),
]


@pytest.mark.thinned(2)
def test_shapes_and_dtypes_are_jaxs(dtype):
    for name, args, options in CALLS + DIFFERENT_IN_OURS:

        def described():
            return jax.eval_shape(lambda: getattr(jax.random, name)(key(), *args, **options))  # noqa: B023

        theirs = described()
        with random.installed():
            ours = described()
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), (name, options)


# Arguments that `jaxsim.random` refuses or marks, in calls whose result is not random.
UNUSUAL = {
    "reversed uniform": (lambda k, x: jax.random.uniform(k, (2,), minval=x, maxval=1.0), 3.0),
    "reversed randint": (lambda k, x: jax.random.randint(k, (2,), x, 1), 3),
    "empty truncation": (lambda k, x: jax.random.truncated_normal(k, x, 2.0), 2.0),
    "infinite logit": (lambda k, x: jax.random.categorical(k, x), [0, np.inf, 5]),
    "no finite logit": (lambda k, x: jax.random.categorical(k, x), [-np.inf] * 3),
    "too few logits": (
        lambda k, x: jax.random.categorical(k, x, shape=(2,), replace=False),
        [-np.inf, 0],
    ),
    "no weight": (lambda k, x: jax.random.choice(k, P, p=x), [0.0] * 3),
    "too few weights": (lambda k, x: jax.random.choice(k, 2, (2,), False, x), [0.0, 1.0]),
    "fractional trials": (lambda k, x: jax.random.binomial(k, x, 1.0), 2.5),
    "empty multinomial": (lambda k, x: jax.random.multinomial(k, 0.0, x), [0.0, 0.0]),
    "no success": (lambda k, x: abs(jax.random.geometric(k, x) * 1.0) > 1e9, 0.0),
    "negative scale": (lambda k, x: jnp.sign(jax.random.weibull_min(k, x, 2.0)), -1.0),
    "negative exponent": (lambda k, x: jnp.ceil(jax.random.pareto(k, x)), -2.0),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_arguments_mean_what_they_do_in_jax(name):
    call, value = UNUSUAL[name]
    expected = call(key(), np.array(value))
    with random.installed():
        for form, x in (call, np.array(value)), (call, jnp.array(value)), (jax.jit(call), value):
            x = np.array(x) if isinstance(x, list) else x
            np.testing.assert_allclose(form(key(), x), expected, 1e-6)


def test_a_symbolic_shape_goes_to_jax_and_jaxs_errors_stand():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    with random.installed():
        noisy = jax.jit(lambda x: x + jax.random.normal(key(), x.shape))
        assert jax.export.export(noisy)(shape).call(jnp.zeros(3)).shape == (3,)
        with pytest.raises(ValueError, match="larger sample") as raised:
            jax.random.choice(key(), 2, (3,), replace=False)
    assert raised.value.__context__ is None


def test_an_invalid_value_is_not_made_plausible():
    with random.installed():
        assert jax.random.categorical(key(), jnp.array([-np.inf, np.nan, 0])) == -1
        assert np.isnan(jax.random.choice(key(), P, p=jnp.array([0, 1, -0.1])))
        rounded = jnp.array([0.3, 0.3, 0.4, -1e-8])
        assert sorted(jax.random.choice(key(), 4, (3,), False, rounded).tolist()) == [0, 1, 2]


def test_bounds_keep_their_digits():
    with random.installed():
        x = jax.random.uniform(key(), (1000,), jnp.float32, jnp.float16(0), 1e5)
    assert 9e4 < x.max() < 1e5


@pytest.mark.key_reuse
def test_a_key_is_used_once():
    with random.installed():
        assert jax.jit(lambda k, sigma: jax.random.lognormal(k, sigma))(key(), 1.0) > 0
        assert jax.random.uniform(key(), minval=3.0, maxval=1.0) == 3
        used = key()
        jax.random.normal(used)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.random.normal(used)


@pytest.mark.parametrize("options", [{}, {"p": P}, {"replace": False}])
def test_choice_keeps_the_sharding_of_the_other_axes(options):
    mesh = jax.make_mesh(
        (jax.device_count(),), ("x",), axis_types=(jax.sharding.AxisType.Explicit,)
    )
    with jax.set_mesh(mesh), random.installed():
        items = jax.device_put(np.ones((8, 3), np.float32), jax.P("x"))
        drawn = jax.random.choice(key(), items, (2,), axis=1, **options)
    assert jax.typeof(drawn).sharding.spec == jax.P("x", None)


def test_an_eager_vmap_and_gradient_fall_back_for_one_member():
    def draw(scale):
        return jax.random.weibull_min(key(), scale, 2.0)

    with random.installed():
        assert np.sign(jax.vmap(draw)(jnp.array([1.0, -1]))).tolist() == [1, -1]
        assert (jax.vmap(jax.grad(draw))(jnp.array([1.0, 2])) > 0).all()
