"""Draws as functions of standard normals, and the ways in which such a function may jump."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._laws import mixture_weights, scores
from jaxsim._laws.convolution.tabulated import Tabulated
from jaxsim._laws.data.grids import Multilinear
from jaxsim._laws.data.piecewise import Piecewise, gaps_among
from jaxsim._laws.derived.affine import Affine
from jaxsim._laws.derived.clip import Clipped
from jaxsim._laws.derived.compound import Compound
from jaxsim._laws.derived.folded import Folded
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.derived.mixture import Mixture, VectorMixture
from jaxsim._laws.derived.order_statistic import OrderStatistic
from jaxsim._laws.derived.power import Powered
from jaxsim._laws.derived.truncate import Truncated
from jaxsim._laws.named.normal import level_of_z
from jaxsim._laws.named.parametric import Parametric
from jaxsim._laws.protocol.distribution import Distribution, all_components, components, invert
from jaxsim._laws.scores import checked_draws
from jaxsim._math.elementary import clamp, only_derivative


def is_continuous(law: Distribution) -> bool:
    """Whether its draws may fill a range."""
    sums = (part for part in all_components(law) if isinstance(part, Compound))
    return not (law.is_discrete or any(part._severity.is_discrete for part in sums))


def has_quantiles(law: Distribution) -> bool:
    """Whether its quantiles are at hand. Those of a sum or product are, once it has its table."""
    if isinstance(law, Tabulated):
        return law._table is not None
    return all(map(has_quantiles, components(law)))


def has_reverse_mode_only(law: Distribution) -> bool:
    """Whether its draws may have a custom VJP, as a compound's have."""
    return any(isinstance(part, Compound) for part in all_components(law))


def has_gaps(law: Distribution) -> Array:
    """Whether its quantile function is known to jump."""
    return jnp.any(law._traits.gaps())


def is_named(law: Distribution) -> bool:
    """Whether it is a named family, whose quantile function is continuous if its density is."""
    return isinstance(law, Parametric)


def holds_only_parameters(law: Distribution) -> bool:
    """Whether each leaf may be changed alone. That is not so for the fields of a table."""
    plain = Parametric | Affine | Clipped | Truncated | OrderStatistic | Powered | Folded
    return all(
        isinstance(part, plain) or (isinstance(part, Tabulated) and part._table is None)
        for part in all_components(law)
    )


@functools.singledispatch
def draws_follow_quantiles(law: Distribution) -> bool:
    """Whether its own parameters move a draw as they move its quantile, leaving out components."""
    # Here a draw takes the score of its component, and a quantile moves with the weights.
    by_score = (
        (type(law) is Mixture or isinstance(law, Mapped | Clipped))
        and mixture_weights.holds_a_mixture(law)
        and law._traits.atoms
        and not (law.is_discrete or scores.scores_weights(law))
    )
    return not (by_score or isinstance(law, Multilinear | Tabulated | Folded))


def normals_shape(law: Distribution) -> tuple[int, ...]:
    """A mixture of vectors has one more for its choice, or else small moves would keep changing that."""
    if isinstance(law, VectorMixture):
        return (*law.batch_shape, law.event_shape[0] + 1)
    return law.batch_shape + law.event_shape


def from_normals(law: Distribution, z: Array) -> Array:
    """The draws that standard normals give, with the derivative that the score leaves out."""
    z = z.astype(law._float)
    if hasattr(law, "_at_z"):  # a function of normals, which needs no tail in between
        return checked_draws(law, lambda safe: (safe._at_z(z), None))[0]  # type: ignore[attr-defined]
    if isinstance(law, VectorMixture):
        chosen = from_normals(lax.stop_gradient(law._choice), z[..., 0])
        x = law._chosen(chosen, lambda part: from_normals(part, z[..., 1:]).astype(law.dtype))
        return checked_draws(law, lambda _: (x, None))[0]
    if scores.scores_weights(law):
        return invert(mixture_weights.without_weights(law), level_of_z(z), False)
    if law.event_shape and scores.has_score(law):
        return scores.quantile_with_score(law, level_of_z(z))[0]
    x = invert(law, level_of_z(z), False)
    if not is_named(law) or law.is_discrete or not law._traits.bounded[1]:
        return x
    # Like a draw, it stays off the upper end, where a function such as a quantile may be infinite.
    lower, upper = lax.stop_gradient(law.support)
    with jax.numpy_rank_promotion("allow"):
        return clamp(x, lower, jnp.nextafter(upper, lower))


def unclipped(law: Distribution) -> Distribution:
    """A continuous distribution without its outer `clip`s."""
    return unclipped(law._base) if isinstance(law, Clipped) and is_continuous(law) else law


def clipped_as(law: Distribution, x: Array) -> Array:
    """From draws of `unclipped(law)` to draws of the distribution."""
    is_clipped = isinstance(law, Clipped) and is_continuous(law)
    return law._clipped(clipped_as(law._base, x)) if is_clipped else x  # type: ignore[attr-defined]


def _across_gaps(empty: Array, below: Array, above: Array) -> Array:
    """0, with a NaN derivative in the cumulative masses at any empty cell that has mass on both sides."""
    poison = jnp.where(gaps_among(empty, below, above), np.nan, 0).astype(below.dtype)
    return only_derivative((below * poison).sum())


def gap_marker(law: Distribution) -> Array:
    """0, with a NaN derivative in any parameter that moves mass across an empty cell."""
    total = jnp.zeros((), checks.default_float())
    if isinstance(law, Piecewise):
        cells = law._cells
        markers = [_across_gaps(cells._log_p == -np.inf, cells._below, cells._above)]
    elif isinstance(law, Multilinear):
        markers = []
        for axis in law._axes:
            below, above, heights = (
                v.reshape(-1, axis.edges.size) for v in (axis.below, axis.above, axis.heights)
            )
            empty = heights[:, :-1] + heights[:, 1:] == 0
            markers.append(_across_gaps(empty, below[:, 1:], above[:, 1:]))
    elif isinstance(law, Tabulated) and law._table and law._table.cells:
        poison = jnp.where(law._has_gap(), np.nan, 0).astype(law._float)
        markers = [only_derivative((law._table.cells.below * poison).sum())]
    else:
        markers = list(map(gap_marker, components(law)))
    return sum((v.astype(total.dtype) for v in markers), total)
