"""A named distribution from its moments, its quantiles or data, by one solver for every family.

A problem is first put into standard units, by the family's location and scale if it has them. Its
free parameters are then found by Newton's method, as logs or logits where their range calls for it.
"""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.arrays import aligned
from jaxsim._checks.ranges import Range
from jaxsim._checks.types import Numbers
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import numpy_promotion
from jaxsim._laws.protocol.extended import log_prob, quantile
from jaxsim._laws.protocol.tail_prob import TailProb
from jaxsim._math.newton import minimise, solve_system

if TYPE_CHECKING:
    from jaxsim._laws.named.parametric import Parametric

F = TypeVar("F", bound="Parametric")
Values: TypeAlias = dict[str, Array]
# How a parameter changes when the variable is shifted and scaled.
Role: TypeAlias = Literal["location", "scale", "rate", "log scale", "shape"]

ROLES: dict[str, Role] = {
    **dict.fromkeys(["loc", "low", "high", "left", "mode", "right"], "location"),
    "scale": "scale",
    "rate": "rate",
}
# Where the search may start, for each kind of unknown, before it is mapped into its range.
_STARTS = {
    **dict.fromkeys(["low", "left"], (-1.5, -6, -100, -1e4)),
    **dict.fromkeys(["high", "right"], (1.5, 6, 100, 1e4)),
    "location": (0,),
    "real": (-0.3, 0.01, 0.3),
    "positive": (-3, -0.7, 0.3, 1.2, 4),
}
# A value is met if it is within this share of the spread, or within this many roundings.
_RTOL, _ROUNDINGS = 1e-4, 32
# A likelihood is at its maximum if a step promises less than this, for each observation.
_LEAST_GAIN = 1e-6
_LEVEL = Range("in (0, 1)", lambda x: (x > 0) & (x < 1), 0.5)


class _Problem(NamedTuple):
    """A family, and the names of the parameters to find."""

    family: type[Parametric]
    free: tuple[str, ...]

    def role(self, name: str) -> Role:
        return self.family._roles.get(name, "shape")

    def has(self, *roles: Role) -> bool:
        return any(self.role(name) in roles for name in self.family._ranges)

    def value(self, name: str, unknown: Array) -> Array:
        """A parameter, from an unknown that may be any real number.

        Its range is all numbers if it holds -1, else the positive ones if it holds 2, else (0, 1).
        """
        holds = self.family._ranges[name].holds
        return (
            unknown if holds(-1.0) else jnp.exp(unknown) if holds(2.0) else jax.nn.sigmoid(unknown)
        )

    def values(self, unknowns: Array) -> Values:
        return {name: self.value(name, unknowns[i]) for i, name in enumerate(self.free)}

    def member(self, unknowns: Array, fixed: Values) -> tuple[Parametric, Array]:
        """The distribution, and 0 if its parameters are valid or else NaN."""
        law = self.family(**self.values(unknowns), **fixed)
        safe, valid = law._checked(unknowns.dtype)
        return safe, jnp.where(valid, 0, np.nan).astype(unknowns.dtype)

    def starts(self, dtype: np.dtype) -> Array:
        def kind(name: str) -> str:
            real = "location" if self.role(name) == "location" else "real"
            return (
                name
                if name in _STARTS
                else real
                if self.family._ranges[name].holds(-1.0)
                else "positive"
            )

        return jnp.asarray(list(itertools.product(*(_STARTS[kind(v)] for v in self.free))), dtype)


class _Units(NamedTuple):
    """x = centre + spread * (x in standard units)."""

    xp: ModuleType
    centre: Array
    spread: Array

    @classmethod
    def of(cls, problem: _Problem, xp: ModuleType, typical: Array, spread: Array) -> _Units:
        """From a typical value and a spread, as far as the family can follow them."""
        typical, spread = checks.without_derivative((typical, spread))
        if problem.has("location"):
            return cls(xp, typical, xp.where(spread > 0, spread, 1))
        is_scaled = problem.has("scale", "rate", "log scale") & (typical > 0)
        return cls(xp, xp.zeros_like(typical), xp.where(is_scaled, typical, 1))

    def inverse(self) -> _Units:
        return _Units(self.xp, -self.centre / self.spread, 1 / self.spread)

    def standard(self, role: Role, x: Array) -> Array:
        """A value in standard units."""
        if role in ("location", "scale"):
            return (x - self.centre * (role == "location")) / self.spread
        if role == "log scale":
            return x - self.xp.log(self.spread)
        return x * self.spread if role == "rate" else x


def _arrays(given: Mapping[str, Numbers]) -> tuple[ModuleType, Values]:
    """The arguments as floats: NumPy's float64 unless one is traced."""
    arrays = {name: checks.to_host(checks.as_array(name, v)) for name, v in given.items()}
    xp, dtype = (jnp, checks.default_float()) if checks.is_traced(arrays) else (np, np.float64)
    return xp, {name: xp.asarray(v, dtype) for name, v in arrays.items()}


def _problem(
    family: type[Parametric], fixed: Mapping[str, Numbers], conditions: int | None
) -> _Problem:
    """The problem of finding the parameters that are not fixed, from this many numbers."""
    names = list(inspect.signature(family.__init__).parameters)[1:]
    for name in fixed:
        if name not in names:
            raise TypeError(
                f"{family.__name__} has no parameter {name!r}; it has {', '.join(names)}"
            )
        if not checks.is_traced(fixed[name]):
            family._ranges[name].check(name, np.asarray(checks.as_array(name, fixed[name])))
    alternative = "scale" if "rate" in fixed else "rate"
    free = tuple(v for v in names if v not in fixed and v != alternative)
    for name in free:
        if family._ranges[name].whole:
            raise ValueError(f"{name} is a whole number, which cannot be solved for; pass {name}=")
    if conditions is not None and len(free) > conditions:
        raise ValueError(
            f"{family.__name__} has {len(free)} free parameters, {', '.join(free)}, and {conditions} "
            "numbers cannot decide them; give more, or fix a parameter by keyword"
        )
    if not free:
        raise ValueError(f"every parameter is fixed; call {family.__name__}(...) itself")
    return _Problem(family, free)


def _require_in_support(problem: _Problem, name: str, x: Array, closed: bool) -> Array:
    lower, upper = problem.family._bounds
    inside = (x >= lower) & (x <= upper) if closed else (x > lower) & (x < upper)
    text = f"{name} must be inside the support of {problem.family.__name__}, ({lower:g}, {upper:g}), got {{}}"
    return checks.require(inside & (abs(x) < np.inf), text, x)


def _matched(law: Parametric, levels: TailProb | None) -> Array:
    """Its quantiles at these levels, or without any its mean and standard deviation."""
    return jnp.stack([law._mean(), law._std()]) if levels is None else quantile(law, levels)


def _residuals(
    problem: _Problem, unknowns: Array, given: tuple[Values, Array, TailProb | None]
) -> Array:
    """The misfit of the first value, and then of each spread in logs. So scaled, the equations are
    nearly linear in the unknowns."""
    fixed, targets, levels = given
    law, invalid = problem.member(unknowns, fixed)
    lower, upper = problem.family._bounds

    def scaled(v: Array) -> Array:
        points = v[:1] if levels is None else v
        y = points if lower == -np.inf else jnp.log(points - lower)
        y -= jnp.log(upper - points) if upper < np.inf else 0
        spreads = v[1:] if levels is None else jnp.diff(y)
        return jnp.concatenate(
            [jnp.arcsinh(y[:1]) if lower == -np.inf else y[:1], jnp.log(spreads)]
        )

    count = len(unknowns)
    residuals = scaled(_matched(law, levels)[: len(targets)]) - scaled(targets) + invalid
    # With one unknown, a spread decides a scale or a shape if the location is fixed at the centre.
    uses_spread = (
        count == 1 < len(targets)
        and levels is None
        and problem.has("location")
        and problem.role(problem.free[0]) != "location"
    )
    return residuals[1:] if uses_spread else residuals[:count]


@functools.partial(tiered, static_argnums=[0])
def _match(
    problem: _Problem, fixed: Values, targets: Array, levels: TailProb | None
) -> tuple[Values, Array]:
    """For each row of targets, the free parameters and the values that they give."""

    def one(fixed: Values, targets: Array) -> tuple[Values, Array]:
        residuals = functools.partial(_residuals, problem)
        unknowns = solve_system(residuals, problem.starts(targets.dtype), (fixed, targets, levels))
        law, invalid = problem.member(jax.lax.stop_gradient(unknowns), jax.lax.stop_gradient(fixed))
        return problem.values(unknowns), _matched(law, levels)[: len(targets)] + invalid

    with numpy_promotion():
        return jax.vmap(one)(fixed, targets)


def _in_rows(xp: ModuleType, x: Array, batch: tuple[int, ...], last: tuple[int, ...] = ()) -> Array:
    """An array with the whole batch along one first axis, in the default float."""
    return xp.broadcast_to(x, batch + last).reshape(-1, *last).astype(checks.default_float())


def _finished(
    problem: _Problem, units: _Units, found: Values, fixed: Mapping[str, Numbers], valid: Array
) -> Parametric:
    """The distribution, from parameters in standard units."""
    xp, back = units.xp, units.inverse()
    rows = {
        name: xp.asarray(v, units.centre.dtype).reshape(valid.shape) for name, v in found.items()
    }
    values = {name: back.standard(problem.role(name), v) for name, v in rows.items()}
    return problem.family(**{k: xp.where(valid, v, np.nan) for k, v in values.items()}, **fixed)


def _matching(
    problem: _Problem,
    targets: Mapping[str, Numbers],
    fixed: Mapping[str, Numbers],
    levels: TailProb | None,
) -> Parametric:
    """The member with these moments, or with these quantiles at the levels."""
    xp, arrays = _arrays({**targets, **fixed})
    batch = checks.broadcast_shape({name: v.shape for name, v in arrays.items()})
    x = xp.stack([xp.broadcast_to(arrays[name], batch) for name in targets])
    is_moments = levels is None
    valid = _require_in_support(
        problem, "the mean" if is_moments else "a quantile", x[:1] if is_moments else x, False
    ).all(0)
    if is_moments:
        valid &= checks.POSITIVE.check("std", x[1:]).all(0)
        typical, spread = x[0], x[1] if len(x) > 1 else abs(x[0])
    else:
        text = "quantiles must rise with their levels, got {} and then {}"
        valid &= checks.require(x[1:] > x[:-1], text, x[:-1], x[1:]).all(0)
        typical, spread = x[(len(x) - 1) // 2], x[-1] - x[0] if len(x) > 1 else abs(x[0])
    if len(x) == 1 and problem.has("location"):  # then the fixed parameters give the spread
        sizes = [
            abs(arrays[k] - typical * (problem.role(k) == "location"))
            for k in fixed
            if problem.role(k) != "shape"
        ]
        spread = functools.reduce(xp.maximum, sizes, xp.zeros(batch))
    units = _Units.of(problem, xp, typical, spread)
    roles: list[Role] = ["location", "scale"] if is_moments else ["location"] * len(x)
    standard = xp.stack([units.standard(role, v) for role, v in zip(roles, x, strict=False)], -1)
    known = {k: _in_rows(xp, units.standard(problem.role(k), arrays[k]), batch) for k in fixed}
    found, reached = _match(problem, known, _in_rows(xp, standard, batch, (len(x),)), levels)

    reached = xp.asarray(reached, x.dtype).reshape(standard.shape)
    scale = spread / units.spread
    if not is_moments:  # each quantile counts on the scale of the nearest other
        gaps = xp.pad(xp.diff(standard), [(0, 0)] * len(batch) + [(1, 1)], constant_values=np.inf)
        scale = xp.minimum(xp.minimum(gaps[..., 1:], gaps[..., :-1]), scale[..., None])
    else:
        scale = scale[..., None]
    slack = _RTOL * scale + _ROUNDINGS * float(np.finfo(checks.default_float()).eps) * abs(standard)
    met = (abs(reached - standard) <= slack).all(-1)
    back = units.inverse()
    nearest = [back.standard(role, reached[..., i]) for i, role in enumerate(roles[: len(x)])]
    listed = " and ".join(f"{name} {{}}" for name in targets)
    others = f" with this {' and '.join(fixed)}" if fixed else ""
    text = f"no {problem.family.__name__} distribution{others} has {listed}; the nearest found has {listed}"
    valid &= checks.require(met, text, *x, *(v.astype(np.float32) for v in nearest))
    return _finished(problem, units, found, fixed, valid)


@public_entry
@numpy_promotion()
def from_moments(
    family: type[F], mean: Numbers, std: Numbers | None, fixed: Mapping[str, Numbers]
) -> F:
    """`Parametric.from_moments`."""
    targets = {"mean": mean} if std is None else {"mean": mean, "std": std}
    if not family._has_moments:
        raise ValueError(f"a {family.__name__} distribution has no mean or std; use from_quantiles")
    return _matching(_problem(family, fixed, len(targets)), targets, fixed, None)  # type: ignore[return-value]


@public_entry
@numpy_promotion()
def from_quantiles(
    family: type[F], quantiles: Mapping[float, Numbers], fixed: Mapping[str, Numbers]
) -> F:
    """`Parametric.from_quantiles`."""
    if not hasattr(quantiles, "items"):
        raise TypeError(
            f"quantiles must be a dict such as {{0.05: low, 0.95: high}}, got {quantiles!r}"
        )
    if family._counts:
        raise ValueError(
            f"many {family.__name__} distributions share each quantile, which is a whole number; use "
            "from_moments or fit"
        )
    pairs = sorted(quantiles.items(), key=lambda pair: pair[0])
    problem = _problem(family, fixed, len(pairs))
    u = np.array([level for level, _ in pairs], np.float64)
    _LEVEL.check("each key of quantiles", u)
    p, dtype = np.minimum(u, 1 - u), checks.default_float()
    levels = TailProb._make([p.astype(dtype), np.log(p).astype(dtype), u > 0.5])
    return _matching(problem, {f"ppf({level})": v for level, v in pairs}, fixed, levels)  # type: ignore[return-value]


def _loss(problem: _Problem, unknowns: Array, given: tuple[Values, Array, Array]) -> Array:
    """Minus the mean log likelihood."""
    fixed, data, shares = given
    law, invalid = problem.member(unknowns, fixed)
    return invalid - (shares * log_prob(law, data)).sum()


@functools.partial(tiered, static_argnums=[0])
def _maximum_likelihood(
    problem: _Problem, fixed: Values, data: Array, shares: Array
) -> tuple[Values, Array]:
    """For each row of data, the free parameters and whether they are at a maximum."""

    def one(*given: object) -> tuple[Values, Array]:
        loss: Callable[..., Array] = functools.partial(_loss, problem)
        unknowns, gain = minimise(loss, problem.starts(data.dtype), given)
        finite = jnp.isfinite(loss(*jax.lax.stop_gradient((unknowns, given))))
        return problem.values(unknowns), finite & (gain < _LEAST_GAIN)

    with numpy_promotion():
        return jax.vmap(one)(fixed, data, shares)


def weighted_quantile(xp: ModuleType, data: Array, shares: Array, level: float) -> Array:
    """The first value, along a last axis, at which the shares add up to a level."""
    order = xp.argsort(data, -1)
    passed = (xp.cumsum(xp.take_along_axis(shares, order, -1), -1) < level).sum(-1, keepdims=True)
    return xp.take_along_axis(data, xp.take_along_axis(order, passed, -1), -1)[..., 0]


@public_entry
@numpy_promotion()
def fit(family: type[F], data: Numbers, weights: Numbers | None, fixed: Mapping[str, Numbers]) -> F:
    """`Parametric.fit`."""
    weights = 1.0 if weights is None else aligned("weights", weights, "data", data)
    problem = _problem(family, fixed, None)
    xp, arrays = _arrays({"data": data, "weights": weights, **fixed})
    x, w = arrays.pop("data"), arrays.pop("weights")
    if not (x.ndim and x.shape[-1]):
        raise ValueError(f"data must have observations along a last axis, got shape {x.shape}")
    checks.broadcast_shape({"data": x.shape, "weights": w.shape})
    x, w = xp.broadcast_arrays(x, w)
    batch = checks.broadcast_shape(
        {"data": x.shape[:-1], **{k: v.shape for k, v in arrays.items()}}
    )
    x, w = (xp.broadcast_to(v, (*batch, x.shape[-1])) for v in (x, w))
    valid = checks.NON_NEGATIVE.check("weights", w).all(-1)
    valid &= checks.require(w.sum(-1) > 0, "weights must not all be 0")
    shares = w / w.sum(-1, keepdims=True)
    x = xp.where(w > 0, x, xp.take_along_axis(x, w.argmax(-1)[..., None], -1))
    valid &= _require_in_support(problem, "each value of data", x, family._counts).all(-1)
    if family._counts:
        valid &= checks.require(x % 1 == 0, "data must be whole numbers, got {}", x).all(-1)

    low, median, high = (weighted_quantile(xp, x, shares, level) for level in (0.25, 0.5, 0.75))
    spread = xp.where(high > low, high - low, (shares * abs(x - median[..., None])).sum(-1))
    if len(problem.free) > 1:
        valid &= checks.require(spread > 0, "data must hold at least two different values")
    irregular = family._irregular_estimates(xp, x, median, problem.free)
    arrays |= {name: v for name, v in irregular.items() if name not in fixed}
    fixed = {**arrays, **fixed}
    problem = problem._replace(free=tuple(v for v in problem.free if v not in fixed))
    if not problem.free:
        lower, upper = (xp.asarray(end)[..., None] for end in family(**fixed).support)
        rounded = x.astype(lower.dtype)
        inside = (rounded >= lower) & (rounded <= upper)
        valid &= checks.require(inside, "data has {}, which the fixed parameters rule out", x).all(
            -1
        )
        return family(**{name: xp.where(valid, v, np.nan) for name, v in arrays.items()})
    units = _Units.of(problem, xp, median, spread)
    known = {k: _in_rows(xp, units.standard(problem.role(k), v), batch) for k, v in arrays.items()}
    standard = (x - units.centre[..., None]) / units.spread[..., None]
    rows = (_in_rows(xp, v, batch, x.shape[-1:]) for v in (standard, shares))
    found, converged = _maximum_likelihood(problem, known, *rows)
    text = (
        f"the likelihood of {family.__name__} has no maximum for these data: it grows towards an end "
        "of a parameter's range, is 0, or is too flat for the floats in use. Fix a parameter by keyword, "
        "choose another family, or turn on x64"
    )
    valid &= checks.require(xp.asarray(converged).reshape(batch), text)
    return _finished(problem, units, found, fixed, valid)  # type: ignore[return-value]
