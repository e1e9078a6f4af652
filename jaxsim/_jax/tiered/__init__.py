"""Tiered execution: a small eager call is interpreted in NumPy, and compiled once that pays.

XLA takes seconds to compile a program that NumPy evaluates in milliseconds. Both tiers run the same
jaxpr, so the mathematics is written once, and their results agree to rounding.
"""

from jaxsim._jax.tiered.dispatch import tiered

__all__ = ["tiered"]
