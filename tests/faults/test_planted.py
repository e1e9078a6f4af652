import ast
import shlex
from pathlib import Path

import pytest

from tests.faults.planted import FAULTS

ROOT = Path(__file__).parents[2]


@pytest.mark.quick
def test_each_fault_still_fits_the_source_and_names_tests_that_exist():
    for name, fault in FAULTS.items():
        text = (ROOT / "jaxsim" / fault.file).read_text()
        assert text.count(fault.right) == 1, name
        ast.parse(text.replace(fault.right, fault.wrong))
        paths = shlex.split(fault.near.partition(" -k ")[0])
        assert all((ROOT / "tests" / path).exists() for path in paths), name
        assert "test_pinned" not in fault.near, name


def test_every_package_has_a_fault():
    packages = {path.parent.name for path in ROOT.glob("jaxsim/*/__init__.py")}
    assert packages <= {fault.file.partition("/")[0] for fault in FAULTS.values()}
