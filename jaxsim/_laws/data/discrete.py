"""Discrete distributions given by a table of weights."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.arrays import aligned, as_weights
from jaxsim._checks.messages import one_of, show, warn
from jaxsim._checks.types import Numbers, Weights
from jaxsim._core import table, words
from jaxsim._jax.control import scan
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import to_device
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.extended import log_tails
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.sums import weighted_sum
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import previous_value, promote, saturating_cast
from jaxsim._math.elementary import log_or_minus_inf, only_derivative, with_derivative_of
from jaxsim._math.search import search, take
from jaxsim._math.weights import Masses, masses

# Below this a tail keeps more digits as a float sum than in fixed point.
_FINE = {"float32": 2.0**-24, "float64": 2.0**-6}
# Rounding that moves values by this share of their range is warned of.
_MERGED = 1e-3


@jax.jit
@functools.partial(jnp.vectorize, signature="(n),(n),(n)->(n),(n),(n)")
def _merge_repeats(values: Array, p: Array, log_p: Array) -> tuple[Array, Array, Array]:
    """Sort a row by value, and give the first of equal values the mass of them all."""
    order = jnp.argsort(values)
    values, p, log_p = values[order], p[order], log_p[order]
    starts = jnp.concatenate([jnp.ones(1, bool), values[1:] != values[:-1]])
    ends = jnp.concatenate([starts[1:], jnp.ones(1, bool)])

    def double(state: Pair, shift: Array) -> tuple[Pair, None]:
        # Sums by doubling: one at a time, a long run of repeats would lose digits.
        total, closed = state
        total = jnp.where(closed, total, total + jnp.roll(total, -shift))
        return (total, closed | jnp.roll(closed, -shift)), None

    (total, _), _ = scan(double, (p, ends), 2 ** np.arange(p.size.bit_length(), dtype=np.int32))
    total = jnp.where(starts, total, 0)
    return values, total, jnp.where(starts & ends, log_p, log_or_minus_inf(total))


@tiered
def _tabulate(p: Array) -> tuple[table.Table, Array, Array]:
    """The table, and the mass up to and beyond each cell."""
    cells = table.build(p)
    axis = p.ndim - 1
    left = words.add(cells.edges, cells.edges)  # wraps to 0 at the end, as does its negative
    zero = jnp.zeros_like(p[..., :1])
    sums = (
        jnp.cumsum(p, axis),
        jnp.concatenate([lax.cumsum(p, axis, reverse=True)[..., 1:], zero], axis),
    )
    exact = (
        2 * words.to_fraction(cells.edges, p.dtype),
        words.to_fraction(words.negate(left), p.dtype),
    )
    exact = exact[0], jnp.where(exact[0] < 0.25, 1 - exact[0], exact[1])
    below, above = (
        with_derivative_of(jnp.where(s < _FINE[p.dtype.name], lax.stop_gradient(s), e), s)
        for s, e in zip(sums, exact, strict=True)
    )
    return cells, below, above


def _is_exact_in_fixed_point(p: Array) -> bool:
    """Whether `_tabulate` is known to use no float sum, whose last bits depend on who adds it up."""
    if checks.is_traced(p):
        return False
    known = np.asarray(p)
    return not ((known > 0) & (known < 2 * _FINE[p.dtype.name])).any()


class Discrete(Distribution):
    """A distribution on finitely many numbers. Build one with `discrete`."""

    _table: table.Table
    _log_p: Array
    _below: Array
    _above: Array
    _valid: Array
    _values: Array | None  # rising; None stands for 0, 1, 2, ...

    def __init__(self, masses: Masses, values: Array | None = None) -> None:
        tabulate = _tabulate if _is_exact_in_fixed_point(masses.p) else _tabulate.compiled
        cells, below, above = tabulate(masses.p)
        log_p, valid = to_device(masses.log_p), to_device(masses.valid)
        self._set(
            _table=cells, _log_p=log_p, _below=below, _above=above, _valid=valid, _values=values
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._log_p.shape[:-1]

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def dtype(self) -> np.dtype:
        return checks.default_int() if self._values is None else self._values.dtype

    @property
    def support(self) -> Pair:
        first, last = self._ends()
        return self._value(first), self._value(last)

    @property
    def _float(self) -> np.dtype:
        return self._log_p.dtype

    @property
    def _traits(self) -> Traits:
        least = float(np.finfo(self._float).tiny)
        return Traits.plain((True, True), discrete=True)._replace(resolution=lambda: least)

    @property
    def _cells(self) -> int:
        return self._log_p.shape[-1]

    def _ends(self) -> Pair:
        """The first and last cells that have mass."""
        some = self._log_p > -np.inf
        first, last = (jnp.argmax(s, axis=-1).astype(np.int32) for s in (some, some[..., ::-1]))
        return first, self._cells - 1 - last

    def _value(self, cell: Array) -> Array:
        """The value that a cell stands for."""
        return cell.astype(self.dtype) if self._values is None else take(self._values, cell)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        return self, self._valid

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._value(table.sample(self._table, key, shape))

    def _find(self, x: Array, strictly: bool) -> Array:
        """The first cell whose value is above x, or at least x; or else the last cell."""
        cells = jnp.arange(self._cells) if self._values is None else self._values

        def reached(read: Callable[[Array], Array]) -> Array:
            value, point = promote(read(cells), x)
            return value > point if strictly else value >= point

        return search(reached, self._cells, x.shape)

    def _log_prob(self, x: Array) -> Array:
        if self._values is None:
            cell = jnp.clip(saturating_cast(x, checks.default_int()), 0, self._cells - 1).astype(
                np.int32
            )
        else:
            cell = self._find(x, strictly=False)
        logs = take(self._log_p, cell)
        return jnp.where(
            jnp.equal(*promote(self._value(cell), x)) & (logs > -np.inf), logs, -np.inf
        )

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        first, last = (self._value(jnp.full(self.batch_shape, i)) for i in (0, self._cells - 1))
        return jnp.less(*promote(x, first)), jnp.greater_equal(*promote(x, last)), x

    def _tails(self, x: Array) -> Pair:
        cell = (
            saturating_cast(x, np.dtype(np.int32))
            if self._values is None
            else self._find(x, strictly=True) - 1
        )
        return take(self._below, cell), take(self._above, cell)

    def _log_tails_before(self, x: Array) -> Pair:
        return log_tails(self, previous_value(x))

    def _quantile(self, level: TailProb) -> Array:
        # A step reached within rounding counts, so that a die's median is 3 in any precision.
        p = level.p * (
            1 + jnp.where(level.upper, 1, -1).astype(self._float) * np.finfo(self._float).eps
        )

        def reached(read: Callable[[Array], Array]) -> Array:
            below = read(self._below)
            return jnp.where(level.upper, read(self._above) <= p, (below >= p) & (below > 0))

        return self._value(search(reached, self._cells, p.shape))

    def __repr__(self) -> str:
        values = "" if self._values is None else f", values={show(self._values)}"
        return f"discrete({show(self._probabilities())}{values})"

    def _probabilities(self) -> object:
        """For a repr, in which the leaves may be tracers or stand-ins."""
        logs = self._log_p
        return np.exp(logs) if isinstance(logs, Array) and not checks.is_traced(logs) else logs

    def _masses_with_derivative(self) -> Array:
        """The cells' probabilities. Unlike their logs, they have a derivative at 0."""
        steps = jnp.diff(self._below, axis=-1, prepend=jnp.zeros_like(self._below[..., :1]))
        none = self._log_p == -np.inf
        return jnp.where(none, only_derivative(steps), jnp.exp(self._log_p))

    def _edge_mass(self, x: Array) -> Array:
        cell = self._find(
            jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape)), strictly=False
        )
        none = jnp.equal(*promote(self._value(cell), x)) & (take(self._log_p, cell) == -np.inf)
        return jnp.where(none, take(self._masses_with_derivative(), cell), 0)

    def _listed(self, batch: tuple[int, ...]) -> Array:
        """The values along a first axis."""
        cells = jnp.arange(self._cells, dtype=self.dtype) if self._values is None else self._values
        return jnp.moveaxis(jnp.broadcast_to(cells, (*batch, self._cells)), -1, 0)

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        return self._listed(lower.shape)

    def _expect(self, values: Integrand) -> Array:
        weights = jnp.moveaxis(self._masses_with_derivative(), -1, 0)
        return weighted_sum(weights, values(self._listed(self.batch_shape)))


def _warn_if_merged(values: np.ndarray, rounded: np.ndarray) -> None:
    """Warn if rounding has moved the values by much of their range."""
    if values.dtype == rounded.dtype or not np.isfinite(values).all():
        return
    spread = np.ptp(values, axis=-1)
    if ((abs(rounded - values).max(axis=-1) > _MERGED * spread) & (spread > 0)).any():
        warn(
            f"{rounded.dtype} merges these values, which lie close together and far from 0; "
            "subtract an offset from them first, or turn on x64"
        )


def _as_values(given: Numbers, cells: int) -> Array | np.ndarray:
    """The checked argument `values`, in a dtype that JAX holds."""
    values = checks.to_host(checks.as_array("values", given))
    if values.shape[-1:] != (cells,):
        raise ValueError(
            f"values must have one number for each of the {cells} weights along its last axis, got shape {values.shape}"
        )
    if isinstance(values, Array):
        return values
    if jnp.issubdtype(values.dtype, jnp.floating):
        dtype = jax.dtypes.canonicalize_dtype(values.dtype)
        rounded = checks.NUMBER.convert("values", values, checks.working_dtype(dtype)).astype(dtype)
        _warn_if_merged(values, rounded)
        return rounded
    narrow = values.astype(checks.default_int())  # signed, so that there is a marked value
    checks.require(
        narrow == values,
        f"values has {{}}, which does not fit {narrow.dtype}; turn on x64, or draw indices and look them up",
        values,
    )
    return narrow


def _with_values(masses: Masses, values: Array | np.ndarray) -> Discrete:
    """The distribution of values in any order, with repeats."""
    p, log_p, valid = masses
    shape = checks.broadcast_shape({"weights": p.shape, "values": values.shape})
    rising = not isinstance(values, Array) and np.all(values[..., 1:] > values[..., :-1])
    xp = jnp if isinstance(p, Array) else np
    p, log_p = xp.broadcast_to(p, shape), xp.broadcast_to(log_p, shape)
    if (
        not (rising or isinstance(values, Array))
        and values.ndim == 1 == np.unique(values, return_counts=True)[1].max()
    ):
        order = np.argsort(values)
        values = values[order]
        p = p[..., order]
        log_p = log_p[..., order]
    elif not rising:
        values = jnp.broadcast_to(values, shape)
        valid = jnp.broadcast_to(valid, shape[:-1]) & checks.NUMBER.check("values", values).all(-1)
        values, p, log_p = _merge_repeats(values, p, log_p)
    with jax.ensure_compile_time_eval():  # known values stay known, so that NumPyro can list them
        known = to_device(values)
    return Discrete(Masses(p, log_p, valid), known)


@public_entry
def discrete(
    weights: Weights | None = None, *, logits: Weights | None = None, values: Numbers | None = None
) -> Discrete:
    """The distribution that gives `values[i]` a probability in proportion to `weights[i]`.

    Draws invert a cumulative table in fixed point, through a guide table (Chen and Asau 1974).
    Each cell keeps its mass within 1e-6 relative or 2**-48 absolute, and a zero weight is never
    drawn. A table holds up to 2**27 cells.

    Args:
        weights: finite and non-negative, not all zero. Leading axes are batch axes. A dict or a
            `Counter` gives the values too, as its keys.
        logits: the logs of the weights, in their place. They may be -inf.
        values: numbers in any order, repeats allowed. By default 0, 1, 2, ...

    Returns:
        The distribution on those values.

    Example:
        >>> die = js.discrete([1] * 6, values=range(1, 7))
        >>> die.ppf([0.02, 0.8, 0.6, 0.03]).tolist()
        [1, 5, 4, 1]
    """
    name, given = one_of(weights=weights, logits=logits)
    if isinstance(given, Mapping):
        if values is not None or not all(isinstance(v, numbers.Real) for v in given):
            raise TypeError(
                f"the keys of {name} are its values, so they must be numbers and values= must be left "
                f"out; for other labels pass {name}.values(), and look each draw up in list({name})"
            )
        values = list(given)
        given = list(given.values())
    given = aligned(name, given, "values", values)
    p, log_p, valid = masses(name, as_weights(name, given, "values=" if values is None else None))
    if values is None:
        return Discrete(Masses(p, log_p, valid))
    return _with_values(Masses(p, log_p, valid), _as_values(values, p.shape[-1]))
