"""A program written against a release keeps working, and what it stored opens."""

import json
import lzma
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import jaxsim as js
from tests.keys import key
from tests.released import record

pytestmark = pytest.mark.unoptimised

HERE = Path(__file__).parent
STORED = {
    (path.name.split(".")[0], label): entry
    for path in sorted(HERE.glob("*.pickles.xz"))
    for label, entry in pickle.loads(lzma.decompress(path.read_bytes())).items()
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


def test_released_names_arguments_and_attributes():
    now = record.offered()
    for path in HERE.glob("*.json"):
        for owner, names in json.loads(path.read_text()).items():
            for name, old in names.items():
                new = now[owner][name]
                assert old in (None, new) or (name != "fields" and accepts(new, old)), (owner, name)


@pytest.mark.parametrize(("release", "label"), STORED)
def test_released_pickles_open_with_their_answers(release, label):
    data, expected = STORED[release, label]
    thing = pickle.loads(data)
    np.testing.assert_allclose(record.answers(label, thing), expected, 1e-5)
    np.testing.assert_allclose(
        record.answers(label, pickle.loads(pickle.dumps(thing))), expected, 1e-5
    )
    assert repr(thing)
    if isinstance(thing, js.Distribution):
        middle = thing.ppf(0.5)
        assert abs(np.mean(thing.sample(key(), 5000) <= middle) - thing.cdf(middle)) < 0.04
    if label == "run":
        more = js.mcmc.run(key(), js.mcmc.random_walk(record.normal), thing.state, 3, warmup=0)
        assert more.samples.shape == (2, 3, 2)
