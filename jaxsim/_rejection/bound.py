"""Finding c = sup f / g in one dimension, or the reason why there is none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all
from jaxsim._functions import probe as probes
from jaxsim._functions.peaks import count_grid, scan_for_features
from jaxsim._laws.data.discrete import Discrete
from jaxsim._rejection.proposals import Box, Drawn
from jaxsim._rejection.sampler import Rejection

# From any position to the nearest point that the proposal can draw.
_Rounding = Callable[[Array], Array]

# Above the scan's maximum, in logs: it covers a smooth peak between grid points, and rounding.
_MARGIN = 1e-3
# Peaks of the ratio to climb.
_FEATURES = 256
# A point is remote if the log of the mass near it is this far under the bulk's, or if it is this
# many times as far out as the mode.
_REMOTE_DEPTH, _REMOTE_DISTANCE = 25, 1e9
# Gains that shrink by at least this factor an octave add up to a limit.
_SHRINKING = 0.7
# Beyond this |x| a log density may overflow to -inf, which is no lack of support.
_ORDINARY = 1e15
# A rise in log(f / g) over one octave that is too small to call growth.
_FLAT = 2e-3

_REMEDY = "use a proposal with heavier tails or the same pole, from_pdf, or Metropolis-Hastings"
_TAILS = (
    "f / g is unbounded: it is still growing at x = {}, so the target has heavier tails than the "
    f"proposal; {_REMEDY}"
)
_POLE = f"f / g is unbounded: it has a pole at x = {{}}; {_REMEDY}"
_UNCOVERED = (
    "the target has mass at x = {}, where the proposal has none; pass support= if the formula does "
    "not hold there, or use a wider proposal, from_pdf, or Metropolis-Hastings"
)
_NOTHING = (
    "the density is zero, negative or NaN wherever it was looked at; check it, or pass logpdf or "
    "a narrower support"
)


def _log_height(sampler: Rejection, x: Array) -> Array:
    """The proposal's log density."""
    return sampler._proposal.log_height(x).astype(sampler.log_bound.dtype)


@jax.jit
def _one_draw(proposal: Drawn) -> Array:
    """A draw of the proposal, from a fixed key."""
    return proposal.law.draw(jax.random.key(0, impl="threefry2x32"))


class _Ratio:
    """Probes of log f, of log g, and of the log of their ratio."""

    def __init__(self, sampler: Rejection) -> None:
        dtype = sampler.log_bound.dtype
        self.f = probes.of_jax(Rejection._log_density, sampler, dtype)
        self.g = probes.of_jax(_log_height, sampler, dtype)
        self.xp = self.f.backend.xp
        self.probe = self.f._replace(
            values=lambda x: self.lowered(self.f.values(x), self.g.values(x))
        )

    def noise(self, log_f: Array, log_g: Array) -> Array:
        """A bound on the rounding error of log f - log g."""
        return 2 * float(np.finfo(self.f.dtype).eps) * (abs(log_f) + abs(log_g))

    def lowered(self, log_f: Array, log_g: Array) -> Array:
        """The log ratio less its rounding error, which far out would pass for a peak."""
        value = log_f - log_g - self.noise(log_f, log_g)
        return self.xp.where(self.xp.isfinite(value), value, -np.inf)

    def exact(self, x: Array) -> Array:
        return self.f.values(x) - self.g.values(x)


def _tail_growth(
    ratio: _Ratio, x: Array, log_f: Array, best: Array, at: _Rounding
) -> tuple[Array, Array]:
    """Whether the ratio is unbounded in the tail past `best`, and if not how much its log may still
    rise.

    `at` rounds a position to a valid point.
    """
    xp = ratio.xp
    dtype = ratio.f.dtype
    x = x.astype(dtype)
    best = best.astype(dtype)
    log_f = xp.where(xp.isfinite(log_f), log_f, -np.inf)
    mode = x[log_f.argmax()]
    log_mass = (log_f + xp.log(abs(x - mode))).max()
    points = at(mode + (best - mode) * np.array([0.25, 0.5, 1, 2], dtype))
    f = ratio.f.values(points)
    g = ratio.g.values(points)
    r = f - g
    # The scan can stop short of the supremum only where the target's mass has run out.
    remote = (f[2] + xp.log(abs(best - mode)) < log_mass - _REMOTE_DEPTH) | (
        abs(best) > _REMOTE_DISTANCE * (1 + abs(mode))
    )
    turned = (r[3] > -np.inf) & (r[3] < r[2] - ratio.noise(f[3], g[3]))
    earlier, later = r[1] - r[0], r[2] - r[1]
    rising = remote & ~turned & (later > 0)
    decay = xp.where(later > _FLAT, later / earlier, 0.5)
    grows = rising & ~((decay > 0) & (decay < _SHRINKING))
    return grows, xp.where(rising & ~grows, 1.2 * later * decay / (1 - decay), 0)


def _is_pole(ratio: _Ratio, best: Array) -> Array:
    """Whether the ratio gains as much from each halving of the distance to `best` as the last."""
    xp, probe = ratio.xp, ratio.probe
    centre = xp.where(abs(best) < 1e-18, 0, best)
    step = xp.maximum(8 * probe.spacing(centre), 2 * abs(best - centre))
    r = ratio.exact(centre + step * np.array([[1, 2, 4], [-1, -2, -4]], probe.dtype))
    inner, outer = r[:, 0] - r[:, 1], r[:, 1] - r[:, 2]
    return ((inner > _FLAT / 4) & (inner > _SHRINKING * outer) & (inner < 1.5 * outer)).any()


def _continuous_grid(ratio: _Ratio, sampler: Rejection) -> tuple[Array, _Rounding]:
    """For a continuous proposal: the points at which to evaluate f / g, and a function that clips a
    position to the support.
    """
    xp, probe, proposal = ratio.xp, ratio.probe, sampler._proposal
    ends = (proposal.lower, proposal.upper) if isinstance(proposal, Box) else sampler._support
    lower, upper = (
        xp.clip(xp.asarray(end, probe.dtype), -probe.reach, probe.reach)
        for end in ends or (-np.inf, np.inf)
    )
    sites = [lower, upper]
    if not isinstance(proposal, Box):
        # One draw shows the scan where the proposal lives, however narrow it is.
        with probe.backend.evaluation():
            drawn = _one_draw(proposal)
        sites.append(xp.asarray(drawn, probe.dtype))
    scan = scan_for_features(probe, lower, upper, xp.stack(sites), _FEATURES, by_mass=False)
    x = xp.concatenate([scan.x, scan.peaks])
    if not isinstance(proposal, Box):  # mass that the proposal misses is no peak of the ratio
        x = xp.concatenate([x, scan_for_features(ratio.f, lower, upper, xp.stack(sites), 16).peaks])
    return x, lambda v: xp.clip(v, lower, upper)


def _integer_grid(ratio: _Ratio, sampler: Rejection) -> tuple[Array, _Rounding, Array]:
    """The same for a proposal on the integers, and at which of the points the proposal must have mass."""
    xp = ratio.xp
    whole = checks.default_int()
    proposal = getattr(sampler._proposal, "own", None)
    most = 2**30 if whole == np.int32 else 2**44

    def at(v: Array) -> Array:
        return xp.round(xp.clip(v, -most, most)).astype(whole)

    k = count_grid(ratio.probe, xp.asarray(-most, whole), xp.asarray(most, whole), two_sided=True)
    listed = proposal._values if isinstance(proposal, Discrete) else None
    if listed is not None:
        k = xp.concatenate([k, xp.asarray(listed, whole).ravel()])
    best = k[ratio.probe.values(k).argmax()]
    for stride in 2**12, 1:  # fill in the counts that the grid skips
        near = best + (np.arange(-(2**12), 2**12) * stride).astype(whole)
        best = near[ratio.probe.values(near).argmax()]
    k = xp.concatenate([k, best[None]])

    # Without a support, a formula is taken to be for 0, 1, 2, ... And JAX clamps an index that is
    # out of range, so an array of masses is taken to start where the proposal's table does.
    counted = xp.ones(k.shape, bool) if sampler._support else k >= 0
    if length := sampler._density.function.table_length:
        first = 0 if listed is None else xp.asarray(listed).min()
        counted = (k >= first) & (k < first + length)
    return k, at, counted


def find_log_bound(sampler: Rejection) -> Array:
    """log sup f / g for a sampler whose bound is 1. Under a trace it is NaN if there is none."""
    inputs = sampler
    sampler = checks.without_derivative(sampler)
    point = sampler._proposal.point
    proposal = getattr(sampler._proposal, "own", None)
    whole = not jnp.issubdtype(point.dtype, jnp.floating)
    atoms = not whole and proposal is not None and proposal.is_discrete
    if point.shape or (atoms and not isinstance(proposal, Discrete)):
        raise ValueError(
            "a bound can be found only for one real or whole number a point, and this proposal "
            f"draws {point.dtype}{list(point.shape)}; pass bound= or log_bound=, or for 2 to 4 "
            "coordinates a box as support and no proposal"
        )
    ratio = _Ratio(sampler)
    xp = ratio.xp
    at = None
    counted: Array | bool = True
    with np.errstate(all="ignore"):
        if whole:
            x, at, counted = _integer_grid(ratio, sampler)
        elif isinstance(proposal, Discrete):
            x = xp.asarray(proposal._values)
        else:
            x, at = _continuous_grid(ratio, sampler)
        log_f = ratio.f.values(x)
        log_g = ratio.g.values(x)
        lowered = ratio.lowered(log_f, log_g)
        i = lowered.argmax()

        ordinary = abs(x.astype(ratio.f.dtype)) < _ORDINARY
        uncovered = xp.where(
            xp.isfinite(log_f) & ~(log_g > -np.inf) & ordinary & counted, log_f, -np.inf
        )
        infinite = (log_f == np.inf) & xp.isfinite(log_g) & ordinary
        grows, gain = (
            _tail_growth(ratio, x, xp.where(log_g > -np.inf, log_f, -np.inf), x[i], at)
            if at
            else (xp.asarray(False), 0)
        )
        pole = infinite.any() if whole or atoms else infinite.any() | _is_pole(ratio, x[i])
        listed = [
            Check(uncovered.max() == -np.inf, _UNCOVERED, (x[uncovered.argmax()],)),
            Check(~pole, _POLE, (xp.where(infinite.any(), x[infinite.argmax()], x[i]),)),
            Check(lowered[i] > -np.inf, _NOTHING),
            Check(~grows, _TAILS, (x[i],)),
        ]
        log_bound = lowered[i] + 2 * ratio.noise(log_f[i], log_g[i]) + gain + _MARGIN
    return jnp.where(require_all(listed, inputs), jnp.asarray(log_bound, ratio.f.dtype), np.nan)
