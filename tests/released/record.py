"""Record what a release offers and stores: `python -m tests.released.record NAME`, in a checkout of
that release. It writes NAME.json and NAME.pickles.xz beside this file."""

import inspect
import json
import lzma
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxsim as js
from tests.released import objects

MODULES = {
    "js": js,
    **{n: getattr(js, n) for n in js.__all__ if inspect.ismodule(getattr(js, n))},
}
POINTS, LEVELS = [0.0, 0.4, 1.0, 3.0, 17.0], [1e-6, 0.3, 0.5, 0.99]
PAIRS = [[0.1, 0.7], [0.6, 0.2]]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    stars = {inspect.Parameter.KEYWORD_ONLY: "*"}
    return [
        stars.get(p.kind, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]


def described(owner, name):
    """A signature for what is ours and callable, and None for any other attribute."""
    found = inspect.getattr_static(owner, name)
    ours = callable(found) and getattr(found, "__module__", "").startswith("jaxsim")
    abstract = found is js.Distribution or (inspect.isclass(found) and issubclass(found, Exception))
    return ", ".join(signature(getattr(owner, name))) if ours and not abstract else None


def offered(owner):
    """Each public name of a module, or of "the result of" a label of `objects`."""
    if owner in MODULES:
        module = MODULES[owner]
        names = [n for n in module.__all__ if n not in ("Key", "key_dtype", "random_gamma_p")]
        return {n: described(module, n) for n in names}
    thing = objects.built(owner.removeprefix("the result of "))
    found = {n: described(thing, n) for n in dir(thing) if n[0] != "_"}
    return {**found, "fields": " ".join(getattr(thing, "_fields", ()))}


def of_a_law(label, law, names):
    if label == "compound":
        return [law.mean(), law.variance()]
    if label == "from_ppf in JAX":
        return [law.ppf(LEVELS), law.support]
    found = [law.cdf(POINTS), law.sf(POINTS), law.ppf(LEVELS), law.support]
    found += [] if label.startswith(("from_cdf", "from_ppf", "clip")) else [law.log_prob(POINTS)]
    return found + [getattr(law, n, 0) if n in names else 0 for n in ("u_error", "left_out")]


def of_an_estimate(e):
    return [e.interval(), e.variance, e.histogram, e.trace, e.trace_n, e.nonfinite]


def start_of(label):
    return {"a": 1.0, "b": 2.0} if label == "gibbs" else 2.0


OF_RESULTS = {
    "estimate": of_an_estimate,
    "estimate with quantiles": lambda e: [of_an_estimate(e), e.quantiles],
    "estimate to a tolerance": lambda e: [of_an_estimate(e), e.n, e.converged],
    "estimate with a control": lambda e: [of_an_estimate(e), e.variance_removed, e.controls_agree],
    "importance": lambda w: [
        w.samples,
        w.ess,
        w.pareto_k,
        w.log_normalizer,
        w.expectation(abs).mean,
    ],
    "expectation": lambda e: [e.interval(), e.n],
    "rare_event": lambda r: [r.probability, r.stderr, r.evaluations, r.interval()],
    "sensitivity": lambda s: [s.value.interval(), s.gradient.interval()],
    "run": lambda c: [c.samples, c.state, c.acceptance_rate, c.invalid, c.capped, c.ess],
    "congruential": lambda g: g.states(1, 4),
}


def answers(label, thing, names=None):
    """The numbers that a stored object must still give. None of them is a draw.

    `names` are the attributes that it had in its release. One that it lacked is recorded as 0.
    """
    if label in objects.LAWS:
        found = of_a_law(label, thing, names or dir(thing))
    elif label in objects.VECTORS:
        found = [thing.log_prob(PAIRS), thing.from_uniform(PAIRS), thing.mean(), thing.support]
    elif label in objects.SAMPLERS:
        found = [thing.log_bound, thing.max_trials]
    elif label in objects.KERNELS:
        found = thing.init(start_of(label))
    else:
        found = OF_RESULTS.get(label, list)(thing)
    return np.concatenate([np.ravel(v).astype(float) for v in jax.tree.leaves(found)])


if __name__ == "__main__":
    stem = Path(__file__).with_name(sys.argv[1])
    owners = [*MODULES, *(f"the result of {label}" for label in objects.EVERY)]
    names = {owner: offered(owner) for owner in owners}
    stem.with_suffix(".json").write_text(json.dumps(names, indent=1) + "\n")
    stored = {}
    for label in objects.EVERY:
        data = pickle.dumps(objects.built(label))
        stored[label] = data, answers(label, pickle.loads(data)).tolist()
    stem.with_suffix(".pickles.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
