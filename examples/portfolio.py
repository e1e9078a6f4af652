"""A portfolio's loss under two copulas with the same marginals and the same correlation.

The Student copula makes the assets fall together. That hardly shows in an ordinary bad month, and
adds much to the worst ones. Pass a file name to save a pair plot of three of the returns.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js
from jaxsim import random

ASSETS = 10
volatilities = np.linspace(0.04, 0.08, ASSETS)
returns = [js.Logistic(0.005, v * np.sqrt(3) / np.pi) for v in volatilities]  # monthly, in logs


def correlation(rho):
    return rho + (1 - rho) * jnp.eye(ASSETS)


def loss(x):
    """Of 100 spread evenly over the assets."""
    return -100 * jnp.expm1(x).mean()


markets = {
    "Gaussian": js.joint(returns, js.copula.gaussian(correlation(0.3))),
    "Student": js.joint(returns, js.copula.student(correlation(0.3), df=4)),
}
keys = iter(random.split(random.key(0), 6))
for name, market in markets.items():
    q = js.estimate(next(keys), loss, [market], 10**6, quantiles=[0.95, 0.999]).quantiles
    for level, value, stderr, shortfall in zip(
        q.levels, q.value, q.stderr, q.tail_mean, strict=True
    ):
        print(
            f"{name:8} {level:.1%}: value at risk {value:5.2f} ± {stderr:.2f}, shortfall {shortfall:5.2f}"
        )
    crash = js.rare_event(next(keys), loss, [market], 25, 10**5)
    print(f"{name:8} P(loss > 25) = {crash.probability:.1e} ± {crash.stderr:.0e}")


def shortfall(rho, key):
    market = js.joint(returns, js.copula.gaussian(correlation(rho)))
    return js.estimate(key, loss, [market], 10**6, quantiles=[0.99]).quantiles.tail_mean[0]


slope = jax.jit(jax.grad(shortfall))(0.3, next(keys))
print(f"0.01 more correlation adds {slope / 100:.3f} to the Gaussian 99% shortfall")

if __name__ == "__main__" and len(sys.argv) > 1:
    x = markets["Student"].sample(next(keys), 10**6)[:, :3]
    js.plot.pairs(x, ["asset 1", "asset 2", "asset 3"])[0, 0].figure.savefig(sys.argv[1])
