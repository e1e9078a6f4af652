"""Any object that can draw, ours or another library's, as traced functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._functions.traced import Traced, key_type
from jaxsim._jax.pytree import Pytree


class _Draws(Protocol):
    def sample(self, key: Array, shape: tuple[int, ...], /) -> Array: ...


class _DrawsByKeyword(Protocol):  # as in Distrax
    def sample(self, *, seed: Array, sample_shape: tuple[int, ...]) -> Array: ...


class _Scores(Protocol):
    def log_prob(self, x: Array, /) -> Array: ...


class Proposal(_Draws, _Scores, Protocol):
    """An object with `sample(key, shape)` and `log_prob(x)`, such as any of our distributions."""


class _KeywordProposal(_DrawsByKeyword, _Scores, Protocol): ...


Variable: TypeAlias = _Draws | _DrawsByKeyword


class _FrozenLaw(Protocol):
    @property
    def ppf(self) -> Callable[..., object]: ...


class _NewStyleLaw(Protocol):
    @property
    def icdf(self) -> Callable[..., object]: ...


SciPyLaw: TypeAlias = _FrozenLaw | _NewStyleLaw
JaxProposal: TypeAlias = Proposal | _KeywordProposal
AnyProposal: TypeAlias = JaxProposal | SciPyLaw
AnyVariable: TypeAlias = Variable | SciPyLaw


def _draw(sampler: Variable, key: Array) -> Array:
    """One draw, with either calling convention."""
    sample: Callable[..., Array] = sampler.sample
    by_keyword = "seed" in inspect.signature(sample).parameters
    return sample(seed=key, sample_shape=()) if by_keyword else sample(key, ())


def _log_prob(law: _Scores, x: Array) -> Array:
    """The log density of one point, which is -inf outside the support."""
    value = jnp.sum(law.log_prob(x))  # batch axes are independent coordinates of one point
    # NumPyro's log_prob may be finite off the support, which it offers as a test.
    inside = None if isinstance(law, Pytree) else getattr(law, "support", None)
    return jnp.where(jnp.all(inside(x)), value, -np.inf) if callable(inside) else value


def one_draw(name: str, sampler: Variable) -> Traced:
    """From a key to one draw."""
    if not callable(getattr(sampler, "sample", None)):
        raise TypeError(
            f"{name} must have a method sample(key, shape), as js.Normal() does; got {sampler!r}"
        )
    return Traced(f"{name}.sample", functools.partial(_draw, sampler), key_type(), exact=True)


class Adapted(Pytree):
    """A proposal distribution from any library, as two traced functions: one draw, and the log density."""

    draw: Traced
    density: Traced

    def __init__(self, proposal: JaxProposal) -> None:
        if not all(callable(getattr(proposal, name, None)) for name in ("sample", "log_prob")):
            raise TypeError(
                "proposal must have the methods sample(key, shape) and log_prob(x), as "
                f"js.Normal() does; got {proposal!r}"
            )
        self._set(draw=one_draw("proposal", proposal))
        log_prob = functools.partial(_log_prob, proposal)
        self._set(density=Traced("proposal.log_prob", log_prob, self.point, exact=True))

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.draw.result.shape, self.draw.result.dtype)


def is_discrete(law: object) -> bool:
    """Whether a SciPy distribution is discrete. A new-style one always has both `pmf` and `pdf`."""
    kinds = {kind.__name__ for kind in type(law).__mro__}
    return hasattr(law, "pmf") and (
        not hasattr(law, "pdf")
        or not kinds.isdisjoint({"DiscreteDistribution", "rv_discrete_frozen"})
    )
