"""Derivatives on the edge of a range, against one-sided differences in mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxsim as js

pytestmark = pytest.mark.unoptimised


def from_mass(mass):
    """The log mass and CDF of a law on the counts from 0."""
    return lambda k, *given: mp.log(mass(k, *given)), lambda k, *given: mp.fsum(
        mass(i, *given) for i in range(int(k) + 1)
    )


def from_cdf(cdf, density):
    return lambda *given: mp.log(density(*given)), cdf


def poisson(k, lam):
    return lam**k * mp.exp(-lam) / mp.factorial(k)


def binomial(k, p):
    return mp.binomial(5, k) * p**k * (1 - p) ** (5 - k) if k <= 5 else 0


def normals(f):
    return lambda x, *w: mp.fsum(v * f(x, i) for i, v in enumerate(w)) / mp.fsum(w)


def cut(f, whole):
    return lambda x, a: (f(x) - whole * f(a)) / mp.exp(-a)


COUNTS, UP, DOWN = [0, 1, 2, 4, 5], 1, -1
# A law; its log density and CDF; points; and its parameters, each with the way into its range.
# A continuous point has such a way too. Moving a parameter keeps the point inside.
GRID = {
    "Poisson": (js.Poisson, from_mass(poisson), COUNTS, [(0, UP)]),
    "Binomial at 0": (lambda p: js.Binomial(5, p), from_mass(binomial), COUNTS, [(0, UP)]),
    "Binomial at 1": (lambda p: js.Binomial(5, p), from_mass(binomial), COUNTS, [(1, DOWN)]),
    "Geometric": (
        js.Geometric,
        from_mass(lambda k, p: p * (1 - p) ** (k - 1) if k else 0),
        COUNTS,
        [(1, DOWN)],
    ),
    "NegativeBinomial": (
        js.NegativeBinomial,
        from_mass(lambda k, n, p: mp.binomial(n + k - 1, k) * p**n * (1 - p) ** k),
        COUNTS,
        [(3, UP), (1, DOWN)],
    ),
    "discrete": (
        lambda *w: js.discrete(list(w)),
        from_mass(lambda k, *w: w[int(k)] / mp.fsum(w)),
        [0, 1, 2, 3],
        [(0, UP), (1, UP), (2, UP), (0, UP)],
    ),
    "zero-inflated": (
        lambda w, lam: js.mixture([js.discrete([1]), js.Poisson(lam)], [w, 1 - w]),
        from_mass(lambda k, w, lam: w * (k == 0) + (1 - w) * poisson(k, lam)),
        COUNTS,
        [(0, UP), (2, UP)],
    ),
    "mixture with a zero rate": (
        lambda lam: js.mixture([js.Poisson(lam), js.Poisson(2.0)], [1, 1]),
        from_mass(lambda k, lam: (poisson(k, lam) + poisson(k, 2)) / 2),
        COUNTS,
        [(0, UP)],
    ),
    "truncated Poisson": (
        lambda lam: js.truncate(js.Poisson(lam), 0, 3),
        from_mass(lambda k, lam: poisson(k, lam) / mp.fsum(poisson(i, lam) for i in range(4))),
        [0, 1, 2],
        [(0, UP)],
    ),
    "mixture of normals": (
        lambda *w: js.mixture([js.Normal(i) for i in range(3)], list(w)),
        from_cdf(normals(mp.ncdf), normals(mp.npdf)),
        [(0.3, UP), (-20, UP)],
        [(0, UP), (0.5, UP), (0.5, UP)],
    ),
    "Uniform": (
        js.Uniform,
        from_cdf(lambda x, a, b: (x - a) / (b - a), lambda x, a, b: 1 / (b - a)),
        [(1, UP), (3, DOWN)],
        [(1, DOWN), (3, UP)],
    ),
    "Exponential": (
        lambda r: js.Exponential(rate=r),
        from_cdf(lambda x, r: -mp.expm1(-r * x), lambda x, r: r * mp.exp(-r * x)),
        [(0, UP)],
        [(3, UP)],
    ),
    **{
        name: (
            build,
            from_cdf(lambda x, s: -mp.expm1(-x / s), lambda x, s: mp.exp(-x / s) / s),
            [(0, UP)],
            [(2, UP)],
        )
        for name, build in [
            ("Weibull", lambda s: js.Weibull(1.0, scale=s)),
            ("Gamma", lambda s: js.Gamma(1.0, scale=s)),
        ]
    },
    "Beta at 0": (
        lambda b: js.Beta(1.0, b),
        from_cdf(lambda x, b: 1 - (1 - x) ** b, lambda x, b: b * (1 - x) ** (b - 1)),
        [(0, UP)],
        [(8, UP)],
    ),
    **{
        name: (
            build,
            from_cdf(lambda x, n: x**n, lambda x, n: n * x ** (n - 1)),
            [(1, DOWN), (0, UP)],
            [(3, UP)],
        )
        for name, build in [("Beta at 1", lambda a: js.Beta(a, 1.0)), ("Power", js.Power)]
    },
    "Gamma(2)": (
        lambda s: js.Gamma(2.0, scale=s),
        from_cdf(
            lambda x, s: 1 - (1 + x / s) * mp.exp(-x / s), lambda x, s: x / s**2 * mp.exp(-x / s)
        ),
        [(0, UP)],
        [(2, UP)],
    ),
    "cut at the end of its base": (
        lambda a: js.truncate(js.Exponential(), a),
        from_cdf(cut(lambda x: -mp.exp(-x), 1), cut(lambda x: mp.exp(-x), 0)),
        [(0.5, UP)],
        [(0, UP)],
    ),
}


def one_sided(f, given, i, way):
    step = way * mp.mpf(10) ** -30
    values = f(*given), f(*(v + step * (j == i) for j, v in enumerate(given)))
    return float((values[1] - values[0]) / step) if all(map(mp.isfinite, values)) else None


@mp.workdps(150)
@pytest.mark.parametrize("name", GRID)
@pytest.mark.thinned(5)
def test_every_method_on_every_edge(name):
    build, (log_prob, cdf), points, parameters = GRID[name]
    whole = not isinstance(points[0], tuple)
    points = [(k, 0) for k in points] if whole else points
    exact = [log_prob, cdf, lambda *given: 1 - cdf(*given), lambda *given: mp.exp(log_prob(*given))]

    def methods(x, *given):
        dist = build(*given)
        return jnp.stack([dist.log_prob(x), dist.cdf(x), dist.sf(x), dist.prob(x)])

    slopes = jax.jit(jax.jacrev(methods, range(1 + len(parameters))))
    for point in points:
        given, ways = zip(point, *parameters, strict=True)
        got = np.array(slopes(*map(float, given)))
        assert np.isfinite(got).all(), (point, got)
        for (i, way), (m, f) in itertools.product(enumerate(ways), enumerate(exact)):
            want = one_sided(f, [mp.mpf(v) for v in given], i, way) if way else None
            if want is not None:
                np.testing.assert_allclose(got[i, m], want, 2e-4, 1e-6, err_msg=str((point, i, m)))


def test_a_sum_over_rates_of_which_one_is_zero():
    def total(p):
        return js.Poisson(p * jnp.array([0.0, 1, 3])).log_prob([0, 1, 2]).sum()

    np.testing.assert_allclose(jax.grad(total)(0.3), 6, 1e-5)


def test_quantiles_leave_a_finite_end_at_the_reciprocal_of_the_density():
    slopes = [jax.grad(js.Uniform(1, 3).ppf)(u) for u in (0.0, 1.0)]
    np.testing.assert_allclose(
        [*slopes, jax.grad(js.Exponential(rate=4).isf)(1.0)], [2, 2, -0.25], 1e-6
    )
