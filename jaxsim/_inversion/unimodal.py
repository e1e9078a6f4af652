"""`from_pdf(near=...)`: numerical inversion of a unimodal density, on a small fixed mesh that is
cheap enough to build for each element of a batch.

A `Chart` maps the real line of t onto the support, so that power tails and powers at a finite end
both fall exponentially. The *weight* is the density in t. Its log is a Legendre series in each
cell.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all
from jaxsim._checks.ranges import POSITIVE
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._functions.backend import DEVICE
from jaxsim._functions.peaks import refine_peak
from jaxsim._functions.probe import Probe
from jaxsim._functions.traced import Density
from jaxsim._inversion.chart import Chart
from jaxsim._inversion.mesh import MeshTolerance
from jaxsim._inversion.numerical import Numerical
from jaxsim._jax.control import scan
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import by_precision, clamp, log, log1p
from jaxsim._math.quadrature import gauss_legendre
from jaxsim._math.roots import implicit_root
from jaxsim._math.search import take

# The bump is looked for at this many points, within this many scales of the centre.
_SCAN, _REACH = 128, 32.0
# Its width is the first of these multiples of the scale at which its weight has fallen by 1.
_WIDTHS = 2.0 ** np.arange(-8, 7)
# The values of |t| at which the tails are looked at.
_LADDER = np.concatenate([np.arange(0, 8, 0.25), np.geomspace(8, 80, 16)])
# A log weight that climbs by this much once it has died away belongs to another bump.
_CLIMB = 5.0
# The mass beyond the mesh is at most this many times the weight at its end.
_TAIL_LENGTH = 50.0
# A polynomial misses the function at a cell's edge by at least this many times its mean miss.
_EDGE_GAIN = 8.0
# The search within a cell converges if the series' curved terms are under this in all.
_MOST_BEND = 0.5

_NOT_A_NUMBER = "the density is NaN, negative or infinite near the hint; pass its support"
_OUTSIDE = (
    "near=({}, {}) leaves mass outside: it needs one bump within 30 scales of the centre, with tails "
    "that fall smoothly to the ends of the support. Correct the hint or the support, or leave near out"
)
_UNRESOLVED = (
    "u_error = {} cannot be reached with near=: the error is about {}. The density may have a jump, "
    "a kink, a pole or a second bump; leave near out, or pass a larger u_error"
)


class _Sizes(NamedTuple):
    cells: int  # on each side of the mode
    nodes: int
    depth: float  # the mesh ends where the log weight is this far under its peak
    newton_steps: int


def _sizes(dtype: np.dtype) -> _Sizes:
    """The size of the mesh and of its rules, for this precision."""
    return _Sizes(32, 12, 60.0, 6) if dtype == np.float64 else _Sizes(20, 8, 40.0, 5)


def _legendre(coefficients: list[Array], r: Array) -> Array:
    """A Legendre series on (0, 1), by Clenshaw's recurrence."""
    u = 2 * r - 1
    ahead = jnp.zeros_like(r)
    further = jnp.zeros_like(r)
    for k, c in reversed(list(enumerate(coefficients))):
        ahead, further = c + (2 * k + 1) / (k + 1) * u * ahead - (k + 1) / (k + 2) * further, ahead
    return ahead


def _integral(r: Array, coefficients: list[Array]) -> Array:
    """The integral of the exponential of a series, from 0 to r."""
    nodes, weights = np.asarray(gauss_legendre(len(coefficients), r.dtype)).T
    logs = _legendre([c[..., None] for c in coefficients], r[..., None] * nodes)
    return r * (jnp.exp(logs) * weights).sum(-1)


def _invert_cell(terms: list[Array], share: Array) -> Array:
    """The r at which `_integral` equals `share`, by a fixed number of Newton-type steps.

    Each step is exact for a log-linear weight. That needs no bracket and no test, so `find_root` is
    not used.
    """
    slope = jnp.where(abs(terms[1]) < 1e-4, 2e-4, 2 * terms[1])

    def step(r: Array, _: Array) -> tuple[Array, None]:
        missing = share - _integral(r, terms)
        growth = jnp.maximum(missing * slope * jnp.exp(-_legendre(terms, r)), -0.999)
        return jnp.clip(r + log1p(growth) / slope, 0, 1), None

    return scan(step, jnp.zeros_like(share), np.arange(_sizes(share.dtype).newton_steps))[0]


class UnimodalInversion(Numerical):
    """A unimodal distribution. The mass in a fraction dr of a cell is exp(series(r)) dr."""

    _tag = "Local"
    _chart: Chart
    _edges: Array  # in t
    _series: Array  # with the axes (..., term, cell)
    _below: Array  # the mass before each cell
    _above: Array  # and after it

    @property
    def _float(self) -> np.dtype:
        return self._edges.dtype

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        source = Source.create(key, shape, self._float)
        x = self._quantile(TailProb.of(*standard.stored_tail(source)))
        return clamp(x, *self._support)

    @property
    def _typical(self) -> Array:
        return lax.stop_gradient(self._chart.centre)

    def _has_gap(self) -> Array:
        return jnp.asarray(False)

    def _terms(self, cell: Array, mirrored: Array | bool) -> list[Array]:
        """The Legendre coefficients of a cell, with r reversed where `mirrored`."""
        series = jnp.expand_dims(self._series, range(cell.ndim + 2 - self._series.ndim))
        terms = jnp.unstack(
            jnp.take_along_axis(series, cell[..., None, None], -1, mode="clip")[..., 0], axis=-1
        )
        return [jnp.where(mirrored, -c, c) if k % 2 else c for k, c in enumerate(terms)]

    def _place(self, x: Array) -> tuple[Array, Array, Array]:
        """The cell of x, how far along it x lies, and the log of dx/dr there."""
        t = self._chart.inverse(x)
        cell = (self._edges[..., 1:-1] <= t[..., None]).sum(-1, dtype=np.int32)
        left = take(self._edges, cell)
        right = take(self._edges, cell + 1)
        return cell, (t - left) / (right - left), self._chart.at(t)[1] + log(right - left)

    def _tails(self, x: Array) -> Pair:
        cell, r, _ = self._place(x)
        r = jnp.where(r < 0, 0, jnp.where(r > 1, 1, r))
        upper = cell >= self._below.shape[-1] // 2
        tail = jnp.where(upper, take(self._above, cell), take(self._below, cell))
        tail += _integral(jnp.where(upper, 1 - r, r), self._terms(cell, upper))
        return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)

    def _quantile(self, level: TailProb) -> Array:
        p = level.p.astype(self._float)
        upper = level.upper
        passed = jnp.where(
            upper[..., None],
            self._above[..., :-1] > p[..., None],
            self._below[..., 1:] <= p[..., None],
        )
        cell = passed.sum(-1, dtype=np.int32)
        given = (
            self._terms(cell, upper),
            p - jnp.where(upper, take(self._above, cell), take(self._below, cell)),
        )
        r = implicit_root(_integral, _invert_cell(*lax.stop_gradient(given)), *given)
        left = take(self._edges, cell)
        right = take(self._edges, cell + 1)
        return self._chart.at(
            jnp.where(upper, right - r * (right - left), left + r * (right - left))
        )[0]

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        return Distribution._inside(self, x)

    def _log_prob(self, x: Array) -> Array:
        if self._density is not None and not self.batch_shape:
            return super()._log_prob(x)
        cell, r, log_stretch = self._place(x)
        on = (r >= 0) & (r <= 1)
        logs = _legendre(self._terms(cell, False), jnp.where(on, r, 0.5))
        return jnp.where(on, logs - log_stretch, -np.inf)

    def _to_store(self) -> Self:
        return self._replace(_density=None)


def _log_weights(density: Density, chart: Chart, t: Array) -> Array:
    """The log density of t."""
    x, log_slope = chart.at(t)
    return density.log(x, x.dtype) + log_slope


def _finite_or_minus_inf(logs: Array) -> Array:
    """Logs with NaN and +inf replaced by -inf."""
    return jnp.where(logs < np.inf, logs, -np.inf)


def _find_mode(density: Density, hint: Chart) -> tuple[Chart, Array]:
    """A chart centred on the density's mode and scaled by its width, and whether the density was
    finite there.
    """
    dtype = hint.centre.dtype
    reach = _REACH * hint.scale
    low = jnp.maximum(hint.centre - reach, hint.lower)
    high = jnp.minimum(hint.centre + reach, hint.upper)

    def log_density(x: Array) -> Array:
        return jnp.where((x > hint.lower) & (x < hint.upper), density.log(x, dtype), -np.inf)

    def log_weight(x: Array) -> Array:
        return _finite_or_minus_inf(log_density(x) + hint.log_room(x))

    gap = (high - low) / _SCAN
    grid = low + gap * (np.arange(_SCAN, dtype=dtype) + 0.5)
    valid = (log_density(grid) < np.inf).all()
    best = grid[jnp.argmax(log_weight(grid))][None]
    mode = refine_peak(
        Probe(DEVICE, log_weight, dtype, dtype), best - gap, best, best + gap, steps=2
    )[0]
    chart = hint._replace(centre=mode[0])
    t = np.arcsinh(np.concatenate([[0], _WIDTHS, -_WIDTHS])).astype(dtype)
    logs = _finite_or_minus_inf(_log_weights(density, chart, jnp.asarray(t))) - np.log(np.cosh(t))
    high_still = (logs[1:] > logs[0] - 1).reshape(2, -1).all(0)
    width = take(jnp.asarray(_WIDTHS, dtype), high_still.sum(dtype=np.int32) - 1)
    return chart._replace(scale=hint.scale * width), valid


def _extents(density: Density, chart: Chart, depth: float) -> tuple[Array, Array, Array]:
    """How far the mesh reaches down and up in t, the peak log weight, and whether no second mode was seen."""
    ladder = jnp.asarray(_LADDER, chart.centre.dtype)
    sides = np.array([-1, 1], chart.centre.dtype)
    logs = _finite_or_minus_inf(_log_weights(density, chart, sides[:, None] * ladder))
    peak = logs[0, 0]
    rung = jnp.arange(len(_LADDER), dtype=np.int32)
    last = jnp.where(logs > peak - depth, rung, 0).max(-1)
    climbs = (logs[:, :-1] < peak - depth) & (logs[:, 1:] > logs[:, :-1] + _CLIMB)

    def has_mass(t: Array) -> Array:
        return _finite_or_minus_inf(_log_weights(density, chart, t * sides)) > peak - depth

    reach = DEVICE.bisect(has_mass, take(ladder, last), take(ladder, last + 1), 5)[0]
    return reach, peak, ~climbs.any() & (logs < peak + _CLIMB).all() & (reach > 0).all()


class _Fit(NamedTuple):
    """The fields of the distribution, and what its checks need."""

    fields: dict[str, object]
    valid: Array
    contained: Array
    error: Array
    rounding: Array  # how much of the error the rounding of x and of the function may explain


@jax.jit
def _fit(density: Density, hint: Chart) -> _Fit:
    """Build the mesh, fit the series in each cell, and estimate the error."""
    dtype = hint.centre.dtype
    cells, nodes, depth, _ = _sizes(dtype)
    eps = float(np.finfo(dtype).eps)
    fixed = lax.stop_gradient(density)
    detached, valid = _find_mode(fixed, lax.stop_gradient(hint))
    reach, peak, contained = _extents(fixed, detached, depth)
    grown = 2 * jnp.sinh(
        jnp.arcsinh(reach / 2)[:, None] * np.linspace(0, 1, cells + 1, dtype=dtype)
    )
    edges = jnp.concatenate([-grown[0, :0:-1], grown[1]])
    widths = jnp.diff(edges)

    chart = hint._replace(centre=detached.centre, scale=detached.scale)  # it moves with the support
    r, weights = np.asarray(gauss_legendre(nodes, np.dtype(np.float64))).T
    raw = _log_weights(density, chart, edges[:-1] + widths * r.astype(dtype)[:, None]) - peak
    logs = jnp.where(raw < -2 * depth, -2 * depth, raw)
    basis = np.polynomial.legendre.legvander(2 * r - 1, nodes - 1).T
    to_series = basis * weights * (2 * np.arange(nodes)[:, None] + 1)
    series = jnp.matmul(to_series.astype(dtype), logs, precision="highest")
    mass = widths * (weights.astype(dtype)[:, None] * jnp.exp(logs)).sum(0)
    total = mass.sum()
    mass /= total

    # The function at the edges, which the series have not seen, tells their error.
    x, log_slope = detached.at(edges)
    log_f = fixed.log(x, dtype)
    seen = jnp.maximum(log_f + log_slope - peak, -2 * depth)
    fitted = (series * (-1.0) ** np.arange(nodes, dtype=dtype)[:, None]).sum(0), series.sum(0)
    miss = jnp.maximum(abs(fitted[0] - seen[:-1]), abs(fitted[1] - seen[1:]))
    most = jnp.maximum(mass, widths * jnp.exp(jnp.maximum(seen[:-1], seen[1:])) / total)
    error = (jnp.minimum(miss, _EDGE_GAIN) * most).sum() / _EDGE_GAIN
    bent = abs(series[2:]).sum(0) > _MOST_BEND
    error += jnp.where(bent, mass, 0).sum()
    steep = abs(jnp.diff(log_f) * x[1:]) / jnp.maximum(jnp.diff(x), np.finfo(dtype).tiny)
    rounding = 4 * eps * jnp.where(mass > eps, mass * (abs(log_f[1:]) + abs(peak) + steep), 0).sum()
    spill = _TAIL_LENGTH * jnp.exp(jnp.maximum(seen[0], seen[-1])) / total

    before = np.tri(2 * cells, k=-1, dtype=dtype)
    fields = {
        "_chart": chart,
        "_edges": edges,
        "_series": jnp.where(np.arange(nodes)[:, None] == 0, series + log(widths / total), series),
        "_below": jnp.matmul(before, mass, precision="highest"),
        "_above": jnp.matmul(before.T, mass, precision="highest"),
        "_log_total": peak + log(total),
    }
    contained &= spill < by_precision(total, 1e-7, 1e-11)
    return _Fit(fields, valid, contained, *lax.stop_gradient((error + 2 * eps, rounding)))


def build(
    density: Density, support: Pair, near: object, tolerance: MeshTolerance
) -> UnimodalInversion:
    """The distribution of a JAX density whose one bump is near the hint."""
    dtype = checks.default_float()
    finite = checks.finite_ends(support)
    centre, scale = hint_of(near)
    lower, upper = (jnp.asarray(end, dtype) for end in support)
    hint = Chart(centre=centre, scale=scale, lower=lower, upper=upper, finite=finite)
    with jax.numpy_rank_promotion("allow"):
        fit = _fit(density, hint)
    allowed = tolerance.u_error + jnp.minimum(fit.rounding, tolerance.noise)
    listed = [
        Check(fit.valid, _NOT_A_NUMBER, ()),
        Check(fit.contained & (scale > 0), _OUTSIDE, (centre, scale)),
        Check(fit.error <= allowed, _UNRESOLVED, (tolerance.u_error, fit.error)),
    ]
    return UnimodalInversion(
        _origin="from_pdf",
        _valid=require_all(listed, (density, hint)),
        _density=density,
        _finite=finite,
        _floor=1e3 * math.exp(-_sizes(dtype).depth),
        _support=(lower, upper),
        u_error=fit.error,
        **fit.fields,  # type: ignore[arg-type]
    )


def hint_of(near: object) -> Pair:
    """The centre and scale that the user gave."""
    if not isinstance(near, tuple | list) or len(near) != 2 or any(map(np.ndim, near)):
        raise ValueError(
            f"near must be two numbers, (center, scale), got {near!r}; use jax.vmap for a batch"
        )
    dtype = checks.default_float()
    return (
        checks.parameter("the center in near", near[0], checks.FINITE, dtype),
        checks.parameter("the scale in near", near[1], POSITIVE, dtype),
    )
