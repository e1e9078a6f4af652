"""Exact, fast random variates and Monte Carlo in JAX."""

from jaxsim import copula, diagnostics, interop, mcmc, plot, random
from jaxsim._distributions.base import Distribution
from jaxsim._distributions.binned import from_grid, from_histogram
from jaxsim._distributions.clipped import clip
from jaxsim._distributions.compound import compound
from jaxsim._distributions.elementary import Exponential, Power, Uniform, Weibull
from jaxsim._distributions.empirical import from_samples
from jaxsim._distributions.gamma_family import Beta, ChiSquare, Gamma
from jaxsim._distributions.lattice import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from jaxsim._distributions.located import Cauchy, Gumbel, Laplace, Logistic
from jaxsim._distributions.losses import GeneralizedPareto, LogNormal, Pareto
from jaxsim._distributions.mixing import mixture
from jaxsim._distributions.normal import Normal
from jaxsim._distributions.order import order_statistic
from jaxsim._distributions.student import StudentT
from jaxsim._distributions.tabular import Discrete, discrete
from jaxsim._distributions.transformed import transform
from jaxsim._distributions.triangular import Triangular
from jaxsim._distributions.truncated import truncate
from jaxsim._functions.foreign import Proposal
from jaxsim._inversion.build import from_cdf, from_pdf
from jaxsim._inversion.mass import FromMasses, from_pmf
from jaxsim._inversion.numerical import Numerical
from jaxsim._inversion.quantile_function import from_ppf
from jaxsim._inversion.scipy_laws import from_scipy
from jaxsim._joint.joint import Joint, joint
from jaxsim._joint.normal import MultivariateNormal
from jaxsim._montecarlo.congruential import Congruential
from jaxsim._montecarlo.estimate import estimate
from jaxsim._montecarlo.importance import Weighted, importance
from jaxsim._montecarlo.rare import RareEvent, rare_event
from jaxsim._montecarlo.result import Estimate, Histogram, Mean, Quantiles
from jaxsim._montecarlo.sobol import sobol
from jaxsim._rejection.adaptive import adaptive_rejection
from jaxsim._rejection.build import rejection
from jaxsim._rejection.sampler import Rejection, RejectionInfo

__version__ = "0.2.0"

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Cauchy",
    "ChiSquare",
    "Congruential",
    "Discrete",
    "Distribution",
    "Estimate",
    "Exponential",
    "FromMasses",
    "Gamma",
    "GeneralizedPareto",
    "Geometric",
    "Gumbel",
    "Histogram",
    "Joint",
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
    "sobol",
    "transform",
    "truncate",
]
