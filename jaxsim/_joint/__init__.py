"""Laws of vectors: copulas, the laws that they tie, and the multivariate normal."""
