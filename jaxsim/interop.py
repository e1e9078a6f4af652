"""Our distributions inside other libraries."""

import functools
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jaxsim._distributions.base import Distribution, as_distribution

if TYPE_CHECKING:
    from numpyro.distributions import Distribution as NumPyroDistribution

__all__ = ["to_numpyro"]


def _constraint(dist: Distribution) -> Any:
    from numpyro.distributions import constraints

    lower, upper = dist.support
    if jnp.issubdtype(dist.dtype, jnp.integer):
        if dist._bounded == (True, False):
            return constraints.integer_greater_than(lower)
        return constraints.integer_interval(lower, upper)
    return {
        (True, True): lambda: constraints.interval(lower, upper),
        (True, False): lambda: constraints.greater_than_eq(lower),
        (False, True): lambda: constraints.less_than_eq(upper),
        (False, False): lambda: constraints.real,
    }[dist._bounded]()


@functools.cache
def _wrapper() -> Any:
    try:
        from numpyro import distributions
    except ImportError:
        raise ImportError("to_numpyro needs NumPyro: pip install numpyro") from None

    class FromJaxsim(distributions.Distribution):
        pytree_data_fields = ("source",)

        def __init__(self, source: Distribution) -> None:
            self.source = source
            super().__init__(source.batch_shape)

        @property
        def support(self) -> Any:
            return _constraint(self.source)

        @property
        def is_discrete(self) -> bool:
            return self.source.is_discrete

        def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
            return self.source.sample(key, sample_shape)

        def log_prob(self, value: Any, intermediates: Any = None) -> Array:
            return self.source.log_prob(value)

        def cdf(self, value: Any) -> Array:
            return self.source.cdf(value)

        def icdf(self, q: Any) -> Array:
            return self.source.ppf(q)

    return FromJaxsim


def to_numpyro(dist: Distribution) -> "NumPyroDistribution":
    """`dist` as a NumPyro distribution with the same support. It needs NumPyro, which is optional.

    Args:
        dist: any of our distributions.

    Returns:
        An object for `numpyro.sample`.

    Example:
        >>> float(js.interop.to_numpyro(js.Gamma(2)).support.lower_bound)
        0.0
    """
    return _wrapper()(as_distribution("dist", dist))
