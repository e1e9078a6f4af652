"""`estimate`: the mean of a function of independent variables, streamed in batches."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.ranges import NON_NEGATIVE, Range
from jaxsim._checks.sizes import power_of_two
from jaxsim._checks.types import Numbers, PyTree
from jaxsim._core.bits import Source, key_words, read_key
from jaxsim._estimate.accumulators import Accumulators
from jaxsim._estimate.control_variates import Comoments, Control, checked_control, known_means
from jaxsim._estimate.derivative import Settings, with_derivative, with_score_guard
from jaxsim._estimate.design import (
    ACCELERATOR_BATCH,
    BATCH,
    METHODS,
    REPLICATES,
    Design,
    Method,
)
from jaxsim._estimate.host import NOT_EAGER, HostSteps, stand_in
from jaxsim._estimate.moments import Sum
from jaxsim._estimate.ranks import order_statistics
from jaxsim._estimate.report import report
from jaxsim._estimate.result import Estimate
from jaxsim._estimate.run_plan import Layout, Passes, PassInputs, evaluate
from jaxsim._estimate.sums import Sums, Tolerance, terms_about
from jaxsim._estimate.variables import Variables, by_position, names_of, prepared, traced_model
from jaxsim._functions.frozen_noise import warning_of_frozen_noise
from jaxsim._functions.traced import Traced
from jaxsim._gradients.model import Gradient, Model
from jaxsim._gradients.score_function import prefers_score, with_scoring
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.tracing import eager_batch_size, to_device, zeros
from jaxsim._laws.named.count_distribution import CountDistribution

# Numbers in a block of independent draws: enough for a sampler of counts to build a table.
_BLOCK = 2**16
# With a tolerance, the points in a block, and between two looks at the error.
_STOPPING_BLOCK, _STOPPING_BATCH = 2**10, 2**13
# The function is given as many points at once as make about this many numbers.
_WORK = 2**26
# Other points whose values are subtracted in a gradient by the score.
_BASELINE = 256
# With a tolerance, the most draws of a second pass that serves only the gradient.
_MAX_GRADIENT_PASS = 2**22
# A host function is given up to this many points at once, by default.
_HOST_BATCH = 2**16
_LEVEL = Range("in (0, 1)", lambda x: (x > 0) & (x < 1), 0.5)


def _edges(bins: Numbers | None) -> Array | None:
    """The checked argument `bins`."""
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


def _warn_of_deadlock(mesh: Mesh) -> None:
    """Only process 0 writes to JAX's persistent cache. On the CPU, collectives hang when it loads
    a program from there and another process compiles the same one (seen in JAX 0.12.1)."""
    settings = jax.config.values
    cached = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if cached and mesh.is_multi_process and mesh.devices.flat[0].platform == "cpu":
        warn(
            "a mesh over several CPU processes can hang while JAX's persistent compilation cache "
            "is on; unset jax_compilation_cache_dir",
            RuntimeWarning,
        )


def _automatic(mesh: Mesh | None) -> Mesh | None:
    """The checked argument `mesh`, with axes that the compiler partitions automatically."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
    _warn_of_deadlock(mesh)
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _levels(quantiles: Numbers | None) -> Array | None:
    """The checked argument `quantiles`."""
    if quantiles is None:
        return None
    levels = checks.parameter("quantiles", quantiles, _LEVEL, checks.default_float())
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"quantiles must list one level or more, got shape {levels.shape}")
    return to_device(checks.to_host(levels).ravel())


def _tolerance(
    rtol: float | None, atol: float | None, min_n: int | None, n: int
) -> Tolerance | None:
    """The checked stopping rule, or None if there is none."""
    least = 0 if min_n is None else checks.as_count("min_n", min_n, 0)
    if least > n:
        raise ValueError(f"min_n must not be above n, which is the most draws; got {least} and {n}")
    if rtol is None and atol is None:
        return None
    dtype = checks.default_float()
    return Tolerance(
        checks.parameter("rtol", rtol or 0, NON_NEGATIVE, dtype),
        checks.parameter("atol", atol or 0, NON_NEGATIVE, dtype),
        to_device(least, dtype),
    )


class Plan(NamedTuple):
    """How an estimate is made, apart from the numbers that it is given."""

    n: int
    method: Method
    gradient: Gradient
    batch_size: int | None = None
    mesh: Mesh | None = None
    progress: bool | None = None
    replicates: int = REPLICATES
    check: bool = False

    def checked(self) -> Plan:
        """The plan with its options checked and normalised."""
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {self.method!r}")
        if self.gradient not in ("auto", "score", "path"):
            raise ValueError(f"gradient must be 'auto', 'score' or 'path', got {self.gradient!r}")
        n = checks.as_count("n", self.n, 4 if self.method == "antithetic" else 2)
        if self.method == "antithetic" and n % 2:
            raise ValueError(f"antithetic draws come in pairs, so n must be even, got {n}")
        size = self.batch_size
        size = None if size is None else checks.as_count("batch_size", size, 1, 2**30)
        return self._replace(n=n, batch_size=size, mesh=_automatic(self.mesh))

    @property
    def needs_quantiles(self) -> str | None:
        """The option that needs each variable's `ppf`, for an error message, or None."""
        return None if self.method == "iid" else f"method={self.method!r}"


def _designs(plan: Plan, model: Model, may_stop: bool, eager: bool = False) -> list[Design]:
    """The design of a step for a CPU, and for an accelerator. Steps are small if a tolerance may
    stop the run.
    """
    n, batch_size, function = plan.n, plan.batch_size, model.function
    devices = plan.mesh.size if plan.mesh else 1
    traced = checks.under_trace(model) and not eager
    inputs, outputs = (
        sum(v.size for v in types)
        for types in (function.program.arguments, function.program.results)
    )
    width = max(inputs // 4, outputs, 1)
    block = power_of_two(_BLOCK // width)
    parts = jax.tree.leaves(
        model.variables, is_leaf=lambda node: isinstance(node, CountDistribution)
    )
    if n < _BLOCK and any(isinstance(part, CountDistribution) for part in parts):
        # So that a part of a block draws as the whole does.
        block = power_of_two(_BLOCK // 2 // inputs)
    block = min(block, _STOPPING_BLOCK) if may_stop else block
    designs = []
    for usual in BATCH, ACCELERATOR_BATCH:
        batch = batch_size or max((_STOPPING_BATCH if may_stop else usual * devices) // width, 1)
        at_once = batch_size or max(
            _WORK * devices * (usual // BATCH) // max(function.program.cost(), 1), 1
        )
        design = Design.plan(
            plan.method, n, block, batch, at_once, devices, traced, plan.replicates
        )
        designs.append(design._replace(at_once=min(at_once, design.rows * design.columns)))
    return designs


def _baselines(passes: Passes) -> list[Array] | None:
    """The baseline of the score-function estimator: the function's values at a few independent
    points.

    It is None if no variable has a score.
    """
    job, layout = passes.inputs, passes.layout
    if not any(v.has_score for v in job.variables.groups):
        return None
    if passes.on_host:  # where no other point may be used. That biases the gradient by 1 / n of it
        first = passes.first_batch()
        some = [np.asarray(v)[np.asarray(first.used)][:_BASELINE] for v in first.values[0]]
        return [jnp.where(np.isfinite(v), v, 0) for v in some]
    key = key_words(Source.create(job.key, (), np.float32).fork("baseline").keys())
    design = Design("iid", 1, _BASELINE, min(layout.design.at_once, _BASELINE))
    unscored = tuple(v._replace(scoring="none") for v in job.variables.groups)
    other = PassInputs(
        key, job.function, job.variables._replace(groups=unscored), design.extent(_BASELINE)
    )
    values = evaluate(lax.stop_gradient(other), Layout(design, None), jnp.int32(0)).values[0]
    return [jnp.where(jnp.isfinite(v[0]), v[0], 0) for v in values]


def _accumulated(
    passes: Passes,
    edges: Array | None = None,
    cuts: list[Array] | None = None,
    tolerance: Tolerance | None = None,
    last_step: Array | None = None,
    means: Array | None = None,
) -> Sums:
    """One pass over the points, which accumulates the moments, any histogram, and the excess over
    any `cuts`. `means` are those of any control variates.
    """
    job = passes.inputs
    design = passes.layout.design
    watch = not checks.under_trace(job)
    tallies = [
        Accumulators.start(design, job.extent.checkpoint_cells.size, v.shape, edges, watch)
        for v in job.function.program.results
    ]
    for leaf_cuts in cuts or ():
        tallies += [Accumulators.start(design, 0, leaf_cuts.shape[1:], None, False)] * terms_about(
            leaf_cuts
        )
    none = zeros(design.rows if design.replicated else 1)
    comoments = None
    if means is not None:
        values = sum(v.size for v in job.function.program.results)
        checkpoints = job.extent.checkpoint_cells.size
        comoments = Comoments.start(design, checkpoints, checks.without_derivative(means), values)
    return passes.run(
        Sums(
            comoments=comoments,
            accumulators=tallies,
            cells=Sum(none, none),
            steps=zeros((), np.int32),
            edges=edges,
            baselines=_baselines(passes),
            cuts=cuts,
            tolerance=tolerance,
            last_step=last_step,
            finished=None if tolerance is None and last_step is None else zeros((), bool),
        )
    )


def _plain_estimate(
    plan: Plan,
    model: Model,
    edges: Array | None = None,
    levels: Array | None = None,
    tolerance: Tolerance | None = None,
    control: tuple[Traced, Array] | None = None,
) -> Estimate:
    """The estimate. Autodiff of it gives the pathwise and score-function terms of its gradient."""
    n, mesh = plan.n, plan.mesh
    design, accelerated = _designs(plan, model, tolerance is not None)
    variables = with_scoring(model.variables, plan.gradient)
    function, means = control or (None, None)
    job = PassInputs(
        model.key, model.function, variables, design.extent(n), checks.without_derivative(function)
    )
    passes = Passes(job, Layout(design, mesh), accelerated, n, plan.progress)
    return _from_passes(passes, edges, levels, tolerance, means)


def _from_passes(
    passes: Passes,
    edges: Array | None,
    levels: Array | None,
    tolerance: Tolerance | None,
    means: Array | None,
) -> Estimate:
    """Make the passes that the options call for, and report."""
    job, (design, mesh), n = passes.inputs, passes.layout, passes.n
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh) if mesh else contextlib.nullcontext():
        passes = passes if levels is None else passes.with_first_batch()
        first = (
            _accumulated(passes, edges, tolerance=tolerance, means=means)
            if tolerance or levels is None
            else None
        )
        found = None
        sums = first
        if levels is not None:
            steps = None if first is None else first.steps
            made = first.count(design) if first else to_device(n, float)
            found = order_statistics(passes, levels, made, steps)
            sides = np.array([1, 0, 2] if checks.is_traced((job.function, job.variables)) else [1])
            cuts = [checks.to_host(values)[sides] for values, _ in found]
            sums = _accumulated(passes, edges, cuts, last_step=steps, means=means)
    assert sums is not None
    return report(passes, sums, first if tolerance else None, levels, found)


def estimated(
    plan: Plan,
    model: Model,
    edges: Array | None = None,
    levels: Array | None = None,
    tolerance: Tolerance | None = None,
    control: tuple[Traced, Array] | None = None,
) -> Estimate:
    """The estimate, with a derivative that is unbiased or refused, unless the plain one is wanted."""
    if not checks.is_traced((model.function, model.variables)):
        return _plain_estimate(plan, model, edges, levels, tolerance, control)
    if plan.gradient == "auto" and prefers_score(model):
        plan = plan._replace(gradient="score")
    other = plan._replace(
        method="stratified", n=min(plan.n, _MAX_GRADIENT_PASS) if tolerance else plan.n
    )
    by_inversion = None if plan.needs_quantiles else functools.partial(_plain_estimate, other)
    settings = Settings(plan.n, plan.gradient, plan.check, by_inversion)
    return with_derivative(
        _plain_estimate(plan, model, edges, levels, tolerance, control), model, settings
    )


def _on_host(
    plan: Plan,
    fn: Callable[..., PyTree],
    control: Control | None,
    model: Model,
    extras: tuple[Array | None, Array | None, Tolerance | None],
) -> Estimate:
    """The estimate of a function that is not JAX. That of `model` is a stand-in."""
    if plan.mesh or eager_batch_size() != 1:
        raise ValueError(NOT_EAGER)
    _, levels, tolerance = extras
    design = _designs(plan, model, tolerance is not None, eager=True)[0]
    design = design._replace(at_once=plan.batch_size or _HOST_BATCH)
    steps = HostSteps(fn, control[0] if control else None, levels is not None)
    variables = with_scoring(model.variables, plan.gradient)
    inputs = PassInputs(model.key, model.function, variables, design.extent(plan.n))
    first = steps(inputs, design, 0)
    points = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in model.function.program.arguments]
    model = model._replace(function=stand_in(steps.value, points))
    inputs = inputs._replace(function=model.function)
    passes = Passes(inputs, Layout(design, None), design, plan.n, plan.progress, first, steps)
    means = known_means(steps.control, control[1]) if control else None
    result = _from_passes(passes, *extras, means)
    return with_score_guard(result, model, plan.gradient) if checks.is_traced(variables) else result


@public_entry
def estimate(
    key: Array,
    fn: Callable[..., PyTree],
    variables: Variables,
    n: int,
    *,
    method: Method = "iid",
    batch_size: int | None = None,
    bins: Numbers | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    quantiles: Numbers | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    min_n: int | None = None,
    gradient: Gradient = "auto",
    check: bool = True,
    control: Control | Sequence[Control] | None = None,
    host: bool = False,
) -> Estimate:
    """The mean of `fn(X, Y, ...)` over n draws of independent variables, with its error.

    Args:
        key: a JAX key.
        fn: takes one draw of each variable, and returns an array or a pytree of arrays.
        variables: distributions, or for "iid" any objects with `sample(key, shape)`. `Key()` gives
            `fn` a key for each draw. A dict gives it keyword arguments.
        n: the number of values, at least 2, or with a tolerance the most. Memory does not grow with
            it.
        method: "iid", "antithetic" (n / 2 mirrored pairs), "stratified" (Latin hypercube) or
            "sobol". The last two take their standard error from 32 independent replicates.
        batch_size: about how many points to evaluate at once. The draws do not depend on it.
        bins: rising edges for a histogram of the values.
        mesh: devices to spread each batch over. The draws do not depend on it.
        progress: whether an eager run shows a bar. By default a long one does, on a terminal.
        quantiles: levels in (0, 1), at which to give quantiles and tail means too.
        rtol: stop once the 95 % half-width of every mean is within this share of it.
        atol: stop once it is within this. Meeting either tolerance is enough.
        min_n: the least number of draws before a tolerance may stop the run. Make it large enough
            to see the rarest event that matters, which the error so far cannot show.
        gradient: with "auto", discrete variables contribute by their score, continuous ones along
            their path, and the jumps of `fn` by a term of their own. "score" uses the score for
            every variable. "path" is the plain derivative, which leaves jumps out and refuses
            nothing.
        check: whether an eager gradient of the mean is compared with a central difference. It warns
            if they disagree, or if its terms are too heavy-tailed to have a variance.
        control: control variates, as a pair (g, mean). g takes the arguments of `fn`, and `mean` is
            the exact mean of its value, which may be an array or a pytree. They correct the mean and
            its error, and leave quantiles, histograms and gradients alone.
        host: whether `fn` and any control are NumPy, SciPy or compiled code. They then take NumPy
            arrays with draws along the first axis, and return such arrays or a dict of them. They meet
            exactly n points. Quantiles keep all n values in memory.

    Returns:
        The mean, with its standard error and more about the values.

    Example:
        >>> e = js.estimate(random.key(0), lambda x, y: x * y, [js.Uniform(), js.Exponential()], 10**6)
        >>> low, high = e.interval(0.999)
        >>> bool(low < 0.5 < high)
        True
    """
    plan = Plan(n, method, gradient, batch_size, mesh, progress, check=bool(check)).checked()
    ready, shapes = prepared(variables, plan.needs_quantiles)
    extras = _edges(bins), _levels(quantiles), _tolerance(rtol, atol, min_n, plan.n)
    words, names = read_key(checks.as_key(key)), names_of(variables)
    given = checked_control(control)
    given = given and (by_position(given[0], names), given[1])
    if host:
        blank = stand_in(np.zeros(()), shapes)
        return _on_host(plan, by_position(fn, names), given, Model(words, blank, ready), extras)
    with warning_of_frozen_noise(fn):
        function = traced_model("fn", by_position(fn, names), *shapes)
    controls = None
    if given:
        g = traced_model("a control", given[0], *shapes)
        controls = g, known_means(g.structure.unflatten(g.program.results), given[1])
    return estimated(plan, Model(words, function, ready), *extras, controls)
