"""What distributions of vectors share. Their hooks take points and levels with the coordinates on a
last axis.
"""

from typing import NoReturn, TypeVar

from jaxsim._jax.tracing import when_differentiated
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.hooks import Traits

T = TypeVar("T")


class Vector(Distribution):
    """A distribution whose `support` is the two corners of a box. Its `_quantile` is
    `from_uniform`.
    """

    @property
    def _bounded_axes(self) -> tuple[tuple[bool, bool], ...]:
        """`Traits.bounded` for each coordinate."""
        return ((True, True),) * self.event_shape[0]

    @property
    def _traits(self) -> Traits:
        lower, upper = zip(*self._bounded_axes, strict=True)
        return Traits.plain((any(lower), any(upper)))._replace(cdf=False)


def refuse_pathwise_derivative(what: str, tree: T) -> T:
    """Parameters in which a pathwise derivative is refused, since changing them makes a draw jump."""

    def refuse() -> NoReturn:
        raise TypeError(
            f"draws have no derivative in {what}; differentiate a mean with estimate, which uses "
            "the score, or wrap those parameters in jax.lax.stop_gradient"
        )

    return when_differentiated(refuse, tree)
