"""Exact, fast random variates and Monte Carlo in JAX."""

from jaxsim import _migrations, copula, diagnostics, interop, mcmc, plot, random
from jaxsim._estimate.estimate import estimate
from jaxsim._estimate.result import Estimate, Histogram, Mean, Quantiles, Sensitivity
from jaxsim._estimate.sensitivity import sensitivity
from jaxsim._estimate.variables import Key
from jaxsim._functions.foreign import Proposal
from jaxsim._inversion.build import from_cdf, from_pdf
from jaxsim._inversion.mass import FromMasses, from_pmf
from jaxsim._inversion.numerical import Numerical
from jaxsim._inversion.quantile_function import from_ppf
from jaxsim._inversion.scipy_laws import from_scipy
from jaxsim._joint.brownian import Brownian
from jaxsim._joint.joint import Joint, joint
from jaxsim._joint.normal import MultivariateNormal
from jaxsim._laws.data.discrete import Discrete, discrete
from jaxsim._laws.data.histogram import from_grid, from_histogram
from jaxsim._laws.data.samples import from_samples
from jaxsim._laws.derived.arithmetic import iid_sum
from jaxsim._laws.derived.clip import clip
from jaxsim._laws.derived.compound import compound
from jaxsim._laws.derived.mixture import mixture
from jaxsim._laws.derived.order_statistic import order_statistic
from jaxsim._laws.derived.transform import transform
from jaxsim._laws.derived.truncate import truncate
from jaxsim._laws.named.beta import Beta
from jaxsim._laws.named.binomial import Bernoulli, Binomial
from jaxsim._laws.named.cauchy import Cauchy
from jaxsim._laws.named.exponential import Exponential
from jaxsim._laws.named.extreme_value import GeneralizedExtremeValue
from jaxsim._laws.named.gamma import ChiSquare, Gamma
from jaxsim._laws.named.geometric import Geometric
from jaxsim._laws.named.gumbel import Gumbel
from jaxsim._laws.named.laplace import Laplace
from jaxsim._laws.named.logistic import Logistic
from jaxsim._laws.named.lognormal import LogNormal
from jaxsim._laws.named.negative_binomial import NegativeBinomial
from jaxsim._laws.named.normal import Normal
from jaxsim._laws.named.pareto import GeneralizedPareto, Pareto
from jaxsim._laws.named.poisson import Poisson
from jaxsim._laws.named.power import Power
from jaxsim._laws.named.student import StudentT
from jaxsim._laws.named.triangular import Triangular
from jaxsim._laws.named.uniform import Uniform
from jaxsim._laws.named.weibull import Weibull
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._montecarlo.congruential import Congruential
from jaxsim._montecarlo.importance import Weighted, importance
from jaxsim._montecarlo.rare_event.driver import RareEvent, rare_event
from jaxsim._montecarlo.sobol import sobol
from jaxsim._rejection.adaptive import adaptive_rejection
from jaxsim._rejection.build import rejection
from jaxsim._rejection.sampler import Rejection, RejectionInfo

_migrations.install()

__version__ = "0.3.0"

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Brownian",
    "Cauchy",
    "ChiSquare",
    "Congruential",
    "Discrete",
    "Distribution",
    "Estimate",
    "Exponential",
    "FromMasses",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "Geometric",
    "Gumbel",
    "Histogram",
    "Joint",
    "Key",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mean",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Numerical",
    "Pareto",
    "Poisson",
    "Power",
    "Proposal",
    "Quantiles",
    "RareEvent",
    "Sensitivity",
    "Rejection",
    "RejectionInfo",
    "StudentT",
    "Triangular",
    "Uniform",
    "Weibull",
    "Weighted",
    "adaptive_rejection",
    "clip",
    "compound",
    "copula",
    "diagnostics",
    "discrete",
    "estimate",
    "from_cdf",
    "from_grid",
    "from_histogram",
    "from_pdf",
    "from_pmf",
    "from_ppf",
    "from_samples",
    "from_scipy",
    "iid_sum",
    "importance",
    "interop",
    "joint",
    "mcmc",
    "mixture",
    "order_statistic",
    "plot",
    "random",
    "rare_event",
    "rejection",
    "sensitivity",
    "sobol",
    "transform",
    "truncate",
]
