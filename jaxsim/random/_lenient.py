"""Our samplers with `jax.random`'s reading of the arguments, for code that was written against JAX.

`jaxsim.random` refuses, or returns NaN or -1 for, some arguments to which JAX gives a meaning, such as
a fractional number of trials, or an empty range. Here a refused call goes to JAX. A JAX array cannot
be inspected under a trace, so its values are given JAX's meaning in the program itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.types import DType, Shape, Sharding
from jaxsim._jax.control import any_across_batch, where_needed
from jaxsim._jax.tracing import is_eager
from jaxsim._math import weights
from jaxsim.random import (
    _choice,
    _counts,
    _exponential,
    _gamma,
    _gamma_ratios,
    _integers,
    _keys,
    _multinomial,
    _multivariate_normal,
    _normal,
    _permutation,
    _truncated_normal,
    _uniform,
)

Sampler: TypeAlias = Callable[..., Array]

_REFUSALS = (ValueError, TypeError, OverflowError, NotImplementedError, FloatingPointError)
_jax_multinomial = jax.random.multinomial


def _any_jax_array(*values: object) -> bool:
    """Whether any of these is a JAX array, whose values our samplers do not check on the host."""
    return any(isinstance(v, Array) for v in values)


def _floored(n: ArrayLike) -> ArrayLike:
    """A number of trials, rounded down."""
    return jnp.floor(n) if isinstance(n, Array) and jnp.issubdtype(n.dtype, jnp.floating) else n


def uniform(
    key: Array,
    shape: Shape = (),
    dtype: DType = None,
    minval: ArrayLike = 0.0,
    maxval: ArrayLike = 1.0,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Reversed bounds give `minval`."""
    if _any_jax_array(minval, maxval):
        working = checks.working_dtype(
            checks.default_float() if dtype is None else checks.requested(dtype)
        )
        minval, maxval = (jnp.asarray(v).astype(working) for v in (minval, maxval))
        with jax.numpy_rank_promotion("allow"):
            maxval = jnp.maximum(minval, maxval)
    return _uniform.uniform(key, shape, dtype, minval, maxval, out_sharding=out_sharding)


def randint(
    key: Array,
    shape: Shape,
    minval: ArrayLike,
    maxval: ArrayLike,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Reversed bounds give `minval`."""
    draws = _integers.randint(key, shape, minval, maxval, dtype, out_sharding=out_sharding)
    if not _any_jax_array(minval, maxval):
        return draws
    with jax.numpy_rank_promotion("allow"):
        low, high = (_integers.clipped(v, draws.dtype) for v in (minval, maxval))
        return jnp.where(high <= low, low, draws)


def categorical(
    key: Array,
    logits: ArrayLike,
    axis: int = -1,
    shape: Shape | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """A logit of inf wins. A class with no mass is drawn if no other is left."""
    logits = jnp.asarray(logits)
    if jnp.issubdtype(logits.dtype, jnp.floating):
        largest = float(jnp.finfo(logits.dtype).max)
        logits = jnp.clip(logits, None if replace else -largest, largest)
    if axis == -1:  # a non-negative axis skips the warning about logits of shape (n, 1)
        axis += logits.ndim
    index = _choice.categorical(key, logits, axis, shape, replace, mode, out_sharding=out_sharding)
    with jax.numpy_rank_promotion("allow"):
        return jnp.where((logits == -np.inf).all(axis), 0, index)


def choice(
    key: Array,
    a: ArrayLike,
    shape: Shape = (),
    replace: bool = True,
    p: ArrayLike | None = None,
    axis: int = 0,
    mode: str | None = None,
) -> Array:
    """An item with no weight is drawn if no other is left."""
    if not isinstance(p, Array) or 0 in np.atleast_1d(shape):
        return _choice.choice(key, a, shape, replace, p, axis, mode)
    size = np.shape(a)[axis] if np.ndim(a) else a
    if replace or p.shape != (size,):
        index = _choice.choice(key, size, shape, replace, p, 0, mode)
        index = jnp.where((p == 0).all(), 0, index)
    else:
        logits = jnp.log(weights.zero_tiny_negatives(p))
        index = categorical(key, logits, shape=shape, replace=False).astype(int)
    return _choice.pick(jnp.asarray(a), index, axis % np.ndim(a), None) if np.ndim(a) else index


def binomial(
    key: Array, n: ArrayLike, p: ArrayLike, shape: Shape | None = None, dtype: DType = None
) -> Array:
    """A fractional `n` is rounded down."""
    return _counts.binomial(key, _floored(n), p, shape, dtype)


def multinomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: Sequence[int] | None = None,
    dtype: DType = None,
    unroll: int | bool = 1,
) -> Array:
    """A fractional `n` is rounded down, a row of zeros gets no trials, and JAX interprets `shape`."""
    if shape is not None:
        shape = jax.eval_shape(functools.partial(_jax_multinomial, shape=shape), key, n, p).shape
    counts = _multinomial.multinomial(key, _floored(n), p, shape=shape, dtype=dtype)
    empty = (jnp.asarray(p) == 0).all(-1, keepdims=True)
    return jnp.where(jnp.broadcast_to(empty, counts.shape), 0, counts)


# JAX widens the result of these to the dtype of a parameter. Where it does, the call is its own.
_WIDENED_BY_JAX: tuple[Sampler, ...] = (
    _exponential.weibull_min,
    _gamma_ratios.ball,
    _gamma_ratios.generalized_normal,
    _multivariate_normal.multivariate_normal,
    _normal.double_sided_maxwell,
)
# JAX's formulas for these still give numbers outside our ranges, as for a negative scale.
_FALL_BACK_ON_NAN: tuple[Sampler, ...] = (
    _exponential.pareto,
    _exponential.rayleigh,
    _exponential.weibull_min,
    _multivariate_normal.multivariate_normal,
    _counts.geometric,
    _normal.double_sided_maxwell,
    _normal.lognormal,
    _truncated_normal.truncated_normal,
    _uniform.triangular,
)
# Ours for each function of `jax.random` that `jaxsim.random` does not merely pass on.
SAMPLERS: tuple[Sampler, ...] = (
    *_FALL_BACK_ON_NAN,
    *(binomial, categorical, choice, multinomial, randint, uniform),
    *(_counts.poisson, _keys.fold_in, _keys.split, _permutation.permutation),
    *(_exponential.exponential, _exponential.gumbel, _exponential.laplace, _exponential.logistic),
    *(_gamma.beta, _gamma.chisquare, _gamma.gamma, _gamma.loggamma, _gamma.t),
    *(
        _gamma_ratios.ball,
        _gamma_ratios.dirichlet,
        _gamma_ratios.f,
        _gamma_ratios.generalized_normal,
    ),
    *(_normal.maxwell, _normal.normal, _normal.wald),
    *(_uniform.bernoulli, _uniform.cauchy, _uniform.rademacher),
)


def lenient(ours: Sampler) -> Sampler:
    """One of `SAMPLERS`, made to accept whatever JAX's function of its name does."""
    theirs = getattr(jax.random, ours.__name__)

    def sample(key: Array, *arguments: object, **options: object) -> Array:
        def by_jax() -> Array:
            """The key is cloned, since our call may have used it."""
            is_typed = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
            return theirs(jax.random.clone(key) if is_typed else key, *arguments, **options)

        try:
            draws = ours(key, *arguments, **options)
        except jax.errors.KeyReuseError:
            raise
        except _REFUSALS:
            pass  # JAX is called outside this block, so that an error of its own stands alone
        else:
            if ours in _WIDENED_BY_JAX and jax.eval_shape(by_jax).dtype != draws.dtype:
                return by_jax()
            if ours not in _FALL_BACK_ON_NAN or not _any_jax_array(*arguments, *options.values()):
                return draws
            return _with_jax_where_marked(draws, by_jax)
        return by_jax()

    return sample


def _with_jax_where_marked(draws: Array, by_jax: Callable[[], Array]) -> Array:
    """The draws, with JAX's own in place of each NaN or -1."""
    marked = jnp.isnan(draws) if jnp.issubdtype(draws.dtype, jnp.inexact) else draws < 0
    if not is_eager():
        return where_needed(marked, by_jax, draws)
    # An eager conditional would be compiled at each call.
    return jnp.where(marked, by_jax(), draws) if any_across_batch(marked) else draws
