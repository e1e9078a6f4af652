"""Laws that get their contract tests from one row: how to build ours from a parameter, and a twin."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsim as js


class Row(NamedTuple):
    build: object
    twin: object
    at: float = 1.5
    depth: float = 1e-20  # the least tail that is compared


def near(logpdf, hint, support=(-np.inf, np.inf)):
    return js.from_pdf(logpdf=logpdf, near=hint, support=support)


def extreme_value(concentration):
    return stats.genextreme(-concentration)


CONTINUOUS = {
    "Uniform": Row(lambda b: js.Uniform(0, b), lambda b: stats.uniform(0, b), depth=1e-4),
    "Normal": Row(lambda s: js.Normal(2, s), lambda s: stats.norm(2, s)),
    "Exponential": Row(lambda r: js.Exponential(rate=r), lambda r: stats.expon(scale=1 / r)),
    "Weibull": Row(js.Weibull, stats.weibull_min),
    "Power": Row(js.Power, stats.powerlaw, depth=1e-4),
    "Gamma": Row(js.Gamma, stats.gamma),
    "ChiSquare": Row(js.ChiSquare, stats.chi2, 3.0),
    "Beta": Row(lambda a: js.Beta(a, 4), lambda a: stats.beta(a, 4), depth=1e-6),
    "StudentT": Row(lambda df: js.StudentT(df, 2), lambda df: stats.t(df, 2), 5.0),
    "LogNormal": Row(lambda s: js.LogNormal(1, s), lambda s: stats.lognorm(s, scale=np.e)),
    "Gumbel": Row(lambda s: js.Gumbel(2, s), lambda s: stats.gumbel_r(2, s)),
    "Laplace": Row(lambda s: js.Laplace(2, s), lambda s: stats.laplace(2, s)),
    "Logistic": Row(lambda s: js.Logistic(2, s), lambda s: stats.logistic(2, s)),
    "Cauchy": Row(lambda s: js.Cauchy(2, s), lambda s: stats.cauchy(2, s)),
    "Pareto": Row(lambda a: js.Pareto(a, scale=2), lambda a: stats.pareto(a, scale=2)),
    "GeneralizedPareto": Row(js.GeneralizedPareto, stats.genpareto, 0.3),
    "GeneralizedPareto-0": Row(js.GeneralizedPareto, stats.genpareto, 0.0),
    "GeneralizedPareto-ending": Row(js.GeneralizedPareto, stats.genpareto, -0.25, 1e-4),
    "GeneralizedExtremeValue": Row(js.GeneralizedExtremeValue, extreme_value, 0.3),
    "GeneralizedExtremeValue-0": Row(js.GeneralizedExtremeValue, extreme_value, 0.0),
    "GeneralizedExtremeValue-ending": Row(js.GeneralizedExtremeValue, extreme_value, -0.25, 1e-4),
    "Triangular": Row(
        lambda c: js.Triangular(0, c, 4), lambda c: stats.triang(c / 4, 0, 4), depth=1e-4
    ),
    "histogram": Row(
        lambda w: js.from_histogram(jnp.array([w, 0, 3]), [0, 1, 2, 4]),
        lambda w: stats.rv_histogram(([w, 0, 3], [0, 1, 2, 4]), density=False)(),
        depth=1e-2,
    ),
    "grid": Row(
        lambda c: js.from_grid(jnp.array([4, c, c / 2, 0]), [0, 2, 1, 0]),
        lambda c: stats.triang(c / 4, 0, 4),
        depth=1e-4,
    ),
    "kernel": Row(lambda h: js.from_samples([2, 2], bandwidth=h), lambda h: stats.norm(2, h)),
    "affine": Row(lambda a: 1 - a * js.Gumbel(), lambda a: stats.gumbel_l(1, a)),
    "transform": Row(lambda s: js.transform(js.Normal(), lambda z: jnp.exp(s * z)), stats.lognorm),
    "transform-falling": Row(
        lambda a: js.transform(js.Weibull(a), lambda x: 1 / x, lambda y: 1 / y),
        stats.invweibull,
        5.0,
    ),
    "truncate": Row(
        lambda a: js.truncate(js.Normal(), a, 4), lambda a: stats.truncnorm(a, 4), depth=1e-2
    ),
    "mixture": Row(
        lambda w: js.mixture([js.Uniform(0, 1), js.Uniform(1, 3)], jnp.array([w, 1])),
        lambda w: stats.rv_histogram(([w, 1], [0, 1, 3]), density=False)(),
        depth=1e-2,
    ),
    "smallest": Row(
        lambda s: js.order_statistic(js.Exponential(scale=s), 10**9, 1),
        lambda s: stats.expon(scale=s / 1e9),
    ),
    "largest": Row(
        lambda s: js.order_statistic(js.Gumbel(0, s), 10**9, 10**9),
        lambda s: stats.gumbel_r(s * np.log(1e9), s),
    ),
    "near-line": Row(
        lambda df: near(lambda x: -(df + 1) / 2 * jnp.log1p((x - 7) ** 2 / df), (0, 1)),
        lambda df: stats.t(df, 7),
        5.0,
        1e-12,
    ),
    "near-half-line": Row(
        lambda a: near(lambda x: (a - 1) * jnp.log(x) - x, (1, 1), (0, np.inf)),
        stats.gamma,
        0.7,
        1e-12,
    ),
    "near-interval": Row(
        lambda a: near(lambda x: (a - 1) * jnp.log(x) + 3 * jnp.log1p(-x), (0.5, 0.2), (0, 1)),
        lambda a: stats.beta(a, 4),
        depth=1e-6,
    ),
}

DISCRETE = {
    "Bernoulli": Row(js.Bernoulli, stats.bernoulli, 0.3),
    "Poisson": Row(js.Poisson, stats.poisson),
    "Binomial": Row(lambda p: js.Binomial(6, p), lambda p: stats.binom(6, p), 0.3),
    "Geometric": Row(js.Geometric, stats.geom, 0.3),
    "NegativeBinomial": Row(lambda n: js.NegativeBinomial(n, 0.4), lambda n: stats.nbinom(n, 0.4)),
    "weighted data": Row(
        lambda w: js.from_samples([3, 1, 3, 7], weights=jnp.array([w, 1, 1, 2])),
        lambda w: stats.rv_discrete(values=([1, 3, 7], np.array([1, w + 1, 2]) / (w + 4)))(),
    ),
    "shifted count": Row(lambda m: js.Poisson(m) - 4, lambda m: stats.poisson(m, -4)),
    "capped count": Row(
        lambda m: js.clip(js.Poisson(m), upper=1), lambda m: stats.bernoulli(-np.expm1(-m))
    ),
    "least count": Row(
        lambda p: js.order_statistic(js.Geometric(p), 5, 1),
        lambda p: stats.geom(1 - (1 - p) ** 5),
        0.1,
    ),
}
