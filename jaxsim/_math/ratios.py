"""Quotients that are 0 / 0 at one point, and logs of exponentials, right in value and derivative
throughout.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.nn import softplus

from jaxsim._math.elementary import by_precision, log, log1p, polynomial

_SERIES_BELOW = 0.125
# Below minus this, softplus is the exponential to rounding.
_NEGLIGIBLE_EXPONENT = 40.0


def expm1_over(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    near = abs(x) < _SERIES_BELOW
    terms = [1 / math.factorial(k + 1) for k in range(by_precision(x, 7, 12))]
    far = jnp.where(near, 1, x)
    return jnp.where(near, polynomial(jnp.where(near, x, 0), terms), jnp.expm1(far) / far)


def log1p_over(x: Array) -> Array:
    """log(1 + x) / x."""
    near = abs(x) < _SERIES_BELOW
    terms = [(-1) ** k / (k + 1) for k in range(by_precision(x, 10, 20))]
    far = jnp.where(near, 1, x)
    return jnp.where(near, polynomial(jnp.where(near, x, 0), terms), log1p(far) / far)


def log_expm1_over(x: Array) -> Array:
    """log((exp(x) - 1) / x), without overflow."""
    return jnp.where(x > 0, x, 0) + log(expm1_over(jnp.where(x > 0, -x, x)))


def log_expm1_of_exp(x: Array) -> Array:
    """log(expm1(exp(x))), the inverse of `log_softplus`."""
    return x + log_expm1_over(jnp.exp(x))


def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x))), without underflow."""
    small = x < -_NEGLIGIBLE_EXPONENT
    return jnp.where(small, x, log(softplus(jnp.where(small, 0, x))))
