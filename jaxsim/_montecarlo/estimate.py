"""`estimate`: the mean of a function of independent variables, streamed in batches."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.types import Numbers, PyTree
from jaxsim._core.bits import Source
from jaxsim._distributions.base import Distribution
from jaxsim._functions.foreign import Variable, one_draw
from jaxsim._functions.traced import Traced
from jaxsim._jax.control import for_each, scan
from jaxsim._jax.debugging import entry
from jaxsim._jax.fusion import materialised
from jaxsim._montecarlo import tally as tallies
from jaxsim._montecarlo.design import METHODS, Design, points
from jaxsim._montecarlo.progress import in_calls
from jaxsim._montecarlo.result import Estimate, Histogram
from jaxsim._montecarlo.tally import Tally
from jaxsim._rejection.sampler import Rejection


class _Job(NamedTuple):
    key: Array
    function: Traced
    variables: list[Any]
    edges: Array | None


def _placed(tree: Any, mesh: Mesh | None, split: bool) -> Any:
    if mesh is None:
        return tree
    spec = PartitionSpec(mesh.axis_names) if split else PartitionSpec()
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def _trusted(variable: Any, draws: Array) -> Array:
    """Where a point's draws of this variable are not marked."""
    if jnp.issubdtype(draws.dtype, jnp.floating):
        return ~jnp.isnan(draws).any(axis=range(2, draws.ndim))
    if isinstance(variable, Distribution):
        with jax.numpy_rank_promotion("allow"):
            return variable._checked(checks.working_dtype(variable._float))[1].all()
    if isinstance(variable, Rejection):  # -1 is the mark unless the density has mass there
        marked = (draws == -1).all(axis=range(2, draws.ndim))
        return ~marked | (variable._log_density(draws) > -np.inf) & ~marked.all(
            axis=1, keepdims=True
        )
    return jnp.ones((), bool)


def _values(job: _Job, design: Design, draws: list[Array], tallied: list[Tally]) -> list[Array]:
    """The function's leaves on a step's grid. A marked draw makes them NaN."""
    if design.at_once >= design.rows * design.columns:
        leaves = jax.vmap(jax.vmap(job.function.leaves_at))(*draws)
    else:
        by_column = jax.vmap(
            lambda *row: lax.map(
                lambda x: job.function.leaves_at(*x),
                row,
                batch_size=max(design.at_once // design.rows, 1),
            )
        )
        leaves = by_column(*draws)
    trusted = functools.reduce(jnp.logical_and, map(_trusted, job.variables, draws))
    trusted = jnp.broadcast_to(trusted, (design.rows, design.columns))
    return [
        checks.mark(jnp.expand_dims(trusted, range(2, leaf.ndim)), leaf.astype(tally.origin.dtype))
        for leaf, tally in zip(leaves, tallied, strict=True)
    ]


def _step(
    job: _Job, design: Design, mesh: Mesh | None, tallied: list[Tally], step: Array
) -> list[Tally]:
    source = Source.create(job.key, (), checks.default_float())

    def evaluate() -> list[list[Array]]:
        row = _placed(jnp.arange(design.rows, dtype=np.uint32), mesh, split=True)
        drawn = _placed(points(design, source, job.variables, step, row), mesh, split=True)
        return [_values(job, design, draws, tallied) for draws in drawn]

    sets = _placed(materialised(evaluate, source.key.high), mesh, split=True)
    added = [
        tallies.add(t, design, step, list(v), job.edges)
        for t, *v in zip(tallied, *sets, strict=True)
    ]
    return _placed(added, mesh, split=False)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _advance(
    job: _Job, design: Design, mesh: Mesh | None, tallied: list[Tally], start: int, stop: int
) -> list[Tally]:
    work = design.rows * design.columns
    return for_each(start, stop, lambda i, t: _step(job, design, mesh, t, i), tallied, work)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _all_steps(job: _Job, design: Design, mesh: Mesh | None, tallied: list[Tally]) -> list[Tally]:
    # A gradient then recomputes each step, and keeps only the sums between steps.
    step = jax.checkpoint(functools.partial(_step, job, design, mesh), prevent_cse=False)
    steps, work = jnp.arange(design.steps, dtype=np.int32), design.rows * design.columns
    return scan(lambda t, i: (step(t, i), None), tallied, steps, work)[0]


def _variables(variables: Any, method: str) -> tuple[list[Any], list[Any]]:
    """The variables as pytrees that can draw, and the shape and dtype of one draw of each."""
    variables = list(variables) if isinstance(variables, list | tuple) else [variables]
    if not variables:
        raise ValueError("variables is empty; pass a distribution for each argument of fn")
    ready, shapes = [], []
    for i, variable in enumerate(variables):
        if method != "iid" and not isinstance(variable, Distribution):
            raise TypeError(
                f"method={method!r} needs a ppf, which variable {i} lacks; use method='iid', or build it with from_pdf"
            )
        if isinstance(variable, Distribution):
            point = jax.ShapeDtypeStruct(variable.batch_shape, variable.dtype)
        elif isinstance(variable, Rejection):
            point = variable._proposal.point
        else:
            variable = one_draw(f"variable {i}", variable)
            point = jax.ShapeDtypeStruct(variable.result.shape, variable.result.dtype)
        ready.append(variable)
        shapes.append(point)
    return ready, shapes


def _edges(bins: Any) -> Array | None:
    if bins is None:
        return None
    bins = checks.as_array("bins", bins)
    edges = checks.parameter("bins", bins, checks.NUMBER, checks.default_float())
    if edges.ndim != 1 or edges.size < 2:
        raise ValueError(
            "bins must list at least two edges, such as np.linspace(0, 1, 21): the range of a stream is not known in advance"
        )
    if not checks.is_traced(bins):
        listed = np.asarray(bins).astype(edges.dtype)
        checks.require(
            listed[:-1] < listed[1:], "bins must rise, got {} and then {}", listed[:-1], listed[1:]
        )
    return edges


def _automatic(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    return mesh and Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


@entry
def estimate(
    key: Array,
    fn: Callable[..., PyTree],
    variables: Variable | Sequence[Variable],
    n: int,
    *,
    method: str = "iid",
    batch_size: int | None = None,
    bins: Numbers | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean of `fn(X, Y, ...)` over n draws of independent variables, with its error.

    Args:
        key: a JAX key.
        fn: takes one draw of each variable, and returns an array or a pytree of arrays.
        variables: distributions, or for "iid" any objects with `sample(key, shape)`.
        n: the number of values, at least 2. Memory does not grow with it.
        method: "iid", "antithetic" (n / 2 mirrored pairs), "stratified" (Latin hypercube) or
            "sobol". The last two take their standard error from 32 independent replicates.
        batch_size: about how many points to evaluate at once. The draws do not depend on it.
        bins: rising edges for a histogram of the values.
        mesh: devices to spread each batch over. The draws do not depend on it.
        progress: whether an eager run shows a bar. By default a long one does, on a terminal.

    Returns:
        The mean, with its standard error and more about the values.

    Example:
        >>> e = js.estimate(random.key(0), lambda x, y: x * y, [js.Uniform(), js.Exponential()], 10**6)
        >>> low, high = e.interval(0.999)
        >>> bool(low < 0.5 < high)
        True
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    n = checks.as_count("n", n, 4 if method == "antithetic" else 2)
    if method == "antithetic" and n % 2:
        raise ValueError(f"antithetic draws come in pairs, so n must be even, got {n}")
    if batch_size is not None:
        batch_size = checks.as_count("batch_size", batch_size, 1, 2**30)
    ready, shapes = _variables(variables, method)
    job, mesh = (
        _Job(checks.as_key(key), Traced("fn", fn, *shapes), ready, _edges(bins)),
        _automatic(mesh),
    )
    results = job.function.program.results
    if any(jnp.issubdtype(v.dtype, jnp.complexfloating) for v in results):
        raise TypeError("fn returns complex values; return their real and imaginary parts")
    sizes = sum(v.size for v in shapes), sum(v.size for v in results)
    design = Design.plan(method, n, batch_size, *sizes, mesh.size if mesh else 1)
    if n // design.slices[1] > checks.MAX_DRAWS:
        raise ValueError(
            f"n = {n} is beyond the limit for this job, {checks.MAX_DRAWS * design.slices[1]}"
        )

    tallied = [tallies.start(design, v.shape, checks.default_float(), job.edges) for v in results]
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh) if mesh else contextlib.nullcontext():
        if checks.under_trace(job):
            tallied = _all_steps(job, design, mesh, tallied)
        else:
            advance = functools.partial(_advance, job, design, mesh)
            tallied = in_calls(advance, tallied, design.steps, progress, n, "draws")
    return _report(
        job,
        design,
        tallied if checks.is_traced(tallied) else jax.device_put(jax.device_get(tallied)),
    )


def _report(job: _Job, design: Design, tallied: list[Tally]) -> Estimate:
    tree, n = job.function.structure.unflatten, design.n
    summaries = [tallies.summarise(t, design) for t in tallied]
    nonfinite = [tallies.as_counts(t.nonfinite, n) for t in tallied]
    if not checks.is_traced(nonfinite) and (
        most := max(np.max(np.asarray(c), initial=0) for c in nonfinite)
    ):
        message = f"{most} of {n} values were NaN or infinite, and so is their mean; see .nonfinite"
        warn(message, RuntimeWarning)
    histogram = None
    if job.edges is not None:
        counts = [tallies.as_counts(t.counts, n) for t in tallied if t.counts is not None]
        inside, below, above = (
            tree([c[..., part] for c in counts]) for part in (slice(1, -1), 0, -1)
        )
        histogram = Histogram(inside, job.edges, below, above)
    seen = np.minimum(design.checkpoints() * design.slices[1] * (n // design.units), n)
    return Estimate(
        **{name: tree([s[name] for s in summaries]) for name in summaries[0]},
        nonfinite=tree(nonfinite),
        histogram=histogram,
        n=n,
        _freedom=(design.rows if design.replicated else design.units) - 1,
        _trace_n=tuple(seen.tolist()),
    )
