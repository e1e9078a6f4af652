"""JAX's debugging modes, which are for the user's code and not for ours.

Our loops would take hours uncompiled, and use NaN inside for a rejection. So a public call runs
with both modes off, and then under `debug_nans` raises if its result holds a NaN.

Relies on: the names of the two settings. A break shows in `tests/integration/test_debugging.py`.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")


def _holds_nan(result: object) -> bool:
    """Whether a result has a NaN in a concrete array. Distributions and other objects are not searched."""
    arrays = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Pytree))
    known = (v for v in arrays if isinstance(v, Array) and not is_traced(v))
    return any(jnp.issubdtype(v.dtype, jnp.inexact) and jnp.isnan(v).any() for v in known)


def public_entry(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function, so that it runs with `disable_jit` and `debug_nans` turned off."""

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        watching = jax.debug_nans.value
        if not (watching or jax.config.jax_disable_jit):  # type: ignore[attr-defined]
            return function(*arguments, **options)
        with jax.disable_jit(False), jax.debug_nans(False):
            result = function(*arguments, **options)
            if watching and _holds_nan(result):
                raise FloatingPointError(
                    "invalid value (nan) in a result of jaxsim; checkify gives the cause"
                )
        return result

    return call
