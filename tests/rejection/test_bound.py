import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as pyro
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import jaxsim as js
from tests.support.keys import key
from tests.support.laws import assert_law

pytestmark = pytest.mark.unoptimised

ROOT_2PI = np.sqrt(2 * np.pi)
P = jnp.array([0.11, 0.12, 0.09, 0.08, 0.12, 0.1, 0.09, 0.0, 0.19, 0.1])
POSITIVE = (0, np.inf)


def bump(x, loc=0.0, scale=1.0):
    return jnp.exp(-0.5 * ((x - loc) / scale) ** 2)


def poisson(lam):
    return lambda k: (k := k.astype(float)) * np.log(lam).item() - lam - gammaln(k + 1)


# name: (arguments, the true bound)
BOUNDS = {
    "box": lambda: ({"pdf": lambda x: 20 * x * (1 - x) ** 3, "support": (0, 1)}, 135 / 64),
    "at an end": lambda: ({"pdf": lambda x: x**30, "support": (0, 1)}, 1),
    "narrow peak": lambda: (
        {"pdf": lambda x: 1 + 9 * bump(x, 0.7123, 2e-5), "support": (0, 1)},
        10,
    ),
    "at a jump": lambda: (
        {"pdf": lambda x: jnp.where(x < 0.3, x**20 / 0.3**20, 0.5), "support": (0, 1)},
        1,
    ),
    "gamma": lambda: (
        {
            "pdf": lambda x: 2 * jnp.sqrt(x / np.pi) * jnp.exp(-x),
            "proposal": js.Exponential(scale=1.5),
        },
        1.257317,
    ),
    "normal under Cauchy": lambda: (
        {"pdf": bump, "proposal": js.StudentT(1)},
        2 * np.pi / np.e**0.5,
    ),
    "equal tails": lambda: ({"logpdf": lambda x: -x * x / 2, "proposal": js.Normal()}, ROOT_2PI),
    "at infinity": lambda: (
        {
            "pdf": lambda x: x / (1 + x) * jnp.exp(-x),
            "proposal": js.Exponential(),
            "support": POSITIVE,
        },
        1,
    ),
    "shared pole": lambda: ({"pdf": lambda x: (1 - x) / jnp.sqrt(x), "proposal": js.Power(0.5)}, 2),
    "far and narrow": lambda: (
        {"pdf": lambda x: bump(x, 1e3, 0.01), "proposal": js.Normal(1e3, 0.02)},
        0.02 * ROOT_2PI,
    ),
    "table": lambda: ({"pdf": lambda k: P[k], "proposal": js.discrete([1] * 10)}, 1.9),
    "counts": lambda: (
        {"logpdf": poisson(4), "proposal": js.NegativeBinomial(1, 0.2)},
        max(stats.poisson(4).pmf(k) / (0.2 * 0.8**k) for k in range(20)),
    ),
}


@pytest.mark.parametrize("name", BOUNDS)
def test_found_bounds(name):
    arguments, true = BOUNDS[name]()
    assert true <= np.exp(js.rejection(**arguments).log_bound) <= 1.02 * true


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"pdf": lambda x: 1 / (1 + x * x), "proposal": js.Normal()}, "heavier tails"),
        (lambda: {"pdf": lambda x: bump(x, 0, 1.02), "proposal": js.Normal()}, "heavier tails"),
        (
            lambda: {"logpdf": lambda x: 0.1 * jnp.log(x) - x, "proposal": js.Exponential()},
            "heavier tails",
        ),
        (
            lambda: {"pdf": lambda x: jnp.sqrt(x) * jnp.exp(-x), "proposal": js.Exponential()},
            "heavier tails",
        ),
        (lambda: {"pdf": lambda x: 1 / (1 + x * x), "proposal": js.StudentT(1.5)}, "heavier tails"),
        (lambda: {"logpdf": poisson(5), "proposal": js.Poisson(4)}, "heavier tails"),
        (lambda: {"pdf": lambda x: x**-0.5, "support": (0, 1)}, "pole"),
        (lambda: {"pdf": lambda x: abs(x * x - 0.5) ** -0.3, "support": (0, 1)}, "pole"),
        (lambda: {"pdf": lambda x: jnp.where(x > 0, -jnp.log(x), 0), "support": (0, 1)}, "pole"),
        (lambda: {"pdf": bump, "proposal": js.Exponential()}, "proposal has none"),
        (lambda: {"pdf": lambda k: P[k], "proposal": js.discrete([1] * 9)}, "proposal has none"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=f"{message}.*from_pdf.*Metropolis"):
        js.rejection(**arguments())


def test_each_member_of_a_batch_gets_its_own_bound():
    def draw(a):
        r = js.rejection(lambda x: a * x ** (a - 1), support=(0, 1))
        return r.log_bound, *r.sample_with_info(key(), 10**5)

    log_bound, x, info = jax.jit(jax.vmap(draw))(jnp.array([2.0, 20.0, 0.5]))
    np.testing.assert_allclose(np.exp(log_bound), [2.002, 20.02, np.nan], 1e-3)
    assert_law(x[1], stats.powerlaw(20))
    assert_law(info.trials[1], stats.geom(np.exp(-float(log_bound[1]))))
    assert np.isnan(x[2]).all()


def test_a_disc_from_a_square():
    def disc(x):
        return x @ x < 1

    for arguments in (
        {"support": ([-1, -1], [1, 1]), "bound": 1},
        {"support": ([-1, -1], [1, 1])},
        {"proposal": js.Uniform([-1, -1], 1), "bound": 4},
    ):
        x = np.asarray(js.rejection(disc, **arguments).sample(key(), 10**5))
        assert x.shape == (10**5, 2)
        assert_law((x * x).sum(1), stats.uniform())
    with pytest.raises(ValueError, match="pass bound="):
        js.rejection(disc, proposal=js.Uniform([-1, -1], 1))


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def test_proposals_from_other_libraries():
    def ordered(x):
        return jnp.where(x[0] < x[1], -x @ x / 2, -np.inf)

    for proposal in (
        pyro.MultivariateNormal(jnp.zeros(2), jnp.eye(2)),
        distrax.MultivariateNormalDiag(jnp.zeros(2)),
    ):
        x = js.rejection(logpdf=ordered, proposal=proposal, bound=2 * np.pi).sample(key(), 10**5)
        assert_law(x[:, 1] - x[:, 0], stats.halfnorm(scale=2**0.5))
    found = js.rejection(bump, proposal=distrax.Laplace(0.0, 1.0)).log_bound
    assert 0 <= found - np.log(2 * np.e**0.5) < 0.02
    with pytest.raises(ValueError, match="proposal has none"):
        js.rejection(bump, proposal=pyro.Exponential(1.0))
    # Unvalidated, its log_prob is finite below 0.
    with pytest.raises(ValueError, match="proposal has none"):
        js.rejection(bump, proposal=pyro.Exponential(1.0, validate_args=False))
