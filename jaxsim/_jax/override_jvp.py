"""Replacing the JVP of a result.

Relies on: the symbolic zeros of `custom_jvp`. A break shows in `tests/gradients/test_jumps.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxsim._jax.pytree import Pytree

T = TypeVar("T")
V = TypeVar("V")


@jax.custom_jvp
def with_derivative_of(value: Array, proxy: Array) -> Array:
    """`value`, differentiated as if it were `proxy`."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]


class Perturbed(Pytree, Generic[T]):
    """A tree, and which of its leaves are active: those that a derivative is being taken in."""

    _static = ("is_active",)
    tree: T
    is_active: tuple[bool, ...]

    @property
    def active(self) -> list[Array]:
        pairs = zip(jax.tree.leaves(self.tree), self.is_active, strict=True)
        return [jnp.asarray(leaf) for leaf, flag in pairs if flag]

    def at(self, active: Sequence[Array]) -> T:
        """The tree with these in place of its active leaves."""
        leaves, structure = jax.tree.flatten(self.tree)
        new = iter(active)
        pairs = zip(leaves, self.is_active, strict=True)
        return jax.tree.unflatten(structure, (next(new) if flag else v for v, flag in pairs))

    def flags(self) -> T:
        """The tree with a Python bool for each leaf, which is true if it is active."""
        return jax.tree.unflatten(jax.tree.structure(self.tree), self.is_active)

    def elements(self, of_leaves: Sequence[bool]) -> np.ndarray:
        """From a flag for each leaf, to that flag for each element of the active leaves."""
        kept = [flag for flag, active in zip(of_leaves, self.is_active, strict=True) if active]
        return np.repeat(kept, [v.size for v in self.active])

    def detached(self) -> "Perturbed[T]":
        """With no derivative of a higher order."""
        return lax.stop_gradient(self)


# From the result, its plain tangent, the inputs and their active leaves' tangents, to
# a new tangent.
Rule = Callable[[V, V, Perturbed[T], list[Array]], V]


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero) or jnp.result_type(tangent) == jax.dtypes.float0  # type: ignore[arg-type]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def override_jvp(rule: Rule[V, T], result: V, inputs: T) -> V:
    """`result`, whose tangent is what `rule` gives. The rule must not close over a tracer."""
    return result


@functools.partial(override_jvp.defjvp, symbolic_zeros=True)
def _(rule: Rule[V, T], primals: tuple[V, T], tangents: tuple[V, T]) -> tuple[V, V]:
    result, inputs = primals
    tangent = jax.tree.map(
        lambda x, t: zero_from_primal(x) if _is_zero(t) else t, result, tangents[0]
    )
    of_inputs = jax.tree.leaves(tangents[1])
    perturbed = Perturbed(tree=inputs, is_active=tuple(not _is_zero(t) for t in of_inputs))
    if any(perturbed.is_active):
        with jax.numpy_rank_promotion("allow"):  # under `jit` a rule runs outside its caller
            tangent = rule(result, tangent, perturbed, [t for t in of_inputs if not _is_zero(t)])
    return override_jvp(rule, result, inputs), tangent
