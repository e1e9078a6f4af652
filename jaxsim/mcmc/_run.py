"""`run`: map a kernel over chains and loop it over steps."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all, warn
from jaxsim._checks.types import PyTree
from jaxsim._core.bits import Source
from jaxsim._estimate.progress import in_calls
from jaxsim._functions.traced import written_in_jax
from jaxsim._jax.control import for_each
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.programs import fingerprint
from jaxsim._jax.pytree import Pytree
from jaxsim.mcmc._chains import Chains
from jaxsim.mcmc._kernel import Kernel, as_position

_BAD_START = "chain {} starts where the log density is {}; start every chain inside the support"
_BAD_POSITION = "chain {} starts at a NaN, or with a bad scale or width"


class AnyKernel(Protocol):
    """Our kernels and BlackJAX's."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def step(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


class _Plan(Pytree):
    """Two plans share compiled code if their kernels trace to the same `program`."""

    kernel: AnyKernel
    chains: int
    warmup: int
    thin: int
    program: object = None

    def _identity(self) -> tuple[object, ...]:
        return self.chains, self.warmup, self.thin, self.program

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Plan) and self._identity() == other._identity()

    def traced(self, method: Callable[..., object], chains: object) -> _Plan:
        """The plan for calls of `method(key, x)`, where x is one chain's part of `chains`."""
        one = jax.eval_shape(lambda: (jax.random.key(0), jax.tree.map(lambda v: v[0], chains)))
        program = type(self.kernel), fingerprint(method, one, self.kernel)
        return self._replace(program=program)


class _Record(NamedTuple):
    """The chains' state, the draws kept so far, and the running diagnostics."""

    state: PyTree
    samples: PyTree
    totals: tuple[Array, ...]  # of acceptance rates, NaNs, caps and divergences


def _keys(key: Array, plan: _Plan, phase: str, t: Array) -> Array:
    """A key for each chain, at step t of this phase."""
    source = Source.create(key, (plan.chains,), np.float32).fork(phase)
    return source.at(source.index, t.astype(np.uint32)).keys()


def _init(kernel: AnyKernel, key: Array, position: PyTree) -> PyTree:
    """A kernel's first state. Some of BlackJAX's kernels also take a key."""
    keyed = "rng_key" in inspect.signature(kernel.init).parameters
    with written_in_jax("logdensity"):
        return kernel.init(position, key) if keyed else kernel.init(position)


def _start(plan: _Plan, key: Array, positions: PyTree) -> PyTree:
    """The first state of every chain."""
    keys = _keys(key, plan, "start", jnp.zeros(()))
    return jax.vmap(functools.partial(_init, plan.kernel))(keys, positions)


def _warm_up(plan: _Plan, key: Array, state: PyTree, start: ArrayLike, stop: ArrayLike) -> Any:
    """The warm-up steps from `start` to `stop`, with adaptation if the kernel has any."""

    def step(t: Array, state: PyTree) -> PyTree:
        keys = _keys(key, plan, "warm-up", t)
        if isinstance(native_kernel := plan.kernel, Kernel):
            return jax.vmap(lambda k, s: native_kernel._warm(k, s, t, plan.warmup))(keys, state)
        return jax.vmap(plan.kernel.step)(keys, state)[0]

    return for_each(start, stop, step, state)


def _sample(plan: _Plan, key: Array, record: _Record, start: ArrayLike, stop: ArrayLike) -> _Record:
    """Draws `start` to `stop` of every chain, written into the record."""

    def step(t: Array, carry: Any) -> Any:
        state, info = jax.vmap(plan.kernel.step)(_keys(key, plan, "sample", t), carry[0])
        rate, invalid, capped, divergent = carry[1]
        now = jnp.asarray(getattr(info, "acceptance_rate", getattr(info, "is_accepted", np.nan)))
        # A running mean: a float32 sum would stall in a long run.
        rate += (now.astype(rate.dtype) - rate) / (t + 1).astype(rate.dtype)
        if isinstance(plan.kernel, Kernel):
            invalid, capped = invalid + info.invalid, capped + info.capped
        divergent += jnp.asarray(getattr(info, "is_divergent", False)).astype(np.int32)
        return state, (rate, invalid, capped, divergent)

    def keep(i: Array, record: _Record) -> _Record:
        state, totals = for_each(
            0, plan.thin, lambda j, c: step(i * plan.thin + j, c), (record.state, record.totals)
        )
        samples = jax.tree.map(
            lambda kept, x: lax.dynamic_update_index_in_dim(kept, x, i, 1),
            record.samples,
            state.position,
        )
        return _Record(state, samples, totals)

    return for_each(start, stop, keep, record)


def _works(kernel: AnyKernel, position: PyTree) -> bool:
    """Whether the kernel can be traced at this position, with a scalar log density."""

    def attempt(position: PyTree) -> PyTree:
        state = _init(kernel, jax.random.key(0), position)
        return kernel.step(jax.random.key(1), state)[0], getattr(state, "logdensity", None)

    try:
        logdensity = jax.eval_shape(attempt, position)[1]
    except (TypeError, ValueError, IndexError):
        return False
    return logdensity is None or logdensity.ndim == 0


def _has_a_point_each(kernel: AnyKernel, position: PyTree, chains: int) -> bool:
    """Whether `position` holds one position for each chain, and not one for them all."""
    leaves = jax.tree.leaves(position)
    if not all(v.shape[:1] == (chains,) for v in leaves):
        return False
    if not _works(kernel, jax.tree.map(lambda v: v[0], position)):
        return False
    return any(v.ndim > 1 for v in leaves) or not _works(kernel, position)


def _first_state(plan: _Plan, key: Array, initial: PyTree, per_chain: bool | None) -> Any:
    """The checked first state of every chain, from the argument `initial`."""
    position = as_position(initial)
    if not jax.tree.leaves(position):
        raise ValueError(f"initial holds no numbers: {initial!r}")
    if per_chain is None:
        per_chain = _has_a_point_each(plan.kernel, position, plan.chains)
    if not per_chain:
        position = jax.tree.map(lambda v: jnp.broadcast_to(v, (plan.chains, *v.shape)), position)
    elif any(v.shape[:1] != (plan.chains,) for v in jax.tree.leaves(position)):
        raise ValueError(
            f"with per_chain=True each leaf needs a first axis of {plan.chains} chains, got {jax.tree.map(jnp.shape, position)}"
        )
    if checks.under_trace((key, position)):
        return _start(plan, key, position)
    return _start_call(plan.traced(functools.partial(_init, plan.kernel), position), key, position)


def _inspect(plan: _Plan, state: PyTree) -> tuple[Array, Array]:
    """For each chain: a log density that is not finite, or else 0; and whether it holds a NaN."""

    def one(state: PyTree) -> tuple[Array, Array]:
        native_kernel = plan.kernel if isinstance(plan.kernel, Kernel) else None
        logs = (
            native_kernel._log_densities(state)
            if native_kernel
            else [getattr(state, "logdensity", 0.0)]
        )
        parts = jax.tree.leaves((state.position, state.tuning if native_kernel else None))
        worst = sum((jnp.where(jnp.isfinite(v), 0, v) for v in logs), jnp.zeros(()))
        return worst, jnp.stack([(v != v).any() for v in parts]).any()

    return jax.vmap(one)(state)


_start_call, _inspect_call, _warm_up_call = (
    jax.jit(job, static_argnums=0) for job in (_start, _inspect, _warm_up)
)
_sample_call = jax.jit(_sample, static_argnums=0, donate_argnums=2)


@public_entry
def run(
    key: Array,
    kernel: AnyKernel,
    initial: PyTree,
    draws: int,
    *,
    warmup: int = 1000,
    chains: int = 4,
    thin: int = 1,
    progress: bool | None = None,
    per_chain: bool | None = None,
) -> Chains:
    """Run chains of a kernel, ours or BlackJAX's, and keep `draws` positions from each.

    A start with a NaN or infinite log density raises `ValueError`. Under a trace, that chain's
    samples are marked.

    Args:
        key: a JAX key.
        kernel: an object with `init` and `step`.
        initial: one position, a position for each chain along a first axis, or the `state` of an
            earlier run, which sets `chains` too. To go on unchanged, pass `warmup=0` with it.
        draws: how many positions to keep from each chain.
        warmup: steps that are dropped. They tune scales and widths, which are then frozen.
        chains: the number of chains.
        thin: steps for each kept draw.
        progress: whether an eager run shows a bar. By default a long one does, on a terminal.
        per_chain: whether `initial` has a position for each chain. By default it does if every
            leaf's first axis has length `chains`, unless it is all vectors and the kernel can take
            it as one position.

    Returns:
        The kept draws, their diagnostics and the last state.

    Example:
        >>> chains = js.mcmc.run(random.key(0), js.mcmc.random_walk(lambda x: -x @ x), [0, 0], 500)
        >>> chains.samples.shape
        (4, 500, 2)
    """
    if not all(callable(getattr(kernel, name, None)) for name in ("init", "step")):
        raise TypeError(
            f"kernel must have init and step, as js.mcmc.random_walk(logdensity) does; got {kernel!r}"
        )
    initial = initial.state if isinstance(initial, Chains) else initial
    resumed = hasattr(initial, "position") and hasattr(initial, "logdensity")
    if resumed:
        if getattr(initial.logdensity, "ndim", 1) != 1:
            raise ValueError("initial is the state of a single chain; pass its position")
        chains = len(jax.tree.leaves(initial.position)[0])
    draws, thin = checks.as_count("draws", draws, 1), checks.as_count("thin", thin, 1)
    checks.as_count("draws * thin", draws * thin, 1, checks.MAX_DRAWS)
    warmup = checks.as_count("warmup", warmup, 0, checks.MAX_DRAWS)
    plan = _Plan(
        kernel=kernel,
        chains=checks.as_count("chains", chains, 1, checks.MAX_DRAWS),
        warmup=warmup,
        thin=thin,
    )
    key = checks.as_key(key)

    state = (
        jax.tree.map(lambda v: v if isinstance(v, Array) else as_position(v), initial)
        if resumed
        else _first_state(plan, key, initial, per_chain)
    )
    traced = checks.under_trace((key, state))
    plan = plan if traced else plan.traced(kernel.step, state)
    worst, holds_nan = (_inspect if traced else _inspect_call)(plan, state)
    number = np.arange(plan.chains)
    valid = require_all(
        [
            Check(worst == 0, _BAD_START, (number, worst)),
            Check(~holds_nan, _BAD_POSITION, (number,)),
        ],
        state,
    )

    def blank(state: PyTree) -> _Record:
        samples = jax.tree.map(
            lambda v: jnp.zeros((plan.chains, draws, *v.shape[1:]), v.dtype), state.position
        )
        totals = jnp.zeros(plan.chains), *(jnp.zeros(plan.chains, np.int32) for _ in range(3))
        return _Record(jax.tree.map(jnp.copy, state), samples, totals)

    if traced:
        state = _warm_up(plan, key, state, 0, warmup) if warmup else state
        record = _sample(plan, key, blank(state), 0, draws)
        valid = jnp.broadcast_to(valid, (plan.chains,))
        samples = jax.tree.map(
            lambda v: checks.mask_invalid(jnp.expand_dims(valid, range(1, v.ndim)), v),
            record.samples,
        )
        record = record._replace(samples=samples)
    else:
        if warmup:
            state = in_calls(
                functools.partial(_warm_up_call, plan, key),
                state,
                warmup,
                progress,
                warmup,
                " warm-up steps",
            )
        record = in_calls(
            functools.partial(_sample_call, plan, key),
            blank(state),
            draws,
            progress,
            draws,
            " draws",
        )

    rate, invalid, capped, divergent = record.totals
    result = Chains(
        samples=record.samples,
        state=record.state,
        acceptance_rate=rate,
        invalid=invalid,
        capped=capped,
        _divergent=divergent,
        _sound=jnp.all(valid),
    )
    if not checks.is_traced(result):
        for trouble in result._troubles():
            warn(trouble, RuntimeWarning)
    return result
