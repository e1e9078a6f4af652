"""The interpreter against XLA, one primitive at a time, on the numbers at which libraries differ."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsim._jax.tiered.interpreter import Interpreter, flushed
from jaxsim._jax.tiered.primitives import ELEMENTWISE, RULES, Unsupported
from jaxsim._jax.walker import equations

FLOATS = [np.float32, np.float64]
INTEGERS = [np.int8, np.int32, np.int64, np.uint8, np.uint32, np.uint64]
SIGNED, NUMBERS, BITS = FLOATS + INTEGERS[:3], FLOATS + INTEGERS, [*INTEGERS, np.bool_]


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64():
        yield


def edges(dtype):
    if dtype == np.bool_:
        return np.array([False, True])
    if np.issubdtype(dtype, np.integer):
        info = np.iinfo(dtype)
        some = [info.min, info.min + 1, -7, -1, 0, 1, 2, 7, info.bits - 1, info.bits, 100, info.max]
        return np.array([v for v in some if v >= info.min], dtype)
    info = np.finfo(dtype)
    sizes = [
        0,
        info.tiny / 8,
        info.tiny,
        1e-20,
        0.3,
        0.5,
        1,
        2.5,
        7,
        88,
        2.0**31,
        2.0**63,
        info.max,
    ]
    return np.array([*sizes, *(-float(v) for v in sizes), np.inf, -np.inf, np.nan], dtype)


def grid(dtype, arity):
    return [v.ravel() for v in np.meshgrid(*[edges(dtype)] * arity)]


def interpreted(function, *arguments):
    traced = jax.jit(function).trace(*arguments)
    return Interpreter(traced.lojax.jaxpr)(*jax.tree.leaves(arguments))[0]


def assert_same(function, *arguments, ulps=0):
    expected = jax.tree.leaves(jax.jit(function)(*arguments))
    for ours, theirs in zip(interpreted(function, *arguments), expected, strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if ours.dtype.kind in "fc":
            info, theirs = np.finfo(ours.dtype), flushed(np.asarray(theirs))
            np.testing.assert_allclose(ours, theirs, ulps * info.eps, ulps * info.tiny)
        else:
            np.testing.assert_array_equal(ours, theirs)


def polynomial(x):
    return lax.polynomial(x, [3.0, 2.0, 1.0]) if hasattr(lax, "polynomial") else x * x


def on_cpu_too(f):
    return lambda x: lax.platform_dependent(x, tpu=jnp.sin, cpu=f, default=jnp.cos)


def normal(x):
    """XLA leaves `pow` to the C library, which alone does not read a subnormal as 0."""
    return jnp.where(abs(x) < np.finfo(x.dtype).tiny, 0, x)


def converts(x):
    return [lax.convert_element_type(x, kind) for kind in (*NUMBERS, np.bool_)]


# A function, its number of operands, their dtypes, and the units of rounding that are allowed.
POINTWISE = {
    **{n: (getattr(lax, n), 2, NUMBERS, 0) for n in ("add", "sub", "mul", "div", "max", "min")},
    **{n: (getattr(lax, n), 2, [*NUMBERS, np.bool_], 0) for n in "eq ne lt le gt ge".split()},  # noqa: SIM905
    **{n: (getattr(lax, n), 1, SIGNED, 0) for n in ("neg", "abs", "sign", "square")},
    **{n: (getattr(lax, n), 1, FLOATS, 0) for n in ("floor", "ceil", "is_finite", "sqrt")},
    **{
        n: (getattr(lax, n), 1, FLOATS, 16)
        for n in "exp expm1 log log1p rsqrt sin cos tan tanh atan asinh erf erfc logistic".split()  # noqa: SIM905
    },
    **{n: (getattr(lax, n), 1, FLOATS, 64) for n in ("sinh", "cosh")},
    **{n: (getattr(lax, f"bitwise_{n}"), 2, BITS, 0) for n in ("and", "or", "xor")},
    **{
        n: (getattr(lax, n), 2, INTEGERS, 0)
        for n in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
    "not": (lax.bitwise_not, 1, BITS, 0),
    "clz": (lax.clz, 1, INTEGERS, 0),
    "rem": (lax.rem, 2, NUMBERS, 0),
    "pow": (lambda x, y: lax.pow(normal(x), normal(y)), 2, FLOATS, 16),
    "nextafter": (lambda x, y: lax.nextafter(x * y, y), 2, FLOATS, 1),
    "clamp": (lax.clamp, 3, NUMBERS, 0),
    "integer_pow": (lambda x: [x**2, x**3], 1, NUMBERS, 2),
    "negative powers": (lambda x: [x**-1, x**-2], 1, FLOATS, 2),
    "round": (lambda x: [lax.round(x, how) for how in lax.RoundingMethod], 1, FLOATS, 0),
    "convert_element_type": (converts, 1, [*NUMBERS, np.bool_], 0),
    "select_n": (lambda x, y: lax.select(x > y, x, y), 2, NUMBERS, 0),
    "add_any": (lambda x, y: jax.vjp(lambda v: (v, v), x)[1]((x, y)), 2, FLOATS, 0),
    "polynomial": (polynomial, 1, FLOATS, 2),
    "mulhi": (getattr(lax, "mulhi", lax.mul), 2, [np.uint32], 0),
}


@pytest.mark.parametrize("name", POINTWISE)
def test_pointwise(name):
    function, arity, dtypes, ulps = POINTWISE[name]
    arguments = [grid(dtype, arity) for dtype in dtypes]
    assert_same(lambda given: [function(*own) for own in given], arguments, ulps=ulps)
    # NumPy has other code for scalars.
    for own in arguments:
        run = Interpreter(jax.make_jaxpr(function)(*(v[0] for v in own)))
        whole = interpreted(function, *own)
        for i in range(0, len(own[0]), 7 ** (arity - 1)):
            for one, each in zip(run(*(v[i] for v in own))[0], whole, strict=True):
                assert one.dtype == each.dtype
                np.testing.assert_allclose(one * 1.0, each[i] * 1.0, ulps * 1e-7, ulps * 1e-38)


def loops(x, i):
    def step(carry, row):
        return carry + row * x[0], (carry.sum(), row)

    def halve(v):
        return lax.while_loop(lambda c: (c > x[0, 0, 0] * 0 + 1).any(), lambda c: c / 2, v)

    return [
        *(lax.scan(step, x[0], x, reverse=back) for back in (False, True)),
        jax.vmap(halve)(abs(x) * 9),
        lax.fori_loop(0, i.max(), lambda _, c: c + 1, x),
        [lax.switch(k, [jnp.negative, jnp.square, jnp.abs], x) for k in i[0]],
    ]


def calls(x, i):
    with_vjp = jax.custom_vjp(jnp.square)
    with_vjp.defvjp(lambda v: (v * v, v), lambda v, t: (t * v,))
    with_vmap = jax.custom_batching.custom_vmap(jnp.abs)
    with_vmap.def_vmap(lambda size, mapped, v: (abs(v), True))
    functions = jax.jit(jnp.square), jax.checkpoint(jnp.square), jax.nn.relu, with_vjp, with_vmap
    return [
        f(x) for f in (*functions, on_cpu_too(jnp.abs), lax.stop_gradient, lax.optimization_barrier)
    ]


def indexed(method, x, i, *update):
    """Every mode of indexing, on each axis and under `vmap`, with indices out of bounds too."""
    places = [i[0, 0], i[0], np.s_[:, i[1]], np.s_[i[0], :, i[1]], np.s_[1:, i[0, 1], ::2]]
    for place, mode in itertools.product(places, ("clip", "fill")):
        yield getattr(x.at[place], method)(*update, mode=mode)
    yield jax.vmap(lambda row, j: getattr(row.at[j], method)(*update, mode="clip"))(x[:2], i)


def with_ties(x):
    odd = np.array([np.nan, -0.0, 0.0, np.inf, -np.inf], x.dtype)
    return jnp.round(x).at[0, 0].set(odd)


AXES = [(), (0,), (2,), (0, 2)]
# Functions of floats of shape (3, 4, 5), and of integers of shape (2, 4) between -9 and 9.
STRUCTURAL = {
    "shapes": lambda x, i: [
        lax.broadcast_in_dim(x[:, :1], (2, 3, 6, 5), (1, 2, 3)),
        lax.broadcasted_iota(np.uint32, (2, 3, 4), 1),
        lax.reshape(x, (6, 10), (2, 0, 1)),
        x[0, 0, 0].reshape(1, 1),
        x[:1].squeeze(0).T,
        lax.rev(x, (0, 2)),
        jnp.concatenate([x, x[:, :2]], 1),
        jnp.stack([x, -x], 2),
        jnp.unstack(x, axis=1),
        jnp.split(x, [1, 1, 4], 2),
        x[1:, ::2, 1:4],
        lax.pad(x, x[0, 0, 0], [(1, 2, 0), (-1, 1, 2), (0, -2, 1)]),
        lax.bitcast_convert_type(x, np.int32),
        lax.reduce_precision(x, 8, 23),
        lax.select_n(abs(i) % 3, i, -i, 2 * i),
        lax.select_n(abs(i[0, 0]) % 3, x, -x, 2 * x),
        jnp.empty(3, x.dtype).at[:].set(x[0, 0, 0]),
    ],
    "windows": lambda x, i: [
        [lax.dynamic_slice(x, row[:3], (2, 1, 3)) for row in i],
        [lax.dynamic_update_slice(x, -x[:2, :1], row[:3]) for row in i],
    ],
    "gather": lambda x, i: [*indexed("get", x, i), jnp.take_along_axis(x[:2], i[..., None], 2)],
    "scatter": lambda x, i: list(indexed("set", x, i, 7)),
    "scatter-add": lambda x, i: list(indexed("add", x, i, 0.25)),
    "products": lambda x, i: [
        jnp.einsum("abc,adc->bad", abs(x), abs(x)),
        jnp.einsum("abc,ab->c", abs(x), abs(x[..., 0])),
        i @ i.T,
    ],
    "order": lambda x, i: [
        [(jnp.sort(v, axis), jnp.argsort(v, axis)) for v in (with_ties(x), i) for axis in (0, -1)],
        lax.sort((i % 2, i, -i), 1, num_keys=2),
        [lax.top_k(v, 3) for v in (with_ties(x), i)],
        [(v.argmax(axis), v.argmin(axis)) for v in (with_ties(x), x > 0) for axis in (0, 2)],
        [jnp.searchsorted(jnp.sort(x.ravel()), with_ties(x), side) for side in ("left", "right")],
    ],
    "reductions": lambda x, i: [
        [f(abs(x), axes) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axes in AXES],
        [f(x > 0, axes) for f in (jnp.any, jnp.all) for axes in AXES],
        lax.reduce_sum(i * np.int32(2**29), (1,)),
        x[:0].sum(0),
    ],
    "running": lambda x, i: [
        f(v, axis, back)
        for f in (lax.cumsum, lax.cummax, lax.cummin)
        for v, axis, back in itertools.product((abs(x), i * np.int32(2**29)), (0, 1), (False, True))
    ],
    "fourier": lambda x, i: [
        jnp.fft.irfft((z := jnp.fft.rfft(x + 9, 8)) * z.conj(), 8) + 400,
        z.real[..., 0] + z.imag[..., 0],
        abs(z)[..., 0],
    ],
    "lgamma": lambda x, i: [lax.lgamma(abs(x) + 3), lax.digamma(abs(x) + 3)],
    "a branch's residuals": lambda x, i: jax.grad(
        lambda v: lax.cond(i[0, 0] > 0, lambda: v * v * v, lambda: -v).sum()
    )(x),
    "loops": loops,
    "calls": calls,
}


@functools.cache
def operands():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3, 4, 5)).astype(np.float32)
    return x, np.array([[1, 9, -2, 1], [-9, 0, 3, 2]], np.int32)


@pytest.mark.parametrize("name", STRUCTURAL)
def test_structural(name):
    assert_same(STRUCTURAL[name], *operands(), ulps=32)


@pytest.mark.quick
def test_every_rule_has_a_case():
    traces = [jax.jit(f).trace(*operands()) for f in STRUCTURAL.values()]
    traces += [jax.jit(f).trace(*grid(kinds[0], n)) for f, n, kinds, _ in POINTWISE.values()]
    seen = {step.primitive.name for v in traces for step in equations(v.lojax.jaxpr)}
    missing = {*ELEMENTWISE, *RULES} - seen
    assert missing <= (set() if jax.__version_info__ >= (0, 12) else NEWER)


NEWER = {"polynomial", "mulhi", "empty", "empty2", "stack", "unstack"}


@pytest.mark.parametrize(
    "function",
    [
        lax.erf_inv,
        lambda x: x.astype(jnp.bfloat16) * 2,
        lambda x: lax.reduce_precision(x, 5, 10),
        lambda x: lax.bitcast_convert_type(x, np.uint8),
        lambda x: x.at[jnp.array([0, 1])].apply(jnp.sin),
        lambda x: jax.random.uniform(jax.random.key(0)) + x[0].astype(float),
        lambda x: (jax.debug.callback(print, x), x)[1],
        lambda x: jnp.broadcast_to(x, (2**20, 3)),
        lambda x: lax.while_loop(lambda v: v[0] > 0, lambda v: v + 1, x),
    ],
)
def test_what_it_cannot_do_or_afford_is_refused(function):
    with pytest.raises(Unsupported):
        interpreted(function, np.ones(3, np.float32))
