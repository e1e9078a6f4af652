"""`transform`: a distribution through the user's own monotone function."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all
from jaxsim._functions.foreign import SciPyLaw
from jaxsim._functions.traced import Traced
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import zeros
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.protocol.distribution import Distribution, as_distribution
from jaxsim._laws.protocol.extended import quantile
from jaxsim._laws.protocol.hooks import neg_log_prob_limits
from jaxsim._laws.protocol.tail_prob import Pair, TailProb, max_neg_log_prob
from jaxsim._math.counts import previous_value
from jaxsim._math.elementary import clamp

_Fields: TypeAlias = dict[str, Array | Pair]

# A function is tested at this many evenly spread levels, and at this many more in each tail.
_LEVELS, _TAIL_LEVELS = 1024, 128
# A step against its direction of up to this many roundings is noise.
_ROUNDINGS = 16
# It may be level over this many of the even levels, as rounding can make it.
_FLAT = 16

_NOT_MONOTONE = (
    "fn is not monotone: it gives {} at {} and {} at {}, against its direction elsewhere. For the "
    "mean or quantiles of any function of a distribution, use estimate"
)
_NAN = "fn is NaN at {}, where the distribution has mass; truncate the distribution first"
_LEVEL = "fn is level near {}, which would put an atom in a continuous distribution; use clip, or estimate"
_NOT_INVERSE = "inverse does not undo fn: fn({}) is {}, but inverse of that is {}"


class Transformed(Mapped):
    """fn(X) for a user's monotone function. Build one with `transform`."""

    _static = ("_finite",)
    _finite: tuple[bool, bool]
    _function: Traced
    _inverse_function: Traced | None
    _reach: Pair  # the furthest quantiles of the base at which the function was tested
    _support: Pair
    _up: Array
    _valid: Array

    @property
    def dtype(self) -> np.dtype:
        return self._float

    @property
    def support(self) -> Pair:
        return self._support

    @property
    def _rising(self) -> Array:
        return self._up

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return self._finite

    def _parameters_of_operator(self) -> tuple[Array, ...]:
        return (self._valid,)

    def _within_domain(self, x: Array) -> Array:
        return jnp.clip(x, *self._reach)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        safe, valid = super()._checked(self._float)
        return safe, valid & self._valid

    def _forward(self, x: Array) -> Array:
        return self._function(x).astype(self._float)

    def _backward(self, y: Array) -> Array:
        if self._inverse_function is not None:
            return clamp(self._inverse_function(y).astype(self._float), *self._base.support)
        x = self._crossing(y)
        return self._implicit_preimage(
            jnp.where(self._rising & jnp.isfinite(x), previous_value(x), x), y
        )

    def __repr__(self) -> str:
        return f"transform({self._base!r}, ...)"


@tiered
def _check_on_quantiles(law: Transformed) -> tuple[_Fields, list[tuple[Array, ...]], Array]:
    """Evaluate the function on a grid of the base's quantiles.

    It returns the fields for its direction, range and validity; for each check, whether it passed
    and the figures for its message; and the three values that `_support` takes.
    """
    dtype = law._float
    base, _ = law._base._checked(law._float)
    batch = base.batch_shape
    detached = lax.stop_gradient(law._replace(_base=base))
    column = (-1, *[1] * len(batch))
    even = np.log((np.arange(_LEVELS // 2) + 1) / _LEVELS).astype(dtype).reshape(column)
    further = np.linspace(1, 0, _TAIL_LEVELS, endpoint=False, dtype=dtype).reshape(column) ** 2
    halves = [
        jnp.concatenate(
            [
                jnp.broadcast_to(v, (len(v), *batch))
                for v in (
                    even[0]
                    - further
                    * jnp.maximum(jnp.minimum(depth, max_neg_log_prob(dtype)) * 1.25 + even[0], 0),
                    even,
                )
            ]
        )
        for depth in neg_log_prob_limits(detached._base)
    ]
    log_p = jnp.concatenate([halves[0], halves[1][::-1]])
    upper = (np.arange(len(log_p)) >= len(halves[0])).reshape(column)
    x = quantile(detached._base, TailProb(jnp.exp(log_p), log_p, jnp.asarray(upper))).astype(dtype)
    x = jnp.clip(x, np.finfo(dtype).min, np.finfo(dtype).max)
    y = detached._forward(x)
    middle = slice(_TAIL_LEVELS, -_TAIL_LEVELS)
    rising = jnp.where(y[middle][-1] == y[middle][0], y[-1] >= y[0], y[middle][-1] > y[middle][0])
    spread = abs(y[middle][3 * _LEVELS // 4] - y[middle][_LEVELS // 4])
    signed = jnp.where(rising, y, -y)
    highest = lax.cummax(jnp.where(y == y, signed, -np.inf))
    noise = _ROUNDINGS * np.finfo(dtype).eps * (jnp.where(jnp.isinf(y), 0, abs(y)) + spread)
    back = (signed < highest - noise)[1:]

    def test(failed: Array, *figures: Array) -> tuple[Array, ...]:
        return ~failed.any(0), *(v.ravel()[jnp.argmax(failed)] for v in figures)

    xs, ys = x[middle], y[middle]
    flat = (ys[_FLAT:] == ys[:-_FLAT]) & (xs[_FLAT:] != xs[:-_FLAT]) & (not base._traits.atoms)
    undone = (
        xs if detached._inverse_function is None else detached._inverse_function(ys).astype(dtype)
    )
    wrong = ~(abs(undone - xs) <= 1e-3 * (abs(xs) + xs[-1] - xs[0]))
    wrong &= detached._forward(undone) != ys
    tests = [
        test(y != y, x),
        test(back, y[:-1], x[:-1], y[1:], x[1:]),
        test(flat, xs),
        test(wrong, xs, ys, undone),
    ]
    valid = jnp.stack([test[0] for test in tests]).all(0)
    found: _Fields = {
        "_up": rising,
        "_reach": (x[0], x[-1]),
        "_valid": valid,
    }
    return (
        found,
        [(test[0].all(), *test[1:]) for test in tests],
        jnp.stack([y[0], xs[_LEVELS // 2], y[-1]]),
    )


@functools.partial(tiered, repeatable=True)  # since draws by inversion are held to these ends
def _support(law: Transformed, survey: Array) -> Pair:
    """The images of the base's ends. Where one is not usable, the survey's furthest value stands.

    `survey` holds the function at the lowest quantile, the base's median, and the function at the
    highest.
    """
    first, median, last = survey
    dtype = law._float
    base = law._base._checked(law._float)[0]
    detached = lax.stop_gradient(law)

    def image(end: Array, inner: Array, outward: Array) -> Array:
        end = jnp.broadcast_to(end.astype(dtype), base.batch_shape)
        value = detached._forward(lax.stop_gradient(end))
        usable = jnp.where(outward, value >= inner, value <= inner)
        # The survey's values may come from the other tier, and differ by rounding.
        usable |= abs(value - inner) <= _ROUNDINGS * np.finfo(dtype).eps * abs(inner)
        smooth = (
            usable
            & jnp.isfinite(end)
            & jnp.isfinite(value)
            & jnp.isfinite(detached._slope(lax.stop_gradient(end)))
        )
        moving = law._forward(jnp.where(smooth, end, median))
        return jnp.where(smooth, moving, jnp.where(usable, value, inner))

    ends = map(image, base.support, (first, last), (~law._rising, law._rising))
    return law._oriented((next(ends), next(ends)))


@public_entry
def transform(
    dist: Distribution | SciPyLaw,
    fn: Callable[[Array], ArrayLike],
    inverse: Callable[[Array], ArrayLike] | None = None,
) -> Distribution:
    """The distribution of fn(X), for a function that only rises or only falls where X has mass.

    Args:
        dist: the distribution of X.
        fn: a function of one number, written with `jax.numpy`. It is tested at 1,280 quantiles.
        inverse: its inverse. Without it, `cdf` and `log_prob` search for the point, which is
            slower.

    Returns:
        The distribution, with the density that the change of variable gives.

    Example:
        >>> round(float(js.transform(js.Normal(), jnp.exp).ppf(0.99)), 3)
        10.24
    """
    dist = as_distribution("dist", dist)._with_tables()
    point = jax.ShapeDtypeStruct((), dist._float)
    functions = {"fn": fn} if inverse is None else {"fn": fn, "inverse": inverse}
    traced = {
        name: Traced(name, function, point, exact=True) for name, function in functions.items()
    }
    for name, function in traced.items():
        if function.result.shape or len(function.program.results) > 1:
            raise ValueError(f"{name} must return one number, got shape {function.result.shape}")
    blank = zeros((), dist._float)
    true = ~zeros((), bool)
    law = Transformed(
        _base=dist,
        _function=traced["fn"],
        _inverse_function=traced.get("inverse"),
        _finite=(False, False),
        _reach=(blank, blank),
        _support=(blank, blank),
        _up=true,
        _valid=true,
    )
    with jax.numpy_rank_promotion("allow"):
        found, tests, survey = _check_on_quantiles(law)
        law = law._replace(**found)
        law = law._replace(_support=_support(law, survey))
    messages = _NAN, _NOT_MONOTONE, _LEVEL, _NOT_INVERSE
    require_all(
        [Check(test[0], text, test[1:]) for test, text in zip(tests, messages, strict=True)], law
    )
    return law if checks.is_traced(law) else law._replace(_finite=checks.finite_ends(law.support))
