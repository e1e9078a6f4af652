"""An insurer's yearly loss: a Poisson number of claims, with sizes from a density of its own."""

import jax.numpy as jnp

import jaxsim as js
from jaxsim import random

CLAIMS_A_YEAR, DEDUCTIBLE, LIMIT = 5, 2, 500

# Claim sizes in thousands: a hump of ordinary claims and a power tail.
claim = js.from_pdf(lambda x: x / (1 + x / 10) ** 4.5, support=(0, jnp.inf))
print(f"median claim {claim.ppf(0.5):.1f}; one in a million exceeds {claim.isf(1e-6):,.0f}")

year = js.compound(js.Poisson(CLAIMS_A_YEAR), js.clip(claim - DEDUCTIBLE, 0, LIMIT))
value_at_risk, shortfall = year.ppf(0.995), year.tail_mean(0.995)

# Simulation agrees, to its error.
e = js.estimate(random.key(0), lambda loss: loss, [year], 10**6, quantiles=[0.995])
q = e.quantiles
print(f"expected loss {year.mean():.2f}; simulated {e.mean:.2f} +- {e.stderr:.2f}")
print(f"99.5 % value at risk {value_at_risk:.1f}; simulated {q.value[0]:.0f} +- {q.stderr[0]:.0f}")
print(
    f"expected shortfall {shortfall:.1f}; simulated {q.tail_mean[0]:.0f} +- {q.tail_stderr[0]:.0f}"
)
assert abs(q.value[0] - value_at_risk) < 5 * q.stderr[0]

# A second line of business, known by two quantiles of its claims, and a reinsurance layer on both.
storm = js.LogNormal.from_quantiles({0.5: 40, 0.99: 600})
total = year + js.compound(js.Poisson(0.2), storm)
layer = js.clip(total - 300, 0, 700)
print(f"both lines, one year in 200: {total.ppf(0.995):.0f}, with a u_error of {total.u_error:.0e}")
e = js.estimate(random.key(1), lambda loss: loss, [layer], 10**6)
print(f"the layer costs {layer.mean():.3f}; simulated {e.mean:.3f} +- {e.stderr:.3f}")
assert abs(e.mean - layer.mean()) < 5 * e.stderr
