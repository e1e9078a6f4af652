"""A program written against a release keeps working, and what it stored opens."""

import io
import json
import lzma
import pickle
import re
import subprocess
import sys
from pathlib import Path

import chex
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.released import objects, record
from tests.support.keys import key
from tests.support.laws import assert_law, assert_mean

pytestmark = pytest.mark.unoptimised

HERE = Path(__file__).parent
STORED = {
    (path.name.split(".")[0], label): entry
    for path in sorted(HERE.glob("*.pickles.xz"))
    for label, entry in pickle.loads(lzma.decompress(path.read_bytes())).items()
}
NAMES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
SAMPLED = {
    "rejection": stats.powerlaw(2),
    "rejection with a proposal": stats.beta(2, 4),
    "rejection in cells": stats.truncnorm(0, 1),
    "adaptive_rejection": stats.norm(),
}


def accepts(new, old):
    """Whether every call that fits the old signature means the same under the new one."""
    new, old = ([p for p in re.split(r", (?![^()]*\))", text) if p] for text in (new, old))
    positional = [p for p in old if p[0] != "*"]
    return new[: len(positional)] == positional and all(
        p in new if p in old else "=" in p for p in {*new, *old}
    )


def test_the_check_of_signatures_sees_a_break():
    assert accepts("a, b=1, c=2, *d=3, *e=4", "a, b=1, *d=3")
    assert accepts("a, *b=(0, 1), *c=2", "a, *b=(0, 1)")
    for broken in "a, b=2, *d=3", "a, c=0, b=1, *d=3", "a, b=1", "a, b=1, *d=3, *e", "x, b=1, *d=3":
        assert not accepts(broken, "a, b=1, *d=3")


@pytest.mark.parametrize("release", NAMES)
def test_released_names_arguments_and_attributes(release):
    for owner, names in NAMES[release].items():
        now = record.offered(owner)
        for name, old in names.items():
            new = now[name]
            assert old in (None, new) or (name != "fields" and accepts(new, old)), (owner, name)


def test_the_record_has_an_object_of_every_class_of_law_and_kernel():
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    ours = family(js.Distribution) | family(js.mcmc.Kernel)
    leaves = {k for k in ours if not k.__subclasses__() and k.__module__.startswith("jaxsim")}
    assert leaves <= {type(objects.built(label)) for label in objects.EVERY}


def assert_draws(label, thing):
    if label == "compound":
        assert_mean(thing.sample(key(), 5000), 2)
    elif label in objects.LAWS:
        middle = thing.ppf(0.5)
        share = 0.5 if label == "from_ppf in JAX" else thing.cdf(middle)
        assert abs(np.mean(thing.sample(key(), 5000) <= middle) - share) < 0.04
    elif label in objects.VECTORS:
        assert_mean(thing.sample(key(), 5000)[:, 0], thing.mean()[0])
    elif label in objects.SAMPLERS:
        assert_law(thing.sample(key(), 5000), SAMPLED[label])
    elif label in objects.KERNELS:
        start = record.start_of(label)
        moved = [k.step(key(), k.init(start))[0].position for k in (thing, objects.built(label))]
        chex.assert_trees_all_close(*moved)
    elif label == "run":
        more = js.mcmc.run(key(), objects.walk(), thing.state, 3, warmup=0)
        assert more.samples.shape == (2, 3, 2)


@pytest.mark.parametrize(("release", "label"), STORED)
def test_released_pickles_open_with_their_answers(release, label):
    data, expected = STORED[release, label]
    thing = pickle.loads(data)
    names = NAMES[release].get(f"the result of {label}")
    for opened in thing, pickle.loads(pickle.dumps(thing)):
        np.testing.assert_allclose(record.answers(label, opened, names), expected, 1e-5)
    assert " at 0x" not in repr(thing) or label in objects.KERNELS  # which print as plain objects
    assert_draws(label, thing)


@pytest.mark.parametrize("label", sorted(objects.EVERY.keys() - {label for _, label in STORED}))
def test_what_no_release_has_stored_yet_keeps_its_answers_in_a_pickle(label):
    thing = objects.built(label)
    opened = pickle.loads(pickle.dumps(thing))
    np.testing.assert_array_equal(record.answers(label, opened), record.answers(label, thing))


def test_a_new_process_opens_a_class_whose_module_has_gone():
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    data = STORED["7b829a9", "discrete"][0]
    assert b"jaxsim._distributions" in data
    assert subprocess.check_output([sys.executable, "-c", code], input=data).strip() == b"Discrete"


def test_a_pickle_names_no_class_of_ours_by_its_module():
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module.removeprefix('jaxsim.')}.{name}" if "jaxsim" in module else None)
            return super().find_class(module, name)

    for label in objects.EVERY:
        Reader(io.BytesIO(pickle.dumps(objects.built(label)))).load()
    assert named - {None} == {
        *("_jax.stored.restore", "_jax.stored.restore_record", "_jax.stored._Stored"),
        "_functions.traced._trace_again",
        *("_functions.foreign._draw", "_functions.foreign._log_prob"),
    }
