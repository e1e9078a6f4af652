"""Plant each fault in a copy of the project, run the tests near it, and count those that are caught."""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.faults.planted import FAULTS

ROOT = Path(__file__).parents[2]
TESTS_FAILED = 1  # pytest's exit status


def outcome(name):
    fault = FAULTS[name]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in "jaxsim", "tests":
            shutil.copytree(ROOT / part, copy / part)
        shutil.copy(ROOT / "pyproject.toml", copy)
        source = copy / "jaxsim" / fault.file
        source.write_text(source.read_text().replace(fault.right, fault.wrong))
        cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(ROOT / "build" / "xla"))
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-qx", "--tb=no", *shlex.split(fault.near)],
            cwd=copy / "tests",
            env={**os.environ, "PYTHONPATH": folder, "JAX_COMPILATION_CACHE_DIR": cache},
            capture_output=True,
            text=True,
        )
    catcher = re.search(r"^FAILED (\S+)", done.stdout, re.MULTILINE)
    caught = done.returncode == TESTS_FAILED and catcher is not None
    verdict = "caught" if caught else "SURVIVED" if done.returncode == 0 else "NOT RUN"
    print(f"{verdict:9}{name:62}{catcher[1] if catcher else ''}", flush=True)
    return caught


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="plant only the faults that match")
    pattern = parser.parse_args().pattern
    names = [name for name in FAULTS if re.search(pattern, name)]
    if not names:
        parser.error(f"no fault matches {pattern!r}")
    with ThreadPoolExecutor(2) as workers:
        count = sum(workers.map(outcome, names))
    print(f"{count} of {len(names)} caught")
    sys.exit(count < len(names))
