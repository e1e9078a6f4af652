"""A distribution restricted to an interval."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.fusion import barrier_tree, jit_unfused
from jaxsim._jax.tiered import tiered
from jaxsim._laws.data.discrete import Discrete
from jaxsim._laws.derived import narrow
from jaxsim._laws.derived.derived import LOG_LEAST, Bounded, as_bounds, given_bounds, log_between
from jaxsim._laws.derived.far_tails import TailScale, TailValues
from jaxsim._laws.derived.narrow import LOG_NARROW, Interval
from jaxsim._laws.named.count_distribution import CountDistribution, count_quantile
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.distribution import Distribution, as_distribution, widened_expectation
from jaxsim._laws.protocol.extended import log_prob, log_tails, log_tails_before, quantile
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.integrand import Integrand
from jaxsim._laws.protocol.quadrature import over_quantiles
from jaxsim._laws.protocol.solve import halley, solve_quantile
from jaxsim._laws.protocol.sums import over_atoms, over_counts
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import is_integer, previous_value, promote, saturating_cast, tighter
from jaxsim._math.elementary import log, log_add, log_subtract, with_derivative_of
from jaxsim._math.search import first_value

T = TypeVar("T")

_EMPTY = "the distribution has no mass in [{}, {}]; widen the bounds"
_UNRESOLVED = (
    "the mass in [{}, {}] is too small for this distribution's table to resolve; build the "
    "distribution with these bounds as its support instead"
)
# A quantile is near a bound if the mass between them is under 2**-12 of the tail there.
_LOG_NEAR = -12 * math.log(2)


class _Ends(NamedTuple):
    """The base's log tails at the two bounds and its log mass between them, in the unit of `view`."""

    view: TailScale | None
    start: Pair
    end: Pair
    log_mass: Array
    log_heights: Pair | None  # the log density at each bound, for a named base


class Truncated(Bounded):
    """A distribution given that it lies between two bounds. Build one with `truncate`."""

    _known: _Ends | None = None  # `_ends`, in a checked copy

    def __init__(
        self, base: Distribution, lower: Array, upper: Array, cut: tuple[bool, bool]
    ) -> None:
        self._set(_base=base, _lower=lower, _upper=upper, _cut=cut)

    @property
    def support(self) -> Pair:
        if self.is_discrete and not isinstance(self._base, CountDistribution):
            return _outer_atoms(self)
        first, last = self._base.support
        with jax.numpy_rank_promotion("allow"):
            if self.is_discrete:
                return tighter(self._lower, first, False), tighter(self._upper, last, True)
            lower, first = promote(self._lower, first)
            upper, last = promote(self._upper, last)
            return jnp.where(lower >= first, lower, first), jnp.where(upper <= last, upper, last)

    @property
    def _traits(self) -> Traits:
        base = self._base._traits

        def resolution() -> Array:
            return jnp.exp(log(jnp.asarray(base.resolution(), self._float)) - self._ends().log_mass)

        return Traits(
            atoms=base.atoms,
            density=base.density,
            cdf=base.cdf,
            bounded=self._bounded,
            resolution=resolution,
            neg_log_limits=None,
            gaps=base.gaps,
        )

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        base, valid = self._base._checked(dtype)
        lower, upper = (
            v if self.is_discrete else v.astype(base._float) for v in (self._lower, self._upper)
        )
        safe = self._replace(_base=base, _lower=lower, _upper=upper)
        safe = safe._replace(_known=_ends(safe))
        some, resolved = lax.stop_gradient(safe)._has_mass()
        valid &= checks.require(some, _EMPTY, lower, upper)
        return safe, valid & checks.require(resolved, _UNRESOLVED, lower, upper)

    def _has_mass(self) -> Pair:
        """Whether the interval has mass, and whether the base's table resolves that mass."""
        log_mass = self._ends().log_mass
        some = (log_mass > -np.inf) & jnp.less_equal(*promote(self._lower, self._upper))
        return some, ~(
            log_mass < log(1e3 * jnp.asarray(self._base._traits.resolution(), self._float))
        )

    def _log_height(self, view: TailScale | None, x: Array) -> Array:
        """The base's log density or mass, in the unit of `view`."""
        base = self._base
        return (
            view.log_prob(base, x) if view and isinstance(base, Parametric) else log_prob(base, x)
        )

    def _edges(self, *inner: Array) -> list[Array]:
        """The bounds, around these points. For a count each is the last whole number that it passes."""
        if not isinstance(self._base, CountDistribution):
            return [self._lower, *inner, self._upper]
        lower, *rest = lax.stop_gradient((self._lower, *inner, self._upper))
        before = previous_value(saturating_cast(jnp.ceil(lower), self.dtype))
        return [before, *(saturating_cast(jnp.floor(v), self.dtype) for v in rest)]

    def _ends(self) -> _Ends:
        """The base's tails at the bounds, which a checked copy caches."""
        return self._known or _ends(self)

    def _log_prob(self, x: Array) -> Array:
        ends = self._ends()
        return jnp.where(self._outside(x), -np.inf, self._log_height(ends.view, x) - ends.log_mass)

    def _edge_mass(self, x: Array) -> Array:
        inside = ~self._outside(x)
        return jnp.where(
            inside,
            self._base._edge_mass(x) * jnp.exp(-jnp.maximum(self._ends().log_mass, LOG_LEAST)),
            0,
        )

    def _of_base_tails(self, x: Array, here: Pair) -> Pair:
        """The log tails at x, from the base's log tails there."""
        _, start, end, log_mass, heights = self._ends()
        base = self._base
        sides = log_between(start, here), log_between(here, end)
        if heights is None or not isinstance(base, Parametric):
            return sides[0][0] - log_mass, sides[1][0] - log_mass
        lower, x, upper = self._edges(x)
        intervals = Interval(lower, x, True, heights[0]), Interval(x, upper, False, heights[1])
        shape = jnp.broadcast_shapes(x.shape, self.batch_shape)

        def stacked(*pair: Array) -> Array:  # so that the integral is compiled once
            return jnp.stack([jnp.broadcast_to(v, shape) for v in pair])

        below, above = narrow.log_mass(
            base, jax.tree.map(stacked, *intervals), *jax.tree.map(stacked, *sides)
        )
        return below - log_mass, above - log_mass

    def _log_tails(self, x: Array) -> Pair:
        view = self._ends().view
        base = self._base
        if view and isinstance(base, Parametric):
            return self._of_base_tails(x, view.log_tails(base, TailValues.of(base, x)))
        return self._of_base_tails(x, log_tails(base, x))

    def _log_tails_before(self, x: Array) -> Pair:
        if isinstance(self._base, CountDistribution):
            return log_tails(self, previous_value(x))
        return self._completed_before(x, self._of_base_tails(x, log_tails_before(self._base, x)))

    def _through_base(self, level: TailProb) -> Array:
        """The quantile, as the base's at the corresponding probability, refined where that has lost
        digits.
        """
        view, start, end, log_mass, heights = self._ends()
        base = self._base
        share = level.log_p + log_mass
        below = jnp.where(level.upper, log_subtract(end[0], share), log_add(start[0], share))
        above = jnp.where(level.upper, log_add(end[1], share), log_subtract(start[1], share))
        below, above = barrier_tree((below, above))
        if view is None:
            x = quantile(base, TailProb.of_logs(below, above))
            lower, upper = (saturating_cast(end, x.dtype) for end in self.support)
            return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

        # Seen from a far cut, the tail is close to an exponential one.
        distance = jnp.where(view.upper, -above, below) * jnp.exp(view.log_mills)
        far = view.anchor.astype(self._float) + distance
        inner = TailProb.of_logs(*(jnp.where(view.far, -1, v) for v in (below, above)))
        # The base's smaller tail at the bound from which the level is measured.
        tail = jnp.minimum(*(jnp.where(level.upper, b, a) for a, b in zip(start, end, strict=True)))
        if isinstance(base, CountDistribution):
            count = jnp.where(view.far, saturating_cast(far, self.dtype), base._guess(inner))
            # A difference of tails magnifies their rounding, until it is so small that
            # masses are added.
            ties = jnp.where(share > tail + LOG_NARROW, 1 + jnp.exp(tail - share), 1)
            return count_quantile(self, level, count, base._moments()[1] > 0, ties)
        assert isinstance(base, Parametric) and heights is not None

        # One search serves a far cut and a base whose quantile has no formula, so that the program
        # holds one copy of the base's tails for it.
        guess = base._first_guess(inner)
        x = jnp.where(view.far, far, quantile(base, inner) if guess is None else guess)
        upper = jnp.where(view.far, view.upper, inner.upper)
        log_p = jnp.where(upper, above, below)
        derivatives = functools.partial(view.tail_derivatives, base, upper)
        wanted = view.far | (guess is not None) & jnp.isfinite(x)
        x = halley(
            derivatives,
            TailProb(jnp.exp(log_p), log_p, upper),
            jnp.clip(x, *self.support),
            self.support,
            wanted,
        )

        # Tails cannot tell the points of a narrow interval apart, or those so near a bound that the
        # mass up to them is a small share of the tail there.
        short = log_mass < log_between(start, end)[1] + LOG_NARROW
        short |= share < tail + jnp.where(view.far, LOG_NARROW, _LOG_NEAR)
        bound = jnp.where(level.upper, *self.support[::-1])
        reach = jnp.exp(share - jnp.where(level.upper, *heights[::-1]))  # were the density constant
        return narrow.invert_mass(base, bound, jnp.where(level.upper, -reach, reach), short, x)

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        inner = self._base_atoms(lower, upper)
        if inner is None:
            return None
        # Those outside have no mass, and the caller's function may not be defined there.
        held = jnp.clip(
            inner, *(saturating_cast(end, inner.dtype) for end in self._parameters_of_operator())
        )
        return jnp.where(self._outside(inner), lax.stop_gradient(held), inner)

    def _expect(self, values: Integrand) -> Array:
        if isinstance(self._base, CountDistribution):
            return over_counts(self, values)
        if not self.is_discrete:
            return over_quantiles(self, values)
        endless = jnp.full(self.batch_shape, np.inf, self._float)
        atoms = None if isinstance(self._base, Discrete) else self._atoms(-endless, endless)
        if atoms is not None:
            return over_atoms(self, atoms, values)

        def kept(x: Array) -> Array:
            inside = ~self._outside(x)
            return jnp.where(inside[..., None], values(jnp.broadcast_to(x, inside.shape)), 0)

        total = widened_expectation(self._base, self.batch_shape, Integrand(kept))
        return total * jnp.exp(-self._ends().log_mass)[..., None]

    def _quantile(self, level: TailProb) -> Array:
        if self._traits.atoms:  # on an atom the CDF's slope says nothing of how a quantile moves
            return self._through_base(level)
        return solve_quantile(self, level, Truncated._through_base)

    def __repr__(self) -> str:
        return f"truncate({self._base!r}, lower={show(self._lower)}, upper={show(self._upper)})"


@jit_unfused
def _ends(dist: Truncated) -> _Ends:
    """Compute `_Ends` for any base."""
    base = dist._base

    def at_bounds(look: Callable[[Array], T]) -> list[T]:
        lower = previous_value(dist._lower) if isinstance(base, CountDistribution) else dist._lower
        bounds = [jnp.broadcast_to(v, dist.batch_shape) for v in (lower, dist._upper)]
        if bounds[0].dtype != bounds[1].dtype:
            return list(map(look, bounds))
        both = barrier_tree(look(jnp.stack(bounds)))  # one kernel serves the two
        return [jax.tree.map(operator.itemgetter(i), both) for i in (0, 1)]

    with jax.numpy_rank_promotion("allow"):
        if isinstance(base, Parametric):
            return _ends_of_named(dist, base, at_bounds(functools.partial(TailValues.of, base)))
        if base._traits.atoms:
            lower, upper = (
                jnp.broadcast_to(v, dist.batch_shape) for v in dist._parameters_of_operator()
            )
            start = log_tails_before(base, lower)
            end = log_tails(base, upper)
        else:
            start, end = at_bounds(functools.partial(log_tails, base))
        return _Ends(None, start, end, log_between(start, end)[0], None)


def _ends_of_named(dist: Truncated, base: Parametric, seen: list[TailValues]) -> _Ends:
    """Compute `_Ends` for a named base, from its tails and Mills ratios at the bounds."""
    view = barrier_tree(TailScale.between(*seen))
    both = jax.tree.map(lambda *pair: jnp.stack(promote(*pair)), *seen)
    tails = barrier_tree(view.log_tails(base, both))
    start, end = zip(*tails, strict=True)
    # The value is the tail over its Mills ratio, which needs no more code. The derivative is that
    # of `log_prob`, since the smaller tail has a kink at the median.
    heights = with_derivative_of(
        jnp.minimum(*tails) - both.log_mills, view.log_prob(base, both.point)
    )
    lower, upper = dist._edges()
    log_mass = narrow.log_mass(
        base, Interval(lower, upper, True, heights[0]), *log_between(start, end)
    )
    return _Ends(view, start, end, log_mass, (heights[0], heights[1]))


@tiered
def _outer_atoms(dist: Truncated) -> Pair:
    """The first and last values between the bounds that have mass."""
    dist = lax.stop_gradient(dist)

    def is_first(x: Array) -> Array:
        return log_tails(dist, x)[0] > -np.inf

    def is_past(x: Array) -> Array:
        return log_tails_before(dist, x)[1] == -np.inf

    with jax.numpy_rank_promotion("allow"):
        first, past = (
            first_value(test, dist.batch_shape, dist.dtype) for test in (is_first, is_past)
        )
    endless = past == (np.iinfo(past.dtype).max if is_integer(past) else np.inf)
    return first, jnp.where(endless, past, previous_value(past))


@tiered
def _has_mass_call(dist: Truncated) -> Pair:
    """`Truncated._has_mass`, as one call."""
    with jax.numpy_rank_promotion("allow"):
        return dist._has_mass()


@public_entry
def truncate(
    dist: Distribution | SciPyLaw, lower: Numbers | None = -np.inf, upper: Numbers | None = np.inf
) -> Distribution:
    """`dist` given that lower <= X <= upper, for any distribution with a CDF.

    Draws invert the CDF from the nearer tail, in logs, so the interval may lie where the tail
    probability itself underflows.

    Args:
        dist: the distribution to cut.
        lower: the lowest value to keep. With None or an infinity, that side is not cut.
        upper: the highest.

    Returns:
        The conditional distribution.

    Example:
        >>> round(float(js.truncate(js.Normal(), 38).sample(random.key(0), 10**5).mean()), 3)
        38.026
    """
    dist = as_distribution("dist", dist)._with_tables()
    given = given_bounds(lower, upper)
    cut = checks.finite_ends(given)
    lower, upper = as_bounds(given, dist, is_integer(dist))
    checks.broadcast_shape({"dist": dist.batch_shape, "lower": lower.shape, "upper": upper.shape})
    if isinstance(dist, Truncated):  # one cut sees further into a tail than two
        with jax.numpy_rank_promotion("allow"):
            if is_integer(dist):
                lower, upper = tighter(lower, dist._lower, False), tighter(upper, dist._upper, True)
            else:
                lower = jnp.maximum(*promote(lower, dist._lower))
                upper = jnp.minimum(*promote(upper, dist._upper))
        cut = (cut[0] or dist._cut[0], cut[1] or dist._cut[1])
        dist = dist._base
    result = Truncated(dist, lower, upper, cut)
    some, resolved = _has_mass_call(lax.stop_gradient(result))
    if not checks.is_traced((some, result)):
        for holds, text in (some, _EMPTY), (resolved, _UNRESOLVED):
            checks.require(np.asarray(holds), text, np.asarray(lower), np.asarray(upper))
    return result
