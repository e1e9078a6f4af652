"""Pearson's chi-square test against a fully specified distribution."""

from __future__ import annotations

import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all
from jaxsim._checks.types import Numbers
from jaxsim._jax.control import scan
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._laws.named.gamma import ChiSquare
from jaxsim._math.counts import promote
from jaxsim._math.search import search
from jaxsim.diagnostics._precision import keeping_precision
from jaxsim.diagnostics._transform import Law, Reference, TestResult, as_data

# The usual rule for the chi-square approximation to hold.
_LEAST_EXPECTED = 5
# A discrete distribution is cut at this many evenly spaced quantiles at most, and at more
# in its tails.
_MOST_CELLS = 2048
_TOO_FEW = "too few data for a chi-square test: they do not fill two cells with 5 expected in each"


def _discrete_edges(x: Any, law: Law) -> Any:
    """Rising values, with repeats, that end the cells."""
    if law.dist is None:  # there are no quantiles to go by
        xp: ModuleType = jnp if isinstance(x, Array) else np
        return (
            x.min()
            - 1
            + xp.arange(_MOST_CELLS).astype(x.dtype) * ((x.max() - x.min() + 2) // _MOST_CELLS + 1)
        )
    cells = min(x.size, _MOST_CELLS)
    tail = np.geomspace(0.5 / x.size, 0.5 / cells, 96)
    levels = np.concatenate([tail, (np.arange(cells) + 0.5) / cells, 1 - tail[::-1]])
    return law.dist.ppf(np.sort(levels))


@tiered
def _pearson(x: Array, edges: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """The statistic and the number of cells, once each thin cell is pooled with the next."""
    n, dtype = x.size, below.dtype
    x, edges = promote(x.ravel(), edges)
    cell = search(lambda read: read(jnp.append(edges, edges[-1])) >= x, edges.size + 1, x.shape)
    observed = jnp.zeros(edges.size + 1, np.int32).at[cell].add(1).astype(dtype)
    one = jnp.ones(1, dtype)
    zero = jnp.zeros(1, dtype)
    below, above = jnp.concatenate([zero, below, one]), jnp.concatenate([one, above, zero])
    expected = n * jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above))
    least = _LEAST_EXPECTED * (1 - 1e-4)  # so that rounding does not pool a cell of exactly 5

    def pool(state: Any, cell: Any) -> tuple[Any, tuple[Array, Array]]:
        seen, due = state[0] + cell[0], state[1] + cell[1]
        # A cell stays open if too little would be left after it.
        closes = (due >= least) & (cell[2] >= least) | cell[3]
        term = jnp.where(closes, (seen - due) ** 2 / jnp.where(closes, due, 1), 0)
        return (jnp.where(closes, 0, seen), jnp.where(closes, 0, due)), (term, closes)

    last = jnp.arange(observed.size) == observed.size - 1
    _, (terms, closed) = scan(pool, (zero[0], zero[0]), (observed, expected, n * above[1:], last))
    return terms.sum(), closed.sum()


@public_entry
@keeping_precision
def chisquare_test(x: Numbers, dist: Reference, *, bins: Numbers | None = None) -> TestResult:
    """Pearson's test that the data x follow `dist`, a distribution or a CDF function.

    A discrete distribution gets a cell for each value, up to about 2,000 cells. A continuous one
    gets 2 n**0.4 cells of equal probability. `bins` may instead give rising values that end the
    cells. Cells are pooled until each expects 5. With a CDF function, integer data mean a discrete
    distribution. The distribution must not have been fitted to x.

    Args:
        x: the data.
        dist: a jaxsim distribution, a SciPy one or a CDF function.
        bins: rising values that end the cells.

    Returns:
        The statistic and its p-value.

    Example:
        >>> rolls = [1, 2, 3, 4, 5, 6] * 9 + [6] * 6
        >>> round(float(js.diagnostics.chisquare_test(rolls, js.discrete([0] + [1] * 6)).statistic), 3)
        3.0
    """
    x, valid = as_data(x)
    law = Law(dist)
    possible: Any = True
    if bins is None and not (law.discrete or (law.dist is None and x.dtype.kind in "iu")):
        x = law.tails(x)[0]
        cells = max(min(math.ceil(2 * x.size**0.4), x.size // _LEAST_EXPECTED), 2)
        edges = below = jnp.asarray(np.arange(1, cells) / cells, x.dtype)
        above = below[::-1]
        valid = valid & ~jnp.isnan(x).any()
    else:
        if law.dist and law.dist.batch_shape:
            raise ValueError(
                "cells need one distribution, not a batch; use jax.vmap, or test pit(x, dist, key) against js.Uniform()"
            )
        edges = (
            _discrete_edges(x, law)
            if bins is None
            else checks.to_host(checks.as_array("bins", bins))
        )
        if bins is not None:
            if edges.ndim != 1 or not edges.size:
                raise ValueError("bins must list the values that end the cells")
            valid &= checks.require(
                edges[:-1] < edges[1:], "bins must rise, got {} and then {}", edges[:-1], edges[1:]
            ).all()
        below, above = law.tails(edges)
        valid &= ~jnp.isnan(below).any()
        if law.dist and law.discrete:  # pooling would hide a value that has no mass
            possible = (law.dist.log_prob(x) > -np.inf).all()
    statistic, pooled = _pearson(
        jnp.asarray(x), jnp.asarray(edges), *lax.stop_gradient((below, above))
    )
    valid &= require_all([Check(pooled > 1, _TOO_FEW)], (x, below))
    statistic = checks.mask_invalid(valid, jnp.where(possible, statistic, np.inf))
    return TestResult(
        statistic, ChiSquare(jnp.maximum(pooled - 1, 1).astype(statistic.dtype)).sf(statistic)
    )
