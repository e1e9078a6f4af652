"""An insurer's yearly loss: a Poisson number of claims, with sizes from a density of its own."""

import jax.numpy as jnp

import jaxsim as js
from jaxsim import random

CLAIMS_A_YEAR, DEDUCTIBLE, LIMIT = 5, 2, 500

# Claim sizes in thousands: a hump of ordinary claims and a power tail.
claim = js.from_pdf(lambda x: x / (1 + x / 10) ** 4.5, support=(0, jnp.inf))
print(f"median claim {claim.ppf(0.5):.1f}; one in a million exceeds {claim.isf(1e-6):,.0f}")

year = js.compound(js.Poisson(CLAIMS_A_YEAR), js.clip(claim - DEDUCTIBLE, 0, LIMIT))
e = js.estimate(random.key(0), lambda loss: loss, [year], 10**6, quantiles=[0.995])
print(f"expected loss {year.mean():.2f}; simulated {e.mean:.2f} +- {e.stderr:.2f}")
q = e.quantiles
print(f"99.5 % value at risk {q.value[0]:.0f} +- {q.stderr[0]:.0f}")
print(f"expected shortfall {q.tail_mean[0]:.0f} +- {q.tail_stderr[0]:.0f}")
assert abs(e.mean - year.mean()) < 5 * e.stderr
