"""Checks of draws against an independent reference.

Each check raises a false alarm with probability 2e-6, so a suite of 1,000 of them fails by
chance for one choice of seeds in 500. The seeds are fixed.
"""

import numpy as np
from scipy import stats

ALPHA = 1e-6
N = 10**6


def chi_square(observed, probabilities):
    """The p-value on cells pooled to 20 expected draws."""
    n, cells, seen, expected = np.sum(observed), [], 0, 0.0
    for count, p in zip(observed, probabilities, strict=True):
        seen, expected = seen + count, expected + n * p
        if expected >= 20:
            cells.append([seen, expected])
            seen, expected = 0, 0.0
    cells = np.array(cells)
    cells[-1] += seen, expected
    statistic = ((cells[:, 0] - cells[:, 1]) ** 2 / cells[:, 1]).sum()
    return stats.chi2.sf(statistic, len(cells) - 1) if len(cells) > 1 else 1.0


def assert_counts(observed, probabilities):
    """A chi-square test, and a bound on the largest CDF gap."""
    observed, probabilities = np.asarray(observed), np.asarray(probabilities, np.float64)
    n = observed.sum()
    assert observed[probabilities == 0].sum() == 0, "a value with no mass was drawn"
    gap = np.abs(np.cumsum(observed) / n - np.cumsum(probabilities)).max()
    assert gap < np.sqrt(np.log(2 / ALPHA) / (2 * n)), f"the CDF is off by {gap:.2g}"
    p = chi_square(observed, probabilities)
    assert p > ALPHA, f"chi-square p = {p:.2g}"


def cells_of(reference, x, n):
    """The edges and masses of cells for n draws like the sorted x, fine in both tails."""
    tail = np.geomspace(30 / n, 0.005, 12)
    levels = np.concatenate([tail, np.linspace(0.01, 0.99, 99), 1 - tail])
    edges = reference.ppf(levels) if hasattr(reference, "ppf") else x[np.intp(levels * x.size)]
    with np.errstate(over="ignore"):
        edges = np.unique(edges[np.isfinite(edges)].astype(x.dtype))
    cuts = edges.astype(np.float64)
    if x.dtype.kind == "f" and not hasattr(reference, "pmf"):
        # A float stands for all that rounds to it. Leave out where floats run out.
        info = np.finfo(x.dtype)
        edges = edges[(abs(edges) > 1e3 * info.tiny) & (abs(edges) < info.max / 1e3)]
        edges = edges[abs(1 - edges) > 64 * info.eps]
        if hasattr(reference, "support"):  # what would round to an open end moves one float inside
            lower, upper = np.array(reference.support(), x.dtype)
            edges = edges[(edges > lower) & (np.nextafter(edges, np.inf) < upper)]
        cuts = edges.astype(np.float64) / 2 + np.nextafter(edges, np.inf).astype(np.float64) / 2
    assert len(edges) > 50 or hasattr(reference, "ppf"), "the draws hardly vary"
    return edges, np.diff(getattr(reference, "cdf", reference)(cuts), prepend=0, append=1)


def counts_in(edges, x):
    """How many of the sorted x fall in each cell."""
    assert not np.isnan(x[-1])
    return np.diff(np.searchsorted(x, edges, side="right"), prepend=0, append=x.size)


def assert_law(x, reference):
    """Draws against a frozen SciPy distribution or a CDF."""
    x = np.sort(np.asarray(x).ravel())
    edges, masses = cells_of(reference, x, x.size)
    assert_counts(counts_in(edges, x), masses)


def assert_mean(x, expected):
    """A sample mean within 5 standard errors."""
    x = np.asarray(x, np.float64)
    squares = (x - x.mean()) ** 2
    assert squares.max() <= 0.9 * squares.sum(), "one value sets the standard error"
    assert abs(x.mean() - expected) <= 5 * x.std() / np.sqrt(x.size), (x.mean(), expected)
