"""Any law as a fine list of weighted points in float64, on which each operator is plain arithmetic."""

from typing import NamedTuple

import numpy as np
from scipy import special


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
        edges = np.linspace(0, 36, 8 * 10**5 + 1)  # minus the logit of a tail
        tails = special.expit(-(edges[1:] + edges[:-1]) / 2)
        mass = -np.diff(special.expit(-edges))
        return cls.of(np.append(law.ppf(tails), law.isf(tails)), np.tile(mass, 2))

    def mapped(self, function):
        return self.of(function(self.x), self.mass)

    def truncated(self, lower, upper):
        return self.of(self.x, self.mass * ((self.x >= lower - 1e-9) & (self.x <= upper + 1e-9)))

    def ranked(self, n, k):
        below = np.minimum(np.cumsum(self.mass), 1)
        above = np.minimum(np.cumsum(self.mass[::-1])[::-1], 1)
        rises = np.diff(special.betainc(k, n - k + 1, below), prepend=0)
        falls = -np.diff(special.betainc(n - k + 1, k, above), append=0)
        return self.of(self.x, np.where(below < 0.5, rises, falls))

    def mixed(self, other, share):
        masses = np.concatenate([(1 - share) * self.mass, share * other.mass])
        return self.of(np.concatenate([self.x, other.x]), masses)

    def combined(self, other, operation):
        """With an independent variable that has a few values."""
        values = operation(self.x[:, None], other.x)
        return self.of(values.ravel(), np.outer(self.mass, other.mass).ravel())

    def cdf(self, x):
        return np.append(0, np.cumsum(self.mass))[np.searchsorted(self.x, np.add(x, 1e-9))]

    def pmf(self, x):
        return self.cdf(x) - self.cdf(np.subtract(x, 2e-9))

    def density(self, x):
        at = np.searchsorted(self.x, x)
        return 2 * self.mass[at] / (self.x[at + 1] - self.x[at - 1])

    def ppf(self, u):
        return self.x[np.searchsorted(np.cumsum(self.mass), u)]

    def isf(self, u):
        return self.x[::-1][np.searchsorted(np.cumsum(self.mass[::-1]), u)]

    def entropy(self):
        return special.entr(self.mass).sum()

    def mean(self):
        return self.mass @ self.x

    def variance(self):
        return self.mass @ (self.x - self.mean()) ** 2
