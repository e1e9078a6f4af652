"""Our distributions inside other libraries."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxsim._laws.protocol.distribution import Distribution, as_distribution

if TYPE_CHECKING:
    from numpyro.distributions import Distribution as NumPyroDistribution

__all__ = ["to_numpyro"]


def to_numpyro(dist: Distribution) -> NumPyroDistribution:
    """`dist` as a NumPyro distribution with the same support. It needs NumPyro, which is optional.

    Args:
        dist: any of our distributions.

    Returns:
        An object for `numpyro.sample`.

    Example:
        >>> float(js.interop.to_numpyro(js.Gamma(2)).support.lower_bound)
        0.0
    """
    try:
        from jaxsim._numpyro import FromJaxsim
    except ModuleNotFoundError:
        raise ImportError("to_numpyro needs NumPyro: pip install numpyro") from None
    return FromJaxsim(as_distribution("dist", dist, vectors=True))
