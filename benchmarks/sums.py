"""The 99.5 % quantile of a sum of three compounds, for new parameters at each call.

`python -m benchmarks.sums` prints each method's error in the tail, and the time of a first answer.
"""

import contextlib
import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxsim as js
from benchmarks.harness import Case, Jitted

LEVEL = 0.995
# A grid that a user might choose for the peers: it reaches 12 times the quantile.
_STEP, _LOG_CELLS = 1000.0, 16
_FIRST_CALL = """
import time; start = time.perf_counter()
from benchmarks.sums import LEVEL, portfolio
imported = time.perf_counter()
portfolio(1.0).ppf(LEVEL).block_until_ready()
print(f"import {imported - start:.2f} s, then the first answer {time.perf_counter() - imported:.2f} s")
"""


def portfolio(t: float) -> js.Distribution:
    """Three lines of business. Every count and severity changes with t, which is near 1."""
    return (
        js.compound(js.Poisson(20 * t), js.LogNormal(10, 1.25 * t))
        + js.compound(js.NegativeBinomial(5 * t, 0.25), js.Gamma(2 * t, scale=3e4))
        + js.compound(js.Poisson(2 * t), js.Pareto(2.5 * t, scale=2e5))
    )


class _Grid(NamedTuple):
    """A CDF at the midpoints of a grid."""

    x: np.ndarray
    cdf: np.ndarray

    def ppf(self, level: float) -> float:
        return float(np.interp(level, self.cdf, self.x))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return 1 - np.interp(x, self.x, self.cdf)


def by_fft(t: float, step: float = _STEP, log_cells: int = _LOG_CELLS, tilt: float = 0) -> _Grid:
    """Claims rounded to a grid, and NumPy's FFT. A `tilt` damps the mass that would wrap around."""
    edges = (np.arange(2**log_cells + 1) - 0.5) * step
    damping = np.exp(-tilt * np.arange(2**log_cells) / 2**log_cells)
    claims = (
        stats.lognorm(1.25 * t, 0, np.exp(10)),
        stats.gamma(2 * t, 0, 3e4),
        stats.pareto(2.5 * t, 0, 2e5),
    )
    a, b, c = (np.fft.rfft(-np.diff(v.sf(edges)) * damping) for v in claims)
    transform = np.exp(20 * t * (a - 1) + 2 * t * (c - 1)) * (4 - 3 * b) ** (-5 * t)
    return _Grid(edges[1:], np.cumsum(np.fft.irfft(transform) / damping))


def by_aggregate(t: float) -> _Grid:
    """The `aggregate` package, on the grid that it chooses."""
    from aggregate import build

    found = build(
        f"port Book agg A {20 * t} claims sev {np.exp(10)} * lognorm {1.25 * t} poisson "
        f"agg B {15 * t} claims sev 30000 * gamma {2 * t} mixed gamma {(5 * t) ** -0.5} "
        f"agg C {2 * t} claims sev 200000 * pareto {2.5 * t} poisson"
    )
    table = found.density_df
    return _Grid(table.loss.to_numpy() + found.bs / 2, table.p_total.cumsum().to_numpy())


def _peers() -> dict[str, Callable[[float], _Grid]]:
    peers: dict[str, Callable[[float], _Grid]] = {"numpy": by_fft}
    with contextlib.suppress(ImportError):
        by_aggregate(1.0)
        peers["aggregate"] = by_aggregate
    return peers


def _with_new_parameters(build: Callable[[float], _Grid | js.Distribution]) -> Callable[[], object]:
    calls = itertools.count()
    return lambda: build(1 + next(calls) % 1000 / 1e4).ppf(LEVEL)


def _sum_by_openturns() -> float:
    import openturns as ot

    total = ot.LogNormal() + ot.Gamma(2.0, 1.0) + ot.Uniform(0.0, 1.0)
    return total.computeQuantile(LEVEL)[0]


def cases(n: int, dtype: type[np.floating]) -> Iterator[Case]:
    peers = {name: _with_new_parameters(build) for name, build in _peers().items()}
    yield Case("a quantile of three compounds", 1, _with_new_parameters(portfolio), {**peers})
    jitted = Jitted(lambda t: portfolio(t).ppf(LEVEL), 1.0)
    yield Case("a quantile of three compounds, jitted", 1, jitted, {**peers})
    with contextlib.suppress(ImportError):  # it has no compounds
        _sum_by_openturns()
        yield Case(
            "a quantile of a sum of three",
            1,
            lambda: (js.LogNormal() + js.Gamma(2) + js.Uniform()).ppf(LEVEL),
            {"openturns": _sum_by_openturns},
        )


def main() -> None:
    subprocess.run([sys.executable, "-c", _FIRST_CALL], check=True)
    reference = by_fft(1.0, 50.0, 24, 8)
    levels = np.array([5e-3, 1e-4, 1e-6])
    x = np.array([reference.ppf(1 - p) for p in levels])
    print(f"relative error of the tail probabilities {levels}, against an FFT on 2**24 cells")
    methods: dict[str, Callable[[float], _Grid | js.Distribution]] = {
        "jaxsim": portfolio,
        **_peers(),
    }
    for name, build in methods.items():
        errors = np.asarray(build(1.0).sf(x)) / levels - 1
        print(f"{name:12}", *(f"{v:10.1e}" for v in errors))


if __name__ == "__main__":
    main()
