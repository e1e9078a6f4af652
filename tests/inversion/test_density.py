import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxsim as js
from tests.support.keys import key
from tests.support.laws import N, assert_law

INF = np.inf


def bump(x, loc=0.0, scale=1.0):
    return jnp.exp(-0.5 * ((x - loc) / scale) ** 2)


class Mix:
    def __init__(self, *parts):
        self.parts, self.total = parts, sum(w for w, _ in parts)

    def cdf(self, x):
        return sum(w * law.cdf(x) for w, law in self.parts) / self.total

    def sf(self, x):
        return sum(w * law.sf(x) for w, law in self.parts) / self.total


STEPS = np.random.default_rng(0).random(64).astype(np.float32)
# name: (arguments, a reference with cdf and sf)
DENSITIES = {
    "normal": ({"pdf": bump}, stats.norm()),
    "far and narrow": ({"pdf": lambda x: bump(x, 100, 0.1)}, stats.norm(100, 0.1)),
    "very far": ({"pdf": lambda x: bump(x, 1e6, 2)}, stats.norm(1e6, 2)),
    "tiny": ({"pdf": lambda x: bump(x, 0, 1e-8)}, stats.norm(0, 1e-8)),
    "huge": ({"logpdf": lambda x: -0.5 * (x / 1e8 + 3) ** 2}, stats.norm(-3e8, 1e8)),
    "offset log": ({"logpdf": lambda x: -0.5 * x * x - 200}, stats.norm()),
    "two modes": (
        {"pdf": lambda x: bump(x) + bump(x, 20)},
        Mix((1, stats.norm()), (1, stats.norm(20))),
    ),
    "far small mode": (
        {"pdf": lambda x: bump(x) + 1e-3 * bump(x, -3000)},
        Mix((1, stats.norm()), (1e-3, stats.norm(-3000))),
    ),
    "spike": (
        {"pdf": lambda x: bump(x) + 50 * bump(x, 1.25, 1e-3)},
        Mix((1, stats.norm()), (0.05, stats.norm(1.25, 1e-3))),
    ),
    "marked needle": (
        {"pdf": lambda x: bump(x, 0, 100) + 1e4 * bump(x, 77.75, 1e-3), "points": [77.75]},
        Mix((100, stats.norm(0, 100)), (10, stats.norm(77.75, 1e-3))),
    ),
    "pole": ({"pdf": lambda x: x**-0.5, "support": (0, 1)}, stats.powerlaw(0.5)),
    "strong pole": (
        {"pdf": lambda x: x**-0.875 * jnp.exp(-x), "support": (0, INF)},
        stats.gamma(0.125),
    ),
    "two poles": (
        {"pdf": lambda x: 1 / jnp.sqrt(x * (1 - x)), "support": (0, 1)},
        stats.beta(0.5, 0.5),
    ),
    "inner pole": (
        {"pdf": lambda x: abs(x - 2.375) ** -0.5 * jnp.exp(-abs(x - 2.375))},
        stats.dgamma(0.5, 2.375),
    ),
    "jump": ({"pdf": lambda x: jnp.where(x > 0.75, jnp.exp(-x), 0)}, stats.expon(0.75)),
    "gap": (
        {"pdf": lambda x: jnp.where((x < 1) | (x > 2.125), 1.0, 0), "support": (0, 3.125)},
        Mix((1, stats.uniform()), (1, stats.uniform(2.125))),
    ),
    "histogram": (
        {
            "pdf": lambda x: jnp.asarray(STEPS)[jnp.minimum(x * 64, 63).astype(int)],
            "support": (0, 1),
        },
        stats.rv_histogram((STEPS.astype(float), np.linspace(0, 1, 65))),
    ),
    "Cauchy": ({"pdf": lambda x: 1 / (1 + x * x)}, stats.cauchy()),
    "Pareto": ({"pdf": lambda x: x**-1.5, "support": (1, INF)}, stats.pareto(0.5)),
    "overflows far out": (
        {"pdf": lambda x: x**5 * jnp.exp(-x), "support": (0, INF)},
        stats.gamma(6),
    ),
    "overflows near 0": (
        {"pdf": lambda x: x**-4 * jnp.exp(-1 / x), "support": (0, INF)},
        stats.invgamma(3),
    ),
    "SciPy": ({"pdf": stats.gamma(2).pdf, "support": stats.gamma(2).support()}, stats.gamma(2)),
    "SciPy pole": ({"logpdf": stats.beta(3, 0.3).logpdf, "support": (0, 1)}, stats.beta(3, 0.3)),
    "plain Python": ({"pdf": lambda x: math.exp(-abs(x))}, stats.laplace()),
}


def assert_inverts(dist, law, dtype, tails=True):
    """The u-error beyond one float of x, the far tails in relative terms, and monotonicity."""
    assert dist.u_error <= (1e-6 if dtype is np.float32 else 1e-10)
    tail = np.geomspace(1e-9, 1e-2, 4000)
    u = np.sort(np.concatenate([tail, np.linspace(0.01, 0.99, 92_000), 1 - tail]))
    x = np.asarray(dist.ppf(u))
    assert (np.diff(x) >= 0).all() and dist.support[0] <= x[0] and x[-1] <= dist.support[1]
    step = np.maximum(np.spacing(abs(x)), 16 * np.finfo(dtype).tiny).astype(float)
    low, high = x - 1.5 * step, x + 1.5 * step
    miss = np.maximum(law.cdf(low) - u, u - law.cdf(high))
    assert miss.max() <= dist.u_error
    assert (miss / u).max() < 1e-3
    if tails:
        assert (np.maximum(law.sf(high) / (1 - u), (1 - u) / law.sf(low)) < 1.001).all()
    return x


@pytest.mark.parametrize("name", DENSITIES)
def test_awkward_densities(name, dtype):
    arguments, law = DENSITIES[name]
    with jax.numpy_dtype_promotion("standard"):
        dist = js.from_pdf(**arguments)
    assert_inverts(dist, law, dtype, tails=name != "histogram")
    assert name == "histogram" or sum(leaf.nbytes for leaf in jax.tree.leaves(dist)) < 10**6


@pytest.mark.quick
@pytest.mark.parametrize("name", ["normal", "gap", "two poles", "SciPy"])
def test_draws(name):
    arguments, law = DENSITIES[name]
    x = np.asarray(js.from_pdf(**arguments).sample(key(), N))
    assert_law(x, law)
    assert name != "gap" or not ((x > 1) & (x < 2.125)).any()


@pytest.mark.parametrize("pdf", [lambda x: 7 * x * jnp.exp(-x), stats.gamma(2).pdf])
@pytest.mark.unoptimised
def test_other_methods(pdf):
    dist, law, x = js.from_pdf(pdf, support=(0, INF)), stats.gamma(2), np.array([-1, 1e-3, 1, 20])
    np.testing.assert_allclose(dist.log_prob(x), law.logpdf(x), atol=1e-4)
    np.testing.assert_allclose(dist.cdf(x), law.cdf(x), rtol=1e-4)
    np.testing.assert_allclose(dist.sf(x), law.sf(x), rtol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pdf": lambda x: 1 / x, "support": (1, INF)}, "not integrable"),
        ({"pdf": lambda x: 1 / x, "support": (0, 1)}, "not integrable"),
        ({"pdf": lambda x: x**-2.0, "support": (0, 1)}, "not integrable"),
        ({"pdf": lambda x: 1 / abs(x - 0.3), "support": (0, 1)}, "not integrable"),
        ({"pdf": lambda x: 1 / jnp.sqrt(1 + x * x)}, "not integrable"),
        ({"logpdf": lambda x: 0.0}, "not integrable"),
        ({"pdf": lambda x: x**-1.05, "support": (1, INF)}, "cannot be reached"),
        ({"pdf": jnp.sin, "support": (0, 5)}, "negative"),
        ({"pdf": lambda x: -bump(x)}, "negative"),
        ({"pdf": lambda x: bump(x) - 0.1 * bump(x, 50)}, "negative"),
        ({"pdf": lambda x: jnp.sqrt(x) * jnp.exp(-x)}, "NaN"),
        ({"pdf": lambda x: x * np.nan}, "NaN"),
        ({"pdf": lambda x: 0 * x}, "zero wherever"),
        ({"pdf": lambda x: 1e-35 * bump(x)}, "underflows"),
        ({"logpdf": lambda x: -0.5 * x * x - 1e6}, "cannot be reached"),
        ({"pdf": bump, "u_error": 1e-9}, "cannot be reached"),
        ({"pdf": bump, "support": (1, 1)}, "empty"),
        ({}, "exactly one"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.from_pdf(**arguments)


@pytest.mark.unoptimised
def test_traced_parameters():
    def build(a):
        return js.from_pdf(logpdf=lambda x: (a - 1) * jnp.log(x) - x, support=(0, INF))

    error, dists = jax.jit(checkify.checkify(jax.vmap(build)))(jnp.array([0.5, 30.0, -1.0]))
    assert "not integrable" in error.get()
    for i, a in enumerate([0.5, 30.0]):
        assert_inverts(jax.tree.map(lambda v, i=i: v[i], dists), stats.gamma(a), np.float32)
    x = dists.sample(key(), 10**4)
    assert_law(x[:, 1], stats.gamma(30))
    assert np.isnan(x[:, 2]).all()


@pytest.mark.unoptimised
def test_draws_are_differentiable():
    def draws(p):
        a, start = p
        pdf = lambda x: (x - start) ** (a - 1) * jnp.exp(start - x)  # noqa: E731
        return js.from_pdf(pdf, support=(start, INF)).sample(key(), 1000)

    point = jnp.array([2.5, 1.0])
    x, back = jax.jit(lambda p: jax.vjp(draws, p))(point)
    u = stats.gamma(2.5).cdf(np.asarray(x, float) - 1)
    want = (stats.gamma(2.501).ppf(u) - stats.gamma(2.499).ppf(u)) / 2e-3
    np.testing.assert_allclose(
        jax.jit(lambda b: b(jnp.full(1000, 1e-3)))(back)[0], [want.mean(), 1], 1e-3
    )


@pytest.mark.unoptimised
def test_truncation_refuses_what_the_table_cannot_resolve():
    dist = js.from_pdf(bump)
    np.testing.assert_allclose(
        js.truncate(dist, 5).ppf(0.5), stats.truncnorm(5, INF).median(), 1e-5
    )
    with pytest.raises(ValueError, match="as its support"):
        js.truncate(dist, 10)


CDFS = {
    "logistic": ({"cdf": lambda x: jnp.exp(x) / (1 + jnp.exp(x))}, stats.logistic()),
    "far": ({"cdf": stats.norm(1e4, 3).cdf}, stats.norm(1e4, 3)),
    "root": ({"cdf": jnp.sqrt, "support": (0, 1)}, stats.powerlaw(0.5)),
    "flat": (
        {"cdf": lambda x: (jnp.clip(x, 0, 1) + jnp.clip(x - 3, 0, 1)) / 2},
        Mix((1, stats.uniform()), (1, stats.uniform(3))),
    ),
    "steps": ({"cdf": stats.poisson(30).cdf, "support": (0, INF)}, stats.poisson(30)),
}


@pytest.mark.parametrize("name", CDFS)
def test_from_cdf(name, dtype):
    arguments, law = CDFS[name]
    x = assert_inverts(js.from_cdf(**arguments), law, dtype, tails=False)
    assert name != "steps" or (x == x.round()).all()


def test_an_atom_on_the_lower_end():
    dist = js.from_cdf(lambda x: jnp.where(x < 0, 0, 1 - 0.7 * jnp.exp(-x)), support=(0, INF))
    assert abs((dist.sample(key(), N) == 0).mean() - 0.3) < 0.003 and abs(dist.cdf(0) - 0.3) < 1e-6
    with pytest.raises(NotImplementedError, match="from_pdf"):
        dist.log_prob(1)


@pytest.mark.unoptimised
def test_from_cdf_is_differentiable():
    gradient = jax.jit(
        jax.grad(lambda r: js.from_cdf(lambda x: -jnp.expm1(-r * x), support=(0, INF)).ppf(0.6))
    )(2.0)
    np.testing.assert_allclose(gradient, np.log(0.4) / 4, 1e-3)


@pytest.mark.parametrize(
    ("cdf", "support", "message"),
    [
        (lambda x: x + 0.3 * jnp.sin(2 * np.pi * x), (0, 1), "falls"),
        (lambda x: x / 2, (0, 1), "not from 0 to 1"),
        (stats.norm.cdf, (0, INF), "not from 0 to 1"),
        (lambda x: jnp.where(abs(x - 0.5) < 0.1, np.nan, x), (0, 1), "NaN"),
    ],
)
def test_bad_cdfs(cdf, support, message):
    with pytest.raises(ValueError, match=message):
        js.from_cdf(cdf, support=support)
