"""Every sampler once. A new row gets the law, contract and gradient tests."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsim import random
from tests.random.references import GenInvGauss, polyagamma_cdf, stable_cdf


class Row(NamedTuple):
    law: Any  # parameters -> frozen SciPy distribution, or a CDF
    regimes: list[dict]  # the first is an ordinary one; the others sit on each side of a switch
    bad: dict  # a bad value for each parameter
    counts: bool = False
    moments: bool = True  # whether its second moment has a gradient to test


def sweep(name, *values):
    return [{name: value} for value in values]


def pairs(first, second, *values):
    return [{first: a, second: b} for a, b in values]


ROWS = {
    "uniform": Row(
        lambda minval, maxval: stats.uniform(minval, maxval - minval),
        pairs("minval", "maxval", (-2.0, 5.0), (0.0, 1.0), (-3e38, 3e38)),
        {"minval": np.nan, "maxval": np.inf},
    ),
    "exponential": Row(stats.expon, [{}], {}),
    "normal": Row(stats.norm, [{}], {}),
    "weibull_min": Row(
        lambda scale, concentration: stats.weibull_min(concentration, scale=scale),
        pairs("scale", "concentration", (2.0, 1.5), (1e-3, 0.1), (1e6, 50.0)),
        {"scale": -1.0, "concentration": -1.0},
    ),
    "power": Row(stats.powerlaw, sweep("a", 3.0, 0.05, 200.0), {"a": 0.0}),
    "gamma": Row(
        stats.gamma, sweep("a", 1.5, 0.01, 0.3, 0.999, 1.0, 3.0, 500.0, 1e5, 1e8), {"a": -0.5}
    ),
    "loggamma": Row(lambda a: stats.loggamma(a), sweep("a", 1.5, 1e-6, 0.01, 300.0), {"a": -1.0}),
    "chisquare": Row(stats.chi2, sweep("df", 3.0, 0.5, 1000.0), {"df": np.inf}),
    "beta": Row(
        stats.beta,
        pairs("a", "b", (2.0, 4.0), (0.5, 0.5), (0.01, 0.02), (0.3, 1e6), (1e6, 2e6)),
        {"a": -0.5, "b": np.nan},
    ),
    "geometric": Row(stats.geom, sweep("p", 0.1, 0.999, 0.004, 0.0038, 1e-8), {"p": 0.0}, True),
    "poisson": Row(
        lambda lam: stats.poisson(lam),
        sweep(
            "lam",
            4.0,
            1e-3,
            9.99,
            10.0,
            14.05,
            90.0,
            1000.0,
            1600.0,
            1700.0,
            1e5,
            1e8,
            2e9,
            3.99,
            0.7,
        ),
        {"lam": np.inf},
        True,
    ),
    "binomial": Row(
        stats.binom,
        pairs(
            "n",
            "p",
            (4, 5 / 8),
            (1, 0.3),
            (19, 0.5),
            (20, 0.5),
            (1000, 0.3),
            (1000, 0.995),
            (10**5, 0.9),
            (10**8, 0.3),
            (16 * 10**6, 3.14e-7),
            (2 * 10**9 + 1, 0.75),
        ),
        {"n": -1, "p": 1.5},
        True,
    ),
    "negative_binomial": Row(
        stats.nbinom,
        pairs(
            "n", "p", (3.0, 0.3), (0.05, 0.5), (0.5, 0.01), (1e4, 0.5), (2.0, 1e-6), (1e6, 0.99999)
        ),
        {"n": 0.0, "p": 0.0},
        True,
    ),
    "cauchy": Row(stats.cauchy, [{}], {}),
    "laplace": Row(stats.laplace, [{}], {}),
    "logistic": Row(stats.logistic, [{}], {}),
    "gumbel": Row(stats.gumbel_r, [{}], {}),
    "maxwell": Row(stats.maxwell, [{}], {}),
    "pareto": Row(stats.pareto, sweep("b", 5.0, 0.3), {"b": 0.0}),
    "rayleigh": Row(
        lambda scale: stats.rayleigh(scale=scale), sweep("scale", 2.0), {"scale": -1.0}
    ),
    "lognormal": Row(lambda sigma: stats.lognorm(sigma), sweep("sigma", 0.5, 9.0), {"sigma": -1.0}),
    "wald": Row(lambda mean: stats.invgauss(mean), sweep("mean", 1.5, 1e-3, 1e4), {"mean": 0.0}),
    "t": Row(stats.t, sweep("df", 5.0, 0.3, 1e7), {"df": 0.0}),
    "f": Row(
        lambda dfnum, dfden: stats.f(dfnum, dfden),
        pairs("dfnum", "dfden", (5.0, 12.0), (0.3, 0.5), (1e5, 2e5)),
        {"dfnum": 0.0, "dfden": -1.0},
    ),
    "generalized_normal": Row(lambda p: stats.gennorm(p), sweep("p", 1.5, 0.3, 60.0), {"p": 0.0}),
    "triangular": Row(
        lambda left, mode, right: stats.triang((mode - left) / (right - left), left, right - left),
        [{"left": -1.0, "mode": m, "right": 4.0} for m in (0.5, -1.0, 4.0)],
        {"left": np.nan},
    ),
    "truncated_normal": Row(
        lambda lower, upper: stats.truncnorm(lower, upper),
        pairs(
            "lower",
            "upper",
            (-1.0, 2.0),
            (-np.inf, np.inf),
            (3.7, np.inf),
            (3.8, np.inf),
            (6.0, 8.0),
            (-np.inf, -38.0),
            (-1e-6, 2e-6),
            (2.0, 2.01),
            (0.0, 0.05),
        ),
        {"lower": np.nan, "upper": np.nan},
    ),
    "vonmises": Row(
        lambda mu, kappa: stats.vonmises_line(kappa, mu),
        pairs("mu", "kappa", (0.0, 2.0), (0.0, 1e-9), (1.0, 1e6)),
        {"kappa": -1.0},
    ),
    "noncentral_chisquare": Row(
        lambda df, nonc: stats.ncx2(df, nonc),
        pairs(
            "df", "nonc", (3.0, 2.0), (1.0, 0.5), (0.4, 3.0), (0.5, 0.0), (0.5, 1.0), (0.9, 400.0)
        ),
        {"nonc": -1.0},
    ),
    "noncentral_f": Row(
        lambda dfnum, dfden, nonc: stats.ncf(dfnum, dfden, nonc),
        [{"dfnum": d, "dfden": 12.0, "nonc": n} for d, n in ((3.0, 2.0), (0.5, 2.0), (0.1, 1.0))],
        {"dfden": 0.0},
    ),
    "geninvgauss": Row(
        GenInvGauss,
        pairs(
            "p",
            "b",
            (0.5, 2.0),
            (0.0, 1e-6),
            (-0.5, 1e-6),
            (0.02, 1e-20),
            (1.0, 0.9),
            (-3.0, 1e6),
            (1e4, 1e-6),
        ),
        {"p": np.inf, "b": 0.0},
    ),
    "stable": Row(
        stable_cdf,
        pairs(
            "alpha",
            "beta",
            (1.5, 0.5),
            (2.0, 1.0),
            (0.5, 1.0),
            (0.3, -0.4),
            (1.0, 0.7),
            (0.87, -1.0),
            (0.88, 1.0),
            (1.02, 1.0),
            (1.9, -1.0),
        ),
        {"alpha": 2.5, "beta": -1.5},
        moments=False,
    ),
    "polyagamma": Row(
        polyagamma_cdf,
        pairs("b", "c", (1, 1.0), (1, 0.0), (1, 3.1), (1, -3.2), (1, 100.0), (2, 1e4), (18, 5.0)),
        {"b": -1, "c": np.inf},
        moments=False,
    ),
    "logseries": Row(stats.logser, sweep("p", 0.5, 1e-4, 0.99), {"p": 1.0}, True),
    "zipf": Row(stats.zipf, sweep("a", 2.5, 4.0, 15.0), {"a": 1.0}, True),
    "hypergeometric": Row(
        lambda ngood, nbad, nsample: stats.hypergeom(ngood + nbad, ngood, nsample),
        [
            {"ngood": g, "nbad": b, "nsample": n}
            for g, b, n in [
                (30, 10, 8),
                (1, 1, 1),
                (5, 900, 880),
                (2000, 3000, 2500),
                (50, 10**9, 10**8),
            ]
        ],
        {"ngood": -1},
        True,
    ),
}


def draw(name, key, shape, **parameters):
    if name == "binomial":
        parameters.setdefault("dtype", int)
    return getattr(random, name)(key, shape=shape, **parameters)


_P = np.array([0.2, 0.3, 0.5], np.float32)
# The samplers that have no row above, as calls that give n draws along the first axis.
OTHERS = {
    "ball": lambda k, n: random.ball(k, 3, shape=(n,)),
    "bernoulli": lambda k, n: random.bernoulli(k, 0.3, (n,)),
    "categorical": lambda k, n: random.categorical(k, jnp.arange(40.0) / 9, shape=(n,)),
    "choice": lambda k, n: random.choice(k, jnp.arange(3.0), (n,), p=jnp.asarray(_P)),
    "dirichlet": lambda k, n: random.dirichlet(k, _P, (n,)),
    "double_sided_maxwell": lambda k, n: random.double_sided_maxwell(k, 0.0, 1.0, (n,)),
    "lkj_cholesky": lambda k, n: random.lkj_cholesky(k, 3, 0.5, (n,)),
    "multinomial": lambda k, n: random.multinomial(k, 50, _P, shape=(n, 3)),
    "multivariate_hypergeometric": lambda k, n: random.multivariate_hypergeometric(
        k, [10, 30, 5], 20, (n,)
    ),
    "multivariate_normal": lambda k, n: random.multivariate_normal(k, _P, jnp.eye(3), (n,)),
    "permutation": lambda k, n: random.permutation(k, n),
    "rademacher": lambda k, n: random.rademacher(k, (n,)),
    "randint": lambda k, n: random.randint(k, (n,), 0, 1000),
    "resample": lambda k, n: random.resample(k, jnp.arange(300.0), n),
    "truncated_multivariate_normal": lambda k, n: random.truncated_multivariate_normal(
        k, _P, np.eye(3) + 1, 1, np.inf, (n,)
    ),
    "vonmises_fisher": lambda k, n: random.vonmises_fisher(k, _P, 5, (n,)),
    "wishart": lambda k, n: random.wishart(k, 4, np.eye(3) + 1, (n,)),
}
