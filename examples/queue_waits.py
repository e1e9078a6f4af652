"""A day at one counter: customers arrive fastest at noon, and wait in turn to be served."""

import jax
import jax.numpy as jnp

import jaxsim as js
from jaxsim import random

HOURS, PEAK, MOST = 8.0, 14.0, 160
MEAN_CUSTOMERS = HOURS * (6 + 8 * 2 / jnp.pi)
service = js.LogNormal.from_moments(4 / 60, 2 / 60)  # in hours


def arrivals(key):
    return random.poisson_process(
        key, lambda t: 6 + 8 * jnp.sin(jnp.pi * t / HOURS), HOURS, MOST, bound=PEAK
    )


def total_wait(door, counter):
    """The minutes that all of a day's customers wait, by Lindley's recursion."""
    times, _ = arrivals(door)

    def serve(free_at, customer):
        arrival, duration = customer
        start = jnp.maximum(arrival, free_at)
        return start + duration, jnp.where(arrival < jnp.inf, start - arrival, 0)

    waits = jax.lax.scan(serve, 0.0, (times, service.sample(counter, MOST)))[1]
    return 60 * waits.sum()


# Busy days have long waits, and the mean number of customers is known.
control = (lambda door, counter: arrivals(door)[1], MEAN_CUSTOMERS)
keys = {"door": js.Key(), "counter": js.Key()}
e = js.estimate(random.key(0), total_wait, keys, 20_000, control=control, quantiles=[0.95])
print(f"a customer waits {e.mean / MEAN_CUSTOMERS:.2f} +- {e.stderr / MEAN_CUSTOMERS:.2f} minutes")
print(f"one day in 20, the waits add up to over {e.quantiles.value[0] / 60:.1f} hours")
print(f"the control removed {100 * e.variance_removed:.0f} % of the variance")
