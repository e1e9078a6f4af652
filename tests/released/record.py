"""Record what a release offers and stores: `python tests/released/record.py NAME`, with that
release on the import path. It writes NAME.json and NAME.pickles.xz beside this file."""

import inspect
import json
import lzma
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxsim as js

MODULES = {
    "js": js,
    **{n: getattr(js, n) for n in ("random", "mcmc", "diagnostics", "plot", "interop")},
}
POINTS, LEVELS = [0.0, 0.4, 1.0, 3.0, 17.0], [1e-6, 0.3, 0.5, 0.99]


def key():
    return jax.random.key(1)


def normal(x):
    return -(x * x).sum() / 2


def run(kernel, start):
    return js.mcmc.run(key(), kernel, start, 20, warmup=5, chains=2)


def weighted():
    return js.importance(key(), js.Normal(0, 2), 50, logpdf=normal)


def die():
    return js.discrete([1, 2, 3], values=[3.0, 0.4, 1.0])


# What can be stored, and then the other kinds of object that a user is handed.
STORED = {
    "discrete": lambda: js.discrete(logits=np.arange(20) / -5),
    "discrete with values": die,
    "from_pdf": lambda: js.from_pdf(stats.gamma(2).pdf, support=(0, np.inf), u_error=1e-4),
    "from_cdf": lambda: js.from_cdf(stats.expon.cdf, support=(0, np.inf), u_error=1e-4),
    "from_pmf": lambda: js.from_pmf(stats.poisson(3).pmf),
    "from_ppf": lambda: js.from_ppf(stats.uniform(0, 4).ppf),
    "truncate": lambda: js.truncate(die(), 0.5),
    "mixture": lambda: js.mixture([die(), js.discrete([1, 1])], [1, 3]),
    "estimate": lambda: js.estimate(key(), abs, [js.Normal()], 64, bins=[0, 1, 2]),
    "importance": weighted,
    "expectation": lambda: weighted().expectation(abs),
    "run": lambda: run(js.mcmc.random_walk(normal), [0.0, 0.0]),
    "test": lambda: js.diagnostics.ks_test([0.1, 0.5, 0.7], js.Uniform()),
    "congruential": lambda: js.Congruential(5, 16, 3),
}
OTHERS = {
    "histogram": lambda: STORED["estimate"]().histogram,
    "rejection": lambda: js.rejection(abs, support=(0, 1), bound=1),
    "rejection info": lambda: OTHERS["rejection"]().sample_with_info(key())[1],
    "kernel": lambda: js.mcmc.random_walk(normal),
    "state": lambda: OTHERS["kernel"]().init(0.0),
    "step info": lambda: OTHERS["kernel"]().step(key(), OTHERS["state"]())[1],
    **{
        name: lambda name=name, parameters=parameters: getattr(js, name)(*parameters)
        for parameters, names in {
            (): "Uniform Normal Exponential",
            (1,): "Weibull Power Gamma ChiSquare StudentT Poisson Geometric",
            (1, 1): "Beta Binomial NegativeBinomial",
        }.items()
        for name in names.split()
    },
}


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


def offered():
    """Each public name of the modules and of the objects that they return."""
    found = {
        label: {
            n: described(module, n)
            for n in module.__all__
            if n not in ("Key", "key_dtype", "random_gamma_p")
        }
        for label, module in MODULES.items()
    }
    for label, build in {**STORED, **OTHERS}.items():
        thing = build()
        found[f"the result of {label}"] = {
            n: described(thing, n) for n in dir(thing) if n[0] != "_"
        }
        found[f"the result of {label}"]["fields"] = " ".join(getattr(thing, "_fields", ()))
    return found


def answers(label, thing):
    """The numbers that a stored object must still give."""
    if isinstance(thing, js.Distribution):
        found = [thing.cdf(POINTS), thing.sf(POINTS), thing.ppf(LEVELS), thing.support]
        found += [] if label in ("from_cdf", "from_ppf") else [thing.log_prob(POINTS)]
        found += [getattr(thing, name, 0) for name in ("u_error", "left_out")]
    else:
        found = {
            "estimate": lambda e: [
                e.interval(),
                e.variance,
                e.histogram,
                e.trace,
                e.trace_n,
                e.nonfinite,
            ],
            "importance": lambda w: [
                w.samples,
                w.ess,
                w.pareto_k,
                w.log_normalizer,
                w.expectation(abs).mean,
            ],
            "expectation": lambda e: [e.interval(), e.n],
            "run": lambda c: [c.samples, c.state, c.acceptance_rate, c.invalid, c.capped, c.ess],
            "test": list,
            "congruential": lambda g: g.states(1, 4),
        }[label](thing)
    return np.concatenate([np.ravel(v).astype(float) for v in jax.tree.leaves(found)])


if __name__ == "__main__":
    stem = Path(__file__).with_name(sys.argv[1])
    stem.with_suffix(".json").write_text(json.dumps(offered(), indent=1) + "\n")
    things = {label: build() for label, build in STORED.items()}
    stored = {label: (pickle.dumps(v), answers(label, v).tolist()) for label, v in things.items()}
    stem.with_suffix(".pickles.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
