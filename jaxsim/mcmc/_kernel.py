"""What all kernels share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core import checks
from jaxsim._core.bits import Source


class State(NamedTuple):
    position: Any
    logdensity: Any  # None for a Gibbs sampler, which has none of its own
    tuning: Any  # scales or widths, in the structure of the position


class Info(NamedTuple):
    """What happened in one step."""

    acceptance_rate: Array
    is_accepted: Array
    invalid: Array  # how many NaN or +inf log densities were met, and rejected
    capped: Array  # how many slice loops reached their cap

    @classmethod
    def of(cls, rate: Any, accepted: Any, invalid: Any = 0, capped: Any = 0) -> "Info":
        counts = (jnp.asarray(v).astype(np.int32) for v in (invalid, capped))
        return cls(jnp.asarray(rate).astype(checks.default_float()), jnp.asarray(accepted), *counts)


class Kernel:
    """A Markov kernel for one chain."""

    def init(self, position: Any, rng_key: Array | None = None) -> State:
        """The state at a position, which may be any pytree. The key is not used."""
        raise NotImplementedError

    def step(self, rng_key: Array, state: State) -> tuple[State, Info]:
        """One transition, which leaves the target invariant."""
        raise NotImplementedError

    def _warm(self, key: Array, state: State, t: Array, total: int) -> State:
        """Step t of `total` warm-up steps, which may tune and need not be invariant."""
        return self.step(key, state)[0]

    def _log_densities(self, state: State) -> list[Array]:
        """What must be finite at a start."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Targeted(Kernel):
    """A kernel with a log density, which a Gibbs sampler can restrict to one block."""

    _logdensity: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self._logdensity):
            raise TypeError(
                f"logdensity must be a function of one position, got {self._logdensity!r}"
            )

    def _at(self, position: Any) -> Array:
        value = jnp.asarray(self._logdensity(position))
        if value.size != 1:
            raise ValueError(
                f"logdensity must return one number, got shape {value.shape}; sum its terms"
            )
        return value.reshape(()).astype(checks.default_float())

    def _prepared(self, position: Any) -> tuple[Any, Any]:
        """The position in the dtypes that steps will give it, and the first tuning."""
        raise NotImplementedError

    def init(self, position: Any, rng_key: Array | None = None) -> State:
        position, tuning = self._prepared(as_position(position))
        return State(position, self._at(position), tuning)

    def _log_densities(self, state: State) -> list[Array]:
        return [state.logdensity]


def step_source(key: Array) -> Source:
    return Source.create(checks.as_key(key), (), checks.default_float())


def as_position(position: Any) -> Any:
    """A pytree of arrays. A list of numbers is one array."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(checks.as_array("the position", leaf))
        return array.astype(array.dtype)  # not weakly typed, which a loop's state cannot be

    return jax.tree.map(convert, position, is_leaf=checks.is_number_list)


def as_floats(position: Any) -> Any:
    return jax.tree.map(lambda v: v.astype(checks.working_dtype(checks.common_float(v))), position)


def like(name: str, new: Any, old: Any) -> Any:
    """`new` in the dtypes of `old`, whose structure and shapes it must have."""
    new = as_position(new)
    before, after = (jax.tree.map(jnp.shape, v) for v in (old, new))
    if before != after:
        raise ValueError(
            f"{name} must return a value of the same shape: it turned {before} into {after}"
        )
    return jax.tree.map(lambda a, b: a.astype(b.dtype), new, old)


def widened(position: Any, update: Callable[[Array, Any], Any], argument: Any) -> Any:
    """The position, with an integer start made a float where `update(key, argument)` gives floats."""
    result = jax.eval_shape(lambda: as_position(update(jax.random.key(0), argument)))
    if len({jax.tree.structure(result), jax.tree.structure(position)}) > 1:
        return position  # `like` reports it
    return jax.tree.map(lambda v, r: as_floats(v) if r.dtype.kind == "f" else v, position, result)


def positive(name: str, sizes: Any) -> Any:
    """A scale or width, checked now if it is known. A bad traced one is NaN."""

    def one(size: Any) -> Any:
        size = checks.POSITIVE.convert(name, checks.to_host(size), checks.default_float())
        return (
            checks.mark(checks.POSITIVE.check(name, size), as_floats(size))
            if isinstance(size, Array)
            else size
        )

    return jax.tree.map(one, sizes, is_leaf=lambda node: isinstance(node, list))


def spread_over(name: str, sizes: Any, position: Any) -> Any:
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
