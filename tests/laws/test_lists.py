"""Lists of distributions, which are stacked by family, against their members one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._jax.walker import equations
from jaxsim._laws.protocol import families
from tests.support.keys import key
from tests.support.laws import assert_counts, assert_mean

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

# Ours and SciPy's, from a parameter.
KINDS = [
    (js.Gamma, stats.gamma),
    (lambda t: js.Normal(t, 2), lambda t: stats.norm(t, 2)),
    (lambda t: js.truncate(js.Normal(), t - 1, 9), lambda t: stats.truncnorm(t - 1, 9)),
    (
        lambda t: js.transform(js.Normal(), lambda z: t * jnp.exp(z)),
        lambda t: stats.lognorm(1, 0, t),
    ),
    (js.Poisson, stats.poisson),
]


def listed(count, kinds=KINDS):
    """Families in turn, and one distribution that has none."""
    values = 1 + np.arange(count) / count
    pairs = [[build(float(t)) for build in kinds[i % len(kinds)]] for i, t in enumerate(values)]
    ours, theirs = zip(*pairs, (js.Uniform(), stats.uniform()), strict=True)
    return list(ours), theirs


@pytest.mark.quick
def test_a_list_is_grouped_by_structure_shape_and_dtype():
    laws = [js.Normal(), js.Gamma(2), js.Normal(1), js.Normal([0, 1]), js.Normal(2), js.Gamma(3)]
    grouped = families.Families.of(laws)
    assert grouped.positions == ((0, 2, 4), (1,), (3,), (5,))
    assert grouped.map(lambda law: law._mean().sum()).tolist() == [0, 2, 1, 1, 2, 3]


@pytest.mark.parametrize("points", [5, 2500], ids=["mapped", "scanned"])
@pytest.mark.thinned(2)
def test_a_mixture_of_families(points):
    laws, twins = listed(45)
    weights = np.arange(46) / np.arange(46).sum()
    law, x = js.mixture(laws, weights), np.linspace(-1, 7, points)

    def cdf(x):
        return weights @ [twin.cdf(x) for twin in twins]

    close(law.cdf(x), cdf(x), 2e-5)
    if points > 5:
        edges = np.array([-np.inf, 0, 0.5, 1, 2, 3.5, 6, np.inf])
        cells = np.searchsorted(edges, law.sample(key(), 10**5)) - 1
        assert_counts(np.bincount(cells), np.diff(cdf(edges)))
        return
    mean = weights @ [twin.mean() for twin in twins]
    close(law.mean(), mean, 1e-5)
    close(law.variance(), weights @ [twin.moment(2) for twin in twins] - mean**2, 1e-4)
    close(law.ppf(cdf(np.array([0.4, 2.5]))), [0.4, 2.5], 1e-4)
    assert law.ppf(cdf(2.0) - 0.01) == 2 and law.support == (-np.inf, np.inf)


def test_gradients_reach_each_member_of_a_batched_mixture():
    def build(shifts, weights):
        return js.mixture([js.Normal(s + jnp.array([0.0, 1.0])) for s in shifts], weights)

    shifts, weights = jnp.arange(9.0), jnp.arange(1.0, 10)
    means = jax.jacrev(lambda s: build(s, weights).sample(key(), 20_000).mean(0))(shifts)
    close(means, [weights / 45] * 2, atol=0.012)
    slopes = jax.grad(lambda s: build(s, weights).cdf(3)[1])(shifts)
    close(slopes, -weights / 45 * stats.norm.pdf(2 - shifts), 1e-4)


def test_a_joint_keeps_the_order_of_its_list():
    laws, twins = listed(15)
    law, u = js.joint(laws), np.linspace(0.1, 0.9, 16)
    assert law.marginals[7] is laws[7]
    close(law.from_uniform(u), [t.ppf(v) for t, v in zip(twins, u, strict=True)], 1e-4)
    close(law.support[0], [t.support()[0] for t in twins])


@pytest.mark.parametrize(
    ("method", "n"),
    [("iid", 999), ("iid", 9999), ("antithetic", 4000), ("stratified", 999), ("sobol", 4096)],
)
@pytest.mark.thinned(5)
def test_an_estimate_gives_each_argument_its_own_variable(method, n, monkeypatch):
    laws, twins = listed(6, KINDS[1::3])

    def run():
        def values(*x):
            x = jnp.stack([v.astype(float) for v in x])
            return x, (x[0] - twins[0].mean().item()) * (x[2] - twins[2].mean().item())

        return js.estimate(key(), values, laws, n, method=method)

    e = run()
    assert (abs(e.mean[0] - np.array([t.mean() for t in twins])) < 6 * e.stderr[0] + 1e-5).all()
    assert abs(e.mean[1]) < 5 * e.stderr[1]
    # Static fields decide the families, and those can differ under `jit`. The draws must not.
    grouped = families.Families.of
    monkeypatch.setattr(families.Families, "of", lambda members: grouped(members, 99))
    close(run().mean[0], e.mean[0], 1e-5)


def test_a_sensitivity_through_a_family_with_a_jump_and_scores():
    def variables(p):
        return [*(js.Normal(m) for m in p[:4]), *(js.Poisson(m) for m in p[4:])]

    def value(_, *x):
        return (sum(x[:4]) > 5).astype(float) + (x[4] + 2 * x[6]).astype(float)

    s = js.sensitivity(key(), value, variables, 10**5, params=np.ones(7))
    expected = np.array([*[stats.norm(4, 2).pdf(5)] * 4, 1, 0, 2])
    assert (abs(s.gradient.mean - expected) < 5 * s.gradient.stderr).all()
    assert (s.gradient.stderr < 0.03).all()


def test_a_rare_event_of_a_family():
    laws = [js.Normal(0, s) for s in (1, 2, 2)] + [js.Uniform()]
    r = js.rare_event(key(), lambda x, y, z, u: x + y + z + 0 * u, laws, 15.0, 10**5)
    assert abs(r.probability - stats.norm.sf(5)) < 5 * r.stderr < stats.norm.sf(5)


def test_gathered_parameters_give_counts_their_law():
    rates = np.arange(1, 13)
    x = js.mixture([js.Poisson(m) for m in rates], np.ones(12)).sample(key(), 10**5)
    assert x.dtype == np.int32
    assert_mean(x, rates.mean())
    assert_mean(x == 0, np.exp(-rates).mean())


PROGRAMS = {
    "mixture": lambda laws: js.mixture(laws, np.ones(len(laws))).ppf(0.3),
    "draws": lambda laws: js.mixture(laws, np.ones(len(laws))).sample(key(), 9),
    "joint": lambda laws: js.joint(laws).sample(key(), 9),
    "estimate": lambda laws: js.estimate(key(), lambda *x: x[0], laws, 99).mean,
    "rare_event": lambda laws: js.rare_event(key(), lambda *x: x[0], laws, 9.0, 10**4).probability,
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.thinned(2)
def test_a_program_does_not_grow_with_its_list(name):
    def size(count):
        laws = listed(count, KINDS[:2])[0]
        return sum(1 for _ in equations(jax.make_jaxpr(PROGRAMS[name])(laws)))

    # A leaf may take an equation or two, or a few more before JAX 0.12. A member takes hundreds.
    assert size(80) - size(20) < 60 * (5 if jax.__version_info__ >= (0, 12) else 40)


def test_an_empty_batch():
    law = js.mixture([js.Normal(np.zeros(0)), js.Normal()], [1, 1])
    assert law.mean().shape == law.variance().shape == law.cdf(0).shape == (0,)
