"""Keys and bits.

Some tests run under JAX's key-reuse checker, so a test that wants one seed twice asks twice.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim._core.words import Words


def key():
    return jax.random.key(20)


def as_words(numbers):
    numbers = np.array(numbers, np.uint64)
    return Words(
        jnp.asarray((numbers >> 32).astype(np.uint32)), jnp.asarray(numbers.astype(np.uint32))
    )
