"""R-hat, effective sample size and Monte Carlo error (Vehtari et al. 2021)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy.fft import next_fast_len

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.types import Numbers, PyTree
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tiered import tiered
from jaxsim._math.elementary import norm
from jaxsim.diagnostics._precision import keeping_precision


def _split(x: Array) -> Array:
    """Each chain as two, its first half and its second."""
    half = x.shape[1] // 2
    return jnp.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: Array) -> Array:
    """The normal quantiles of the ranks. Ties, which rejections make, share their mean rank."""
    size = x.size
    index = jnp.arange(x.size, dtype=np.int32)
    values, order = lax.sort_key_val(x.ravel(), index)
    new = jnp.concatenate([jnp.ones(1, bool), values[1:] != values[:-1]])
    first = lax.cummax(jnp.where(new, index, 0))
    last = lax.cummin(jnp.where(jnp.roll(new, -1), index, size), reverse=True)
    below = first.astype(x.dtype)
    above = (size - 1 - last).astype(x.dtype)
    nearer = jnp.minimum(below, above) + (last - first).astype(x.dtype) / 2
    z = ndtri((nearer + 0.625) / (size + 0.25))
    return jnp.zeros_like(values).at[order].set(jnp.where(below < above, z, -z)).reshape(x.shape)


def autocovariance(x: Array) -> Array:
    """At every lag, along the last axis."""
    n = x.shape[-1]
    length = next_fast_len(2 * n, real=True)
    spectrum = jnp.fft.rfft(x - x.mean(axis=-1, keepdims=True), length)
    return jnp.fft.irfft(spectrum * spectrum.conj(), length)[..., :n] / n


def _scale_reduction(x: Array) -> Array:
    """Gelman and Rubin's potential scale reduction factor."""
    n = x.shape[1]
    return jnp.sqrt(x.mean(axis=1).var(ddof=1) / x.var(axis=1, ddof=1).mean() + (n - 1) / n)


def _effective_size(x: Array) -> Array:
    """By Geyer's initial monotone sequence of paired autocorrelations."""
    n = x.shape[1]
    constant = (x == x[0, 0]).all()
    finite = jnp.isfinite(x).all()
    x = x - x.mean()
    x /= jnp.where(constant, 1, abs(x).max())
    covariance = autocovariance(x).mean(axis=0)
    variance = covariance[0] + x.mean(axis=1).var(ddof=1)
    rho = (1 - (covariance[0] * (n / (n - 1)) - covariance) / variance).at[0].set(1)
    most = max((n - 3) // 2, 0)
    even = rho[: 2 * most + 2 : 2]
    pairs = rho[: 2 * most + 2].reshape(-1, 2).sum(axis=1)
    stop = jnp.argmax((pairs <= 0).at[-1].set(True))
    total = jnp.where(jnp.arange(most + 1) < stop, lax.cummin(pairs), 0).sum()
    time = 2 * total - 1 + jnp.where((even[stop] > 0) | (pairs[stop] >= 0), even[stop], 0)
    size = jnp.where(constant, x.size, x.size / jnp.maximum(time, 1 / math.log10(x.size)))
    return checks.mask_invalid(finite, size)


def _is_stuck(x: Array) -> Array:
    """Whether each chain keeps one value throughout."""
    return (x == x[:, :1]).all(axis=1)


def _rhat(x: Array) -> Array:
    """Rank-normalised split R-hat: the larger of the bulk and the folded one."""
    stuck = _is_stuck(x).any()
    x = _split(x)
    bulk, folded = (_scale_reduction(_normal_scores(v)) for v in (x, abs(x - jnp.median(x))))
    return jnp.where(stuck, np.inf, jnp.fmax(bulk, folded))


def _tail_size(x: Array) -> Array:
    """The tail effective sample size: the smaller of those of the 5 % and 95 % quantiles."""
    # Draws themselves, since an interpolated quantile can round to just under a run of ties.
    cuts = jnp.sort(x.ravel())[np.array([1, 19]) * (x.size - 1) // 20]
    return jax.vmap(lambda cut: _effective_size(_split((x <= cut).astype(x.dtype))))(cuts).min()


def _mcse(x: Array) -> Array:
    return norm((x - x.mean()).ravel()) / jnp.sqrt((x.size - 1.0) * _effective_size(_split(x)))


_SIZES: dict[str, Callable[[Array], Array]] = {
    "bulk": lambda x: _effective_size(_normal_scores(_split(x))),
    "tail": _tail_size,
    "mean": lambda x: _effective_size(_split(x)),
}


@functools.partial(tiered, static_argnums=[0])
def _each_element(measure: Callable[[Array], Array], x: Array) -> Array:
    """A diagnostic of each element of draws with the axes (chain, draw, ...). It is NaN for a NaN
    or a constant.
    """
    x = x.astype(checks.working_dtype(checks.common_float(x)))
    columns = jnp.moveaxis(x.reshape(*x.shape[:2], -1), -1, 0)
    values = lax.map(
        lambda c: checks.mask_invalid(~jnp.isnan(c).any() & ~_is_stuck(c).all(), measure(c)),
        columns,
    )
    return values.reshape(x.shape[2:])


@public_entry
@keeping_precision
def _each_leaf(draws: PyTree, measure: Callable[[Array], Array]) -> Any:
    """A diagnostic of each leaf of the draws, which are checked first."""

    def one(leaf: Numbers) -> Array:
        x = checks.as_array("draws", leaf)
        x = x[None] if x.ndim == 1 else x
        if x.ndim < 2 or x.shape[0] < 1 or x.shape[1] < 4:
            raise ValueError(
                f"draws must have shape (chains, draws, ...) with at least 4 draws, got {x.shape}"
            )
        if not isinstance(x, Array):
            checks.require(x == x, "draws has a NaN")
            x = x.astype(checks.default_float())
        return _each_element(measure, x)

    return jax.tree.map(one, draws, is_leaf=checks.is_number_list)


def quiet_rhat(draws: PyTree) -> PyTree:
    return _each_leaf(draws, _rhat)


def rhat(draws: PyTree) -> PyTree:
    """The rank-normalised split R-hat of each element.

    Chains that have mixed give less than 1.01. An element gives inf if some chain never moved in
    it, and NaN if none did. An eager call then warns.

    Args:
        draws: an array or a pytree, with leaves of shape (chains, draws, ...).

    Returns:
        A number for each element, in the structure of `draws`.

    Example:
        >>> round(float(js.diagnostics.rhat(random.normal(random.key(0), (4, 1000)))), 2)
        1.0
    """
    found = quiet_rhat(draws)
    if not checks.is_traced(found) and not all(
        np.isfinite(v).all() for v in jax.tree.leaves(found)
    ):
        warn(
            "R-hat is not finite: a chain never moved in some element, or its draws are marked",
            RuntimeWarning,
        )
    return found


def ess(draws: PyTree, kind: str = "bulk") -> PyTree:
    """The effective sample size of each element.

    Args:
        draws: an array or a pytree, with leaves of shape (chains, draws, ...).
        kind: "bulk" (of the ranks), "tail" (of the 5 % and 95 % quantiles) or "mean".

    Returns:
        A number for each element, in the structure of `draws`.

    Example:
        >>> bool(js.diagnostics.ess(random.normal(random.key(0), (4, 1000))) > 3000)
        True
    """
    if kind not in _SIZES:
        raise ValueError(f"kind must be one of {', '.join(_SIZES)}; got {kind!r}")
    return _each_leaf(draws, _SIZES[kind])


def mcse(draws: PyTree) -> PyTree:
    """The Monte Carlo standard error of each element's mean.

    Args:
        draws: an array or a pytree, with leaves of shape (chains, draws, ...).

    Returns:
        A number for each element, in the structure of `draws`.

    Example:
        >>> round(float(js.diagnostics.mcse(random.normal(random.key(0), (4, 2500)))), 2)
        0.01
    """
    return _each_leaf(draws, _mcse)
