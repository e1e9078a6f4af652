import chex
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.support.cases import float64_is_slow
from tests.support.keys import key
from tests.support.laws import assert_law

SHAPES = [1e-3, 0.1, 0.5, 1, 1.7, 3, 20, 500, 1e4, 1e7]
BETAS = np.array(
    [
        (2, 4),
        (0.5, 0.5),
        (1, 1),
        (0.05, 3),
        (1e-3, 1e-3),
        (30, 0.7),
        (0.3, 1e6),
        (3, 1e5),
        (200, 300),
        (1e5, 3e5),
    ]
).T
# name: (a batch of ours, SciPy's twin)
CONTINUOUS = {
    "Uniform": (js.Uniform, lambda a, b: stats.uniform(a, b - a), [0, -3], [1, 7]),
    "Normal": (js.Normal, stats.norm, [0, 3], [1, 0.01]),
    "Power": (js.Power, stats.powerlaw, [1.5, 1, 30]),
    "Exponential": (lambda r: js.Exponential(rate=r), lambda r: stats.expon(scale=1 / r), [1, 250]),
    "Weibull": (
        lambda k, s: js.Weibull(k, scale=s),
        lambda k, s: stats.weibull_min(k, scale=s),
        [0.5, 1, 7],
        [2, 1, 1e-3],
    ),
    "Gamma": (lambda a: js.Gamma(a, rate=4), lambda a: stats.gamma(a, scale=0.25), SHAPES[:-1]),
    "ChiSquare": (js.ChiSquare, stats.chi2, [1, 2, 1000]),
    "Beta": (js.Beta, stats.beta, *BETAS),
    "StudentT": (js.StudentT, stats.t, [0.5, 1, 2, 5, 100, 1e6]),
}
DISCRETE = {
    "Poisson": (js.Poisson, stats.poisson, [1e-3, 1, 4, 90, 1000, 3e4]),
    "Binomial": (
        js.Binomial,
        stats.binom,
        [4, 1, 1000, 10**5, 10**8],
        [0.625, 0.3, 0.3, 0.999, 1e-7],
    ),
    "Geometric": (js.Geometric, stats.geom, [0.83, 0.11, 0.003]),
    "NegativeBinomial": (js.NegativeBinomial, stats.nbinom, [3, 0.05, 400], [0.3, 0.51, 0.2]),
}
LEVELS = np.array([1e-30, 1e-20, 1e-12, 1e-6, 1e-3, 0.03, 0.2, 0.37, 0.5 - 2**-13])[:, None]


def pair(name, dtype):
    ours, theirs, *parameters = {**CONTINUOUS, **DISCRETE}[name]
    parameters = [np.array(p, dtype).astype(np.float64) for p in parameters]
    return ours(*parameters), theirs(*parameters), parameters


def tolerance(dtype):
    return 1e-4 if dtype is np.float32 else 1e-11


def exact_tail(name, parameters, x, upper):
    """A tail probability and the density, by mpmath."""
    if name in ("Gamma", "ChiSquare"):
        a, rate = (parameters[0], 4) if name == "Gamma" else (parameters[0] / 2, mp.mpf(0.5))
        z = x * rate
        tail = mp.gammainc(a, z, mp.inf, regularized=True)
        return tail if upper else 1 - tail, rate * mp.exp((a - 1) * mp.log(z) - z - mp.loggamma(a))
    if name == "StudentT":
        (df,) = parameters
        tail, _ = exact_tail("Beta", (df / 2, mp.mpf(0.5)), df / (df + x * x), False)
        return tail / 2, (1 + x * x / df) ** (-(df + 1) / 2) / mp.sqrt(df) / mp.beta(df / 2, 0.5)
    a, b = parameters
    density = x ** (a - 1) * (1 - x) ** (b - 1) / mp.beta(a, b)
    if x > 0.5:
        a, b, x, upper = b, a, 1 - x, not upper
    term = total = mp.mpf(1)
    for n in range(10**6):  # the hypergeometric series, whose terms are all positive
        term *= (a + b + n) * x / (a + 1 + n)
        total += term
        if term < total * mp.mpf(10) ** -55:
            break
    tail = total * x * (1 - x) * density / a
    return 1 - tail if upper else tail, density


@mp.workdps(80)
@pytest.mark.parametrize("name", CONTINUOUS)
@float64_is_slow
def test_continuous_methods(name, dtype):
    dist, law, parameters = pair(name, dtype)
    info, rtol = np.finfo(dtype), tolerance(dtype)
    for upper, inverse, tail in (False, "ppf", "cdf"), (True, "isf", "sf"):
        x = np.asarray(getattr(dist, inverse)(LEVELS))
        want = getattr(law, inverse)(LEVELS)
        assert not np.isnan(x).any()
        usable = (abs(want) > 1e3 * info.tiny) & (abs(want) < info.max / 1e3)
        np.testing.assert_allclose(x[usable], want[usable], rtol=max(rtol, 1e-5))
        usable &= (x > law.support()[0]) & (x < law.support()[1])
        wide = x.astype(np.float64)
        if name in ("Gamma", "ChiSquare", "Beta", "StudentT"):
            for i, j in np.argwhere(usable):
                point = mp.mpf(wide[i, j])
                p, density = exact_tail(name, [mp.mpf(v[j]) for v in parameters], point, upper)
                miss = abs(mp.log(p / LEVELS[i, 0])) * p / density
                assert miss <= rtol * abs(point), (upper, i, j)
        else:
            np.testing.assert_allclose(x[usable], want[usable], rtol=rtol)
        # SciPy is the looser of the two here, and a float32 x is itself rounded.
        loose = 1e-3 if dtype is np.float32 else 1e-7
        usable &= abs(law.support()[1] - wide) > 1e-8
        assert usable.mean() > 0.4
        np.testing.assert_allclose(
            np.asarray(getattr(dist, tail)(x))[usable], getattr(law, tail)(wide)[usable], rtol=loose
        )
        np.testing.assert_allclose(
            np.asarray(dist.log_prob(x))[usable], law.logpdf(wide)[usable], atol=loose
        )


@pytest.mark.parametrize("name", DISCRETE)
@float64_is_slow
def test_discrete_methods(name, dtype):
    dist, law, _ = pair(name, dtype)
    k, j = np.asarray(dist.ppf(LEVELS)), np.asarray(dist.isf(LEVELS))
    assert (law.cdf(k) >= LEVELS).all() and (law.cdf(k - 1) < LEVELS).all()
    assert (law.sf(j) <= LEVELS).all() and (law.sf(j - 1) > LEVELS).all()
    rtol = 1e-4 if dtype is np.float32 else 1e-8
    np.testing.assert_allclose(dist.cdf(k), law.cdf(k), rtol=rtol)
    np.testing.assert_allclose(dist.sf(j), law.sf(j), rtol=rtol, atol=1e-37)
    np.testing.assert_allclose(dist.log_prob(j), np.log(law.pmf(j)), atol=rtol)
    np.testing.assert_array_equal(dist.ppf(dist.cdf(k)), k)


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
@pytest.mark.unoptimised
def test_batched_draws_and_edges(name):
    dist, law, parameters = pair(name, np.float32)
    x = dist.sample(key(), (10**5,))
    chex.assert_shape(x, (10**5, len(parameters[0])))
    for j in 0, -1:
        assert_law(x[:, j], {**CONTINUOUS, **DISCRETE}[name][1](*(p[j] for p in parameters)))
    edges = np.array([-np.inf, -1.5, 0, 0.5, 1, 1.25, 2, np.inf, np.nan])[:, None]
    np.testing.assert_allclose(dist.cdf(edges), law.cdf(edges), atol=1e-5)
    want = law.logpmf(edges[:-2]) if dist.is_discrete else law.logpdf(edges[:-2])
    np.testing.assert_allclose(dist.log_prob(edges)[:-2], want, rtol=1e-4, atol=1e-5)


@pytest.mark.quick
@pytest.mark.unoptimised
def test_known_far_quantiles():
    np.testing.assert_allclose(js.Gamma(2).ppf(1e-30), 1.414214e-15, 1e-5)
    np.testing.assert_allclose(js.Gamma(0.5).isf(1e-30), 66.39995, 1e-5)
    assert js.Poisson(1000).ppf(1e-12) == 786


@pytest.mark.unoptimised
def test_quantiles_of_counts_beyond_float32():
    u = np.array([1e-6, 0.3, 0.9])
    np.testing.assert_array_equal(js.Poisson(1e8).ppf(u), stats.poisson(1e8).ppf(u))
    np.testing.assert_array_equal(
        js.Binomial(10**8 + 1, 0.75).ppf(u), stats.binom(10**8 + 1, 0.75).ppf(u)
    )


@pytest.mark.unoptimised
def test_degenerate_counts():
    dist = js.Binomial([5, 5, 0], [0, 1, 0.3])
    assert dist.ppf(0.3).tolist() == [0, 5, 0]
    assert np.exp(dist.log_prob([0, 5, 0])).tolist() == [1, 1, 1]
    assert js.Poisson(0).log_prob([0, 1]).tolist() == [0, -np.inf]


@pytest.mark.quick
@pytest.mark.unoptimised
def test_moments_on_each_side_of_where_they_end():
    student, pareto = js.StudentT([1, 1.5, 2, 2.5], 3), js.Pareto([1, 1.5, 2, 2.5])
    excess = js.GeneralizedPareto([1, 0.75, 0.5, 0.25])
    np.testing.assert_allclose(student.mean(), [np.nan, 3, 3, 3])
    np.testing.assert_allclose(student.variance(), [np.nan, np.inf, np.inf, 5], 1e-6)
    np.testing.assert_allclose(pareto.mean(), [np.inf, 3, 2, 5 / 3], 1e-6)
    np.testing.assert_allclose(pareto.variance()[1:], [np.inf, np.inf, 20 / 9], 1e-6)
    np.testing.assert_allclose(excess.mean(), [np.inf, 4, 2, 4 / 3], 1e-6)
    np.testing.assert_allclose(excess.variance()[1:], [np.inf, np.inf, 32 / 9], 1e-6)


def test_textbook_inverses():
    u = np.array([0.1, 0.7])
    np.testing.assert_allclose(js.Power(3).ppf(u), u ** (1 / 3), 1e-6)
    alpha, beta = 0.3, 2.5
    x = np.asarray(js.Weibull(beta, scale=alpha ** (-1 / beta)).ppf(u))
    np.testing.assert_allclose(1 - np.exp(-alpha * x**beta), u, 1e-5)


@pytest.mark.parametrize(
    ("ours", "theirs", "point"),
    [
        (js.Gamma, stats.gamma, [0.7]),
        (js.Beta, stats.beta, [2.5, 7.0]),
        (js.StudentT, stats.t, [3.0, 1.0, 2.0]),
    ],
)
@pytest.mark.unoptimised
@pytest.mark.thinned(3)
def test_quantile_gradients(ours, theirs, point):
    u = np.array([1e-6, 0.2, 0.5, 0.9])
    gradient = jax.jit(jax.vmap(jax.grad(lambda p, u: ours(*p).ppf(u), (0, 1)), (None, 0)))
    by_parameters, by_u = gradient(jnp.array(point), u)
    np.testing.assert_allclose(by_u, 1 / theirs(*point).pdf(theirs(*point).ppf(u)), 1e-3)
    for i, h in enumerate(1e-5 * np.eye(len(point))):
        want = (theirs(*(point + h)).ppf(u) - theirs(*(point - h)).ppf(u)) / 2e-5
        np.testing.assert_allclose(
            by_parameters[:, i], want, rtol=1e-3, atol=1e-5 * abs(want).max()
        )


@pytest.mark.quick
def test_bad_input():
    for build, message in [
        (lambda: js.Normal(0, jnp.array(-1.0)), "scale must be positive.*-1"),
        (lambda: js.Uniform(2, 2), "low must be below high"),
        (lambda: js.Gamma(1, rate=1, scale=1), "at most one"),
        (lambda: js.Beta([1, 2], [1, 2, 3]), "broadcast"),
        (lambda: js.Normal().ppf(1.5), r"u must be in \[0, 1\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
    x = jax.jit(lambda s: js.Normal(0, s).ppf(jnp.array([0.5, 0.5, 2.0])))(
        jnp.array([1.0, -1.0, 1.0])
    )
    np.testing.assert_array_equal(x, [0, np.nan, np.nan])


def test_pytree_and_repr():
    dist = jax.vmap(lambda a: js.Gamma(a, rate=2))(jnp.array([1.0, 2.0]))
    assert dist.batch_shape == (2,)
    assert repr(dist) == "Gamma(concentration=[1., 2.], rate=[2., 2.])"
    with pytest.raises(AttributeError, match="immutable"):
        dist.concentration = 3
