"""`estimate` against batched NumPy, and MCMC against BlackJAX."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js
from benchmarks.harness import Case, Jitted

_DIMENSIONS = 10


def _estimate(n: int, dtype: Any) -> Case:
    rng, batch = np.random.default_rng(0), 2**16

    def with_numpy() -> tuple[float, float]:
        first = second = 0.0
        for _ in range(n // batch):
            g = rng.random(batch, dtype) * rng.standard_exponential(batch, dtype)
            g += rng.standard_normal(batch, dtype)
            first, second = first + float(g.sum()), second + float((g * g).sum())
        return first / n, second / n

    def ours(key: Any, variables: Any) -> Any:
        return js.estimate(key, lambda x, y, z: x * y + z, variables, n)

    variables = [js.Uniform(), js.Exponential(), js.Normal()]
    return Case(
        "estimate of x y + z",
        n,
        Jitted(ours, jax.random.key(0), variables),
        {"numpy": with_numpy},
        3,
    )


def _quantiles(n: int, dtype: type[np.floating]) -> Case:
    rng, levels = np.random.default_rng(0), [0.5, 0.995]

    def ours(key: jax.Array, law: js.Distribution) -> js.Estimate:
        return js.estimate(key, jnp.exp, [law], n, quantiles=levels)

    def with_numpy() -> np.ndarray:
        return np.quantile(np.exp(rng.standard_normal(n, dtype)), levels)  # type: ignore[arg-type]

    return Case(
        "two quantiles of a lognormal",
        n,
        Jitted(ours, jax.random.key(0), js.Normal()),
        {"numpy": with_numpy},
        3,
    )


def _normal(x: Any) -> Any:
    return -0.5 * jnp.sum(x * x)


def _ours(kernel: Any, chains: int, steps: int) -> Jitted:
    def run(key: Any, start: Any, size: Any) -> Any:
        return js.mcmc.run(
            key, kernel(_normal, size), start, steps, warmup=0, chains=chains
        ).samples

    size = 0.75 if kernel is js.mcmc.random_walk else 3.0
    return Jitted(run, jax.random.key(0), jnp.zeros((chains, _DIMENSIONS)), size)


def _theirs(build: Any, size: float, chains: int, steps: int) -> Jitted:
    def run(key: Any, start: Any, size: Any) -> Any:
        kernel = build(size)

        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, _ = jax.vmap(kernel.step)(jax.random.split(key, chains), state)
            return state, state.position

        return jax.lax.scan(step, jax.vmap(kernel.init)(start), jax.random.split(key, steps))[1]

    return Jitted(run, jax.random.key(0), jnp.zeros((chains, _DIMENSIONS)), size)


def cases(n: int, dtype: Any) -> Iterator[Case]:
    yield _estimate(100 * n, dtype)
    yield _quantiles(100 * n, dtype)
    if not importlib.util.find_spec("blackjax"):
        print("the MCMC rows need BlackJAX: pip install blackjax")
        return
    import blackjax

    def walk(scale: Any) -> Any:
        return blackjax.additive_step_random_walk.normal_random_walk(_normal, scale)

    for chains, steps, target in (1024, 500, 5), (4, 20_000, 2):
        peers: Any = {"blackjax": _theirs(walk, 0.75, chains, steps)}
        ours = _ours(js.mcmc.random_walk, chains, steps)
        yield Case(f"random walk, {chains} chains (a step)", chains * steps, ours, peers, target)

    def effective(job: Jitted, chain_axis: int) -> int:
        samples = jnp.moveaxis(jax.jit(job.function)(*job.arguments), chain_axis, 0)
        return int(js.diagnostics.ess(samples).mean())

    ours = _ours(js.mcmc.slice, 4, 1000)
    theirs = _theirs(lambda w: blackjax.coordinate_slice(_normal, initial_widths=w), 3.0, 4, 1000)
    yield Case(
        "slice, 4 chains (an effective draw)",
        effective(ours, 0),
        ours,
        {"blackjax": theirs},
        peer_draws=effective(theirs, 1),
    )
