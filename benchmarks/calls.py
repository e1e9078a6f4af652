"""Small draws, called the ways that models call them, beside `jax.random`."""

import functools
from collections.abc import Iterator
from typing import Any

import jax

import jaxsim as js
from benchmarks.harness import Case, Jitted

_KEYS, _STEPS = 20_000, 2000


# Eager calls with Python numbers, whose time is mostly that of checking them.
_EAGER: dict[str, dict[str, object]] = {
    "randint": {"minval": 0, "maxval": 9},
    "uniform": {"minval": -1.0, "maxval": 2.0},
    "truncated_normal": {"lower": -2, "upper": 2},
}


def _draw(module: Any, name: str, key: Any, parameter: Any, shape: tuple[int, ...]) -> Any:
    return getattr(module, name)(key, *([] if name == "normal" else [parameter]), shape)


def _mapped(module: Any, name: str, parameter: Any) -> Jitted:
    keys = jax.random.split(jax.random.key(0), _KEYS)
    return Jitted(jax.vmap(lambda k, p: _draw(module, name, k, p, ()), (0, None)), keys, parameter)


def _scanned(module: Any, name: str, parameter: Any) -> Jitted:
    def run(keys: Any, p: Any) -> Any:
        return jax.lax.map(lambda k: _draw(module, name, k, p, ()), keys)

    return Jitted(run, jax.random.split(jax.random.key(0), _STEPS), parameter)


def _sized(size: int, module: Any, name: str, parameter: Any) -> Jitted:
    return Jitted(lambda k, p: _draw(module, name, k, p, (size,)), jax.random.key(0), parameter)


def _eager(module: Any, name: str, parameter: Any) -> Any:
    return functools.partial(_draw, module, name, jax.random.key(0), float(parameter), ())


def cases(n: int, dtype: Any) -> Iterator[Case]:
    for name, parameter in ("normal", 0), ("gamma", 1.5), ("poisson", 4):
        ways: list[tuple[str, int, Any, float]] = [
            ("vmap over keys", _KEYS, _mapped, 1 if name == "normal" else 5),
            ("one a step in scan", _STEPS, _scanned, 1),
            ("eager", 1, _eager, 1),
            *(
                (f"size {size:,}", size, functools.partial(_sized, size), 1)
                for size in (1, 100, 10**4)
            ),
        ]
        for way, draws, build, target in ways:
            ours, theirs = (
                build(module, name, dtype(parameter)) for module in (js.random, jax.random)
            )
            yield Case(f"{name}, {way}", draws, ours, {"jax": theirs}, target)
    for name, options in _EAGER.items():
        calls = [
            functools.partial(getattr(module, name), jax.random.key(0), shape=(10,), **options)
            for module in (js.random, jax.random)
        ]
        yield Case(f"{name} with bounds, eager", 10, calls[0], {"jax": calls[1]}, 1)
