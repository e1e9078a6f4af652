"""Brownian paths and Markov chains.

`python -m benchmarks.paths` prints how far each kind of variance reduction cuts an Asian call's error.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import jaxsim as js
from benchmarks.harness import Case, Contestant, Jitted
from jaxsim import random
from jaxsim._joint.brownian import Construction

DATES, CHAINS = 64, 1000
SPOT, STRIKE, RATE, SIGMA = 100, 100, 0.05, 0.2


def _brownian_peers(
    construction: Construction, times: np.ndarray, paths: int
) -> dict[str, Contestant]:
    """QMCPy if it is installed, and else NumPy."""
    with contextlib.suppress(ImportError):
        import qmcpy

        kind = {"steps": "Cholesky", "bridge": "BrownianBridge", "pca": "PCA"}[construction]
        motion = qmcpy.BrownianMotion(qmcpy.IIDStdUniform(len(times), seed=0), decomp_type=kind)
        return {"qmcpy": lambda: motion.gen_samples(paths)}
    generator = np.random.default_rng(0)
    factor = np.asarray(
        js.Brownian(times, construction=construction).from_uniform(special.ndtr(np.eye(len(times))))
    )
    return {"numpy": lambda: special.ndtri(generator.random((paths, len(times)))) @ factor}


def _by_inversion(paths: int, key: Array, law: js.Brownian) -> Array:
    """Through `from_uniform`, since `sample` takes steps whatever the construction."""
    return law.from_uniform(random.uniform(key, (paths, DATES)))


def _chain_by_choice(steps: int, key: Array, transition: Array, start: Array) -> Array:
    def step(states: Array, key: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key, len(states))
        states = jax.vmap(lambda k, s: jax.random.choice(k, len(transition), p=transition[s]))(
            keys, states
        )
        return states, states

    return jax.lax.scan(step, start, jax.random.split(key, steps))[1].T


def cases(n: int, dtype: type[np.floating]) -> Iterator[Case]:
    key, times, paths = jax.random.key(0), np.arange(1, DATES + 1) / DATES, n // DATES
    for construction in get_args(Construction):
        law = js.Brownian(times, construction=construction)
        ours = Jitted(functools.partial(_by_inversion, paths), key, law)
        peers = _brownian_peers(construction, times, paths)
        yield Case(
            f"Brownian paths by {construction}, {DATES} dates", paths * DATES, ours, peers, 3
        )
    for states in 16, 1000:
        steps = max(n // CHAINS // (1 if states == 16 else 4), 1)
        transition = np.random.default_rng(0).dirichlet(np.ones(states), states).astype(dtype)
        given = key, transition, np.zeros(CHAINS, int)
        ours = Jitted(functools.partial(random.markov_chain, steps=steps), *given)
        theirs = Jitted(functools.partial(_chain_by_choice, steps), *given)
        yield Case(f"markov_chain, {states} states", CHAINS * steps, ours, {"jax": theirs}, 5)


def main() -> None:
    dates = np.arange(1, 25) / 24
    drift = np.log(SPOT) + (RATE - SIGMA**2 / 2) * dates
    m, s = drift.mean(), SIGMA * np.minimum.outer(dates, dates).mean() ** 0.5
    d = (m - np.log(STRIKE)) / s
    exact = np.exp(m + s * s / 2) * special.ndtr(d + s) - STRIKE * special.ndtr(d)

    def asian(w: Array) -> Array:
        return jnp.maximum(jnp.exp(drift + SIGMA * w).mean() - STRIKE, 0)

    def geometric(w: Array) -> Array:
        return jnp.maximum(jnp.exp((drift + SIGMA * w).mean()) - STRIKE, 0)

    def spread(
        construction: Construction = "steps", sobol: bool = False, control: bool = False
    ) -> float:
        """The standard deviation of the estimates from 100 keys."""
        estimate = functools.partial(
            js.estimate,
            fn=asian,
            variables=js.Brownian(dates, construction=construction),
            n=2**16,
            method="sobol" if sobol else "iid",
            control=(geometric, exact) if control else None,
        )
        return float(
            np.std([estimate(key).mean for key in jax.random.split(jax.random.key(0), 100)])
        )

    plain = spread()
    print("times smaller than the error of 2**16 independent draws")
    print(f"geometric control: {plain / spread(control=True):.1f}")
    for construction in get_args(Construction):
        print(f"Sobol points by {construction}: {plain / spread(construction, True):.1f}")
    print(f"Sobol points by pca, and the control: {plain / spread('pca', True, True):.1f}")


if __name__ == "__main__":
    main()
