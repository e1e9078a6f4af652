"""Laws of two coordinates: how to build each from a parameter, and the mean of their product."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsim as js
from tests.joint import reference

COV = [[2.0, 0.6], [0.6, 1.0]]


class Row(NamedTuple):
    build: object
    at: float
    product: object


def _count_times_normal(mean, corr):
    """Each step of the count adds the normal's mean beyond it."""
    return corr * stats.norm.pdf(stats.norm.isf(stats.poisson(mean).sf(np.arange(40)))).sum()


def _copula(name, at):
    """The mean of the product of two uniforms is the integral of their copula."""
    nodes, weights = np.polynomial.legendre.leggauss(24)

    def product(theta):
        u = (nodes + 1) / 2
        return weights @ [[reference.cdf(name, theta, [a, b]) for a in u] for b in u] @ weights / 4

    return Row(getattr(js.copula, name), at, product)


VECTORS = {
    "normal": Row(
        lambda m: js.MultivariateNormal(jnp.array([m, 2]), COV), 1.0, lambda m: 2 * m + 0.6
    ),
    "independent": Row(lambda a: js.joint([js.Gamma(a), js.Uniform()]), 3.0, lambda a: a / 2),
    "Gaussian": Row(
        lambda r: js.joint([js.LogNormal(0, 0.5), js.Normal(1, 2)], js.copula.gaussian(r)),
        0.6,
        lambda r: np.exp(0.125) * (1 + r),
    ),
    "Student": Row(
        lambda r: js.joint([js.StudentT(12)] * 2, js.copula.student(r, 12)), 0.5, lambda r: 1.2 * r
    ),
    **{name: _copula(name, 2.5) for name in ("clayton", "gumbel", "frank")},
    "count tied": Row(
        lambda m: js.joint([js.Poisson(m), js.Normal()], js.copula.gaussian(0.6)),
        2.0,
        lambda m: _count_times_normal(m, 0.6),
    ),
    "count, its copula": Row(
        lambda r: js.joint([js.Poisson(2), js.Normal()], js.copula.gaussian(r)),
        0.5,
        lambda r: _count_times_normal(2, r),
    ),
    "count apart": Row(lambda m: js.joint([js.Poisson(m), js.Uniform()]), 2.0, lambda m: m / 2),
    "mixture": Row(
        lambda w: js.mixture(
            [js.MultivariateNormal([3, 2], COV), js.joint([js.Exponential(), js.Normal(-1)])],
            jnp.array([w, 2]),
        ),
        1.0,
        lambda w: (6.6 * w - 2) / (w + 2),
    ),
    "histogram": Row(
        lambda w: js.from_histogram(jnp.array([[1, 2], [0, w], [1, 0]]), ([0, 1, 2, 4], [3, 1, 0])),
        2.0,
        lambda w: (1 + 0.5 + 0.75 * w + 6) / (4 + w),
    ),
    # The density a x + y on [0, 1] by [0, 1], plus 1.
    "grid": Row(
        lambda a: js.from_grid(
            ([0, 0.25, 1], [0, 1]),
            a * jnp.array([[0, 0], [0.25, 0.25], [1, 1]]) + jnp.array([[1.0, 2.0]]),
        ),
        1.0,
        lambda a: ((a + 1) / 6 + 1 / 4) / ((a + 3) / 2),
    ),
}
