"""From the sums of an estimate to its result, and the warnings that go with it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._core.words import Words
from jaxsim._estimate.accumulators import Accumulators
from jaxsim._estimate.control_variates import JACKKNIFE_GROUPS, Agreement, dof_used, share_removed
from jaxsim._estimate.counts import as_counts
from jaxsim._estimate.result import ALWAYS, CONSTANT, NEVER, Estimate, Histogram, Quantiles
from jaxsim._estimate.run_plan import Passes
from jaxsim._estimate.sums import Sums
from jaxsim._jax.tiered import tiered
from jaxsim._jax.tracing import numpy_promotion, to_device
from jaxsim._math.elementary import with_derivative_of

# A quantile's error means little with fewer values than this expected beyond it.
_LEAST_BEYOND = 20


def _running_mean(accumulator: Accumulators, seen: Array) -> Array:
    """The mean after each of these numbers of cells."""
    moments, sums = accumulator.moments, accumulator.trace
    return moments.origin[None] + moments.scale[None] * (
        sums / jnp.expand_dims(seen, range(1, sums.ndim))
    )


def _summaries(sums: Sums, seen: Array) -> list[tuple[Array, ...]]:
    """For each accumulator: its mean, standard error and variance, and the running mean."""
    found: list[tuple[Array, ...]] = []
    controlled = sums.controlled()
    for i, (accumulator, summary) in enumerate(
        zip(sums.accumulators, sums.summaries(), strict=True)
    ):
        running = accumulator.trace
        if len(running):
            running = _running_mean(accumulator, seen)
            if sums.comoments:
                gaps = _running_mean(sums.comoments.controls, seen) - sums.comoments.means
                running -= jnp.tensordot(
                    lax.stop_gradient(gaps), controlled[i].coefficients, 1, precision="highest"
                )
            counts = jnp.expand_dims(seen, range(1, running.ndim))
            running = jnp.where(counts < sums.cells.value.sum(), running, summary[0][None])
            running = running.at[-1].set(summary[0])
        found.append((*summary, running))
    return found


def _quantile(
    levels: Array,
    n: Array,
    found: tuple[Array, Array],
    excesses: list[tuple[Array, ...]],
    whole: bool,
) -> tuple[Array, ...]:
    """A leaf's quantiles and tail means, each with its error."""
    values, error = found
    excess, excess_error, *_ = excesses[0]
    levels = jnp.expand_dims(levels, range(1, error.ndim))
    value = jnp.round(values[1]) if whole else values[1]
    tail_mean = values[1] + excess / (1 - levels)
    if len(excesses) > 1:
        # The quantile moves as the mean of the values in its window. Some of the tail may be tied
        # with it.
        held, above, inside = (summary[0] for summary in excesses[1:])
        shift = held / lax.stop_gradient(jnp.maximum(inside, 1 / n))
        value = with_derivative_of(value, shift)
        tied = lax.stop_gradient(1 - above / (1 - levels))
        tail_mean = with_derivative_of(tail_mean, tail_mean + shift * tied)
    rounding = 0 if whole else abs(values[1]) * (np.finfo(error.dtype).eps / 2)
    valid = ~jnp.isnan(excess)
    return tuple(
        checks.mask_invalid(valid, v)
        for v in (
            value,
            jnp.hypot(error, rounding),
            tail_mean,
            jnp.hypot(excess_error / (1 - levels), rounding),
        )
    )


def _constancy(accumulator: Accumulators, mean: Array, is_event: bool) -> Array:
    """For one leaf: NEVER, ALWAYS or CONSTANT where its values did not vary, and else 0."""
    kind = jnp.where(mean == 0, NEVER, jnp.where((mean == 1) & is_event, ALWAYS, CONSTANT))
    return jnp.where((accumulator.moments.unit == 0) & jnp.isfinite(mean), kind, 0).astype(np.int32)


class _Leaf(NamedTuple):
    """What is known of a leaf of the function's value before the run."""

    dtype: np.dtype
    is_random: bool  # whether it depends on a variable


class _Figures(NamedTuple):
    """The statistics of a result. Each list has an entry for each leaf."""

    summaries: list[tuple[Array, ...]]
    quantiles: list[tuple[Array, ...]] | None
    silent: list[Array]
    converged: Array | None
    removed: list[Array] | None  # the share of the variance that the controls removed
    of_controls: tuple[Array, Array] | None  # their means and standard errors


@functools.partial(tiered, static_argnums=[0], repeatable=True)
def _figures(
    leaves: tuple[_Leaf, ...],
    sums: Sums,
    stopped: Sums | None,
    seen: Array,
    made: Array,
    levels: Array | None,
    found: list[tuple[Array, Array]] | None,
) -> _Figures:
    """Compute the statistics from the sums, in one call."""
    with numpy_promotion():
        summaries = _summaries(sums, seen)
    count = len(leaves)
    silent = [
        _constancy(accumulator, lax.stop_gradient(of_leaf[0]), leaf.dtype == bool)
        if leaf.is_random
        else jnp.zeros(of_leaf[0].shape, np.int32)
        for leaf, accumulator, of_leaf in zip(leaves, sums.accumulators, summaries, strict=False)
    ]
    quantiles = None
    if levels is not None and found is not None:
        each = len(summaries) // count - 1
        quantiles = [
            _quantile(
                levels,
                made,
                of_leaf,
                summaries[count + i * each :][:each],
                not jnp.issubdtype(leaf.dtype, jnp.floating),
            )
            for i, (of_leaf, leaf) in enumerate(zip(found, leaves, strict=True))
        ]
    converged = None if stopped is None else lax.stop_gradient(stopped).within_tolerance()
    removed = of_controls = None
    if sums.comoments:
        fixed, cells = lax.stop_gradient((sums, sums.cells.value))
        pairs = zip(fixed.summaries(), fixed.leaves, strict=False)
        removed = [share_removed(summary[1], plain.summary(cells)[1]) for summary, plain in pairs]
        of_controls = lax.stop_gradient(sums.comoments).controls.summary(cells)[:2]
    return _Figures(summaries[:count], quantiles, silent, converged, removed, of_controls)


def _warn(result: Estimate, accumulators: list[Accumulators]) -> None:
    """Warn of non-finite or constant values, a heavy tail, an unmet tolerance or too extreme a quantile."""
    n = int(result.n)
    if most := max(np.max(np.asarray(c), initial=0) for c in jax.tree.leaves(result.nonfinite)):
        warn(
            f"{most} of {n} values were NaN or infinite, and so is their mean; see .nonfinite",
            RuntimeWarning,
        )
    kinds = np.concatenate([np.ravel(v) for v in jax.tree.leaves(result._silent)])
    if CONSTANT in kinds:
        warn(
            f"a value was the same in all {n} draws, so its error of 0 means nothing and its interval "
            "allows for 3 in n of them being 0; raise n, or look for a rare outcome with rare_event",
            RuntimeWarning,
        )
    if NEVER in kinds or ALWAYS in kinds:
        warn(
            f"an event happened in none of the {n} draws, or in all, so its error of 0 means nothing and "
            f"its interval is about 3 / n wide; for a small probability use rare_event",
            RuntimeWarning,
        )
    if any(accumulator.peaks and accumulator.peaks.look_heavy(n) for accumulator in accumulators):
        warn(
            "the values' variance looks infinite, so the standard error cannot be trusted; quantiles are still sound",
            RuntimeWarning,
        )
    if result.converged is not None and not result.converged:
        warn(
            f"the tolerance was not met in n = {n} draws; raise n, or see .stderr for what was reached",
            RuntimeWarning,
        )
    if result.quantiles:
        levels = np.asarray(result.quantiles.levels, np.float64)
        if (beyond := n * np.minimum(levels, 1 - levels)).min() < _LEAST_BEYOND:
            warn(
                f"the level {levels[beyond.argmin()]:.7g} is too extreme for n = {n}: only {beyond.min():.2g} values lie beyond it; raise n",
                RuntimeWarning,
            )


def report(
    passes: Passes,
    sums: Sums,
    stopped: Sums | None,
    levels: Array | None,
    found: list[tuple[Array, Array]] | None,
) -> Estimate:
    """Assemble the `Estimate`. `stopped` is the pass that had a tolerance, and `found` the order
    statistics.
    """
    function = passes.inputs.function
    design = passes.layout.design
    n = passes.n
    traced = checks.is_traced(sums)
    tree = function.structure.unflatten
    results = function.program.results
    if not traced:  # off any mesh
        sums, stopped, found = jax.device_get((sums, stopped, found))
    cells = np.minimum(
        design.checkpoints(n) * (design.rows if design.replicated else 1), n // design.per_cell
    )
    accumulators = sums.accumulators[: len(results)]
    made = sums.count(design)
    constants = len(function.constants)
    leaves = tuple(
        _Leaf(v.dtype, max(function.program.inputs_of(i), default=-1) >= constants)
        for i, v in enumerate(results)
    )
    figures = _figures(
        leaves, sums, stopped, cells.astype(checks.default_float()), made, levels, found
    )
    if stopped and not traced:
        n = min(int(sums.steps) * design.rows * design.columns * design.per_cell, n)
    seen, kept = np.unique(np.minimum(cells * design.per_cell, n)[::-1], return_index=True)
    mean, stderr, variance, trace = zip(*figures.summaries, strict=True)

    histogram = quantiles = None
    if sums.edges is not None:
        bins = [t.bins for t in accumulators if t.bins is not None]
        inside, below, above = (
            tree([as_counts(Words(high[..., part], low[..., part]), n) for high, low in bins])
            for part in (slice(1, -1), 0, -1)
        )
        histogram = Histogram(inside, to_device(sums.edges), below, above)
    if levels is not None and figures.quantiles is not None:
        quantiles = Quantiles(levels, *map(tree, zip(*figures.quantiles, strict=True)))
    freedom = (design.rows if design.replicated else n // design.per_cell) - 1
    agreement = None
    if sums.comoments and figures.of_controls:
        found_means, errors = figures.of_controls
        largest = 2 * checks.without_derivative(sums.comoments.controls.moments.unit)
        unseen = (largest + abs(found_means) * (errors == 0).astype(errors.dtype)) / float(n)
        agreement = Agreement.of(sums.comoments.means, found_means, errors, unseen, freedom)
        freedom -= dof_used(freedom + 1, len(sums.comoments.means))
        freedom = min(freedom, JACKKNIFE_GROUPS - 1)  # whose spread may have given the error
    result = Estimate(
        mean=tree(mean),
        stderr=tree(stderr),
        variance=tree(variance),
        trace=tree([to_device(checks.to_host(v)[len(cells) - 1 - kept]) for v in trace]),
        nonfinite=tree([as_counts(t.nonfinite, n) for t in accumulators]),
        histogram=histogram,
        quantiles=quantiles,
        converged=figures.converged,
        n=n,
        _made=to_device(made) if stopped and traced else None,
        _silent=tree(figures.silent),
        _freedom=freedom,
        variance_removed=tree(figures.removed) if figures.removed else None,
        controls_agree=agreement.agrees.all() if agreement else None,
        _trace_n=tuple(seen.tolist()),
    )
    if not traced:
        _warn(result, accumulators)
    if agreement and not checks.is_traced(agreement):
        agreement.warn()
    return result
