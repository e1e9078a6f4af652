"""Importance sampling, in logs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all, show, warn
from jaxsim._checks.types import PointFunction, PyTree
from jaxsim._core.bits import Source
from jaxsim._estimate.result import Mean
from jaxsim._functions.foreign import Adapted, AnyProposal
from jaxsim._functions.moving_jumps import DRAWS, Sample, may_jump, plus_zero, refusing_jumps
from jaxsim._functions.traced import Density, Traced, plain_or_logs, written_in_jax
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.fusion import top_k
from jaxsim._jax.pytree import Pytree
from jaxsim._laws.protocol.distribution import Distribution, converted
from jaxsim._math.elementary import norm
from jaxsim.random import resample

# However many the draws, a shape above this makes the error fall too slowly (Vehtari et al. 2024).
_TRUSTED_SHAPE = 0.7
_NAN = (
    "a weight is NaN or infinite at x = {}, where the log target is {} and the log proposal {}; "
    "the target must be finite and non-negative wherever the proposal draws"
)
_JUMPS = (
    "fn jumps at {}, which the gradient of an importance sample would miss; keep the proposal still "
    "with jax.lax.stop_gradient and put the parameter in the target, or use estimate"
)
_TARGET_JUMPS = (
    "the target jumps at {}, which the gradient of an importance sample would miss; keep the proposal "
    "still with jax.lax.stop_gradient and the jump in one place, or use estimate"
)
_ZERO = "all the weights are zero; move the proposal to the target's mass, or pass logpdf"


def pareto_shape(log_weights: Array) -> Array:
    """The shape k of a generalised Pareto fit to the largest weights (Zhang and Stephens 2009)."""
    n, dtype = log_weights.size, log_weights.dtype
    size = math.ceil(min(n / 5, 3 * math.sqrt(n)))
    if size < 5:
        return jnp.full((), np.inf, dtype)
    top = top_k(log_weights, size + 1)[0]
    x = jnp.exp(top[:-1] - top[0]) - jnp.exp(top[-1] - top[0])
    used = top[:-1] > top[-1]
    count = used.sum().astype(dtype)
    quartile = jnp.maximum(x[(count - jnp.floor(count / 4 + 0.5)).astype(np.int32)], 1e-30)

    # The posterior mean of -k / scale over a grid, weighted by the profile likelihood.
    grid = 30 + math.isqrt(size)
    theta = 1 / x[0] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))).astype(dtype) / (3 * quartile)
    shapes = jnp.log1p(-theta[:, None] * x[None]).sum(axis=1) / count
    likelihood = count * (jnp.log(-theta / shapes) - shapes - 1)
    theta = (jax.nn.softmax(jnp.where(jnp.isnan(likelihood), -np.inf, likelihood)) * theta).sum()
    k = (jnp.log1p(-theta * x).sum() + 5) / (count + 10)  # with a weak prior at 1/2
    level = ~(top[0] - top[-1] >= 1e-4 + 16 * np.finfo(dtype).eps * abs(top[0]))  # no tail at all
    few = jnp.where(top[0] - top[-1] < math.log(size), -np.inf, np.inf)  # ties, or a lone giant
    return jnp.where(level, -np.inf, jnp.where(count < 5, few, k))


def _warn_if_heavy(what: str, shape: Array, n: int) -> None:
    """Warn if a Pareto shape is over the limit for n draws."""
    limit = min(1 - 1 / math.log10(n), _TRUSTED_SHAPE)
    if not checks.is_traced(shape) and (heavy := np.asarray(shape)[np.asarray(shape) > limit]).size:
        warn(
            f"{what} Pareto k is {heavy.max():.2f}, above {limit:.2f} for {n} draws, so the result "
            "and its error are unreliable; use a wider proposal or more draws",
            RuntimeWarning,
        )


@jax.jit
def _shapes_of_terms(log_weights: Array, values: Array) -> Array:
    """The Pareto shape of weight times |value|, for each element of the values."""
    sizes = abs(values.reshape(len(values), -1).astype(log_weights.dtype)).T
    return lax.map(
        lambda size: pareto_shape(
            jnp.where(log_weights > -np.inf, log_weights + jnp.log(size), -np.inf)
        ),
        sizes,
    )


def _at_draws(given: tuple[Traced, Array]) -> Sample:
    """The function with the draws between which to look for its jumps."""
    function, x = given
    return Sample(program=function.program, constants=function.constants, draws=[x[:DRAWS]])


def _target_at_draws(given: tuple[Source, Adapted, Distribution | None, Density]) -> Sample:
    """The target density with draws of the proposal, between which to look for its jumps."""
    source, proposal, native, target = given
    x = _proposed(source.keys(), proposal, native, DRAWS)
    logs = lax.stop_gradient(target.log(x, checks.default_float()))

    def height(fixed: tuple[Density, Array], x: Array) -> Array:
        return jnp.exp(fixed[0].log(x, logs.dtype) - fixed[1])

    return Sample.of(height, (target, logs.max()), [x])


class Weighted(Pytree):
    """Draws from a proposal, weighted for a target. Build one with `importance`.

    Attributes:
        samples: the draws, along a first axis.
        log_weights: log target - log proposal at each.
        ess: the effective sample size, (sum w)**2 / sum w**2.
        pareto_k: the shape of the weights' tail. Above min(1 - 1 / log10(n), 0.7), what
            depends on all the weights cannot be trusted, and warns when it is asked for.
        log_normalizer_stderr: the standard error of `log_normalizer`.
    """

    samples: Array
    log_weights: Array
    ess: Array
    pareto_k: Array
    log_normalizer_stderr: Array

    @property
    def log_normalizer(self) -> Array:
        """The log of the target's integral."""
        self._warn_of_weights()
        return vars(self)["log_normalizer"]

    def _warn_of_weights(self) -> None:
        _warn_if_heavy("the weights'", self.pareto_k, self.log_weights.shape[-1])

    @public_entry
    def expectation(self, fn: Callable[[Array], PyTree], *, self_normalized: bool = True) -> Mean:
        """The mean of `fn` under the target, with its standard error.

        The self-normalised estimate needs no normalising constant. The plain one integrates `fn`
        against the target as given, is unbiased, and is the one for a rare event. An eager call
        warns if the terms that it adds up have too heavy a tail.

        Args:
            fn: a function of one point, which returns an array or a pytree.
            self_normalized: whether to divide by the sum of the weights.

        Returns:
            The estimate, in the structure of the function's value.

        Example:
            >>> w = js.importance(random.key(0), js.Uniform(), 10**4, pdf=lambda x: x)
            >>> round(float(w.expectation(lambda x: x)), 1)
            0.7
        """
        with written_in_jax("fn"):
            values = jax.vmap(lambda x: jax.tree.map(jnp.asarray, fn(x)))(self.samples)
        leaves, tree = jax.tree.flatten(values)
        n = self.log_weights.size
        zero = (
            self._refusing_jumps(fn)
            if checks.is_traced(leaves) or checks.is_traced(self.samples)
            else None
        )
        if not checks.under_trace((leaves, self)):
            shapes = [_shapes_of_terms(self.log_weights, v) for v in leaves]
            shapes += [self.pareto_k[None]] if self_normalized else []
            if not any(np.any(v) for v in leaves):
                warn(
                    f"fn was 0 at all {n} draws, so the error of 0 means nothing; move the proposal towards where it is not",
                    RuntimeWarning,
                )
            _warn_if_heavy("this expectation's terms'", jnp.concatenate(shapes), n)
        mean, stderr = zip(
            *(_weighted_mean(self.log_weights, v, self_normalized) for v in leaves), strict=True
        )
        result = Mean(
            mean=jax.tree.unflatten(tree, mean),
            stderr=jax.tree.unflatten(tree, stderr),
            n=n,
            _freedom=n - 1,
        )
        return result if zero is None else plus_zero(result, zero)

    def _refusing_jumps(self, fn: Callable[[Array], PyTree]) -> Array | None:
        """A zero that refuses a derivative which would miss a jump of fn, or None if fn cannot jump."""
        point = jax.ShapeDtypeStruct(self.samples.shape[1:], self.samples.dtype)
        if not jnp.issubdtype(point.dtype, jnp.floating):
            return None
        function = Traced("fn", fn, point)
        if not may_jump(function, (True,)):
            return None
        return refusing_jumps(_at_draws, (function, self.samples), (True,), _JUMPS)

    @public_entry
    def resample(self, key: Array, n: int) -> Array:
        """n unweighted draws, by systematic resampling. Copies of a draw come together.

        Args:
            key: a JAX key.
            n: the number of draws.

        Returns:
            The draws, along a first axis.

        Example:
            >>> w = js.importance(random.key(0), js.Uniform(), 10**4, pdf=lambda x: x)
            >>> w.resample(random.key(1), 5).shape
            (5,)
        """
        checks.check_cells(self.log_weights.size, "the sample")
        self._warn_of_weights()
        return _resample(self, checks.as_key(key), checks.as_count("n", n, 0, checks.MAX_DRAWS))

    def __repr__(self) -> str:
        listed = ", ".join(
            f"{k}={show(vars(self)[k])}" for k in ("ess", "pareto_k", "log_normalizer")
        )
        return f"Weighted(n={self.log_weights.size}, {listed})"


@functools.partial(jax.jit, static_argnums=2)
def _weighted_mean(log_weights: Array, values: Array, self_normalized: bool) -> tuple[Array, Array]:
    """The importance-sampling estimate of a mean, and its standard error."""
    n = log_weights.size
    logs = jnp.broadcast_to(jnp.expand_dims(log_weights, range(1, values.ndim)), values.shape)
    # Fn may be NaN off the support.
    values = jnp.where(logs == -np.inf, 0, values.astype(logs.dtype))
    valid = ~(jnp.isnan(logs) | jnp.isnan(values)).any(axis=0)
    # For a rare event, the weights that count may be far below the largest.
    counted = logs if self_normalized else jnp.where(values == 0, -np.inf, logs)
    top = lax.stop_gradient(counted.max(axis=0))
    w = jnp.exp(counted - jnp.where(top == -np.inf, 0, top)[None])
    if self_normalized:
        w /= w.sum(axis=0, keepdims=True)
        origin = lax.stop_gradient((w * values).sum(axis=0))
        mean = origin + (w * (values - origin[None])).sum(axis=0)
        stderr = norm(w * (values - mean[None]))
    else:
        mean = (w * values).mean(axis=0)
        stderr = norm(w * values - mean[None]) / math.sqrt(n * (n - 1))
        mean, stderr = mean * jnp.exp(top), stderr * jnp.exp(top)
    return checks.mask_invalid(valid, mean), checks.mask_invalid(valid, stderr)


@functools.partial(jax.jit, static_argnums=2)
def _resample(weighted: Weighted, key: Array, n: int) -> Array:
    chosen = resample(key, n=n, log_weights=weighted.log_weights)
    return checks.mask_invalid(~jnp.isnan(weighted.ess), weighted.samples[chosen])


def _proposed(key: Array, proposal: Adapted, native: Distribution | None, n: int) -> Array:
    """n draws of the proposal. `native` is the same object, if it is one of jaxsim's."""
    dtype = checks.working_dtype(proposal.density.result.dtype)
    return (
        native.sample(key, n) if native else proposal.draw(Source.create(key, (n,), dtype).keys())
    )


def _is_discrete(proposal: Adapted, native: Distribution | None) -> bool:
    return native.is_discrete if native else not jnp.issubdtype(proposal.point.dtype, jnp.floating)


@functools.partial(jax.jit, static_argnums=4)
def _draw(
    key: Array, proposal: Adapted, native: Distribution | None, target: Density, n: int
) -> tuple[Weighted, list[Array]]:
    """The weighted sample, and the figures for its checks."""
    dtype = checks.working_dtype(proposal.density.result.dtype)
    x = _proposed(key, proposal, native, n)
    log_f = target.log(x, dtype)
    log_g = proposal.density(x).astype(dtype)
    if _is_discrete(proposal, native):  # its draws do not follow its masses, so nor may its weights
        log_g = lax.stop_gradient(log_g)
    # Rounding can put a draw on a pole that both densities share, or where both vanish.
    logs = jnp.where((log_f == log_g) & jnp.isinf(log_g), -np.inf, log_f - log_g)
    broken = ~(logs < np.inf)
    i = broken.argmax()
    found = [~broken.any(), x[i].ravel()[0], log_f[i], log_g[i], (logs > -np.inf).any()]

    top = lax.stop_gradient(logs.max())
    w = jnp.exp(logs - top)
    mean = w.mean()
    spread = ((w / mean - 1) ** 2).mean()
    results = {
        "log_weights": logs,
        "ess": n / (1 + spread),
        "pareto_k": pareto_shape(lax.stop_gradient(logs)),
        "log_normalizer": top + jnp.log(mean),
        "log_normalizer_stderr": jnp.sqrt(spread / (n - 1)),
    }
    marked = {name: checks.mask_invalid(found[0] & found[-1], v) for name, v in results.items()}
    return Weighted(samples=x, **marked), found


@public_entry
def importance(
    key: Array,
    proposal: AnyProposal,
    n: int,
    *,
    logpdf: PointFunction | None = None,
    pdf: PointFunction | None = None,
) -> Weighted:
    """Draw n points from `proposal` and weight them for the unnormalised target `logpdf` or `pdf`.

    The proposal is any object with `sample(key, shape)` and `log_prob(x)`. A NaN weight, or all
    weights zero, raises `ValueError`; under a trace every result is then NaN.

    Args:
        key: a JAX key.
        proposal: the distribution to draw from.
        n: the number of draws, from 2 to 2**31 - 1.
        logpdf: the log of the target at one point, written with `jax.numpy`.
        pdf: the target itself, in its place.

    Returns:
        The weighted draws.

    Example:
        >>> tail = lambda x: jnp.where(x > 6, js.Normal().log_prob(x), -jnp.inf)
        >>> w = js.importance(random.key(0), js.Normal(6), 10**6, logpdf=tail)
        >>> round(float(jnp.exp(w.log_normalizer) / js.Normal().sf(6)), 2)
        1.0
    """
    source = Adapted(converted(proposal))
    native = proposal if isinstance(proposal, Distribution) else None
    target = Density(plain_or_logs("pdf", pdf, logpdf), source.point)
    n = checks.as_count("n", n, 2, checks.MAX_DRAWS)
    key = checks.as_key(key)
    weighted, (is_valid, *where, some) = _draw(key, source, native, target, n)
    valid = require_all([Check(is_valid, _NAN, tuple(where)), Check(some, _ZERO)], weighted)
    weighted = weighted._replace(log_weights=checks.mask_invalid(valid, weighted.log_weights))
    given = source, native, target
    if (
        not checks.is_traced(given)
        or _is_discrete(source, native)
        or not may_jump(target.function, (True,))
    ):
        return weighted
    other = Source.create(key, (), np.float32).fork("jumps")
    zero = refusing_jumps(_target_at_draws, (other, *given), (True,), _TARGET_JUMPS)
    return plus_zero(weighted._replace(samples=None), zero)._replace(samples=weighted.samples)
