"""Top-k and top-p (nucleus) filtering of each row of logits, with no sort of the row."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.ranges import COUNT, PROBABILITY, Range
from jaxsim._checks.types import Numbers
from jaxsim._jax.control import if_any_on_cpu
from jaxsim._jax.fusion_barrier import barrier
from jaxsim._jax.pytree import Pytree
from jaxsim._math import weights
from jaxsim._math.search import bisect, of_rank, rank_of

_TOP_K = Range("a whole number from 1", lambda k: COUNT.holds(k) & (k >= 1), 1, whole=True)
# For a known count up to this, picking the classes out is quicker than searching for
# their least logit.
_FEW = 1024


class Limits(Pytree):
    """The arguments `top_k` and `top_p`."""

    _static = ("few",)
    few: int | None  # `top_k`, if it is one small number
    top_k: Array | None  # or if it is not
    top_p: Array | None

    @classmethod
    def of(cls, top_k: Numbers | None, top_p: Numbers | None) -> "Limits | None":
        """The checked arguments, or None if neither was given."""
        if top_k is None and top_p is None:
            return None
        dtype = checks.default_float()
        k = None if top_k is None else _TOP_K.convert("top_k", top_k, dtype)
        if top_p is not None:
            top_p = PROBABILITY.convert("top_p", PROBABILITY.snapped("top_p", top_p, dtype), dtype)
        if type(top_k) is int and top_k <= _FEW:
            return cls(few=top_k, top_k=None, top_p=top_p)
        return cls(few=None, top_k=k, top_p=top_p)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        given = {"top_k": self.top_k, "top_p": self.top_p}
        return {name: v.shape for name, v in given.items() if v is not None}


def _reaching(logits: Array, worth: Callable[[Array], Array], goal: Array) -> Array:
    """A mask of the fewest likeliest classes whose `worth` reaches the goal, by bisection on the
    least logit kept.

    `worth` gives the count or the mass of the classes in a mask.
    """

    def above(least: Array) -> Array:
        return worth(logits > least[..., None])

    lowest = jnp.full(goal.shape, -np.inf, logits.dtype)
    rank = bisect(
        lambda rank: above(of_rank(rank, logits.dtype)) < goal,
        rank_of(lowest),
        rank_of(logits.max(-1)),
    )
    least = of_rank(rank, logits.dtype)
    better, ties = logits > least[..., None], logits == least[..., None]
    count = ties.sum(-1, dtype=np.int32)

    def with_the_first_ties() -> Array:
        each = worth(ties).astype(logits.dtype) / count.astype(logits.dtype)
        needed = (goal - above(least)).astype(logits.dtype) / each
        place = jnp.cumsum(ties, -1, np.int32) - 1
        return better | (ties & ((place == 0) | (place.astype(logits.dtype) < needed[..., None])))

    return if_any_on_cpu(
        (count > 1) & (least > -np.inf), with_the_first_ties, lambda: better | ties
    )


def likeliest(logits: Array, limits: Limits) -> tuple[Array, Array | None]:
    """The logits with -inf for the classes that are left out, and NaN in an invalid row. If only
    the top few were gathered, also their classes.
    """
    batch = jnp.broadcast_shapes(logits.shape[:-1], *limits.shapes.values())
    logits = jnp.broadcast_to(logits, (*batch, logits.shape[-1]))
    classes = None
    valid = weights.shifted_logits(logits)[1]
    cells = logits.shape[-1]
    if limits.few:
        # `top_k` would rank 0 above -0, and of equal logits the first must be kept.
        logits, classes = lax.top_k(jnp.where(logits == 0, 0, logits), min(limits.few, cells))
    if limits.top_k is not None:
        k = jnp.broadcast_to(_TOP_K.cast(limits.top_k, logits.dtype), batch)
        valid &= _TOP_K.check("top_k", k)
        goal = jnp.clip(k, 1, cells).astype(np.int32)
        kept = _reaching(logits, lambda mask: mask.sum(-1, dtype=np.int32), goal)
        logits = barrier(jnp.where(kept, logits, -np.inf))
    if limits.top_p is not None:
        p = jnp.broadcast_to(limits.top_p.astype(logits.dtype), batch)
        valid &= PROBABILITY.check("top_p", p)
        masses = weights.relative("logits", logits)[0]
        # A sum that rounding leaves just short of the share has reached it.
        goal = p * masses.sum(-1) * (1 - 4 * float(np.finfo(p.dtype).eps))
        kept = _reaching(logits, lambda mask: jnp.where(mask, masses, 0).sum(-1), goal)
        logits = jnp.where(kept | (p == 1)[..., None], logits, -np.inf)
    return checks.mask_invalid(valid[..., None], logits), classes
