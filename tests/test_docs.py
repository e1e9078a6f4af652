"""The examples in docstrings, in the docs and in examples/ all run."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import jaxsim as js

pytestmark = pytest.mark.unoptimised

ROOT = Path(__file__).parents[1]
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(js.__path__, "jaxsim.")]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


@pytest.fixture(autouse=True)
def _as_users_run_it():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "module",
    [m for m in MODULES if ">>>" in Path(m.__file__).read_text()],
    ids=lambda m: m.__name__,
)
def test_docstrings(module):
    failed, tried = doctest.testmod(module, globs={"js": js, "random": js.random, "jnp": jnp})
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_pages(page, capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {})
    assert "nan" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        "demo",
        "textbook",
        "gamma_poisson",
        "aggregate_loss",
        "fit_by_gradient",
        "variational",
        "portfolio",
    ],
)
@pytest.mark.typical("demo")
def test_examples(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert capsys.readouterr().out
