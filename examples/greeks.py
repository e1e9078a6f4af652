"""The price, delta, vega and rho of two options whose payoffs jump, each with its standard error.

The plain derivative misses the jumps, and is printed beside them.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

import jaxsim as js
from jaxsim import random

STRIKE, BARRIER, DATES = 100, 90, 50
market = {"spot": 100.0, "sigma": 0.2, "rate": 0.05}
GREEKS = {"delta": "spot", "vega": "sigma", "rho": "rate"}


def growth(m, z, years):
    return (m["rate"] - m["sigma"] ** 2 / 2) * years + m["sigma"] * years**0.5 * z


def digital(m, z):
    """Pays 1 in a year, if the price is then above the strike."""
    return jnp.exp(-m["rate"]) * (m["spot"] * jnp.exp(growth(m, z, 1)) > STRIKE)


def digital_formula(m):
    return jnp.exp(-m["rate"]) * ndtr((jnp.log(m["spot"] / STRIKE) + growth(m, 0, 1)) / m["sigma"])


def down_and_out(m, z):
    """A call that is void if the price is under the barrier at any of the dates."""

    def step(state, z):
        price = state[0] * jnp.exp(growth(m, z, 1 / DATES))
        return (price, state[1] & (price > BARRIER)), None

    (price, alive), _ = jax.lax.scan(step, (m["spot"], True), z)
    return jnp.exp(-m["rate"]) * alive * jnp.maximum(price - STRIKE, 0)


def show(name, key, payoff, normals, formula=None):
    key, other = random.split(key)
    s = js.sensitivity(key, payoff, [normals], 2**20, params=market)
    plain = js.sensitivity(other, payoff, [normals], 2**16, params=market, gradient="path")
    exact = f", formula {formula(market):.5f}" if formula else ""
    print(f"{name} price {s.value.mean:9.5f} ± {s.value.stderr:.5f}{exact}")
    for greek, p in GREEKS.items():
        found = f"{s.gradient.mean[p]:9.5f} ± {s.gradient.stderr[p]:.5f}"
        exact = f", formula {jax.grad(formula)(market)[p]:.5f}" if formula else ""
        print(f"{name} {greek:5} {found}{exact}, plain derivative {plain.gradient.mean[p]:.3f}")


a, b = random.split(random.key(0))
show("digital", a, digital, js.Normal(), digital_formula)
show("barrier", b, down_and_out, js.Normal(jnp.zeros(DATES)))
