"""Checks of the random stream that are too long for the test suite.

python -m tests.support.battery laws [PATTERN]             a chi-square test of 10^9 draws for each sampler
python -m tests.support.battery stream | dieharder -a -g 200
"""

import itertools
import re
import sys

import jax
import numpy as np
from scipy import stats

import jaxsim as js
from jaxsim import random
from jaxsim._core.bits import Source
from jaxsim._core.layout import in_groups
from tests.random.registry import ROWS, draw
from tests.support.keys import key
from tests.support.laws import ALPHA, cells_of, chi_square, counts_in

CALLS, SIZE = 1000, 10**6


def stream():
    """The leading word of each float32 slot, in slot order, with a new key for each call."""

    @jax.jit
    def words(i):
        source = Source.create(random.fold_in(key(), i), (2**20,), np.float32)
        return in_groups(lambda source: source.single().high, source, 8)

    for i in itertools.count():
        sys.stdout.buffer.write(np.asarray(words(i)).data)


def samplers():
    """A name, a function from a key to draws, and their law."""
    more = [("gamma", {"a": 0.3}), ("poisson", {"lam": 1e5}), ("binomial", {"n": 10**5, "p": 0.9})]
    for name, given in [(name, row.regimes[0]) for name, row in ROWS.items()] + more:
        law = ROWS[name].law(**given)
        yield f"{name} {given}", lambda k, name=name, p=given: draw(name, k, (SIZE,), **p), law
    lone = jax.vmap(random.normal)
    yield "normal, a key a draw", lambda k: lone(random.split(k, SIZE)), stats.norm()
    yield "randint", lambda k: random.randint(k, (SIZE,), 0, 1000), stats.randint(0, 1000)
    yield "bernoulli", lambda k: random.bernoulli(k, 0.3, (SIZE,)) * 1, stats.bernoulli(0.3)
    yield "rademacher", lambda k: random.rademacher(k, (SIZE,)) // 2 + 1, stats.bernoulli(0.5)
    table = stats.binom(3000, 0.4)
    built = {
        "discrete": (js.discrete(table.pmf(np.arange(3001))), table),
        "from_pdf": (js.from_pdf(hump, support=(0, 1)), stats.beta(2, 4)),
        "rejection": (js.rejection(hump, support=(0, 1), bound=0.11), stats.beta(2, 4)),
    }
    for name, (own, law) in built.items():
        yield name, lambda k, own=own: own.sample(k, SIZE), law


def hump(x):
    return x * (1 - x) ** 3


def laws(pattern=""):
    least = 1.0
    for number, (name, sample, law) in enumerate(samplers()):
        if re.search(pattern, name):
            compiled = jax.jit(sample)
            batches = (np.sort(compiled(k)) for k in random.split(random.key(number), CALLS))
            first = next(batches)
            edges, masses = cells_of(law, first, CALLS * SIZE)
            p = chi_square(
                sum(counts_in(edges, x) for x in itertools.chain([first], batches)), masses
            )
            least = min(least, p)
            print(f"{name:70} p = {p:.3g}", flush=True)
    sys.exit(int(least < ALPHA))


if __name__ == "__main__":
    {"stream": stream, "laws": laws}[sys.argv[1]](*sys.argv[2:])
