"""Each term of the saddle-point forms against mpmath, on both sides of the switch to a series."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

from jaxsim._math import stirling

POSITIVE = [1e-6, 0.3, 1, 3.9, 4.1, 9.9, 10.1, 77, 1e4, 1e9]
WHOLE = [1, 2, 3, 4, 9, 10, 11, 500, 10**6]
NEAR = list(itertools.product(WHOLE, [0.1, 0.7, 0.999, 1, 1.3, 9]))


def remainder(x):
    return mp.loggamma(x + 1) - (x + 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def log_beta_term(a, b, x):
    return a * mp.log(x) + b * mp.log1p(-x) - mp.log(mp.beta(a, b))


# The true function, its rows of arguments, what ours takes in their place, and the size of value
# under which the error is absolute.
CASES = {
    "remainder": (remainder, [(x,) for x in POSITIVE], lambda x: [x], 1),
    "whole_remainder": (remainder, [(k,) for k in WHOLE], lambda k: [k], 1),
    "digamma_excess": (
        lambda x: mp.digamma(x) - mp.log(x),
        [(x,) for x in POSITIVE],
        lambda x: [x],
        1,
    ),
    "deviance": (
        lambda k, m: k * mp.log(k / m) - (k - m),
        [(k, k * r) for k, r in NEAR],
        lambda k, m: [k, m, k - m],
        0,
    ),
    "log_poisson": (
        lambda k, m: k * mp.log(m) - m - mp.loggamma(k + 1),
        [(0, 2.5), *((k, k * r) for k, r in NEAR)],
        lambda k, m: [k, m, k - m],
        1,
    ),
    "log_gamma_term": (
        lambda a, x: a * mp.log(x) - x - mp.loggamma(a),
        [(a, a * r) for a in POSITIVE for r in (0.2, 1.001, 3)],
        lambda a, x: [a, x, a - x],
        4,
    ),
    "log_beta_term": (
        log_beta_term,
        list(itertools.product(POSITIVE[1:-1:2], POSITIVE[:-1:2], [2**-10, 0.375, 0.875])),
        lambda a, b, x: [a, b, x, 1 - x, a - (a + b) * x],
        4,
    ),
    "log_binomial": (
        lambda k, rest, p: mp.log(mp.binomial(k + rest, k) * p**k * (1 - p) ** rest),
        list(itertools.product([0, *WHOLE[::2]], [0, *WHOLE[1::2]], [0.125, 0.5])),
        lambda k, rest, p: [k, rest, p, k - (k + rest) * p],
        1,
    ),
    "log_negative_binomial": (
        lambda k, n, p: mp.log(mp.binomial(k + n - 1, k) * p**n * (1 - p) ** k),
        list(itertools.product([0, *WHOLE[::2]], [0.3, 4.1, 77], [0.125, 0.75])),
        lambda k, n, p: [k, n, p, 1 - p, n * (1 - p) - k * p],
        4,
    ),
    "log_rising": (
        lambda b, a: mp.loggamma(b + a) - mp.loggamma(b),
        list(itertools.product([0.3, *POSITIVE[3:]], [1e-12, 1e-3, 0.5, 1])),
        lambda b, a: [b, a],
        0,
    ),
    "log_gamma_excess": (
        lambda end, start: mp.loggamma(end) - mp.loggamma(start) - (end - start) * mp.log(start),
        [(k * r, k) for k, r in NEAR],
        lambda end, start: [end, start, end - start],
        1,
    ),
}


@mp.workdps(60)
@pytest.mark.parametrize("name", CASES)
def test_against_mpmath(name, dtype):
    true, rows, arguments, floor = CASES[name]
    rows = [[mp.mpf(float(dtype(v))) for v in row] for row in rows]
    given = np.array([arguments(*row) for row in rows], float).astype(dtype).T
    allowed = 32 * np.finfo(dtype).eps
    expected = [float(true(*row)) for row in rows]
    found = jax.jit(getattr(stirling, name))(*given)
    np.testing.assert_allclose(found, expected, allowed, allowed * floor)
