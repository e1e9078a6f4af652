"""The table of any scalar distribution, from its quantiles, its tails and a list of its atoms."""

import functools
import math
import weakref
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._functions.backend import DEVICE, HOST, Backend
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import numpy_promotion
from jaxsim._laws.convolution.refine import LEAST_TAIL, around, interpolate
from jaxsim._laws.convolution.table import ROUNDINGS, Atoms, CdfTable, Tails, in_rows, power_of_four
from jaxsim._laws.convolution.tabulated import Tabulated
from jaxsim._laws.data.discrete import Discrete
from jaxsim._laws.derived.affine import Affine
from jaxsim._laws.derived.clip import Clipped
from jaxsim._laws.derived.derived import Derived, log_between
from jaxsim._laws.derived.folded import Folded
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.derived.mixture import Mixture
from jaxsim._laws.derived.truncate import Truncated
from jaxsim._laws.named.count_distribution import CountDistribution
from jaxsim._laws.protocol.distribution import Distribution, all_components
from jaxsim._laws.protocol.extended import log_tails, log_tails_before, prob, quantile, tails
from jaxsim._laws.protocol.hooks import neg_log_prob_limits
from jaxsim._laws.protocol.integrand import column
from jaxsim._laws.protocol.sums import COUNTS
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import saturating_add
from jaxsim._math.elementary import nan_derivative_unless
from jaxsim._math.search import take

T = TypeVar("T")

# The first edges are quantiles, at these values of -log(2 p) in each tail.
_DEPTHS = np.r_[0:2:0.1, 2:6:0.2, 6:16:0.5, 16 : -math.log(LEAST_TAIL) : 1]
# Concrete tails are evaluated this many points at a time, so that one trace serves every call.
_POINTS = 1536
# The most counts that are listed for concrete parameters.
_HOST_COUNTS = 2**22
# The error of a tail that is trusted down to a probability, as a share of that probability.
_ERROR_AT_LIMIT = 1 / 30
# Masses that add up to less than 1 by more than this have lost some atoms.
_SHORTFALL = 1e-5

# So that a concrete severity is tabulated once, whatever counts it meets.
_TABLES: weakref.WeakKeyDictionary[Distribution, CdfTable] = weakref.WeakKeyDictionary()


def counts_needed(ops: Backend, law: Distribution) -> int:
    """How many consecutive counts to list, of each named count in it."""
    if ops is DEVICE:
        return COUNTS
    parts = (v for v in all_components(law) if isinstance(v, CountDistribution))
    widest = max((np.nan_to_num(np.asarray(_width(v))).max() for v in parts), default=1)
    return power_of_four(min(int(widest), _HOST_COUNTS), 64)


@tiered
def _width(law: CountDistribution) -> Array:
    with numpy_promotion():
        first, last = law._window(*(jnp.full((), v, law._float) for v in (-np.inf, np.inf)))
    return last - first + 1


def _listed_atoms(law: Distribution, counts: int, lower: Array, upper: Array) -> Array | None:
    """Points along a new first axis that include the atoms between two bounds, whose shape is that
    of the whole batch. None if there are none, or if they are not known."""
    endless = jnp.full(lower.shape, np.inf, law._float)

    def of_part(part: Distribution) -> Array | None:
        return _listed_atoms(part, counts, -endless, endless)

    if not law._traits.atoms:
        return None
    if isinstance(law, Tabulated):
        return law._atoms(lower, upper) if law._cdf_table.atoms else None
    if isinstance(law, Discrete):
        return law._listed(lower.shape)
    if isinstance(law, CountDistribution):
        first, last = law._window(lower, upper)
        # A window that is too wide loses both ends, unless its first is the end of the support.
        excess = jnp.where(first > 1, jnp.maximum(last - first - counts, 0) // 2, 0)
        return jnp.minimum(
            saturating_add(first + excess, jnp.asarray(column(np.arange(counts), first))), last
        )
    if isinstance(law, Mixture):
        groups = law._families.by_group(of_part)
        found = [v.reshape(-1, *lower.shape).astype(law.dtype) for v in groups if v is not None]
        return jnp.concatenate(found) if found else None
    if not isinstance(law, Derived):
        return None
    if isinstance(law, Truncated):
        bounds = (
            jnp.broadcast_to(v, lower.shape) for v in lax.stop_gradient((law._lower, law._upper))
        )
        return _listed_atoms(law._base, counts, *bounds)
    inner = of_part(law._base)
    if isinstance(law, Clipped):
        ends = jnp.stack([jnp.broadcast_to(v.astype(law._float), lower.shape) for v in law.support])
        ends = law._clipped(jnp.where(jnp.isfinite(ends), ends, 0)).astype(law.dtype)
        return ends if inner is None else jnp.concatenate([ends, law._clipped(inner)])
    return law._forward(inner) if inner is not None and isinstance(law, Mapped | Folded) else inner


def _has_zero_mass(law: Distribution) -> Array:
    """Whether a count in it is on the boundary of its range, where masses of 0 have a derivative."""
    parts = (v for v in all_components(law) if isinstance(v, CountDistribution))
    return jnp.array([jnp.any(v._degenerate()[0]) for v in parts], bool).any()


def _atoms_of(law: Distribution, original: Distribution, counts: int) -> Atoms | None:
    """The atoms of a checked distribution."""
    endless = jnp.full(law.batch_shape, np.inf, law._float)
    if (x := _listed_atoms(law, counts, -endless, endless)) is None:
        return None
    x = jnp.sort(jnp.where(x == x, x, np.array(0, x.dtype)), 0)
    fixed = lax.stop_gradient(x)
    sizes = abs(fixed).astype(law._float)
    whole = (sizes % 1 == 0).all(0)
    rtol = jnp.where(whole, 0, ROUNDINGS * float(np.finfo(law._float).eps)).astype(law._float)
    # A shift may have cancelled most of an atom, and left its rounding error.
    shifts = (abs(v._shift).max() for v in all_components(original) if isinstance(v, Affine))
    atol = rtol * lax.stop_gradient(sum((v.astype(law._float) for v in shifts), 0.0))
    if law.is_discrete:
        masses = prob(law, fixed)
    else:  # the points move with the atoms, so that no mass crosses them
        masses = jnp.exp(log_between(log_tails_before(law, x), log_tails(law, x))[0])
    is_new = jnp.diff(fixed, axis=0).astype(law._float) > atol + rtol * sizes[1:]
    masses = jnp.where(
        jnp.concatenate([jnp.ones_like(is_new[:1], shape=x[:1].shape), is_new]), masses, 0
    )
    masses = nan_derivative_unless(~_has_zero_mass(original), masses)
    x = jnp.where(jnp.isfinite(x), x, np.array(0, x.dtype) + jnp.clip(fixed, -(2**30), 2**30))
    return Atoms.of(DEVICE, jnp.moveaxis(x, 0, -1), jnp.moveaxis(masses, 0, -1), rtol, atol)


class _Survey(NamedTuple):
    """What is known of a distribution before its tails are evaluated."""

    atoms: Atoms | None
    quantiles: Array | None  # along a last axis
    support: Pair
    tail_errors: Pair
    u_error: Array


@functools.partial(tiered, static_argnums=[1])
def _survey(original: Distribution, counts: int) -> _Survey:
    with numpy_promotion():
        law = original._checked(checks.working_dtype(original._float))[0]
        blank = jnp.zeros(law.batch_shape, law._float)
        quantiles = None
        if not law.is_discrete:
            depths = column(np.concatenate([-_DEPTHS[:0:-1], _DEPTHS]), blank)
            levels = TailProb.from_signed_log(depths + blank)
            quantiles = jnp.moveaxis(quantile(lax.stop_gradient(law), levels), 0, -1)
        lower, upper = (blank + v.astype(law._float) for v in law.support)
        tail_errors = [blank + _ERROR_AT_LIMIT * jnp.exp(-v) for v in neg_log_prob_limits(law)]
        parts = list(all_components(original))
        errors = [v._table.u_error for v in parts if isinstance(v, Tabulated) and v._table]
        errors += [vars(v)["u_error"] for v in parts if "u_error" in vars(v)]
        u_error = blank + jnp.array([0.0, *(v.max() for v in errors)], law._float).max()
        fixed = lax.stop_gradient(((lower, upper), (tail_errors[0], tail_errors[1]), u_error))
        return _Survey(_atoms_of(law, original, counts), quantiles, *fixed)


@tiered
def _continuous_tails(law: Distribution, atoms: Atoms | None, x: Array) -> Tails:
    """The tails less those of the listed atoms, with their rounding error."""
    with numpy_promotion():
        law = law._checked(checks.working_dtype(law._float))[0]
        if atoms:  # a point within an atom's slack moves onto it, so that both sides agree
            values, slack = lax.stop_gradient((atoms.values, atoms.slack(x)))
            count = DEVICE.count_up_to(values, x + slack)
            nearest = take(values, count - 1)
            x = jnp.where(abs(x - nearest) <= slack, nearest, x)
        below, above = tails(law, x)
        tail = lax.stop_gradient(jnp.maximum(jnp.minimum(below, above), LEAST_TAIL))
        error = float(np.finfo(x.dtype).eps) * tail * (1 - 2 * jnp.log(tail))
        if atoms:
            below, above = below - take(atoms.below, count), above - take(atoms.above, count)
        return Tails(below, above, error)


def _evaluate(ops: Backend, data: tuple[Distribution, Atoms | None], x: Array) -> Tails:
    """`_continuous_tails` at points with the axes (member of the batch, cell, point)."""
    law, atoms = data
    dtype = checks.working_dtype(law._float)
    points = x.reshape(len(x), -1).T.astype(dtype)
    if ops is DEVICE:
        found = _continuous_tails(law, atoms, points.reshape(-1, *law.batch_shape))
    else:
        points = ops.xp.pad(points, [(0, max(_POINTS - len(points), 0)), (0, 0)], "edge")
        rows = in_rows(ops, points, _POINTS, "edge").reshape(-1, _POINTS, *law.batch_shape)
        found = ops.map(lambda row: _continuous_tails(law, atoms, row), rows)
    return Tails(
        *(v.reshape(-1, len(x))[: x[0].size].T.reshape(x.shape).astype(x.dtype) for v in found)
    )


def with_one_batch_axis(ops: Backend, tree: T, batch: tuple[int, ...]) -> T:
    """A tree with the batch axes of each leaf as one. For concrete parameters, in NumPy's float64."""

    def flat(v: Array) -> Array:
        v = np.asarray(v, np.float64) if ops is HOST else v  # type: ignore[assignment]
        return v.reshape(math.prod(batch), *v.shape[len(batch) :])

    return jax.tree.map(flat, tree)


def table_of(ops: Backend, law: Distribution) -> CdfTable:
    """The table of a distribution, with its batch along one first axis."""
    if ops is DEVICE:
        return _table_of(ops, law._with_tables())
    if law not in _TABLES:
        _TABLES[law] = _table_of(ops, law._with_tables())
    return _TABLES[law]


def _table_of(ops: Backend, law: Distribution) -> CdfTable:
    if isinstance(law, Tabulated):
        return with_one_batch_axis(ops, law._cdf_table, law.batch_shape)
    xp = ops.xp
    dtype = checks.working_dtype(law._float)
    found = _survey(law, counts_needed(ops, law))
    atoms, quantiles, support, tail_errors, u_error = with_one_batch_axis(
        ops, found, law.batch_shape
    )
    cells = None
    if quantiles is None:
        assert atoms
        shortfall = ops.detach(1 - atoms.below[:, -1])
        tail_errors = xp.stack(tail_errors) + xp.where(shortfall < _SHORTFALL, 0, shortfall)
    else:
        # The density may jump at each end, and floats are densest at 0.
        quantiles = xp.clip(quantiles, np.finfo(dtype).min, np.finfo(dtype).max)
        ends = xp.where(xp.isfinite(xp.stack(support, 1)), xp.stack(support, 1), quantiles[:, :1])
        zero = xp.clip(xp.zeros_like(ends[:, :1]), quantiles[:, :1], quantiles[:, -1:])
        jumps = xp.concatenate([ends, zero], 1)
        slack = ops.detach(atoms.atol[:, None] + atoms.rtol[:, None] * abs(jumps)) if atoms else 0.0
        edges = xp.concatenate([quantiles, around(ops, jumps, dtype, slack)], 1)
        evaluate = functools.partial(_evaluate, ops)
        interpolant = interpolate(ops, evaluate, (law, found.atoms), edges, dtype)
        cells = interpolant.cells
        u_error = u_error + interpolant.errors.max(-1)
        # The mass beyond the cells, where it is more than the rounding error of the atoms' masses.
        outer = xp.stack([cells.below[:, 0], cells.above[:, -1]])
        rounding = ROUNDINGS * float(np.finfo(dtype).eps) * (atoms.below[:, -1] if atoms else 0)
        tail_errors = xp.stack(tail_errors) + xp.where(outer > rounding, outer, 0)
    return CdfTable(
        cells=cells,
        atoms=atoms,
        lower=support[0],
        upper=support[1],
        u_error=u_error,
        lower_error=ops.detach(tail_errors[0]),
        upper_error=ops.detach(tail_errors[1]),
        lumped=xp.zeros_like(u_error),
    )
