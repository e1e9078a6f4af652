"""Metropolis-Hastings kernels."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxsim._checks.types import PyTree
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._functions.foreign import Adapted, AnyProposal
from jaxsim._jax.control import branch, scan
from jaxsim._laws.protocol.distribution import converted
from jaxsim.mcmc._kernel import (
    Info,
    Kernel,
    LogDensity,
    State,
    Targeted,
    Update,
    as_floats,
    like,
    positive,
    spread_over,
    step_source,
    widened,
)

# The best acceptance rates in one dimension and in many (Gelman, Roberts and Gilks 1996).
_ALONE, _TOGETHER = 0.44, 0.234
# Warm-up moves each coordinate alone at least this often: enough to find a scale 1e6 away.
_VISITS = 100


def _noise(source: Source, leaf: Array) -> Array:
    """Standard normals in the shape of a leaf."""
    return standard.normal(source.with_shape(leaf.shape)._replace(dtype=leaf.dtype))


def _decide(
    source: Source, state: State, proposed: PyTree, logdensity: Array, hastings: ArrayLike = 0
) -> tuple[State, Info]:
    """The Metropolis-Hastings accept step. `hastings` is log q(old | new) - log q(new | old)."""
    log_ratio = jnp.where(logdensity == -np.inf, -np.inf, logdensity - state.logdensity + hastings)
    invalid = ~(logdensity < np.inf) | jnp.isnan(log_ratio)
    rate = jnp.where(invalid, 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accept = standard.uniform(source.fork("accept").with_shape(())) < rate
    kept = jax.tree.map(
        lambda new, old: jnp.where(accept, new, old), (proposed, logdensity), state[:2]
    )
    return State(kept[0], kept[1], state.tuning), Info.of(rate, accept, invalid)


class _Hastings(Targeted):
    """Metropolis-Hastings with a user's proposal."""

    _static = (*Targeted._static, "_propose", "_log_proposal")
    _propose: Update
    _log_proposal: Callable[[PyTree, PyTree], ArrayLike] | None

    def _prepared(self, position: PyTree) -> tuple[PyTree, PyTree]:
        return widened(position, self._propose, position), None

    def step(self, rng_key: Array, state: State) -> tuple[State, Info]:
        source = step_source(rng_key)
        x = state.position
        y = like("the proposal", self._propose(source.fork("propose").keys(), x), x)
        hastings: ArrayLike = 0
        if self._log_proposal is not None:
            back, forth = (
                jnp.sum(self._log_proposal(*pair)).astype(source.dtype) for pair in ((x, y), (y, x))
            )
            hastings = back - forth
        return _decide(source, state, y, self._at(y), hastings)


class _Independence(Targeted):
    """The independence sampler, whose proposal does not depend on the position."""

    _proposal: Adapted

    def _general(self) -> _Hastings:
        """The same kernel, as a general Metropolis-Hastings one."""
        draw, density = self._proposal.draw, self._proposal.density
        return _Hastings(
            _logdensity=self._logdensity,
            _propose=lambda key, _: draw(key),
            _log_proposal=lambda to, _: density(to),
        )

    def _prepared(self, position: PyTree) -> tuple[PyTree, PyTree]:
        return self._general()._prepared(position)

    def step(self, rng_key: Array, state: State) -> tuple[State, Info]:
        return self._general().step(rng_key, state)


class _RandomWalk(Targeted):
    """Random-walk Metropolis with a normal proposal."""

    _scale: PyTree

    def _prepared(self, position: PyTree) -> tuple[PyTree, PyTree]:
        position = as_floats(position)
        return position, spread_over("scale", self._scale, position)

    def _move(self, source: Source, state: State, scale: PyTree) -> tuple[State, Info]:
        leaves, tree = jax.tree.flatten(state.position)
        sizes = jax.tree.leaves(scale)
        noise = [_noise(source.fork(f"leaf {i}"), v) for i, v in enumerate(leaves)]
        y = jax.tree.unflatten(
            tree, [v + s * z for v, s, z in zip(leaves, sizes, noise, strict=True)]
        )
        return _decide(source, state, y, self._at(y))

    def step(self, rng_key: Array, state: State) -> tuple[State, Info]:
        return self._move(step_source(rng_key), state, state.tuning)

    def _warm(self, key: Array, state: State, t: Array, total: int) -> State:
        """First tune each coordinate's scale by moving it alone, then their common factor."""
        source = step_source(key)
        scale, unravel = ravel_pytree(state.tuning)
        size = scale.size
        alone = 2 * total // 3
        if size == 0:
            return state
        moves = -(-_VISITS * size // max(alone, _VISITS))  # in each of the first steps
        early = t < alone
        target = _TOGETHER + (_ALONE - _TOGETHER) / size
        t = t.astype(np.int32)
        dtype = scale.dtype

        def move(carry: tuple[State, Array], i: Array) -> tuple[tuple[State, Array], None]:
            state, scale = carry
            turn = t * moves + i
            moving = ~early | (jnp.arange(size, dtype=np.int32) == turn % size)
            move_source = source.at(source.index, i.astype(np.uint32))
            state, info = self._move(move_source, state, unravel(jnp.where(moving, scale, 0)))
            # Robbins-Monro steps on the log scale: bold for the first visits, then ever finer.
            visits = (turn // size).astype(dtype)
            gain = jnp.where(
                early, 1.5 / jnp.maximum(visits / 4 - 5, 1), (t - alone + 5).astype(dtype) ** -0.7
            )
            factor = jnp.exp(
                gain * (info.acceptance_rate - jnp.where(early, _ALONE, target)).astype(dtype)
            )
            return (state, jnp.minimum(jnp.where(moving, scale * factor, scale), 1e30)), None

        scale = jnp.where((t == alone) & (alone > 0), scale / math.sqrt(size), scale)
        start = (state, scale)
        state, scale = (
            move(start, jnp.int32(0))[0]
            if moves == 1
            else branch(
                early,
                lambda: scan(move, start, jnp.arange(moves, dtype=np.int32))[0],
                lambda: move(start, jnp.int32(0))[0],
            )
        )
        return state._replace(tuning=unravel(scale))


def metropolis_hastings(
    logdensity: LogDensity,
    propose: Update,
    log_proposal: Callable[[PyTree, PyTree], ArrayLike] | None = None,
) -> Kernel:
    """Metropolis-Hastings with any proposal, on continuous or discrete states.

    Args:
        logdensity: the unnormalised log target at one position.
        propose: `propose(key, x)` gives a candidate like x.
        log_proposal: `log_proposal(to, frm)`. Leave it out only if the proposal is symmetric.

    Returns:
        A kernel for `run`.

    Example:
        >>> hop = lambda key, k: k + 2 * random.bernoulli(key).astype(int) - 1
        >>> kernel = js.mcmc.metropolis_hastings(js.Poisson(3.0).log_prob, hop)
        >>> round(float(js.mcmc.run(random.key(0), kernel, 0, 20_000).samples.mean()))
        3
    """
    return _Hastings(_logdensity=logdensity, _propose=propose, _log_proposal=log_proposal)


def random_walk(logdensity: LogDensity, scale: PyTree = 1.0) -> Kernel:
    """Metropolis with normal steps. Warm-up in `run` tunes each coordinate's scale.

    Args:
        logdensity: the unnormalised log target at one position.
        scale: the steps' standard deviation: a number, an array, or a pytree like the position.

    Returns:
        A kernel for `run`.

    Example:
        >>> kernel = js.mcmc.random_walk(lambda x: -0.5 * ((x - 7) / 0.01) ** 2)
        >>> round(float(js.mcmc.run(random.key(0), kernel, 0.0, 2000).samples.mean()), 2)
        7.0
    """
    return _RandomWalk(_logdensity=logdensity, _scale=positive("scale", scale))


def independence(logdensity: LogDensity, proposal: AnyProposal) -> Kernel:
    """Metropolis-Hastings with candidates from `proposal`, whatever the position.

    The proposal is any object with `sample(key, shape)` and `log_prob(x)`. It should have tails
    at least as heavy as the target's.

    Args:
        logdensity: the unnormalised log target at one position.
        proposal: the distribution of the candidates.

    Returns:
        A kernel for `run`.

    Example:
        >>> kernel = js.mcmc.independence(js.Gamma(2).log_prob, js.Exponential(scale=2))
        >>> round(float(js.mcmc.run(random.key(0), kernel, 1.0, 5000).samples.mean()), 1)
        2.0
    """
    return _Independence(_logdensity=logdensity, _proposal=Adapted(converted(proposal)))
