"""The compiled samplers stay fused, vectorised and on all cores. Nothing here is timed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim import random
from jaxsim._core.bits import Source
from jaxsim._core.words import has_mulhi
from tests.random.registry import ROWS
from tests.support.cases import cases
from tests.support.compiled import generators, machine_code, scalar_kernels
from tests.support.keys import key

SIZE = 2**17
# Each round of Philox has two. Without `mulhi`, each takes four shifts.
ROUND = r"mulhi\(" if has_mulhi() else r"shift-right-logical\("
ONE_CALL = "xla_cpu_small_call"


def kinked(x):
    return jnp.where(x < 0.5, jnp.log(1 + x), x)


# A call, its parameter, and how many kernels may make bits for all slots: one an algorithm.
CALLS = {
    "normal": (lambda k, _: random.normal(k, (SIZE,)), 0.0, 1),
    "gamma": (lambda k, a: random.gamma(k, a, (SIZE,)), 1.5, 2),
    "poisson": (lambda k, a: random.poisson(k, a, (SIZE,)), 1e5, 2),
    "poisson, a rate each": (random.poisson, np.ones(SIZE, np.float32), 2),
    "binomial": (lambda k, p: random.binomial(k, 10**6, p, (SIZE,)), 0.3, 2),
    "rejection": (
        lambda k, c: js.rejection(kinked, support=(0, 1), bound=c).sample(k, SIZE),
        1.0,
        1,
    ),
}


def is_large(line):
    """Whether an array has an entry for each slot, or for each group of them."""
    return any(int(n) >= SIZE // 4 for n in re.findall(r"\[(\d+)", line))


@pytest.mark.parametrize("name", CALLS)
def test_the_bits_are_made_once_a_stage_on_vectors_and_on_all_cores(name, tmp_path):
    call, parameter, most = CALLS[name]
    text, vectorised = generators(call, parameter, tmp_path)
    kernels = [k.strip() for k in text.split("\n}\n") if len(re.findall(ROUND, k)) >= 15]
    assert 0 < sum(is_large(kernel.splitlines()[-1]) for kernel in kernels) <= most
    assert vectorised and all(vectorised)
    assert not [line for line in text.splitlines() if ONE_CALL in line and is_large(line)]


@pytest.mark.parametrize("name", cases(ROWS, in_ci=["polyagamma"]))
def test_no_large_kernel_of_a_sampler_is_scalar(name, tmp_path):
    def call(key, parameters):
        return getattr(random, name)(key, **parameters, shape=(SIZE,))

    text = generators(call, ROWS[name].regimes[0], tmp_path)[0]
    assert not list(filter(is_large, scalar_kernels(text, tmp_path)))


@pytest.mark.parametrize("shape", [(SIZE + 1,), (SIZE // 3 + 1, 3)])
def test_a_long_kernel_at_an_awkward_shape_runs_on_whole_rows(shape):
    draw = jax.jit(lambda k, alpha: random.stable(k, alpha, 0.3, shape))
    kernels = draw.lower(key(), 1.5).compile().as_text().split("\n}\n")
    roots = [k.strip().splitlines()[-1] for k in kernels if "exponential(" in k]
    last_axes = [re.search(r"(\d+)\]", root)[1] for root in roots if re.search(r"\[\d{3}", root)]
    assert last_axes and set(last_axes) == {"64"}


@pytest.mark.skipif(not has_mulhi(), reason="it counts the native products")
def test_a_group_makes_its_block_once(tmp_path):
    """A vector of blocks takes 20 high products, each of two instructions."""
    generators(lambda k, _: random.uniform(k, (SIZE,)), 0.0, tmp_path)
    assert 20 <= len(re.findall(r"\tv?pmuludq", machine_code(tmp_path))) < 4 * 30


@pytest.mark.parametrize("shape", [(), (SIZE,)], ids=["Threefry", "Philox"])
def test_a_kernel_off_its_vectors_is_seen(shape, tmp_path):
    def call(key, _):
        def step(_, word):
            return Source.create(key, shape, np.float32).at(word, word).bits().high

        return jax.lax.fori_loop(0, SIZE, step, jnp.uint32(0))

    assert set(generators(call, 0.0, tmp_path)[1]) == {False}


@pytest.mark.quick
def test_a_shuffle_is_one_native_loop_that_copies_nothing():
    text = jax.jit(lambda k: random.permutation(k, SIZE)).lower(key()).compile().as_text()
    body = re.search(r"body=(%[\w.]+)", text)[1]
    steps = text.split(f"\n{body} ")[1].split("\n}")[0].splitlines()
    assert ONE_CALL in text and not [line for line in steps if " copy(" in line and is_large(line)]
