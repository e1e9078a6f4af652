"""`mixture`: from the user's components and weights to a law."""

from collections.abc import Sequence

from jaxsim import _checks as checks
from jaxsim._checks.arrays import as_weights
from jaxsim._checks.types import Numbers
from jaxsim._distributions.base import Distribution, as_distribution
from jaxsim._distributions.mixture import Mixture
from jaxsim._distributions.tabular import discrete
from jaxsim._distributions.vector_mixture import VectorMixture
from jaxsim._functions.foreign import SciPyLaw


def mixture(components: Sequence[Distribution | SciPyLaw], weights: Numbers) -> Distribution:
    """The law of a draw from `components[i]`, chosen in proportion to `weights[i]`.

    Components may be of any kind, and their batch shapes broadcast with the weights' leading
    axes. A draw costs one draw from every component. Quantiles bisect the CDF.

    Args:
        components: a list of distributions, all of numbers or all of vectors of one length.
        weights: a non-negative weight for each, along a last axis.

    Returns:
        The mixture, which is discrete if every component is.

    Example:
        >>> two = js.mixture([js.Normal(0, 1), js.Normal(20, 1)], [1, 3])
        >>> round(float(two.cdf(10)), 6)
        0.25
    """
    if isinstance(components, Distribution):
        raise TypeError("components must be a list of distributions")
    parts = tuple(as_distribution("each component", d, vectors=True) for d in components)
    choice = discrete(as_weights("weights", weights))
    if choice._cells != len(parts):
        raise ValueError(f"got {len(parts)} components but {choice._cells} weights")
    shapes = {f"component {i}": d.batch_shape for i, d in enumerate(parts)}
    checks.broadcast_shape({"weights": choice.batch_shape, **shapes})
    if len(events := {d.event_shape for d in parts}) > 1:
        raise ValueError(f"components must have one event_shape, got {sorted(events)}")
    return (VectorMixture if parts[0].event_shape else Mixture)(_components=parts, _choice=choice)
