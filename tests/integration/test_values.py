"""Objects can be copied and pickled, and open in another process."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised

SHIFT = 0.0
POINTS = np.array([0.01, 0.5, 2.0, 30.0, 150.0])


def hump(x):
    return -((x - SHIFT) ** 2)


def square(u):
    return u * u


def objects():
    return {
        "Normal": js.Normal(1, 2),
        "mixture": js.mixture([js.Gamma(2, scale=3), js.truncate(js.Normal(), 1)], [1, 2]),
        "from_pdf": js.from_pdf(logpdf=lambda x: 2 * jnp.log(x) - x, support=(0, np.inf)),
        "from_cdf": js.from_cdf(lambda x: -jnp.expm1(-x), support=(0, np.inf)),
        "from_pmf": js.from_pmf(lambda k: 0.9**k),
        "from_ppf": js.from_ppf(square),
        "rejection": js.rejection(logpdf=hump, proposal=js.Normal(), bound=3),
        "adaptive": js.adaptive_rejection(logpdf=hump),
        "estimate": js.estimate(key(), abs, js.Normal(), 99, bins=[0, 1]),
        "kernel": js.mcmc.independence(hump, js.Normal()),
        "test": js.diagnostics.ks_test([0.1, 0.7], js.Uniform()),
    }


def answers(name, thing):
    if name == "kernel":
        return thing.step(key(), thing.init(0.0))
    if not hasattr(thing, "sample"):
        return thing
    found = [thing.sample(key(), 4)]
    if name in ("Normal", "from_pdf", "from_pmf"):
        found += [thing.log_prob(POINTS), thing.sf(POINTS)]
    return found


def test_copies_and_pickles_give_the_same_answers_in_a_new_process(tmp_path):
    things = objects()
    data = pickle.dumps(things)
    assert b"jax._src" not in data and b"jaxlib" not in data
    (tmp_path / "in").write_bytes(data)
    script = f"""
import pickle, pathlib
from tests.integration.test_values import answers
folder = pathlib.Path({str(tmp_path)!r})
things = pickle.loads((folder / "in").read_bytes())
(folder / "out").write_bytes(pickle.dumps({{name: answers(name, v) for name, v in things.items()}}))
"""
    quick = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    subprocess.run(
        [sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2], env=quick
    )
    there, copies = pickle.loads((tmp_path / "out").read_bytes()), copy.deepcopy(things)
    for name, thing in things.items():
        want = jax.tree.leaves(answers(name, thing))
        for other in there[name], answers(name, copies[name]):
            for a, b in zip(jax.tree.leaves(other), want, strict=True):
                np.testing.assert_allclose(a, b, 1e-5, 1e-5, equal_nan=False, err_msg=name)


def test_a_lambda_needs_cloudpickle_and_the_error_says_so():
    scale = np.array([2.0], np.float32)
    sampler = js.rejection(lambda x: (scale * x).sum(), support=(0, 1), bound=2)
    scale[0] = -1
    for thing in sampler, js.mcmc.slice(lambda x: x):
        with pytest.raises((pickle.PicklingError, AttributeError), match="cloudpickle"):
            pickle.dumps(thing)
    assert pickle.loads(cloudpickle.dumps(sampler)).sample(key()) == sampler.sample(key())


def test_a_function_that_has_changed_is_refused(monkeypatch):
    sampler = js.rejection(logpdf=hump, support=(0, 1), bound=1)
    data = pickle.dumps(sampler)
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    with pytest.raises(pickle.PicklingError, match="has changed"):
        pickle.dumps(sampler)
    with pytest.raises(pickle.UnpicklingError, match="no longer gives"):
        pickle.loads(data)


def test_a_later_format_or_a_wider_dtype_is_refused(monkeypatch):
    with jax.enable_x64():
        wide = pickle.dumps(js.Normal())
    with pytest.raises(pickle.UnpicklingError, match="turn on x64"):
        pickle.loads(wide)
    monkeypatch.setattr("jaxsim._jax.pytree.FORMAT", 99)
    with pytest.raises(pickle.UnpicklingError, match="upgrade jaxsim"):
        pickle.loads(pickle.dumps(js.Normal()))


def test_a_function_of_jaxs_is_stored_by_its_public_name():
    data = pickle.dumps(js.transform(js.Normal(), jnp.exp))
    assert b"jax._src" not in data and pickle.loads(data).ppf(0.5) == 1
