"""The time to an option's delta and vega, each to 0.5 %, against central differences in plain JAX.

The differences share their random numbers, and each takes the step that needs the fewest draws,
given its exact bias. Pilot runs, which are not timed, set the number of draws on both sides.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxsim as js
from benchmarks.harness import Case, Jitted

ERROR = 0.005
RATE, STRIKE, BARRIER, DATES = 0.05, 100.0, 90.0, 50
AT = np.array([100.0, 0.2])  # the spot and the volatility
_PILOT, _BATCH = 2**18, 2**14


def _digital(params: Array, z: Array) -> Array:
    spot, sigma = params
    return math.exp(-RATE) * (spot * jnp.exp(RATE - sigma * sigma / 2 + sigma * z) > STRIKE)


def _digital_price(spot: float, sigma: float) -> float:
    return math.exp(-RATE) * special.ndtr((math.log(spot / STRIKE) + RATE) / sigma - sigma / 2)


def _barrier(params: Array, z: Array) -> Array:
    """A down-and-out call."""
    spot, sigma = params

    def step(state: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], None]:
        x = state[0] + (RATE - sigma * sigma / 2) / DATES + sigma / DATES**0.5 * z
        return (x, state[1] & (x > math.log(BARRIER))), None

    (x, alive), _ = jax.lax.scan(step, (jnp.log(spot), jnp.ones((), bool)), z)
    return math.exp(-RATE) * alive * jnp.maximum(jnp.exp(x) - STRIKE, 0)


def _barrier_given_survival(params: Array, w: Array) -> Array:
    """The same, with each step drawn given that it survives, and weighted by the chance of that
    (Glasserman and Staum 2001). It has no jump. The path w has steps of unit variance."""
    spot, sigma = params
    drift, scale = (RATE - sigma * sigma / 2) / DATES, sigma / DATES**0.5
    normal = js.Normal()

    def step(state: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], None]:
        x, weight = state
        chance = normal.cdf((x + drift - math.log(BARRIER)) / scale)
        return (x + drift - scale * normal.ppf(chance * u), weight * chance), None

    uniforms = normal.cdf(-jnp.diff(w, prepend=0))
    (x, weight), _ = jax.lax.scan(step, (jnp.log(spot), jnp.ones(())), uniforms)
    return math.exp(-RATE) * weight * jnp.maximum(jnp.exp(x) - STRIKE, 0)


def _barrier_price(spot: float, sigma: float) -> float:
    """By quadrature, from the last date back to the first."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    edges = np.log([BARRIER, STRIKE, 8 * STRIKE])[:, None]
    halves = np.diff(edges, axis=0) / 2
    x, w = (edges[:-1] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
    step = stats.norm((RATE - sigma * sigma / 2) / DATES, sigma / DATES**0.5)
    back = np.linalg.matrix_power(step.pdf(x - x[:, None]) * w, DATES - 1)
    return (
        math.exp(-RATE) * (step.pdf(x - math.log(spot)) * w) @ back @ (np.exp(x) - STRIKE).clip(0)
    )


class _Option(NamedTuple):
    payoff: Callable[[Array, Array], Array]
    price: Callable[[float, float], float]
    shape: tuple[int, ...]

    def slopes(self, steps: np.ndarray) -> np.ndarray:
        rises = [self.price(*(AT + h)) - self.price(*(AT - h)) for h in np.diag(steps)]
        return np.array(rises) / (2 * steps)

    def differences(self, key: Array, params: Array, steps: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, *self.shape))
        values = jax.vmap(self.payoff, (None, 0))
        rises = [values(params + h, z) - values(params - h, z) for h in jnp.diag(steps)]
        return jnp.stack(rises) / (2 * steps[:, None])


def _by_differences(option: _Option, truth: np.ndarray) -> Jitted:
    steps = np.geomspace(1e-3, 0.3, 24)[:, None] * AT
    draw = jax.jit(option.differences, static_argnums=3)
    variances = np.array([np.var(draw(jax.random.key(1), AT, h, _PILOT), 1) for h in steps])
    room = (ERROR * truth) ** 2 - (np.array([option.slopes(h) for h in steps]) - truth) ** 2
    needed = np.where(room > 0, variances / room, np.inf)
    batches = math.ceil(needed.min(0).max() / _BATCH)

    def run(key: Array, params: Array, steps: Array) -> Array:
        def batch(key: Array) -> Array:
            return option.differences(key, params, steps, _BATCH).mean(1)

        return jax.lax.map(batch, jax.random.split(key, batches)).mean(0)

    return Jitted(run, jax.random.key(0), AT, steps[needed.argmin(0), [0, 1]])


def _by_sensitivity(option: _Option, truth: np.ndarray) -> Jitted:
    def run(key: Array, params: Array, n: int) -> js.Mean:
        normals = [js.Normal(np.zeros(option.shape))]
        return js.sensitivity(key, option.payoff, normals, n, params=params).gradient

    pilot = jax.jit(run, static_argnums=2)
    found = [pilot(key, AT, _PILOT // 4) for key in jax.random.split(jax.random.key(1), 8)]
    variance = np.mean([g.stderr**2 for g in found], 0)
    if (abs(np.mean([g.mean for g in found], 0) - truth) > 5 * np.sqrt(variance / 8)).any():
        raise RuntimeError("the gradient is not the true one, so its time would mean nothing")
    n = 32 * math.ceil(_PILOT / 4 * (variance / (ERROR * truth) ** 2).max() / 32)
    return Jitted(lambda key, params: run(key, params, n), jax.random.key(0), AT)


def _by_survival(truth: np.ndarray) -> Jitted:
    """The barrier by Sobol points. Their error is found at each power of 2 in turn."""
    paths = js.Brownian(np.arange(1, DATES + 1), construction="pca")

    def run(key: Array, params: Array, n: int) -> Array:
        payoff = _barrier_given_survival
        found = js.sensitivity(
            key, payoff, paths, n, params=params, method="sobol", gradient="path"
        )
        return found.gradient.mean

    pilot, keys = jax.jit(run, static_argnums=2), jax.random.split(jax.random.key(1), 12)
    for n in 2 ** np.arange(15, 20):
        errors = np.array([pilot(key, AT, int(n)) for key in keys]) / truth - 1
        if (np.sqrt((errors**2).mean(0)) < ERROR).all():
            return Jitted(functools.partial(run, n=int(n)), jax.random.key(0), AT)
    raise RuntimeError("the gradient is not the true one, so its time would mean nothing")


OPTIONS = {
    "a digital option": _Option(_digital, _digital_price, ()),
    f"a {DATES}-date barrier option": _Option(_barrier, _barrier_price, (DATES,)),
}


def cases(n: int, dtype: type[np.floating]) -> Iterator[Case]:
    for name, option in OPTIONS.items():
        truth = option.slopes(1e-4 * AT)
        peers = {"differences": _by_differences(option, truth)}
        yield Case(
            f"delta and vega of {name}",
            1,
            _by_sensitivity(option, truth),
            {**peers},
            1 if option.shape else 5,
        )
        if option.payoff is _barrier:
            yield Case(
                f"delta and vega of {name}, given survival", 1, _by_survival(truth), {**peers}, 1
            )
