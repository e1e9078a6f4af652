"""The term that the score function misses: that of values whose probability is exactly 0.

Such a value k is never drawn, but its probability may have a derivative, as that of 1 has at a rate
of 0. The term is that derivative times E[f | k] - E[f], a measure-valued derivative (Pflug 1996).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.messages import warn
from jaxsim._checks.sizes import power_of_two
from jaxsim._core.bits import Source
from jaxsim._functions.jump_search import concatenated
from jaxsim._gradients.model import Model, Statistics, Term, active_variables, key_of, offsets
from jaxsim._gradients.score_function import sample_variables
from jaxsim._jax.control import counted_loop
from jaxsim._jax.override_jvp import Perturbed
from jaxsim._laws import scores
from jaxsim._laws.protocol.distribution import Distribution, all_components
from jaxsim._laws.protocol.families import Families

# Draws are taken in batches of up to this many, which make up to about this many numbers.
_BATCH, _WORK = 2**12, 2**23
_NESTED = (
    "variable {} is built from a distribution that gives some value a probability of exactly 0, as at "
    "a rate, p or weight of 0. That value is never drawn, so its share of the gradient is missing; "
    "move the parameter inside its range, or make that distribution a variable of its own"
)


def warn_of_nested_zero_mass(model: Perturbed[Model]) -> None:
    """For concrete parameters that lie deeper in a variable than `zero_mass_term` reaches."""
    for i, (law, flags) in enumerate(
        zip(model.tree.variables, model.flags().variables, strict=True)
    ):
        if (
            isinstance(law, Distribution)
            and isinstance(flags, Distribution)
            and scores.has_score(law)
        ):
            for part, part_flags in zip(all_components(law), all_components(flags), strict=True):
                if part is scores.discrete_source(law) or not any(jax.tree.leaves(part_flags)):
                    continue
                empty = None if checks.is_traced(part) else scores.has_zero_mass(part)
                if empty is not None and not checks.is_traced(empty) and np.any(empty):
                    return warn(_NESTED.format(i), RuntimeWarning)
    return None


def variables_with_zero_mass(model: Perturbed[Model]) -> tuple[int, ...]:
    """The indices of the active variables that have a value of probability 0, or under a trace may have."""
    found = []
    for i, (law, active) in enumerate(
        zip(model.tree.variables, active_variables(model), strict=True)
    ):
        if active and isinstance(law, Distribution):
            has_zero_mass = scores.has_zero_mass(scores.discrete_source(law))
            if has_zero_mass is not None and (
                checks.is_traced(has_zero_mass) or np.any(has_zero_mass)
            ):
                found.append(i)
    return tuple(found)


def _laws(model: Model, indices: tuple[int, ...]) -> list[Distribution]:
    """The distributions among the variables with these indices."""
    return [v for i in indices if isinstance(v := model.variables[i], Distribution)]


def _batch(
    model: Perturbed[Model],
    indices: tuple[int, ...],
    has_zero_mass: Array,
    source: Source,
    statistics: Statistics,
    size: int,
) -> Term:
    """The sum over `size` draws of a difference times a derivative: the statistics with one element
    forced to a value of probability 0, less those without; times the derivative of that value's
    mass.

    The element is picked uniformly among those that `has_zero_mass` flags.
    """
    laws = _laws(model.tree, indices)
    picked = random.categorical(
        source.fork("element").keys(), jnp.where(has_zero_mass, 0, -np.inf), shape=(size,)
    )
    sizes = [math.prod(law.batch_shape) for law in laws]
    masks = [
        (picked[:, None] == start + jnp.arange(count, dtype=picked.dtype)).reshape(
            size, *law.batch_shape
        )
        for law, start, count in zip(laws, offsets(sizes).tolist(), sizes, strict=True)
    ]

    def weights(active: list[Array]) -> tuple[Array, list[Array]]:
        """Zeros whose derivative is that of the forced value's mass, over the chance of picking it;
        and the forced values.
        """
        families = Families.of(_laws(model.at(active), indices))
        drawn = families.by_group(
            lambda law, i: scores.sample_zero_mass(law, key_of(source.fork("zero"), i), size),
            np.arange(len(families)),
        )
        x, masses = map(families.unstack, zip(*drawn, strict=True))
        used = (
            jnp.where(mask, v, 0).reshape(size, -1).sum(1)
            for mask, v in zip(masks, masses, strict=True)
        )
        return sum(v.astype(source.dtype) for v in used) * has_zero_mass.sum(dtype=source.dtype), x

    _, pull_back, forced_values = jax.vjp(weights, model.active, has_aux=True)
    draws = sample_variables(model.tree.variables, source, size)[0]
    replaced = list(draws)
    for i, mask, x in zip(indices, masks, forced_values, strict=True):
        replaced[i] = jnp.where(jnp.expand_dims(mask, range(mask.ndim, x.ndim)), x, draws[i])
    values = jax.vmap(lambda x: concatenated(model.tree.function.leaves_at(*x)))
    differences = statistics(values(replaced)) - statistics(values(draws))
    # The function need not be defined at a value that was left out on purpose.
    differences = jnp.where(jnp.isfinite(differences), differences, 0).transpose(0, 2, 1)

    def summed(differences: Array) -> list[Array]:
        return [v.ravel().astype(source.dtype) for v in pull_back(differences)[0]]

    jacobians = jax.vmap(jax.vmap(summed))(differences)
    halves = jax.vmap(summed)(differences[0] * (-1) ** jnp.arange(size).astype(source.dtype))
    return Term(jacobians, [v**2 for v in halves])  # a rough variance, from two halves of the draws


@functools.partial(jax.jit, static_argnums=(1, 2))
def zero_mass_term(
    model: Perturbed[Model], indices: tuple[int, ...], draws: int, statistics: Statistics
) -> Term:
    """The term for these variables, from about this many draws."""
    dtype = checks.default_float()
    size = power_of_two(min(draws, _BATCH, _WORK // max(model.tree.function.program.cost(), 1)))
    batches = min(-(-draws // size), checks.MAX_DRAWS)
    source = model.tree.source("zero mass", dtype)
    has_zero_mass = jnp.concatenate(
        [
            jnp.broadcast_to(mask, law.batch_shape).ravel()
            for law in _laws(model.tree, indices)
            if (mask := scores.has_zero_mass(scores.discrete_source(law))) is not None
        ]
    )

    def step(total: Term, i: Array) -> tuple[Term, Array]:
        batch_source = Source.create(key_of(source, i), (), dtype)
        term = _batch(
            model, indices, has_zero_mass | ~has_zero_mass.any(), batch_source, statistics, size
        )
        return total.plus(term, 1 / (batches * size)), jnp.ones((), bool)

    with jax.numpy_rank_promotion("allow"):
        return counted_loop(
            step, Term.zero(statistics, model.active), batches, has_zero_mass.any()
        )[0]
