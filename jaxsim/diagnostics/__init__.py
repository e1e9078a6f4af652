"""Tests of draws against a distribution, and of Markov chains for mixing."""

from jaxsim.diagnostics._chains import ess, mcse, rhat
from jaxsim.diagnostics._chisquare import chisquare_test
from jaxsim.diagnostics._continuous import anderson_darling_test, ks_test
from jaxsim.diagnostics._transform import TestResult, pit

__all__ = [
    "TestResult",
    "anderson_darling_test",
    "chisquare_test",
    "ess",
    "ks_test",
    "mcse",
    "pit",
    "rhat",
]
