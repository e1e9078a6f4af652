"""Covariance and correlation matrices: their checks and their factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.types import Numbers
from jaxsim._jax.serialization import storable
from jaxsim._math.elementary import log, safe_sqrt

# With all its deviations under this, a covariance may be what is left of a larger one.
_SMALL = 0.1
# A variance below 0 may be the rounding of numbers of up to about this size.
_MOST_NOISE = 2**10
IF_SINGULAR = "leave out a coordinate that the others determine"
_NOT_COVARIANCE = "cov is not positive semi-definite, so no method can factor it: with each coordinate at its own scale, it has the eigenvalue {}"


def _rounding_tolerance(matrix: Array, precision: np.dtype) -> float:
    """The relative rounding error to allow in a sum over a row of this matrix."""
    return 8 * matrix.shape[-1] * float(np.finfo(precision).eps)


def symmetric(name: str, matrix: Array, precision: np.dtype) -> tuple[Array, Array]:
    """The matrix made exactly symmetric, and which ones nearly were. A NumPy matrix raises instead."""
    xp = jnp if isinstance(matrix, Array) else np
    valid = checks.FINITE.check(name, matrix).all(axis=(-2, -1))
    spread = _standard_deviations(matrix, precision)
    scale = spread[..., :, None] * spread[..., None, :]
    mirror = xp.swapaxes(matrix, -1, -2)
    left = _cancellation_error(spread, precision)[..., None, None]
    close = abs(matrix - mirror) <= _rounding_tolerance(matrix, precision) ** 0.5 * scale + left
    close = checks.require(close, f"{name} must be symmetric, got {{}} and {{}}", matrix, mirror)
    return (matrix + mirror) / 2, valid & close.all(axis=(-2, -1))


def cholesky(name: str, matrix: Array, if_singular: str) -> tuple[Array, Array]:
    """The lower triangular factor of a symmetric matrix, and which ones have it."""
    message = f"{name} is not positive definite: its least eigenvalue is {{}}. If it is singular, {if_singular}"
    if isinstance(matrix, Array):
        factor = jnp.linalg.cholesky(matrix)
        message = message.format("not above 0")
        return factor, checks.require(jnp.isfinite(factor).all(axis=(-2, -1)), message)
    try:
        return np.linalg.cholesky(matrix), np.True_
    except np.linalg.LinAlgError:
        raise ValueError(message.format(f"{np.linalg.eigvalsh(matrix).min():.6g}")) from None


def _eigen_root(values: Array, vectors: Array) -> Array:
    """The symmetric square root, from eigenvalues and eigenvectors. Negative eigenvalues count as 0."""
    xp = jnp if isinstance(values, Array) else np
    with jax.default_matmul_precision("highest"):
        return (vectors * xp.sqrt(xp.maximum(values, 0))[..., None, :]) @ vectors.mT


@jax.custom_jvp
def _device_root(matrix: Array) -> tuple[Array, Array]:
    """The symmetric root, whose derivative is finite at equal eigenvalues too, and those eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    return _eigen_root(values, vectors), values


@_device_root.defjvp
def _(given: tuple[Array], change: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = jnp.linalg.eigh(*given)
    roots = safe_sqrt(jnp.maximum(values, 0))
    sums = roots[..., None] + roots[..., None, :]
    with jax.default_matmul_precision("highest"):
        turned = (vectors.mT @ change[0] @ vectors) / jnp.where(sums > 0, sums, np.inf)
        return _device_root(*given), (vectors @ turned @ vectors.mT, jnp.zeros_like(values))


def _standard_deviations(cov: Array, precision: np.dtype) -> Array:
    """Each coordinate's standard deviation. If a variance of 0 or less shows that cancellation has
    left only rounding error, they are all given a floor.
    """
    xp = jnp if isinstance(cov, Array) else np
    cov = checks.without_derivative(cov)
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)
    cancelled = ((variances <= 0) & (cov != 0).any(-1)).any(-1, keepdims=True)
    largest = xp.maximum(variances.max(-1, keepdims=True), 0)
    slack = _rounding_tolerance(cov, precision)
    noise = xp.minimum(slack * largest, _MOST_NOISE * float(np.finfo(precision).eps))
    variances = xp.maximum(
        variances, xp.where(cancelled, noise / _eigenvalue_tolerance(cov, precision), 0)
    )
    return xp.sqrt(variances)


def _eigenvalue_tolerance(matrix: Array, precision: np.dtype) -> float:
    """The most negative ratio of the least eigenvalue to the largest that rounding can explain."""
    return _rounding_tolerance(matrix, precision) ** 0.5 / 4


def _cancellation_error(scales: Array, precision: np.dtype) -> Array:
    """The rounding error left in a posterior covariance by subtraction from a prior of about unit size."""
    xp = jnp if isinstance(scales, Array) else np
    return xp.minimum(32 * float(np.finfo(precision).eps), scales.max(-1) ** 2 / 20)


def scaled_root(cov: Array, precision: np.dtype) -> tuple[Array, Array]:
    """The factor that suits a singular matrix: the deviations times the symmetric root of the
    correlations. Unlike eigenvectors, it is the same on host and device."""
    xp = jnp if isinstance(cov, Array) else np
    scales = _standard_deviations(cov, precision)
    units = xp.where(scales > 0, scales, 1)
    correlations = cov / units[..., None] / units[..., None, :]
    # For a symmetric matrix this is its SVD too, and it shows the signs that an SVD hides.
    if xp is jnp:
        factor, values = _device_root(correlations)
    else:
        values, vectors = xp.linalg.eigh(correlations)
        factor = _eigen_root(values, vectors)
    least = values[..., 0]
    # What the variances gain when the eigenvalues below 0 are left out.
    gain = ((factor * factor).sum(-1) - xp.diagonal(correlations, axis1=-2, axis2=-1)) * units**2
    rounding = (scales.max(-1) < _SMALL) & (gain.max(-1) <= _cancellation_error(scales, precision))
    holds = (least >= -_eigenvalue_tolerance(cov, precision) * values[..., -1]) | rounding
    return scales[..., None] * factor, checks.require(holds, _NOT_COVARIANCE, least)


@storable
class Factored(NamedTuple):
    """The Cholesky factor of a positive definite matrix, and its inverse. An invalid matrix has the
    identity.
    """

    lower: Array
    inverse: Array  # of `lower`
    valid: Array

    @property
    def whole(self) -> Array:
        """The matrix itself."""
        return jnp.matmul(self.lower, self.lower.mT, precision="highest")

    @property
    def log_volume(self) -> Array:
        """Half the log determinant."""
        return log(jnp.diagonal(self.lower, axis1=-2, axis2=-1)).sum(-1)


def factored(name: str, given: Numbers, dtype: np.dtype, *, correlation: bool = False) -> Factored:
    """Check and factor a matrix: in float64 on the host, so that nearly singular ones keep their digits."""
    matrix = checks.to_host(checks.as_array(name, given))
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    xp = jnp if isinstance(matrix, Array) else np
    precision = np.dtype(np.float32) if matrix.dtype == np.float32 else dtype
    with jax.numpy_rank_promotion("allow"):
        matrix, valid = symmetric(
            name, matrix.astype(dtype if xp is jnp else np.float64), precision
        )
        if correlation:
            diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
            message = f"{name} must have 1 on its diagonal, got {{}}; divide a covariance by the standard deviations"
            valid &= checks.require(abs(diagonal - 1) <= 1e-5, message, diagonal).all(-1)
            matrix = matrix / xp.sqrt(diagonal[..., :, None] * diagonal[..., None, :])
        lower, definite = cholesky(name, matrix, IF_SINGULAR)
        pivots = xp.diagonal(lower, axis1=-2, axis2=-1) ** 2 / xp.diagonal(
            matrix, axis1=-2, axis2=-1
        )
        message = f"{name} is singular: its least eigenvalue is 0 to rounding; {IF_SINGULAR}"
        definite &= checks.require(~(pivots <= 2 * np.finfo(matrix.dtype).eps), message).all(-1)
        valid = valid & definite
        identity = np.eye(matrix.shape[-1], dtype=matrix.dtype)
        if xp is np:
            inverse = jnp.asarray(np.tril(np.linalg.inv(lower)), dtype)
        else:
            lower = jnp.where(valid[..., None, None], lower, identity)
            inverse = jax.lax.linalg.triangular_solve(
                lower, jnp.broadcast_to(identity, lower.shape), left_side=True, lower=True
            )
    return Factored(jnp.asarray(lower, dtype), inverse, jnp.asarray(valid))
