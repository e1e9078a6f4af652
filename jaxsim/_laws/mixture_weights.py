"""The score-function estimator for the weights of a continuous mixture.

A mixture's own draws move with its weights as its quantile does. That derivative is biased if there
is a gap between the components, and has an enormous variance if the density there is merely small.
So an estimate detaches the weights from the draws, and uses the score of the density in them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.types import PyTree
from jaxsim._laws.derived.clip import Clipped
from jaxsim._laws.derived.mixture import Mixture
from jaxsim._laws.protocol.distribution import Distribution


def _is_scalar_mixture(node: object) -> bool:
    return type(node) is Mixture


def holds_a_mixture(law: Distribution) -> bool:
    """Whether it is a scalar mixture, or is built from one."""
    return any(map(_is_scalar_mixture, jax.tree.leaves(law, is_leaf=_is_scalar_mixture)))


def _detached(tree: PyTree, *, weights: bool) -> PyTree:
    """With no derivative in any mixture's weights, or else with none in anything but those."""

    def unless(keep: bool, part: PyTree) -> PyTree:
        return part if keep else checks.without_derivative(part)

    def visit(node: PyTree) -> PyTree:
        if not _is_scalar_mixture(node):
            return unless(weights, node)
        return node._replace(
            _choice=unless(not weights, node._choice),
            _components=_detached(node._components, weights=weights),
        )

    return jax.tree.map(visit, tree, is_leaf=_is_scalar_mixture)


def without_weights(law: Distribution) -> Distribution:
    """The distribution, with no derivative in the weights of its mixtures."""
    return _detached(law, weights=True)


def draws_with_score(
    law: Distribution, draw: Callable[[Distribution], Array]
) -> tuple[Array, Array]:
    """`draw` with the weights detached, and the log probability whose derivative is their score.

    The distribution must have a density, or be a `clip` of one that has.
    """
    x = draw(without_weights(law))
    scored = _detached(law, weights=False)
    point = lax.stop_gradient(x)
    if isinstance(scored, Clipped):
        base = scored._base
        lower, upper = (jnp.broadcast_to(end, x.shape) for end in scored.support)
        on_lower = jnp.where(point <= lower, base.log_cdf(point), base.log_prob(point))
        logs = jnp.where(point >= upper, base.log_sf(point), on_lower)
    else:
        logs = scored.log_prob(point)
    return x, jnp.where(jnp.isfinite(logs), logs, 0)  # x may have rounded onto a pole
