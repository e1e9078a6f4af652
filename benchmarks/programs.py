"""Whole programs as JAX users write them, on `jaxsim.random` and on `jax.random`.

Each takes a `random` module and gives a function of a key.
"""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

import jaxsim as js
from benchmarks.harness import Case, Jitted

Program: TypeAlias = Callable[[Array], object]
Pair: TypeAlias = tuple[Array, Array]

PROGRAMS: dict[str, Callable[[ModuleType], Program]] = {}


def _listed(build: Callable[[ModuleType], Program]) -> Callable[[ModuleType], Program]:
    PROGRAMS[build.__name__] = build
    return build


def _for_each_key(random: ModuleType, run: Program, count: int) -> Program:
    return lambda key: jax.vmap(run)(random.split(key, count))


def _unknown_zero_or_one(key: Array) -> Array:
    """Added to a constant, it keeps the compiler from working on that beforehand."""
    return jax.random.key_data(key)[0] % 2


@_listed
def dropout_step(random: ModuleType) -> Program:
    layers = [jnp.full((256, 256), 0.01)] * 3
    inputs = jnp.ones((512, 256))

    def loss(layers: list[Array], key: Array) -> Array:
        h = inputs
        for layer, k in zip(layers, random.split(key, 3), strict=True):
            h = jnp.tanh(h @ layer)
            h = jnp.where(random.bernoulli(k, 0.9, h.shape), h / 0.9, 0)
        return (h**2).mean()

    return lambda key: jax.grad(loss)(layers, key)


@_listed
def sde_batched(random: ModuleType) -> Program:
    def day(state: Array, key: Array) -> tuple[Array, None]:
        z = random.normal(key, (2, 8192))
        v = jnp.maximum(state[1], 0)
        price = state[0] - v / 504 + jnp.sqrt(v / 252) * z[0]
        variance = state[1] + (0.04 - v) / 126 + 0.3 * jnp.sqrt(v / 252) * z[1]
        return jnp.stack([price, variance]), None

    return lambda key: lax.scan(day, jnp.full((2, 8192), 0.04), random.split(key, 252))[0]


@_listed
def sde_a_key_a_path(random: ModuleType) -> Program:
    def day(state: Pair, _: None) -> tuple[Pair, None]:
        key, k = random.split(state[0])
        return (key, state[1] - state[1] / 252 + random.normal(k) / 16), None

    def path(key: Array) -> Array:
        return lax.scan(day, (key, jnp.zeros(())), length=252)[0][1]

    return _for_each_key(random, path, 8192)


@_listed
def epidemic(random: ModuleType) -> Program:
    def day(state: Pair, key: Array) -> tuple[Pair, None]:
        well, ill = state
        a, b = random.split(key)
        new = random.binomial(a, well, -jnp.expm1(-0.3 * ill / 1e5)).astype(well.dtype)
        return (well - new, ill + new - random.binomial(b, ill, 0.1).astype(well.dtype)), None

    def town(key: Array) -> Array:
        return lax.scan(day, (jnp.float32(1e5), jnp.float32(10)), random.split(key, 100))[0][0]

    return _for_each_key(random, town, 2048)


@_listed
def particle_filter(random: ModuleType, particles: int = 4096) -> Program:
    seen = jnp.sin(jnp.arange(100.0))

    def step(x: Array, given: Pair) -> Pair:
        a, b = random.split(given[0])
        x = 0.9 * x + 0.5 * random.normal(a, x.shape)
        weights = jax.nn.softmax(-((given[1] - x) ** 2))
        return x[random.choice(b, x.size, x.shape, p=weights)], x.mean()

    return lambda key: lax.scan(step, jnp.zeros(particles), (random.split(key, 100), seen))[1]


@_listed
def gibbs_one_chain(random: ModuleType) -> Program:
    def sweep(mean: Array, key: Array) -> Pair:
        a, b = random.split(key)
        precision = random.gamma(a, 26.0) / (25 + 25 * mean * mean)
        mean = random.normal(b) / jnp.sqrt(50 * precision)
        return mean, mean

    return lambda key: lax.scan(sweep, jnp.zeros(()), random.split(key, 10_000))[1]


@_listed
def gillespie(random: ModuleType) -> Program:
    moves = jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1]], jnp.float32)

    def event(state: Pair, key: Array) -> tuple[Pair, None]:
        t, x = state
        a, b = random.split(key)
        rates = jnp.array([10.0, x[0], 5 * x[0], x[1]])
        wait = random.exponential(a) / rates.sum()
        return (t + wait, x + moves[random.categorical(b, jnp.log(rates))]), None

    def cell(key: Array) -> Pair:
        return lax.scan(event, (jnp.zeros(()), jnp.zeros(2)), random.split(key, 300))[0]

    return _for_each_key(random, cell, 2048)


@_listed
def tokens(random: ModuleType) -> Program:
    logits = jnp.sin(jnp.arange(8 * 128_000.0)).reshape(8, -1) * 5
    return lambda key: random.categorical(key, logits + _unknown_zero_or_one(key))


@_listed
def dirichlet_gradient(random: ModuleType) -> Program:
    alpha = jnp.exp(jnp.sin(jnp.arange(256 * 50.0))).reshape(256, 50)
    return lambda key: jax.grad(lambda a: (random.dirichlet(key, a) ** 2).sum())(alpha)


@_listed
def grid_world(random: ModuleType) -> Program:
    def step(state: Pair, _: None) -> tuple[Pair, None]:
        key, a, b, c = random.split(state[0], 4)
        x = state[1] + random.randint(a, (2,), -1, 2)
        return (key, jnp.where(random.uniform(b) < 0.01, random.randint(c, (2,), 0, 9), x)), None

    def episode(key: Array) -> Array:
        return lax.scan(step, (key, jnp.zeros(2, int)), length=128)[0][1]

    return _for_each_key(random, episode, 4096)


@_listed
def photon_noise(random: ModuleType) -> Program:
    y, x = jnp.mgrid[:512, :512] - 256.0
    image = 2 + 3e4 * jnp.exp(-(x * x + y * y) / 2000)
    return lambda key: random.poisson(key, image + _unknown_zero_or_one(key))


@_listed
def spiking(random: ModuleType) -> Program:
    def step(v: Array, key: Array) -> tuple[Array, None]:
        v = 0.95 * v + 0.1 * random.poisson(key, 0.5 + 0.1 * v)
        return jnp.where(v > 1, 0.0, v), None

    return lambda key: lax.scan(step, jnp.zeros(1000), random.split(key, 500))[0]


@_listed
def bootstrap(random: ModuleType) -> Program:
    data = jnp.sin(jnp.arange(1000.0))
    return _for_each_key(random, lambda key: random.choice(key, data, (1000,)).mean(), 1000)


@_listed
def permutation_test(random: ModuleType) -> Program:
    data = jnp.sin(jnp.arange(200.0))
    return _for_each_key(random, lambda key: random.permutation(key, data)[:100].mean(), 2000)


@_listed
def prior_predictive(random: ModuleType) -> Program:
    def model(key: Array) -> Array:
        a, b, c, d = random.split(key, 4)
        rate = random.gamma(a, 2.0) * jnp.exp(0.3 * random.t(b, 5.0))
        counts = random.poisson(c, rate, (50,)).astype(jnp.float32)
        return random.binomial(d, counts, random.beta(key, 2.0, 3.0))

    return _for_each_key(random, model, 4000)


@_listed
def markov_chains(random: ModuleType, states: int = 16) -> Program:
    transition = jax.nn.softmax(jnp.sin(jnp.arange(states**2.0)).reshape(states, states))

    def step(state: Array, key: Array) -> tuple[Array, None]:
        return random.choice(key, states, p=transition[state]), None

    def chain(key: Array) -> Array:
        return lax.scan(step, jnp.zeros((), int), random.split(key, 200))[0]

    return _for_each_key(random, chain, 1024)


@_listed
def probit_gibbs(random: ModuleType) -> Program:
    positive = jnp.arange(2000) % 3 == 0

    def sweep(mean: Array, key: Array) -> tuple[Array, None]:
        a, b = random.split(key)
        lower = jnp.where(positive, -mean, -jnp.inf)
        upper = jnp.where(positive, jnp.inf, -mean)
        latent = mean + random.truncated_normal(a, lower, upper)
        return latent.mean() + random.normal(b) / 45, None

    return lambda key: lax.scan(sweep, jnp.zeros(()), random.split(key, 200))[0]


@_listed
def replay_buffer(random: ModuleType, size: int = 50_000, replace: bool = True) -> Program:
    def step(priority: Array, key: Array) -> tuple[Array, None]:
        batch = random.choice(key, size, (256,), replace, p=priority / priority.sum())
        return priority.at[batch].multiply(0.9), None

    return lambda key: lax.scan(step, jnp.ones(size), random.split(key, 30))[0]


@_listed
def ising(random: ModuleType) -> Program:
    colour = (jnp.arange(96)[:, None] + jnp.arange(96)) % 2

    def run(key: Array) -> Array:
        def sweep(spins: Array, i: Array) -> tuple[Array, None]:
            field = sum(jnp.roll(spins, step, axis) for step in (1, -1) for axis in (0, 1))
            u = random.uniform(random.fold_in(key, i), spins.shape)
            flip = (u < jnp.exp(-0.8 * spins * field)) & (colour == i % 2)
            return jnp.where(flip, -spins, spins), None

        return lax.scan(sweep, jnp.ones((96, 96)), jnp.arange(200))[0]

    return run


def against_jax(
    name: str, build: Callable[[ModuleType], Program], random: ModuleType = js.random
) -> Case:
    ours, theirs = (Jitted(build(m), jax.random.key(0)) for m in (random, jax.random))
    return Case(name, 1, ours, {"jax": theirs}, 2)


def cases(n: int, dtype: DTypeLike) -> Iterator[Case]:
    return (against_jax(name, build) for name, build in PROGRAMS.items())
