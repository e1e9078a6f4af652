"""Paths of a Markov chain on finitely many states."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers
from jaxsim._core import table
from jaxsim._jax.debugging import public_entry
from jaxsim._math.weights import zero_tiny_negatives

# A row may miss a sum of 1 by this much, as probabilities of five digits do. It is then rescaled.
_ROW_SUM = 1e-4
# So that a flat index of the matrix fits an int32.
_MOST_STATES = 2**15
_NOT_PROBABILITIES = (
    "each row of transition must add up to 1, got {}; a row holds the probabilities of leaving one "
    "state, so divide by transition.sum(1, keepdims=True), or transpose it"
)


def _valid_rows(transition: Array) -> Array:
    totals = transition.sum(1)
    valid = checks.NON_NEGATIVE.check("transition", transition).all(1)
    return valid & checks.require(abs(totals - 1) <= _ROW_SUM, _NOT_PROBABILITIES, totals)


def _valid_starts(start: Array, states: int) -> Array:
    text = f"start must be a state, a whole number in [0, {states}), got {{}}"
    return checks.require((start >= 0) & (start < states) & (start % 1 == 0), text, start)


@functools.partial(jax.jit, static_argnums=3)
def _markov_chain_paths(key: Array, transition: Array, start: Array, steps: int) -> Array:
    states = len(transition)
    transition = zero_tiny_negatives(lax.stop_gradient(transition))
    valid = _valid_rows(transition)
    rows = jnp.where(valid[:, None], transition / transition.sum(1, keepdims=True), 1 / states)
    start = start.astype(np.int32) if start.dtype.itemsize < 4 else start
    start = jnp.where(_valid_starts(start, states), start.astype(np.int32), -1)
    path = table.walk(table.build(rows), valid, key, start, steps)
    return path.astype(checks.default_int())


@public_entry
def markov_chain(key: Array, transition: Numbers, start: Numbers, steps: int) -> Array:
    """Independent paths of a Markov chain.

    The rows become cumulative tables in 63-bit fixed point, once, and each step bisects one. So a
    transition as unlikely as 1e-12 keeps its probability, and one of 0 never happens. Under a trace,
    a path is -1 from an invalid start, or once it must leave by an invalid row.

    Args:
        key: a JAX key.
        transition: a square matrix. Entry (i, j) is the probability of going from state i to j.
        start: the state that each path starts from, in an array of any shape.
        steps: how many steps to take.

    Returns:
        The state after each step, of shape `start.shape + (steps,)`.

    Example:
        >>> random.markov_chain(random.key(0), [[0, 1], [1, 0]], [0, 1], 3).tolist()
        [[1, 0, 1], [0, 1, 0]]
    """
    steps = checks.as_count("steps", steps, 0, 2**31 - 1)
    matrix = checks.to_host(checks.as_array("transition", transition))
    first = checks.to_host(checks.as_array("start", start))
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] <= _MOST_STATES:
        raise ValueError(
            f"transition must be a square matrix of up to {_MOST_STATES} states, got shape "
            f"{matrix.shape}; use jax.vmap for several"
        )
    if not checks.is_traced(matrix):
        _valid_rows(zero_tiny_negatives(matrix.astype(np.float64)))
    if not checks.is_traced(first):
        _valid_starts(first, len(matrix))
    checks.refuse_oversize((*first.shape, steps), (key, matrix, first))
    return _markov_chain_paths(
        checks.as_key(key), matrix.astype(checks.default_float()), first, steps
    )
