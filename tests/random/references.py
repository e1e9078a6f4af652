"""Laws that SciPy lacks, or whose CDF it cannot give at the ends of their ranges."""

import numpy as np
from scipy import integrate, special, stats


class GenInvGauss:
    def __init__(self, p, b):
        self.p, self.b = p, b
        peak, y = np.arcsinh(p / b), np.sinh(np.linspace(-13, 13, 400_001)) / 2000
        logs = p * y - 2 * b * np.sinh(peak + y / 2) * np.sinh(y / 2)
        sums = integrate.cumulative_trapezoid(np.exp(logs), y, initial=0)
        self.logs, self.levels = peak + y, sums / sums[-1]

    def cdf(self, x):
        return np.interp(np.log(x), self.logs, self.levels)

    def moment(self, k):
        return special.kve(self.p + k, self.b) / special.kve(self.p, self.b)


def polyagamma_cdf(b, c):
    """Its Laplace transform is an alternating series in those of first passages."""

    def cdf(x):
        n, z, t = np.arange(300)[:, None], abs(c) / 2, 4 * np.asarray(x)
        a = 2 * n + b
        size = special.gammaln(n + b) - special.gammaln(n + 1) - special.gammaln(b)
        size = size + b * np.log1p(np.exp(-2 * z)) - 2 * n * z
        passed = np.logaddexp(
            special.log_ndtr((z * t - a) / t**0.5),
            2 * a * z + special.log_ndtr(-(z * t + a) / t**0.5),
        )
        return ((-1.0) ** n * np.exp(size + passed)).sum(0)

    return cdf


def stable_cdf(alpha, beta):
    """Zolotarev's integral in Nolan's form. SciPy's rounds small arguments and far tails to 0."""
    if alpha == 2:
        return stats.norm(0, 2**0.5).cdf
    nodes = np.linspace(-4, 4, 40_001)
    v = special.expit(4 * np.sinh(nodes))
    weights = v * (1 - v) * 4 * np.cosh(nodes) * (nodes[1] - nodes[0])

    def at_one(x):
        t = np.pi * (v - 0.5)
        lean = np.pi / 2 + beta * t
        logs = np.log(2 / np.pi * lean / np.cos(t)) + (lean * np.tan(t) - np.pi * x / 2) / beta
        return (np.exp(-np.exp(np.minimum(logs, 99))) * weights).sum()

    if alpha == 1:
        assert beta > 0
        return np.vectorize(at_one)

    def above(x, beta):
        start = np.arctan(beta * np.tan(np.pi * alpha / 2)) / alpha
        length = np.pi / 2 + start
        t = length * v - start
        with np.errstate(all="ignore"):
            logs = np.log(np.cos(alpha * start) * np.cos(t)) / (alpha - 1)
            logs += np.log(x / np.sin(alpha * length * v)) * alpha / (alpha - 1)
            logs += np.log(np.cos(alpha * start + (alpha - 1) * t))
            terms = np.exp(-np.exp(logs)) if alpha > 1 else -np.expm1(-np.exp(logs))
        return np.nansum(terms * weights) * length / np.pi

    return np.vectorize(lambda x: 1 - above(x, beta) if x > 0 else above(-x, -beta))
