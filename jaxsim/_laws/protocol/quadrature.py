"""Expectations by adaptive Gauss-Lobatto quadrature over a distribution's quantiles.

The variable of integration, called the *depth* here, is t = ∓log(2p) for the nearer tail's
probability p, negative in the lower tail. In t the integrand of a power tail is an exponential. Its
rate tells whether the expectation exists, and how much lies beyond the last node.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._jax.control import any_across_batch, counted_loop
from jaxsim._jax.fusion import jit_unfused
from jaxsim._laws.protocol.extended import quantile, tails
from jaxsim._laws.protocol.hooks import Hooks, neg_log_prob_limits
from jaxsim._laws.protocol.integrand import Integrand, column, combined_error, nan_if_inaccurate
from jaxsim._laws.protocol.tail_prob import Pair, TailProb, max_neg_log_prob
from jaxsim._math.elementary import log, only_derivative, with_derivative_of
from jaxsim._math.implicit import implicit_reparam

# Lobatto's five nodes on [0, 1] with their weights, and what Simpson's weights add to those.
_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_TO_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6 - _WEIGHTS
# Panels on each side at first. Each round then cuts this many of the worst into four.
_PANELS, _ROUNDS, _WORST = 96, 12, 24
# A tail that is not spent at the usual depth is followed this many times as far, in these panels.
_FURTHER, _FAR_PANELS = 2.5, 24
# From this depth, a tail that overflows is extrapolated.
_LEAST_REACH = 10.0
# A tail's rate is measured over this last share of its depth. One below this does not converge.
_BASELINE, _SLOWEST_RATE = 0.2, 2e-3
# A growing term whose rate rises by this much from one baseline to the next may yet turn.
_TURNING = 0.05
# What rounding hides of a pole is taken as up to this many of the panels beside it.
_POLE_PANELS = 10
# In a panel this narrow, a change of the values at this many times their usual rate is a jump.
_JUMP_WIDTH, _JUMP_RATE = 1e-3, 100.0
# Depths far beyond the nodes, at which the values' growth is looked at. Their log accelerates if
# its rate rises by this factor from one to the next, once it is above this.
_PROBES = 8 * 1.2 ** np.arange(44)
_ACCELERATING = 1.005
_LOG_LARGE = 10.0


class _Nodes(NamedTuple):
    """What is found at some depths. All but the quantiles have the values' last axis."""

    x: Array
    roots: Array
    terms: Array  # the values times the probability
    lost: Array  # where x has rounded onto a pole at an end, and its value is taken as 0


_quantile = jit_unfused(quantile)


def _quantile_jvp(
    _: Array, given: tuple[Hooks, TailProb], changes: tuple[Hooks, TailProb]
) -> Array:
    return jax.jvp(_quantile, given, changes)[1]


def _integrand_at(law: Hooks, values: Integrand, level: TailProb, x: Array) -> _Nodes:
    """The integrand at the quantiles x of these tail probabilities."""
    roots = values.root(x)
    lost = jnp.zeros(roots.shape, bool)
    if not law._traits.atoms:
        lower, upper = (end.astype(x.dtype) for end in law.support)
        lost = (jnp.isfinite(x) & ((x == lower) | (x == upper)))[..., None] & jnp.isinf(roots)
    roots = jnp.where(lost, 0, roots)
    half = jnp.exp(level.log_p / (2 * values.power))[..., None]  # the whole may underflow
    return _Nodes(x, roots, (roots * half * half) ** values.power, lost)


def _nodes(edges: Array) -> Array:
    """The depths of each panel's nodes, along a new first axis."""
    return edges[None, :-1] + column(_NODES, edges) * jnp.diff(edges, axis=0)[None]


def _levels(edges: Array) -> TailProb:
    """The tail probabilities at each panel's nodes, and then at three depths near each end, along
    one axis.
    """
    ends = jnp.stack([edges[0], edges[-1]])
    outer = ends[None] * column(1 - _BASELINE * np.array([2, 1, 0]), ends)
    depths = [v.reshape(-1, *edges.shape[1:]) for v in (_nodes(edges), outer)]
    return TailProb.from_signed_log(jnp.concatenate(depths))


def _on_panels(law: Hooks, values: Integrand, level: TailProb, x: Array) -> tuple[_Nodes, Array]:
    """From the quantiles at `_levels`: what is found at each panel's nodes, and the outer terms."""
    found = _integrand_at(law, values, level, x)
    far = found.terms[-6:].reshape(3, 2, *found.terms.shape[1:])
    return jax.tree.map(lambda v: v[:-6].reshape(len(_NODES), -1, *v.shape[1:]), found), far


def _panels(rule: np.ndarray, edges: Array, terms: Array) -> Array:
    """Apply a rule's weights in each panel."""
    weights = (column(rule, edges) * jnp.diff(edges, axis=0)[None])[..., None]
    return jnp.where(weights != 0, weights * terms, 0).sum(axis=0)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _negligible(scale: Array) -> Array:
    """The size below which a term cannot change a sum of this scale."""
    return float(np.finfo(scale.dtype).eps) * 1e-3 * scale


def _reach(depth: Array, found: _Nodes, scale: Array) -> Array:
    """The depth to which one tail is integrated: until its terms are negligible, or overflow. The
    other tail's depths are negative.
    """
    usual = max_neg_log_prob(depth.dtype)
    over_nodes = (0, 1)
    finite = jnp.isfinite(found.x) & jnp.isfinite(found.roots).all(-1)
    size = jnp.maximum(abs(_finite(found.x).astype(depth.dtype)), abs(_finite(found.roots)).max(-1))
    huge = ((size > float(np.finfo(depth.dtype).max) ** 0.5) & (depth > 0)).any(over_nodes)
    first_failed = jnp.where(~finite & (depth > 0), depth, np.inf).min(over_nodes)
    last_sound = jnp.where(depth < first_failed, depth, 0).max(over_nodes)
    overflows = last_sound > jnp.where(huge, _LEAST_REACH, usual)
    counts = (abs(found.terms) > _negligible(scale)).any(-1) & finite & (depth > 0.95 * usual)
    wanted = jnp.where(counts.any(over_nodes), np.inf, usual).astype(depth.dtype)
    return jnp.where(overflows, jnp.minimum(last_sound, wanted), usual)


def _first_edges(law: Hooks) -> Array:
    """The first panels: graded towards the median, and ending where quantiles can no longer be trusted."""
    blank = jnp.zeros(law.batch_shape, law._float)
    usual = max_neg_log_prob(law._float)

    def side(trusted: Array) -> Array:
        trusted = trusted + blank - math.log(2)
        near = jnp.minimum(trusted, usual) * column(np.linspace(0, 1, _PANELS + 1)[1:] ** 3, blank)
        far = usual * np.linspace(1, _FURTHER, _FAR_PANELS + 1)[1:]
        return jnp.concatenate([near, jnp.minimum(trusted, column(far, blank))])

    lower, upper = map(side, neg_log_prob_limits(law))
    return jnp.concatenate([-lower[::-1], blank[None], upper])


def _outgrows_every_power(values: Integrand, x: Array) -> Array:
    """From the quantiles at `_PROBES`: whether the values overflow in a tail, and until then grow
    ever faster than a power of its probability. The mean is then infinite, as for exp(StudentT)."""
    roots = values.root(x)
    x = x.reshape(2, len(_PROBES), *x.shape[1:])
    logs = jnp.log(abs(lax.stop_gradient(roots.reshape(2, -1, *roots.shape[1:]))))
    rates = jnp.diff(logs, axis=1) / column(np.diff(_PROBES), logs[0, 0])
    overflows = (jnp.isfinite(x)[..., None] & (logs == np.inf))[:, 3:] & jnp.isfinite(logs[:, 2:-1])
    rising = (rates[:, 1:-1] > _ACCELERATING * rates[:, :-2]) & (rates[:, :-2] > 0)
    return (overflows & rising & (logs[:, 2:-1] > _LOG_LARGE)).any(axis=(0, 1))


def _refined(law: Hooks, values: Integrand) -> tuple[Array, Array, Array]:
    """The edges of panels, with more where the values bend or jump; the quantiles at their
    `_levels`; and those at `_PROBES` in each tail.

    Unused edges repeat the last. The final round only finds the quantiles, so that the program
    holds one copy of the quantile function.
    """
    edges = _first_edges(law)
    used = len(edges)
    tolerance = 4 * float(np.finfo(edges.dtype).eps)
    lower, upper = (
        jnp.minimum(column(_PROBES, edges[0]), v + 0 * edges[:1]) for v in neg_log_prob_limits(law)
    )
    probes = TailProb.from_signed_log(jnp.concatenate([-lower, upper]))
    extra = len(probes.p)

    def quantiles(edges: Array) -> Array:
        return _quantile(law, jax.tree.map(lambda *v: jnp.concatenate(v), _levels(edges), probes))

    def step(
        state: tuple[Array, Array, Array], count: Array
    ) -> tuple[tuple[Array, Array, Array], Array]:
        edges, _, refining = state
        t = _nodes(edges)
        level = _levels(edges)
        x = quantiles(edges)
        found = lax.stop_gradient(_on_panels(law, values, level, x[:-extra])[0])
        terms = _finite(found.terms)
        scale = _panels(_WEIGHTS, edges, abs(terms)).sum(axis=0)
        error = (abs(_panels(_TO_SIMPSON, edges, terms)) / jnp.where(scale > 0, scale, 1)).sum(-1)
        worst = jnp.moveaxis(lax.top_k(jnp.moveaxis(error, 0, -1), _WORST)[1], -1, 0)
        left, right = (jnp.take_along_axis(edges, worst + i, 0) for i in (0, 1))
        new = jnp.concatenate([left + share * (right - left) for share in (0.25, 0.5, 0.75)])
        start = used + count.astype(np.int32) * len(new)
        finer = jnp.sort(lax.dynamic_update_slice_in_dim(edges, new, start, 0), 0)
        held = jnp.clip(finer, -_reach(-t, found, scale), _reach(t, found, scale))
        edges = jnp.where(refining, jnp.where(count == 0, held, finer), edges)
        return (
            edges,
            x,
            any_across_batch(error > tolerance) & refining & (count + 1 < _ROUNDS),
        ), refining

    spare = jnp.broadcast_to(edges[-1], (3 * _WORST * _ROUNDS, *edges.shape[1:]))
    edges = jnp.concatenate([edges, spare])
    blank = jax.eval_shape(quantiles, edges)
    start = edges, jnp.zeros(blank.shape, blank.dtype), jnp.ones((), bool)
    edges, x = lax.stop_gradient(counted_loop(step, start, _ROUNDS + 1)[0][:2])
    return edges, x[:-extra], x[-extra:]


def _rate(inner: Array, outer: Array, distance: ArrayLike) -> Pair:
    """The exponential decay rate between two terms this far apart, and whether it is defined."""
    some = (outer != 0) & (inner != 0) & jnp.isfinite(inner) & jnp.isfinite(outer)
    fall = log(abs(jnp.where(some, inner, 2))) - log(abs(jnp.where(some, outer, 1)))
    return fall / distance, some


def exponential_tail(inner: Array, outer: Array, distance: ArrayLike) -> Array:
    """The integral past `outer` of a term that is `inner` this far before, and falls exponentially."""
    rate, some = _rate(inner, outer, distance)
    rest = jnp.where(some, outer, 0) / jnp.where(rate > _SLOWEST_RATE, rate, 1)
    endless = (some & (rate <= _SLOWEST_RATE)) | jnp.isinf(outer)
    return jnp.where(endless, jnp.where(outer > 0, np.inf, -np.inf), rest)


def _remainder(terms: Array, distance: Array, scale: Array) -> Pair:
    """The extrapolated integral beyond both ends, from three terms this far apart at each, and its error."""
    # Past a finite end the term falls with the probability alone, unless the values have a pole.
    counts = jnp.isinf(terms[2]) | (abs(terms[2]) > _negligible(scale))
    rest = jnp.where(counts, exponential_tail(terms[1], terms[2], distance), 0)
    (earlier, later), told = _rate(terms[:2], terms[1:], distance)
    error = jnp.where(
        jnp.isinf(rest),
        jnp.where(later - earlier > _TURNING, np.inf, 0),
        abs(rest) * jnp.minimum(abs(1 - earlier / later), 1),
    )
    return rest.sum(axis=0), jnp.where(counts & told.all(axis=0), error, 0).sum(axis=0)


def _survival_jvp(_: Array, given: tuple[Hooks, Array], changes: tuple[Hooks, Array]) -> Array:
    """The tangent of the survival function at each place. The tails are traced only if it is needed."""

    def above(law: Hooks, place: Array) -> Array:
        return jnp.moveaxis(tails(law, jnp.moveaxis(place, -1, 0))[1], 0, -1)

    return jax.jvp(above, given, changes)[1]


def _with_jumps(
    law: Hooks, values: Integrand, edges: Array, found: _Nodes, panels: Array, scale: Array
) -> Array:
    """The panels, with the derivative that autodiff misses at a jump of the integrand: the jump's
    size times the rate at which mass crosses it.
    """
    x, roots = lax.stop_gradient((found.x.astype(law._float), found.roots))
    rise = roots[-1] ** values.power - roots[0] ** values.power
    width = jnp.diff(edges, axis=0)[..., None]
    weighted = abs(rise) * TailProb.from_signed_log(_nodes(edges)[2]).p[..., None]
    steep = (width < _JUMP_WIDTH) & (weighted > _JUMP_RATE * width * scale)
    jumps = jnp.isfinite(rise) & (steep | law.is_discrete)
    middle = x[0] / 2 + x[-1] / 2
    place = middle[..., None]
    if values.drift and not law.is_discrete:
        place += values.drift(middle)
    above = implicit_reparam(_survival_jvp, lax.stop_gradient(only_derivative(place)), (law, place))
    crossing = jnp.where(jumps, rise, 0) * above
    if law.is_discrete:
        return panels + only_derivative(crossing)
    return with_derivative_of(panels, jnp.where(jumps, crossing, panels))


def _at_a_pole(law: Hooks, found: _Nodes) -> Array:
    """Where a value is not finite at a point that has no mass: at one node, or at a single x."""
    odd = ~jnp.isfinite(found.terms)
    x = found.x.astype(law._float)[..., None]
    least = jnp.where(odd, x, np.inf).min(axis=(0, 1))
    single = (least == jnp.where(odd, x, -np.inf).max(axis=(0, 1))) & jnp.isfinite(least)
    return odd & (~odd[2] | single & (not law._traits.atoms))


def over_quantiles(law: Hooks, values: Integrand) -> Array:
    """The mean of `values(X)` for any distribution with a quantile function."""
    edges, x, probed = _refined(lax.stop_gradient(law), values)
    ends = jnp.stack([edges[0], edges[-1]])
    level = _levels(edges)
    found, far = _on_panels(law, values, level, implicit_reparam(_quantile_jvp, x, (law, level)))

    pole = _at_a_pole(law, found)
    terms = jnp.where(pole, 0, found.terms)
    panels = _panels(_WEIGHTS, edges, terms)
    sizes = lax.stop_gradient(abs(_finite(terms)))
    scale = _panels(_WEIGHTS, edges, sizes).sum(axis=0)
    rest, error = _remainder(far, _BASELINE * abs(ends)[..., None], scale)
    error += jnp.where(found.lost.any(axis=0), sizes.max(axis=0), 0).max(axis=0)
    error += _POLE_PANELS * jnp.where(pole.any(axis=0), abs(panels), 0).max(axis=0)
    scale += lax.stop_gradient(abs(_finite(rest)))
    error = error / jnp.where(scale > 0, scale, 1)
    if law._traits.cdf:
        panels = _with_jumps(law, values, edges, found, panels, scale)
    inner = panels.sum(axis=0)
    rough = jnp.where(jnp.isinf(rest), 0, combined_error(_panels(_TO_SIMPSON, edges, terms), scale))
    hidden = _outgrows_every_power(values, probed) & jnp.isfinite(inner + rest)
    error = jnp.where(hidden, np.inf, error + rough)
    return nan_if_inaccurate(inner + rest, jnp.where(jnp.isinf(inner), 0, error))
