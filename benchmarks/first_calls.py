"""Print the seconds that a user waits for the first call of each method of a law.

Each law gets a new process with no cache of compiled programs, and its methods are called in turn.
"""

import argparse
import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

import jaxsim as js

# Each is a function of the parameter that its gradient is taken in.
LAWS: dict[str, Callable[[ArrayLike], js.Distribution]] = {
    "clip(2 * Normal)": lambda t: js.clip(2 * js.Normal(t), 0, 4),
    "truncate(Exponential + 1)": lambda t: js.truncate(js.Exponential(rate=t) + 1, 2, 5),
    "2 * truncate(Gamma)": lambda t: 2 * js.truncate(js.Gamma(5 * t), 1, 4),
    "clip(0.5 * Poisson)": lambda t: js.clip(0.5 * js.Poisson(10 * t), 1, 4),
    "truncate(Binomial)": lambda t: js.truncate(js.Binomial(9, t), 3, 5),
    "truncate(order_statistic(StudentT))": lambda t: js.truncate(
        js.order_statistic(js.StudentT(10 * t), 5, 4), 0, 4
    ),
}
TARGETS = {"build": 0.5, "cdf": 2, "ppf": 2, "sample": 2, "mean": 4, "grad cdf": 4, "grad mean": 4}
COPULA, COPULA_TARGET = "Student copula, gradient of log_prob", 8
AT = 0.4


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def _first_calls(name: str) -> dict[str, float]:
    build = LAWS[name]
    key = jax.block_until_ready(jax.random.key(0))  # JAX starts its backend here
    seconds = {"build": _seconds(lambda: build(AT))}
    law = build(AT)
    calls = {
        "cdf": lambda: law.cdf(3),
        "ppf": lambda: law.ppf(0.3),
        "sample": lambda: law.sample(key, 1000),
        "mean": law.mean,
        "grad cdf": lambda: jax.grad(lambda t: build(t).cdf(3))(AT),
        "grad mean": lambda: jax.grad(lambda t: build(t).mean())(AT),
    }
    return seconds | {method: _seconds(call) for method, call in calls.items()}


def _copula_gradient() -> float:
    def log_prob(rho: ArrayLike, df: ArrayLike) -> jax.Array:
        copula = js.copula.student(jnp.array([[1, rho], [rho, 1]]), df)
        return copula.log_prob(jnp.array([0.3, 0.8]))

    jax.block_until_ready(jax.random.key(0))
    return _seconds(lambda: jax.grad(log_prob, (0, 1))(AT, 4.0))


def _cell(seconds: float, target: float) -> str:
    return f"{seconds:10.1f}{'!' if seconds > target else ' '}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_calls", description=__doc__)
    parser.add_argument("--only", default="", help="run the laws that match this pattern")
    only = re.compile(parser.parse_args().only, re.IGNORECASE)
    print(f"JAX {jax.__version__}; seconds; ! marks a missed target\n")
    print(f"{'law':38}" + "".join(f"{method:>10} " for method in TARGETS))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        for name in filter(only.search, LAWS):
            seconds = new.submit(_first_calls, name).result()
            cells = (_cell(seconds[method], target) for method, target in TARGETS.items())
            print(f"{name:38}" + "".join(cells), flush=True)
        if only.search(COPULA):
            print(f"\n{COPULA:38}" + _cell(new.submit(_copula_gradient).result(), COPULA_TARGET))


if __name__ == "__main__":
    main()
