"""Numerical inversion and quantile functions."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats
from scipy.stats import sampling

import jaxsim as js
from benchmarks.harness import Case, Jitted
from benchmarks.samplers import drawing


class GammaDensity:
    """Gamma(2.5) for SciPy, in scalar `math`: the fastest Python form for its callbacks."""

    def pdf(self, x: float) -> float:
        return x**1.5 * math.exp(-x)

    def dpdf(self, x: float) -> float:
        return (1.5 - x) * math.sqrt(x) * math.exp(-x)

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


def _ours(a: Any) -> Any:
    return js.from_pdf(lambda x: x ** (a - 1) * jnp.exp(-x), support=(0, np.inf))


def cases(n: int, dtype: Any) -> Iterator[Case]:
    rng, single = np.random.default_rng(0), dtype is np.float32

    def theirs() -> Any:
        return sampling.NumericalInversePolynomial(
            GammaDensity(), center=1.5, u_resolution=1e-6 if single else 1e-10, random_state=rng
        )

    built = theirs()
    yield Case(
        "from_pdf draws",
        n,
        drawing(_ours(2.5), n),
        {"scipy": lambda: built.rvs(n)},
        4 if single else 2,
    )
    yield Case(
        "from_pdf set-up, jitted (a call)", 1, Jitted(_ours, dtype(2.5)), {"scipy": theirs}, 0.5
    )

    def first_use() -> Any:
        jax.clear_caches()
        return _ours(2.5).sample(jax.random.key(0), n)

    yield Case("from_pdf set-up and first draws (a call)", 1, first_use, {"scipy": theirs})

    u = rng.random(n).astype(dtype)
    for name, ours, law in (
        ("Gamma(2.5) ppf", js.Gamma(2.5), stats.gamma(2.5)),
        ("Beta(2.5, 4.5) ppf", js.Beta(2.5, 4.5), stats.beta(2.5, 4.5)),
    ):
        yield Case(
            name,
            n,
            Jitted(lambda d, u: d.ppf(u), ours, u),
            {"scipy": functools.partial(law.ppf, u)},
            3,
        )

    def one_each(key: Array, shapes: Array) -> Array:
        def draw(key: Array, a: Array) -> Array:
            return js.from_pdf(
                logpdf=lambda x: (a - 1) * jnp.log(x) - x, support=(0, np.inf), near=(a, a**0.5)
            ).sample(key)

        return jax.vmap(draw)(jax.random.split(key, len(shapes)), shapes).sum()

    yield Case(
        "a density a slot, with its gradient",
        10**4,
        Jitted(
            jax.value_and_grad(one_each, 1),
            jax.random.key(0),
            rng.uniform(2, 3, 10**4).astype(dtype),
        ),
        {"scipy": lambda: [theirs().rvs() for _ in range(20)]},
        50,
        peer_draws=20,
    )
