"""Laws from data, laws from laws, and named laws against their own functions."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

import jaxsim as js
from benchmarks.harness import Case, Jitted
from benchmarks.samplers import drawing
from jaxsim import random


def cases(n: int, dtype: type[np.floating]) -> Iterator[Case]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    counts, edges = rng.random(1000), np.cumsum(rng.uniform(0.1, 1, 1001))
    theirs = stats.rv_histogram((counts, edges), density=False)
    peer = {"scipy": lambda: theirs.rvs(size=n, random_state=rng)}
    yield Case(
        "histogram, 1,000 bins", n, drawing(js.from_histogram(counts, edges), n), dict(peer), 5
    )
    grid = js.from_grid(edges[1:], counts)
    yield Case(
        "grid, 1,000 points",
        n,
        drawing(grid, n),
        {"our table": drawing(js.discrete(counts), n)},
        0.5,
    )

    def totals() -> np.ndarray:
        years = np.repeat(np.arange(n), rng.poisson(10, n))
        return np.bincount(years, np.exp(rng.standard_normal(years.size, dtype)), n)  # type: ignore[arg-type]

    yield Case(
        "compound, Poisson(10) lognormals",
        n,
        drawing(js.compound(js.Poisson(10), js.LogNormal()), n),
        {"numpy": totals},
        2,
    )
    for law, function in (js.LogNormal(), random.lognormal), (js.Gumbel(), random.gumbel):
        plain = Jitted(lambda key, draw=function: draw(key, shape=(n,)), key)
        yield Case(f"{type(law).__name__}()", n, drawing(law, n), {"our function": plain}, 1)
