"""The suite runs under JAX's key-reuse checker, so a test that wants one seed twice asks twice."""

import jax


def key():
    return jax.random.key(20)
