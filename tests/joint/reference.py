"""Copulas from their definitions, in mpmath."""

import mpmath as mp
import numpy as np

# Each generator and its inverse.
GENERATORS = {
    "clayton": (lambda t, a: (1 + a * t) ** (-1 / a), lambda u, a: (u**-a - 1) / a),
    "gumbel": (lambda t, a: mp.exp(-(t ** (1 / a))), lambda u, a: (-mp.log(u)) ** a),
    "frank": (
        lambda t, a: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
    ),
}


def logistic(x):
    """Points near either end of the cube are given by their logits."""
    return [1 / (1 + mp.exp(-mp.mpf(float(v)))) for v in x]


def _slope(name, theta, t, order):
    psi = GENERATORS[name][0]
    return abs(mp.diff(lambda s: psi(s, theta), t, order, h=t * mp.mpf(10) ** -25))


def _summands(name, theta, x):
    return [GENERATORS[name][1](u, theta) for u in logistic(x)]


@mp.workdps(400)
def log_density(name, theta, x):
    t = _summands(name, theta := mp.mpf(theta), x)
    if name == "clayton" and 1 + theta * sum(t) < 0:
        return -np.inf
    return float(
        mp.log(_slope(name, theta, sum(t), len(t)) / mp.fprod(_slope(name, theta, v, 1) for v in t))
    )


@mp.workdps(400)
def conditional_logits(name, theta, x):
    """The logit of each later coordinate's CDF, given those before it."""
    t = _summands(name, theta := mp.mpf(theta), x)
    if name == "clayton" and 1 + theta * sum(t) < 0:
        return np.full(len(t) - 1, -np.inf)
    ratios = [
        _slope(name, theta, sum(t[: k + 1]), k) / _slope(name, theta, sum(t[:k]), k)
        for k in range(1, len(t))
    ]
    return np.array([float(mp.log(v / (1 - v))) for v in ratios])


@mp.workdps(400)
def cdf(name, theta, u):
    (psi, inverse), theta = GENERATORS[name], mp.mpf(theta)
    total = sum(inverse(mp.mpf(v), theta) for v in u)
    return 0.0 if name == "clayton" and 1 + theta * total < 0 else float(psi(total, theta))
