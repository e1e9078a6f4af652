"""Input as people bring it, at every entry point, and the remedies that messages name."""

import collections
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import random
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised

X = np.array([0.125, 0.25, 0.5, 0.75, 0.875])
ENTRIES = {
    "parameter": lambda x: js.Normal(x).sample(key(), None),
    "point": lambda x: js.Uniform().cdf(x),
    "level": lambda x: js.Uniform().ppf(x),
    "sampler": lambda x: random.power(key(), x),
    "items": lambda x: random.choice(key(), x, (3,)),
    "shuffle": lambda x: random.permutation(key(), x),
    "weights": lambda x: js.discrete(x, values=X).ppf(0.4),
    "values": lambda x: js.discrete(X, values=x).ppf(0.4),
    "bound": lambda x: js.truncate(js.Uniform(), x).support[0],
    "box": lambda x: js.rejection(jnp.max, support=(x, np.ones(5)), bound=1).sample(key()),
    "bins": lambda x: js.estimate(key(), abs, js.Uniform(), 99, bins=x).histogram.counts,
    "data": lambda x: js.diagnostics.ks_test(x, js.Uniform()).statistic,
    "draws": js.diagnostics.mcse,
    "position": lambda x: js.mcmc.slice(jnp.sum, x).init(x).position,
    "mean": lambda x: random.multivariate_normal(key(), x, np.eye(5, dtype=">f8")),
}
FORMS = [
    X.astype(">f4"),
    X.astype(">f8"),
    X.astype(np.longdouble),
    np.ma.array(X),
    np.broadcast_to(X, (2, 5))[1],
    np.repeat(X[::-1], 2)[::-2],
    pd.Series(X, dtype="Float64"),
    pd.Series(X.astype(">f8")),
    pd.Index(X),
    dict(enumerate(X)).values(),
]


@pytest.mark.parametrize("name", ENTRIES)
def test_every_form_of_an_array_is_that_array(name):
    want = ENTRIES[name](X)
    for form in FORMS:
        np.testing.assert_allclose(ENTRIES[name](form), want, 1e-6)
    with pytest.raises(ValueError, match="masked"):
        ENTRIES[name](np.ma.masked_less(X, 0.2))


def test_weights_as_columns_counts_and_dicts():
    counts, column = pd.Series([7, 7, 7, 9]).value_counts(), pd.DataFrame({"w": [0, 0, 1]})
    assert (
        js.discrete(column).sample(key())
        == random.choice(key(), 3, p=column)
        == random.categorical(key(), column * 99)
        == 2
    )
    with pytest.warns(UserWarning, match=r"3 tables of one cell.*weights.ravel\(\)") as seen:
        assert js.discrete(column.to_numpy() + 1).batch_shape == (3,)
    assert seen[0].filename == __file__
    with pytest.warns(UserWarning, match="values=weights.index"):
        assert js.discrete(counts).ppf(0.9) == 1
    with warnings.catch_warnings(action="error"):
        assert (
            js.discrete(counts, values=counts.index).ppf(0.9)
            == js.discrete(collections.Counter([7, 7, 7, 9])).ppf(0.9)
            == 9
        )
        assert js.discrete(counts.to_numpy()).ppf(0.9) == 1
    labelled = {"a": 0, "b": 1}
    with pytest.raises(TypeError, match=r"weights.values\(\)"):
        js.discrete(labelled)
    assert list(labelled)[js.discrete(labelled.values()).sample(key())] == "b"
    with pytest.raises(TypeError, match=r"a.values\(\)"):
        random.gamma(key(), labelled)


def test_a_box_given_as_ranges():
    def point(support):
        return js.rejection(lambda x: 1.0, support=support, bound=1).sample(key())

    with pytest.warns(
        UserWarning, match=r"from the corner \[0.0, 1.0\] to the corner \[2.0, 5.0\]"
    ):
        point([(0, 1), (2, 5)])
    for ranges in [(0, 1), (2, 5), (7, 8)], [(0, 1), (0, 1)]:
        with pytest.raises(ValueError, match=r"tuple\(np.transpose\(support\)\)"):
            point(ranges)
        with warnings.catch_warnings(action="error"):
            assert all(
                a <= x < b
                for x, (a, b) in zip(point(tuple(np.transpose(ranges))), ranges, strict=True)
            )


def test_functions_in_plain_python():
    np.testing.assert_allclose(
        js.from_pmf(lambda k: math.comb(20, k)).cdf(9), stats.binom(20, 0.5).cdf(9), 1e-6
    )
    for support in (0, np.inf), (0, 500):
        poisson = js.from_pmf(lambda k: 3.0**k / math.factorial(k), support=support)
        np.testing.assert_allclose(poisson.sf(9), stats.poisson(3).sf(9), 1e-5)
    np.testing.assert_allclose(js.from_pdf(lambda x: 1.0, support=(1, 3)).ppf(0.25), 1.5, 1e-6)


def bump(x):
    return jnp.exp(-x * x)


POSITIVE = {"support": (0, np.inf)}
# A call that is refused, the remedy that its message names, the call that follows it, and a point
# with that law's CDF there.
REMEDIES = [
    (
        lambda: js.from_pdf(jnp.sin, support=(0, 5)),
        "pass a support",
        lambda: js.from_pdf(jnp.sin, support=(0, 3)),
        np.pi / 2,
        1 / (1 - np.cos(3)),
    ),
    (
        lambda: js.from_pdf(lambda x: 1e-35 * bump(x)),
        "logpdf",
        lambda: js.from_pdf(logpdf=lambda x: -80 - x * x),
        0.5,
        0.7602,
    ),
    (
        lambda: js.from_pdf(lambda x: x**400 * jnp.exp(-x), **POSITIVE),
        "logpdf",
        lambda: js.from_pdf(logpdf=lambda x: 400 * jnp.log(x) - x, **POSITIVE),
        401,
        0.5066,
    ),
    (
        lambda: js.from_pdf(lambda x: bump((x - 71234.5) * 100)),
        "points=",
        lambda: js.from_pdf(lambda x: bump((x - 71234.5) * 100), points=[71234.5]),
        71234.5,
        0.71,
    ),
    (
        lambda: js.from_pdf(lambda x: 1 / (1 + abs(x))),
        "finite support",
        lambda: js.from_pdf(lambda x: 1 / (1 + abs(x)), support=(-9, 9)),
        1,
        0.6505,
    ),
    (
        lambda: js.from_pdf(logpdf=lambda x: -x * x - 1e6),
        "larger u_error",
        lambda: js.from_pdf(logpdf=lambda x: -x * x - 1e6, u_error=0.01),
        0.5,
        0.7602,
    ),
    (
        lambda: js.from_cdf(stats.norm.cdf, **POSITIVE),
        "use truncate",
        lambda: js.truncate(js.from_cdf(stats.norm.cdf), 0),
        1,
        0.6827,
    ),
    (
        lambda: js.from_pmf(lambda k: 1 / (1 + k) ** 2),
        "finite support",
        lambda: js.from_pmf(lambda k: 1 / (1 + k) ** 2, support=(0, 999)),
        0,
        0.6083,
    ),
    (
        lambda: js.truncate(js.from_pdf(bump), 7),
        "as its support",
        lambda: js.from_pdf(bump, support=(7, np.inf)),
        7.05,
        0.5080,
    ),
    (
        lambda: js.adaptive_rejection(lambda x: bump(x) + bump(x - 4)),
        "from_pdf",
        lambda: js.from_pdf(lambda x: bump(x) + bump(x - 4)),
        2,
        0.5,
    ),
    (
        lambda: js.rejection(bump, proposal=js.Normal(0, 0.1)),
        "heavier tails",
        lambda: js.rejection(bump, proposal=js.Normal()),
        0.5,
        0.7602,
    ),
    (
        lambda: js.rejection(bump, proposal=js.Exponential()),
        "support=",
        lambda: js.rejection(bump, proposal=js.Exponential(), **POSITIVE),
        0.5,
        0.5205,
    ),
    (
        lambda: js.discrete([1, 1], values=[1, 2**40]),
        "x64",
        jax.enable_x64()(lambda: js.discrete([1, 1], values=[1, 2**40])),
        1,
        0.5,
    ),
]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("refused", "remedy", "followed", "middle", "share"), REMEDIES, ids=[r[1] for r in REMEDIES]
)
def test_remedies_work(refused, remedy, followed, middle, share):
    with pytest.raises(ValueError, match=remedy):
        refused()
    law = followed()
    with jax.enable_x64(remedy == "x64"):
        x = np.asarray(law.sample(key(), 2000))
    assert abs(np.mean(x <= middle) - share) < 0.05
