"""Draw the gallery from the results of the examples: python docs/draw_gallery.py [NAME ...]"""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib import pyplot

import jaxsim as js
from jaxsim import random

HERE = Path(__file__).parent


def aggregate_loss(example, ax):
    losses = np.sort(example.year.sample(random.key(1), 10**5))
    ax.semilogy(losses, np.linspace(1, 0, losses.size, endpoint=False), lw=4, label="simulated")
    ax.semilogy(losses, example.year.sf(losses), label="computed")
    ax.axvline(example.value_at_risk, color="C2", label="99.5 % value at risk")
    ax.set(xlabel="yearly loss, in thousands", ylabel="probability of exceeding it")


def portfolio(example, ax):
    for name, market in reversed(example.markets.items()):
        returns = market.sample(random.key(1), 20_000)
        ax.plot(returns[:, 0], returns[:, 1], ".", markersize=2, label=name)
    ax.set(xlabel="return of asset 1", ylabel="return of asset 2")


def particle_filter(example, ax):
    ax.plot(example.data[:60], ".", color="grey", label="observed")
    ax.plot(example.exact_means[:60], linewidth=3, label="Kalman filter")
    ax.plot(example.means[:60], label="particle filter")
    ax.set(xlabel="step", ylabel="state")


def gamma_poisson(example, ax):
    exact = js.from_pdf(lambda beta: example.marginal(float(beta)), support=(0, 50))
    js.plot.histogram(example.chains.samples["beta"].ravel(), exact, ax=ax)
    ax.set(xlabel="beta")


def fit_by_gradient(example, ax):
    fitted = js.from_pdf(logpdf=lambda x: example.depth * x * x - x**4)
    js.plot.histogram(example.draws(random.key(0), example.TRUTH), fitted, ax=ax)


for draw in aggregate_loss, portfolio, particle_filter, gamma_poisson, fit_by_gradient:
    if sys.argv[1:] and draw.__name__ not in sys.argv:
        continue
    results = runpy.run_path(str(HERE.parent / "examples" / f"{draw.__name__}.py"))
    figure, axes = pyplot.subplots(figsize=(6.4, 3.2), layout="constrained")
    draw(SimpleNamespace(**results), axes)
    axes.legend(markerscale=2)
    figure.savefig(HERE / "figures" / f"{draw.__name__}.png", dpi=80)
