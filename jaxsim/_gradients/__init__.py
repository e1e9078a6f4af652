"""The gradient estimators of a Monte Carlo mean, the refusals of biased gradients, and the check."""
