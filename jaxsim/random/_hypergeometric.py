"""Counts in a sample drawn without replacement."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.arrays import as_weights
from jaxsim._checks.ranges import Range
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.layout import drawn_once, saving
from jaxsim._core.refill import refill
from jaxsim._math import counts, stirling
from jaxsim._math.elementary import exp, log, quotient
from jaxsim.random._arguments import with_event
from jaxsim.random._count_kernels import has_table, tabled
from jaxsim.random._multinomial import share_out
from jaxsim.random._sampler import Sampler

# The ratio-of-uniforms box of Stadlober (1989) has width _SLOPE * sqrt(variance + 1/2) + _BASE.
_SLOPE = 2 * (2 / np.e) ** 0.5
_BASE = 3 - 2 * (3 / np.e) ** 0.5
# Room for the rounding of the mean.
_WIDENING = 1.005


class _Urn:
    """A hypergeometric distribution, as two binomial counts, of good and of bad items, conditioned
    on their sum.

    Counts are offsets from `whole`, an integer near the mean, so that they keep their digits in
    float32.
    """

    def __init__(self, good: Array, bad: Array, sample: Array, dtype: np.dtype) -> None:
        self.good, self.bad, self.sample = (counts.split(v, dtype) for v in (good, bad, sample))
        good, bad, sample = (v.astype(dtype) for v in (good, bad, sample))
        size = jnp.maximum(good + bad, 2 - (good + bad > 0).astype(dtype))
        # Kept off 0 and 1. Any p gives the same distribution, and this one centres both counts.
        self.p = jnp.clip(quotient(sample, size), 1e-20, 1 - float(np.finfo(dtype).epsneg))
        self.whole, self.fraction = counts.split_product(self.good, self.p)
        self.other = counts.split_product(self.bad, self.p)
        left = jnp.maximum(
            (self.good[0] - self.sample[0] + self.bad[0])
            + (self.good[1] + self.bad[1] - self.sample[1]),
            0,
        )
        self.variance = (good / size) * (bad / size) * sample * (left / jnp.maximum(size - 1, 1))
        # Since p is rounded, the two means miss the sample's size a little. They share
        # what is left.
        self.rest = (self.sample[0] - self.whole - self.other[0]) + self.sample[1]
        self.mean = self.fraction + (self.rest - self.fraction - self.other[1]) * (good / size)
        self.mode = jnp.floor(
            self.mean + (sample + good + 1 - 2 * (self.whole + self.mean)) / (size + 2)
        )

    def log_mass(self, offset: Array) -> Array:
        """The unnormalised log mass at `whole + offset`."""

        def part(n: tuple[Array, Array], whole: Array, fraction: Array, offset: Array) -> Array:
            k = whole + offset
            rest = (n[0] - whole) + (n[1] - offset)
            return jnp.where(
                (k >= 0) & (rest >= 0),
                stirling.log_binomial(k, rest, self.p, offset - fraction),
                -np.inf,
            )

        return part(self.good, self.whole, self.fraction, offset) + part(
            self.bad, *self.other, self.rest - offset
        )


def _trial(source: Source, good: Array, bad: Array, sample: Array, peak: Array) -> Array:
    """One ratio-of-uniforms trial (Stadlober 1989): an offset, or NaN. `peak` is the log mass at the mode."""
    urn = _Urn(good, bad, sample, source.dtype)
    u, v = (variates.uniform(bits, source.dtype) for bits in source.two())
    width = _WIDENING * (_SLOPE * jnp.sqrt(urn.variance + 0.5) + _BASE)
    offset = jnp.floor(urn.mean + 0.5 + width * (v - 0.5) / u)
    return jnp.where(u * u < exp(urn.log_mass(offset) - peak), offset, np.nan)


def _kernel(source: Source, good: Array, bad: Array, sample: Array) -> tuple[Array, Array]:
    """Hypergeometric draws, as two terms to add: from a table, or by rejection."""
    urn = _Urn(good, bad, sample, source.dtype)
    # Rounding may put the mode one step off, even onto a count with no mass.
    near = jnp.expand_dims(jnp.arange(-1, 2, dtype=source.dtype), range(1, urn.mode.ndim + 1))
    peak = drawn_once(source, lambda: jax.vmap(urn.log_mass)(urn.mode[None] + near).max(axis=0))

    def log_mass(k: Array) -> Array:
        logs = drawn_once(source, lambda: urn.log_mass(k - urn.whole) - peak)
        return logs - log(exp(logs).sum())

    def by_rejection() -> Array:
        with saving("compile time", when=has_table(source, peak)):  # which serves most calls
            return refill(_trial, source, [good, bad, sample, peak])

    offset = tabled(source, urn.whole + urn.mean, log_mass, by_rejection, lambda k: k - urn.whole)
    return urn.whole, offset


# As in NumPy. Above this, the sum of two counts could wrap in int32.
_ITEMS = Range(
    "a whole number in [0, 10**9]", lambda x: (x >= 0) & (x <= 10**9) & (x % 1 == 0), 1, whole=True
)


def _enough(good: Array, bad: Array, sample: Array) -> Array:
    """Whether the urn holds the sample."""
    good, bad, sample = (v.astype(np.int32) for v in (good, bad, sample))
    return sample <= good + bad


_hypergeometric = Sampler(
    _kernel,
    "count",
    relation=(
        _enough,
        "nsample must not exceed ngood + nbad, got ngood {}, nbad {} and nsample {}",
    ),
    ngood=_ITEMS,
    nbad=_ITEMS,
    nsample=_ITEMS,
)


def hypergeometric(
    key: Array,
    ngood: Numbers,
    nbad: Numbers,
    nsample: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the number of good items among `nsample` taken without replacement.

    Each count is at most 10**9. By the ratio of uniforms (Stadlober 1989).

    Args:
        key: a JAX key.
        ngood: the number of good items.
        nbad: the number of others.
        nsample: how many are taken, at most `ngood + nbad`.
        shape: the shape of the draws. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts, as integers by default.

    Example:
        >>> round(float(random.hypergeometric(random.key(0), 30, 10, 8, (10**5,)).mean()), 1)
        6.0
    """
    return _hypergeometric(key, shape, dtype, out_sharding, ngood, nbad, nsample)


def _multivariate_kernel(source: Source, colors: Array, sample: Array, dtype: np.dtype) -> Array:
    """A chain of conditional hypergeometric draws, one for each colour."""
    colors = colors.astype(np.int32)
    sample = sample[..., 0].astype(np.int32)
    later = lax.cumsum(colors, colors.ndim - 1, reverse=True) - colors

    def take(source: Source, left: Array, color: tuple[Array, Array]) -> Array:
        return counts.exact_total(_kernel(source, *color, left), np.int32)

    return share_out(source, sample, take, (colors, later), dtype)


def _fits(colors: Array, sample: Array) -> Array:
    """Whether the urn holds the sample, and at most 10**9 items."""
    size = colors.astype(np.int32).sum(axis=-1, keepdims=True, dtype=np.int32)
    small = colors.astype(np.float32).sum(axis=-1, keepdims=True) < 2e9
    return (colors == colors) & small & (size <= 10**9) & (sample.astype(np.int32) <= size)


_multivariate_hypergeometric = Sampler(
    _multivariate_kernel,
    "count",
    relation=(
        _fits,
        "colors must add up to at most 10**9 and at least nsample, got colors starting {} and nsample {}",
    ),
    wants_dtype=True,
    event_axes=1,
    colors=_ITEMS,
    nsample=_ITEMS,
)


def multivariate_hypergeometric(
    key: Array,
    colors: Numbers,
    nsample: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw how many of each colour are among `nsample` items taken without replacement.

    `colors` has the counts along its last axis, with a sum of at most 10**9.

    Args:
        key: a JAX key.
        colors: the number of items of each colour.
        nsample: how many are taken, at most all.
        shape: the shape of the batch of vectors. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Counts along a last axis, which add up to `nsample`.

    Example:
        >>> random.multivariate_hypergeometric(random.key(0), [2, 0, 3], 5).tolist()
        [2, 0, 3]
    """
    colors = as_weights("colors", colors)
    nsample = checks.as_array("nsample", nsample)
    batch = checks.broadcast_shape({"colors": colors.shape[:-1], "nsample": nsample.shape}, shape)
    shape = with_event(batch, "colors", colors)
    return _multivariate_hypergeometric(key, shape, dtype, out_sharding, colors, nsample[..., None])
