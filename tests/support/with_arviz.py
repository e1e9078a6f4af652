"""The calls that differ between ArviZ 0.x, which Python 3.11 gets, and 1.x."""

import numpyro  # noqa: F401  ArviZ 1.3 imports it lazily, which leaves it broken unless it came first

# isort: split
import arviz
import numpy as np

_OLD = arviz.__version__.startswith("0.")


def posterior(samples):
    data = arviz.from_dict(posterior=samples) if _OLD else arviz.from_dict({"posterior": samples})
    return data["posterior"]


def pareto_k(log_weights):
    logs = np.asarray(log_weights, float)
    if _OLD:
        return arviz.psislw(logs)[1]
    from arviz_stats.base import array_stats

    return array_stats.psislw(-logs)[1]  # it takes log likelihoods, whose negatives are the weights
