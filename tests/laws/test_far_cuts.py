"""`truncate` far out in a tail, against mpmath."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.support.cases import cases, float64_is_slow
from tests.support.keys import key
from tests.support.laws import assert_law

pytestmark = pytest.mark.unoptimised

INF = np.inf
# A law, its log density up to a constant, and rows of parameters followed by the bounds.
CONTINUOUS = {
    "Normal": (
        js.Normal,
        lambda x, m, s: -(((x - m) / s) ** 2) / 2,
        [
            (-1, 1e-4, 0, INF),
            (-1000, 1, 0, INF),
            (1e4, 1e-6, -INF, 0),
            (-1e3, 1, 0, 1e-5),
            (0, 1, 9.5, 11),
        ],
    ),
    "Exponential": (
        lambda r: js.Exponential(rate=r),
        lambda x, r: -r * x,
        [(1, 1e4, INF), (1, 300, 301)],
    ),
    "Gamma": (
        js.Gamma,
        lambda x, a: (a - 1) * mp.log(x) - x,
        [
            (2, 1e4, INF),
            (0.1, 3e3, 4e3),
            (1e4, 0, 1),
            (1e6, 0, 9e5),
            (1e6, 1.1e6, INF),
            (5, 0, 1e-20),
        ],
    ),
    "Weibull": (
        js.Weibull,
        lambda x, k: (k - 1) * mp.log(x) - x**k,
        [(2, 100, INF), (0.5, 1e8, INF), (300, 0, 0.5)],
    ),
    "Power": (js.Power, lambda x, n: (n - 1) * mp.log(x), [(1e4, 0, 0.5), (5, 0, 1e-25)]),
    "Beta": (
        js.Beta,
        lambda x, a, b: (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x),
        [(3e3, 7e3, 0, 0.01), (3e3, 7e3, 0.6, 1), (1, 1e7, 1e-3, 1)],
    ),
    "StudentT": (
        js.StudentT,
        lambda x, df: -(df + 1) / 2 * mp.log1p(x * x / df),
        [(1e4, 100, INF), (5, -INF, -1e25), (1e9, 50, 51)],
    ),
}
DISCRETE = {
    "Poisson": (
        js.Poisson,
        lambda k, m: k * mp.log(m) - mp.loggamma(k + 1),
        [
            (1e-3, 10**6, 2 * 10**6),
            (1e8, 0, 10),
            (9e5, 10**6, 2 * 10**6),
            (1e6, 0, 9 * 10**5),
            (1e-25, 1, 9),
        ],
    ),
    "Binomial": (
        js.Binomial,
        lambda k, n, p: k * mp.log(p / (1 - p)) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1),
        [(10**9, 0.5, 0, 100), (10**7, 0.3, 4 * 10**6, 10**7), (10**6, 0.9, 10**6 - 3, 10**6)],
    ),
    "Geometric": (
        js.Geometric,
        lambda k, p: k * mp.log1p(-p),
        [(0.5, 10**8, 10**9), (0.9, 50, 52)],
    ),
    "NegativeBinomial": (
        js.NegativeBinomial,
        lambda k, n, p: k * mp.log1p(-p) + mp.loggamma(n + k) - mp.loggamma(k + 1),
        [(3, 0.3, 10**7, 10**8), (1e6, 0.5, 0, 5 * 10**5), (1e5, 0.5, 2 * 10**5, 10**6)],
    ),
}
LEVELS = np.array([0.01, 0.31, 0.5, 0.93, 0.999])[:, None]


def integral(logs, given, top, a, b):
    return mp.quad(lambda t: mp.exp(logs(a + t * (b - a), *given) - top), [0, 1]) * (b - a)


def built(law, rows):
    columns = [
        np.array(c, np.float32).astype(float) if isinstance(sum(c), float) else np.array(c)
        for c in zip(*rows, strict=True)
    ]
    return js.truncate(law(*columns[:-2]), *columns[-2:]), np.array(columns, float).T


@mp.workdps(40)
@pytest.mark.parametrize("name", cases(CONTINUOUS, in_ci=["Normal", "Weibull"]))
@float64_is_slow
def test_continuous_laws(name, dtype):
    law, logs, rows = CONTINUOUS[name]
    (dist, rows), eps = built(law, rows), float(np.finfo(dtype).eps)
    x = np.asarray(dist.ppf(LEVELS))
    cdf, density, draws = dist.cdf(x), dist.log_prob(x), np.asarray(dist.sample(key(), 2000))
    for j, (*given, lower, upper) in enumerate(rows.tolist()):
        points, given = [mp.mpf(float(v)) for v in x[:, j]], [mp.mpf(v) for v in given]
        span = points[-1] - points[0]
        outer = [v for k in (1, 8, 1000) for v in (points[0] - k * span, points[-1] + k * span)]
        cuts = sorted({min(max(v, mp.mpf(lower)), mp.mpf(upper)) for v in [*outer, *points]})
        top = logs(points[2], *given)
        parts = [integral(logs, given, top, *ends) for ends in itertools.pairwise(cuts)]
        for i, point in enumerate(points):
            below, height = (
                sum(parts[: cuts.index(point)]) / sum(parts),
                mp.exp(logs(point, *given) - top) / sum(parts),
            )
            assert abs(below - LEVELS[i, 0]) < 300 * eps + 2 * eps * abs(point) * height, (j, i)
            assert (
                abs(cdf[i, j] - float(below)) < 300 * eps
                and abs(density[i, j] - float(mp.log(height))) < 1000 * eps
            ), (j, i)
        assert (draws[:, j] >= lower).all() and (draws[:, j] <= upper).all()
        assert abs(np.mean(draws[:, j] <= x[2, j]) - 0.5) < 0.06


@mp.workdps(40)
@pytest.mark.parametrize("name", cases(DISCRETE, in_ci=["Geometric"]))
@float64_is_slow
def test_discrete_laws(name, dtype):
    law, logs, rows = DISCRETE[name]
    (dist, rows), eps = built(law, rows), float(np.finfo(dtype).eps)
    k = np.asarray(dist.ppf(LEVELS))
    cdf, mass = dist.cdf(k), dist.log_prob(k)
    for j, (*given, lower, upper) in enumerate(rows.tolist()):
        counts = range(
            max(int(lower), int(k[0, j]) - 400), min(int(upper), int(k[-1, j]) + 400) + 1
        )
        p = [mp.exp(logs(c, *map(mp.mpf, given))) for c in counts]
        p, i = np.array([v / mp.fsum(p) for v in p], float), k[:, j] - counts[0]
        np.testing.assert_allclose(cdf[:, j], np.cumsum(p)[i], atol=300 * eps)
        np.testing.assert_allclose(mass[:, j], np.log(p[i]), atol=300 * eps)
        np.testing.assert_array_equal(i, np.searchsorted(np.cumsum(p), LEVELS[:, 0] - 1e-9))


def test_a_law_narrower_than_the_floats_at_its_cut():
    def cut(upper):
        return js.truncate(js.truncate(js.Normal(2, 1e-4), -5, 3), 0, upper)

    assert (cut(1).sample(key(), 1000) >= 1 - 2e-7).all() and cut(1).ppf(0.5) == 1
    np.testing.assert_allclose(cut(1).log_prob(1), 18.4207, 1e-5)
    assert jax.grad(lambda upper: cut(upper).ppf(0.5))(1.0) == 1


def test_quantiles_beside_a_bound_keep_their_digits():
    dist = js.truncate(js.Normal([-1, 0.5], [1e-4, 1]), 0)
    np.testing.assert_allclose(
        dist.ppf(1e-12), [1e-20, 1e-12 * stats.norm.sf(-0.5) / stats.norm.pdf(0.5)], 1e-4
    )


def test_infinite_degrees_of_freedom_are_normal():
    dist, x = js.StudentT([np.inf, 5], 1, 2), np.array([[-20.0], [0.5]])
    law = stats.t([np.inf, 5], 1, 2)
    np.testing.assert_allclose([dist.cdf(x), dist.log_prob(x)], [law.cdf(x), law.logpdf(x)], 1e-4)
    assert_law(dist.sample(key(), 10**5)[:, 0], stats.norm(1, 2))
