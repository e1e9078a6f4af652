"""Each common sampler at each size, called in each way that programs call it, beside `jax.random`."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

import jaxsim as js
from benchmarks.harness import Case, Jitted

Shape: TypeAlias = tuple[int, ...]
# From a `random` module, a key, a shape and a parameter to draws.
Draw: TypeAlias = Callable[[ModuleType, Array, Shape, Array], Array]

SIZES = (1, 100, 5000, 10**6)
CLASSES = (2, 10, 100, 3000, 10**5)
WAYS = ("call", "scan", "vmap", "vmap of scan")
# A loop takes enough steps to touch about this many numbers, within these limits.
_WORK, _STEPS = 200_000, (2, 2000)
# JAX's `categorical` holds a number for each class of each draw.
_MOST_NUMBERS = 2 * 10**7

# Each sampler, with the range of its parameter.
_SAMPLERS: dict[str, tuple[Draw, tuple[float, float] | None]] = {
    "uniform": (lambda m, k, s, _: m.uniform(k, s), None),
    "normal": (lambda m, k, s, _: m.normal(k, s), None),
    "exponential": (lambda m, k, s, _: m.exponential(k, s), None),
    "gumbel": (lambda m, k, s, _: m.gumbel(k, s), None),
    "bernoulli": (lambda m, k, s, p: m.bernoulli(k, p, s), (0.1, 0.9)),
    "randint": (lambda m, k, s, n: m.randint(k, s, 0, n.astype(int)), (2, 1000)),
    "truncated_normal": (lambda m, k, s, a: m.truncated_normal(k, a, a + 2, s), (-3, 1)),
    "gamma": (lambda m, k, s, a: m.gamma(k, a, s), (0.5, 5)),
    "beta": (lambda m, k, s, a: m.beta(k, a, a + 1, s), (0.5, 5)),
    "poisson": (lambda m, k, s, lam: m.poisson(k, lam, s), (0.5, 30)),
    "binomial": (lambda m, k, s, p: m.binomial(k, 100.0, p, s), (0.01, 0.5)),
}
if "method" in inspect.signature(jax.random.poisson).parameters:  # ours stay exact
    _SAMPLERS |= {
        "approximate gamma": (lambda m, k, s, a: m.gamma(k, a, s, method="approximate"), (0.5, 5)),
        "approximate poisson": (
            lambda m, k, s, lam: m.poisson(k, lam, s, method="approximate"),
            (0.5, 30),
        ),
    }

_USES: dict[str, Callable[[Array, Array], Array]] = {
    "stored": lambda x, _: x,
    "sum": lambda x, _: x.astype(float).sum(),
    "gather": lambda x, data: data[(3 * x).astype(int) & 1023],
    "where": lambda x, data: jnp.where(x > 0.5, data[0], data[1]),
}


def _program(
    module: ModuleType, draw: Draw, way: str, use: str, size: int, own: bool
) -> Callable[[Array, Array, Array], Array]:
    """A function of a key, a parameter for each step, and data. With `own`, each slot has its own."""

    def once(key: Array, parameter: Array, data: Array, shape: Shape) -> Array:
        return _USES[use](draw(module, key, shape, parameter), data)

    def in_steps(key: Array, parameters: Array, data: Array, shape: Shape) -> Array:
        def step(key: Array, parameter: Array) -> tuple[Array, Array]:
            key, now = module.split(key)
            return key, once(now, parameter, data, shape)

        return lax.scan(step, key, parameters)[1]

    def run(key: Array, parameters: Array, data: Array) -> Array:
        given, each = (parameters, in_steps) if "scan" in way else (parameters[0], once)
        if "vmap" not in way:
            return each(key, given, data, (size,))
        axis = int("scan" in way) if own else None
        return jax.vmap(lambda k, p: each(k, p, data, ()), (0, axis))(key, given)

    return run


@functools.cache
def _keys(way: str, size: int) -> Array:
    return jax.random.split(jax.random.key(0), size) if "vmap" in way else jax.random.key(0)


@functools.lru_cache(4)
def _parameters(shape: Shape, span: tuple[float, float], dtype: np.dtype) -> Array:
    return jnp.asarray(np.random.default_rng(0).uniform(*span, shape), dtype)


def _cells(
    name: str,
    draw: Draw,
    size: int,
    own: bool,
    span: tuple[float, float],
    dtype: np.dtype,
    classes: Shape = (),
    ways: Sequence[str] = WAYS,
) -> Iterator[Case]:
    for way, use in itertools.product(ways, _USES):
        work = size * int(np.prod(classes))
        steps = int(np.clip(_WORK // work, *_STEPS)) if "scan" in way else 1
        parameters = _parameters((steps, *[size] * own, *classes), span, dtype)
        arguments = _keys(way, size), parameters, _parameters((1024,), (0, 1), dtype)
        ours, theirs = (
            Jitted(_program(m, draw, way, use, size, own), *arguments)
            for m in (js.random, jax.random)
        )
        label = f"{name}, {size:,} {'own' if own else 'shared'}, {way}, {use}"
        yield Case(label, size * steps, ours, {"jax": theirs}, 1)


def _categorical(replace: bool, m: ModuleType, key: Array, shape: Shape, logits: Array) -> Array:
    return m.categorical(key, logits, shape=shape, replace=replace)


def _choice(replace: bool, m: ModuleType, key: Array, shape: Shape, p: Array) -> Array:
    return m.choice(key, len(p), shape, replace, p)


def _unweighted(replace: bool, m: ModuleType, key: Array, shape: Shape, items: Array) -> Array:
    return m.choice(key, items, shape, replace)


def _of_classes(dtype: np.dtype) -> Iterator[Case]:
    picks, either = (_categorical, _choice, _unweighted), (True, False)
    for pick, classes, size, replace, own in itertools.product(
        picks, CLASSES, SIZES, either, either
    ):
        fits = classes * size <= _MOST_NUMBERS
        # Only `categorical` takes a row a draw. Under `vmap` each key draws once.
        whole = (pick is _categorical or not own) and (fits or pick is not _categorical)
        whole &= replace or (size <= classes and not own)
        ways = WAYS[:2] * whole + WAYS[2:] * (fits and replace)
        name = f"{pick.__name__[1:]} of {classes:,}" + ("" if replace else " distinct")
        draw = functools.partial(pick, replace)
        yield from _cells(name, draw, size, own, (0.1, 3), dtype, (classes,), ways)


def cases(n: int, dtype: DTypeLike) -> Iterator[Case]:
    for (name, (draw, span)), size in itertools.product(_SAMPLERS.items(), SIZES):
        for own in (False, True)[: 1 + (span is not None and size > 1)]:
            yield from _cells(name, draw, size, own, span or (0, 1), np.dtype(dtype))
    yield from _of_classes(np.dtype(dtype))
