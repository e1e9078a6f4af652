"""Every ordered pair of operators on five kinds of law, against `reference.py`."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.cases import cases
from tests.distributions.reference import Points
from tests.keys import key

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
EVERY = [" ".join(names) for names in itertools.product(BASES, OPERATORS, OPERATORS)]
IN_CI = [
    name
    for base in BASES
    for name in random.Random(base).sample([n for n in EVERY if n.startswith(base)], 2)
]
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
        steps.append((name, side(1, AT).ppf([0.2317, 0.8731]).tolist()))
    return (lambda t: side(0, t)), (lambda t: side(1, t))


@pytest.mark.parametrize("case", cases(EVERY, in_ci=IN_CI))
def test_two_operators(case):
    ours, theirs = built(case)
    reference = theirs(AT)
    x = reference.ppf(LEVELS)

    def smooth(t):
        law = ours(t)
        return jnp.append(law.cdf(x), law.mean())

    def expected(t):
        law = theirs(t)
        return np.append(law.cdf(x), law.mean())

    @jax.jit
    def found(t):
        law = ours(t)
        masses = law.prob(x) if law.is_discrete else None
        others = law.sf(x), law.ppf(LEVELS), law.variance(), masses, law.sample(key(), 20_000)
        return jax.jvp(smooth, (t,), (jnp.ones_like(t),)), others

    (values, slopes), (above, quantiles, variance, masses, draws) = found(np.float32(AT))
    close(values, expected(AT), 2e-4, 1e-4)
    close(slopes, (expected(AT + STEP) - expected(AT - STEP)) / (2 * STEP), 3e-3, 2e-3)
    close(above, 1 - reference.cdf(x), 2e-4, 1e-4)
    close(quantiles, x, 3e-4, 3e-4)
    close(variance, reference.variance(), 1e-3, 1e-7)
    if masses is not None:
        close(masses, reference.pmf(x), 2e-4)
    below = (np.asarray(draws)[:, None] <= x + 1e-5).mean(axis=0)
    close(below, reference.cdf(x), atol=5 * 0.5 / np.sqrt(draws.size))
