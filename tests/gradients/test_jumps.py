"""Gradients of functions that jump, against closed forms, and the ones that are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpyro import distributions as theirs
from scipy import stats

import jaxsim as js
from jaxsim._estimate.design import METHODS
from tests.support.cases import cases
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.usefixtures("standard_promotion")]
close = np.testing.assert_allclose

Z, N = js.Normal(), 2**18
pdf, sf = stats.norm.pdf, stats.norm.sf
WHOLE = np.arange(-40, 41)


def mean(fn, *variables, **options):
    return js.estimate(key(), fn, list(variables), N, **options).mean


def digital(r, z):
    return jnp.exp(-r) * (100 * jnp.exp(r - 0.02 + 0.2 * z) > 100)


def survives(level, steps):
    def step(state, z):
        place = state[0] + z
        return (place, jnp.where(place > level, 0.0, state[1])), None

    return lax.scan(step, (0.0, 1.0), steps)[0][1]


def steps_to_pass(level, steps):
    def going(state):
        return (state[0] <= level) & (state[1] < len(steps))

    return lax.while_loop(going, lambda s: (s[0] + steps[s[1]], s[1] + 1), (0.0, 0))[1]


def survival_slope(level, dates):
    """By convolving a random walk's density on a grid."""

    def chance(level):
        x = level - 0.01 * (np.arange(2500) + 0.5)
        step, density = 0.01 * pdf(x[:, None] - x), pdf(x)
        for _ in range(dates - 1):
            density = step @ density
        return 0.01 * density.sum()

    return (chance(level + 0.01) - chance(level - 0.01)) / 0.02


def insured(w):
    return js.mixture([js.discrete([1], values=[0.0]), js.Exponential()], jnp.array([1 - w, w]))


# A mean as a function of one parameter, where to differentiate it, and the derivative.
RIGHT = {
    "a path and a jump": (lambda m: mean(lambda x: x * (x > 1), js.Normal(m)), 0.0, 0.400626),
    "heaviside": (lambda m: mean(lambda x: jnp.heaviside(x, 0.5), js.Normal(m)), 0.0, pdf(0)),
    "closed over, by the score": (
        lambda a: mean(lambda z: (z + a) * (z + a > 1), Z, gradient="score"),
        0.0,
        0.400626,
    ),
    "sign, floor and a remainder": (
        lambda m: mean(lambda x: jnp.stack([jnp.sign(x), jnp.floor(x), x % 1]), js.Normal(m, 0.3)),
        0.1,
        [2 * pdf(0, 0.1, 0.3), pdf(WHOLE, 0.1, 0.3).sum(), 1 - pdf(WHOLE, 0.1, 0.3).sum()],
    ),
    "argmax": (
        lambda m: mean(jnp.argmax, js.Normal(jnp.array([0, m]))),
        1.0,
        pdf(1, scale=2**0.5),
    ),
    "argsort": (
        lambda m: mean(lambda z: jnp.argsort(z + jnp.array([0, m]))[1], js.Normal(jnp.zeros(2))),
        1.0,
        pdf(1, scale=2**0.5),
    ),
    "a disc": (lambda r: mean(lambda x, y: x * x + y * y < r, Z, Z), 2.0, stats.chi2(2).pdf(2)),
    "a band": (lambda w: mean(lambda z: (z - 0.4) ** 2 < w * w, Z), 0.2, pdf(0.2) + pdf(0.6)),
    "a far edge": (lambda a: mean(lambda z: z > a, Z), 5.0, -pdf(5)),
    "two edges in one place": (lambda a: mean(lambda z: 1.0 * (z > 0) + (z > a), Z), 0.0, -pdf(0)),
    "a jump that a jump causes": (
        lambda a: mean(lambda z: jnp.where(z > 0, z + 2, z) > a, Z),
        1.0,
        0,
    ),
    "a barrier in a scan": (
        lambda b: mean(lambda z: survives(b, z), js.Normal(jnp.zeros(5))),
        1.0,
        survival_slope(1.0, 5),
    ),
    "a branch": (
        lambda a: mean(lambda z: lax.cond(z > a, lambda: z, lambda: 0.0), Z),
        1.0,
        -pdf(1),
    ),
    "a gamma law's shape": (
        lambda a: mean(lambda x: x > 2, js.Gamma(a)),
        2.0,
        (stats.gamma.sf(2, 2.001) - stats.gamma.sf(2, 1.999)) / 0.002,
    ),
    "a count beside a normal": (
        lambda t: mean(lambda k, z: k + t + z > 3, js.Poisson(t), Z),
        1.0,
        np.diff([stats.poisson.pmf(WHOLE, t) @ sf(3 - t - WHOLE) for t in (0.999, 1.001)])[0]
        / 0.002,
    ),
    "the weight of an atom": (lambda w: mean(lambda x: x > 1, insured(w)), 0.5, np.exp(-1)),
    "a threshold in a gap": (
        lambda a: mean(lambda x: x > a, js.from_histogram([1, 0, 1], [0, 1, 2, 3])),
        1.5,
        0,
    ),
    "the variance": (
        lambda a: js.estimate(key(), lambda z: z > a, [Z], N).variance,
        1.0,
        -pdf(1) * (1 - 2 * sf(1)),
    ),
    "isfinite": (
        lambda m: mean(lambda x: jnp.where(jnp.isfinite(jnp.log(x)), x + 1, 0), js.Normal(m)),
        0.5,
        sf(-0.5) + pdf(0.5),
    ),
    "isnan": (lambda m: mean(lambda x: jnp.isnan(jnp.sqrt(x + m)), Z), 0.5, -pdf(0.5)),
    "isinf": (lambda m: mean(lambda x: jnp.isinf(jnp.exp(x + m)), Z), 88.0, pdf(0.72284)),
    "a tail mean": (
        lambda a: js.estimate(
            key(), lambda z: z + (z > a), [Z], N, quantiles=[0.5]
        ).quantiles.tail_mean[0],
        1.0,
        -2 * pdf(1),
    ),
}


@pytest.mark.parametrize("name", RIGHT)
@pytest.mark.thinned(6)
def test_a_jump_has_its_share_of_the_gradient(name):
    call, at, slope = RIGHT[name]
    close(jax.jit(jax.jacrev(call))(at), slope, 0.03, 0.003 * np.max(np.abs(slope)))


@pytest.mark.parametrize("method", cases(METHODS, in_ci=["iid", "sobol"]))
@pytest.mark.thinned(2, start=1)
def test_the_rho_of_a_digital_option(method):
    price = jax.jit(lambda r: mean(lambda z: digital(r, z), Z, method=method))
    value, slope = jax.value_and_grad(price)(0.05)
    close(slope, 1.343877, 0.01)
    close(value, price(0.05), 1e-6)


def test_a_first_passage_in_a_while_loop():
    def steps(level):
        return mean(lambda z: steps_to_pass(level, z), js.Normal(jnp.zeros(3)))

    close(jax.jit(jax.grad(steps))(1.0), pdf(1) + survival_slope(1.0, 2), 0.03)


def test_rounding_beside_an_edge_gives_no_outliers():
    jax.config.update(
        "jax_disable_most_optimizations", False
    )  # it runs far longer than it compiles

    def survives(scale, z):
        def step(state, z):
            x = state[0] + scale * z
            return (x, state[1] & (x > 19.9)), None

        return lax.scan(step, (20.0, True), z)[0][1]

    def slope(k):
        return jax.grad(
            lambda s: (
                js.estimate(k, lambda z: survives(s, z), [js.Normal(jnp.zeros(30))], 2**14).mean
            )
        )(0.03)

    found = np.array(lax.map(slope, jax.random.split(key(), 300)))
    assert abs(found - found.mean()).max() < 8 * stats.median_abs_deviation(found, scale="normal")


def test_continuous_functions_keep_their_plain_derivative():
    def means(a, gradient):
        def fn(z):
            x = z + a
            rounded = x + lax.stop_gradient(jnp.round(x) - x)
            table = jnp.interp(x, jnp.arange(3.0), jnp.array([0, 2, 1.0]))
            return jnp.stack([jnp.where(x > 0, x, jnp.expm1(x)), jnp.hypot(x, 1), table, rounded])

        return mean(fn, Z, gradient=gradient)

    slopes = jax.jit(jax.jacfwd(means), static_argnums=1)
    close(slopes(0.3, "auto"), slopes(0.3, "path"), 1e-5)


def test_the_plain_derivative_can_be_asked_for():
    rho = jax.grad(lambda r: mean(lambda z: digital(r, z), Z, gradient="path"))(0.05)
    close(rho, -np.exp(-0.05) * sf(-0.15), 0.01)


def weighted(m, proposal):
    return js.importance(key(), proposal, N, logpdf=js.Normal(m).log_prob)


def tail(sample):
    return sample.expectation(lambda x: x > 4, self_normalized=False).mean


LOSSES = lambda rate: js.compound(js.Poisson(rate), js.Exponential())  # noqa: E731
REFUSED = {
    "a second derivative of a call": (
        jax.grad(lambda s: mean(lambda z: jnp.maximum(s * jnp.exp(0.2 * z) - 100, 0), Z)),
        100.0,
        "second derivative",
    ),
    "a second derivative of a clipped law": (
        jax.grad(lambda m: mean(lambda x: x, js.clip(js.Normal(m), 0))),
        0.0,
        "second derivative",
    ),
    "a score that moves a step": (
        lambda b: mean(lambda x: x, js.mixture([Z, js.Uniform(0, b)], [1, 1]), gradient="score"),
        2.0,
        "a step of its density",
    ),
    "a score that moves an end": (
        lambda c: mean(lambda x: x, js.GeneralizedPareto(c), gradient="score"),
        -1.0,
        "moves the support",
    ),
    "a law without quantiles": (
        lambda a: mean(lambda x: x > a, LOSSES(2.0)),
        1.0,
        "comparison >.*no ppf",
    ),
    "another library's law": (lambda m: mean(jnp.floor, theirs.Normal(m)), 0.3, "floor.*no ppf"),
    "a proposal that moves": (lambda m: tail(weighted(m, js.Normal(m + 4))), 0.0, "stop_gradient"),
    "a target's edge": (
        lambda a: (
            js.importance(key(), Z, N, pdf=lambda x: (x > a) * jnp.exp(-x * x)).log_normalizer
        ),
        1.0,
        "the target jumps",
    ),
    "a threshold in an expectation": (lambda a: Z.expectation(lambda x: x > a), 1.0, "use cdf"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.thinned(5)
def test_a_biased_gradient_is_refused(name):
    call, at, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        jax.grad(call)(at)


def test_under_jit_a_refusal_is_a_mark():
    call, at, _ = REFUSED["another library's law"]
    value, slope = jax.jit(jax.value_and_grad(call))(at)
    assert np.isfinite(value) and np.isnan(slope)


def test_a_quantile_that_a_jump_crosses_is_marked():
    def median(a):
        e = js.estimate(key(), lambda x, y: y + (x > a), [Z, Z], N, quantiles=[0.5])
        return e.quantiles.value[0]

    with pytest.warns(RuntimeWarning, match="a quantile has a gradient of NaN"):
        assert np.isnan(jax.grad(median)(0.0))


KEPT = {
    "a second derivative of a smooth hinge": (
        jax.grad(lambda m: mean(lambda z: jnp.maximum(z + m, 0) ** 2, Z)),
        0.0,
        1,
    ),
    "a score beside a step that stays": (
        lambda m: mean(
            lambda x: x, js.mixture([js.Normal(m), js.Uniform()], [1, 1]), gradient="score"
        ),
        0.0,
        0.5,
    ),
    "a score where the density fades": (
        lambda c: mean(lambda x: x, js.GeneralizedPareto(c), gradient="score"),
        -0.2,
        1 / 1.2**2,
    ),
    "the rate of a compound law": (lambda r: mean(lambda x: x > 0.0, LOSSES(r)), 1.0, np.exp(-1)),
    "a continuous where of another library's law": (
        lambda m: mean(lambda x: jnp.where(x > 0, x, 0), theirs.Normal(m)),
        0.0,
        0.5,
    ),
    "a proposal that stays": (lambda m: tail(weighted(m, js.Normal(4))), 0.0, pdf(4)),
    "a discrete proposal that moves": (
        lambda r: (
            js.importance(key(), js.Poisson(r + 1), N, logpdf=js.Poisson(r).log_prob)
            .expectation(lambda k: k)
            .mean
        ),
        2.0,
        1,
    ),
    "the shift of a histogram": (
        lambda m: (js.from_histogram([5, 3, 2], [0, 1, 2, 4]) + m).expectation(lambda x: x > 1.4),
        0.0,
        0.3,
    ),
}


@pytest.mark.parametrize("name", KEPT)
@pytest.mark.thinned(5)
def test_an_unbiased_gradient_is_not_refused(name):
    call, at, slope = KEPT[name]
    close(jax.jit(jax.grad(call))(at), slope, 0.03)
