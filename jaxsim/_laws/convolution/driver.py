"""Running a numerical method on distributions: in NumPy if their parameters are concrete, and
otherwise as part of the traced program. Either way it works in float64."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._functions.backend import DEVICE, HOST, Backend
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.float64 import in_float64
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import numpy_promotion, when_differentiated
from jaxsim._laws.convolution import counts
from jaxsim._laws.convolution.counts import Term
from jaxsim._laws.convolution.operands import table_of, with_one_batch_axis
from jaxsim._laws.convolution.results import Operands
from jaxsim._laws.convolution.table import CdfTable, power_of_four
from jaxsim._laws.named.binomial import Binomial
from jaxsim._laws.named.negative_binomial import NegativeBinomial
from jaxsim._laws.named.parametric import has_fixed_support
from jaxsim._laws.named.poisson import Poisson
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.families import Families
from jaxsim._laws.protocol.sums import COUNTS
from jaxsim._laws.protocol.tail_prob import Pair
from jaxsim._math.elementary import nan_derivative_unless

T = TypeVar("T")
Method: TypeAlias = Callable[[Backend, np.dtype, Operands], CdfTable]

# The most consecutive values of a tabled count, for concrete parameters.
_HOST_COEFFICIENTS = 2**20
# A concrete table's rows are padded to a power of 4 from this, so that tables share traces.
_LEAST_ROW = 1024
_SECOND_DERIVATIVE = (
    "a sum or product has only first derivatives in a parameter of a distribution whose support "
    "depends on its parameters; take a central difference of the gradient"
)


class Summand(NamedTuple):
    """The sum of `number` independent draws of `law`. A number of None is 1."""

    number: Distribution | None
    law: Distribution
    copies: Array | None = None  # in place of `number`, a fixed one


def _tabulated_count(ops: Backend, law: Distribution) -> counts.Count:
    """Any count, as the masses of consecutive values."""
    xp, table = ops.xp, table_of(ops, law)
    assert table.atoms
    values, masses = ops.detach(table.atoms.values), table.atoms.masses
    some = masses > 0
    first = xp.where(some, values, values[:, -1:]).min(-1)
    places = xp.where(some, values - first[:, None], 0).astype(np.int32)
    size = min(ops.concrete(places.max() + 1, COUNTS), _HOST_COEFFICIENTS)
    fits = places < size
    rows = xp.where(fits, places, 0), xp.where(fits, masses, 0)
    dense = ops.map(lambda row: ops.segment_sum(row[1], row[0], size), rows)
    missing = ops.detach(table.tail_error + xp.where(fits, 0, masses).sum(-1))
    return counts.TabulatedCount(first=first, masses=dense, missing=missing)


@tiered
def _named_count(law: Distribution) -> counts.Count:
    """The generating function of a count that has a formula for it."""
    with numpy_promotion():
        safe = law._checked(checks.working_dtype(law._float))[0]
        count: counts.Count
        if isinstance(safe, Poisson):
            count = counts.PoissonCount(lam=safe.lam)
        elif isinstance(safe, Binomial):
            count = counts.BinomialCount(p=safe.p, q=safe._q, n=safe.n)
        else:
            assert isinstance(safe, NegativeBinomial)
            count = counts.NegativeBinomialCount(p=safe.p, q=safe._q, n=safe.n)
        # At a rate of 0, say, the derivative lies on counts of no mass, which the result leaves out.
        count = jax.tree.map(
            lambda v: (
                nan_derivative_unless(~safe._degenerate()[0], v.astype(safe._float))
                if jnp.issubdtype(v.dtype, jnp.floating)
                else jnp.broadcast_to(v, law.batch_shape)
            ),
            count,
        )
        return jax.tree.map(lambda v: jnp.broadcast_to(v, law.batch_shape), count)


def _broadcast(tree: T, own: tuple[int, ...], batch: tuple[int, ...]) -> T:
    """From a first axis along a batch of one shape to one along a larger batch."""
    members = np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()
    return tree if own == batch else jax.tree.map(lambda v: v[members], tree)


def _first_order_only(x: Array) -> Array:
    """x, with a second derivative that raises. It would miss the motion of a jump in a density."""

    def refuse() -> None:
        raise NotImplementedError(_SECOND_DERIVATIVE)

    identity = jax.custom_jvp(lambda x: x)

    @identity.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
        guard = when_differentiated(refuse, primals[0])
        return primals[0], tangents[0] * jnp.where(jnp.zeros(guard.shape, bool), guard, 1)

    return identity(x)


def _term(ops: Backend, batch: tuple[int, ...], summand: Summand) -> Term:
    """A summand as arrays, with the whole batch along a first axis."""
    number, law, copies = summand
    table = _broadcast(table_of(ops, law), law.batch_shape, batch)
    if ops is DEVICE and table.cells and not has_fixed_support(law):
        first, *rest = table.cells.coefficients
        table = table._replace(
            cells=table.cells._replace(coefficients=(_first_order_only(first), *rest))
        )
    if copies is not None:
        return Term(counts.Fixed(n=ops.xp.full(math.prod(batch), copies)), table)
    if number is None:
        return Term(counts.Once(), table)
    if isinstance(number, Poisson | Binomial | NegativeBinomial):
        count = with_one_batch_axis(ops, _named_count(number), number.batch_shape)
    else:
        count = _tabulated_count(ops, number)
    return Term(_broadcast(count, number.batch_shape, batch), table)


def _as_group(term: Term) -> Term:
    """With a second axis of length 1, where a family has an axis along its members."""
    return jax.tree.map(lambda v: v[:, None], term)


def _stored(ops: Backend, table: CdfTable, floats: np.dtype, values: np.dtype) -> CdfTable:
    """A table in the dtypes of its distribution."""
    result = jax.tree.map(lambda v: ops.xp.asarray(v).astype(floats), table)
    if table.atoms and np.issubdtype(values, np.integer):
        info = np.iinfo(values)
        whole = ops.xp.round(table.atoms.values).clip(info.min, info.max).astype(values)
        # The mass that the dtype cannot hold is an error everywhere.
        lost = ops.xp.where(abs(table.atoms.values) < info.max, 0, table.atoms.masses).sum()
        names = "u_error", "lower_error", "upper_error"
        errors = {name: vars(result)[name] + ops.detach(lost).astype(floats) for name in names}
        result = result._replace(atoms=result.atoms._replace(values=whole), **errors)
    return result


def _on_device(method: Method, floats: np.dtype, values: np.dtype, operands: Operands) -> CdfTable:
    return DEVICE.map(
        lambda one: _stored(DEVICE, method(DEVICE, floats, one), floats, values), operands
    )


def _padded(table: CdfTable, like: Sequence[CdfTable]) -> CdfTable:
    """A table with rows of the length that serves all these."""

    def edge(v: Array, more: int) -> Array:
        return np.pad(v, (0, more), "edge")  # type: ignore[return-value]

    cells, atoms = table.cells, table.atoms
    if cells:
        more = power_of_four(*[len(v.cells.edges) for v in like if v.cells], _LEAST_ROW) - len(
            cells.edges
        )
        coefficients = tuple(np.pad(c, (0, more)) for c in cells.coefficients)
        cells = jax.tree.map(lambda v: edge(v, more), cells)._replace(coefficients=coefficients)
    if atoms:
        more = power_of_four(*[len(v.atoms.values) for v in like if v.atoms], 1) - len(atoms.values)
        rows = {name: edge(vars(atoms)[name], more) for name in ("values", "below", "above")}
        atoms = atoms._replace(masses=np.pad(atoms.masses, (0, more)), **rows)
    return table._replace(cells=cells, atoms=atoms)


def _on_host(method: Method, floats: np.dtype, values: np.dtype, operands: Operands) -> CdfTable:
    members = (jax.tree.map(lambda v, i=i: v[i], operands) for i in range(len(operands.support[0])))
    tables = [_stored(HOST, method(HOST, floats, one), floats, values) for one in members]
    return jax.tree.map(lambda *v: np.stack(v), *(_padded(v, tables) for v in tables))


@tiered
def _support(law: Distribution) -> Pair:
    with numpy_promotion():
        safe = law._checked(checks.working_dtype(law._float))[0]
        lower, upper = (
            jnp.broadcast_to(v.astype(safe._float), law.batch_shape) for v in safe.support
        )
    return jax.lax.stop_gradient((lower, upper))


@public_entry
def tabulate(
    result: Distribution, method: Method, summands: list[Summand], shifts: Sequence[Array] = ()
) -> CdfTable:
    """The table of `result`, by a method of `results.py`.

    Args:
        result: gives the batch shape, the dtypes and the support.
        method: the numerical method.
        summands: its operands.
        shifts: numbers that a sum adds.
    """
    ops = DEVICE if checks.is_traced(result) else HOST
    xp, batch = ops.xp, result.batch_shape
    floats = checks.working_dtype(result._float)
    with ops.evaluation(), np.errstate(all="ignore"), numpy_promotion():
        # Under a trace a family of terms is traced once. Concrete tables differ in length.
        families = Families.of(summands, 3 if ops is DEVICE else len(summands) + 1)
        terms = families.by_group(functools.partial(_term, ops, batch))
        groups = [
            jax.tree.map(lambda v: v.swapaxes(0, 1), term) if len(members) > 1 else _as_group(term)
            for term, members in zip(terms, families.positions, strict=True)
        ]
        shift = (
            sum((xp.asarray(v, float) for v in shifts), xp.zeros(batch, float)) if shifts else None
        )
        operands = Operands(groups, *with_one_batch_axis(ops, (shift, _support(result)), batch))
        if ops is DEVICE:
            table = in_float64(_on_device, (method, floats, result.dtype), operands)
        else:
            table = _on_host(method, floats, result.dtype, operands)
        table = jax.tree.map(lambda v: v.reshape(batch + v.shape[1:]), table)
        return table if ops is DEVICE else jax.device_put(table)
