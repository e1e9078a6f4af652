"""What a mean is taken of: a function and its variables."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core.bits import Source
from jaxsim._core.words import U32, Words
from jaxsim._functions.traced import Traced
from jaxsim._jax.dependence import Discontinuities, discontinuities_of, moves_a_discrete_draw
from jaxsim._jax.override_jvp import Perturbed
from jaxsim._jax.walker import equations, has_custom_derivative
from jaxsim._laws import reparameterisation
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._rejection.sampler import Rejection

# A distribution, a rejection sampler, or another library's sampler as a function of a key.
Variable: TypeAlias = Distribution | Rejection | Traced
Gradient: TypeAlias = Literal["auto", "score", "path"]


class Model(NamedTuple):
    """All that an estimate depends on and may be differentiated in."""

    key: Words  # as numbers, since JAX takes a key that passes a custom rule for a used one
    function: Traced
    variables: list[Variable]

    def source(self, stream: str, dtype: type[np.floating] | np.dtype = np.float32) -> Source:
        """Random bits that are independent of the estimate's own draws."""
        return Source.create(self.key, (), dtype).fork(stream)

    @property
    def has_while_loop(self) -> bool:
        """Whether it lacks a reverse mode. A loop under a custom derivative does not count."""
        found = equations(self.function.program.jaxpr, skip=has_custom_derivative)
        return any(eqn.primitive.name == "while" for eqn in found)

    @property
    def has_custom_vjp(self) -> bool:
        """Whether it may lack a forward mode."""
        functions = (v for v in (self.function, *self.variables) if isinstance(v, Traced))
        laws = (v for v in self.variables if isinstance(v, Distribution))
        in_functions = any("custom_vjp_call" in dict(v.program.operations()) for v in functions)
        return in_functions or any(map(reparameterisation.has_reverse_mode_only, laws))


def is_continuous(variable: Variable) -> bool:
    """Whether its draws may fill a range."""
    if isinstance(variable, Distribution):
        return reparameterisation.is_continuous(variable)
    point = variable.result if isinstance(variable, Traced) else variable._proposal.point
    return bool(jnp.issubdtype(point.dtype, jnp.floating))


def is_key(variable: Variable) -> bool:
    """Whether its draw is a key, from which the function draws for itself."""
    return isinstance(variable, Traced) and jnp.issubdtype(
        variable.result.dtype, jax.dtypes.prng_key
    )


def has_quantiles(variable: Variable) -> bool:
    """Whether it is a distribution with a `ppf`."""
    return isinstance(variable, Distribution) and reparameterisation.has_quantiles(variable)


def offsets(sizes: Sequence[int]) -> np.ndarray:
    """Where each variable's coordinates start, if they are laid end to end."""
    return np.cumsum([0, *sizes[:-1]], dtype=np.int32)


def key_of(source: Source, index: Array | int) -> Array:
    """The key with this index, of a variable or a batch."""
    return source.fork("variables").at(jnp.asarray(index, U32), jnp.zeros((), U32)).keys()


def active_variables(model: Perturbed[Model]) -> list[bool]:
    """For each variable, whether any of its parameters is being differentiated."""
    return [any(jax.tree.leaves(v)) for v in model.flags().variables]


def active_inputs(model: Perturbed[Model]) -> tuple[bool, ...]:
    """For each of the function's constants and then each argument, whether it is active."""
    return (*map(bool, model.flags().function.constants), *active_variables(model))


def discontinuities(model: Perturbed[Model], is_random: Sequence[bool]) -> Discontinuities:
    """Those of the function, as these variables vary."""
    function = model.tree.function
    flags = (False,) * len(function.constants) + tuple(is_random)
    return discontinuities_of(function.program, flags, active_inputs(model))


def jumps_in_own_draws(model: Perturbed[Model]) -> bool:
    """Whether an active input may move a jump in what the function draws from a `Key`."""
    function, keys = model.tree.function, tuple(map(is_key, model.tree.variables))
    flags = (False,) * len(function.constants) + keys
    if not any(keys):
        return False
    found = discontinuities(model, keys)
    hidden = moves_a_discrete_draw(function.program, flags, active_inputs(model))
    return bool(found.moving or found.unknown or hidden)


class Statistics(NamedTuple):
    """What an estimate takes the mean of. The function's values lie along a last axis."""

    mean: Array
    quantiles: Array  # a row for each level

    def __call__(self, values: Array) -> Array:
        """Along a new first axis: the values, their squared distances from the mean, their excess
        over each quantile, and whether they exceed each."""
        excess = values[None] - jnp.expand_dims(self.quantiles, range(1, values.ndim))
        moments = jnp.stack([values, (values - self.mean) ** 2])
        return jnp.concatenate([moments, jnp.maximum(excess, 0), (excess > 0).astype(values.dtype)])

    @staticmethod
    def of_quantiles(rows: Array) -> list[Array]:
        """Of rows in that order, those of the excesses and those of the exceedances."""
        return jnp.split(rows[2:], 2)

    @property
    def shape(self) -> tuple[int, int]:
        return 2 + 2 * len(self.quantiles), len(self.mean)


class Term(NamedTuple):
    """An estimated part of the gradient. Each list has an entry for each active leaf."""

    jacobians: list[Array]  # with the axes (statistic, value, element of the leaf)
    variances: list[Array]  # upper bounds, for the first statistic's entries

    @classmethod
    def zero(cls, statistics: Statistics, active: Sequence[Array]) -> "Term":
        """A term of zeros, for these active leaves."""
        zeros = [jnp.zeros((*statistics.shape, v.size), statistics.mean.dtype) for v in active]
        return cls(zeros, [v[0] for v in zeros])

    @classmethod
    def of_products(cls, rises: Array, rates: list[Array]) -> "Term":
        """The sum over draws of a change in the statistics times a rate in each parameter.

        `rises` has the axes (statistic, draw, value), and each of `rates` (draw, element).
        """
        return cls(
            [jnp.einsum("sdv,dp->svp", rises, v, precision="highest") for v in rates],
            [jnp.einsum("dv,dp->vp", rises[0] ** 2, v**2, precision="highest") for v in rates],
        )

    def plus(self, other: "Term", weight: Array | float = 1.0) -> "Term":
        """This term plus `weight` times an independent one."""
        return Term(
            jax.tree.map(lambda a, b: a + weight * b, self.jacobians, other.jacobians),
            jax.tree.map(lambda a, b: a + weight**2 * b, self.variances, other.variances),
        )
