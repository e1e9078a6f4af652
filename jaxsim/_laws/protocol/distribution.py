"""What every distribution offers.

A subclass writes the hooks for valid parameters and points inside the support. `edges.py` extends
the hooks to every point, and the public methods add the checks.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers, PyTree, Shape
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.sharding import sharded
from jaxsim._functions.traced import Traced
from jaxsim._jax.debugging import entry
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tracing import when_differentiated
from jaxsim._laws.protocol.extended import (
    cdf_and_sf,
    event_axes,
    interior,
    log_prob,
    log_tails,
    prob,
    quantile,
)
from jaxsim._laws.protocol.level import Level, Pair
from jaxsim._laws.protocol.quadrature import Integrand, deepest, over_quantiles
from jaxsim._math.elementary import log, log_or_minus_inf

# A table's quantiles are trusted down to this many times the least mass that it resolves.
_TRUSTED = 1e4


class Unavailable(NotImplementedError, ValueError):
    """The distribution was not given what this method needs."""


class Distribution(Pytree):
    """An immutable pytree with draws, a density or mass, both tails and their inverses.

    Parameters broadcast to `batch_shape`. Where a traced parameter is invalid, every method gives
    NaN, or -1 for integers. This class is for annotations and `isinstance`, not for subclassing.
    """

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of laws that this object holds."""
        raise NotImplementedError

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw of one law: () for a number."""
        return ()

    @property
    def support(self) -> Pair:
        """The lowest and highest values, which may be infinite."""
        raise NotImplementedError

    @property
    def is_discrete(self) -> bool:
        """Whether `log_prob` is a mass and not a density."""
        return False

    @property
    def dtype(self) -> np.dtype:
        """The dtype of draws and quantiles."""
        return self._float

    def sample(self, key: Array, shape: Shape | None = ()) -> Array:
        """Independent draws.

        Args:
            key: a JAX key.
            shape: how many draws to make of each law in the batch.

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
        return _evaluate(log_prob, self, self._point(x))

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
        return _evaluate(cdf_and_sf, self._of_a_number("cdf"), self._point(x))[0]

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
        return _evaluate(cdf_and_sf, self._of_a_number("sf"), self._point(x))[1]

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
        return self._of_a_number("ppf")._inverse(u, False)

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
        return self._of_a_number("isf")._inverse(u, True)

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
        return _evaluate(prob, self, self._point(x))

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
        return _evaluate(log_tails, self._of_a_number("log_cdf"), self._point(x))[0]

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
        return _evaluate(log_tails, self._of_a_number("log_sf"), self._point(x))[1]

    def from_uniform(self, u: Numbers) -> Array:
        """The draw that uniforms map to. For a law of one number this is `ppf`.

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
            An array of `batch_shape + event_shape`. Where the moment does not exist it is inf or NaN.

        Example:
            >>> float(js.Gamma(3, scale=2).mean())
            6.0
        """
        return _evaluate(_moment, self, _Name(name="_mean"))

    def variance(self) -> Array:
        """E[(X - mean)**2].

        Returns:
            An array of `batch_shape + event_shape`. Where the moment does not exist it is inf or NaN.

        Example:
            >>> float(js.StudentT(2).variance())
            inf
        """
        return _evaluate(_moment, self, _Name(name="_variance"))

    def std(self) -> Array:
        """The standard deviation.

        Returns:
            An array of `batch_shape + event_shape`. Where the moment does not exist it is inf or NaN.

        Example:
            >>> float(js.Poisson(9).std())
            3.0
        """
        return _evaluate(_moment, self, _Name(name="_std"))

    def entropy(self) -> Array:
        """E[-log_prob(X)], in nats.

        Returns:
            An array of `batch_shape`.

        Example:
            >>> round(float(js.Exponential().entropy()), 6)
            1.0
        """
        return _evaluate(_moment, self, _Name(name="_entropy"))

    def expectation(self, fn: Callable[[Array], PyTree]) -> PyTree:
        """E[fn(X)] by quadrature or summation, to about 1e-5 in float32.

        A spike of `fn` that covers under 0.1 % of the probability on its side may be missed.

        Args:
            fn: a function of one value, written with `jax.numpy`. It returns an array or a pytree.

        Returns:
            The structure of the function's value, with `batch_shape` ahead of each leaf's axes.

        Example:
            >>> round(float(js.Normal().expectation(lambda x: x**4)), 3)
            3.0
        """
        point = jax.ShapeDtypeStruct((), self._of_a_number("expectation").dtype)
        return _evaluate(_expectation, self, Traced("fn", fn, point))

    # Arithmetic with numbers gives a law. NumPy leaves its own operators to these.

    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def _affine(self, factor: Numbers = 1, shift: Numbers = 0) -> "Distribution":
        from jaxsim._laws.derived.affine import affine  # which is built on this class

        return affine(self, factor, shift)

    def __add__(self, other: Numbers) -> "Distribution":
        return self._affine(shift=_operand(other))

    def __sub__(self, other: Numbers) -> "Distribution":
        return self._affine(shift=-1 * _operand(other))

    def __rsub__(self, other: Numbers) -> "Distribution":
        return self._affine(-1, _operand(other))

    def __mul__(self, other: Numbers) -> "Distribution":
        return self._affine(_operand(other))

    def __truediv__(self, other: Numbers) -> "Distribution":
        with np.errstate(divide="ignore"):
            return self._affine(1 / _operand(other))

    def __neg__(self) -> "Distribution":
        return self._affine(-1)

    __radd__, __rmul__ = __add__, __mul__

    def _of_a_number(self, method: str) -> Self:
        if self.event_shape:
            raise Unavailable(
                f"{method} is for a law of one number, and this one draws vectors of shape "
                f"{self.event_shape}; use from_uniform to map uniforms to draws, estimate for a mean "
                "or a probability, or the marginals of a joint law"
            )
        return self

    def _fitting(self, name: str, given: Numbers) -> Array | np.ndarray:
        array = checks.as_array(name, given)
        outer = max(array.ndim - len(self.event_shape), 0)
        if array.shape[outer:] != self.event_shape:
            raise ValueError(
                f"{name} must end with the law's event_shape, {self.event_shape}; got shape {array.shape}"
            )
        checks.broadcast_shape({name: array.shape[:outer], "batch_shape": self.batch_shape})
        return array

    def _point(self, given: Numbers) -> Array | np.ndarray:
        x = self._fitting("x", given)
        if isinstance(x, Array):
            return x
        whole = checks.default_int()
        with np.errstate(all="ignore"):
            if self.is_discrete and np.all(x.astype(whole) == x):
                return x.astype(whole)  # a float32 would round a large count
            return x.astype(checks.working_dtype(self._float))

    def _inverse(self, u: Any, from_above: bool) -> Array:
        u = self._fitting("u", u)
        if isinstance(u, Array):
            return invert(self, u, from_above)
        # Take the nearer tail and its log before float32 can round them away.
        u = u.astype(np.float64)
        checks.PROBABILITY.check("u", u)
        p, dtype = np.minimum(u, 1 - u), checks.working_dtype(self._float)
        with np.errstate(divide="ignore", under="ignore"):
            level = Level(p.astype(dtype), np.log(p).astype(dtype), (u > 0.5) ^ from_above)
        return invert(self, level, False)  # the level has its side, so one compilation serves both

    # The hooks. Write at least one of `_tails` and `_log_tails`.

    @property
    def _float(self) -> np.dtype:
        """The dtype of probabilities."""
        raise NotImplementedError

    @property
    def _has_atoms(self) -> bool:
        return self.is_discrete

    @property
    def _has_density(self) -> bool:
        return not self._has_atoms

    @property
    def _is_scored(self) -> bool:
        """Whether some parameter reaches a mean by its score, and not along the path of a draw."""
        return self._has_atoms

    @property
    def _depths(self) -> tuple[ArrayLike, ArrayLike]:
        """Minus the log of the least probability at which each tail's quantile can be trusted."""
        depth = jnp.minimum(
            -log(_TRUSTED * jnp.asarray(self._resolution, self._float)), deepest(self._float)
        )
        return depth, depth

    @property
    def _bounded(self) -> tuple[bool, bool]:
        """Whether each end of the support is finite, known even under a trace."""
        return True, True

    @property
    def _resolution(self) -> Any:
        """The tail probability below which the tails are no longer known."""
        return 0.0

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        """A copy that is safe to compute with in `dtype`, and where the original was valid."""
        raise NotImplementedError

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        source = Source.create(key, shape, self._float)
        return quantile(self, Level.of(*standard.tail(source)))

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _tails(self, x: Array) -> Pair:
        below, above = self._log_tails(x)
        return jnp.exp(below), jnp.exp(above)

    def _log_tails(self, x: Array) -> Pair:
        below, above = self._tails(x)
        return log_or_minus_inf(below), log_or_minus_inf(above)

    def _quantile(self, level: Level) -> Array:
        raise NotImplementedError

    def _score(self, x: Array) -> Array | None:
        """The log probability of whatever is discrete in these draws, for a gradient by the score."""
        return log_prob(self, x) if self.is_discrete else None

    def _scored_sample(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        """Draws and their `_score`, for a law that cannot tell that from the draws alone."""
        x = self._sample(key, shape)
        return x, self._score(lax.stop_gradient(x))

    def _scored_quantile(self, level: Level) -> tuple[Array, Array | None]:
        x = quantile(self, level)
        return x, self._score(lax.stop_gradient(x))

    def _with_paths_watched(self, speak: Callable[[], object]) -> Self:
        """A copy that calls `speak` for a derivative in a parameter that has only a path."""
        return self if self._is_scored else when_differentiated(speak, self)

    def _unseen(self) -> ArrayLike:
        """0, with a NaN derivative in any parameter that moves mass where no path of a draw shows it."""
        return sum(jnp.asarray(v._unseen(), checks.default_float()) for v in self._inner_laws)

    def _has_gap(self) -> Array:
        """Whether the quantile of a law that is not discrete is known to jump."""
        return jnp.any(jnp.array([v._has_gap() for v in self._inner_laws], bool))

    def _score_holds(self) -> Array:
        """Whether a gradient by the score is unbiased, and has a variance."""
        return jnp.all(jnp.array([v._score_holds() for v in self._inner_laws], bool))

    @property
    def _inner_laws(self) -> Sequence["Distribution"]:
        """The laws that this one is made from."""
        nodes = jax.tree.leaves(vars(self), is_leaf=lambda node: isinstance(node, Distribution))
        return [v for v in nodes if isinstance(v, Distribution)]

    def _edge_mass(self, x: Array) -> ArrayLike:
        """Zeros with the derivative of any mass that is exactly 0, which its log cannot hold."""
        return 0.0

    def _expect(self, values: Integrand) -> Array:
        """The mean of `values(X)`, which for points of shape (n, *batch) has one more last axis."""
        return over_quantiles(self._of_a_number("a moment with no formula"), values)

    def _expect_one(self, value: Callable[[Array], Array]) -> Array:
        return self._expect(lambda x: value(x).astype(self._float)[..., None])[..., 0]

    def _mean(self) -> Array:
        return self._expect_one(lambda x: x)

    def _variance(self) -> Array:
        mean = lax.stop_gradient(self._mean())  # the variance is level in its centre
        centre = jnp.where(jnp.isfinite(mean), mean, 0)
        return self._expect_one(lambda x: (x.astype(self._float) - centre) ** 2)

    def _std(self) -> Array:
        return jnp.sqrt(self._variance())

    def _entropy(self) -> Array:
        def surprise(x: Array) -> Array:
            logs = log_prob(self, x)
            return jnp.where(jnp.isinf(logs), 0, -logs)  # x has rounded onto a pole or a zero

        return self._expect_one(surprise)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        """Where x is below and above the range in which tails vary, and x moved into it."""
        lower, upper = self.support
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))
        below, above = x <= lower, x >= upper
        return below, above, jnp.where(below | above | (x != x), interior(self), x)


# Each turns another library's law into ours, or gives None. A layer above this one fills it.
CONVERTERS: list[Callable[[object], Distribution | None]] = []


def converted(value: Any) -> Any:
    """A SciPy law as one of ours, and anything else as it is."""
    return next((law for convert in CONVERTERS if (law := convert(value)) is not None), value)


def _operand(value: Numbers) -> Array:
    if isinstance(converted(value), Distribution):
        raise TypeError(
            "arithmetic on two laws has no formula; for a mean or quantiles use "
            "estimate(key, lambda x, y: x + y, [X, Y], n), or add their draws"
        )
    return checks.as_array("a number that is combined with a law", value)


def marked(dist: Distribution, valid: Array, draws: Array) -> Array:
    return checks.mark(jnp.expand_dims(valid, event_axes(dist)), draws)


def as_distribution(name: str, value: object, *, vectors: bool = False) -> Distribution:
    value = converted(value)
    if not isinstance(value, Distribution):
        raise TypeError(
            f"{name} must be a distribution of jaxsim or SciPy, got {value!r}; wrap a function with from_pdf, "
            "from_cdf or from_pmf"
        )
    if value.event_shape and not vectors:
        raise ValueError(
            f"{name} must be a law of one number, got one of vectors of shape {value.event_shape}; "
            "work on each marginal before joint ties them, or on the draws"
        )
    return value


class _Name(Pytree):
    _static = ("name",)
    name: str


def _moment(dist: Distribution, hook: _Name) -> Array:
    value = getattr(dist, hook.name)()
    return jnp.broadcast_to(
        value, dist.batch_shape + (() if hook.name == "_entropy" else dist.event_shape)
    )


def _expectation(dist: Distribution, fn: Traced) -> PyTree:
    shapes = [v.shape for v in fn.program.results]
    if any(jnp.issubdtype(v.dtype, jnp.complexfloating) for v in fn.program.results):
        raise TypeError("fn returns complex values; return their real and imaginary parts")

    def values(x: Array) -> Array:
        leaves = jax.vmap(fn.leaves_at)(x.astype(fn.argument.dtype).ravel())
        return jnp.concatenate([v.astype(dist._float).reshape(*x.shape, -1) for v in leaves], -1)

    parts = jnp.split(
        dist._expect(values), np.cumsum([math.prod(s) for s in shapes[:-1]], dtype=int), -1
    )
    return fn.structure.unflatten(
        v.reshape(dist.batch_shape + s) for v, s in zip(parts, shapes, strict=True)
    )


def _result_dtype(dist: Distribution, x: object) -> np.dtype:
    return checks.common_float(np.zeros((), dist._float), x)


@entry
@functools.partial(jax.jit, static_argnums=0)
def _evaluate(method: Callable[..., PyTree], dist: Distribution, argument: object) -> PyTree:
    dtype = _result_dtype(dist, argument)
    with jax.numpy_rank_promotion("allow"):
        safe, valid = dist._checked(checks.working_dtype(dtype))

        def finished(v: Array) -> Array:
            own = 0 if isinstance(argument, Array) else v.ndim - len(dist.batch_shape)
            return checks.mark(jnp.expand_dims(valid, range(-own, 0)), v.astype(dtype))

        return jax.tree.map(finished, method(safe, argument))


@entry
@functools.partial(jax.jit, static_argnums=2)
def invert(dist: Distribution, u: Array | Level, from_above: bool) -> Array:
    dtype = dist._float if isinstance(u, Level) else _result_dtype(dist, u)
    with jax.numpy_rank_promotion("allow"):
        safe, valid = dist._checked(checks.working_dtype(dtype))
        if not isinstance(u, Level):
            u = u.astype(checks.working_dtype(dtype))
            holds = checks.PROBABILITY.check("u", u)
            u, valid = jnp.where(holds, u, 0.5), valid & holds.all(event_axes(dist))
            u = Level.of(jnp.where(u > 0.5, 1 - u, u).astype(safe._float), (u > 0.5) ^ from_above)
        return marked(
            dist, valid, quantile(safe, u).astype(dist.dtype if dist.is_discrete else dtype)
        )


@entry
@functools.partial(jax.jit, static_argnums=2)
def _sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    def draw(dist: Distribution, key: Array) -> Array:
        with jax.numpy_rank_promotion("allow"):
            safe, valid = dist._checked(checks.working_dtype(dist._float))
            own = len(dist.event_shape)
            x = in_blocks(
                lambda key, whole: safe._sample(key, whole[: len(whole) - own]),
                key,
                shape + dist.event_shape,
                whole_axes=len(dist.batch_shape) + own,
            )
            return marked(dist, valid, x.astype(dist.dtype))

    return sharded(draw, (dist, key), shape)
