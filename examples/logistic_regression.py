"""Bayesian logistic regression by Gibbs sampling, checked against quadrature.

Given a Polya-Gamma variate for each observation, the coefficients are normal (Polson, Scott and
Windle 2013). So the chain needs no tuning and rejects nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxsim as js
from jaxsim import random

PRIOR_VARIANCE, ROWS = 25, 200
a, b, c = random.split(random.key(0), 3)
X = jnp.stack([jnp.ones(ROWS), random.normal(a, (ROWS,))], axis=1)
y = random.bernoulli(b, jax.nn.sigmoid(X @ jnp.array([-0.5, 1.5])))


def coefficients(key, state):
    """One sweep: the variates given the coefficients, then the coefficients given them."""
    first, second = random.split(key)
    omega = random.polyagamma(first, 1, X @ state["beta"])
    cov = jnp.linalg.inv((X.T * omega) @ X + jnp.eye(2) / PRIOR_VARIANCE)
    return random.multivariate_normal(second, cov @ X.T @ (y - 0.5), cov)


chains = js.mcmc.run(c, js.mcmc.gibbs({"beta": coefficients}), {"beta": jnp.zeros(2)}, 5000)
chains.summary()

grid = np.stack(np.meshgrid(np.linspace(-3, 2, 120), np.linspace(-1, 4, 120)), -1).reshape(-1, 2)
logs = special.log_expit(np.where(y, 1, -1) * (grid @ np.asarray(X).T)).sum(1)
exact = special.softmax(logs - (grid**2).sum(1) / (2 * PRIOR_VARIANCE)) @ grid
mean, errors = chains.samples["beta"].mean((0, 1)), chains.mcse["beta"]
for name, *figures in zip(("intercept", "slope"), mean, errors, exact, strict=True):
    print("{}: {:.3f} +- {:.3f} by Gibbs, {:.3f} by quadrature".format(name, *figures))
print(f"the means are off by {abs(mean - exact).max():.4f}")
