import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._core import refill as module
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.refill import refill
from tests.support.keys import key

pytestmark = [pytest.mark.unoptimised, pytest.mark.quick]


def trial(source, rate):
    u = variates.uniform(source.bits(), source.dtype)
    return jnp.where(u < rate, source.attempt.astype(u.dtype) + 0 * u, np.nan)


def first_success(source, rate, attempts):
    def one(attempt):
        return trial(source.at(source.index, attempt), rate)

    return np.fmin.reduce(np.asarray(jax.jit(jax.vmap(one))(jnp.arange(attempts, dtype=np.uint32))))


@pytest.mark.parametrize("platform", ["cpu", "other"])
@pytest.mark.parametrize(
    ("size", "rate", "bursts"),
    [
        (5, 0.3, False),
        (10_007, 0.3, False),
        (40_000, 0.3, False),
        (5000, 0.03, True),
        (7, 0.01, True),
    ],
)
def test_every_schedule_gives_the_first_success(size, rate, bursts, platform, monkeypatch):
    if platform == "other":
        monkeypatch.setattr(module, "on_cpu", lambda cpu, elsewhere: elsewhere())
    source = Source.create(key(), (size,), np.float32)
    rates = jnp.linspace(rate, 2 * rate, size)
    got = jax.jit(lambda r: refill(trial, source, [r], max_attempts=2000, low_acceptance=bursts))(
        rates
    )
    np.testing.assert_array_equal(got, first_success(source, rates, int(20 / rate)))


def test_the_cap_leaves_slots_open():
    source = Source.create(key(), (8192,), np.float32)
    rates = jnp.ones(8192).at[::100].set(0)
    got = jax.jit(lambda r: refill(trial, source, [r], max_attempts=9))(rates)
    np.testing.assert_array_equal(np.isnan(got), rates == 0)


@pytest.mark.parametrize("rate", [0.95, 0.47, 0.001])
def test_work_follows_the_expected_trials(rate):
    size, work = 100_000 if rate > 0.1 else 10_000, []

    def counted(source, rate):
        jax.debug.callback(lambda: work.append(source.size))
        return trial(source, rate)

    source = Source.create(key(), (size,), np.float32)
    jax.jit(lambda r: refill(counted, source, [r], max_attempts=10**6, low_acceptance=True))(
        rate
    ).block_until_ready()
    jax.effects_barrier()
    assert size / rate < sum(work) < 2.2 * size / rate
