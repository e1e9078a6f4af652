import collections
import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# Workers, modules and runs share their compiled programs, which are keyed by all that they hold.
if not jax.config.jax_compilation_cache_dir:
    jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build" / "xla"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Each core has a worker, so compiling one program on several threads would only add work.
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + os.getenv("XLA_FLAGS", "")
# JAX's caches hold millions of objects, which the collector need not walk again and again.
gc.set_threshold(200_000, 50, 1000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Applies the `thinned` marker. Functions that share a list take turns, by their `start`."""
    if any("[" in argument for argument in config.args):  # a case that is named always runs
        return
    seen = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("thinned")) and not item.get_closest_marker("slow"):
            if seen[item.function] % mark.args[0] != mark.kwargs.get("start", 0):
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture(autouse=True)
def _room_for_kernels():
    """Each compiled kernel is mapped into memory, and Linux allows a process 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _key_reuse_checker(request):
    jax.config.update("jax_debug_key_reuse", bool(request.node.get_closest_marker("key_reuse")))


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    """Runs a test without x64 in float32, and with it in float64."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(autouse=True)
def _compile_effort(request):
    """Compilation is most of the suite's time. Tests of numerical accuracy keep the full effort."""
    unoptimised = request.node.get_closest_marker("unoptimised") is not None
    jax.config.update("jax_disable_most_optimizations", unoptimised)


@pytest.fixture
def standard_promotion():
    """For code as users write it, and for other libraries."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
