import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from tests.support.cases import slow
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised


def bumps(x, place, width):
    return jnp.logaddexp(-x * x / 2, -(((x - place) / width) ** 2) / 2 - jnp.log(width))


def test_it_is_right_or_it_says_so():
    def check(place, width, centre, scale):
        dist = js.from_pdf(logpdf=lambda x: bumps(x, place, width), near=(centre, scale))
        return dist.ppf(jnp.asarray(levels))

    levels, rng = np.linspace(0.01, 0.99, 50), np.random.default_rng(0)
    place = np.append(np.zeros(40), rng.uniform(-1, 1, 360) * 10 ** rng.uniform(0, 2.3, 360))
    width = np.append(np.ones(40), 10 ** rng.uniform(-0.7, 0.5, 360))
    scale = 10 ** rng.uniform(-0.5, 0.5, 400)
    x = np.asarray(
        jax.jit(jax.vmap(check))(place, width, scale * rng.uniform(-20, 20, 400), scale), float
    )
    u = (stats.norm.cdf(x) + stats.norm.cdf(x, place[:, None], width[:, None])) / 2
    marked = np.isnan(x).all(1)
    assert not marked[:40].any() and marked.any()
    assert abs(u - levels)[~marked].max() < 3e-6


@pytest.mark.parametrize(
    ("logpdf", "near", "message"),
    [
        (lambda x: -x * x / 2, (500, 1), "leaves mass outside"),
        (lambda x: -abs(x - 1) - x * x - jnp.where(x > 0.3, 3.0, 0.0), (0, 1), "cannot be reached"),
        (lambda x: jnp.log(x) - x, (1, 1), "pass its support"),
        (lambda x: -x * x, (0, -1), "scale"),
        (lambda x: -x * x, 0, "two numbers"),
    ],
)
def test_refusals(logpdf, near, message):
    with pytest.raises(ValueError, match=message):
        js.from_pdf(logpdf=logpdf, near=near)


@pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="the target is for the newest XLA; 0.8.2 needs 20.4 kB"
)
@pytest.mark.parametrize(
    ("support", "near"),
    [slow((-np.inf, np.inf), (0, 1), id="line"), pytest.param((0, np.inf), (1, 1), id="half")],
)
def test_memory_of_a_density_in_every_slot(support, near):
    def draw(a, key):
        return js.from_pdf(logpdf=lambda x: -a * x**4 - x * x, support=support, near=near).sample(
            key
        )

    total = jax.jit(jax.grad(lambda a, keys: jax.vmap(draw)(a, keys).sum()))
    compiled = total.lower(jnp.ones(10**4), jax.random.split(key(), 10**4)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20e3 * 10**4


@pytest.mark.parametrize("near", [(1, 1), slow(None)])
def test_a_zero_of_the_density_sends_back_no_nan(near):
    def logs(a):
        law = js.from_pdf(logpdf=lambda x: (a - 1) * jnp.log(x) - x, support=(0, np.inf), near=near)
        return law.log_prob([0.0, 1.0])

    np.testing.assert_allclose(jax.jit(jax.jacrev(logs))(2.5), [0, -special.digamma(2.5)], 1e-4)
