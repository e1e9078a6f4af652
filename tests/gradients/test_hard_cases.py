"""Gradients that rounding, fine steps, calls or values of probability 0 could hide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpyro import distributions as theirs
from scipy import stats

import jaxsim as js
from tests.support.cases import cases
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.usefixtures("standard_promotion")]
close = np.testing.assert_allclose
Z, pdf = js.Normal(), stats.norm.pdf


def mean(fn, *variables, **options):
    return js.estimate(key(), fn, list(variables), 10**5, **options).mean


def of_normal(fn):
    return lambda p: mean(fn, js.Normal(p))


@jax.custom_jvp
def above_one(x):
    return jnp.where(x > 1, x, 0)


above_one.defjvp(lambda x, t: (above_one(*x), jnp.where(x[0] > 1, t[0], 0)))


@jax.custom_vjp
def straight_through(x):
    return jnp.round(x)


straight_through.defvjp(lambda x: (straight_through(x), None), lambda _, g: (g,))


@jax.custom_jvp
def cube_root(y):
    def bisect(_, ends):
        middle = ends.mean()
        return jnp.where(middle**3 > y, ends.at[1].set(middle), ends.at[0].set(middle))

    return lax.fori_loop(0, 20, bisect, jnp.array([0, 1 + y])).mean()


cube_root.defjvp(lambda y, t: (x := cube_root(*y), t[0] / (3 * x * x)))


@jax.custom_vjp
def newton_root(y):
    return lax.while_loop(lambda x: abs(x * x - y) > 1e-4 * y, lambda x: (x + y / x) / 2, 1 + y)


newton_root.defvjp(lambda y: (x := newton_root(y), x), lambda x, g: (g / (2 * x),))


@jax.jit
def step_function(x, threshold):
    """A user's function, with the name of one of ours."""
    return 1.0 * (x > threshold)


def first_in_group(x):
    return 1.0 * jnp.lexsort((jnp.array([x, 0.0, -9]), jnp.array([0, 0, 1])))[0]


def banded(x):
    return jnp.array([0.0, 10, 30])[jnp.searchsorted(jnp.array([0.0, 1.0]), x)]


def average_above(offset, dates):
    return lambda p: mean(lambda z: (p + z).mean() > offset, js.Normal(jnp.zeros(dates)))


def checkpointed(x):
    """From JAX 0.12, with the setting that makes it a high-level primitive."""
    if has_setting := "jax_remat3" in jax.config.values:
        jax.config.update("jax_remat3", True)
    try:
        return jax.checkpoint(lambda x: 1.0 * (x > 0))(x)
    finally:
        if has_setting:
            jax.config.update("jax_remat3", False)


def zero_inflated(w):
    return js.mixture([js.discrete([1], values=[5.0]), js.Exponential()], jnp.array([w, 1 - w]))


def separated(w):
    return js.mixture([js.Normal(100.0), js.Normal(130.0)], jnp.array([1 - w, w]))


def with_a_gap(w):
    return js.mixture([js.Uniform(), js.Uniform(3, 4)], jnp.array([1 - w, w]))


def identity(x):
    return x


# A mean as a function of one parameter, where to differentiate it, and the derivative.
RIGHT = {
    "an average near 100": (average_above(100, 12), 100.0, 1.382),
    "an average near 10^4": (average_above(1e4, 50), 1e4, pdf(0) * 50**0.5),
    "searchsorted": (of_normal(banded), 0.0, 8.829),
    "whole dollars": (lambda p: mean(jnp.floor, js.LogNormal(p, 1)), 8.0, 4915),
    "a fine remainder": (lambda p: mean(lambda x: x - x % 0.01, js.Normal(p, 100)), 0.0, 1),
    "a count's quantile": (lambda p: mean(js.Poisson(p).ppf, js.Uniform()), 3.0, 1),
    "a table's quantile": (
        lambda p: mean(lambda u: js.discrete(jnp.array([1 - p, p])).isf(u), js.Uniform()),
        0.3,
        1,
    ),
    "a count's CDF": (
        of_normal(js.Bernoulli(0.25).cdf),
        0.0,
        0.75 * pdf(0) + 0.25 * pdf(1),
    ),
    "beside a steep term": (
        lambda p: mean(lambda x, y: 1e4 * y + (x > 0), js.Normal(p), Z),
        0.0,
        0.3989,
    ),
    "x over its size": (of_normal(lambda x: x / abs(x)), 0.0, 0.7979),
    "a pole under arctan": (of_normal(lambda x: jnp.arctan(1 / x)), 0.0, np.pi * pdf(0) - 0.65568),
    "an angle": (of_normal(lambda x: jnp.angle(jnp.exp(1j * (x + 3)))), 0.0, -1.48),
    "inside a custom JVP": (of_normal(above_one), 0.0, 0.4006),
    "a straight-through rule": (of_normal(straight_through), 0.0, 1),
    "a bisection's root": (
        lambda p: mean(lambda y: cube_root(y) > 1, js.Exponential(scale=p)),
        1.0,
        np.exp(-1),
    ),
    "a namesake of ours": (of_normal(lambda x: step_function(x, 0.0)), 0.0, 0.3989),
    "a sort by two keys": (of_normal(first_in_group), 0.0, 0.3989),
    "a traced call": (of_normal(lambda x: jax.jit(jnp.sign).trace(x)(x)), 0.0, 0.7979),
    "a checkpoint": (of_normal(checkpointed), 0.0, 0.3989),
    "p of 0": (lambda p: mean(lambda k: 10.0 * k, js.Bernoulli(p)), 0.0, 10),
    "p of 1": (lambda p: mean(lambda k: k * k, js.Binomial(3, p)), 1.0, 15),
    "one rate of 0": (
        lambda p: mean(lambda k: (k[0] + 1) * k[1], js.Poisson(jnp.array([p, 2 + p]))),
        0.0,
        3,
    ),
    "a weight of 0": (lambda w: mean(lambda k: k, js.discrete(jnp.array([1, 0, w, 1]))), 0.0, 0.25),
    "a component of weight 0": (lambda w: mean(lambda x: x, zero_inflated(w)), 0.0, 4),
    "separated components": (lambda w: mean(identity, separated(w)), 0.3, 30),
    "a gap, by Sobol points": (lambda w: mean(identity, with_a_gap(w), method="sobol"), 0.3, 3),
    "a gap and a jump": (lambda w: mean(lambda x: x * (x > 3.5), with_a_gap(w)), 0.3, 1.875),
    "a gap and no weight": (lambda w: mean(identity, with_a_gap(w)), 0.0, 3),
    "a clipped mixture": (
        lambda w: mean(lambda x: x * (x > 3.25), js.clip(with_a_gap(w), 0.5, 3.5)),
        0.3,
        0.25 * 3.375 + 0.5 * 3.5,
    ),
    "a truncated mixture": (
        lambda w: mean(identity, js.truncate(with_a_gap(w), 0, 3.5)),
        0.5,
        2.75 * 0.5 / 0.75**2,
    ),
    "a mixture in a copula": (
        lambda w: mean(lambda x: x[0], js.joint([with_a_gap(w), Z], js.copula.gaussian(0.3))),
        0.3,
        3,
    ),
    "mixed claims": (
        lambda w: mean(identity, js.compound(js.Poisson(1), js.clip(with_a_gap(w), 0, 9))),
        0.3,
        3,
    ),
    "a mixture by its score": (lambda w: mean(identity, separated(w), gradient="score"), 0.3, 30),
    "no claims yet": (lambda r: mean(lambda x: x, js.compound(js.Poisson(r), js.Gamma(3))), 0.0, 3),
}
IN_CI = [
    "an average near 100",
    "searchsorted",
    "whole dollars",
    "inside a custom JVP",
    "p of 0",
    "separated components",
]
if jax.__version_info__ < (0, 12):  # in which a traced function cannot be called
    del RIGHT["a traced call"]


@pytest.mark.parametrize("name", cases(RIGHT, in_ci=IN_CI))
def test_the_gradient_is_right(name):
    call, at, slope = RIGHT[name]
    close(jax.jit(jax.grad(call))(at), slope, 0.04)


def test_the_boundary_term_is_whole_for_any_number_of_draws():
    def chance(p):
        return js.estimate(key(), lambda x: x > 0, [js.Normal(p)], 2049).mean

    close(jax.jit(jax.grad(chance))(0.0), 0.3989, 0.04)


def test_a_loop_under_a_custom_vjp_passes_the_check():
    """E[sqrt(X)] = sqrt(pi s) / 2 for an exponential X of scale s."""
    slope = jax.grad(lambda s: mean(newton_root, js.Exponential(scale=s)))(1.0)
    close(slope, np.sqrt(np.pi) / 4, 0.02)


DENSITIES = {
    "a moving end": (lambda p, x: jnp.where(x > p, jnp.exp(p - x), 0.0), (-np.inf, np.inf), 1),
    # The mean is (3 - 2 p**2) / (6 - 4 p).
    "a moving step": (lambda p, x: jnp.where(x > p, 3.0, 1.0), (0, 1), (12 - 7.2 + 0.72) / 4.8**2),
}


@pytest.mark.parametrize("name", cases(DENSITIES, in_ci=["a moving end"]))
def test_draws_follow_a_step_of_their_density(name):
    density, support, slope = DENSITIES[name]

    def average(p):
        return js.from_pdf(lambda x: density(p, x), support=support).sample(key(), 10**5).mean()

    close(jax.jit(jax.grad(average))(0.3), slope, 0.02)


def on_host(x):
    return jax.pure_callback(
        np.sign, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
    )


def test_an_unknown_operation_is_refused_by_name():
    with pytest.raises(ValueError, match="applies log to a value.*not known to be continuous"):
        jax.make_jaxpr(jax.grad(lambda p: mean(lambda z: jnp.log(1j * (z + p) - 1).imag, Z)))(0.0)
    with pytest.raises(ValueError, match="applies log to a value"):
        fn = lambda x: jnp.log(1j * x - 1).imag  # noqa: E731
        jax.make_jaxpr(jax.grad(lambda p: mean(fn, theirs.Normal(p))))(0.0)


def test_an_unknown_operation_under_a_custom_derivative_is_warned_of():
    call = jax.custom_jvp(on_host)
    call.defjvp(lambda x, t: (call(*x), 0 * t[0]))
    with pytest.warns(RuntimeWarning, match="applies pure_callback"):
        jax.make_jaxpr(jax.grad(lambda p: mean(lambda z: call(z + p), Z)))(0.0)


def test_the_score_takes_over_from_an_unknown_operation():
    close(jax.jit(jax.grad(of_normal(on_host)))(0.0), 0.7979, 0.02)


def test_a_deeper_value_of_probability_zero_is_warned_of():
    with pytest.warns(RuntimeWarning, match="probability of exactly 0"):
        jax.grad(lambda p: mean(jnp.sum, js.joint([js.Bernoulli(p), Z]), check=False))(0.0)
