"""Laws of vectors: copulas, the laws that they tie, and the multivariate normal."""

from jaxsim._joint import scores as scores  # importing it registers its rules
