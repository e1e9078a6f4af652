"""`Distribution`: the public methods of every distribution.

A subclass implements the hooks of `hooks.py`. `extended.py` extends those to points outside the
support, and the public methods add the checks.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers, PyTree, Shape
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.padding import flattened_if_awkward
from jaxsim._core.sharding import sharded
from jaxsim._functions.moving_jumps import Sample, may_jump, plus_zero, refusing_jumps
from jaxsim._functions.traced import Traced
from jaxsim._jax.continuity import step_function
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import is_eager, to_device
from jaxsim._laws.protocol.extended import (
    cdf_and_sf,
    event_axes,
    interior,
    log_prob,
    log_tails,
    log_tails_before,
    prob,
    quantile,
)
from jaxsim._laws.protocol.hooks import Hooks
from jaxsim._laws.protocol.integrand import Integrand, column, nan_if_inaccurate
from jaxsim._laws.protocol.quadrature import over_quantiles
from jaxsim._laws.protocol.sums import over_atoms
from jaxsim._laws.protocol.tail_prob import TailProb
from jaxsim._laws.protocol.unresolved import Quantity, vouched_for
from jaxsim._math.counts import is_integer, saturating_add, saturating_cast
from jaxsim._math.elementary import without_subnormals
from jaxsim._math.implicit import implicit_reparam

_JUMP_MOVES = (
    "fn jumps at {}, and expectation cannot follow a value that fn closes over as it moves that jump; "
    "shift or scale the distribution instead, or use cdf, estimate or sensitivity"
)
_TOO_NARROW = (
    "the distribution spans too few floats for its variance to be found; subtract an offset, or turn "
    "on x64"
)
# SciPy's names, and ours for the same thing.
_SCIPY_NAMES = {
    **dict.fromkeys(["pdf", "pmf"], "prob(x)"),
    **dict.fromkeys(["logpdf", "logpmf"], "log_prob(x)"),
    **dict.fromkeys(["icdf", "quantile"], "ppf(u)"),
    "logcdf": "log_cdf(x)",
    "logsf": "log_sf(x)",
    "rvs": "sample(key, shape)",
    "var": "variance()",
    "stddev": "std()",
    "median": "ppf(0.5)",
    "expect": "expectation(fn)",
}


Operand: TypeAlias = "Numbers | Distribution"


class Unavailable(NotImplementedError, ValueError):
    """The distribution was not given what this method needs."""


class Distribution(Hooks):
    """An immutable pytree with draws, a density or mass, both tails and their inverses.

    Parameters broadcast to `batch_shape`. Where a traced parameter is invalid, every method gives
    NaN, or -1 for integers. This class is for annotations and `isinstance`, not for subclassing.
    """

    def sample(self, key: Array, shape: Shape | None = ()) -> Array:
        """Independent draws.

        Args:
            key: a JAX key.
            shape: how many draws to make of each distribution in the batch.

        Returns:
            An array of shape `shape + batch_shape + event_shape`.

        Example:
            >>> js.Normal([0, 10]).sample(random.key(0), 3).shape
            (3, 2)
        """
        shape = checks.as_shape(checks.as_shape(shape) + self.batch_shape)
        checks.refuse_oversize(shape + self.event_shape, (self, key))
        return _sample(self, checks.as_key(key), shape)

    def log_prob(self, x: Numbers) -> Array:
        """The normalised log density or mass: -inf off the support.

        Args:
            x: points, which broadcast with `batch_shape`. A vector lies along a last axis.

        Returns:
            Its value at each point.

        Example:
            >>> js.Uniform().log_prob([0.5, 2]).round(3).tolist()
            [0.0, -inf]
        """
        return self._value_at(x, "prob", log_prob)

    def cdf(self, x: Numbers) -> Array:
        """P(X <= x).

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            The probability at each point.

        Example:
            >>> float(js.Uniform(0, 4).cdf(1))
            0.25
        """
        return self._require_scalar("cdf")._value_at(x, "cdf", cdf_and_sf)

    def sf(self, x: Numbers) -> Array:
        """P(X > x), accurate where it is small.

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            The probability at each point.

        Example:
            >>> f"{js.Normal().sf(10):.2e}"
            '7.62e-24'
        """
        return self._require_scalar("sf")._value_at(x, "sf", cdf_and_sf)

    def ppf(self, u: Numbers) -> Array:
        """The smallest x in the support with cdf(x) >= u.

        Args:
            u: probabilities in [0, 1], which broadcast with `batch_shape`.

        Returns:
            The quantiles. At 0 and 1 they are the ends of the support.

        Example:
            >>> round(float(js.Normal().ppf(0.975)), 2)
            1.96
        """
        return self._require_scalar("ppf")._inverse(u, False)

    def isf(self, u: Numbers) -> Array:
        """The smallest x in the support with sf(x) <= u.

        Args:
            u: probabilities in [0, 1], which broadcast with `batch_shape`.

        Returns:
            The quantiles, counted from above.

        Example:
            >>> round(float(js.Normal().isf(1e-30)), 2)
            11.46
        """
        return self._require_scalar("isf")._inverse(u, True)

    def prob(self, x: Numbers) -> Array:
        """The density or mass.

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            Its value at each point.

        Example:
            >>> round(float(js.Uniform(0, 4).prob(1)), 6)
            0.25
        """
        return self._value_at(x, "prob", prob)

    def log_cdf(self, x: Numbers) -> Array:
        """log P(X <= x), which stays finite where the probability underflows.

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            The log at each point.

        Example:
            >>> round(float(js.Normal().log_cdf(-100)))
            -5006
        """
        return self._require_scalar("log_cdf")._value_at(x, "cdf", log_tails)

    def log_sf(self, x: Numbers) -> Array:
        """log P(X > x), which stays finite where the probability underflows.

        Args:
            x: points, which broadcast with `batch_shape`.

        Returns:
            The log at each point.

        Example:
            >>> float(js.Exponential().log_sf(1000))
            -1000.0
        """
        return self._require_scalar("log_sf")._value_at(x, "sf", log_tails)

    def from_uniform(self, u: Numbers) -> Array:
        """The draw that uniforms map to. For a distribution of one number this is `ppf`.

        For a vector it is each coordinate's quantile, given the coordinates before it.

        Args:
            u: numbers in [0, 1], with `event_shape` as their last axes.

        Returns:
            A draw for each set of uniforms.

        Example:
            >>> float(js.Uniform(0, 4).from_uniform(0.25))
            1.0
        """
        return self._inverse(u, False)

    def mean(self) -> Array:
        """E[X].

        Returns:
            An array of `batch_shape + event_shape`. Where the moment does not exist it is inf or
            NaN.

        Example:
            >>> float(js.Gamma(3, scale=2).mean())
            6.0
        """
        return _evaluate(_moment, self._with_tables(for_moments=True), _Name(name="_mean"))

    def variance(self) -> Array:
        """E[(X - mean)**2].

        Returns:
            An array of `batch_shape + event_shape`. Where the moment does not exist it is inf or
            NaN.

        Example:
            >>> float(js.StudentT(2).variance())
            inf
        """
        return _evaluate(_moment, self._with_tables(for_moments=True), _Name(name="_variance"))

    def std(self) -> Array:
        """The standard deviation.

        Returns:
            An array of `batch_shape + event_shape`. Where the moment does not exist it is inf or
            NaN.

        Example:
            >>> float(js.Poisson(9).std())
            3.0
        """
        return _evaluate(_moment, self._with_tables(for_moments=True), _Name(name="_std"))

    def entropy(self) -> Array:
        """E[-log_prob(X)], in nats.

        Returns:
            An array of `batch_shape`.

        Example:
            >>> round(float(js.Exponential().entropy()), 6)
            1.0
        """
        return _evaluate(_moment, self._with_tables(), _Name(name="_entropy"))

    def expectation(self, fn: Callable[[Array], PyTree]) -> PyTree:
        """E[fn(X)] by quadrature or summation, to about 1e-5 in float32.

        It is NaN where it does not converge. A spike of `fn` that covers under 0.1 % of the
        probability on its side may be missed.

        Args:
            fn: a function of one value, written with `jax.numpy`. It returns an array or a pytree.

        Returns:
            The structure of the function's value, with `batch_shape` ahead of each leaf's axes.

        Example:
            >>> round(float(js.Normal().expectation(lambda x: x**4)), 3)
            3.0
        """
        point = jax.ShapeDtypeStruct((), self._require_scalar("expectation").dtype)
        function = Traced("fn", fn, point)
        dist = self._with_tables()
        means = _evaluate(_expectation, dist, function)
        if self.is_discrete or not checks.is_traced(function) or not may_jump(function, (True,)):
            return means
        given = function, checks.without_derivative(dist)
        return plus_zero(means, refusing_jumps(_at_quantiles, given, (True,), _JUMP_MOVES))

    def tail_mean(self, level: Numbers) -> Array:
        """The mean of the top 1 - level of the distribution: the expected shortfall, or CVaR.

        It is q + E[max(X - q, 0)] / (1 - level) for the quantile q at that level, so an atom at q
        counts in part. It is as accurate as `expectation`.

        Args:
            level: probabilities in [0, 1], which broadcast with `batch_shape`.

        Returns:
            The mean at each level: `mean()` at 0, and the top of the support at 1.

        Example:
            >>> round(float(js.Normal().tail_mean(0.975)), 3)
            2.338
        """
        level = self._require_scalar("tail_mean")._checked_argument("level", level)
        if not isinstance(level, Array):
            level = level.astype(np.float64)
            checks.PROBABILITY.check("level", level)
        dist = self._with_tables()
        above = (1 - level).astype(checks.working_dtype(_result_dtype(dist, level)))
        return _tail_mean(dist, dist._inverse(level, False), to_device(above))

    # Arithmetic gives a distribution. NumPy leaves its own operators to these.

    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def _affine(self, factor: Numbers = 1, shift: Numbers = 0) -> Distribution:
        """factor * X + shift."""
        return OPERATORS["affine"](self, factor, shift)

    def __add__(self, other: Operand) -> Distribution:
        if isinstance(term := _operand(other), Distribution):
            return OPERATORS["add"](self, term)
        return self._affine(shift=term)

    def __sub__(self, other: Operand) -> Distribution:
        if isinstance(term := _operand(other), Distribution):
            return OPERATORS["add"](self, -term, "-")
        return self._affine(shift=-1 * term)

    def __rsub__(self, other: Operand) -> Distribution:
        term = _operand(other)
        return term - self if isinstance(term, Distribution) else self._affine(-1, term)

    def __mul__(self, other: Operand) -> Distribution:
        if isinstance(factor := _operand(other), Distribution):
            return OPERATORS["multiply"](self, factor)
        return self._affine(factor)

    def __truediv__(self, other: Operand) -> Distribution:
        if isinstance(divisor := _operand(other), Distribution):
            return OPERATORS["multiply"](self, divisor**-1, "/")
        with np.errstate(divide="ignore"):
            return self._affine(1 / divisor)

    def __rtruediv__(self, other: Operand) -> Distribution:
        numerator = _operand(other)
        return numerator / self if isinstance(numerator, Distribution) else self**-1 * numerator

    def __pow__(self, exponent: Numbers) -> Distribution:
        return OPERATORS["power"](self, exponent)

    def __abs__(self) -> Distribution:
        return OPERATORS["absolute"](self)

    def __neg__(self) -> Distribution:
        return self._affine(-1)

    __radd__, __rmul__ = __add__, __mul__

    if not TYPE_CHECKING:  # or else a type checker would accept any attribute

        def __getattr__(self, name: str) -> NoReturn:
            advice = f"; use {_SCIPY_NAMES[name]}" if name in _SCIPY_NAMES else ""
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}{advice}"
            )

    def _require_scalar(self, method: str) -> Self:
        """Itself, if it is scalar. For a distribution of vectors, raise with the method's name."""
        if self.event_shape:
            raise Unavailable(
                f"{method} is for a distribution of one number, and this one draws vectors of shape "
                f"{self.event_shape}; use from_uniform to map uniforms to draws, estimate for a mean "
                "or a probability, or the marginals of a joint distribution"
            )
        return self

    def _checked_argument(self, name: str, given: Numbers) -> Array | np.ndarray:
        """An argument as an array, checked against `batch_shape` and `event_shape`."""
        array = checks.as_array(name, given)
        outer = max(array.ndim - len(self.event_shape), 0)
        if array.shape[outer:] != self.event_shape:
            raise ValueError(
                f"{name} must end with the distribution's event_shape, {self.event_shape}; got shape {array.shape}"
            )
        checks.broadcast_shape({name: array.shape[:outer], "batch_shape": self.batch_shape})
        return array

    def _point(self, given: Numbers) -> Array | np.ndarray:
        """The argument x as an array. Host integers stay integers for a discrete distribution."""
        x = self._checked_argument("x", given)
        if isinstance(x, Array):
            return x
        whole = checks.default_int()
        with np.errstate(all="ignore"):
            if self.is_discrete and np.all(x.astype(whole) == x):
                return x.astype(whole)  # a float32 would round a large count
            return x.astype(checks.working_dtype(self._float))

    def _value_at(
        self, given: Numbers, quantity: Quantity, method: Callable[[Hooks, Array], PyTree]
    ) -> Array:
        """The density or a tail at the argument x. For a tail, `method` gives both."""
        x = self._point(given)
        dist = self._with_tables()
        value = _evaluate(method, dist, x)
        value = value if quantity == "prob" else value[quantity == "sf"]
        return vouched_for(value, dist, x, quantity) if dist._has_limited_tails else value

    def _inverse(self, given: Numbers, from_above: bool) -> Array:
        """`ppf`, or with `from_above` `isf`."""
        u = self._checked_argument("u", given)
        dist = self._with_tables()
        x = dist._invert(u, from_above)
        if not dist._has_limited_tails:
            return x
        return vouched_for(x, dist, x, "quantile", (u == 0) | (u == 1))

    def _invert(self, u: Array | np.ndarray, from_above: bool) -> Array:
        """The same, for a checked u."""
        if isinstance(u, Array):
            x = invert(self, u, from_above)
            is_staged = self.is_discrete and not self.event_shape and not is_eager()
            return _as_step_function(self, u, x, from_above) if is_staged else x
        # Take the nearer tail and its log before float32 can round them away.
        u = u.astype(np.float64)
        checks.PROBABILITY.check("u", u)
        p = np.minimum(u, 1 - u)
        dtype = checks.working_dtype(self._float)
        with np.errstate(divide="ignore", under="ignore"):
            level = TailProb._make(
                [p.astype(dtype), np.log(p).astype(dtype), (u > 0.5) ^ from_above]
            )
        return invert(self, level, False)  # the level has its side, so one compilation serves both

    # Sums and products make a table for all but their draws, when it is first needed.

    # Whether its mean and variance follow from those of its components.
    _has_moments_of_parts: ClassVar[bool] = False

    @property
    def _needs_tables(self) -> bool:
        """Whether it is such a distribution, or is built from one."""
        return any(part._needs_tables for part in components(self))

    @property
    def _has_limited_tails(self) -> bool:
        """Whether its results must be checked against the reach of a table."""
        return self._needs_tables and not self.event_shape

    def _with_tables(self, for_moments: bool = False) -> Self:
        """A copy with the tables that its hooks need, or that `_mean` and `_variance` need."""
        if not self._needs_tables:
            return self
        for_moments &= self._has_moments_of_parts

        def visit(node: object) -> object:
            return node._with_tables(for_moments) if isinstance(node, Distribution) else node

        fields = {name: v for name, v in vars(self).items() if name not in self._static}
        return self._replace(**jax.tree.map(visit, fields, is_leaf=_is_distribution))

    # These follow from the hooks. A distribution writes one if it has a faster or more exact way.

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws of the whole `shape`, batch axes included. By default, by inverse transform."""
        source = Source.create(key, shape, self._float)
        return quantile(self, TailProb.of(*standard.tail(source)))

    def _expect(self, values: Integrand) -> Array:
        """The mean of `values(X)`, by a sum over the atoms or by quadrature over the quantiles."""
        self._require_scalar("a moment with no formula")
        endless = jnp.full(self.batch_shape, np.inf, self._float)
        if self.is_discrete and (atoms := self._atoms(-endless, endless)) is not None:
            return over_atoms(self, atoms, values)
        return over_quantiles(self, values)

    def _expect_one(self, root: Callable[[Array], Array], power: int = 1) -> Array:
        """The mean of `root(X) ** power`, for a scalar function."""
        values = Integrand(lambda x: root(x).astype(self._float)[..., None], power)
        return self._expect(values)[..., 0]

    def _mean(self) -> Array:
        return self._expect_one(lambda x: x)

    def _variance(self) -> Array:
        mean = lax.stop_gradient(self._mean())  # the variance has no slope in its centre
        centre = jnp.where(jnp.isfinite(mean), mean, 0)
        if not is_integer(self):
            variance = self._expect_one(lambda x: x.astype(self._float) - centre, 2)
            if self._traits.atoms:
                return variance
            # Rounding the quantiles adds about a twelfth of the square of their spacing.
            rounding = (float(np.finfo(self._float).eps) * centre) ** 2 / 12
            return nan_if_inaccurate(variance, rounding / variance, _TOO_NARROW)
        # As floats, large counts would merge.
        origin = saturating_cast(jnp.round(centre), self.dtype)

        def powers(k: Array) -> Array:
            apart = saturating_add(k, -origin).astype(self._float)
            return jnp.stack([apart, apart * apart], -1)

        first, second = jnp.moveaxis(self._expect(Integrand(powers)), -1, 0)
        return second - first * first

    def _std(self) -> Array:
        return jnp.sqrt(self._variance())

    def _entropy(self) -> Array:
        def surprise(x: Array) -> Array:
            logs = log_prob(self, x)
            return jnp.where(jnp.isinf(logs), 0, -logs)  # x has rounded onto a pole or a zero

        return self._expect_one(surprise)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        lower, upper = self.support
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        below, above = x <= lower, x >= upper
        return below, above, jnp.where(below | above | (x != x), interior(self), x)


# Each turns another library's distribution into ours, or gives None. A layer above this
# one fills it.
CONVERTERS: list[Callable[[object], Distribution | None]] = []


# The functions behind the arithmetic operators. `derived/` builds on this class, and fills it.
OPERATORS: dict[str, Callable[..., Distribution]] = {}


def components(law: Distribution) -> list[Distribution]:
    """The distributions that it is built from directly."""
    nodes = jax.tree.leaves(vars(law), is_leaf=_is_distribution)
    return list(filter(_is_distribution, nodes))


def all_components(law: Distribution) -> Iterator[Distribution]:
    """The distribution, and those that it is built from at any depth."""
    yield law
    for inner in components(law):
        yield from all_components(inner)


def _is_distribution(node: object) -> bool:
    return isinstance(node, Distribution)


def converted(value: object) -> Any:
    """A SciPy distribution as one of ours, and anything else as it is."""
    return next((law for convert in CONVERTERS if (law := convert(value)) is not None), value)


def _operand(value: Operand) -> Distribution | Array:
    """The other operand of an arithmetic operator."""
    if isinstance(law := converted(value), Distribution):
        return law
    return checks.as_array("a number that is combined with a distribution", value)


def mask_invalid_draws(dist: Distribution, valid: Array, draws: Array) -> Array:
    """The draws, with NaN or -1 for each member of the batch that is not valid."""
    return checks.mask_invalid(jnp.expand_dims(valid, event_axes(dist)), draws)


def as_distribution(name: str, value: object, *, vectors: bool = False) -> Distribution:
    """An argument as a distribution, converted from SciPy if need be. It must be scalar unless `vectors`."""
    value = converted(value)
    if not isinstance(value, Distribution):
        raise TypeError(
            f"{name} must be a distribution of jaxsim or SciPy, got {value!r}; wrap a function with from_pdf, "
            "from_cdf or from_pmf"
        )
    if value.event_shape and not vectors:
        raise ValueError(
            f"{name} must be a distribution of one number, got one of vectors of shape {value.event_shape}; "
            "work on each marginal before joint ties them, or on the draws"
        )
    return value


def widened_expectation(part: Distribution, batch: tuple[int, ...], values: Integrand) -> Array:
    """`part._expect`, for an integrand with the larger batch shape of a distribution that is built
    on `part`.
    """
    part_shape = (1,) * (len(batch) - len(part.batch_shape)) + part.batch_shape
    extra = [axis for axis, (a, b) in enumerate(zip(part_shape, batch, strict=True)) if a != b]
    last = list(range(-len(extra) - 1, -1))

    def folded(function: Callable[[Array], Array], x: Array) -> Array:
        """The axes that the part lacks ride along as more values."""
        wide = jnp.broadcast_to(x.reshape(len(x), *part_shape), (len(x), *batch))
        v = function(wide)
        if extra and function is values.drift:
            v = jnp.broadcast_to(v, values.root(wide).shape)
        return jnp.moveaxis(v, [axis + 1 for axis in extra], last).reshape(*x.shape, -1)

    drift = values.drift and functools.partial(folded, values.drift)
    means = part._expect(Integrand(functools.partial(folded, values.root), values.power, drift))
    kept = [size for axis, size in enumerate(batch) if axis not in extra]
    return jnp.moveaxis(means.reshape(*kept, *(batch[axis] for axis in extra), -1), last, extra)


class _Name(Pytree):
    """A hook's name, as a pytree with no leaves."""

    _static = ("name",)
    name: str


def _moment(dist: Distribution, hook: _Name) -> Array:
    """The named moment, broadcast to the batch."""
    value = getattr(dist, hook.name)()
    return jnp.broadcast_to(
        value, dist.batch_shape + (() if hook.name == "_entropy" else dist.event_shape)
    )


def _expectation(dist: Distribution, fn: Traced) -> PyTree:
    """The mean of each leaf of a user's function."""
    if any(jnp.issubdtype(v.dtype, jnp.complexfloating) for v in fn.program.results):
        raise TypeError("fn returns complex values; return their real and imaginary parts")

    def values(x: Array) -> Array:
        leaves = jax.vmap(fn.leaves_at)(x.astype(fn.argument.dtype).ravel())
        return jnp.concatenate([v.astype(dist._float).reshape(*x.shape, -1) for v in leaves], -1)

    means = dist._expect(Integrand(values, drift=lambda x: jnp.zeros((*x.shape, 1), x.dtype)))
    return fn.unflattened(means)


@public_entry
@tiered
def _tail_mean(dist: Distribution, q: Array, above: Array) -> Array:
    """`tail_mean`, from the quantile q that has the probability `above` beyond it."""
    dtype = _result_dtype(dist, above)
    with jax.numpy_rank_promotion("allow"):
        safe, valid = dist._checked(checks.working_dtype(dtype))
        valid &= checks.PROBABILITY.check("1 - level", above) & (q == q)
        q = q.astype(safe._float)
        # At level 0 it is the mean, from any finite centre.
        centre = jnp.where(jnp.isfinite(q) & (above < 1), q, 0)
        least = jnp.where(above < 1, 0, -np.inf).astype(q.dtype)

        def excess(x: Array) -> Array:
            gap = x.astype(q.dtype) - centre
            return jnp.where(gap > least, gap, 0)[..., None]

        mean = widened_expectation(safe, q.shape, Integrand(excess))[..., 0]
        value = centre + mean / jnp.where(above > 0, above, 1)
        value = jnp.where(above > 0, value, safe.support[1].astype(q.dtype))
        return checks.mask_invalid(valid, value.astype(dtype))


def _at_quantiles(given: tuple[Traced, Distribution]) -> Sample:
    """The function with pairs of neighbouring quantiles, out to both far tails, between which to
    look for jumps.
    """
    function, law = given
    depth = column(np.linspace(-4, 4, 129) ** 3 / 4, jnp.zeros(law.batch_shape, law._float))
    x = invert(law, TailProb.from_signed_log(jnp.asarray(depth)), False).astype(
        function.argument.dtype
    )
    draws = jnp.concatenate([x[:-1].ravel(), x[1:].ravel()])
    return Sample(program=function.program, constants=function.constants, draws=[draws])


def _result_dtype(dist: Distribution, x: object) -> np.dtype:
    """The wider of the float dtypes of the distribution and the argument."""
    return checks.common_float(np.zeros((), dist._float), x)


@public_entry
@functools.partial(tiered, static_argnums=[0])
def _evaluate(method: Callable[..., PyTree], dist: Distribution, argument: object) -> PyTree:
    """`method(dist, argument)` on a copy with safe parameters, with NaN wherever the real ones are
    invalid.
    """
    dtype = _result_dtype(dist, argument)
    with jax.numpy_rank_promotion("allow"):
        safe, valid = dist._checked(checks.working_dtype(dtype))
        if isinstance(argument, Array) and argument.dtype in (np.float32, np.float64):
            argument = without_subnormals(argument)

        def finished(v: Array) -> Array:
            extra_axes = 0 if isinstance(argument, Array) else v.ndim - len(dist.batch_shape)
            return checks.mask_invalid(
                jnp.expand_dims(valid, range(-extra_axes, 0)), v.astype(dtype)
            )

        return jax.tree.map(finished, method(safe, argument))


@public_entry
@functools.partial(tiered, static_argnums=[2])
def invert(dist: Distribution, u: Array | TailProb, from_above: bool) -> Array:
    """The quantile at u, or with `from_above` at 1 - u, with NaN or -1 wherever a parameter or u is
    invalid.
    """
    dtype = dist._float if isinstance(u, TailProb) else _result_dtype(dist, u)
    with jax.numpy_rank_promotion("allow"):
        safe, valid = dist._checked(checks.working_dtype(dtype))
        if not isinstance(u, TailProb):
            u = u.astype(checks.working_dtype(dtype))
            holds = checks.PROBABILITY.check("u", u)
            u = jnp.where(holds, u, 0.5)
            valid = valid & holds.all(event_axes(dist))
            u = TailProb.of(
                jnp.where(u > 0.5, 1 - u, u).astype(safe._float), (u > 0.5) ^ from_above
            )
        return mask_invalid_draws(
            dist, valid, quantile(safe, u).astype(dist.dtype if dist.is_discrete else dtype)
        )


def _step_margin_jvp(
    from_above: bool,
    _: Array,
    given: tuple[Distribution, Array, Array],
    tangents: tuple[Distribution, Array, Array],
) -> Array:
    """The tangent of u less the CDF's value at the nearer end of the step that holds u."""

    def margin(dist: Distribution, u: Array) -> Array:
        safe = dist._checked(checks.working_dtype(dist._float))[0]
        before, at = (
            u.astype(dist._float) - jnp.exp(logs(safe, given[2])[from_above]).astype(dist._float)
            for logs in (log_tails_before, log_tails)
        )
        return jnp.where(abs(before) < abs(at), before, at)

    return jax.jvp(margin, given[:2], tangents[:2])[1]


def _as_step_function(dist: Distribution, u: Array, x: Array, from_above: bool) -> Array:
    """A discrete quantile, declared to jump where u passes a step of the CDF.

    A boundary term needs only the derivative of that margin, so its value is left as 0.
    """
    point = lax.stop_gradient(x.astype(dist._float))  # which hides the search from the analysis
    zeros = jnp.where(jnp.zeros(x.shape, bool), point, 0)  # mapped wherever x is
    jvp = functools.partial(_step_margin_jvp, from_above)
    return step_function(x, implicit_reparam(jvp, zeros, (dist, u, point)))


def _fits(dist: Distribution, x: Array) -> Array:
    """Where an integer draw has not saturated its dtype."""
    lower, upper = dist._traits.bounded
    info = np.iinfo(x.dtype)
    fits = ((x > info.min) | lower) & ((x < info.max) | upper)
    return checks.require(fits, f"a draw does not fit {x.dtype}; turn on x64")


@public_entry
@functools.partial(jax.jit, static_argnums=2)
def _sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """The compiled body of `Distribution.sample`."""

    def draw(dist: Distribution, key: Array) -> Array:
        with jax.numpy_rank_promotion("allow"):
            safe, valid = dist._checked(checks.working_dtype(dist._float))
            one_draw = dist.batch_shape + dist.event_shape

            def block(key: Array, whole: tuple[int, ...]) -> Array:
                sample_shape = whole[: len(whole) - len(one_draw)]
                return flattened_if_awkward(
                    lambda n: safe._sample(key, n + dist.batch_shape), sample_shape
                )

            x = in_blocks(block, key, shape + dist.event_shape, whole_axes=len(one_draw))
            x = x.astype(dist.dtype)
            return mask_invalid_draws(
                dist, valid, checks.mask_invalid(_fits(dist, x), x) if is_integer(x) else x
            )

    return sharded(draw, (dist, key), shape)
