"""Pictures of draws and of how they were made. Each takes `ax=` and returns the axes.

They need matplotlib, which is optional.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import diagnostics
from jaxsim._checks.types import Numbers, PyTree
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._estimate.result import Estimate
from jaxsim._laws.protocol.distribution import Distribution, as_distribution
from jaxsim._rejection.sampler import Rejection
from jaxsim.diagnostics._chains import autocovariance
from jaxsim.diagnostics._transform import Reference, as_data
from jaxsim.mcmc._chains import Chains, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "autocorrelation",
    "envelope",
    "histogram",
    "inversion",
    "pairs",
    "pit",
    "qq",
    "running_mean",
    "trace",
]

_DRAWS, _LAW, _MUTED = "C0", "C3", "0.6"
_MOST_PAIRED = 12


def _subplots(rows: int, columns: int, figsize: tuple[float, float] | None = None) -> np.ndarray:
    """A new grid of axes. Matplotlib is imported only here."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jaxsim.plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(rows, columns, squeeze=False, figsize=figsize, layout="constrained")[1]


def _axes(ax: Axes | None, **labels: str) -> Axes:
    """The given axes or new ones, with these labels."""
    ax = _subplots(1, 1)[0, 0] if ax is None else ax
    ax.set(**labels)
    return ax


def _one_law(dist: Distribution) -> Distribution:
    """The distribution, which must be scalar and not a batch."""
    if as_distribution("dist", dist).batch_shape:
        raise ValueError(f"a plot shows one distribution, got a batch of shape {dist.batch_shape}")
    return dist


def _values(x: Any) -> np.ndarray:
    return np.asarray(as_data(x)[0]).ravel()


def _bulk(x: np.ndarray) -> tuple[float, float]:
    """The range of the data, less any heavy tail that would squeeze the picture."""
    first, third = np.quantile(x, [0.1, 0.9], method="nearest")
    reach = 2 * (third - first) or np.inf
    return max(x.min(), first - reach), min(x.max(), third + reach)


def histogram(
    x: Numbers, dist: Distribution | None = None, *, bins: int = 80, ax: Axes | None = None
) -> Axes:
    """Draws against the density or mass of `dist`.

    Args:
        x: the draws.
        dist: the distribution to draw over them.
        bins: the number of bins for continuous draws.
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> x = random.normal(random.key(0), (1000,))
        >>> ax = js.plot.histogram(x, js.Normal())
    """
    x = _values(x)
    discrete = x.dtype.kind in "iu" if dist is None else _one_law(dist).is_discrete
    ax = _axes(ax, xlabel="x", ylabel="probability" if discrete else "density")
    low, high = _bulk(x)
    if discrete:
        at, counts = np.unique(x[(x >= low) & (x <= high)], return_counts=True)
        ax.bar(
            at,
            counts / x.size,
            0.8 * (np.diff(at).min() if at.size > 1 else 1),
            color=_DRAWS,
            alpha=0.6,
            label="draws",
        )
    else:
        counts, edges = np.histogram(x, bins, (low, high))
        heights = counts / (x.size * np.diff(edges))
        ax.stairs(heights, edges, fill=True, color=_DRAWS, alpha=0.6, label="draws")
        ax.set_ylim(0, 1.25 * heights.max())
        at = np.linspace(low, high, 600)
    if dist is not None:
        ax.plot(
            at,
            np.exp(dist.log_prob(at)),
            "o" if discrete else "-",
            color=_LAW,
            ms=3,
            label="distribution",
        )
    ax.legend()
    return ax


def pit(
    x: Numbers,
    dist: Reference,
    key: Array | None = None,
    *,
    bins: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """The histogram of F(x), with the band that holds 99 % of the bars if x follows `dist`.

    Args:
        x: the data.
        dist: a jaxsim distribution, a SciPy one or a CDF function.
        key: a JAX key, which a discrete distribution needs.
        bins: the number of bins.
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> x = random.normal(random.key(0), (1000,))
        >>> ax = js.plot.pit(x, js.Normal())
    """
    ax = _axes(ax, xlabel="F(x)", ylabel="density")
    u = np.asarray(diagnostics.pit(x, dist, key)).ravel()
    ax.hist(u, bins, range=(0, 1), density=True, color=_DRAWS, alpha=0.6, label="draws")
    spread = 2.576 * np.sqrt((bins - 1) / u.size)
    ax.axhspan(max(1 - spread, 0), 1 + spread, color=_LAW, alpha=0.25, label="uniform, 99 % band")
    ax.legend(loc="lower center")
    return ax


def qq(x: Numbers, dist: Distribution, *, ax: Axes | None = None) -> Axes:
    """The sorted draws against the quantiles of `dist`. A large sample is thinned in its middle.

    Args:
        x: the draws.
        dist: their distribution.
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> x = random.normal(random.key(0), (1000,))
        >>> ax = js.plot.qq(x, js.Normal())
    """
    ax = _axes(ax, xlabel="quantile of the distribution", ylabel="quantile of the draws")
    x = np.sort(_values(x))
    ranks = np.concatenate(
        [np.geomspace(1, x.size, 200) - 1, np.linspace(0, x.size - 1, 400)]
    ).astype(int)
    ranks = np.union1d(ranks, x.size - 1 - ranks)
    expected = np.asarray(_one_law(dist).ppf((ranks + 0.5) / x.size))
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=_LAW)
    ax.plot(expected, x[ranks], ".", color=_DRAWS)
    return ax


def inversion(dist: Distribution, u: Numbers = (0.1, 0.5, 0.8), *, ax: Axes | None = None) -> Axes:
    """Inverse transform sampling: each u goes across to the CDF and down to its draw.

    Args:
        dist: the distribution.
        u: the probabilities to follow.
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> ax = js.plot.inversion(js.Exponential(), [0.2, 0.9])
    """
    ax = _axes(ax, xlabel="x", ylabel="F(x)")
    u = _values(u)
    draws = np.asarray(_one_law(dist).ppf(u))
    low, high = _bulk(np.asarray(dist.ppf(np.linspace(0.001, 0.999, 999))))
    low = min(low, draws.min())
    high = max(high, draws.max())
    margin = 0.08 * (high - low) or 1
    x = np.linspace(low - margin, high + margin, 2000)
    ax.plot(x, dist.cdf(x), color=_LAW, drawstyle="steps-post" if dist.is_discrete else "default")
    for level, draw in zip(u, draws, strict=True):
        ax.plot([x[0], draw], [level, level], "--", color=_DRAWS, lw=1)
        ax.annotate(
            "",
            (draw, 0),
            (draw, level),
            arrowprops={"arrowstyle": "->", "color": _DRAWS, "shrinkA": 0, "shrinkB": 0},
        )
    ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.03))
    return ax


def envelope(sampler: Rejection, key: Array, n: int = 1000, *, ax: Axes | None = None) -> Axes:
    """A rejection sampler's density and envelope, with n candidates, accepted and rejected.

    Args:
        sampler: the result of `rejection` or `adaptive_rejection`, in one dimension.
        key: a JAX key.
        n: the number of candidates.
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> ax = js.plot.envelope(js.rejection(lambda x: x, support=(0, 1), bound=1), random.key(0))
    """
    if not hasattr(sampler, "sample_with_info") or sampler._proposal.point.shape:
        raise ValueError(
            "envelope needs a sampler from rejection or adaptive_rejection, in one dimension"
        )
    ax = _axes(ax, xlabel="x", ylabel="density")
    source = Source.create(
        checks.as_key(key), (checks.as_count("n", n, 2),), sampler.log_bound.dtype
    )
    candidate = sampler._proposal.propose(source)
    x = np.asarray(candidate.point)
    hat = np.exp(candidate.log_height + sampler.log_bound)
    f = np.exp(sampler._log_density(candidate.point))
    height = hat * np.asarray(variates.uniform(candidate.spare, source.dtype))
    order = np.argsort(x)
    accepted = height <= f
    style = "-" if x.dtype.kind == "f" else "_"
    ax.plot(x[~accepted], height[~accepted], ".", color=_MUTED, ms=3, label="rejected")
    ax.plot(x[accepted], height[accepted], ".", color=_DRAWS, ms=3, label="accepted")
    ax.plot(x[order], hat[order], style, color="black", label="envelope")
    ax.plot(x[order], f[order], style, color=_LAW, label="density")
    if style == "-":
        ax.set_xlim(_bulk(x))
    ax.legend(loc="upper right")
    return ax


def running_mean(estimate: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """An estimate's running mean, with its confidence band scaled back as 1 / sqrt(n).

    Args:
        estimate: the result of `estimate`, for one number.
        level: the band's confidence level.
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> ax = js.plot.running_mean(js.estimate(random.key(0), abs, [js.Uniform()], 10**4))
    """
    if np.ndim(estimate.mean) or not hasattr(estimate.mean, "dtype"):
        raise ValueError("running_mean needs the estimate of one number")
    ax = _axes(ax, xlabel="draws", ylabel="running mean", xscale="log")
    n = estimate.trace_n
    mean = np.asarray(estimate.trace)
    low, high = estimate.interval(level)
    half = float(high - low) / 2 * np.sqrt(estimate.n / n)
    ax.fill_between(
        n, mean - half, mean + half, color=_DRAWS, alpha=0.25, lw=0, label=f"{100 * level:g} % band"
    )
    ax.plot(n, mean, color=_DRAWS, label="running mean")
    ax.legend()
    return ax


def _element(chains: Any, name: str | None) -> tuple[str, np.ndarray]:
    """One element's draws, with shape (chains, draws)."""
    samples = getattr(chains, "samples", chains)
    elements = labelled(samples)
    for label, leaf, index in elements:
        if name in (None, label):
            return label, np.asarray(
                checks.as_array("chains", jax.tree.leaves(samples)[leaf])[(..., *index)]
            )
    raise ValueError(f"there is no element {name!r}; the names are {[e[0] for e in elements[:20]]}")


def trace(chains: Chains | PyTree, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each chain's path in one element, named as in `summary`. By default the first.

    Args:
        chains: the result of `mcmc.run`, or its `samples`.
        name: the element, such as "a[1]".
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> chains = js.mcmc.run(random.key(0), js.mcmc.random_walk(lambda x: -x * x), 0.0, 2000)
        >>> ax = js.plot.trace(chains)
    """
    name, x = _element(chains, name)
    ax = _axes(ax, xlabel="draw", ylabel=name)
    ax.plot(x.T, lw=0.5, alpha=0.8)
    return ax


def autocorrelation(
    chains: Chains | PyTree, name: str | None = None, *, lags: int = 50, ax: Axes | None = None
) -> Axes:
    """Each chain's autocorrelation in one element, named as in `summary`. By default the first.

    Args:
        chains: the result of `mcmc.run`, or its `samples`.
        name: the element, such as "a[1]".
        lags: the largest lag.
        ax: the axes to draw on. By default a new figure's.

    Returns:
        The axes.

    Example:
        >>> chains = js.mcmc.run(random.key(0), js.mcmc.random_walk(lambda x: -x * x), 0.0, 2000)
        >>> ax = js.plot.autocorrelation(chains, lags=20)
    """
    name, x = _element(chains, name)
    ax = _axes(ax, xlabel="lag", ylabel=f"autocorrelation of {name}")
    covariance = np.asarray(autocovariance(jax.numpy.asarray(x, float)))
    ax.axhline(0, color=_MUTED, lw=1)
    ax.plot((covariance[:, : lags + 1] / covariance[:, :1]).T)
    return ax


def pairs(
    x: Numbers, labels: Sequence[str] | None = None, *, bins: int = 50, ax: np.ndarray | None = None
) -> np.ndarray:
    """Draws of a vector: a histogram of each coordinate, and below them one of each pair.

    Args:
        x: draws, with up to 12 coordinates along a last axis.
        labels: a name for each coordinate.
        bins: the number of bins along each.
        ax: a square array of axes to draw on. By default a new figure's.

    Returns:
        The array of axes.

    Example:
        >>> grid = js.plot.pairs(js.copula.clayton(2).sample(random.key(0), 1000), ["u", "v"])
    """
    if isinstance(x, Distribution):
        raise TypeError("x must be draws, such as dist.sample(key, 10**5), and not a distribution")
    data = np.asarray(as_data(x)[0])
    if data.ndim < 2 or not 2 <= data.shape[-1] <= _MOST_PAIRED:
        raise ValueError(
            f"x must hold draws of 2 to {_MOST_PAIRED} coordinates along its last axis, got shape "
            f"{data.shape}; choose some with x[:, [0, 1, 2]]"
        )
    size = data.shape[-1]
    columns = data.reshape(-1, size).T
    names = [f"x[{i}]" for i in range(size)] if labels is None else list(labels)
    if len(names) != size or not (ax is None or np.shape(ax) == (size, size)):
        raise ValueError(f"{size} coordinates need {size} labels, and axes of shape {size, size}")
    inches = min(2.4 * size, 12)
    grid = _subplots(size, size, figsize=(inches, inches)) if ax is None else np.asarray(ax)
    edges = [_edges(column, bins) for column in columns]
    for (i, j), panel in np.ndenumerate(grid):
        if j > i:
            panel.set_axis_off()
            continue
        if i == j:
            panel.stairs(*np.histogram(columns[i], edges[i]), fill=True, color=_DRAWS, alpha=0.6)
            panel.set_yticks([])
        else:
            counts = np.histogram2d(columns[i], columns[j], [edges[i], edges[j]])[0]
            panel.pcolormesh(edges[j], edges[i], np.sqrt(counts), cmap="Blues", vmin=0)
        panel.set(
            xlim=edges[j][[0, -1]],
            xlabel=names[j] if i == size - 1 else "",
            ylabel=names[i] if j == 0 < i else "",
        )
        panel.tick_params(labelbottom=i == size - 1, labelleft=j == 0)
    return grid


def _edges(x: np.ndarray, bins: int) -> np.ndarray:
    """Bins over the bulk of the data. Whole numbers get whole bins."""
    low, high = map(float, _bulk(x))
    if (x == np.round(x)).all():
        width = np.ceil((high - low + 1) / bins)
        return np.arange(np.ceil(low) - 0.5, high + width, width)
    return np.histogram_bin_edges(x, bins, (low, high))
