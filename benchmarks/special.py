"""Samplers that `jax.random` lacks, against the libraries that people take them from."""

import importlib.util
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import stats

from benchmarks.harness import Case, Contestant, Jitted
from jaxsim import random

_ROWS, _TOKENS = 8, 128_000


def _jitted(call: Callable[..., Array], *arguments: ArrayLike) -> Jitted:
    return Jitted(call, jax.random.key(0), *arguments)


def _ours(name: str, shape: tuple[int, ...], *arguments: ArrayLike) -> Jitted:
    return _jitted(lambda key, *given: getattr(random, name)(key, *given, shape), *arguments)


def _has(package: str) -> bool:
    if not (found := importlib.util.find_spec(package)):
        print(f"some rows need {package}: pip install {package}")
    return bool(found)


def _resampling(rng: np.random.Generator) -> Iterator[Case]:
    from blackjax.smc import resampling

    for method in "systematic", "stratified", "residual", "multinomial":
        for n in 10**3, 10**6:
            weights = rng.dirichlet(np.ones(n))
            theirs = getattr(resampling, method)
            yield Case(
                f"resample, {method}, {n:,} particles",
                n,
                _jitted(lambda key, w, m=method: random.resample(key, w, method=m), weights),
                {"blackjax": _jitted(lambda key, w, f=theirs: f(key, w, len(w)), weights)},
                2,
            )


def _by_sorting(key: Array, logits: Array, top_k: Array | None, top_p: Array | None) -> Array:
    ranked = -jnp.sort(-logits)
    if top_k is not None:
        ranked = jnp.where(jnp.arange(_TOKENS) < jnp.expand_dims(top_k, -1), ranked, -np.inf)
    if top_p is not None:
        masses = jax.nn.softmax(ranked)
        ranked = jnp.where(masses.cumsum(1) - masses < top_p[:, None], ranked, -np.inf)
    least = jnp.where(ranked > -np.inf, ranked, np.inf).min(1, keepdims=True)
    return jax.random.categorical(key, jnp.where(logits >= least, logits, -np.inf))


def _decoding(rng: np.random.Generator) -> Iterator[Case]:
    logits = 3 * rng.standard_normal((_ROWS, _TOKENS))
    ks, ps = rng.integers(20, 100, _ROWS), rng.uniform(0.8, 0.95, _ROWS)

    def ours(key: Array, logits: Array, top_k: Array | None, top_p: Array | None) -> Array:
        return random.categorical(key, logits, top_k=top_k, top_p=top_p)

    for label, k, p in ("top_k", ks, None), ("top_p", None, ps), ("top_k and top_p", ks, ps):
        given = jax.random.key(0), logits, k, p
        peers: dict[str, Contestant] = {"sort": Jitted(_by_sorting, *given)}
        yield Case(f"{label}, a value a row (a logit)", logits.size, Jitted(ours, *given), peers, 5)


def _polyagamma(n: int, rng: np.random.Generator) -> Iterator[Case]:
    from polyagamma import random_polyagamma

    for b in 1, 10:
        c = 2 * rng.standard_normal(n // b)
        peers: dict[str, Contestant] = {
            f"polyagamma {m}": lambda b=b, c=c, m=m: random_polyagamma(
                b, c, method=m, random_state=rng
            )  # type: ignore[misc]
            for m in (None, "devroye", "alternate")
        }
        yield Case(
            f"polyagamma({b}), a tilt a slot", c.size, _ours("polyagamma", c.shape, b, c), peers, 2
        )


def _lkj(n: int) -> Iterator[Case]:
    from numpyro.distributions import LKJCholesky

    for d in 3, 20:
        size = (n // d**2,)
        yield Case(
            f"lkj_cholesky, {d} by {d} (a matrix)",
            size[0],
            _jitted(lambda key, eta, d=d, s=size: random.lkj_cholesky(key, d, eta, s), 0.7),
            {
                "numpyro": _jitted(
                    lambda key, eta, d=d, s=size: LKJCholesky(d, eta).sample(key, s), 0.7
                )
            },
            2,
        )


def _box(size: int) -> Case:
    """Plain rejection could not reach the unlikely box, so it is timed on one of probability 1/21."""
    cov = (np.eye(20) + 1) / 2

    def rejection(key: Array, cov: Array) -> Array:
        x = jax.random.multivariate_normal(key, jnp.zeros(20), cov, (21 * size,))
        return x[jnp.nonzero((x > 0).all(1), size=size)[0]]

    return Case(
        "20 normals in a box of probability 1e-10 (a vector)",
        size,
        _ours("truncated_multivariate_normal", (size,), np.zeros(20), cov, 3.6, np.inf),
        {"rejection from an orthant": _jitted(rejection, cov)},
    )


def cases(n: int, dtype: type[np.floating]) -> Iterator[Case]:
    rng = np.random.default_rng(0)

    def scipy(label: str, name: str, law: str, size: int, target: int, *given: ArrayLike) -> Case:
        frozen = getattr(stats, law)(*given)
        peers: dict[str, Contestant] = {"scipy": lambda: frozen.rvs(size, rng)}
        return Case(f"{name}{label}", size, _ours(name, (size,), *given), peers, target)

    yield from _resampling(rng) if _has("blackjax") else ()
    yield from _decoding(rng)
    yield from _polyagamma(n, rng) if _has("polyagamma") else ()
    for p, b in (0.5, 1e-6), (1.5, 2.0), (-3.0, 1e6):
        yield scipy(f"({p:g}, {b:g})", "geninvgauss", "geninvgauss", n, 3, p, b)
    yield scipy("(1.5, 0.5)", "stable", "levy_stable", n, 5, 1.5, 0.5)
    for d in 2, 3, 50, 1000:
        label, mean = f", {d:,} dimensions (a vector)", np.full(d, d**-0.5)
        yield scipy(label, "vonmises_fisher", "vonmises_fisher", n // d // 2 * 2, 3, mean, 20.0)
    for d in 3, 20:
        label = f", {d} by {d} (a matrix)"
        yield scipy(label, "wishart", "wishart", n // d**2, 3, d + 1.5, np.eye(d) + 1)
    yield from _lkj(n) if _has("numpyro") else ()
    yield _box(n // 100)
