"""Variational inference with a family known only by its unnormalised density, one for each datum.

Each count is Poisson with a rate exp(z) of its own, and each z has a standard normal prior. The
family exp(a z - exp(z) - b z**2) holds every posterior, at a = count and b = 1/2.
"""

import jax
import jax.numpy as jnp

import jaxsim as js
from jaxsim import random

counts = random.poisson(random.key(0), 3.0, (100,)).astype(float)


def divergence(parameters, count, key):
    a, b = parameters[0], jnp.exp(parameters[1])
    q = js.from_pdf(logpdf=lambda z: a * z - jnp.exp(z) - b * z * z, near=(0, 1))
    z = q.sample(key, 16)
    # With q held still in its own log density, the gradient has no noise at the optimum.
    return (jax.lax.stop_gradient(q).log_prob(z) - (count * z - jnp.exp(z) - z * z / 2)).mean()


@jax.jit
def step(state, key):
    parameters, velocity = state
    slopes = jax.vmap(jax.grad(divergence))(parameters, counts, random.split(key, len(counts)))
    velocity = 0.95 * velocity - 0.2 * jnp.clip(slopes, -0.3, 0.3)
    return (parameters + velocity, velocity), None


start = jnp.zeros((len(counts), 2))
(fitted, _), _ = jax.lax.scan(step, (start, start), random.split(random.key(1), 2000))
miss = jnp.median(abs(fitted[:, 0] - counts))
print(f"a is within {miss:.3f} of the count, and b is {jnp.median(jnp.exp(fitted[:, 1])):.3f}")
assert miss < 0.05
