"""`from_pmf`: find where a mass function has its mass, and table that window."""

from __future__ import annotations

import contextlib
from types import ModuleType
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all, show
from jaxsim._checks.types import AnyPointFunction, Shape, Support
from jaxsim._functions import probe as probes
from jaxsim._functions.peaks import count_grid
from jaxsim._functions.probe import Probe
from jaxsim._functions.traced import Density, UserFunction, plain_or_logs
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import promotion_error
from jaxsim._laws.data.discrete import Discrete
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.quadrature import exponential_tail
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import promote, saturating_cast
from jaxsim._math.search import take
from jaxsim._math.weights import Masses, normalised

# The window leaves out the first of these masses that it can, and never more than the last.
_LEFT_OUT = (1e-19, 1e-15, 1e-12, 1e-9)
# A window grows past this many cells only to meet the last of the masses above.
_COMFORTABLE = 2**20
# A tail that is spent within this many counts is no power law.
_LEAST_OCTAVE = 8

_NEGATIVE = "the pmf is negative at k = {}; fix it, or pass a support that leaves this out"
_NAN = (
    "the pmf is NaN or infinite at k = {}; pass a support that leaves this out, or pass logpmf if "
    "a term overflows"
)
_ZERO = "the pmf is zero wherever it was looked at; pass logpmf, or a support nearer its mass"
_HEAVY = (
    "the pmf's tail is too heavy to table, or not summable: {} cells cannot hold all but 1e-9 of "
    "the mass; pass a finite support, or raise max_cells"
)


class FromMasses(Discrete):
    """A table of a mass function. Build one with `from_pmf`.

    Attributes:
        left_out: an estimate, from above, of the share of the mass that lies outside the table.
    """

    _static = ("_finite",)
    _finite: tuple[bool, bool]
    left_out: Array
    _support: Pair
    _function: Density | None
    _log_total: Array

    def __init__(self, masses: Masses, counts: Array, **fields: object) -> None:
        super().__init__(masses, counts)
        self._set(**fields)

    @property
    def support(self) -> Pair:
        return self._support

    @property
    def _traits(self) -> Traits:
        return Traits.plain(self._finite, discrete=True)._replace(
            resolution=lambda: jnp.maximum(self.left_out, np.finfo(self._float).tiny)
        )

    def sample(self, key: Array, shape: Shape | None = ()) -> Array:
        # Without the user's function, tables of one size share a compiled sampler.
        return Discrete.sample(self._replace(_function=None), key, shape)

    def _log_prob(self, x: Array) -> Array:
        tabled = super()._log_prob(x)
        if self._function is None or self.batch_shape:
            return tabled
        size = x.astype(self._float)
        on = (size == jnp.floor(size)) & jnp.isfinite(size)
        on &= jnp.greater_equal(*promote(x, self._support[0])) & jnp.less_equal(
            *promote(x, self._support[1])
        )
        beyond = on & (tabled == -np.inf)
        heaviest = self._value(jnp.argmax(self._log_p)).astype(x.dtype)
        value = self._function.log(jnp.where(beyond, x, heaviest), self._float) - self._log_total
        return jnp.where(beyond & (value < np.inf), value, tabled)

    def _quantile(self, level: TailProb) -> Array:
        lower, upper = (saturating_cast(end, self.dtype) for end in self._support)
        return jnp.where(
            level.log_p == -np.inf, jnp.where(level.upper, upper, lower), super()._quantile(level)
        )

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        return super()._atoms(lower, upper) if all(self._finite) else None

    def _expect(self, values: Integrand) -> Array:
        """The table's sum, and beyond an open end the power law that its last octave follows."""
        total = super()._expect(values)
        peak = jnp.argmax(self._log_p, axis=-1).astype(np.int32)
        for end, bound in zip(self._ends(), self._support, strict=True):
            centre = jnp.where(
                abs(self._value(end)) > 4 * abs(self._value(peak)),
                end - self._value(end).astype(np.int32),
                peak,
            )
            cells = jnp.stack([jnp.clip((centre + end) // 2, 0, self._cells - 1), end])
            distance = abs(cells - centre[None]).astype(self._float)
            terms = (
                values(self._value(cells))
                * (jnp.exp(take(self._log_p, cells)) * distance)[..., None]
            )
            open_ = jnp.isinf(bound) & (distance[0] >= _LEAST_OCTAVE) & (self.left_out > 0)
            octave = jnp.log(jnp.where(open_, distance[1], 2) / jnp.where(open_, distance[0], 1))
            total += jnp.where(
                open_[..., None], exponential_tail(terms[0], terms[1], octave[..., None]), 0
            )
        return total

    def __repr__(self) -> str:
        lower, upper = map(show, self._support)
        return f"from_pmf(support=({lower}, {upper}), left_out={show(self.left_out)})"

    def _to_store(self) -> Self:
        return self._replace(_function=None)


def _window(
    probe: Probe, k: Array, logs: Array, open_ends: Array, room: int
) -> tuple[Array, Array, Array, Array]:
    """The first and last counts to table, the share of the mass left out, and whether they fit."""
    ops = probe.backend
    xp = probe.backend.xp
    logs = xp.where(logs < np.inf, logs, -np.inf)
    heights = xp.exp(logs - logs.max())
    # A count stands for itself and for the skipped ones on each side, which overstates a tail.
    gaps = xp.diff(k).astype(probe.dtype)
    skipped = xp.pad(xp.maximum(gaps - 1, 0), 1)
    fresh = xp.pad(xp.minimum(gaps, 1), (1, 0), constant_values=1)
    mass = heights * (fresh + skipped[:-1] + skipped[1:])
    total = (heights * (fresh + (skipped[:-1] + skipped[1:]) / 2)).sum()
    # Beyond the largest integer, as much again as a tail like 1 / k**2 would hold.
    ends = xp.where(
        open_ends, xp.stack([heights[i] * abs(k[i].astype(probe.dtype)) for i in (0, -1)]), 0
    )
    below = (ends[0] + ops.running_sum(mass)) / total
    above = (ends[1] + ops.running_sum(mass[::-1])[::-1]) / total

    # Each window ends on a negligible count, so that a NaN which cuts the mass off is inside it.
    limits = np.array(_LEFT_OUT, probe.dtype)[:, None] / 2
    first = xp.maximum((below[None] <= limits).sum(axis=1) - 1, 0)
    last = xp.minimum((above[None] > limits).sum(axis=1), k.size - 1)
    cells = k[last] // 2 - k[first] // 2  # halved, since the difference may overflow
    comfortable = cells < min(room, _COMFORTABLE) // 2 - 1
    i = xp.where(comfortable.any(), comfortable.argmax(), len(_LEFT_OUT) - 1)
    first, last = first[i], last[i]
    left_out = xp.where(k[first] > k[0], below[first], ends[0] / total) + xp.where(
        k[last] < k[-1], above[last], ends[1] / total
    )
    return k[first], k[last], left_out, (cells[i] < room // 2 - 1) & (left_out <= _LEFT_OUT[-1])


def _trace(given: UserFunction, dtype: np.dtype, ends: Pair) -> Density | None:
    """Counts are passed as floats, in which 1 / k**2 cannot wrap, unless it needs integers."""
    for kind in dtype, checks.default_int():
        with contextlib.suppress(TypeError, IndexError, promotion_error()):
            return probes.trace(given, kind, ends)
    return probes.trace(given, dtype, ends) if checks.is_traced(ends) else None


def _whole_ends(ends: tuple[Array, Array], xp: ModuleType) -> tuple[Array, Array]:
    """The first and last integers of the support that the integer dtype can hold."""
    whole = checks.default_int()
    most = 2**31 - 2 if whole == np.int32 else 2**53
    if not checks.is_traced(ends):
        lower = np.ceil(ends[0])
        upper = np.floor(ends[1])
        checks.require(
            (lower <= upper) & (lower <= most) & (upper >= -most),
            f"support ({{}}, {{}}) is empty: it holds no count that fits {whole}",
            *ends,
        )
        return tuple(xp.asarray(np.clip(v, -most, most).astype(whole)) for v in (lower, upper))
    rounded = jnp.ceil(ends[0]), jnp.floor(ends[1])
    first, last = (jnp.clip(saturating_cast(v, whole), -most, most) for v in rounded)
    return first, last


@public_entry
def from_pmf(
    pmf: AnyPointFunction | None = None,
    *,
    logpmf: AnyPointFunction | None = None,
    support: Support = (0, np.inf),
    max_cells: int | None = None,
) -> FromMasses:
    """The distribution on the whole numbers with this unnormalised mass function.

    A scan finds the window that holds the mass, however far from 0, and the window is tabled as
    in `discrete`. The result's `left_out` is the mass outside it: below 1e-19 for a light tail,
    and never above 1e-9.

    Args:
        pmf: the mass at one count, in JAX, NumPy, SciPy or plain Python.
        logpmf: its log, in its place.
        support: the lowest and highest counts, both included. Either may be infinite.
        max_cells: the widest window: by default 2**24, or 2**16 if the function is traced.

    Returns:
        The distribution, with the mass `left_out`.

    Example:
        >>> dist = js.from_pmf(lambda k: 0.5**k, support=(1, jnp.inf))
        >>> round(float(dist.cdf(2)), 6)
        0.75
    """
    given = plain_or_logs("pmf", pmf, logpmf)
    if not callable(given.function):
        raise TypeError(
            f"{given.name} must be a function of one count; for a list or a dict of weights, use discrete"
        )
    dtype = checks.default_float()
    ends = checks.interval(
        support, dtype if checks.is_traced(support) else np.dtype(np.float64), closed=True
    )
    traced = _trace(given, dtype, ends)
    probe = (
        probes.of_density(traced, dtype, ends)
        if traced
        else probes.of_numpy(given, dtype, whole=True)
    )
    xp = probe.backend.xp
    room = (
        probe.backend.table_cells
        if max_cells is None
        else checks.as_count("max_cells", max_cells, 8, checks.MAX_CELLS)
    )
    lower, upper = _whole_ends(ends, xp)
    known = (
        None
        if checks.is_traced(ends)
        else [float(np.floor(ends[1]) - np.ceil(ends[0])) + 1, float(ends[0])]
    )

    def checks_of(k: Array, values: Array, counted: Array) -> list[Check]:
        """The checks that masses are not negative, and where `counted` not NaN or infinite."""
        negative = (values < 0) & (not probe.in_logs)
        broken = counted & ~(values < np.inf)
        return [
            Check(~negative.any(), _NEGATIVE, (k[negative.argmax()],)),
            Check(~broken.any(), _NAN, (k[broken.argmax()],)),
        ]

    with np.errstate(all="ignore"):
        listed = [Check(lower <= upper, "support ({}, {}) is empty", (lower, upper))]
        if known and known[0] <= min(room, _COMFORTABLE):
            first = lower
            last = upper
            left_out = xp.zeros((), probe.dtype)
            size = int(known[0])
        else:
            k = count_grid(probe, lower, upper, two_sided=not known or known[1] < 0)
            values = probe.backend.detach(probe.values(k))
            logs = probe.to_logs(values)
            some = xp.isfinite(logs).any()
            open_ends = xp.stack([xp.asarray(abs(end) > 2**31 - 2) for end in ends])
            first, last, left_out, fits = _window(probe, k, logs, open_ends, room)
            listed += [
                *checks_of(k, values, ~some),
                Check(some, _ZERO),
                Check(fits, _HEAVY, (room,)),
            ]
            # A power of two, so that similar distributions share their compiled code.
            width = probe.backend.concrete(xp.where(fits, last - first, 0), -1)
            size = room if width < 0 else 2 ** width.bit_length()

        offsets = xp.arange(size, dtype=lower.dtype)
        inside = offsets <= last - first
        k = first + xp.minimum(offsets, last - first)
        values = probe.values(k)
        logs = xp.where(inside, probe.to_logs(values), -np.inf)
        listed += [
            *checks_of(k, probe.backend.detach(values), inside),
            Check(xp.isfinite(logs).any(), _ZERO),
        ]
        valid = require_all(listed, (traced, ends))

        usable = xp.isfinite(logs)
        kind, nothing = ("logits", -np.inf) if probe.in_logs else ("weights", 0)
        cells = xp.where(usable.any(), xp.where(usable, values, nothing), 1)
        found = normalised(kind, cells, dtype)
        log_total = logs[found.log_p.argmax()].astype(dtype) - found.log_p.max()

    # Counts past the window's last only pad the table, and must not wrap.
    counts = first + xp.minimum(offsets, np.iinfo(lower.dtype).max - xp.maximum(first, 0))
    shown = [
        jnp.asarray(v, dtype) for v in (xp.ceil(ends[0]), xp.floor(ends[1]), left_out, log_total)
    ]
    return FromMasses(
        Masses(found.p, found.log_p, valid),
        jnp.asarray(counts),
        _support=tuple(shown[:2]),
        left_out=shown[2],
        _log_total=shown[3],
        _function=traced,
        _finite=checks.finite_ends(ends),
    )
