"""Markov chain Monte Carlo without gradients. Kernels have BlackJAX's `init` and `step`."""

from jaxsim.mcmc._chains import Chains
from jaxsim.mcmc._gibbs import gibbs
from jaxsim.mcmc._kernel import Info, Kernel, State
from jaxsim.mcmc._metropolis import independence, metropolis_hastings, random_walk
from jaxsim.mcmc._run import run
from jaxsim.mcmc._slice import slice

__all__ = [
    "Chains",
    "Info",
    "Kernel",
    "State",
    "gibbs",
    "independence",
    "metropolis_hastings",
    "random_walk",
    "run",
    "slice",
]
