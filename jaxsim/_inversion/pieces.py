"""The fast path of numerical inversion: polynomial pieces that need no search.

The exponent and top mantissa bits of min(u, 1 - u) name a piece, so pieces shrink geometrically
into both tails. A piece that misses the tolerance, at a gap or a kink, is left open, and its few
draws invert the curve itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._functions.backend import DEVICE, Backend
from jaxsim._inversion.curve import Curve, basis, invert
from jaxsim._inversion.mesh import TAIL_FACTOR
from jaxsim._jax.serialization import storable
from jaxsim._math.elementary import floor_power_of_two
from jaxsim._math.search import take

# The pieces reach a tail probability of 2**-(_OCTAVES + 1).
_OCTAVES = 20
# A kink between the check points leaves an error of up to this many times what they see.
_UNSEEN = 3


@storable
class Pieces(NamedTuple):
    """x = start + t (rise + (1 - t) (bend[0] + bend[1] (2t - 1))), for t in [0, 1).

    Each side has an open piece for its far tail, its own pieces, and then the median.
    """

    start: Array
    rise: Array  # inf in an open piece; NaN in format 1
    bend: tuple[Array, ...]


def fit(ops: Backend, curve: Curve, u_error: float, noise: Array) -> tuple[Pieces, Array]:
    """The pieces, and the largest u-error that those not left open add.

    `noise` is the curve's own error where that is above `u_error`, and else 0.
    """
    xp = ops.xp
    dtype = curve.edges.dtype
    # Fewer terms mean fewer look-ups a draw. These sizes leave smooth distributions
    # well inside tolerance.
    terms, bits = (1, 6) if u_error >= 1e-7 else (2, 7) if u_error >= 1e-11 else (2, 9)
    t = np.array([[0, 0.25, 0.5, 0.75], [0, 0.125, 0.375, 0.625, 0.875]][terms - 1])
    starts = np.outer(2.0 ** np.arange(-_OCTAVES - 1, -1), 1 + np.arange(2**bits) / 2**bits).ravel()
    starts = np.append(starts, 0.5)
    widths = np.append(np.diff(starts), 0)
    p = np.broadcast_to((starts + t[:, None] * widths)[:, None], (t.size, 2, starts.size)).astype(
        dtype
    )
    upper = np.broadcast_to(np.array([False, True])[:, None], p.shape)
    edge, distance = invert(ops, curve, xp.asarray(p), xp.asarray(upper))

    # Knots that rise to a shared median, whatever the rounding in the two tails' sums.
    knots = edge[0] + distance[0]
    median = knots[0, -1]
    from_above = xp.concatenate([xp.maximum(knots[1, :-1], median), median[None]])
    knots = xp.stack([xp.minimum(ops.running_max(knots[0]), median), -ops.running_max(-from_above)])

    # The shape of each piece comes from unrounded points, measured from its own start.
    moved = xp.stack([(edge[k] - edge[0]) + (distance[k] - distance[0]) for k in range(t.size)])[
        ..., :-1
    ]
    span = (edge[0, :, 1:] - edge[0, :, :-1]) + (distance[0, :, 1:] - distance[0, :, :-1])
    off_line = moved - t.astype(dtype)[:, None, None] * span[None]
    solve = np.linalg.pinv(basis(t, terms)).astype(dtype)
    bend = [sum(c * row for c, row in zip(weights, off_line, strict=True)) for weights in solve]
    misses = [
        abs(row - sum(c * b for c, b in zip(values, bend, strict=True)))
        for values, row in zip(basis(t, terms).astype(dtype), off_line, strict=True)
    ]

    # Turn the miss in x into one in u with the least slope in the piece.
    steps = abs(xp.diff(xp.concatenate([moved, span[None]]), axis=0))
    slope = (steps / np.diff(np.append(t, 1)).astype(dtype)[:, None, None]).min(axis=0)
    size = xp.maximum(abs(knots[:, 1:]), abs(knots[:, :-1]))
    rounding = xp.maximum(
        floor_power_of_two(xp, size) * float(np.finfo(dtype).eps) / 8, np.finfo(dtype).tiny
    )
    miss = xp.maximum(xp.stack(misses).max(axis=0) - rounding, 0)
    error = _UNSEEN * xp.where(miss > 0, miss / slope, 0) * widths[None, :-1].astype(dtype)
    allowed = xp.maximum(noise, u_error).astype(dtype) * np.minimum(
        0.25, TAIL_FACTOR * starts[None, :-1]
    ).astype(dtype)

    # A bend of at most half the rise keeps a piece monotone after rounding too.
    rise = xp.diff(knots, axis=1)
    total = sum(abs(b) for b in bend)
    gentle = total <= abs(rise) / 2
    good = (error <= allowed) & (gentle | (total <= 4 * rounding))
    good &= (rise == 0) | (abs(rise) > 2**24 * float(np.finfo(dtype).tiny))  # nothing subnormal

    def laid_out(middle: Array, first: float) -> Array:
        pad = xp.full((2, 1), first, dtype)
        return xp.concatenate([pad, middle, pad], axis=1).ravel()

    ends = xp.stack([curve.edges[:1], curve.edges[-1:]])
    pieces = Pieces(
        xp.concatenate([ends, knots], axis=1).ravel(),
        laid_out(xp.where(good, rise, np.inf), np.inf),
        tuple(laid_out(xp.where(good & gentle, b, 0), 0) for b in bend),
    )
    return pieces, xp.where(good, error, 0).max()


def _locate(pieces: Pieces, p: Array, upper: Array) -> tuple[Array, Array]:
    """The piece of a tail probability, and the fraction t within it."""
    info = np.finfo(p.dtype)
    side = pieces.start.shape[-1] // 2
    whole = np.dtype(f"i{p.dtype.itemsize}")
    shift = info.nmant - ((side - 2) // _OCTAVES).bit_length() + 1
    half, least = (np.array(v, p.dtype).view(whole) for v in (0.5, 2.0 ** (-_OCTAVES - 1)))
    pattern = jnp.minimum(lax.bitcast_convert_type(p, whole), half - 1)
    piece = jnp.maximum(((pattern - least) >> shift) + 1, 0).astype(np.int32)
    return jnp.where(upper, piece + side, piece), (pattern & (2**shift - 1)).astype(
        p.dtype
    ) * 2.0**-shift


def look_up(pieces: Pieces, p: Array, upper: Array) -> Array:
    """The quantile, or a value that is not finite in an open piece."""
    i, t = _locate(pieces, p, upper)
    bend = take(pieces.bend[0], i)
    if len(pieces.bend) > 1:
        bend += take(pieces.bend[1], i) * (2 * t - 1)
    return take(pieces.start, i) + t * (take(pieces.rise, i) + (1 - t) * bend)


def invert_exactly(pieces: Pieces, curve: Curve, p: Array, upper: Array) -> Array:
    """The quantile by inverting the CDF, clipped to its piece so that the whole stays monotone."""
    i, _ = _locate(pieces, p, upper)
    a = take(pieces.start, i)
    b = take(pieces.start, i + 1)
    return jnp.clip(sum(invert(DEVICE, curve, p, upper)), jnp.minimum(a, b), jnp.maximum(a, b))
