"""Every kind of object that a user is handed. Pickles name the functions here, so they must stay."""

import functools

import jax
import numpy as np
from scipy import stats

import jaxsim as js

COV = [[2.0, 0.6], [0.6, 1.0]]


def key():
    return jax.random.key(1)


def normal(x):
    return -(x * x).sum() / 2


def hump(x):
    return x * (1 - x) ** 3


def square(u):
    return u * u


def hop(key, x):
    return x + jax.random.normal(key)


def redraw(key, position):
    return jax.random.normal(key)


def of_b(position):
    return normal(position["b"])


def run(kernel, start):
    return js.mcmc.run(key(), kernel, start, 20, warmup=5, chains=2)


def weighted():
    return js.importance(key(), js.Normal(0, 2), 50, logpdf=normal)


def die():
    return js.discrete([1, 2, 3], values=[3.0, 0.4, 1.0])


def in_a_box():
    return js.rejection(abs, support=(0, 1), bound=1)


def walk():
    return js.mcmc.random_walk(normal)


def with_quantiles():
    return js.estimate(key(), abs, [js.Normal()], 4096, quantiles=[0.5, 0.9])


NAMED = {
    "Uniform": (-1, 4),
    "Normal": (1, 2),
    "Exponential": (),
    "Weibull": (1.5,),
    "Power": (2.5,),
    "Gamma": (2.5,),
    "ChiSquare": (3,),
    "StudentT": (4, 1, 2),
    "Beta": (2, 3),
    "LogNormal": (0.5, 2),
    "Gumbel": (1, 2),
    "Laplace": (1, 2),
    "Logistic": (1, 2),
    "Cauchy": (1, 2),
    "Pareto": (2.5,),
    "GeneralizedPareto": (0.3,),
    "GeneralizedExtremeValue": (0.3,),
    "Triangular": (0, 1, 4),
    "Poisson": (3,),
    "Geometric": (0.3,),
    "Bernoulli": (0.4,),
    "Binomial": (9, 0.4),
    "NegativeBinomial": (2.5, 0.4),
}
LAWS = {
    **{name: functools.partial(getattr(js, name), *given) for name, given in NAMED.items()},
    "Gamma by its scale": lambda: js.Gamma(2, scale=3),
    "discrete": lambda: js.discrete(logits=np.arange(20) / -5),
    "discrete with values": die,
    "from_pdf": lambda: js.from_pdf(stats.gamma(2).pdf, support=(0, np.inf), u_error=1e-4),
    "from_pdf in JAX": lambda: js.from_pdf(hump, support=(0, 1), u_error=1e-4),
    "from_pdf near": lambda: js.from_pdf(logpdf=normal, near=(0, 1)),
    "from_cdf": lambda: js.from_cdf(stats.expon.cdf, support=(0, np.inf), u_error=1e-4),
    "from_cdf in JAX": lambda: js.from_cdf(square, support=(0, 1), u_error=1e-4),
    "from_pmf": lambda: js.from_pmf(stats.poisson(3).pmf),
    "from_pmf in JAX": lambda: js.from_pmf(square, support=(0, 20)),
    "from_ppf": lambda: js.from_ppf(stats.uniform(0, 4).ppf),
    "from_ppf in JAX": lambda: js.from_ppf(square),
    "from_scipy": lambda: js.from_scipy(stats.rayleigh(0, 2)),
    "from_histogram": lambda: js.from_histogram([5, 3, 2], [0, 1, 2, 4]),
    "from_grid": lambda: js.from_grid([0, 1, 4], [0, 2, 1]),
    "from_samples": lambda: js.from_samples([3, 1, 3, 7]),
    "from_samples smoothed": lambda: js.from_samples([3, 1, 3, 7], bandwidth=2),
    "truncate": lambda: js.truncate(die(), 0.5),
    "truncate a density": lambda: js.truncate(js.Normal(), 0.2, 4),
    "mixture": lambda: js.mixture([die(), js.discrete([1, 1])], [1, 3]),
    "mixture of densities": lambda: js.mixture([js.Normal(), js.Exponential()], [1, 3]),
    "clip": lambda: js.clip(js.Exponential(), 0.4, 3),
    "affine": lambda: 1 - 2 * js.Exponential(),
    "shifted count": lambda: js.Geometric(0.3) + 2,
    "transform": lambda: js.transform(js.Uniform(0, 3), square),
    "order_statistic": lambda: js.order_statistic(js.Exponential(), 5, 5),
    "compound": lambda: js.compound(js.Geometric(0.5), js.Exponential()),
    "sum": lambda: js.Exponential() + js.Uniform(),
    "iid_sum": lambda: js.iid_sum(js.discrete([1, 2, 3]), 3),
    "product": lambda: js.Exponential() * js.Uniform(1, 2),
    "reciprocal": lambda: js.Uniform(-1, 3) ** -1,
    "absolute value": lambda: abs(js.Normal(1, 2)),
    "power": lambda: js.Exponential() ** 2,
}
VECTORS = {
    "Brownian": lambda: js.Brownian([0.5, 2]),
    "Brownian by the bridge": lambda: js.Brownian([0.5, 2], construction="bridge"),
    "Brownian by components": lambda: js.Brownian([0.5, 2], construction="pca"),
    "MultivariateNormal": lambda: js.MultivariateNormal([1, 0], COV),
    "gaussian copula": lambda: js.copula.gaussian(0.6),
    "student copula": lambda: js.copula.student(0.6, 4),
    "clayton copula": lambda: js.copula.clayton(2),
    "gumbel copula": lambda: js.copula.gumbel(2),
    "frank copula": lambda: js.copula.frank(2),
    "joint": lambda: js.joint([js.Normal(), js.Exponential()], js.copula.gaussian(0.6)),
    "independent joint": lambda: js.joint([js.Normal(), js.Exponential()]),
    "mixture of vectors": lambda: js.mixture(
        [js.MultivariateNormal([m, 0], COV) for m in (0, 3)], [1, 2]
    ),
    "histogram of vectors": lambda: js.from_histogram([[1, 2], [3, 1]], ([0, 0.5, 2], [0, 0.5, 1])),
    "grid of vectors": lambda: js.from_grid(([0, 1], [0, 1]), [[0, 1], [1, 2]]),
}
SAMPLERS = {
    "rejection": in_a_box,
    "rejection with a proposal": lambda: js.rejection(hump, proposal=js.Uniform(), bound=0.11),
    "rejection in cells": lambda: js.rejection(logpdf=normal, support=(np.zeros(2), np.ones(2))),
    "adaptive_rejection": lambda: js.adaptive_rejection(logpdf=normal),
}
KERNELS = {
    "kernel": walk,
    "metropolis_hastings": lambda: js.mcmc.metropolis_hastings(normal, hop),
    "independence": lambda: js.mcmc.independence(normal, js.Normal(0, 2)),
    "slice": lambda: js.mcmc.slice(normal),
    "gibbs": lambda: js.mcmc.gibbs({"a": redraw, "b": js.mcmc.random_walk(of_b)}),
}
RESULTS = {
    "estimate": lambda: js.estimate(key(), abs, [js.Normal()], 64, bins=[0, 1, 2]),
    "estimate with quantiles": with_quantiles,
    "estimate to a tolerance": lambda: js.estimate(key(), abs, [js.Normal()], 10**5, rtol=0.05),
    "estimate with a control": lambda: js.estimate(
        key(), square, js.Uniform(), 256, control=(abs, 0.5)
    ),
    "quantiles": lambda: with_quantiles().quantiles,
    "histogram": lambda: RESULTS["estimate"]().histogram,
    "importance": weighted,
    "expectation": lambda: weighted().expectation(abs),
    "rare_event": lambda: js.rare_event(key(), abs, [js.Normal()], 3.0, 10**4),
    "sensitivity": lambda: js.sensitivity(key(), jax.numpy.add, [js.Normal()], 256, params=1.0),
    "rejection info": lambda: in_a_box().sample_with_info(key())[1],
    "run": lambda: run(walk(), [0.0, 0.0]),
    "state": lambda: walk().init(0.0),
    "step info": lambda: walk().step(key(), walk().init(0.0))[1],
    "test": lambda: js.diagnostics.ks_test([0.1, 0.5, 0.7], js.Uniform()),
    "congruential": lambda: js.Congruential(5, 16, 3),
}
EVERY = {**LAWS, **VECTORS, **SAMPLERS, **KERNELS, **RESULTS}


@functools.cache
def built(label):
    return EVERY[label]()
