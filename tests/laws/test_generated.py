"""Operators in pairs, in threes and with far bounds, on five kinds of law, against `reference.py`."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.laws.reference import Points
from tests.support.cases import cases
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

DATA, COUNTS = [0.3, 0.1, 0.7, 0.3, 1.9, 0.7, 1.2], np.arange(60)
# From a parameter that moves no atom, to our law and to its reference.
BASES = {
    "density": (lambda t: js.Logistic(t), lambda t: Points.of_density(stats.logistic(t))),
    "count": (
        lambda t: js.Poisson(2 * t),
        lambda t: Points.of(COUNTS, stats.poisson.pmf(COUNTS, 2 * t)),
    ),
    "table": (
        lambda t: js.discrete(jnp.array([1, t, 0, 2, 1, t])),
        lambda t: Points.of(range(6), [1, t, 0, 2, 1, t]),
    ),
    "ties": (
        lambda t: js.from_samples(DATA, weights=jnp.array([t, 1, 1, 1, 1, 1, 1])),
        lambda t: Points.of(DATA, [t, 1, 1, 1, 1, 1, 1]),
    ),
    "both": (
        lambda t: js.clip(js.Exponential(scale=t), 0.5, 3),
        lambda t: Points.of_density(stats.expon(scale=t)).mapped(lambda x: np.clip(x, 0.5, 3)),
    ),
}
# Each takes a law and two bounds, which lie on its atoms if it has any.
OPERATORS = {
    "stretch": (lambda d, *_: 0.8 * d + 1, lambda r, *_: r.mapped(lambda x: 0.8 * x + 1)),
    "mirror": (lambda d, *_: 2 - d, lambda r, *_: r.mapped(lambda x: 2 - x)),
    "transform": (
        lambda d, *_: js.transform(d, lambda x: -jnp.arcsinh(x)),
        lambda r, *_: r.mapped(lambda x: -np.arcsinh(x)),
    ),
    "truncate": (js.truncate, Points.truncated),
    "clip": (js.clip, lambda r, a, b: r.mapped(lambda x: np.clip(x, a, b))),
    "rank": (lambda d, *_: js.order_statistic(d, 4, 3), lambda r, *_: r.ranked(4, 3)),
    "mix": (
        lambda d, a, b: js.mixture([d, js.discrete([1, 2], values=[a, b + 1])], [3, 1]),
        lambda r, a, b: r.mixed(Points.of([a, b + 1], [1, 2]), 0.25),
    ),
}
PAIRS = [" ".join(names) for names in itertools.product(BASES, OPERATORS, OPERATORS)]
THREES = random.Random(3).sample([f"{pair} {name}" for pair in PAIRS for name in OPERATORS], 20)
# These end in a cut that keeps 1e-8 of the law, on a side where it has no end.
FAR = [
    f"{base} {name} far"
    for base in ("density", "count")
    for name in ("stretch", "mirror", "transform", "rank", "mix")
]
OPERATORS["far"] = OPERATORS["truncate"]
IN_CI = [
    name
    for base in BASES
    for name in random.Random(base).sample([n for n in PAIRS if n.startswith(base)], 2)
] + [THREES[0], random.Random(0).choice(FAR), "ties mirror transform", "ties mirror mix"]
COIN = [1, 2], [0.5, 1.25]
ARITHMETIC = {
    "add": (
        lambda d, *_: d + js.discrete(COIN[0], values=COIN[1]),
        lambda r, *_: r.combined(Points.of(*COIN[::-1]), np.add),
    ),
    "times": (
        lambda d, *_: js.discrete(COIN[0], values=COIN[1]) * d,
        lambda r, *_: r.combined(Points.of(*COIN[::-1]), np.multiply),
    ),
    "abs": (lambda d, *_: abs(d - 0.625), lambda r, *_: r.mapped(lambda x: abs(x - 0.625))),
    "cube": (lambda d, *_: (d / 4) ** 3, lambda r, *_: r.mapped(lambda x: (x / 4) ** 3)),
    "over": (lambda d, *_: 3 / (d**2 + 1), lambda r, *_: r.mapped(lambda x: 3 / (x**2 + 1))),
}
# Each of these meets each other operator once, on each side and each base in turn.
WITH_ARITHMETIC = [
    " ".join([list(BASES)[(i + i // 5) % 5], *pair[:: (-1) ** i]])
    for i, pair in enumerate(itertools.product(list(OPERATORS)[:-1] + ["add"], ARITHMETIC))
]
OPERATORS |= ARITHMETIC
AT, STEP, LEVELS = 1.5, 0.02, np.array([0.0713, 0.3119, 0.6473, 0.9307])


def built(case):
    """Our law and its reference, as functions of the parameter."""
    base, *names = case.split()
    steps = []

    def side(i, t):
        law = BASES[base][i](t)
        for name, bounds in steps:
            law = OPERATORS[name][i](law, *bounds)
        return law

    for name in names:
        so_far = side(1, AT)
        if name != "far":
            bounds = so_far.ppf([0.2317, 0.8731]).tolist()
        elif {"mirror", "transform"} & set(names):
            bounds = [-np.inf, float(so_far.ppf(1e-8))]
        else:
            bounds = [float(so_far.isf(1e-8)), np.inf]
        steps.append((name, bounds))
    return (lambda t: side(0, t)), (lambda t: side(1, t))


@pytest.mark.parametrize("case", cases(PAIRS + THREES + FAR, in_ci=IN_CI))
@pytest.mark.thinned(2)
def test_operators(case):
    assert_operators(case, lambda f: f)


@pytest.mark.parametrize("case", cases(WITH_ARITHMETIC, in_ci=WITH_ARITHMETIC[1:3]))
def test_operators_with_arithmetic(case):
    assert_operators(case, lambda f: f)


@pytest.mark.parametrize("case", cases(IN_CI, in_ci=["ties mirror transform"]))
def test_operators_under_jit(case):
    assert_operators(case, jax.jit)


def assert_operators(case, run):
    ours, theirs = built(case)
    reference = theirs(AT)
    x = reference.ppf(LEVELS)
    has_density = case.startswith("density") and not {"clip", "mix"} & set(case.split())
    has_density &= not {"add", "times", "abs", "over"} & set(
        case.split()
    )  # the reference's points interleave

    def smooth(t):
        law = ours(t)
        return jnp.append(law.cdf(x), law.mean())

    def expected(t):
        law = theirs(t)
        return np.append(law.cdf(x), law.mean())

    @run
    def found(t):
        law = ours(t)
        own = {"prob": law.prob(x)} if law.is_discrete or has_density else {}
        own |= {"sf": law.sf(x), "log_cdf": law.log_cdf(x), "support": law.support}
        own |= {"ppf": law.ppf(LEVELS), "isf": law.isf(1 - LEVELS), "variance": law.variance()}
        own |= {"entropy": law.entropy()} if law.is_discrete else {}
        return jax.jvp(smooth, (t,), (jnp.ones_like(t),)), own, law.sample(key(), 20_000)

    (values, slopes), own, draws = found(jnp.float32(AT))
    close(values, expected(AT), 2e-4, 1e-4)
    close(slopes, (expected(AT + STEP) - expected(AT - STEP)) / (2 * STEP), 3e-3, 2e-3)
    close(own["sf"], 1 - reference.cdf(x), 2e-4, 1e-4)
    close(np.exp(own["log_cdf"]), reference.cdf(x), 2e-4, 1e-4)
    close([own["ppf"], own["isf"]], [x, x], 3e-4, 3e-4)
    close(own["variance"], reference.variance(), 1e-3, 1e-7)
    if "entropy" in own:
        close(own["prob"], reference.pmf(x), 2e-4)
        close(own["entropy"], reference.entropy(), 2e-4, 1e-5)
    elif has_density:
        close(own["prob"], reference.density(x), 2e-3)
    draws = np.asarray(draws)
    assert float(own["support"][0]) <= draws.min() and draws.max() <= float(own["support"][1])
    below = (draws[:, None] <= x + 1e-5).mean(axis=0)
    close(below, reference.cdf(x), atol=5 * 0.5 / np.sqrt(draws.size))
