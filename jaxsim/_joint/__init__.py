"""Distributions of vectors: copulas, the distributions that they tie, and the multivariate normal."""

from jaxsim._joint import scores as scores  # importing it registers its rules
