"""Draw the README's figure: python examples/figure.py docs/figures/overview.png"""

import sys

import jax.numpy as jnp
from matplotlib import pyplot

import jaxsim as js
from jaxsim import random


def density(x):
    return jnp.exp(-x * x / 2) * (1.2 + jnp.sin(4 * x))


keys = random.split(random.key(0), 3)
dist = js.from_pdf(density)
figure, axes = pyplot.subplots(2, 2, figsize=(9, 5.5), layout="constrained")
js.plot.inversion(dist, ax=axes[0, 0]).set_title("Inverse transform")
js.plot.envelope(
    js.rejection(density, proposal=js.Normal()), keys[0], 2000, ax=axes[0, 1]
).set_title("Accept/reject")
js.plot.histogram(dist.sample(keys[1], 10**5), dist, ax=axes[1, 0]).set_title("Draws and their law")
js.plot.running_mean(js.estimate(keys[2], lambda x: x * x, [dist], 10**5), ax=axes[1, 1]).set_title(
    "An estimate of E[X²]"
)
figure.savefig(sys.argv[1] if sys.argv[1:] else "figure.png", dpi=90)
