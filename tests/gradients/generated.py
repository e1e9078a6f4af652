"""Random functions of the kind that users write, each with its gradient from NumPy in float64.

A function is a sum or a product of terms, each a step or a kink of a statistic of x = p + z, where z
is a vector of standard normals. Its derivative in p is E[f(x) sum(z)], by the score function.

python -m tests.gradients.generated FIRST LAST    counts the outcomes of the cases with these seeds
"""

import collections
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js

# Each takes an array module and vectors along a last axis, and is near its offset.
STATISTICS = {
    "first": lambda xp, x: x[..., 0],
    "mean": lambda xp, x: x.mean(-1),
    "max": lambda xp, x: x.max(-1),
    "min": lambda xp, x: x.min(-1),
    "median": lambda xp, x: xp.sort(x, -1)[..., x.shape[-1] // 2],
    "running mean": lambda xp, x: (xp.cumsum(x, -1) / xp.arange(1, x.shape[-1] + 1)).max(-1),
    "root mean square": lambda xp, x: xp.sqrt((x * x).mean(-1)),
}
# Each takes a statistic, a level near its middle, and its spread.
SHAPES = {
    "digital": lambda xp, s, c, w: 1.0 * (s > c),
    "deductible": lambda xp, s, c, w: xp.where(s > c, (s - c) / w + 1, 0),
    "call": lambda xp, s, c, w: xp.maximum(s - c, 0) / w,
    "clip": lambda xp, s, c, w: (xp.clip(s, c - w, c + w) - c) / w,
    "band": lambda xp, s, c, w: 1.0 * ((s > c) & (s < c + 2 * w)),
    "sign": lambda xp, s, c, w: xp.sign(s - c),
    "floor": lambda xp, s, c, w: xp.floor((s - c) / w),
    "cents": lambda xp, s, c, w: xp.round(100 * (s - c) / w) / 100,
    "remainder": lambda xp, s, c, w: (s - c) / w % 4,
    "cast": lambda xp, s, c, w: 1.0 * ((s - c) / w).astype(int),
    "table": lambda xp, s, c, w: xp.array([0.0, 1, 3])[xp.searchsorted(xp.array([c, c + w]), s)],
    "heaviside": lambda xp, s, c, w: xp.heaviside(s - c, 0.5) * xp.cos((s - c) / w),
    "tanh": lambda xp, s, c, w: xp.tanh((s - c) / w),
    "argmax": lambda xp, s, c, w: 1.0 * xp.argmax(xp.stack([c - s, s - c, 2 * (s - c) - w]), 0),
}


class Case(NamedTuple):
    offset: float
    dimensions: int
    terms: list  # of a statistic's name, a shape's name, a level and a spread
    is_product: bool
    in_variable: bool  # whether p is the variable's mean, or else is added inside the function

    @classmethod
    def of(cls, seed):
        """Five seeds in a row differ only in their numbers, and so share a compiled program."""
        structure, numbers = np.random.default_rng([0, seed // 5]), np.random.default_rng([1, seed])
        offset, dimensions = [0.0, 100.0, 1e4][seed % 3], int(structure.choice([1, 2, 3, 12, 50]))
        pilot, terms = offset + numbers.normal(size=(1000, dimensions)), []
        for _ in range(structure.integers(1, 3)):
            statistic, shape = (str(structure.choice(list(v))) for v in (STATISTICS, SHAPES))
            s = STATISTICS[statistic](np, pilot)
            level = np.float32(np.quantile(s, numbers.uniform(0.2, 0.8)))
            spread = np.float32(s.std() * numbers.uniform(0.5, 1.5))
            terms.append((statistic, shape, float(level), float(spread)))
        return cls(offset, dimensions, terms, structure.random() < 0.5, structure.random() < 0.5)

    def value(self, xp, x):
        first, *rest = (SHAPES[b](xp, STATISTICS[a](xp, x), *c) for a, b, *c in self.terms)
        return first if not rest else first * rest[0] if self.is_product else first + rest[0]

    def reference(self):
        """The derivative, and its standard error."""
        z = np.random.default_rng(0).normal(size=(2 * 10**5, self.dimensions))
        terms = (self.value(np, self.offset + z) - self.value(np, self.offset - z)) / 2 * z.sum(1)
        return terms.mean(), terms.std() / np.sqrt(len(z))

    def gradient(self):
        zeros = jnp.zeros(self.dimensions)
        return js.sensitivity(
            jax.random.key(0),
            lambda p, x: self.value(jnp, x if self.in_variable else p + x),
            lambda p: [js.Normal(zeros + p if self.in_variable else zeros)],
            2**16,
            params=self.offset,
        ).gradient

    def outcome(self):
        """ "right" is within 5 standard errors plus 2 %, with no warning. Then come both values."""
        with warnings.catch_warnings(record=True, action="always") as seen:
            try:
                found = self.gradient()
            except ValueError as error:
                return "refused", str(error)
        truth, error = self.reference()
        right = abs(found.mean - truth) <= 5 * np.hypot(found.stderr, error) + 0.02 * abs(truth)
        said = [str(w.message)[:60] for w in seen]
        word = ("false alarm" if right else "warned") if said else "right" if right else "wrong"
        return word, f"{found.mean:.4f} ± {found.stderr:.4f} for {truth:.4f} ± {error:.4f} {said}"


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        word, detail = Case.of(seed).outcome()
        counts[word] += 1
        print(seed, word, detail, Case.of(seed), flush=True)
        if seed % 20 == 19:  # Linux limits how many compiled kernels a process may map
            jax.clear_caches()
    print(dict(counts))
    sys.exit(counts["wrong"] > 0)
