"""Named samplers, tables and rejection."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.stats import sampling

import jaxsim as js
from benchmarks.harness import Case, Contestant, Jitted
from benchmarks.peers import on_host


def named(
    label: str, name: str, parameters: tuple[Any, ...], target: float, n: int, dtype: Any
) -> Case:
    """A function of `jaxsim.random` against its twins in JAX, NumPy, MKL and randompack."""
    arguments = (jax.random.key(0), *(np.asarray(p, dtype) for p in parameters))

    def contestant(module: Any) -> Jitted:
        return Jitted(lambda key, *p: getattr(module, name)(key, *p, shape=(n,)), *arguments)

    peers = on_host(name, parameters, n, dtype)
    if hasattr(jax.random, name):
        peers["jax"] = contestant(jax.random)
    return Case(label, n, contestant(js.random), peers, target, rival="randompack")


def drawing(dist: Any, n: int) -> Jitted:
    """Draws from an object that was built beforehand."""
    return Jitted(lambda key, dist: dist.sample(key, (n,)), jax.random.key(0), dist)


def _table(cells: int, target: float, n: int, dtype: Any) -> Case:
    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.ones(cells))
    guide = sampling.DiscreteGuideTable(p, random_state=rng)
    alias = sampling.DiscreteAliasUrn(p, random_state=rng)
    peers: dict[str, Contestant] = {
        "numpy": lambda: rng.choice(cells, n, p=p),
        "jax": Jitted(lambda k, p: jax.random.choice(k, cells, (n,), p=p), jax.random.key(0), p),
        "scipy guide": lambda: guide.rvs(n),
        "scipy alias": lambda: alias.rvs(n),
    }
    return Case(
        f"table, {cells:,} cells", n, drawing(js.discrete(p.astype(dtype)), n), peers, target
    )


def _rejection(n: int, dtype: Any) -> Case:
    rng, bound = np.random.default_rng(0), 135 / 64

    def density(x: Any) -> Any:
        rest = 1 - x
        return 20 * x * rest * rest * rest

    def with_numpy() -> np.ndarray:
        kept, missing = [], n
        while missing > 0:
            count = int(missing * bound * 1.01) + 32
            x = rng.random(count, dtype)
            kept.append(x[rng.random(count, dtype) * bound <= density(x)])
            missing -= kept[-1].size
        return np.concatenate(kept)[:n]

    ours = drawing(js.rejection(density, support=(0, 1), bound=bound), n)
    return Case("rejection, 20x(1-x)^3", n, ours, {"numpy": with_numpy}, 3)


def cases(n: int, dtype: Any) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    shapes = (10 ** rng.uniform(-1, 2, n)).astype(dtype)
    rates = 10 ** rng.uniform(-1, 3, n)
    rows: list[tuple[str, str, tuple[Any, ...], float]] = [
        ("uniform", "uniform", (), 0.6),
        ("exponential", "exponential", (), 1.8),
        ("normal", "normal", (), 2),
        ("Geometric(0.1)", "geometric", (0.1,), 1.5),
        ("Gamma(1.5)", "gamma", (1.5,), 2.5),
        ("Gamma, a shape a slot", "gamma", (shapes,), 2.5),
        ("Beta(2, 4)", "beta", (2, 4), 2.5),
        ("Poisson(4)", "poisson", (4,), 8),
        ("Poisson(1000)", "poisson", (1000,), 5),
        ("Poisson(100000)", "poisson", (1e5,), 1.5),
        ("Poisson, a rate a slot", "poisson", (rates,), 5),
        ("Binomial(4, 5/8)", "binomial", (4, 5 / 8), 5),
        ("Binomial(1000, 0.3)", "binomial", (1000, 0.3), 8),
        ("Binomial(10^6, 0.3)", "binomial", (10**6, 0.3), 1.5),
        ("NegativeBinomial(3, 0.3)", "negative_binomial", (3, 0.3), 1.5),
    ]
    for row in rows:
        yield named(*row, n, dtype)
    yield _table(10**3, 3, n, dtype)
    yield _table(10**6, 2, n, dtype)
    yield _rejection(n, dtype)
