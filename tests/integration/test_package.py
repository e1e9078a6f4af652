"""The project as it is installed."""

import ast
import collections
import graphlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Imports point down this list only.
LAYERS = [
    {"plot", "interop", "_numpyro", "_migrations"},
    {"mcmc", "_montecarlo"},
    {"_estimate"},
    {"_gradients"},
    {"diagnostics"},
    {"copula", "_joint"},
    {"_inversion", "_rejection"},
    {"_laws"},
    {"random"},
    {"_functions"},
    {"_core"},
    {"_math"},
    {"_checks"},
    {"_jax"},
]


def imports():
    """Each file of the package, with the dotted name of each thing that it imports."""
    for path in (ROOT / "jaxsim").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, prefix + alias.name) for alias in node.names)


@pytest.mark.quick
def test_the_only_private_import_is_checkifys_table_of_rules():
    private = [name for _, name in imports() if "._" in name and not name.startswith("jaxsim")]
    assert private == ["jax._src.checkify.error_checks"]
    assert sum(p.read_text().count("._src") for p in (ROOT / "jaxsim").rglob("*.py")) == 1


@pytest.mark.quick
def test_imports_point_down():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path, name in imports():
        own = Path(path.relative_to(ROOT).parts[1]).stem
        if name.startswith("jaxsim.") and own != "__init__":
            assert depth[name.split(".")[1]] >= depth[own], (path, name)


@pytest.mark.quick
def test_the_laws_import_in_no_circle():
    needs = collections.defaultdict(set)
    for path, name in imports():
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if own.startswith("jaxsim._laws"):
            needs[own].add(name.rpartition(".")[0])
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > 40


def test_the_wheel_runs_the_readme_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "jaxsim", source / "jaxsim", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    shutil.unpack_archive(next(source.glob("dist/*.whl")), site, "zip")
    assert (site / "jaxsim" / "py.typed").exists()

    script = f"""
import jaxsim, pathlib, runpy
claims = runpy.run_path({str(ROOT / "tests" / "support" / "claims.py")!r})
claims["assert_claims"](claims["code_of"](pathlib.Path({str(ROOT / "README.md")!r}).read_text()))
print(jaxsim.__file__)
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=site,
        env={**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert str(site) in done.stdout


def test_each_file_that_relies_on_the_inside_of_jax_says_how_and_names_its_test():
    for path in (ROOT / "jaxsim" / "_jax").rglob("[a-z]*.py"):
        text = ast.get_docstring(ast.parse(path.read_text()))
        assert "Relies on:" in text and (ROOT / re.search(r"`(tests/.*?)`", text)[1]).exists(), path
    inside = [(p, name) for p, name in imports() if re.match(r"jax\.(extend|interpreters)", name)]
    assert inside and all(path.is_relative_to(ROOT / "jaxsim" / "_jax") for path, _ in inside)
