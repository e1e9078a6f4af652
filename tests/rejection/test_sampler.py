import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from tests.support.keys import key
from tests.support.laws import N, assert_counts, assert_law

pytestmark = pytest.mark.unoptimised


def beta_2_4(x):
    return 20 * x * (1 - x) ** 3


def gamma_3_2(x):
    return 2 / np.pi**0.5 * jnp.sqrt(x) * jnp.exp(-x)


@pytest.mark.quick
def test_box(dtype):
    x, info = js.rejection(beta_2_4, support=(0, 1), bound=135 / 64).sample_with_info(key(), N)
    assert x.dtype == dtype
    assert_law(x, stats.beta(2, 4))
    assert_law(info.trials, stats.geom(64 / 135))
    np.testing.assert_allclose(info.acceptance_rate, 1 / np.mean(np.asarray(info.trials)), 1e-5)
    assert info.bound_violations == info.exhausted == info.invalid == 0


def test_continuous_proposal(dtype):
    r = js.rejection(gamma_3_2, proposal=js.Exponential(scale=1.5), bound=1.257317)
    x, info = r.sample_with_info(key(), N)
    assert_law(x, stats.gamma(1.5))
    assert_law(info.trials, stats.geom(1 / 1.257317))


@pytest.mark.quick
def test_discrete_proposal():
    p = jnp.array([0.11, 0.12, 0.09, 0.08, 0.12, 0.1, 0.09, 0.0, 0.19, 0.1])
    r = js.rejection(lambda k: p[k], proposal=js.discrete([1] * 10), bound=1.9)
    assert_counts(np.bincount(r.sample(key(), N)), p)


def test_support_cuts_the_density():
    r = js.rejection(
        logpdf=lambda x: jnp.log(x) - x * x,
        proposal=js.Normal(),
        support=(0, np.inf),
        log_bound=0.5,
    )
    assert_law(r.sample(key(), N), stats.rayleigh(scale=0.5**0.5))


def test_a_support_of_whole_numbers_includes_both_ends():
    r = js.rejection(jnp.ones_like, proposal=js.discrete([1] * 8), support=(2, 5), bound=8)
    assert_counts(np.bincount(r.sample(key(), 10**4), minlength=8), [0, 0, *[0.25] * 4, 0, 0])


def test_low_acceptance():
    x, info = js.rejection(beta_2_4, support=(0, 1), bound=1000).sample_with_info(key(), 20_000)
    assert_law(x, stats.beta(2, 4))
    assert_law(info.trials, stats.geom(0.001))


def test_pure_under_jit_and_vmap():
    r, keys = js.rejection(beta_2_4, support=(0, 1), bound=30), jax.random.split(key(), 3)
    mapped = jax.jit(jax.vmap(lambda k: r.sample(k, (2, 3))))(keys)
    np.testing.assert_allclose(mapped, [r.sample(k, (2, 3)) for k in keys], 1e-6)
    assert r.sample(key(), (0, 2)).shape == (0, 2)


@pytest.mark.parametrize(
    ("pdf", "field", "message"),
    [
        (lambda x: 3 * x, "bound_violations", "above its bound at x = 0.*ratio [12]"),
        (lambda x: x - 0.5, "invalid", "NaN or negative at x = 0.*returned -0"),
        (lambda x: jnp.sqrt(x - 0.5), "invalid", "returned nan"),
        (lambda x: 0 * x, "exhausted", "ran out of trials"),
    ],
)
@pytest.mark.thinned(2)
def test_faults(pdf, field, message):
    r = js.rejection(pdf, support=(0, 1), bound=1)
    with pytest.raises(ValueError, match=message):
        r.sample(key(), 100)
    error, (x, info) = jax.jit(checkify.checkify(lambda k: r.sample_with_info(k, 100)))(key())
    assert getattr(info, field) > 0 and np.isnan(x).all()
    with pytest.raises(ValueError, match=message):
        error.throw()


def test_a_lone_draw_is_the_candidate_that_was_accepted():
    """With its trials counted, or of a vector, a draw is made again from its attempt's number."""
    line = js.rejection(beta_2_4, support=(0, 1), bound=135 / 64)
    square = js.rejection(lambda x: beta_2_4(x[0]), support=np.array([[0, 0], [1, 1]]), bound=2.2)
    for draw in (lambda k: line.sample_with_info(k)[0]), (lambda k: square.sample(k)[0]):
        assert_law(jax.jit(jax.vmap(draw))(jax.random.split(key(), 10**4)), stats.beta(2, 4))


def test_only_exhausted_draws_are_marked():
    r = js.rejection(beta_2_4, support=(0, 1), bound=135 / 64, max_trials=2)
    x, info = jax.jit(lambda k: r.sample_with_info(k, N))(key())
    marked = np.isnan(x)
    assert marked.sum() == info.exhausted and info.trials.max() == 2
    assert_counts(np.bincount(marked), [1 - (71 / 135) ** 2, (71 / 135) ** 2])
    assert_law(np.asarray(x)[~marked], stats.beta(2, 4))


def test_cauchy_under_a_normal_is_caught():
    r = js.rejection(lambda x: 1 / (np.pi * (1 + x * x)), proposal=js.Normal(), bound=5)
    with pytest.raises(ValueError, match="heavier tails.*Metropolis"):
        r.sample(key(), 10_000)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"bound": 1}, ValueError, "proposal, or a finite support"),
        ({"support": (0, np.inf), "bound": 1}, ValueError, "must be finite"),
        ({"support": (1, 0), "bound": 1}, ValueError, "empty"),
        ({"support": (0, 1), "bound": 0}, ValueError, "bound must be positive"),
        ({"support": (0, 1), "bound": 1, "max_trials": 0}, ValueError, "max_trials"),
        ({"proposal": "normal", "bound": 1}, TypeError, "sample"),
        ({"support": (0, 1), "bound": 1, "pdf": np.exp}, TypeError, "jax.numpy"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        js.rejection(**{"pdf": beta_2_4, **arguments})


def test_a_gradient_is_refused_rather_than_zero():
    with pytest.raises(TypeError, match="from_pdf"):
        jax.grad(lambda a: js.rejection(lambda x: x**a, support=(0, 1), bound=1).sample(key()))(2.0)
