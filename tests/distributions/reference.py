"""Any law as a fine list of weighted points in float64, on which each operator is plain arithmetic."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Points(NamedTuple):
    x: np.ndarray  # rising
    mass: np.ndarray

    @classmethod
    def of(cls, x, mass):
        x, where = np.unique(np.round(np.asarray(x, float), 11), return_inverse=True)
        mass = np.bincount(where, mass)
        return cls(x[mass > 0], mass[mass > 0] / mass.sum())

    @classmethod
    def of_density(cls, law):
        edges = np.linspace(-22, 22, 10**6 + 1)  # logits of the CDF
        middles = special.expit((edges[1:] + edges[:-1]) / 2)
        return cls.of(law.ppf(middles), np.diff(special.expit(edges)))

    def mapped(self, function):
        return self.of(function(self.x), self.mass)

    def truncated(self, lower, upper):
        return self.of(self.x, self.mass * ((self.x >= lower - 1e-9) & (self.x <= upper + 1e-9)))

    def ranked(self, n, k):
        below = np.minimum(np.cumsum(self.mass), 1)
        return self.of(self.x, np.diff(stats.beta.cdf(below, k, n - k + 1), prepend=0))

    def mixed(self, other, share):
        masses = np.concatenate([(1 - share) * self.mass, share * other.mass])
        return self.of(np.concatenate([self.x, other.x]), masses)

    def cdf(self, x):
        return np.append(0, np.cumsum(self.mass))[np.searchsorted(self.x, np.add(x, 1e-9))]

    def pmf(self, x):
        return self.cdf(x) - self.cdf(np.subtract(x, 2e-9))

    def ppf(self, u):
        return self.x[np.searchsorted(np.cumsum(self.mass), u)]

    def mean(self):
        return self.mass @ self.x

    def variance(self):
        return self.mass @ (self.x - self.mean()) ** 2
