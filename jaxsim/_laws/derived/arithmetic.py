"""The operators on two distributions, `abs`, powers and `iid_sum`: which class serves each."""

from __future__ import annotations

import weakref

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import outside_any_trace
from jaxsim._laws.derived import closed_forms
from jaxsim._laws.derived.clip import Clipped
from jaxsim._laws.derived.compound import compound
from jaxsim._laws.derived.folded import Folded
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.derived.power import ATOM_AT_ZERO, EXPONENT, NEGATIVE_BASE, Powered, mass_at_zero
from jaxsim._laws.derived.product import Product, Reciprocal
from jaxsim._laws.derived.sum import Sum
from jaxsim._laws.named.binomial import Binomial
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.distribution import OPERATORS, Distribution, as_distribution
from jaxsim._math.counts import is_integer

_SAME_VARIABLE = (
    "{!r} is on both sides of {}, but arithmetic is for independent variables. For independent copies "
    "use iid_sum(X, n), or build a second object; for one variable write a function of it once, as in "
    "2 * X, X ** 2 or transform(X, fn), or use estimate"
)

# No draw of a count lies this many standard deviations from its mean.
_FAR = 40
# For each result of arithmetic, the objects that the user combined to make it.
_VARIABLES: weakref.WeakKeyDictionary[Distribution, frozenset[Distribution]] = (
    weakref.WeakKeyDictionary()
)


def _variables(law: Distribution) -> frozenset[Distribution]:
    """The objects of which it is a function."""
    if law in _VARIABLES:
        return _VARIABLES[law]
    is_function = isinstance(law, Mapped | Clipped | Folded | Reciprocal)
    return _variables(law._base) if is_function else frozenset([law])  # type: ignore[attr-defined]


def _independent(symbol: str, x: object, y: object) -> tuple[Distribution, Distribution]:
    """The checked operands."""
    x, y = (as_distribution(f"each side of {symbol}", v) for v in (x, y))
    checks.broadcast_shape({"the left side": x.batch_shape, "the right side": y.batch_shape})
    for shared in _variables(x) & _variables(y):
        raise ValueError(_SAME_VARIABLE.format(shared, symbol))
    return x, y


def _made_from(result: Distribution, *operands: Distribution) -> Distribution:
    _VARIABLES[result] = frozenset().union(*map(_variables, operands))
    return result


def _terms(law: Distribution) -> tuple[Distribution, ...]:
    is_plain_sum = isinstance(law, Sum) and law._copies == 1
    return tuple(law._terms) if is_plain_sum else (law,)  # type: ignore[attr-defined]


@tiered
def _reach(law: Distribution) -> jax.Array:
    """A size that no draw passes."""
    with jax.numpy_rank_promotion("allow"):
        safe = law._checked(checks.working_dtype(law._float))[0]
        lower, upper = (abs(end.astype(safe._float)) for end in safe.support)
        bound = jnp.maximum(lower, upper)
        if all(law._traits.bounded):
            return bound.max()
        return jnp.minimum(bound, abs(safe._mean()) + _FAR * safe._std()).max()


def _sum(terms: tuple[Distribution, ...], copies: int) -> Sum:
    """A `Sum`. One of integers is a float if it is known that it may not fit them."""
    fits = True
    if all(map(is_integer, terms)) and not checks.is_traced(terms):
        with outside_any_trace():
            reach = sum(float(_reach(v._with_tables(for_moments=True))) for v in terms)
        fits = copies * reach < np.iinfo(checks.default_int()).max
    return Sum(_terms=terms, _copies=copies, _fits_integers=fits)


@public_entry
def add(x: Distribution, y: Distribution, symbol: str = "+") -> Distribution:
    """X + Y."""
    x, y = _independent(symbol, x, y)
    result = closed_forms.of_sum(x, y) or _sum(_terms(x) + _terms(y), 1)
    return _made_from(result, x, y)


@public_entry
def multiply(x: Distribution, y: Distribution, symbol: str = "*") -> Distribution:
    """X * Y."""
    x, y = _independent(symbol, x, y)
    return _made_from(closed_forms.of_product(x, y) or Product(_factors=(x, y)), x, y)


def _known_support(law: Distribution) -> tuple[float, float]:
    """Bounds on the whole batch that are known before the run."""
    if isinstance(law, Folded):
        return 0.0, np.inf
    if checks.is_traced(law):
        return law._bounds if isinstance(law, Parametric) else (-np.inf, np.inf)
    with outside_any_trace():
        lower, upper = (np.asarray(v, np.float64) for v in law.support)
    return lower.min(initial=np.inf), upper.max(initial=-np.inf)


@public_entry
def absolute(law: Distribution) -> Distribution:
    """|X|."""
    law = as_distribution("the argument of abs", law)
    return law if _known_support(law)[0] >= 0 else Folded(_base=law)


@tiered
def _checked_mass_at_zero(law: Distribution) -> jax.Array:
    with jax.numpy_rank_promotion("allow"):
        return mass_at_zero(law._checked(checks.working_dtype(law._float))[0])


def _as_divisor(law: Distribution) -> Distribution:
    """The distribution, with the table that tells whether it has an atom at 0. If it has, raise."""
    if not law._traits.atoms:
        return law
    law = law._with_tables()
    if not checks.is_traced(law):
        with outside_any_trace():
            mass = np.asarray(_checked_mass_at_zero(law))
        checks.require(mass == 0, ATOM_AT_ZERO, mass)
    return law


def _power(law: Distribution, given: jax.Array | np.ndarray) -> Distribution:
    """`power`, for checked arguments."""
    exponent = checks.parameter("the exponent", given, EXPONENT, checks.working_dtype(law._float))
    checks.broadcast_shape({"dist": law.batch_shape, "the exponent": exponent.shape})
    known = None if checks.is_traced(given) else np.asarray(given, np.float64)
    if closed := closed_forms.of_power(law, exponent if known is None else known):  # type: ignore[arg-type]
        return closed
    signs = set() if known is None else set(np.sign(known).ravel().tolist())
    direction = int(signs.pop()) if len(signs) == 1 else 0
    law = _as_divisor(law) if direction < 0 else law
    lower, upper = _known_support(law)
    if lower < 0 and known is not None and np.all(known % 2 == 0):
        return _power(Folded(_base=law), given)
    odd = lower < 0 and known is not None and bool(np.all(known % 2 == 1)) and direction != 0
    if odd and direction < 0:
        if upper <= 0:
            return -_power(-law, given)
        inverse = Reciprocal(_base=law)
        return inverse if np.array_equal(known, -1) else _power(inverse, -given)  # type: ignore[arg-type]
    if not (odd or checks.is_traced(law)):
        checks.require(np.asarray(lower >= 0), NEGATIVE_BASE, lower)
    return Powered(_base=law, _exponent=exponent, _direction=direction, _odd=odd)


@public_entry
def power(law: Distribution, exponent: Numbers) -> Distribution:
    """X ** k."""
    law = as_distribution("the base of a power", law)
    return _made_from(_power(law, checks.as_array("the exponent", exponent)), law)


@public_entry
def iid_sum(dist: Distribution | SciPyLaw, n: Numbers) -> Distribution:
    """The sum of n independent copies of a distribution.

    It is a named distribution where the family is closed under sums. Otherwise draws add n draws,
    and the other methods read a table that an FFT fills in a time that does not grow with n.

    Args:
        dist: the distribution of each term.
        n: the number of terms, a whole number from 1. For an array or a traced value, from 0, the
            result is a `compound` with that count.

    Returns:
        The distribution of the sum. A numerical one has a `u_error`.

    Example:
        >>> die = js.discrete([1] * 6, values=range(1, 7))
        >>> round(float(js.iid_sum(die, 10).prob(35)), 5)
        0.07269
    """
    dist = as_distribution("dist", dist)
    if checks.is_traced(n) or checks.as_array("n", n).ndim:
        return compound(Binomial(n, 1.0), dist)
    copies = checks.as_count("n", n, 1, 2**31 - 1)
    if isinstance(dist, Sum) and dist._copies * copies < 2**31:
        return _sum(_terms(dist._replace(_copies=1)), dist._copies * copies)
    return closed_forms.of_copies(dist, copies) or _sum((dist,), copies)


OPERATORS.update(add=add, multiply=multiply, absolute=absolute, power=power)
