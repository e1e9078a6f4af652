import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._core import words
from jaxsim._core.sobol import _directions, _reversed
from jaxsim._estimate import accumulators, counts, moments, run_plan
from jaxsim._estimate.design import METHODS, Design
from tests.support.cases import slow
from tests.support.keys import key
from tests.support.laws import assert_counts, assert_law

XYZ = [js.Uniform(), js.Exponential(), js.Normal()]


def g(x, y, z):
    return x * y + z


@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover(method):
    e = jax.vmap(lambda k: js.estimate(k, g, XYZ, 2010, method=method))(
        jax.random.split(key(), 2000)
    )
    low, high = e.interval(0.95)
    assert 0.925 < ((low < 0.5) & (high > 0.5)).mean() < 0.975
    np.testing.assert_allclose(e.variance.mean(), 17 / 12, 0.01)
    plain = np.sqrt(17 / 12 / 2010)
    assert e.stderr.mean() < (1.01 if method == "iid" else 0.6) * plain


@pytest.mark.parametrize("method", ["iid", slow("sobol")])
@pytest.mark.unoptimised
def test_batches_and_devices_do_not_change_the_draws(method):
    def run(**options):
        return js.estimate(
            key(), g, XYZ, 100_001, method=method, bins=np.linspace(-3, 3, 25), **options
        )

    first = run()
    assert (
        first.n
        == first.trace_n[-1]
        == first.histogram.counts.sum() + first.histogram.below + first.histogram.above
    )
    for other in (
        run(batch_size=100),
        run(
            mesh=jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Explicit,) * 2)
        ),
    ):
        np.testing.assert_array_equal(other.histogram.counts, first.histogram.counts)
        np.testing.assert_allclose(other.trace, first.trace, atol=1e-6)


@pytest.mark.quick
@pytest.mark.unoptimised
def test_pytree_values_histogram_and_trace():
    edges = np.array([-1, 0, 0.5, 2])
    e = js.estimate(
        key(),
        lambda z, k: {"z": z, "k": k > 0},
        [js.Normal([0, 5]), js.Geometric(0.5)],
        10**6,
        bins=edges,
    )
    assert e.mean["k"] == 1 and e.stderr["k"] == 0
    np.testing.assert_allclose(e.mean["z"], [0, 5], atol=5e-3)
    counts, _, below, above = e.histogram
    assert_counts(
        [below["z"][0], *counts["z"][0], above["z"][0]],
        np.diff(stats.norm.cdf(edges), prepend=0, append=1),
    )
    assert (abs(np.asarray(e.trace["z"][:, 0])) < 5 / np.sqrt(e.trace_n)).all()


def test_sums_keep_their_digits():
    near, far = (js.estimate(key(), lambda z: z, [js.Normal(m)], 10**8) for m in (0, 1e4))
    assert abs(float(far.mean) - 1e4 - float(near.mean)) <= 5e-4  # half a float
    np.testing.assert_allclose(far.variance, near.variance, 1e-5)


def test_counts_pass_32_bits():
    n = 10**10 + 7
    design = Design.plan("iid", n, 2**16, 2**19, 2**19, 1, False)
    extent, last = design.extent(n), design.steps(n) - 1
    assert design.lengths(extent, jnp.int32(last)).sum() == n - last * 2**19
    start = accumulators.Accumulators.start(
        design, extent.checkpoint_cells.size, (), None, False
    )._replace(nonfinite=words.of(2**32 - 1))
    values, step = jnp.full((design.rows, design.columns), np.nan), jnp.int32(9000)
    batch = run_plan.Batch(step, design.lengths(extent, step), [[values]], [None])
    added = jax.jit(lambda t: t.plus(moments.Step(design, extent, batch, [values]), None, None))(
        start
    )
    assert counts.as_counts(added.nonfinite, n) == 2**32 - 1 + 2**19


@pytest.mark.quick
@pytest.mark.unoptimised
def test_gradient():
    def mean(scale, power):
        return js.estimate(key(), lambda x: x**power, [js.Exponential(scale=scale)], 10**6).mean

    np.testing.assert_allclose(jax.grad(mean, (0, 1))(1.0, 2.0), [4, 2 * 0.922784], 0.02)


@pytest.mark.unoptimised
def test_non_finite_values_are_counted_and_spoil_the_mean():
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        e = js.estimate(key(), jnp.log, [js.Normal(2)], 10**5)
    assert np.isnan(e.mean)
    assert_counts([e.nonfinite, e.n - e.nonfinite], stats.norm.cdf([-2, 2]))
    marked = jax.jit(lambda s: js.estimate(key(), lambda z: z > 0, [js.Normal(0, s)], 100))(-1.0)
    assert marked.nonfinite == 100


@pytest.mark.unoptimised
def test_a_changed_global_is_seen_and_an_unchanged_one_compiles_once(capsys):
    def run(c):
        return js.estimate(key(), lambda x: x + c, [js.Uniform()], 1000, progress=True).mean

    first, compiled = run(1.0), run_plan._advance._cache_size()
    assert run(1.0) == first and run_plan._advance._cache_size() == compiled
    assert abs(run(2.0) - first - 1) < 1e-6
    js.estimate(key(), lambda x: x + 3.5, [js.Uniform()], 567, progress=True)
    assert run_plan._advance._cache_size() == compiled
    js.estimate(key(), lambda x: x + 1.5, [js.Uniform()], 200_000)  # the step size of 123,456
    compiled = run_plan._advance._cache_size()
    js.estimate(key(), lambda x: x + 3.5, [js.Uniform()], 123_456, progress=True)
    assert run_plan._advance._cache_size() == compiled
    assert "100%" in capsys.readouterr().err


@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore:the level")
def test_a_few_sizes_of_step_serve_every_n_and_waste_little():
    sizes, calls = set(), []

    def counted(x):
        def count(x):
            calls.append(x.size)
            return x

        return jax.pure_callback(count, x, x, vmap_method="expand_dims")

    for n in 2, 100, 256, 257, 999, 5000:
        calls.clear()
        js.estimate(key(), counted, [js.Uniform()], n, quantiles=[0.5] if n == 999 else None)
        assert n <= sum(calls) <= max(4 * n, 256)
    for method, n in itertools.product(METHODS, np.geomspace(4, 1e9, 500).astype(int).tolist()):
        design = Design.plan(method, n, 2**16, 2**18, 2**18, 1, False)
        sizes |= {(method, design.rows * design.columns)} if n >= 64 else set()
    assert len(sizes) <= 7 * len(METHODS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1}, "n must"),
        ({"method": "mc"}, "method"),
        ({"method": "antithetic", "n": 11}, "even"),
        ({"bins": 10}, "edges"),
        ({"bins": [1, 0]}, "rise"),
        ({"n": 10**18}, "limit"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        js.estimate(key(), g, XYZ, **{"n": 100, **options})


def test_sobol_points():
    x = np.asarray(js.sobol(key(), 1024, 5))
    assert (np.sort(np.floor(1024 * x), axis=0) == np.arange(1024)[:, None]).all()
    assert len(np.unique(np.floor(32 * x[:, :2]), axis=0)) == 1024
    assert_law(
        jax.vmap(lambda k: js.sobol(k, 1, 2, skip=5))(jax.random.split(key(), 10**5)),
        stats.uniform(),
    )


@pytest.mark.parametrize("cached", [False, True], ids=["no cache", "empty cache"])
@pytest.mark.thinned(2)
def test_two_processes_agree_with_one(cached, tmp_path):
    """They talk over loopback, in a network namespace of their own. A cache is warned of."""
    unshare = ["unshare", "-n", "-u"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*unshare, "true"], capture_output=True).returncode
    ):
        pytest.skip("no private network namespace can be made here")
    script = Path(__file__).with_name("two_processes.py")
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    if cached:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
    done = subprocess.run(
        [*unshare, sys.executable, script],
        capture_output=True,
        text=True,
        timeout=240,
        env={**environment, "PYTHONPATH": str(script.parents[2])},
    )
    assert done.returncode == 0, done.stderr
    assert ("unset jax_compilation_cache_dir" in done.stderr) == cached
    means = [float(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("mean")]
    np.testing.assert_allclose(means, [float(js.estimate(key(), g, XYZ, 10**6).mean)] * 2, 1e-6)


def test_sobol_jumps_to_its_skip():
    plain = stats.qmc.Sobol(5, scramble=False, bits=32).random(2**10) * 2**32
    steps = _reversed(_directions(5, 31))
    np.testing.assert_array_equal(steps[:10], plain[2 ** np.arange(1, 11) - 1])
    far = js.sobol(key(), 8, 500, skip=2**31 - 16)
    assert (np.arange(8) == np.sort((8 * np.asarray(far)).astype(int), axis=0).T).all()
