"""Draw millions of values in several ways, check each distribution against SciPy and print the rates."""

import time

import jax
import numpy as np
from scipy import stats

import jaxsim as js
from jaxsim import random

N = 4_000_000
# By the Dvoretzky-Kiefer-Wolfowitz bound, right draws pass this CDF gap once in a million runs.
LIMIT = np.sqrt(np.log(2e6) / (2 * N))

start = time.perf_counter()
mean = float(js.truncate(js.Gamma(2), 1, 4).mean())  # a small call, which compiles nothing
print(
    f"first answer: a truncated gamma's mean is {mean:.4f}, in {time.perf_counter() - start:.1f} s\n"
)

weights = np.arange(1, 1001)
own = js.rejection(lambda x: 20 * x * (1 - x) ** 3, support=(0, 1), bound=135 / 64)
JOBS = {
    "table of 1,000 weights": (js.discrete(weights).sample, lambda k: (k + 1) * (k + 2) / 1001e3),
    "normal": (random.normal, stats.norm.cdf),
    "Gamma(1.5)": (lambda key, shape: random.gamma(key, 1.5, shape), stats.gamma(1.5).cdf),
    "Poisson(1000)": (lambda key, shape: random.poisson(key, 1000, shape), stats.poisson(1000).cdf),
    "20x(1-x)^3 by rejection": (own.sample, stats.beta(2, 4).cdf),
}

print(f"{N:,} draws each on {jax.devices()[0].device_kind}, after compilation\n")
print(f"{'':26}{'million draws/s':>16}{'CDF gap':>10}  (limit {LIMIT:.1e})")
passed = True
for i, (name, (sample, cdf)) in enumerate(JOBS.items()):
    draw = jax.jit(sample, static_argnums=1)
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        x = draw(random.key(i), (N,)).block_until_ready()
        seconds.append(time.perf_counter() - start)
    x = np.sort(np.asarray(x))
    points = x[:: N // 2000]
    gap = np.abs(np.searchsorted(x, points, side="right") / N - cdf(points)).max()
    passed &= gap < LIMIT
    print(f"{name:26}{N / min(seconds) / 1e6:16.0f}{gap:10.1e}  {'ok' if gap < LIMIT else 'WRONG'}")
if not passed:
    raise SystemExit(1)
