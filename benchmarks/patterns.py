"""The patterns of `programs.py` at other sizes, and the most that faster draws could gain in two of them."""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

import jaxsim as js
from benchmarks import programs
from benchmarks.harness import Case
from benchmarks.programs import Pair, Program, against_jax


def rare_arrivals(random: ModuleType) -> Program:
    def step(total: Array, key: Array) -> tuple[Array, None]:
        return total + random.poisson(key, 0.02, total.shape), None

    return lambda key: lax.scan(step, jnp.zeros(3001, int), random.split(key, 300))[0]


def scalar_metropolis(random: ModuleType) -> Program:
    def step(x: Array, key: Array) -> Pair:
        a, b = random.split(key)
        proposal = x + 2 * random.normal(a)
        accept = jnp.log(random.uniform(b)) < (x * x - proposal * proposal) / 2
        return jnp.where(accept, proposal, x), x

    return lambda key: lax.scan(step, jnp.zeros(()), random.split(key, 20_000))[1]


def _with_free_draws() -> ModuleType:
    """A `random` module whose uniforms are a fixed array, which the compiler cannot fold away."""

    def uniform(key: Array, shape: tuple[int, ...]) -> Array:
        fixed = np.random.default_rng(0).random(shape, np.float32)
        return jnp.maximum(fixed, (jax.random.key_data(key)[0] == 0).astype(np.float32))

    module = ModuleType("free")
    vars(module).update(
        split=js.random.split,
        fold_in=js.random.fold_in,
        uniform=uniform,
        bernoulli=lambda key, p, shape: uniform(key, shape) < p,
    )
    return module


_SIZES: dict[Callable[..., Program], list[dict[str, int]]] = {
    programs.markov_chains: [{"states": n} for n in (4, 20, 32, 100, 300, 1000)],
    programs.particle_filter: [{"particles": n} for n in (1000, 10_001)],
    programs.replay_buffer: [{"size": 10_000}, {"size": 200_001}, {"replace": False}],
}


def cases(n: int, dtype: DTypeLike) -> Iterator[Case]:
    for build in rare_arrivals, scalar_metropolis:
        yield against_jax(build.__name__, build)
    for program, settings in _SIZES.items():
        for options in settings:
            yield against_jax(
                f"{program.__name__}, {options}", functools.partial(program, **options)
            )
    for program in programs.dropout_step, programs.ising:
        yield against_jax(f"{program.__name__}, with free draws", program, _with_free_draws())
