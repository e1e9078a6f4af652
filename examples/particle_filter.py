"""A bootstrap particle filter for a linear Gaussian model, checked against the Kalman filter."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from jaxsim import random

MEMORY, NOISE = 0.9, 0.5  # x' = MEMORY x + Z, and y = x + NOISE Z'
STEPS, PARTICLES = 100, 20_000


def move(key, x):
    return MEMORY * x + random.normal(key, x.shape)


def simulate(x, key):
    a, b = random.split(key)
    x = move(a, x)
    return x, x + NOISE * random.normal(b)


def particle_step(particles, given):
    key, y = given
    a, b = random.split(key)
    particles = move(a, particles)
    logs = norm.logpdf(y, particles, NOISE)
    found = jax.nn.softmax(logs) @ particles, logsumexp(logs) - jnp.log(PARTICLES)
    return particles[random.resample(b, log_weights=logs)], found


def kalman_step(state, y):
    mean, variance = MEMORY * state[0], MEMORY**2 * state[1] + 1
    evidence = norm.logpdf(y, mean, jnp.sqrt(variance + NOISE**2))
    gain = variance / (variance + NOISE**2)
    mean += gain * (y - mean)
    return (mean, (1 - gain) * variance), (mean, evidence)


for_data, for_filter = random.split(random.key(0), (2, STEPS))
_, data = jax.lax.scan(simulate, jnp.zeros(()), for_data)
_, (means, evidence) = jax.lax.scan(particle_step, jnp.zeros(PARTICLES), (for_filter, data))
_, (exact_means, exact) = jax.lax.scan(kalman_step, (0.0, 0.0), data)
print(f"log likelihood {evidence.sum():.2f}, Kalman {exact.sum():.2f}")
print(f"log likelihood is off by {evidence.sum() - exact.sum():.3f}")
print(f"filtered means are off by {jnp.sqrt(jnp.mean((means - exact_means) ** 2)):.4f}")
