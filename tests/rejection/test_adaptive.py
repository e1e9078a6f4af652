import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from tests.support.keys import key
from tests.support.laws import N, assert_law

INF = np.inf
CONCAVE = {
    "far and narrow": ({"pdf": lambda x: jnp.exp(-50 * (x - 100) ** 2)}, stats.norm(100, 0.1)),
    "tiny": ({"logpdf": lambda x: -abs(x * 1e8)}, stats.laplace(0, 1e-8)),
    "Cauchy": ({"pdf": lambda x: 1 / (1 + x * x)}, stats.cauchy()),
    "mode on an end": ({"logpdf": lambda x: -x, "support": (3, INF)}, stats.expon(3)),
    "far tail": ({"logpdf": lambda x: -x * x / 2, "support": (38, INF)}, stats.truncnorm(38, INF)),
    "flat": ({"pdf": lambda x: jnp.where(abs(x) <= 2, 1.0, 0)}, stats.uniform(-2, 4)),
    "steep ends": (
        {"pdf": lambda x: x**0.1 * (1 - x) ** 0.5, "support": (0, 1)},
        stats.beta(1.1, 1.5),
    ),
    "lognormal": (
        {"logpdf": lambda x: -jnp.log(x) - jnp.log(x) ** 2 / 2, "support": (0, INF)},
        stats.lognorm(1),
    ),
}


def assert_draws(arguments, law, key):
    x, info = js.adaptive_rejection(**arguments).sample_with_info(key, N)
    assert info.acceptance_rate > 0.98
    assert_law(x, law)


@pytest.mark.parametrize("name", CONCAVE)
@pytest.mark.thinned(3)
def test_law(name):
    assert_draws(*CONCAVE[name], key())


def test_law_in_float64():
    with jax.enable_x64():
        assert_draws(
            {"logpdf": lambda x: 4e5 * jnp.log(x) - x, "support": (0, INF)},
            stats.gamma(4e5 + 1),
            key(),
        )


@pytest.mark.unoptimised
def test_one_draw_for_each_of_many_densities():
    def draw(key, a):
        return js.adaptive_rejection(
            logpdf=lambda x: (a - 1) * jnp.log(x) - x, support=(0, INF)
        ).sample(key)

    a = np.append(np.geomspace(1, 1000, 4000), 0.5).astype(np.float32)
    x = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(key(), a.size), a))
    assert_law(stats.gamma(a[:-1]).cdf(x[:-1]), stats.uniform())
    assert np.isnan(x[-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pdf": lambda x: jnp.exp(-x * x) + jnp.exp(-((x - 3) ** 2))}, "from_pdf"),
        ({"pdf": lambda x: jnp.exp(-x * x) + 0.1 * jnp.exp(-((x - 3000) ** 2))}, "from_pdf"),
        ({"pdf": lambda x: (1 + x * x) ** -0.75}, "from_pdf"),
        ({"pdf": lambda x: x**-0.5, "support": (0, 1)}, "from_pdf"),
        ({"pdf": lambda x: 0.1 + x * x, "support": (-1, 1)}, "from_pdf"),
        ({"logpdf": lambda x: 0 * x}, "from_pdf"),
        ({"logpdf": lambda x: jnp.log(x) - x}, "NaN"),
        ({"pdf": lambda x: 0 * x}, "zero wherever"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.adaptive_rejection(**arguments)


@pytest.mark.parametrize(
    ("logpdf", "support", "cdf"),
    [
        (lambda x: -x - jnp.exp(-x), (-INF, INF), stats.gumbel_r.cdf),
        (
            lambda t: 490 * t - 500 * jnp.log(1 + jnp.exp(t)),
            (-INF, INF),
            lambda t: stats.beta(490, 10).cdf(special.expit(t)),
        ),
        (lambda x: jax.scipy.stats.beta.logpdf(x, 3e3, 7e3), (0, 1), stats.beta(3e3, 7e3).cdf),
    ],
    ids=["gumbel", "logit", "beta"],
)
@pytest.mark.unoptimised
@pytest.mark.thinned(3)
def test_rounding_is_not_taken_for_curvature(logpdf, support, cdf):
    x, info = js.adaptive_rejection(logpdf=logpdf, support=support).sample_with_info(key(), 10**5)
    assert_law(x, cdf)
    assert info.acceptance_rate > 0.97


def test_noisy_posteriors_under_vmap():
    def draw(key, a):
        return js.adaptive_rejection(
            logpdf=lambda x: jax.scipy.stats.gamma.logpdf(x, a), support=(0, INF)
        ).sample(key)

    a = np.geomspace(30, 1e4, 2000).astype(np.float32)
    x = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(key(), a.size), a))
    assert_law(stats.gamma(a).cdf(x), stats.uniform())
