"""A piecewise constant envelope for a density of a few coordinates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all, show
from jaxsim._core import variates, words
from jaxsim._core.bits import Source
from jaxsim._core.table import guide_table
from jaxsim._core.words import U32
from jaxsim._functions.traced import Density
from jaxsim._math.elementary import log
from jaxsim._math.search import take
from jaxsim._rejection.cell_search import CELLS, MARGIN, Search, floor_of, refined
from jaxsim._rejection.proposals import Box, Candidate, Candidates
from jaxsim.random._uniform import spread

_MOST_COORDINATES = 4
# Each cell's mass is raised to a whole number of units, so that one look-up chooses a cell.
_UNITS = 2**20
_NAN = "the density is NaN or negative at x = {}; return 0 (or -inf in logs) where it has no mass"
_POLE = "the density is infinite at x = {}, so no envelope covers it; pass logpdf if it overflows, or use mcmc"
_NOTHING = (
    "the density is zero wherever it was looked at; check it, or pass logpdf or a narrower support"
)


class Cells(Candidates):
    """Uniform candidates in a cell that is chosen by its mass."""

    lower: Array  # with the axes (coordinate, cell)
    upper: Array
    log_top: Array  # of the normalised envelope
    guide: Array  # the cell of each unit
    units: Array  # in use

    remedy = (
        "the envelope missed a peak there. Pass a support that fits the mass more closely, or "
        "bound=, the largest value of the density, or use mcmc"
    )

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.lower.shape[:1], self.lower.dtype)

    def propose(self, source: Source) -> Candidate:
        cell = take(self.guide, words.whole_part(*source.fork("cell").bits(), self.units)).astype(
            np.int32
        )
        size = len(self.lower)
        *bits, spare = [b for i in range(size // 2 + 1) for b in source.fork(f"pair {i}").two()][
            : size + 1
        ]
        x = [
            spread(
                variates.uniform(axis_bits, source.dtype),
                take(low, cell),
                take(high, cell),
                source.dtype,
            )
            for axis_bits, low, high in zip(bits, self.lower, self.upper, strict=True)
        ]
        return Candidate(jnp.stack(x, -1), take(self.log_top, cell), spare)


@jax.jit
def _build(density: Density, box: Box) -> tuple[Cells, Array, Array, Array, Array]:
    """The envelope and its log bound; the largest log density and its place; and a point at which
    it is NaN.
    """
    search = Search(density, box.lower[:, None], box.upper[:, None])
    found, bad = refined(search)
    floor = floor_of(found, search)[1]
    log_volume = found.log_volume
    logs = jnp.logaddexp(found.top + MARGIN, floor) + log_volume
    log_unit = jax.nn.logsumexp(logs) - math.log(_UNITS - 2 * CELLS)
    units = jnp.where(log_volume > -np.inf, jnp.floor(jnp.exp(logs - log_unit)) + 1, 0)
    ends = words.running_count(units.astype(U32))
    guide = guide_table(ends, _UNITS)[1]
    total = ends[-1].astype(logs.dtype)
    cells = Cells(
        lower=found.lower,
        upper=found.upper,
        log_top=log(units / total) - log_volume,
        guide=guide.astype(np.uint16),
        units=ends[-1],
    )
    return cells, log_unit + log(total), found.top.max(), found.witness[:, found.top.argmax()], bad


def cell_envelope(density: Density, box: Box) -> tuple[Cells, Array]:
    """The candidates and their log bound, which under a trace is NaN if there is none."""
    if box.lower.size > _MOST_COORDINATES:
        raise ValueError(
            f"an envelope can be built for up to {_MOST_COORDINATES} coordinates, got "
            f"{box.lower.size}; use mcmc, or pass bound= or log_bound="
        )
    with jax.numpy_rank_promotion("allow"):
        cells, log_bound, top, peak, bad = _build(*checks.without_derivative((density, box)))
    traced = checks.under_trace((density, box))
    listed = [
        Check(jnp.isnan(bad[0]), _NAN, (bad[0] if traced else show(bad),)),
        Check(top < np.inf, _POLE, (peak[0] if traced else show(peak),)),
        Check(top > -np.inf, _NOTHING),
    ]
    return cells, jnp.where(
        require_all(listed, (density, box)) & (box.lower < box.upper).all(), log_bound, np.nan
    )
