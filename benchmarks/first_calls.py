"""Print the seconds that a user waits for a first answer, each in a new process.

Machines differ, so a time is also given in units: the first call of `jax.random.binomial`, which is
timed between the cases. Imports are left out.
"""

import argparse
import functools
import multiprocessing
import re
import resource
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsim as js

Law = js.Distribution
_CASES_FOR_A_UNIT = 6


class Case(NamedTuple):
    ours: Callable[[], object]
    target: float | None  # in units
    scipy: Callable[[], object] | None = None


def _key() -> jax.Array:
    return jax.random.key(0)


# Each named distribution, and SciPy's.
NAMED = {
    "Bernoulli": ((0.3,), "bernoulli", (0.3,)),
    "Beta": ((2, 3), "beta", (2, 3)),
    "Binomial": ((9, 0.4), "binom", (9, 0.4)),
    "Cauchy": ((), "cauchy", ()),
    "ChiSquare": ((3,), "chi2", (3,)),
    "Exponential": ((), "expon", ()),
    "Gamma": ((2.5,), "gamma", (2.5,)),
    "GeneralizedExtremeValue": ((0.2,), "genextreme", (-0.2,)),
    "GeneralizedPareto": ((0.2,), "genpareto", (0.2,)),
    "Geometric": ((0.3,), "geom", (0.3,)),
    "Gumbel": ((), "gumbel_r", ()),
    "Laplace": ((), "laplace", ()),
    "LogNormal": ((), "lognorm", (1,)),
    "Logistic": ((), "logistic", ()),
    "NegativeBinomial": ((3, 0.4), "nbinom", (3, 0.4)),
    "Normal": ((), "norm", ()),
    "Pareto": ((3,), "pareto", (3,)),
    "Poisson": ((4,), "poisson", (4,)),
    "Power": ((2,), "powerlaw", (2,)),
    "StudentT": ((4,), "t", (4,)),
    "Triangular": ((0, 1, 4), "triang", (0.25, 0, 4)),
    "Uniform": ((), "uniform", ()),
    "Weibull": ((1.5,), "weibull_min", (1.5,)),
}
OPERATORS: dict[str, Callable[[], Law]] = {
    "2 * Gamma + 1": lambda: 2 * js.Gamma(2.5) + 1,
    "transform(Gamma)": lambda: js.transform(js.Gamma(2.5), jnp.sqrt),
    "truncate(StudentT)": lambda: js.truncate(js.StudentT(4), 1, 4),
    "truncate(Binomial)": lambda: js.truncate(js.Binomial(9, 0.4), 3, 5),
    "clip(Gamma)": lambda: js.clip(js.Gamma(2.5), 1, 4),
    "order_statistic(StudentT)": lambda: js.order_statistic(js.StudentT(4), 5, 4),
    "mixture(Gamma, StudentT)": lambda: js.mixture([js.Gamma(2.5), js.StudentT(4)], [1, 2]),
    "from_pdf": lambda: js.from_pdf(lambda x: jnp.exp(-x * x)),
    "from_histogram": lambda: js.from_histogram(np.arange(1, 51), np.arange(51)),
    "from_samples, smoothed": lambda: js.from_samples(np.arange(200.0) ** 2, bandwidth=9.0),
}
FAMILIES: list[Callable[[float], Law]] = [
    js.Gamma,
    js.Normal,
    lambda t: js.LogNormal(0, 1 / t),
    js.Weibull,
    lambda t: js.Beta(t, 2),
]
TRUNCATED: dict[str, Callable[[], Law]] = {
    "Gamma": lambda: js.truncate(js.Gamma(2), 1, 4),
    "Beta": lambda: js.truncate(js.Beta(2, 3), 0.1, 0.5),
    "StudentT": lambda: js.truncate(js.StudentT(4), 1, 4),
    "Binomial": lambda: js.truncate(js.Binomial(9, 0.4), 3, 5),
}


def _listed(count: int, families: int = 1) -> list[Law]:
    return [FAMILIES[i % families](1 + i / count) for i in range(count)]


def _moments(law: Law) -> object:
    return law.mean(), law.std()


def _quantile(build: Callable[..., Law], *parameters: float) -> object:
    return build(*parameters).ppf(0.3)


def _answers() -> Iterator[tuple[str, Case]]:
    for name, (own, twin, theirs) in NAMED.items():
        ours = functools.partial(_quantile, getattr(js, name), *own)
        yield (
            f"{name}.ppf",
            Case(ours, 0.4, functools.partial(_quantile, getattr(stats, twin), *theirs)),
        )
    for name, build in OPERATORS.items():
        yield f"{name}.ppf", Case(functools.partial(_quantile, build), 1)

    def capped() -> Law:
        return js.clip(js.LogNormal(10, 2), upper=1e6)

    def two(**options: list[float]) -> object:
        variables = [js.Normal(), js.Exponential()]
        return js.estimate(_key(), jnp.multiply, variables, 10**4, **options).interval()  # type: ignore[arg-type]

    def scipy_moments() -> object:
        options = {"lb": 1, "ub": 4, "conditional": True}
        return [stats.gamma(2).expect(lambda x, k=k: x**k, **options) for k in (1, 2)]

    data = np.random.default_rng(0).normal(size=(4, 1000))
    yield from {
        "gradient of Gamma.cdf": Case(lambda: jax.grad(lambda a: js.Gamma(a).cdf(3))(2.5), 1),
        "moments of truncate(Gamma)": Case(
            lambda: _moments(TRUNCATED["Gamma"]()), 2, scipy_moments
        ),
        "moments of a capped loss": Case(lambda: _moments(capped()), 1),
        "moments of its compound": Case(lambda: _moments(js.compound(js.Poisson(9), capped())), 1),
        "1,000 draws of truncate(Beta)": Case(
            lambda: TRUNCATED["Beta"]().sample(_key(), 1000), 2.5
        ),
        "CDF of a mixture of 100": Case(
            lambda: js.mixture(_listed(100), np.ones(100)).cdf(3),
            1.5,
            lambda: np.mean([stats.gamma(1 + i / 100).cdf(3) for i in range(100)]),
        ),
        "estimate of two variables": Case(two, 1.2),
        "the same with a quantile": Case(functools.partial(two, quantiles=[0.9]), 1.5),
        "estimate of 100 variables": Case(functools.partial(USES["estimate"], 100, 1), 2.5),
        "rare_event of two variables": Case(
            lambda: js.rare_event(_key(), jnp.add, [js.Normal(), js.Exponential()], 15.0, 10**5),
            2.5,
        ),
        "ks_test": Case(
            lambda: js.diagnostics.ks_test(data, js.Normal()),
            1,
            lambda: stats.kstest(data.ravel(), "norm"),
        ),
        "rhat and ess": Case(lambda: (js.diagnostics.rhat(data), js.diagnostics.ess(data)), 1),
    }.items()


def _total(*x: jax.Array) -> jax.Array:
    return jnp.stack(x).sum()


def _rare(count: int, families: int) -> object:
    laws = _listed(count, families)
    mean, variance = (js.joint(laws).mean().sum(), js.joint(laws).variance().sum())
    return js.rare_event(_key(), _total, laws, mean + 4 * jnp.sqrt(variance), 10**4)


# Each takes the length of a list, and how many families take turns in it.
USES: dict[str, Callable[[int, int], object]] = {
    "mixture": lambda n, k: js.mixture(_listed(n, k), np.ones(n)).cdf(3),
    "joint": lambda n, k: js.joint(_listed(n, k)).sample(_key(), 1000),
    "estimate": lambda n, k: js.estimate(_key(), _total, _listed(n, k), 10**4),
    "sensitivity": lambda n, k: js.sensitivity(
        _key(), lambda a, *x: jnp.tanh(a * _total(*x) / n), _listed(n, k), 10**4, params=0.5
    ),
    "rare_event": _rare,
}


def _lists() -> Iterator[tuple[str, Case]]:
    for name, use in USES.items():
        for families in 1, len(FAMILIES):
            for count in 10, 100, 1000:
                case = Case(functools.partial(use, count, families), None)
                yield f"{name} of {count} from {families}", case


def _compiled(name: str, method: str) -> object:
    """A method's first call under `jit`. Building the distribution is part of the time."""
    call = {
        "sample": lambda d, key: d.sample(key, 1000),
        "ppf": lambda d, _: d.ppf(0.3),
        "mean": lambda d, _: d.mean(),
    }
    return jax.jit(call[method])(TRUNCATED[name](), _key())


def _under_jit() -> Iterator[tuple[str, Case]]:
    for name in TRUNCATED:
        for method in "sample", "ppf", "mean":
            yield (
                f"jit of truncate({name}).{method}",
                Case(functools.partial(_compiled, name, method), None),
            )


SECTIONS = {"answers": _answers, "lists": _lists, "jit": _under_jit}


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def _measured(section: str, name: str) -> tuple[float, float, float | None]:
    """Our seconds, the megabytes that the call added to the process's peak, and SciPy's seconds."""
    case = dict(SECTIONS[section]())[name]
    jax.block_until_ready(_key())  # JAX starts its backend here
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = _seconds(case.ours)
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return seconds, added / 1024, _seconds(case.scipy) if case.scipy else None


def _unit() -> float:
    key = jax.block_until_ready(_key())
    return _seconds(lambda: jax.random.binomial(key, 77.0, 0.3, (77,)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_calls", description=__doc__)
    parser.add_argument("section", nargs="?", choices=SECTIONS, default="answers")
    parser.add_argument("--only", default="", help="run the cases that match this pattern")
    options = parser.parse_args()
    cases = {
        k: v for k, v in SECTIONS[options.section]() if re.search(options.only, k, re.IGNORECASE)
    }
    print(f"JAX {jax.__version__}; ! marks a missed target\n")
    print(f"{'':42}{'seconds':>8}{'units':>7}{'target':>8}{'MB':>7}{'SciPy':>8}")
    units = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        for i, (name, case) in enumerate(cases.items()):
            if i % _CASES_FOR_A_UNIT == 0:
                units.append(new.submit(_unit).result())
            seconds, megabytes, theirs = new.submit(_measured, options.section, name).result()
            ratio = seconds / statistics.median(units)
            mark = "!" if case.target and ratio > case.target else " "
            peer = "" if theirs is None else f"{theirs:8.3f}"
            print(
                f"{name:42}{seconds:8.2f}{ratio:7.2f}{case.target or '':>7}{mark}{megabytes:7.0f}{peer}",
                flush=True,
            )
    print(
        f"\nA unit is {statistics.median(units):.2f} s, the median of {len(units)} from {min(units):.2f} to {max(units):.2f}"
    )


if __name__ == "__main__":
    main()
