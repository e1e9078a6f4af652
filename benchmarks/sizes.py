"""Awkward shapes against a round one: an odd number of draws, and a short last axis."""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

import jaxsim as js
from benchmarks.harness import Case, Jitted

Shape: TypeAlias = tuple[int, ...]
# A function of a key, a shape and parameters, with those parameters.
Draw: TypeAlias = tuple[Callable[..., Array], tuple[object, ...]]

_TARGET = 1 / 1.3
_NAMED = {
    "uniform": (),
    "normal": (),
    "exponential": (),
    "bernoulli": (0.3,),
    "truncated_normal": (-1.0, 2.0),
    "stable": (1.5, 0.3),
    "wald": (1.5,),
    "gamma": (1.5,),
    "beta": (2.0, 4.0),
    "poisson": (4.0,),
    "binomial": (1e6, 0.3),
    "dirichlet": (jnp.array([1.0, 2, 3]),),
    "vonmises_fisher": (jnp.ones(3), 2.0),
}


def _draws() -> Iterator[tuple[str, Draw]]:
    for name, parameters in _NAMED.items():
        sampler = getattr(js.random, name)
        yield name, (lambda key, shape, *p, f=sampler: f(key, *p, shape=shape), parameters)
    yield "randint", (lambda key, shape, high: js.random.randint(key, shape, 0, high), (100,))
    for cells in 8, 1000:
        yield (
            f"choice of {cells}",
            (
                lambda key, shape, p: js.random.choice(key, p.size, shape, p=p),
                (jnp.arange(float(cells)),),
            ),
        )

    def density(x: Array) -> Array:
        return x * (1 - x) ** 3

    built = {
        "LogNormal": js.LogNormal(),
        "truncate": js.truncate(js.LogNormal(), 1, 3),
        "from_pdf": js.from_pdf(density, support=(0, 1)),
        "rejection": js.rejection(density, support=(0, 1), bound=0.11),
    }
    for name, dist in built.items():
        yield name, (lambda key, shape, dist: dist.sample(key, shape), (dist,))


def _at(draw: Draw, shape: Shape) -> Jitted:
    function, parameters = draw
    return Jitted(lambda key, *p: function(key, shape, *p), jax.random.key(0), *parameters)


def cases(n: int, dtype: DTypeLike) -> Iterator[Case]:
    for name, draw in _draws():
        for shape in (n + 1,), (n // 3 | 1, 3), (n // 2, 2):
            ours, peers = _at(draw, shape), _at(draw, (n,))
            yield Case(f"{name}, {shape}", math.prod(shape), ours, {"round": peers}, _TARGET, n)
