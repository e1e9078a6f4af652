"""JAX's first-order primitives in NumPy, with XLA's results where the two libraries differ.

A rule takes a primitive's operands and then its parameters by keyword, and never writes to an
operand.

Relies on: the names and parameters of the primitives. A break shows in
`tests/jax/test_primitives.py`.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax import lax
from scipy import fft, special

Value: TypeAlias = np.ndarray  # or a NumPy scalar
Axes: TypeAlias = Sequence[int]
Indexing: TypeAlias = lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers
Mode = lax.GatherScatterMode


class Unsupported(Exception):
    """The program is left to the compiler."""


def _as_kind(kind: str, x: Value) -> Value:
    """The same bits as a signed ("i") or unsigned ("u") integer."""
    return x.view(f"{kind}{x.dtype.itemsize}")


def _wide(x: Value) -> np.dtype:
    """The dtype to add up in. NumPy adds along a leading axis one term at a time, losing digits."""
    return np.dtype(np.float64) if x.dtype.kind == "f" else x.dtype


def _convert(x: Value, *, new_dtype: np.dtype, **_: object) -> Value:
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype)
    info = np.iinfo(new_dtype)  # XLA saturates, and takes NaN to 0
    inside = np.where((x > info.min) & (x < info.max + 1.0), x, 0).astype(new_dtype)
    return np.where(x >= info.max + 1.0, info.max, np.where(x <= info.min, info.min, inside))


def _div(x: Value, y: Value) -> Value:
    """Integers round towards 0, and a divisor of 0 sets every bit."""
    if x.dtype.kind not in "iu":
        return x / y
    return np.where(y == 0, ~x.dtype.type(0), (x - np.fmod(x, y)) // y)


def _clz(x: Value) -> Value:
    filled = functools.reduce(lambda v, k: v | v >> k, (1, 2, 4, 8, 16, 32), _as_kind("u", x))
    return np.bitwise_count(~filled).astype(x.dtype)


def _mulhi(x: Value, y: Value) -> Value:
    if x.dtype != np.uint32:
        raise Unsupported
    return (x.astype(np.uint64) * y >> 32).astype(np.uint32)


def _round(x: Value, *, rounding_method: lax.RoundingMethod) -> Value:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _reduce_precision(x: Value, *, exponent_bits: int, mantissa_bits: int) -> Value:
    if (exponent_bits, mantissa_bits) != (np.finfo(x.dtype).nexp, np.finfo(x.dtype).nmant):
        raise Unsupported
    return x


def _select_n(which: Value, *cases: Value) -> Value:
    if which.dtype != bool:
        return np.take_along_axis(np.stack(cases), which + np.zeros((1, *cases[0].shape), int), 0)[
            0
        ]
    return np.where(which, cases[-1], cases[0]) if which.ndim else cases[-1 if which else 0]


def _broadcast(x: Value, *, shape: Axes, broadcast_dimensions: Axes, **_: object) -> Value:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    result = np.empty(shape, x.dtype)
    result[...] = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return result


def _iota(*, dtype: np.dtype, shape: Axes, dimension: int, **_: object) -> Value:
    counts = np.arange(shape[dimension]).astype(dtype)
    return _broadcast(counts, shape=shape, broadcast_dimensions=[dimension])


def _pad(x: Value, fill: Value, *, padding_config: Sequence[tuple[int, int, int]]) -> Value:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + np.arange(x.shape[axis]) * (between + 1)
        size = low + high + len(places) + max(len(places) - 1, 0) * between
        kept = (places >= 0) & (places < size)  # negative padding crops
        padded = np.full((*x.shape[:axis], size, *x.shape[axis + 1 :]), fill)
        padded.swapaxes(0, axis)[places[kept]] = x.swapaxes(0, axis)[kept]
        x = padded
    return x


def _window(x: Value, starts: Sequence[Value], sizes: Axes) -> tuple[slice, ...]:
    """A dynamic slice, moved so that it lies inside x."""
    ends = zip(starts, sizes, x.shape, strict=True)
    return tuple(slice(i := min(max(int(start), 0), n - size), i + size) for start, size, n in ends)


def _dynamic_update_slice(x: Value, update: Value, *starts: Value) -> Value:
    result = np.array(x)
    result[_window(x, starts, update.shape)] = update
    return result


def _addresses(
    operand: Axes, indices: Value, numbers: Indexing, window: Axes
) -> tuple[Value, Value]:
    """For each element that a gather reads or a scatter writes: its flat index in the operand, with
    its window clamped to fit, and whether that window was in bounds."""
    window_axes, collapsed, indexed, operand_batch, indices_batch = numbers
    starts = np.moveaxis(indices.astype(np.int64), -1, 0)
    strides = np.cumprod([1, *operand[:0:-1]])[::-1]
    first = np.zeros(starts.shape[1:], np.int64)
    inside = np.ones(starts.shape[1:], bool)
    for axis, start in zip(indexed, starts, strict=True):
        clamped = np.clip(start, 0, operand[axis] - window[axis])
        first = first + clamped * strides[axis]
        inside = inside & (clamped == start)
    for axis, paired_axis in zip(operand_batch, indices_batch, strict=True):
        first = first + np.indices(first.shape, sparse=True)[paired_axis] * strides[axis]
    flat = np.expand_dims(first, tuple(window_axes))
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batch)]
    for axis, paired_axis in zip(spanned, window_axes, strict=True):
        offsets = np.arange(window[axis]) * strides[axis]
        flat = flat + offsets.reshape(-1, *[1] * (flat.ndim - paired_axis - 1))
    return flat, np.broadcast_to(np.expand_dims(inside, tuple(window_axes)), flat.shape)


def _gather(
    x: Value,
    indices: Value,
    *,
    dimension_numbers: Indexing,
    slice_sizes: Axes,
    mode: Mode,
    fill_value: float,
    **_: object,
) -> Value:
    flat, inside = _addresses(x.shape, indices, dimension_numbers, slice_sizes)
    found = x.ravel()[flat]
    return np.where(inside, found, x.dtype.type(fill_value)) if mode == Mode.FILL_OR_DROP else found


def _scatter(
    combine: Callable[[Value, Value, Value], None],
    x: Value,
    indices: Value,
    updates: Value,
    *,
    dimension_numbers: Indexing,
    mode: Mode,
    **params: object,
) -> Value:
    if combine is np.put and params["update_jaxpr"] is not None:  # `x.at[i].apply(f)`
        raise Unsupported
    window_axes, inserted, _, batch, _ = dimension_numbers
    sizes = (updates.shape[axis] for axis in window_axes)
    window = [1 if axis in (*inserted, *batch) else next(sizes) for axis in range(x.ndim)]
    flat, inside = _addresses(x.shape, indices, dimension_numbers, window)
    result = x.flatten()
    kept = inside | (mode == Mode.CLIP)
    combine(result, flat[kept], updates[kept])
    return result.reshape(x.shape)


def _dot(x: Value, y: Value, *, dimension_numbers: Sequence[Sequence[Axes]], **p: object) -> Value:
    if x.dtype != y.dtype or p["preferred_element_type"] not in (None, x.dtype):
        raise Unsupported
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    shared = dict(zip((*y_summed, *y_batch), (*x_summed, *x_batch), strict=True))
    y_labels = [shared.get(axis, x.ndim + axis) for axis in range(y.ndim)]
    free = [v for v in (*range(x.ndim), *y_labels) if v not in shared.values()]
    labelled = x, list(range(x.ndim)), y, y_labels, [*x_batch, *free]
    return np.einsum(*labelled, dtype=_wide(x)).astype(x.dtype)  # type: ignore[call-overload]


def _sort(*columns: Value, dimension: int, num_keys: int, **_: object) -> list[Value]:
    order = np.lexsort(columns[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in columns]


def _rank(x: Value) -> Value:
    """Integers in the total order of x, in which -0 is below 0 and NaN is above infinity."""
    if x.dtype.kind != "f":
        return x
    bits = _as_kind("i", x)
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _top_k(x: Value, *, k: int, axis: int = -1, **_: object) -> list[Value]:
    order = np.argsort(~_rank(x), axis, stable=True).take(np.arange(k), axis)
    return [np.take_along_axis(x, order, axis), order.astype(np.int32)]


def _fft(x: Value, *, fft_type: lax.FftType, fft_lengths: Axes) -> Value:
    transform = getattr(fft, f"{fft_type.name.lower()}n")
    return transform(x, fft_lengths, range(-len(fft_lengths), 0))


def _reduction(ufunc: np.ufunc) -> Callable[..., Value]:
    def rule(x: Value, *, axes: Axes, **_: object) -> Value:
        if not x.size and ufunc.identity is None:
            raise Unsupported
        return ufunc.reduce(x, tuple(axes), _wide(x)).astype(x.dtype)

    return rule


def _cumulative(ufunc: np.ufunc) -> Callable[..., Value]:
    def rule(x: Value, *, axis: int, reverse: bool) -> Value:
        flipped = (axis,) * reverse
        return np.flip(ufunc.accumulate(np.flip(x, flipped), axis, _wide(x)), flipped).astype(
            x.dtype
        )

    return rule


def _named(module: object, names: str) -> dict[str, Callable[..., Value]]:
    """Functions of a module. "a:b" says that JAX's `a` is called `b` there."""
    pairs = (name.split(":") for name in names.split())
    return {pair[0]: getattr(module, pair[-1]) for pair in pairs}


# These take no parameter that changes a value.
ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **_named(operator, "add add_any:add sub mul neg abs eq ne lt le gt ge xor"),
    **_named(operator, "and:and_ or:or_ not:invert shift_left:lshift"),
    **_named(np, "exp expm1 log log1p sqrt square floor ceil nextafter is_finite:isfinite"),
    **_named(np, "sin cos tan sinh cosh tanh atan:arctan asinh:arcsinh max:maximum min:minimum"),
    **_named(np, "conj real imag"),
    **_named(special, "erf erfc logistic:expit lgamma:gammaln digamma"),
    "lt_to": lambda x, y: _rank(x) < _rank(y),
    "le_to": lambda x, y: _rank(x) <= _rank(y),
    "div": _div,
    "rem": lambda x, y: np.where((y == 0) & (x.dtype.kind != "f"), x, np.fmod(x, y)),
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(low, x), high),
    "polynomial": lambda x, *c: (
        functools.reduce(lambda v, c: v * x + c, c[::-1]) + np.zeros_like(x)
    ),
    "shift_right_logical": lambda x, k: (_as_kind("u", x) >> _as_kind("u", k)).view(x.dtype),
    "shift_right_arithmetic": lambda x, k: (_as_kind("i", x) >> _as_kind("i", k)).view(x.dtype),
    "clz": _clz,
    "mulhi": _mulhi,
    "select_n": _select_n,
}

RULES: dict[str, Callable[..., Value | Sequence[Value]]] = {
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda x, *, new_dtype: x.view(new_dtype),
    "integer_pow": lambda x, *, y: x**y if y >= 0 else 1 / x**-y,
    "round": _round,
    "reduce_precision": _reduce_precision,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "empty": lambda *, shape, dtype, **_: np.zeros(shape, dtype),
    "empty2": lambda *, dtype, **_: np.zeros((), dtype),
    "reshape": lambda x, *, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "pad": _pad,
    "slice": lambda x, *, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, np.put),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "dot_general": _dot,
    "sort": _sort,
    "top_k": _top_k,
    "fft": _fft,
    "argmax": lambda x, *, axes, index_dtype: x.argmax(*axes).astype(index_dtype),
    "argmin": lambda x, *, axes, index_dtype: x.argmin(*axes).astype(index_dtype),
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _cumulative(np.add),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
}
