"""Noticing that a traced function draws from NumPy's or Python's generator.

Such a draw is made once, while tracing, and is then a constant of every call.
"""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, MethodType

import numpy as np

from jaxsim._checks.messages import warn

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CONSTRUCTORS = frozenset(["default_rng", "RandomState"])
# How many steps from the function, through closures, globals and attributes, generators are sought.
_DEPTH = 4
_FROZEN = (
    "fn draws from np.random or random while it is traced, so that noise is drawn once and is the "
    "same at every point. Add js.Key() to the variables and draw from that key with jaxsim.random, or "
    "pass host=True"
)


def _names(code: CodeType) -> set[str]:
    """The globals and attributes that some code names, its inner functions included."""
    inner = (_names(v) for v in code.co_consts if isinstance(v, CodeType))
    return set(code.co_names).union(*inner)


def _neighbours(node: object, module: str | None) -> list[object]:
    """What a function or a callable object refers to. Other modules' functions are not entered."""
    if isinstance(node, functools.partial):
        return [node.func, *node.args, *node.keywords.values()]
    if isinstance(node, MethodType):
        return [node.__func__, node.__self__]
    if not isinstance(node, FunctionType):
        is_own = type(node).__module__ == module
        return list(getattr(node, "__dict__", {}).values()) if is_own else []
    if node.__module__ != module:
        return []
    found = [node.__globals__.get(name) for name in _names(node.__code__)]
    for cell in node.__closure__ or ():
        with contextlib.suppress(ValueError):  # an empty cell
            found.append(cell.cell_contents)
    return [*found, *(node.__defaults__ or ()), *(node.__kwdefaults__ or {}).values()]


def _state(generator: object) -> object:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if isinstance(generator, random.Random) or generator is random:
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()  # type: ignore[attr-defined]
    state = generator.get_state(legacy=False)  # type: ignore[attr-defined]
    return [np.asarray(v).tobytes() for v in (state["has_gauss"], *state["state"].values())]


@contextlib.contextmanager
def warning_of_frozen_noise(fn: Callable[..., object]) -> Iterator[None]:
    """Warn if, inside this context, a generator that `fn` can reach is used or `fn` makes one."""
    module = getattr(getattr(fn, "func", fn), "__module__", None)
    reached: list[object] = [fn]
    newest = reached
    for _ in range(_DEPTH):
        newest = list({id(v): v for node in newest for v in _neighbours(node, module)}.values())
        reached = reached + newest
    generators = [np.random, random, *(v for v in reached if isinstance(v, _GENERATORS))]
    before = list(map(_state, generators))
    yield
    functions = (v for v in reached if isinstance(v, FunctionType) and v.__module__ == module)
    makes_one = any(_CONSTRUCTORS & _names(v.__code__) for v in functions)
    if makes_one or before != list(map(_state, generators)):
        warn(_FROZEN, RuntimeWarning)
