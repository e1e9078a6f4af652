"""Gibbs sampling over named blocks."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._checks.types import PyTree
from jaxsim._core import words
from jaxsim._core.bits import Source
from jaxsim._jax.control import switch
from jaxsim.mcmc._kernel import (
    Info,
    Kernel,
    State,
    Targeted,
    Update,
    as_position,
    like,
    step_source,
    widened,
)


def _restricted(kernel: Targeted, name: str, position: dict[str, PyTree]) -> Targeted:
    return kernel._replace(_logdensity=lambda value: kernel._logdensity({**position, name: value}))


class _Gibbs(Kernel):
    """A Gibbs sampler: an update or a kernel for each named block."""

    _static = ("_listed", "_random")
    _listed: tuple[tuple[str, Update | Targeted], ...]
    _random: bool

    @property
    def _blocks(self) -> dict[str, Update | Targeted]:
        return dict(self._listed)

    def init(self, position: PyTree, rng_key: Array | None = None) -> State:
        if not isinstance(position, Mapping) or set(self._blocks) - set(position):
            raise ValueError(f"the position must be a dict with the blocks {list(self._blocks)}")
        position = as_position(dict(position))
        tuning = {}
        for name, block in self._blocks.items():
            if isinstance(block, Targeted):
                position[name], tuning[name] = block._prepared(position[name])
            else:
                position[name] = widened(position[name], block, position)
        return State(position, None, tuning)

    def _log_densities(self, state: State) -> list[Array]:
        return [b._at(state.position) for b in self._blocks.values() if isinstance(b, Targeted)]

    def _update(
        self, name: str, source: Source, warm: tuple[Array, int] | None, state: State
    ) -> tuple[State, Info]:
        """Update one block, given the others."""
        block = self._blocks[name]
        position = state.position
        tuning = state.tuning
        key = source.keys()
        if isinstance(block, Targeted):
            kernel = _restricted(block, name, position)
            block_state = State(position[name], block._at(position), tuning[name])
            block_state, info = (
                (kernel._warm(key, block_state, *warm), Info.of(1, True))
                if warm
                else kernel.step(key, block_state)
            )
            return State(
                {**position, name: block_state.position}, None, {**tuning, name: block_state.tuning}
            ), info
        value = like(f"the update of {name!r}", block(key, position), position[name])
        broken = jnp.stack([(v != v).any() for v in jax.tree.leaves(value)]).any()
        value = jax.tree.map(lambda new, old: jnp.where(broken, old, new), value, position[name])
        return State({**position, name: value}, None, tuning), Info.of(~broken, ~broken, broken)

    def _sweep(
        self, key: Array, state: State, warm: tuple[Array, int] | None
    ) -> tuple[State, Info]:
        """Update every block in order, or with a random scan one of them."""
        source = step_source(key)
        updates = [
            functools.partial(self._update, name, source.fork(f"block {i}"), warm)
            for i, name in enumerate(self._blocks)
        ]
        if self._random and not warm:  # warm-up visits every block, so that each is tuned in full
            chosen = words.product(source.bits().high, jnp.uint32(len(updates))).high
            return switch(chosen.astype(np.int32), [functools.partial(u, state) for u in updates])
        infos = []
        for update in updates:
            state, info = update(state)
            infos.append(info)
        rates, accepted, invalid, capped = map(jnp.stack, zip(*infos, strict=True))
        return state, Info.of(rates.mean(), accepted.any(), invalid.sum(), capped.sum())

    def step(self, rng_key: Array, state: State) -> tuple[State, Info]:
        return self._sweep(rng_key, state, None)

    def _warm(self, key: Array, state: State, t: Array, total: int) -> State:
        return self._sweep(key, state, (t, total))[0]


def gibbs(blocks: Mapping[str, Update | Kernel], *, scan: str = "fixed") -> Kernel:
    """Gibbs sampling of a position that is a dict of blocks.

    Args:
        blocks: for each name, `update(key, position)`, which draws that block from its conditional
            distribution. Or another kernel of this module, whose `logdensity` takes the whole
            position and which moves that block alone. Entries with no block stay fixed.
        scan: "fixed" updates every block in order at each step; "random" updates one.

    Returns:
        A kernel for `run`.

    Example:
        >>> kernel = js.mcmc.gibbs({
        ...     "x": lambda key, p: p["y"] / 2 + random.normal(key) * 0.75**0.5,
        ...     "y": js.mcmc.slice(lambda p: -(p["x"] ** 2 - p["x"] * p["y"] + p["y"] ** 2) / 1.5),
        ... })
        >>> s = js.mcmc.run(random.key(0), kernel, {"x": 0.0, "y": 0.0}, 5000).samples
        >>> round(float((s["x"] * s["y"]).mean()), 1)
        0.5
    """
    if scan not in ("fixed", "random"):
        raise ValueError(f"scan must be 'fixed' or 'random', got {scan!r}")
    if not isinstance(blocks, Mapping) or not blocks:
        raise ValueError("blocks must be a dict with an update for each name")
    listed: list[tuple[str, Update | Targeted]] = []
    for name, block in blocks.items():
        if not (isinstance(block, Targeted) or callable(block)):
            raise TypeError(
                f"block {name!r} must be a function update(key, position), or a Metropolis or slice kernel"
            )
        listed.append((name, block))
    return _Gibbs(_listed=tuple(listed), _random=scan == "random")
