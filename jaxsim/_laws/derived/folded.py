"""abs(X): the folded distribution."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._laws.derived.derived import Derived, log_between
from jaxsim._laws.protocol.distribution import widened_expectation
from jaxsim._laws.protocol.extended import log_prob, log_tails, log_tails_before, quantile
from jaxsim._laws.protocol.hooks import Traits, neg_log_prob_limits
from jaxsim._laws.protocol.integrand import Integrand, column
from jaxsim._laws.protocol.solve import solve_quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import is_integer
from jaxsim._math.elementary import log, log_add
from jaxsim._math.quadrature import gauss_legendre
from jaxsim._math.search import first_value

# A difference of two tails that is under this share of the larger has lost too many digits.
_LOG_NARROW = math.log(2**-6)
# An integral of the density then takes its place, if the two agree to this many roundings.
_ROUNDINGS = 8
# Beside a density, a step of the CDF is an atom if its share of the tail has a log above this.
_LOG_LEAST_STEP = -9.0


class Folded(Derived):
    """|X|. Build one with `abs`."""

    @property
    def support(self) -> Pair:
        lower, upper = jnp.broadcast_arrays(*(v.astype(self._float) for v in self._base.support))
        return jnp.where(lower > 0, lower, jnp.where(upper < 0, -upper, 0)), jnp.maximum(
            -lower, upper
        )

    @property
    def _traits(self) -> Traits:
        base = self._base._traits

        def limits() -> Pair:
            far = jnp.minimum(*neg_log_prob_limits(self._base))
            return jnp.full_like(far, np.inf), far

        return base._replace(bounded=(True, all(base.bounded)), neg_log_limits=limits)

    def _parameters_of_operator(self) -> tuple[Array, ...]:
        return ()

    def _forward(self, x: Array) -> Array:
        return jnp.abs(jnp.maximum(x, -np.iinfo(x.dtype).max) if is_integer(x) else x)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._forward(self._base._sample(key, shape))

    def _from_base(self, x: Array, start: Pair, end: Pair) -> Pair:
        """The log tails, from those of the base at -x and at x."""
        inside, larger = log_between(start, end)
        if self._traits.density:
            inside = self._with_narrow_integral(x, inside, larger)
        outside = log_add(start[0], end[1])
        return jnp.where(x < 0, -np.inf, inside), jnp.where(x < 0, 0, outside)

    def _with_narrow_integral(self, x: Array, logs: Array, larger: Array) -> Array:
        """log P(|X| <= x), by a Gauss rule where the difference of tails `logs` has cancelled."""
        narrow = (logs < larger + _LOG_NARROW) & (x > 0)
        x = jnp.where(narrow, x, 1)
        nodes, weights = (column(v, x) for v in gauss_legendre(4, x.dtype).T)
        heights = self._log_prob(nodes * x)
        narrow &= jnp.isfinite(heights).all(0)
        integral = jax.nn.logsumexp(jnp.where(narrow, heights, 0), 0, weights) + log(x)
        gap = abs(jnp.exp(integral - larger) - jnp.exp(logs - larger))
        agrees = gap < _ROUNDINGS * float(np.finfo(x.dtype).eps) * (1 - larger)
        return jnp.where(narrow & agrees, integral, logs)

    def _log_tails(self, x: Array) -> Pair:
        return self._from_base(x, log_tails_before(self._base, -x), log_tails(self._base, x))

    def _log_tails_before(self, x: Array) -> Pair:
        below, above = self._from_base(
            x, log_tails(self._base, -x), log_tails_before(self._base, x)
        )
        return jnp.where(x <= 0, -np.inf, below), jnp.where(x <= 0, 0, above)

    def _log_prob(self, x: Array) -> Array:
        right, left = log_prob(self._base, jnp.stack([x, -x]))
        if self._traits.density:
            return log_add(right, left)
        return jnp.where(x < 0, -np.inf, log_add(right, jnp.where(x > 0, left, -np.inf)))

    def _search(self, level: TailProb) -> Array:
        """The quantile by bisection on the CDF, with no derivative."""

        def reached(x: Array) -> Array:
            x = jnp.maximum(x, -1)  # whose negative fits any dtype
            return level.reached_by(*log_tails(self, x), ties=self._traits.atoms)

        return first_value(reached, level.p.shape, self.dtype)

    def _on_atoms(self, x: Array) -> Array:
        """Where x or -x is an atom of the base, x moves with it."""
        base, points = self._base, lax.stop_gradient(jnp.stack([x, -x]))
        fixed = lax.stop_gradient(base)
        before, at = log_tails_before(fixed, points), log_tails(fixed, points)
        mass, tail = log_between(before, at)
        here = mass > (-np.inf if base.is_discrete else tail + _LOG_LEAST_STEP)
        middle = (log_add(a, b) - math.log(2) for a, b in zip(before, at, strict=True))
        level = TailProb.of_logs(*(jnp.where(here, v, -math.log(2)) for v in middle))
        atoms = jnp.abs(quantile(base, level))
        return jnp.where(here[0], atoms[0], jnp.where(here[1], atoms[1], x))

    def _quantile(self, level: TailProb) -> Array:
        if self.is_discrete:
            x = lax.stop_gradient(self)._search(lax.stop_gradient(level))
        else:
            x = solve_quantile(self, level, Folded._search)
        return self._on_atoms(x) if self._traits.atoms and not is_integer(self) else x

    def _atoms(self, lower: Array, upper: Array) -> Array | None:
        inner = self._base._atoms(-upper, upper)
        return None if inner is None else self._forward(inner)

    def _expect(self, values: Integrand) -> Array:
        folded = values.after(self._forward)
        if outer := folded.drift:
            folded = folded._replace(drift=lambda x: outer(x) * jnp.sign(x)[..., None])
        return widened_expectation(self._base, self.batch_shape, folded)

    def __repr__(self) -> str:
        return f"abs({self._base!r})"
