"""`from_pdf` and `from_cdf`: from the user's arguments to a table."""

from __future__ import annotations

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import Check, require_all
from jaxsim._checks.types import AnyPointFunction, Numbers, Support
from jaxsim._functions import probe as probes
from jaxsim._functions.probe import Probe
from jaxsim._functions.traced import UserFunction, plain_or_logs
from jaxsim._inversion import cumulative, density, mesh, pieces, unimodal
from jaxsim._inversion.curve import Curve
from jaxsim._inversion.mesh import MeshTolerance
from jaxsim._inversion.mesh_motion import moving_edges
from jaxsim._inversion.numerical import Numerical
from jaxsim._jax.debugging import public_entry
from jaxsim._math.elementary import with_derivative_of

_DEFAULT_ERROR = {"float32": 1e-6, "float64": 1e-10}
# By default a function may have this much rounding of its own.
_NOISE = 1e-4
# The room for intervals. Set-up on the host tries each in turn before it gives up.
_CAPACITIES = (mesh.CAPACITY, 2**15, 2**18)
_INACCURATE = (
    "u_error = {} cannot be reached: the error is about {}, the worst of it near x = {}. The "
    "function may be noisy at this precision or have too many features; pass a larger u_error, "
    "mark a pole with points=, use float64, or for a table of values use from_histogram or from_grid"
)


def _tolerance(u_error: float | None, dtype: np.dtype) -> float:
    """The checked `u_error`, or its default for this dtype."""
    if u_error is None:
        return _DEFAULT_ERROR[dtype.name]
    if checks.is_traced(u_error):
        raise TypeError("u_error sizes the table, so it cannot be traced")
    least = 4 * float(np.finfo(dtype).eps)
    if not least <= float(u_error) <= 0.1:
        remedy = "; turn on x64 for more accuracy" if dtype == np.float32 and u_error > 0 else ""
        raise ValueError(
            f"u_error = {u_error} cannot be reached: in {dtype} it must be in [{least:.1e}, 0.1]{remedy}"
        )
    return float(u_error)


def _curve(probe: Probe, edges: Array, found: mesh.Intervals) -> Curve:
    """The piecewise polynomial CDF in the dtype of the draws, made monotone and flat where there is
    no mass.
    """
    ops = probe.backend
    xp = probe.backend.xp
    some = xp.concatenate([xp.ones(1, bool), found.mass > 0])
    below = ops.running_max(xp.where(some, found.below, 0))
    above = ops.running_max(xp.where(xp.roll(some, -1), found.above, 0)[::-1])[::-1]
    curve = Curve(edges, xp.concatenate([below, -above]), found.bend, found.power)
    return jax.tree.map(lambda v: v.astype(probe.drawn), curve)


@public_entry
def _build(
    method: ModuleType,
    given: UserFunction,
    support: Support,
    points: Numbers,
    u_error: float | None,
    near: tuple[ArrayLike, ArrayLike] | None = None,
) -> Numerical:
    """Numerical inversion: fit the CDF on an adaptive mesh, fit the quantile function to that, and
    attach derivatives.

    `method` is the module that fits the mesh: `density` or `cumulative`.
    """
    dtype = checks.default_float()
    tolerance = MeshTolerance(_tolerance(u_error, dtype), _NOISE if u_error is None else 0.0)
    u_error = tolerance.u_error
    ends = checks.interval(
        support, np.dtype(np.float64) if not checks.is_traced(support) else dtype
    )
    checks.interval(support, dtype)
    points = checks.FINITE.convert("points", checks.to_host(points), np.dtype(np.float64)).ravel()
    traced = probes.trace(given, dtype, (ends, points))
    if near is not None and traced:
        return unimodal.build(traced, ends, near, tolerance)
    if near is not None:  # a NumPy function is tabled once, so the scan costs it little
        points = np.array([unimodal.hint_of(near)[0]], np.float64)
    inputs = (traced, ends, points)

    # The mesh has no derivative.
    fixed, (lower, upper), sites = checks.without_derivative(inputs)
    probe = (
        probes.of_density(fixed, dtype, (lower, upper, sites))
        if fixed
        else probes.of_numpy(given, dtype)
    )
    xp = probe.backend.xp
    capacities = [room for room in _CAPACITIES if room > 4 * points.size]
    if not capacities:
        raise ValueError(
            f"points has {points.size} entries, and the limit is {_CAPACITIES[-1] // 4 - 1}"
        )
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        lower, upper, sites = (xp.asarray(v, probe.dtype) for v in (lower, upper, sites))
        for capacity in capacities:
            fitted = method.fit(probe, lower, upper, sites, tolerance, capacity)
            # No room is enough for noise, so it gets a second try but no third.
            if not (
                fitted.crowded
                or (fitted.cramped and not (fitted.noisy and capacity > mesh.CAPACITY))
            ):
                break
        curve = _curve(probe, fitted.edges, fitted.intervals)
        fast, added = pieces.fit(
            probe.backend, curve, u_error, xp.where(fitted.error > u_error, fitted.error, 0)
        )
        error = fitted.error + added.astype(probe.dtype) + 2 * float(np.finfo(dtype).eps)
        worst = fitted.edges[xp.argmax(fitted.intervals.error)]
        measured = xp.isfinite(fitted.intervals.mass + fitted.intervals.error).all()
        listed = [
            Check(lower < upper, "support ({}, {}) is empty", (lower, upper)),
            *fitted.checks,
            Check(
                measured & (fitted.noisy | (error <= u_error)), _INACCURATE, (u_error, error, worst)
            ),
        ]
        log_total = fitted.log_total

        if traced and checks.is_traced(inputs):
            anchors = jnp.concatenate([jnp.asarray(v, dtype).ravel() for v in (*ends, points)])
            edges = moving_edges(fitted.edges, anchors, traced.function)
            found, moving_total = method.remeasure(
                probes.of_density(traced, dtype, inputs), fitted, edges, u_error
            )
            moving = Curve(
                edges, jnp.concatenate([found.below, -found.above]), found.bend, found.power
            )
            curve, log_total = jax.tree.map(
                with_derivative_of, (curve, log_total), (moving, moving_total)
            )

    arrays = {
        "_curve": curve,
        "_pieces": fast,
        "_support": ends,
        "_log_total": log_total,
        "u_error": error,
    }
    return Numerical(
        _valid=require_all(listed, inputs),
        _density=traced if method is density else None,
        _origin="from_pdf" if method is density else "from_cdf",
        _finite=checks.finite_ends(ends),
        _floor=density.floor_for(probe, u_error),
        **jax.tree.map(
            lambda v: (
                v if isinstance(v, Array) and v.dtype == dtype else jax.device_put(v.astype(dtype))
            ),
            arrays,
        ),
    )


def from_pdf(
    pdf: AnyPointFunction | None = None,
    *,
    logpdf: AnyPointFunction | None = None,
    support: Support = (-np.inf, np.inf),
    u_error: float | None = None,
    points: Numbers = (),
    near: tuple[ArrayLike, ArrayLike] | None = None,
) -> Numerical:
    """The distribution with this unnormalised density, sampled by numerical inversion.

    Set-up scans for the mass at every location and scale, integrates on an adaptive mesh, and
    fits the quantile function in pieces. Poles, jumps, gaps and heavy tails are handled.

    Args:
        pdf: the density at one point. A JAX function may close over traced parameters, and draws
            are then differentiable in them. A NumPy or SciPy function works too.
        logpdf: its log, in its place. It is the safer form when the density can underflow.
        support: `(lower, upper)`, either of which may be infinite.
        u_error: the largest `|F(ppf(u)) - u|` to allow, beyond the rounding of x. By default 1e-6
            in float32 and 1e-10 in float64. The result's `u_error` is the error reached, which by
            default may be larger if the function's own rounding is.
        points: places to look at closely: spikes narrower than 0.1 % of their distance from 0, and
            any pole that moves with a parameter being differentiated.
        near: `(center, scale)` of a smooth density with one bump within about 30 scales of the
            center. A small mesh then takes the place of the scan, so that under `vmap` every slot
            can have its own density.

    Returns:
        The distribution, with the `u_error` reached.

    Example:
        >>> dist = js.from_pdf(lambda x: x * jnp.exp(-x), support=(0, jnp.inf))
        >>> round(float(dist.ppf(0.5)), 4)
        1.6783
    """
    if near is not None and checks.as_array("points", points).size:
        raise ValueError("near is for a smooth density, so it takes no points; pass one of the two")
    return _build(density, plain_or_logs("pdf", pdf, logpdf), support, points, u_error, near)


def from_cdf(
    cdf: AnyPointFunction, *, support: Support = (-np.inf, np.inf), u_error: float | None = None
) -> Numerical:
    """The distribution with this CDF, which may have flat stretches and jumps.

    A jump is found to the exact float. The upper tail is only as fine as 1 - cdf(x), which for a
    float32 function ends near 1e-7.

    Args:
        cdf: the CDF at one point, in JAX, NumPy or SciPy.
        support: `(lower, upper)`, either of which may be infinite.
        u_error: as in `from_pdf`.

    Returns:
        The distribution, which has no `log_prob`.

    Example:
        >>> dist = js.from_cdf(lambda x: jnp.where(x < 1, x / 2, 1.0), support=(0, 1))
        >>> dist.ppf([0.25, 0.75]).tolist()
        [0.5, 1.0]
    """
    return _build(cumulative, UserFunction("cdf", cdf), support, (), u_error)


def from_smooth_pdf(logpdf: AnyPointFunction, support: Support, points: Numbers) -> Numerical:
    """`from_pdf` with a sparse scan, for a slow NumPy function with one bump among the points."""
    return _build(
        density, UserFunction("logpdf", logpdf, in_logs=True, smooth=True), support, points, None
    )
