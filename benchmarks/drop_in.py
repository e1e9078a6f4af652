"""The rest of `jaxsim.random`, against `jax.random` and NumPy."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxsim as js
from benchmarks.harness import Case, Jitted
from benchmarks.peers import mkl, randompack
from benchmarks.samplers import named


def _both(
    label: str, call: Any, arguments: tuple[Any, ...], peers: Any, n: int, target: float
) -> Case:
    """`call(module, key, *arguments)` in each of the two modules, and these other peers."""
    ours, theirs = (
        Jitted(lambda *a, m=m: call(m, *a), jax.random.key(0), *arguments)
        for m in (js.random, jax.random)
    )
    return Case(label, n, ours, {**peers, "jax": theirs}, target)


def cases(n: int, dtype: Any) -> Iterator[Case]:
    rng, whole = np.random.default_rng(0), jax.dtypes.canonicalize_dtype(np.int64)
    laws: list[tuple[Any, ...]] = [
        ("cauchy",),
        ("laplace",),
        ("logistic",),
        ("gumbel",),
        ("maxwell",),
        ("rademacher",),
        ("bernoulli", 0.3),
        ("lognormal", 0.5),
        ("rayleigh", 2),
        ("pareto", 3),
        ("power", 3),
        ("weibull_min", 1, 1.5),
        ("triangular", 0, 1, 3),
        ("wald", 2),
        ("truncated_normal", -1, 2),
        ("generalized_normal", 1.5),
        ("chisquare", 3),
        ("t", 5),
        ("f", 5, 12),
        ("vonmises", 0, 2),
        ("noncentral_chisquare", 3, 2),
        ("noncentral_f", 3, 12, 2),
        ("logseries", 0.6),
        ("zipf", 2.5),
        ("hypergeometric", 300, 200, 100),
    ]
    for name, *parameters in laws:
        yield named(name, name, tuple(parameters), 2 if name in ("t", "f") else 1.5, n, dtype)

    def peers(numpy: Callable[[Any], Any], other: Callable[[Any], Any] | None = None) -> Any:
        """The call on NumPy's generator and on MKL's, for which it may differ."""
        with_mkl = {"mkl": lambda: (other or numpy)(mkl())} if mkl() else {}
        return {"numpy": lambda: numpy(rng), **with_mkl}

    rows, alpha, p = (
        n // 5,
        np.array([0.5, 1, 2, 3, 5], dtype),
        np.array([0.1, 0.15, 0.2, 0.25, 0.3]),
    )
    cov, logits = np.eye(5, dtype=dtype) + 0.5, rng.normal(size=(n // 100, 100)).astype(dtype)
    yield _both(
        "dirichlet (a component)",
        lambda m, k, a: m.dirichlet(k, a, (rows,)),
        (alpha,),
        peers(lambda g: g.dirichlet(alpha, rows)),
        n,
        2,
    )
    yield _both(
        "multinomial (a component)",
        lambda m, k, t, p: m.multinomial(k, t, p, shape=(rows, 5)),
        (dtype(100), p),
        peers(lambda g: g.multinomial(100, p, rows)),
        n,
        2,
    )
    yield _both(
        "multivariate_normal (a component)",
        lambda m, k, c: m.multivariate_normal(k, c[0], c, (rows,)),
        (cov,),
        peers(
            lambda g: g.multivariate_normal(cov[0], cov, rows, method="cholesky"),
            lambda g: g.multinormal_cholesky(cov[0], np.linalg.cholesky(cov), rows),
        ),
        n,
        1.5,
    )
    yield _both(
        "randint",
        lambda m, k, top: m.randint(k, (n,), 0, top),
        (1000,),
        peers(lambda g: g.integers(0, 1000, n, whole), lambda g: g.randint(0, 1000, n, whole)),
        n,
        1.5,
    )
    yield _both(
        "categorical, 100 shared classes",
        lambda m, k, x: m.categorical(k, x, shape=(n,)),
        (logits[0],),
        {},
        n,
        1.5,
    )
    yield _both(
        "categorical, a row a draw (a class)",
        lambda m, k, x: m.categorical(k, x),
        (logits,),
        {},
        n,
        1.5,
    )
    yield _both(
        "choice, no replacement (an item)",
        lambda m, k: m.choice(k, n, (n,), False),
        (),
        peers(lambda g: g.choice(n, n, False)),
        n,
        1,
    )
    yield _both(
        "permutation (an item)",
        lambda m, k: m.permutation(k, n),
        (),
        peers(lambda g: g.permutation(n))
        | ({"randompack": lambda: randompack().perm(n)} if randompack() else {}),
        n,
        1,
    )
    yield _both(
        "gradient of a gamma mean",
        lambda m, k, a: jax.grad(lambda a: m.gamma(k, a, (n,)).mean())(a),
        (dtype(1.5),),
        {},
        n,
        10,
    )
