"""Drawing classes from weights or logits, by the method that suits the numbers of both."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core import cumulative_search, standard, table
from jaxsim._core.bits import Source
from jaxsim._jax.control import if_any, on_cpu
from jaxsim._jax.fusion import top_k
from jaxsim._math import weights
from jaxsim._math.search import COMPARE_ALL, argmax
from jaxsim._math.weights import Masses

TOO_FEW = "cannot draw {} items without replacement: only {} have a positive weight"
# Up to this many draws from a row of many logits, a Gumbel variate a class takes the fewest passes.
_GUMBEL_UP_TO = 2
# From this many draws, and two a class, a table with a guide repays its set-up.
_GUIDE_FROM = 2**15
# Without replacement, this many classes beyond those wanted are kept, in case they tie
# with the last.
_SPARE = 8


def _gumbels(key: Array, like: Array, shape: tuple[int, ...]) -> Array:
    """A Gumbel variate for each class of each slot."""
    return standard.gumbel(Source.create(key, (*shape, like.shape[-1]), like.dtype))


def _gumbel_max(key: Array, logits: Array, shape: tuple[int, ...]) -> Array:
    """The Gumbel-max trick: the class with the largest sum of its logit and a Gumbel variate."""
    noise = _gumbels(key, logits, shape)

    def in_two_passes() -> Array:
        lowered, valid = weights.shifted_logits(logits)  # or a large logit would swallow its noise
        return checks.mask_invalid(valid, argmax(jnp.broadcast_to(lowered, noise.shape) + noise))

    def better(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        lead = (a[0] - b[0]) + (a[1] - b[1])
        first = (lead > 0) | (~(lead < 0) & (a[2] < b[2]))
        return tuple(jnp.where(first, x, y) for x, y in zip(a, b, strict=True))

    def in_one_pass() -> Array:
        marked = jnp.broadcast_to(weights.checked_logits(logits), noise.shape)
        index = lax.broadcasted_iota(np.int32, noise.shape, len(shape))
        # These win only in a row that is bad.
        index = checks.mask_invalid(abs(marked) < np.inf, index)
        start = (noise.dtype.type(-np.inf), noise.dtype.type(0), np.int32(-1))
        return lax.reduce((marked, noise, index), start, better, [len(shape)])[2]

    return on_cpu(in_two_passes, in_one_pass)


def _masses(name: str, given: Array | Masses) -> Masses:
    if isinstance(given, Masses):
        return given
    return weights.masses(name, weights.zero_tiny_negatives(given) if name == "weights" else given)


def _largest(key: Array, logits: Array, noise: Array, count: int) -> Array:
    """The classes with the largest sums, in order. Sums that round alike are told apart by what
    rounding took from them, and then at random."""
    sums = logits + noise
    classes = noise.shape[-1]
    top, index = top_k(sums, min(count + _SPARE, classes))
    tied = ((top[..., 1:] == top[..., :-1]) & (top[..., 1:] > -np.inf))[..., :count]

    def ranked(among: Array) -> Array:
        luck = Source.create(key, noise.shape, np.float32).fork("ties").bits().high
        a, b, total, luck = (jnp.take_along_axis(v, among, -1) for v in (logits, noise, sums, luck))
        back = total - a
        lost = (a - (total - back)) + (b - back)
        return lax.sort((-total, -lost, luck, among), num_keys=3)[-1][..., :count]

    def with_ties() -> Array:
        if index.shape[-1] == classes:
            return ranked(index)
        every = lax.broadcasted_iota(np.int32, noise.shape, noise.ndim - 1)
        beyond = top[..., count - 1] == top[..., -1]
        return if_any(beyond, lambda: ranked(every), lambda: ranked(index))

    return if_any(tied, with_ties, lambda: index[..., :count])


def without_replacement(
    name: str, key: Array, given: Array | Masses, shape: tuple[int, ...]
) -> Array:
    """Gumbel-top-k: the k largest logits after Gumbel noise, in order (Kool, van Hoof and Welling 2019)."""
    if name == "logits" and not isinstance(given, Masses):
        # Lowering would round the small ones.
        log_p, valid = (
            given,
            weights.shifted_logits(given)[1],
        )
    else:
        _, log_p, valid = _masses(name, given)
    lead = len(shape) - valid.ndim
    count = math.prod(shape[:lead])
    some = (log_p > -np.inf).sum(axis=-1)
    valid &= checks.require(some >= count, TOO_FEW, count, some)
    if not math.prod(shape):
        return jnp.zeros(shape, np.int32)
    noise = _gumbels(key, log_p, shape[lead:])
    index = _largest(key, jnp.broadcast_to(log_p, noise.shape), noise, count)
    return checks.mask_invalid(valid, jnp.moveaxis(index, -1, 0).reshape(shape))


def with_replacement(name: str, key: Array, given: Array | Masses, shape: tuple[int, ...]) -> Array:
    """Categorical draws: by a guide table for many draws, Gumbel-max for one or two a row, and else
    cumulative sums.
    """
    *batch, classes = (given.p if isinstance(given, Masses) else given).shape
    size, rows = math.prod(shape), math.prod(batch)
    guided = rows == 1 and classes > COMPARE_ALL and size >= max(_GUIDE_FROM, 2 * classes)
    if guided or size > checks.MAX_DRAWS:
        p, _, valid = _masses(name, given)
        return checks.mask_invalid(valid, table.sample(table.build(p), key, shape))
    few = size <= _GUMBEL_UP_TO * rows and size * classes <= checks.MAX_DRAWS
    if name == "logits" and classes > COMPARE_ALL and few:
        return _gumbel_max(key, given.log_p if isinstance(given, Masses) else given, shape)
    if isinstance(given, Masses):
        name = "weights"
        given = given.p
    if cumulative_search.is_few(classes, rows, size):
        columns, valid = weights.relative_columns(name, given)

        return cumulative_search.sample_among_few(key, shape, columns, valid)
    scaled, valid = weights.relative(name, given)
    source = Source.create(key, shape, np.float32)
    return checks.mask_invalid(valid, cumulative_search.among_many(scaled, source))
