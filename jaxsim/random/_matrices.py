"""Random covariance and correlation matrices, both from Bartlett's triangular factor."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import FINITE, POSITIVE
from jaxsim._checks.types import DType, Numbers, Shape, Sharding
from jaxsim._core import standard, vectors
from jaxsim._core.bits import Source
from jaxsim._jax.debugging import public_entry
from jaxsim._math.elementary import exp
from jaxsim._math.matrices import IF_SINGULAR
from jaxsim.random._arguments import float_dtypes
from jaxsim.random._factors import factor_of
from jaxsim.random._gamma_kernel import from_gammas
from jaxsim.random._sampler import Sampler


def _bartlett(source: Source, last: Array) -> Array:
    """Normals below the diagonal, and on it the roots of chi-squares with one degree of freedom
    fewer in each row, down to `2 * last`.
    """
    *batch, d, _ = source.shape
    shapes = last + jnp.expand_dims(
        np.arange(d - 1, -1, -1, dtype=source.dtype) / 2, (*range(len(batch)), -1)
    )
    roots = from_gammas(
        source.with_shape((*batch, d, 1)),
        [shapes],
        lambda g: 2**0.5 * exp(g.log / 2),
        from_values=lambda g: jnp.sqrt(2 * g),
    )
    return vectors.lower_triangular(standard.normal(source), roots)


def _wishart_kernel(source: Source, factor: Array, excess: Array) -> Array:
    """(F L)(F L)^T, for the scale's factor F and Bartlett's factor L. `excess` is df - (dim - 1)."""
    return vectors.gram_of_product(factor, _bartlett(source, excess / 2))


def _lkj_kernel(source: Source, concentration: Array) -> Array:
    """Rows of unit length, which is the onion method (Lewandowski, Kurowicka and Joe 2009)."""
    lower = _bartlett(source, concentration)
    d = source.shape[-1]
    diagonal = jnp.expand_dims(np.eye(d, dtype=bool), range(lower.ndim - 2))
    corner = diagonal & (lax.broadcasted_iota(np.int32, lower.shape, lower.ndim - 1) == 0)
    lower = vectors.unit_rows(jnp.where(corner, 1, lower))
    return jnp.where(diagonal, jnp.maximum(lower, np.finfo(lower.dtype).tiny), lower)


_wishart = Sampler(_wishart_kernel, event_axes=2, scale=FINITE, **{"df - (dim - 1)": POSITIVE})  # type: ignore[arg-type]
_lkj = Sampler(_lkj_kernel, event_axes=2, concentration=POSITIVE)


@public_entry
def wishart(
    key: Array,
    df: Numbers,
    scale: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw matrices from the Wishart distribution, whose mean is `df * scale`.

    By Bartlett's decomposition. Draws are differentiable in both parameters. With df near dim - 1
    they are often singular to rounding.

    Args:
        key: a JAX key.
        df: the degrees of freedom, any real number above dim - 1.
        scale: a positive definite matrix of dim by dim, along the last two axes.
        shape: the shape of the batch of matrices. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Symmetric matrices along the last two axes.

    Example:
        >>> random.wishart(random.key(0), 3, [[2, 1], [1, 2]], (10**5,)).mean(0).round().tolist()
        [[6.0, 3.0], [3.0, 6.0]]
    """
    df, scale = checks.as_array("df", df), checks.as_array("scale", scale)
    dtype, working = float_dtypes(dtype, df, scale)
    factor = factor_of("scale", scale, working, IF_SINGULAR)
    batch = checks.broadcast_shape({"df": df.shape, "scale": scale.shape[:-2]}, shape)
    excess = df.astype(working if isinstance(df, Array) else np.float64) - (scale.shape[-1] - 1)
    shape = batch + scale.shape[-2:]
    return _wishart(key, shape, dtype, out_sharding, factor, excess[..., None, None])


def lkj_cholesky(
    key: Array,
    dim: int,
    concentration: Numbers,
    shape: Shape | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the Cholesky factors of correlation matrices C with a density in proportion to
    `det(C) ** (concentration - 1)`.

    Draws are differentiable in the concentration. A diagonal entry is never below the least normal
    float.

    Args:
        key: a JAX key.
        dim: the size of the matrices, at least 1.
        concentration: above 0. At 1 all correlation matrices are equally likely.
        shape: the shape of the batch of matrices. By default, that of the parameters.
        dtype: the dtype of the draws.
        out_sharding: how to shard the draws over devices.

    Returns:
        Lower triangular matrices with rows of unit length, along the last two axes.

    Example:
        >>> round(float(random.lkj_cholesky(random.key(0), 3, 1, (10**5,))[:, 2, 0].std()), 2)
        0.5
    """
    dim = checks.as_count("dim", dim, 1)
    eta = checks.as_array("concentration", concentration)
    shape = (*checks.broadcast_shape({"concentration": eta.shape}, shape), dim, dim)
    return _lkj(key, shape, dtype, out_sharding, eta[..., None, None])
