"""The score-function (likelihood-ratio, REINFORCE) estimator: its variables and their draws.

It weighs a value by the derivative of its draw's log probability, with the draw detached. That is
unbiased for any function, as long as the parameter moves no end of the support.
"""

import functools
from collections.abc import Callable
from typing import Literal, NoReturn, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._core.bits import Source
from jaxsim._functions.moving_jumps import possible_discontinuities
from jaxsim._functions.traced import Traced
from jaxsim._gradients.model import Gradient, Model, Variable, is_continuous, key_of
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.tracing import when_differentiated
from jaxsim._laws import scores
from jaxsim._laws.named.parametric import has_fixed_support
from jaxsim._laws.protocol.distribution import Distribution, Unavailable, invert
from jaxsim._laws.protocol.families import Families
from jaxsim._laws.protocol.tail_prob import TailProb
from jaxsim._laws.scores import Scored
from jaxsim._math.elementary import nan_derivative_unless

Scoring: TypeAlias = Literal["none", "atoms", "all"]

_MOVING_SUPPORT = (
    'gradient="score" cannot follow a parameter that moves the support of variable {}; leave '
    "gradient unset, or inside fn make that variable from one whose support stays"
)
_NO_DENSITY = (
    'gradient="score" needs log_prob of every variable; make a variable of a distribution that has one, and '
    "clip or combine its draws inside fn"
)


class ScoredVariable(Pytree):
    """A variable, and which of its parameters reach the result by their score: none, those of its
    discrete part, or all."""

    _static = ("scoring",)
    law: Variable
    scoring: Scoring

    @property
    def has_score(self) -> bool:
        """Whether its draws come with a score."""
        discrete = isinstance(self.law, Distribution) and scores.has_score(self.law)
        return self.scoring == "all" or (self.scoring == "atoms" and discrete)

    def _draws(
        self, plain: Callable[[Distribution], Array], scored: Callable[[Distribution], Scored]
    ) -> Scored:
        """Draws and their score, from two ways to draw: without a score, and with that of the
        discrete part.
        """
        law = self.law
        assert isinstance(law, Distribution)
        if self.scoring != "all" or law.is_discrete:
            return scored(law) if self.has_score else (plain(law), None)
        if law._needs_tables:  # whose density hides the atoms and jumps that a parameter moves
            raise ValueError(_NO_DENSITY)
        x = plain(lax.stop_gradient(law))
        try:
            logs = law.log_prob(x)
        except Unavailable as error:
            raise ValueError(_NO_DENSITY) from error
        logs = jnp.where(jnp.isfinite(logs), logs, 0)  # x may have rounded onto a pole
        return x, nan_derivative_unless(scores.score_is_valid(law), logs)

    def quantile(self, level: TailProb) -> Scored:
        """The quantiles at these probabilities, and their score."""
        return self._draws(
            lambda law: invert(law, level, False),
            lambda law: scores.quantile_with_score(law, level),
        )

    def sample(self, key: Array, n: int) -> Scored:
        """n draws, and their score."""
        if isinstance(self.law, Traced):
            return self.law(Source.create(key, (n,), np.float32).keys()), None
        if not isinstance(self.law, Distribution):
            return self.law.sample(key, n), None
        return self._draws(
            lambda law: law.sample(key, n), lambda law: scores.sample_with_score(law, key, n)
        )


def _refuse(message: str) -> NoReturn:
    raise ValueError(message)


def with_scoring(variables: list[Variable], gradient: Gradient) -> Families[ScoredVariable]:
    """The variables, with what goes by its score. A score that would move a support is refused."""

    def scoring(i: int, law: Variable) -> Scoring:
        if not (isinstance(law, Distribution) and checks.is_traced(law)):
            return "none"
        if gradient != "score":
            return "atoms"
        if not law.is_discrete:
            refuse = functools.partial(_refuse, _MOVING_SUPPORT.format(i))
            when_differentiated(refuse, scores.finite_ends(law))
        return "all"

    return Families.of(
        [ScoredVariable(law=v, scoring=scoring(i, v)) for i, v in enumerate(variables)]
    )


def sample_variables(
    variables: list[Variable], source: Source, n: int, gradient: Gradient = "auto"
) -> tuple[list[Array], Array | None]:
    """n draws of each variable, and the sum of their scores if any has one."""
    families = with_scoring(variables, gradient)

    def draw(variable: ScoredVariable, i: Array) -> Scored:
        x, score = variable.sample(key_of(source, i), n)
        return x, None if score is None else score.reshape(n, -1).sum(1)

    draws, totals = zip(*families.by_group(draw, np.arange(len(families))), strict=True)
    return families.unstack(draws), families.sum(totals)


def prefers_score(model: Model) -> bool:
    """Whether the function may jump in a way that no search can find, and the score is unbiased."""
    traced = tuple(is_continuous(v) and checks.is_traced(v) for v in model.variables)
    laws = (v for v, flag in zip(model.variables, traced, strict=True) if flag)
    if not all(isinstance(v, Distribution) and has_fixed_support(v) for v in laws):
        return False
    found = possible_discontinuities(model.function, traced)
    return bool(found.unknown or found.unverified)
