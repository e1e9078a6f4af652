"""The multivariate normal law in a box."""

import functools
import math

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
from jaxsim._core.refill import refill
from jaxsim._core.words import U32
from jaxsim._jax.control import for_each
from jaxsim._jax.debugging import entry
from jaxsim._jax.storing import stored
from jaxsim.random._arguments import float_dtypes
from jaxsim.random._factors import factor_of
from jaxsim.random._sampler import Sampler
from jaxsim.random._tilting import Envelope, envelope
from jaxsim.random._truncated_normal import LOWER, UPPER, between_bounds, interval

_ATTEMPTS = 2**14
_CAPPED = (
    f"{{}} draws are NaN, since none of their {_ATTEMPTS} proposals was accepted; the box has too many "
    "strongly tied coordinates for independent draws, so use a Gibbs sampler"
)


def _proposal(envelopes: Envelope, source: Source, row: Array) -> tuple[Array, Array]:
    """The coordinates along a first axis, over their scales, and the log of their weight."""
    d = envelopes.lower.shape[1]

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, x, log_weight = state
        own = Envelope(*(v[:, k][row] for v in envelopes))
        earlier = stored(jnp.einsum("...j,j...->...", own.coupling, z, precision="highest"))
        shift = earlier + own.tilt
        a, b = own.lower - shift, own.upper - shift
        fresh = own.tilt + between_bounds(source.nested(k.astype(U32)), a, b, source.dtype)
        gain = (
            interval(a, b, own.upper - own.lower)[0] - own.log_mass - own.mean * (shift - own.peak)
        )
        return z.at[k].set(fresh), x.at[k].set(fresh + earlier), log_weight + gain

    zeros = jnp.zeros((d, *source.shape), source.dtype)
    return for_each(0, d, step, (zeros, zeros, zeros[0]))[1:]


def _trial(envelopes: Envelope, source: Source, row: Array) -> Array:
    """The attempt's own number if it is accepted, from which the vector is made again."""
    bar = -variates.exponential(source.fork("accept").bits(), source.dtype)
    accept = _proposal(envelopes, source, row)[1] > bar
    return jnp.where(accept, jnp.asarray(source.attempt, source.dtype), np.nan)


def _kernel(source: Source, mean: Array, factor: Array, lower: Array, upper: Array) -> Array:
    *batch, d = source.shape
    own = jnp.broadcast_shapes(factor.shape[:-2], *(v.shape[:-1] for v in (mean, lower, upper)))
    bounds = (jnp.broadcast_to(v - mean, (*own, d)).reshape(-1, d) for v in (lower, upper))
    if not source.size:
        return jnp.zeros(source.shape, source.dtype)
    envelopes = jax.vmap(envelope)(
        jnp.broadcast_to(factor, (*own, d, d)).reshape(-1, d, d), *bounds
    )
    row = lax.iota(np.int32, math.prod(own)).reshape(own)
    slots = source.with_shape(tuple(batch))._replace(lean=True)
    trial = functools.partial(_trial, envelopes)
    attempt = refill(trial, slots, [row], max_attempts=_ATTEMPTS, low_acceptance=True)
    accepted = slots.at(slots.index, jnp.nan_to_num(attempt).astype(U32))
    x = jnp.moveaxis(_proposal(envelopes, accepted, row)[0], 0, -1) * envelopes.scale[row]
    x = mean + jnp.take_along_axis(x, envelopes.places[row], -1)
    return checks.mark((attempt >= 0)[..., None], jnp.clip(x, lower, upper))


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


@entry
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

    By rejection from a minimax tilting (Botev 2017). The acceptance falls with the number of strongly
    tied coordinates. A vector with no success in 16,384 proposals is NaN: `checkify` reports that,
    and an eager call warns. There is no gradient.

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
    factor = factor_of("cov", cov, working, "leave out a coordinate that the others determine")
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
            sound = jnp.isfinite(mean + jnp.sum(factor, -1)) & jnp.less(lower, upper)
            if count := int((lost & sound.all(-1)).sum()):
                warn(_CAPPED.format(count), RuntimeWarning)
    return x
