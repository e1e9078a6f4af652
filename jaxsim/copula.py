"""Copulas: distributions on the unit cube that say how the coordinates of a `joint` distribution
depend on each other.

Parameters may have batch axes, and draws are differentiable in them.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxsim import _checks as checks
from jaxsim._checks.ranges import DEGREES
from jaxsim._checks.types import Numbers
from jaxsim._joint.archimedean import Archimedean
from jaxsim._joint.clayton import Clayton
from jaxsim._joint.copula import Copula
from jaxsim._joint.elliptical import Gaussian, Student
from jaxsim._joint.frank import Frank
from jaxsim._joint.gumbel import Gumbel
from jaxsim._math.matrices import Factored, factored

__all__ = ["Copula", "clayton", "frank", "gaussian", "gumbel", "student"]


def _correlation(corr: Numbers, *others: Numbers) -> Factored:
    """A checked and factored correlation matrix. A single number stands for a 2 by 2 matrix."""
    matrix = checks.as_array("corr", corr)
    dtype = checks.working_dtype(
        checks.common_float(*(v for v in (corr, *others) if hasattr(v, "dtype")))
    )
    if matrix.ndim == 0:
        matrix = (np if isinstance(matrix, np.ndarray) else jnp).where(
            np.eye(2, dtype=bool), 1, matrix
        )
    return factored("corr", matrix, dtype, correlation=True)


def gaussian(corr: Numbers) -> Copula:
    """The dependence of a normal vector. Its coordinates are rarely extreme together.

    Args:
        corr: a positive definite correlation matrix, or for two coordinates one number.

    Returns:
        The copula.

    Example:
        >>> u = js.copula.gaussian(0.5).from_uniform([0.975, 0.5])
        >>> round(float(js.Normal().ppf(u[1])), 2)
        0.98
    """
    return Gaussian(_matrix=_correlation(corr))


def student(corr: Numbers, df: Numbers) -> Copula:
    """The dependence of a Student t vector, whose extremes come together in both tails.

    Args:
        corr: a positive definite correlation matrix, or for two coordinates one number.
        df: the degrees of freedom, above 0. With inf the copula is Gaussian.

    Returns:
        The copula.

    Example:
        >>> js.copula.student(jnp.eye(3), 4).event_shape
        (3,)
    """
    matrix = _correlation(corr, df)
    df = checks.parameter("df", df, DEGREES, matrix.lower.dtype)
    checks.broadcast_shape({"corr": matrix.lower.shape[:-2], "df": df.shape})
    return Student(_matrix=matrix, _df=df)


def _archimedean(family: type[Archimedean], theta: Numbers, dim: int) -> Copula:
    """A copula of this family, with its arguments checked."""
    dim = checks.as_count("dim", dim, 2)
    dtype = checks.working_dtype(checks.common_float(checks.as_array("theta", theta)))
    return family(_dim=dim, _theta=checks.parameter("theta", theta, family._range(dim), dtype))


def clayton(theta: Numbers, dim: int = 2) -> Copula:
    """Dependence that is strongest in the lower tail. Kendall's tau is theta / (theta + 2).

    Args:
        theta: above -1 / (dim - 1). At 0 the coordinates are independent.
        dim: the number of coordinates.

    Returns:
        The copula.

    Example:
        >>> u = js.copula.clayton(2).sample(random.key(0), 10**5)
        >>> round(float((u < 0.01).all(axis=1).mean()), 3)
        0.007
    """
    return _archimedean(Clayton, theta, dim)


def gumbel(theta: Numbers, dim: int = 2) -> Copula:
    """Dependence that is strongest in the upper tail. Kendall's tau is 1 - 1 / theta.

    Args:
        theta: at least 1, where the coordinates are independent.
        dim: the number of coordinates.

    Returns:
        The copula.

    Example:
        >>> round(float(js.copula.gumbel(2).prob([0.5, 0.5])), 3)
        1.516
    """
    return _archimedean(Gumbel, theta, dim)


def frank(theta: Numbers, dim: int = 2) -> Copula:
    """Dependence that fades in both tails.

    Args:
        theta: any finite number in two dimensions, and at least 0 in more. At 0 the coordinates are
            independent.
        dim: the number of coordinates.

    Returns:
        The copula.

    Example:
        >>> round(float(js.copula.frank(-5).prob([0.5, 0.5])), 3)
        1.474
    """
    return _archimedean(Frank, theta, dim)
