"""Stands in for `jax.random`: the same names and arguments, and the samplers NumPy adds."""

import jax.random as _jax_random
from jax.random import (
    PRNGKey,
    bits,
    clone,
    key,
    key_data,
    key_impl,
    orthogonal,
    wrap_key_data,
)

from jaxsim.random._choice import categorical, choice
from jaxsim.random._counts import binomial, geometric, logseries, negative_binomial, poisson, zipf
from jaxsim.random._exponential import (
    exponential,
    gumbel,
    laplace,
    logistic,
    pareto,
    power,
    rayleigh,
    weibull_min,
)
from jaxsim.random._gamma import beta, chisquare, gamma, loggamma, t
from jaxsim.random._gamma_ratios import (
    ball,
    dirichlet,
    f,
    generalized_normal,
    noncentral_chisquare,
    noncentral_f,
)
from jaxsim.random._geninvgauss import geninvgauss
from jaxsim.random._hypergeometric import hypergeometric, multivariate_hypergeometric
from jaxsim.random._install import install, installed, uninstall
from jaxsim.random._integers import randint
from jaxsim.random._keys import fold_in, split
from jaxsim.random._markov_chain import markov_chain
from jaxsim.random._matrices import lkj_cholesky, wishart
from jaxsim.random._multinomial import multinomial
from jaxsim.random._multivariate_normal import multivariate_normal
from jaxsim.random._normal import double_sided_maxwell, lognormal, maxwell, normal, wald
from jaxsim.random._permutation import permutation
from jaxsim.random._poisson_process import poisson_process
from jaxsim.random._polyagamma import polyagamma
from jaxsim.random._resample import resample
from jaxsim.random._stable import stable
from jaxsim.random._truncated_multivariate_normal import truncated_multivariate_normal
from jaxsim.random._truncated_normal import truncated_normal
from jaxsim.random._uniform import bernoulli, cauchy, rademacher, triangular, uniform
from jaxsim.random._vonmises import vonmises
from jaxsim.random._vonmises_fisher import vonmises_fisher

__all__ = [
    "PRNGKey",
    "ball",
    "bernoulli",
    "beta",
    "binomial",
    "bits",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "clone",
    "dirichlet",
    "double_sided_maxwell",
    "exponential",
    "f",
    "fold_in",
    "gamma",
    "generalized_normal",
    "geninvgauss",
    "geometric",
    "gumbel",
    "hypergeometric",
    "install",
    "installed",
    "key",
    "key_data",
    "key_impl",
    "laplace",
    "lkj_cholesky",
    "loggamma",
    "logistic",
    "lognormal",
    "logseries",
    "markov_chain",
    "maxwell",
    "multinomial",
    "multivariate_hypergeometric",
    "multivariate_normal",
    "negative_binomial",
    "noncentral_chisquare",
    "noncentral_f",
    "normal",
    "orthogonal",
    "pareto",
    "permutation",
    "poisson",
    "poisson_process",
    "polyagamma",
    "power",
    "rademacher",
    "randint",
    "rayleigh",
    "resample",
    "split",
    "stable",
    "t",
    "triangular",
    "truncated_multivariate_normal",
    "truncated_normal",
    "uniform",
    "uninstall",
    "vonmises",
    "vonmises_fisher",
    "wald",
    "weibull_min",
    "wishart",
    "wrap_key_data",
    "zipf",
]

for _name in ("Key", "key_dtype", "random_gamma_p"):  # which only some releases of JAX have
    if _name in vars(_jax_random):
        globals()[_name] = getattr(_jax_random, _name)
        __all__ += [_name]
