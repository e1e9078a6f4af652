"""Changing the derivative of a result, by a rule that knows which inputs it is taken in.

Relies on: the symbolic zeros of `custom_jvp`. A break shows in `tests/estimate/test_jumps.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxsim._jax.pytree import Pytree

T = TypeVar("T")
V = TypeVar("V")


class Varied(Pytree, Generic[T]):
    """A tree, and which of its leaves a derivative is being taken in."""

    _static = ("moves",)
    tree: T
    moves: tuple[bool, ...]

    @property
    def moving(self) -> list[Array]:
        pairs = zip(jax.tree.leaves(self.tree), self.moves, strict=True)
        return [jnp.asarray(leaf) for leaf, moves in pairs if moves]

    def at(self, moving: Sequence[Array]) -> T:
        """The tree with these in place of its moving leaves."""
        leaves, structure = jax.tree.flatten(self.tree)
        new = iter(moving)
        pairs = zip(leaves, self.moves, strict=True)
        return jax.tree.unflatten(structure, (next(new) if moves else v for v, moves in pairs))

    def flags(self) -> T:
        """The tree with a Python bool for each leaf, which is true if it moves."""
        return jax.tree.unflatten(jax.tree.structure(self.tree), self.moves)

    def still(self) -> "Varied[T]":
        """With no derivative of a higher order."""
        return lax.stop_gradient(self)


# From the result, its own tangent, the inputs and their moving leaves' tangents, to a new tangent.
Rule = Callable[[V, V, Varied[T], list[Array]], V]


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero) or jnp.result_type(tangent) == jax.dtypes.float0  # type: ignore[arg-type]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def amended(rule: Rule[V, T], result: V, inputs: T) -> V:
    """`result`, whose tangent is what `rule` gives. The rule must not close over a tracer."""
    return result


@functools.partial(amended.defjvp, symbolic_zeros=True)
def _(rule: Rule[V, T], primals: tuple[V, T], tangents: tuple[V, T]) -> tuple[V, V]:
    result, inputs = primals
    own = jax.tree.map(lambda x, t: zero_from_primal(x) if _is_zero(t) else t, result, tangents[0])
    changes = jax.tree.leaves(tangents[1])
    varied = Varied(tree=inputs, moves=tuple(not _is_zero(t) for t in changes))
    if any(varied.moves):
        with jax.numpy_rank_promotion("allow"):  # under `jit` a rule runs outside its caller
            own = rule(result, own, varied, [t for t in changes if not _is_zero(t)])
    return amended(rule, result, inputs), own
