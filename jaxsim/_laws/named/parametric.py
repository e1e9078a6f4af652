"""The base of the named distributions: parameters, their ranges and their repr."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import ClassVar, ParamSpec, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import Range
from jaxsim._checks.types import Numbers
from jaxsim._jax.tracing import to_device
from jaxsim._laws.named import fitting
from jaxsim._laws.protocol.distribution import Distribution, all_components
from jaxsim._laws.protocol.hooks import Traits
from jaxsim._laws.protocol.tail_prob import Pair, TailProb

P = ParamSpec("P")


def log_density_at_endpoint(exponent: Array, log_height: Array) -> Array:
    """The log density where it behaves as distance**(exponent - 1)."""
    return jnp.where(exponent == 1, log_height, jnp.where(exponent < 1, np.inf, -np.inf))


class Parametric(Distribution):
    _ranges: ClassVar[dict[str, Range]]
    _bounds = (-np.inf, np.inf)
    _needs_tables = False
    _roles: ClassVar[dict[str, fitting.Role]] = fitting.ROLES
    _counts: ClassVar[bool] = False  # whether its values are whole numbers
    _has_moments: ClassVar[bool] = True  # whether any member has a mean

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers | None = None, **fixed: Numbers) -> Self:
        """The member of the family with this mean and standard deviation.

        Args:
            mean: its mean.
            std: its standard deviation. With one free parameter it may be left out.
            **fixed: parameters to keep as given. At most two may be left free.

        Returns:
            The distribution. Values that no member has raise `ValueError`.

        Example:
            >>> round(float(js.LogNormal.from_moments(1e6, 2e6).scale), 3)
            1.269
        """
        return fitting.from_moments(cls, mean, std, fixed)

    @classmethod
    def from_quantiles(cls, quantiles: Mapping[float, Numbers], **fixed: Numbers) -> Self:
        """The member of a continuous family with these quantiles.

        Args:
            quantiles: for each of some levels in (0, 1), the quantile. Give one for each free
                parameter.
            **fixed: parameters to keep as given.

        Returns:
            The distribution. Values that no member has raise `ValueError`.

        Example:
            >>> round(float(js.Weibull.from_quantiles({0.05: 200, 0.95: 900}).concentration), 2)
            2.7
        """
        return fitting.from_quantiles(cls, quantiles, fixed)

    @classmethod
    def fit(cls, data: Numbers, weights: Numbers | None = None, **fixed: Numbers) -> Self:
        """The member of the family that gives the data the greatest likelihood.

        Args:
            data: observations along a last axis. Other axes are batch axes.
            weights: how many times each observation counts. By default once.
            **fixed: parameters to keep as given.

        Returns:
            The distribution. If the likelihood has no maximum, it raises `ValueError`.

        Example:
            >>> round(float(js.Exponential.fit([1, 2, 6]).scale), 3)
            3.0
        """
        return fitting.fit(cls, data, weights, fixed)

    @classmethod
    def _irregular_estimates(
        cls, xp: ModuleType, data: Array, median: Array, free: tuple[str, ...]
    ) -> dict[str, Array]:
        """The maximum-likelihood estimates at which the likelihood has no derivative."""
        return {}

    def _define(self, **given: Numbers) -> None:
        values = {
            name: value if type(value) in (int, float) else checks.as_array(name, value)
            for name, value in given.items()
        }
        # A pandas column, like a Python number, takes the dtype of the arrays beside it.
        dtype = checks.common_float(
            *(values[n] for n, v in given.items() if not hasattr(v, "iloc"))
        )
        for name, value in values.items():
            valid = self._ranges[name]
            # A known count stays known under `jit`, and with it the support,
            # which NumPyro enumerates.
            with jax.ensure_compile_time_eval() if valid.whole else contextlib.nullcontext():
                array = checks.parameter(name, value, valid, checks.working_dtype(dtype))
            self._set(**{name: array if valid.whole else array.astype(dtype)})
        checks.broadcast_shape({name: value.shape for name, value in self._parameters().items()})

    def _parameters(self) -> dict[str, Array]:
        return {name: vars(self)[name] for name in self._ranges if name in vars(self)}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = {np.shape(v) for v in self._parameters().values()}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    @property
    def _float(self) -> np.dtype:
        return checks.common_float(
            *(v for name, v in self._parameters().items() if not self._ranges[name].whole)
        )

    @property
    def support(self) -> Pair:
        return to_device(self._bounds[0], self._float), to_device(self._bounds[1], self._float)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return checks.finite_ends(self._bounds)

    @property
    def _traits(self) -> Traits:
        return Traits.plain(self._bounded, discrete=self.is_discrete)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        valid = jnp.ones((), bool)
        safe = {}
        for name, given in self._parameters().items():
            allowed = self._ranges[name]
            value = allowed.cast(jnp.asarray(given), dtype)
            holds = allowed.check(name, value)
            valid, safe[name] = valid & holds, jnp.where(holds, value, allowed.example)
        return self._replace(**safe), valid

    @property
    def _kink(self) -> Array | None:
        """A point inside the support at which the density has no derivative, if there is one."""
        return None

    def _first_guess(self, level: TailProb) -> Array | None:
        """Where a search for a continuous quantile may start, or None if it has a formula."""
        return None

    # Far out, the logs of two tails or densities are too large to subtract. These two hooks give
    # the differences directly. Their defaults serve a distribution whose logs stay within
    # a few hundred.

    def _log_ratio(self, x: Array, anchor: Array) -> Array:
        """The log of the density or mass at x over that at the anchor."""
        return self._log_prob(x) - self._log_prob(anchor)

    def _log_tails_and_mills(self, x: Array) -> tuple[Array, Array, Array]:
        """Both log tails, and the log of the smaller one over the density or mass."""
        below, above = self._log_tails(x)
        return below, above, self._log_mills(x, below, above)

    def _log_mills(self, x: Array, log_below: Array, log_above: Array) -> Array:
        """log(min(F, 1 - F) / f) at x: the Mills ratio of the smaller tail."""
        return jnp.minimum(log_below, log_above) - self._log_prob(x)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={show(value)}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({listed})"


def naming_rate_or_scale(init: Callable[P, None]) -> Callable[P, None]:
    """For an `__init__` whose rate or scale is passed by keyword, a message that says so."""

    @functools.wraps(init)
    def checked(*arguments: P.args, **options: P.kwargs) -> None:
        if extra := arguments[init.__code__.co_argcount :]:
            raise TypeError(
                f"{type(arguments[0]).__name__} takes a rate or a scale, so say which: write "
                f"rate={show(extra[0])} or scale={show(extra[0])}"
            )
        init(*arguments, **options)

    return checked


class Scaled(Parametric):
    """A distribution on (0, inf) that takes either a rate or a scale."""

    _bounds = (0.0, np.inf)

    def _define_scaled(self, rate: Numbers | None, scale: Numbers | None, **given: Numbers) -> None:
        if rate is not None and scale is not None:
            raise ValueError("pass at most one of rate and scale")
        if scale is None:
            self._define(**given, rate=1.0 if rate is None else rate)
        else:
            self._define(**given, scale=scale)

    @property
    def rate(self) -> Array:
        """The reciprocal of the scale."""
        return vars(self)["rate"] if "rate" in vars(self) else 1 / self.scale

    @property
    def scale(self) -> Array:
        """The reciprocal of the rate."""
        return vars(self)["scale"] if "scale" in vars(self) else 1 / self.rate


def has_fixed_support(law: Distribution) -> bool:
    """Whether it is known that no parameter moves its support, or a step of its density."""
    return all(
        isinstance(part, Parametric) and type(part).support is Parametric.support
        for part in all_components(law)
    )
