"""What Archimedean copulas share. Each is C(u) = psi(t_1 + ... + t_d), where u_i = psi(t_i).

Formulas here keep their digits and their derivatives as theta nears independence or infinity.
"""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._checks.messages import show
from jaxsim._checks.ranges import Range
from jaxsim._core.bits import Source
from jaxsim._jax.control import scan
from jaxsim._joint.copula import Copula
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.elementary import log, log_add, with_derivative_of
from jaxsim._math.ratios import expm1_over, log1p_over, log_expm1_of_exp, log_softplus
from jaxsim._math.roots import Step, find_root, implicit_root


class Archimedean(Copula):
    """A copula with one parameter theta, in `_dim` dimensions."""

    _static = ("_dim",)
    _dim: int
    _theta: Array

    @staticmethod
    def _range(dim: int) -> Range:
        """The valid values of theta."""
        raise NotImplementedError

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._theta.shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self._dim,)

    @property
    def _float(self) -> np.dtype:
        return self._theta.dtype

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        allowed = self._range(self._dim)
        holds = allowed.check("theta", self._theta)
        return self._replace(_theta=jnp.where(holds, self._theta, allowed.example)), holds

    def __repr__(self) -> str:
        return f"copula.{type(self).__name__.lower()}(theta={show(self._theta)}, dim={self._dim})"


def _conditional_log_hazard(log_r: Array, given: tuple[Array, Array, Array | None]) -> Array:
    """log(-log C(u | the earlier coordinates)), as a function of log r, where r is the step that u
    makes in log x.

    `given` has the log weights and the rates of the terms of the polynomial, and log x if psi has
    the factor exp(-x).
    """
    log_weights, rates, log_x = given
    r = jnp.exp(log_r)
    small = (jnp.exp(log_weights) * rates * expm1_over(-rates * r)).sum(0)  # 1 - C, over r
    near = small * r < 0.5
    lost = jnp.where(near, small * r, 0.25)
    far = -jax.nn.logsumexp(log_weights - rates * r, axis=0)
    log_hazard = jnp.where(
        near,
        log_r + log(jnp.maximum(small, 1e-37)) + log(log1p_over(-lost)),
        log(jnp.where(near, 1, far)),
    )
    return log_hazard if log_x is None else log_add(log_hazard, log_x + log_expm1_of_exp(log_r))


def _solve_step(target: Array, given: tuple[Array, Array, Array | None]) -> Array:
    """The log r at which `_conditional_log_hazard` equals the target."""
    log_weights, rates, log_x = given
    close = math.sqrt(np.finfo(target.dtype).eps) / 4
    slope = log((jnp.exp(log_weights) * rates).sum(0))
    high = target - log(jnp.where(log_weights > -np.inf, rates, np.inf).min(0))
    low = target - slope
    if log_x is not None:  # one of the two terms is at least half of the sum
        high = jnp.minimum(high, log_softplus(target - log_x))
        low = jnp.minimum(low - math.log(2), log_softplus(target - math.log(2) - log_x))

    def step_at(y: Array) -> Step:
        value, slope = jax.jvp(
            lambda y: _conditional_log_hazard(y, given), (y,), (jnp.ones_like(y),)
        )
        newton = (value - target) / slope
        return Step(value - target, y - newton, abs(newton) < close)

    return find_root(step_at, low, (low - 1e-3, high + 1e-3))


class Frailty(Archimedean):
    """An Archimedean family whose k-th derivative of psi is a polynomial in some x(t), with
    positive terms.

    Draws share one frailty variate V, with t_i = E_i / V (Marshall and Olkin 1988). Conditional
    quantiles are solved for, one step r in log x at a time, and they also give the draws their
    derivative. A *coordinate* below is u on the family's own scale, on which neither tail loses
    digits.
    """

    _with_exponential: ClassVar[bool]  # whether each derivative of psi has the factor exp(-x)

    def _coordinate(self, level: TailProb) -> Array:
        """From u to the family's coordinate."""
        raise NotImplementedError

    def _probability(self, coordinate: Array) -> TailProb:
        """From the family's coordinate to u."""
        raise NotImplementedError

    def _sample_coordinates(self, source: Source) -> Array:
        """Coordinates of draws, by the Marshall-Olkin algorithm."""
        raise NotImplementedError

    def _first_log_x(self, coordinate: Array) -> Array:
        """log x after the first coordinate."""
        raise NotImplementedError

    def _stepped(self, log_x: Array, log_r: Array) -> Pair:
        """The next log x, and the place of the coordinate that leads there."""
        raise NotImplementedError

    def _step_to(self, log_x: Array, coordinate: Array) -> Array:
        """The log r of the step to this coordinate: the inverse of `_stepped`."""
        raise NotImplementedError

    def _recurrence(self, k: Array, j: Array) -> Pair:
        """How fast the term in x**j of derivative k falls with r, and its share in the next one's
        x**(j + 1).

        The first is also its share in the next one's x**j.
        """
        raise NotImplementedError

    def _next_coefficients(self, logs: Array, k: Array) -> Array:
        """The log coefficients of derivative k + 1, from those of derivative k."""
        stay, rise = self._recurrence(k, self._coordinate_index(logs[0]) + 1)
        lower = jnp.concatenate([jnp.full_like(logs[:1], -np.inf), (logs + log(rise))[:-1]])
        return log_add(logs + log(jnp.where(logs > -np.inf, stay, 1)), lower)

    def _coefficients(self, like: Array) -> Array:
        """The logs of the coefficients of x, x**2, ..., with a row for each derivative from the first."""
        theta = jnp.expand_dims(self._theta, range(like.ndim - self._theta.ndim))
        first = jnp.where(self._coordinate_index(like) == 0, jnp.zeros_like(theta), -np.inf)
        orders = jnp.arange(1, self._dim + 1, dtype=self._float)
        return scan(lambda logs, k: (self._next_coefficients(logs, k), logs), first, orders)[1]

    def _log_polynomial(self, log_x: Array) -> Array:
        """The log of the polynomial of derivative d, over x."""
        return jax.nn.logsumexp(
            self._coefficients(log_x)[-1] + self._coordinate_index(log_x) * log_x, axis=0
        )

    def _coordinates(self, first: Array, later: Array, known: bool) -> Array:
        """All the coordinates, from the first and the later ones' conditional log hazards.

        If `known`, `later` holds the coordinates themselves, and the result serves only for its
        derivative.
        """
        powers = self._coordinate_index(first)

        def step(log_x: Array, given: tuple[Array, Array, Array]) -> Pair:
            k, coefficients, target = given
            log_weights = jax.nn.log_softmax(coefficients + powers * log_x, axis=0)
            rates = jnp.where(powers < k, self._recurrence(k, powers + 1)[0], 1)
            terms = log_weights, rates, log_x if self._with_exponential else None
            log_r = (
                lax.stop_gradient(self._step_to(log_x, target))
                if known
                else _solve_step(*lax.stop_gradient((target, terms)))
            )
            return self._stepped(
                log_x,
                implicit_root(
                    _conditional_log_hazard,
                    log_r,
                    terms,
                    jnp.zeros_like(target) if known else target,
                ),
            )

        rows = jnp.arange(1, self._dim, dtype=self._float), self._coefficients(first)[:-1], later
        return jnp.concatenate(
            [first[None], scan(jax.checkpoint(step), self._first_log_x(first), rows)[1]]
        )

    def _conditionals(self, level: TailProb) -> TailProb:
        coordinates = self._coordinates(
            self._coordinate(level)[0], level.log_hazard()[1:], known=False
        )
        return self._probability(coordinates).after(level)

    def _levels(self, source: Source) -> TailProb:
        detached = lax.stop_gradient(self)
        coordinates = detached._sample_coordinates(source)
        level = detached._probability(coordinates)
        # Without a derivative this is dead code.
        proxy = self._coordinates(self._coordinate(level)[0], coordinates[1:], known=True)
        return self._probability(with_derivative_of(coordinates, proxy)).after(level)
