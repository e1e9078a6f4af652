"""The base of the named distributions: parameters, their ranges and their repr."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.ranges import POSITIVE, Range
from jaxsim._distributions.base import Distribution, Pair


class Parametric(Distribution):
    _static = ("_ranges",)
    _ranges: tuple[tuple[str, Range], ...]
    _bounds = (-np.inf, np.inf)

    def _define(self, **given: tuple[Any, Range]) -> None:
        values = {
            name: checks.as_array(name, value) if isinstance(value, list | tuple) else value
            for name, (value, _) in given.items()
        }
        dtype = checks.common_float(*values.values())
        working = checks.working_dtype(dtype)
        for name, (_, valid) in given.items():
            value = checks.parameter(name, values[name], valid, working)
            self._set(**{name: value if valid.whole else value.astype(dtype)})
        self._set(_ranges=tuple((name, valid) for name, (_, valid) in given.items()))
        checks.broadcast_shape({name: value.shape for name, value in self._parameters().items()})

    def _parameters(self) -> dict[str, Array]:
        return {name: vars(self)[name] for name, _ in self._ranges}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(v) for v in self._parameters().values()))

    @property
    def _float(self) -> np.dtype:
        return checks.common_float(
            *(vars(self)[name] for name, valid in self._ranges if not valid.whole)
        )

    @property
    def support(self) -> Pair:
        return jnp.asarray(self._bounds[0], self._float), jnp.asarray(self._bounds[1], self._float)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return checks.finite_ends(self._bounds)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        valid, safe = jnp.ones((), bool), {}
        for name, allowed in self._ranges:
            value = allowed.cast(jnp.asarray(vars(self)[name]), dtype)
            holds = allowed.check(name, value)
            valid, safe[name] = valid & holds, jnp.where(holds, value, allowed.example)
        return self._replace(**safe), valid

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={show(value)}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({listed})"


class Scaled(Parametric):
    """A law on (0, inf) that takes either a rate or a scale."""

    _bounds = (0.0, np.inf)

    def _define_scaled(self, rate: Any, scale: Any, **given: tuple[Any, Range]) -> None:
        if rate is not None and scale is not None:
            raise ValueError("pass at most one of rate and scale")
        if scale is None:
            self._define(**given, rate=(1.0 if rate is None else rate, POSITIVE))
        else:
            self._define(**given, scale=(scale, POSITIVE))

    @property
    def rate(self) -> Array:
        return vars(self)["rate"] if "rate" in vars(self) else 1 / self.scale

    @property
    def scale(self) -> Array:
        return vars(self)["scale"] if "scale" in vars(self) else 1 / self.rate
