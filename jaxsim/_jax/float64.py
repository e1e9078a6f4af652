"""Running one function in float64 inside a float32 program.

`jax.enable_x64` alone is not enough: `grad`, `vmap` and lowering trace a function again after the
context has ended. So the function is a primitive's parameter, and each rule makes a new function
that is traced in that context. A TPU has no complex128, so there it runs in float32.

Relies on: the signatures of a primitive's rules. A break shows in `tests/jax/test_float64.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jaxsim._jax.tracing import numpy_promotion

T = TypeVar("T")
U = TypeVar("U")
_Function: TypeAlias = Callable[..., list[Array]]

_CACHED = 256


def _bind(function: _Function, *arguments: Array) -> list[Array]:
    arguments = tuple(map(jnp.asarray, arguments))
    with jax.enable_x64(True):
        types = function.trace(*arguments).jaxpr.out_avals  # type: ignore[attr-defined]
    return _float64_p.bind(*arguments, function=function, types=tuple(types))


def _merged(flags: Sequence[bool], chosen: Sequence[T], others: Sequence[T]) -> list[T]:
    """A list with the next of `chosen` where a flag is true, and else the next of `others`."""
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def _split(flags: Sequence[bool], values: Sequence[T]) -> tuple[list[T], list[T]]:
    """The inverse of `_merged`."""
    pairs = list(zip(flags, values, strict=True))
    return [v for flag, v in pairs if flag], [v for flag, v in pairs if not flag]


def _is_float(x: Array | ShapedArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


@functools.lru_cache(_CACHED)
def _jvp_of(function: _Function, active: tuple[bool, ...]) -> _Function:
    """From all arguments and the tangents of the active ones, to the tangents of the float results."""

    def jvp(*arguments: Array) -> list[Array]:
        varied, fixed = _split(active, arguments[: len(active)])

        def floats(*varied: Array) -> list[Array]:
            return list(filter(_is_float, function(*_merged(active, varied, fixed))))

        return jax.jvp(floats, varied, list(arguments[len(active) :]))[1]

    return jax.jit(jvp)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, function: _Function, types: object
) -> tuple[list[Array], list[Array]]:
    active = tuple(type(t) is not ad.Zero for t in tangents)
    results = _bind(function, *primals)
    changes = _bind(_jvp_of(function, active), *primals, *_split(active, tangents)[0])
    zeros = [ad.Zero(jax.typeof(v).to_tangent_aval()) for v in results if not _is_float(v)]
    return results, _merged(list(map(_is_float, results)), changes, zeros)  # type: ignore[arg-type]


@functools.lru_cache(_CACHED)
def _transpose_of(
    function: _Function, linear: tuple[bool, ...], types: tuple[ShapedArray, ...]
) -> _Function:
    """From the other arguments and the results' cotangents, to those of the linear arguments."""

    def transpose(*arguments: Array) -> list[Array]:
        count = linear.count(False)
        zeros = [jnp.zeros(v.shape, v.dtype) for v in types]
        pull_back = jax.vjp(lambda *x: function(*_merged(linear, x, arguments[:count])), *zeros)[1]
        return list(pull_back(list(arguments[count:])))

    return jax.jit(transpose)


def _transpose(
    cotangents: Sequence[Array], *arguments: Array, function: _Function, types: object
) -> list[Array | None]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    unknown, known = _split(linear, arguments)
    transpose = _transpose_of(function, linear, tuple(v.aval for v in unknown))  # type: ignore[attr-defined]
    found = _bind(transpose, *known, *map(ad.instantiate_zeros, cotangents))
    return _merged(linear, found, [None] * len(known))


@functools.lru_cache(_CACHED)
def _vmap_of(function: _Function, axes: tuple[int | None, ...]) -> _Function:
    """A loop over the batch. Under `vmap` each member would do the most work that any needs."""
    mapped = [axis is not None for axis in axes]

    def each(*arguments: Array) -> list[Array]:
        rows = [
            jnp.moveaxis(v, a, 0) for v, a in zip(arguments, axes, strict=True) if a is not None
        ]
        shared = _split(mapped, arguments)[1]
        return jax.lax.map(lambda row: function(*_merged(mapped, row, shared)), rows)

    return jax.jit(each)


def _batch(
    arguments: Sequence[Array], axes: Sequence[int | None], *, function: _Function, types: object
) -> tuple[list[Array], list[int]]:
    results = _bind(_vmap_of(function, tuple(axes)), *arguments)
    return results, [0] * len(results)


def _lowering(
    wide: bool,
    context: mlir.LoweringRuleContext,
    *arguments: ir.Value,
    function: _Function,
    types: object,
) -> Sequence[ir.Value]:
    with jax.enable_x64(wide):
        return mlir.lower_fun(function, multiple_results=True)(context, *arguments)


def _evaluate(*arguments: Array, function: _Function, types: object) -> list[Array]:
    with jax.enable_x64(jax.default_backend() != "tpu"):
        return function(*arguments)


_float64_p = core.Primitive("jaxsim_float64")
_float64_p.multiple_results = True
_float64_p.def_impl(_evaluate)
_float64_p.def_abstract_eval(lambda *_, function, types: types)
ad.primitive_jvps[_float64_p] = _jvp
ad.primitive_transposes[_float64_p] = _transpose
batching.primitive_batchers[_float64_p] = _batch
mlir.register_lowering(_float64_p, functools.partial(_lowering, True))
mlir.register_lowering(_float64_p, functools.partial(_lowering, False), "tpu")


@functools.lru_cache(_CACHED)
def _flattened(
    function: Callable[..., object], static: tuple[object, ...], structure: PyTreeDef
) -> tuple[_Function, list[PyTreeDef]]:
    """The function on leaves, and a list that holds its result's structure once it is traced."""
    results: list[PyTreeDef] = []

    def flat(*leaves: Array) -> list[Array]:
        with numpy_promotion():
            tree = structure.unflatten([v.astype(float) for v in leaves])
            found, result = jax.tree.flatten(function(*static, tree))
        results[:] = [result]
        return found

    return jax.jit(flat), results


def in_float64(function: Callable[..., U], static: tuple[object, ...], tree: object) -> U:
    """`function(*static, tree)`, with every leaf of the tree cast to float64.

    The function must close over no tracer, and cast its results to dtypes that exist without x64.
    """
    leaves, structure = jax.tree.flatten(tree)
    flat, result = _flattened(function, static, structure)
    has_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    found = flat(*leaves) if has_x64 else _bind(flat, *leaves)
    return result[0].unflatten(found)
