"""What all kernels share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers, PyTree
from jaxsim._core.bits import Source
from jaxsim._functions.traced import written_in_jax
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.serialization import storable

LogDensity: TypeAlias = Callable[[PyTree], ArrayLike]
Update: TypeAlias = Callable[[Array, PyTree], PyTree]


@storable
class State(NamedTuple):
    """Where a chain is.

    Attributes:
        position: its point.
        logdensity: the log target there, or None for a Gibbs sampler, which has none of its own.
        tuning: its scales or widths, in the structure of the position.
    """

    position: PyTree
    logdensity: PyTree
    tuning: PyTree


@storable
class Info(NamedTuple):
    """What happened in one step.

    Attributes:
        acceptance_rate: the probability with which it accepted.
        is_accepted: whether it moved.
        invalid: how many NaN or +inf log densities it met, and rejected.
        capped: how many slice loops reached their cap.
    """

    acceptance_rate: Array
    is_accepted: Array
    invalid: Array
    capped: Array

    @classmethod
    def of(
        cls, rate: ArrayLike, accepted: ArrayLike, invalid: ArrayLike = 0, capped: ArrayLike = 0
    ) -> Info:
        """The record of a step, in the dtypes that a loop needs to stay the same."""
        counts = (jnp.asarray(v).astype(np.int32) for v in (invalid, capped))
        return cls(jnp.asarray(rate).astype(checks.default_float()), jnp.asarray(accepted), *counts)


class Kernel(Pytree):
    """A Markov kernel for one chain."""

    def init(self, position: PyTree, rng_key: Array | None = None) -> State:
        """The state at a position, which may be any pytree.

        Args:
            position: where the chain starts.
            rng_key: not used; BlackJAX passes one.

        Returns:
            The state for the first `step`.

        Example:
            >>> kernel = js.mcmc.random_walk(lambda x: -x * x)
            >>> float(kernel.init(2.0).logdensity)
            -4.0
        """
        raise NotImplementedError

    def step(self, rng_key: Array, state: State) -> tuple[State, Info]:
        """One transition, which leaves the target invariant.

        Args:
            rng_key: a JAX key.
            state: the result of `init` or of the last step.

        Returns:
            The next state, and what happened.

        Example:
            >>> kernel = js.mcmc.random_walk(lambda x: -x * x)
            >>> state, info = kernel.step(random.key(0), kernel.init(2.0))
            >>> bool(info.is_accepted) == bool(state.position != 2)
            True
        """
        raise NotImplementedError

    def _warm(self, key: Array, state: State, t: Array, total: int) -> State:
        """Step t of `total` warm-up steps, which may tune and need not be invariant."""
        return self.step(key, state)[0]

    def _log_densities(self, state: State) -> list[Array]:
        """What must be finite at a start."""
        raise NotImplementedError


class Targeted(Kernel):
    """A kernel with a log density, which a Gibbs sampler can restrict to one block."""

    _static: ClassVar[tuple[str, ...]] = ("_logdensity",)
    _logdensity: LogDensity

    def __init__(self, **fields: object) -> None:
        super().__init__(**fields)
        if not callable(self._logdensity):
            raise TypeError(
                f"logdensity must be a function of one position, got {self._logdensity!r}"
            )

    def _at(self, position: PyTree) -> Array:
        """The log density at a position, as one float."""
        with written_in_jax("logdensity"):
            value = jnp.asarray(self._logdensity(position))
        if value.size != 1:
            raise ValueError(
                f"logdensity must return one number, got shape {value.shape}; sum its terms"
            )
        return value.reshape(()).astype(checks.default_float())

    def _prepared(self, position: PyTree) -> tuple[PyTree, PyTree]:
        """The position in the dtypes that steps will give it, and the first tuning."""
        raise NotImplementedError

    def init(self, position: PyTree, rng_key: Array | None = None) -> State:
        position, tuning = self._prepared(as_position(position))
        return State(position, self._at(position), tuning)

    def _log_densities(self, state: State) -> list[Array]:
        return [state.logdensity]


def step_source(key: Array) -> Source:
    return Source.create(checks.as_key(key), (), checks.default_float())


def as_position(position: PyTree) -> PyTree:
    """A pytree of arrays. A list of numbers is one array."""

    def convert(leaf: Numbers) -> Array:
        array = jnp.asarray(checks.as_array("the position", leaf))
        return array.astype(array.dtype)  # not weakly typed, which a loop's state cannot be

    return jax.tree.map(convert, position, is_leaf=checks.is_number_list)


def as_floats(position: PyTree) -> PyTree:
    return jax.tree.map(lambda v: v.astype(checks.working_dtype(checks.common_float(v))), position)


def like(name: str, new: PyTree, old: PyTree) -> PyTree:
    """`new` in the dtypes of `old`, whose structure and shapes it must have."""
    new = as_position(new)
    before, after = (jax.tree.map(jnp.shape, v) for v in (old, new))
    if before != after:
        raise ValueError(
            f"{name} must return a value of the same shape: it turned {before} into {after}"
        )
    return jax.tree.map(lambda a, b: a.astype(b.dtype), new, old)


def widened(
    position: PyTree, update: Callable[[Array, PyTree], PyTree], argument: PyTree
) -> PyTree:
    """The position, with an integer start made a float where `update(key, argument)` gives floats."""
    with written_in_jax("a proposal or update"):
        result = jax.eval_shape(lambda: as_position(update(jax.random.key(0), argument)))
    if len({jax.tree.structure(result), jax.tree.structure(position)}) > 1:
        return position  # `like` reports it
    return jax.tree.map(lambda v, r: as_floats(v) if r.dtype.kind == "f" else v, position, result)


def positive(name: str, sizes: PyTree) -> PyTree:
    """A scale or width, checked now if it is known. A bad traced one is NaN."""

    def one(size: Numbers) -> Any:
        size = checks.POSITIVE.convert(name, checks.to_host(size), checks.default_float())
        return (
            checks.mask_invalid(checks.POSITIVE.check(name, size), as_floats(size))
            if isinstance(size, Array)
            else size
        )

    return jax.tree.map(
        one, sizes, is_leaf=lambda node: isinstance(node, list) or checks.is_number_list(node)
    )


def spread_over(name: str, sizes: PyTree, position: PyTree) -> PyTree:
    """One size for each coordinate, from a number, an array or a pytree like the position."""
    try:
        return jax.tree.map(
            lambda size, part: jax.tree.map(
                lambda v: jnp.broadcast_to(size, v.shape).astype(v.dtype), part
            ),
            sizes,
            position,
        )
    except ValueError as error:
        raise ValueError(
            f"{name} must be a number, or match the position's shape: {error}"
        ) from None
