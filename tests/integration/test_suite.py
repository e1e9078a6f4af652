"""What CI leaves out is cases, never a whole test or a whole law."""

import collections
import inspect
import os
import subprocess
import sys
from pathlib import Path

import jaxsim as js
from tests.joint.registry import VECTORS
from tests.laws.registry import CONTINUOUS, DISCRETE
from tests.random.registry import ROWS

ROOT = Path(__file__).parents[2]
# In CI each row gets at least one of these. For distributions, all three compile their methods.
TAKING_TURNS = [
    (
        CONTINUOUS,
        [
            "jax/test_tiers.py::test_each_distribution_agrees_with_its_compiled_self",
            "laws/test_contract.py::test_gradients_under_jit_and_vmap",
            "laws/test_contract.py::test_inside_other_laws",
        ],
    ),
    (
        ROWS,
        [
            "integration/test_devices.py::test_samplers_export",
            "integration/test_devices.py::test_types_agree_inside_shard_map",
            "integration/test_devices.py::test_shapes_of_any_size",
        ],
    ),
]


def collected(*options):
    """The cases of each test function, by their ids."""
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", *options]
    env = {**os.environ, "PYTEST_ADDOPTS": ""}  # another verbosity would change the listing
    listing = subprocess.run(
        command, cwd=ROOT, env=env, capture_output=True, text=True, check=True
    ).stdout
    found = collections.defaultdict(list)
    for line in listing.splitlines():
        if line.startswith("tests/"):
            function, _, case = line.partition("[")
            found[function].append(case.removesuffix("]").removeprefix("f32-"))
    return found


def test_ci_runs_every_function_and_the_law_and_contract_tests_of_every_row():
    in_ci, slow = collected(), collected("-m", "slow")
    assert slow and set(slow) <= set(in_ci)
    for function, rows in [
        ("random/test_laws.py::test_law", ROWS),
        ("random/test_contracts.py::test_same_eagerly_and_under_jit_and_vmap", ROWS),
        ("laws/test_contract.py::test_methods", CONTINUOUS),
        ("laws/test_contract.py::test_discrete_methods", DISCRETE),
        ("joint/test_vectors.py::test_draws_uniforms_densities_and_moments_agree", VECTORS),
    ]:
        assert set(rows) <= set(in_ci[f"tests/{function}"]), function
    for rows, functions in TAKING_TURNS:
        assert set(rows) <= {case for name in functions for case in in_ci[f"tests/{name}"]}, (
            functions
        )


def test_every_named_law_has_a_row():
    kinds = [getattr(js, name) for name in js.__all__]
    laws = {k.__name__ for k in kinds if inspect.isclass(k) and issubclass(k, js.Distribution)}
    others = {"Distribution", "Discrete", "FromMasses", "Numerical", "Joint", "MultivariateNormal"}
    assert laws - others - {"Brownian"} <= {*CONTINUOUS, *DISCRETE}
