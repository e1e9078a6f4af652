"""The multivariate normal distribution in a box."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.ranges import FINITE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.layout import saving
from jaxsim._core.refill import refill
from jaxsim._core.words import U32
from jaxsim._jax.control import for_each
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.fusion_barrier import barrier
from jaxsim._math.matrices import IF_SINGULAR
from jaxsim.random._arguments import float_dtypes
from jaxsim.random._factors import factor_of
from jaxsim.random._sampler import Sampler
from jaxsim.random._tilting import Envelope, envelope
from jaxsim.random._truncated_normal import LOWER, UPPER, anchored, interval

_ATTEMPTS = 2**14
_CAPPED = (
    f"{{}} draws are NaN, since none of their {_ATTEMPTS} proposals was accepted; the box has too many "
    "strongly correlated coordinates for independent draws, so use a Gibbs sampler"
)


class _Proposal(NamedTuple):
    """The coordinates lie along a first axis. Each is kept as its offset from the mean or from a
    bound, so that one which hugs a far bound keeps its digits."""

    z: Array
    offsets: Array  # over their scales
    anchors: Array  # 0 for the mean, 1 for the lower bound and 2 for the upper
    log_weight: Array


def _proposal(envelopes: Envelope, source: Source, row: Array) -> _Proposal:
    """Draw the coordinates in turn from tilted truncated normals. `row` picks each slot's envelope."""

    def step(k: Array, state: _Proposal) -> _Proposal:
        axis = Envelope(*(v[:, k][row] for v in envelopes))
        earlier = barrier(jnp.einsum("...j,j...->...", axis.coupling, state.z, precision="highest"))
        moved = earlier + (axis.tilt - axis.peak)
        at_peak = (axis.lower - axis.peak, axis.upper - axis.peak)
        a, b = (v - moved for v in at_peak)
        offset, free, from_upper = anchored(source.nested(k.astype(U32)), a, b, axis.width)
        offset += jnp.where(free, earlier + axis.tilt, 0)
        z = offset + (jnp.where(free, 0, jnp.where(from_upper, axis.upper, axis.lower)) - earlier)
        before = jnp.clip(0, *at_peak)
        now = jnp.clip(0, a, b)
        fall = jnp.where(
            before * now > 0,
            moved * (moved / 2 + (axis.mean - before)),
            (now - before) * (now + before) / 2 + axis.mean * moved,
        )
        return _Proposal(
            state.z.at[k].set(z),
            state.offsets.at[k].set(offset),
            state.anchors.at[k].set(jnp.where(free, 0, 1 + from_upper.astype(np.int8))),
            state.log_weight + (interval(a, b, axis.width)[0] - axis.log_mass - fall),
        )

    zeros = jnp.zeros((envelopes.lower.shape[1], *source.shape), source.dtype)
    return for_each(0, len(zeros), step, _Proposal(zeros, zeros, zeros.astype(np.int8), zeros[0]))


def _trial(envelopes: Envelope, source: Source, row: Array) -> Array:
    """One rejection trial. It returns the attempt's number if accepted, from which the vector is
    regenerated.
    """
    bar = -variates.exponential(source.fork("accept").bits(), source.dtype)
    accept = _proposal(envelopes, source, row).log_weight > bar
    return jnp.where(accept, jnp.asarray(source.attempt, source.dtype), np.nan)


def _kernel(source: Source, mean: Array, factor: Array, lower: Array, upper: Array) -> Array:
    """Draws by rejection from the minimax tilting of each set of parameters."""
    *batch, d = source.shape
    parameter_batch = jnp.broadcast_shapes(
        factor.shape[:-2], *(v.shape[:-1] for v in (mean, lower, upper))
    )
    box = lower - mean, upper - mean, upper - lower
    bounds = (jnp.broadcast_to(v, (*parameter_batch, d)).reshape(-1, d) for v in box)
    if not source.size:
        return jnp.zeros(source.shape, source.dtype)
    envelopes = jax.vmap(envelope)(
        jnp.broadcast_to(factor, (*parameter_batch, d, d)).reshape(-1, d, d), *bounds
    )
    row = lax.iota(np.int32, math.prod(parameter_batch)).reshape(parameter_batch)
    slots = source.with_shape(tuple(batch))
    trial = functools.partial(_trial, envelopes)
    with saving("memory"):
        attempt = refill(trial, slots, [row], max_attempts=_ATTEMPTS, low_acceptance=True)
    accepted = slots.at(slots.index, jnp.nan_to_num(attempt).astype(U32))
    offsets, anchors = (jnp.moveaxis(v, 0, -1) for v in _proposal(envelopes, accepted, row)[1:3])
    offsets, anchors = (
        jnp.take_along_axis(v, envelopes.places[row], -1)
        for v in (offsets * envelopes.scale[row], anchors)
    )
    x = jnp.where(anchors == 0, mean, jnp.where(anchors == 1, lower, upper)) + offsets
    return checks.mask_invalid((attempt >= 0)[..., None], jnp.clip(x, lower, upper))


_truncated = Sampler(
    _kernel,
    relation=(lambda _, a, b: a < b, "with a mean of {}, lower must be below upper, got {} and {}"),
    event_axes=1,
    matrix="cov",
    no_gradient="truncated_multivariate_normal",
    mean=FINITE,
    cov=FINITE,
    lower=LOWER,
    upper=UPPER,
)


@public_entry
def truncated_multivariate_normal(
    key: Array,
    mean: Numbers,
    cov: Numbers,
    lower: Numbers,
    upper: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw independent normal vectors, given that they lie in a box, however unlikely it is.

    By rejection from a minimax tilting (Botev 2017). The acceptance falls with the number of
    strongly correlated coordinates. A vector with no success in 16,384 proposals is NaN: `checkify`
    reports that, and an eager call warns. There is no gradient.

    Args:
        key: a JAX key.
        mean: the mean before truncation, along a last axis.
        cov: the covariance before truncation, positive definite, along the last two.
        lower: the lower bounds, which broadcast with `mean` and may be -inf.
        upper: the upper bounds, which may be inf.
        shape: the shape of the batch of vectors. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Vectors along a last axis.

    Example:
        >>> x = random.truncated_multivariate_normal(random.key(0), [0, 0], [[2, 1], [1, 2]], 9, jnp.inf)
        >>> bool((x > 9).all())
        True
    """
    given = {"mean": mean, "lower": lower, "upper": upper}
    mean, lower, upper = (checks.as_array(name, v) for name, v in given.items())
    cov = checks.as_array("cov", cov)
    dtype, working = float_dtypes(dtype, mean, cov)
    factor = factor_of("cov", cov, working, IF_SINGULAR)
    shapes = {"mean": mean.shape, "lower": lower.shape, "upper": upper.shape}
    whole = None if shape is None else (*checks.as_shape(shape), cov.shape[-1])
    whole = checks.broadcast_shape({**shapes, "the rows of cov": cov.shape[:-1]}, whole)
    if whole[-1] != cov.shape[-1]:
        raise ValueError(
            f"cov of shape {cov.shape} does not fit vectors of {whole[-1]} coordinates"
        )
    x = _truncated(key, whole, dtype, out_sharding, mean, factor, lower, upper)
    if not checks.is_traced(x) and (lost := jnp.isnan(x[..., 0])).any():
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            valid = jnp.isfinite(mean + jnp.sum(factor, -1)) & jnp.less(lower, upper)
            if count := int((lost & valid.all(-1)).sum()):
                warn(_CAPPED.format(count), RuntimeWarning)
    return x
