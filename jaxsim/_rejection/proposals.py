"""Where candidates come from: a box, or any object that can draw and give a log density."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.words import Words
from jaxsim._functions.foreign import Adapted, AnyProposal
from jaxsim._jax.pytree import Pytree
from jaxsim._laws.protocol.distribution import Distribution, converted
from jaxsim.random._uniform import spread


class Candidate(NamedTuple):
    point: Array
    log_height: Array  # of the envelope before it is scaled by the bound
    spare: Words  # bits for the accept test
    squeeze: Array | None = None  # a lower bound on density over envelope


class Candidates(Pytree):
    """A proposal distribution. A candidate is a function of its slot and attempt, so it can be
    regenerated.
    """

    # What to do if the density is seen above them.
    remedy: ClassVar[str] = (
        "raise the bound by at least that factor. If the ratio grows without limit, use a proposal "
        "with heavier tails, from_pdf or Metropolis-Hastings"
    )

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one candidate."""
        raise NotImplementedError

    def propose(self, source: Source) -> Candidate:
        """One candidate for each slot."""
        raise NotImplementedError

    def log_height(self, x: Array) -> Array:
        """The log of the envelope at x, before it is scaled by the bound."""
        raise NotImplementedError


class Box(Candidates):
    """Uniform candidates under a flat envelope of height 1."""

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        if not checks.is_traced((lower, upper)):
            checks.require(
                np.isfinite(np.asarray(lower)) & np.isfinite(np.asarray(upper)),
                "without a proposal, support must be finite, got ({}, {}); pass a proposal, or "
                "use from_pdf",
                lower,
                upper,
            )
        lower, upper = jnp.broadcast_arrays(lower, upper)
        self._set(lower=lower, upper=upper)

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.lower.shape, self.lower.dtype)

    def propose(self, source: Source) -> Candidate:
        bits, spare = source.two()
        if self.lower.ndim:
            each = [source.fork(f"axis {i}").bits() for i in range(self.lower.size)]
            shape = source.shape + self.lower.shape
            bits = Words(*(jnp.stack(w, axis=-1).reshape(shape) for w in zip(*each, strict=True)))
        u = variates.uniform(bits, self.lower.dtype)
        lower, upper = (
            jnp.expand_dims(v, range(len(source.shape))) for v in (self.lower, self.upper)
        )
        x = spread(u, lower, upper, u.dtype)
        return Candidate(x, self.log_height(x), spare)

    def log_height(self, x: Array) -> Array:
        return jnp.zeros(x.shape[: x.ndim - self.lower.ndim], self.lower.dtype)


class Drawn(Candidates):
    """Candidates from a distribution object, ours or another library's."""

    law: Adapted
    own: Distribution | None

    def __init__(self, proposal: AnyProposal) -> None:
        proposal = converted(proposal)
        self._set(
            law=Adapted(proposal), own=proposal if isinstance(proposal, Distribution) else None
        )

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return self.law.point

    def propose(self, source: Source) -> Candidate:
        x = self.law.draw(source.fork("candidate").keys())
        return Candidate(x, self.log_height(x), source.bits())

    def log_height(self, x: Array) -> Array:
        return self.law.density(x)
