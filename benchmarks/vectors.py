"""Copulas, images and envelopes in several dimensions."""

from collections.abc import Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import jaxsim as js
from benchmarks.harness import Case
from benchmarks.samplers import drawing

_SIDE = 1000
_BOX = np.array([-6.0, -200.0]), np.array([6.0, 5.0])


def _copula(size: int, n: int, dtype: type[np.floating]) -> Case:
    """Lognormal, exponential and Pareto marginals in turn. The peer uses each quantile's formula."""
    rng, corr = np.random.default_rng(0), 0.4 + 0.6 * np.eye(size)
    factor, values = np.linalg.cholesky(corr).astype(dtype), np.linspace(2, 3, size).tolist()
    kinds = (
        (lambda a: js.LogNormal(0, 1 / a), lambda u, a: np.exp(special.ndtri(u) / a)),
        (lambda a: js.Exponential(rate=a), lambda u, a: -np.log1p(-u) / a),
        (js.Pareto, lambda u, a: (1 - u) ** (-1 / a)),
    )

    def with_numpy() -> np.ndarray:
        u = special.ndtr(factor @ rng.standard_normal((size, n), dtype))  # type: ignore[arg-type]
        with np.errstate(divide="ignore"):
            return np.stack([kinds[i % 3][1](u[i], a) for i, a in enumerate(values)], -1)

    law = js.joint([kinds[i % 3][0](a) for i, a in enumerate(values)], js.copula.gaussian(corr))
    return Case(
        f"Gaussian copula, {size} marginals (a vector)",
        n,
        drawing(law, n),
        {"numpy": with_numpy},
        3,
    )


def _image(n: int) -> Case:
    rng, edges = np.random.default_rng(0), np.arange(_SIDE + 1.0)
    image = rng.random((_SIDE, _SIDE)) ** 4
    p = image.ravel() / image.sum()

    def with_numpy() -> np.ndarray:
        return np.stack(np.divmod(rng.choice(p.size, n, p=p), _SIDE), -1) + rng.random((n, 2))

    ours = drawing(js.from_histogram(image, (edges, edges)), n)
    return Case("image, 1,000 by 1,000", n, ours, {"numpy": with_numpy}, 3)


def _ridge(p: Array | np.ndarray, xp: ModuleType = jnp) -> Array:
    across = p[1] + 5 * (p[0] * p[0] + 1)
    return xp.exp(-(p[0] * p[0] + across * across) / 2)


def cases(n: int, dtype: type[np.floating]) -> Iterator[Case]:
    yield _copula(3, n, dtype)
    yield _copula(50, n // 10, dtype)
    yield _image(n)
    rng, few, batch = np.random.default_rng(0), n // 100, 2**16
    lower, upper = (end.astype(dtype) for end in _BOX)

    def with_numpy() -> np.ndarray:
        kept, missing = [], few
        while missing > 0:
            x = lower[:, None] + (upper - lower)[:, None] * rng.random((2, batch), dtype)  # type: ignore[arg-type]
            u: np.ndarray = rng.random(batch, dtype)  # type: ignore[arg-type]
            kept.append(np.asarray(x)[:, u <= _ridge(x, np)])
            missing -= kept[-1].shape[1]
        return np.concatenate(kept, 1)[:, :few].T

    def envelope() -> js.Rejection:
        jax.clear_caches()
        return js.rejection(_ridge, support=(lower, upper))

    yield Case(
        "rejection on a curved ridge",
        n,
        drawing(envelope(), n),
        {"numpy": with_numpy},
        10,
        peer_draws=few,
    )
    yield Case("its envelope with compilation (a call)", 1, envelope, {"numpy": with_numpy})
