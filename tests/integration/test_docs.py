"""The code in docstrings, in the docs and in examples/ gives the values that it should."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxsim as js
from tests.support.cases import slow
from tests.support.claims import NUMBER, assert_claims, code_of

pytestmark = pytest.mark.unoptimised

ROOT = Path(__file__).parents[2]
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(js.__path__, "jaxsim.")]
PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(p.read_text())]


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
@pytest.mark.thinned(2)
def test_docstrings(module):
    failed, tried = doctest.testmod(module, globs={"js": js, "random": js.random, "jnp": jnp})
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
@pytest.mark.key_reuse
@pytest.mark.thinned(3)
def test_pages(page):
    assert_claims(code_of(page.read_text()))


def test_the_check_of_claims_sees_a_wrong_one():
    assert_claims("print([0.244, 7], 'text', 3)  # about 0.24, 7.0: the rest is free")
    assert_claims("print(\n    2\n)  # 2")
    for wrong in (
        *(f"print(1)  # 1\nprint(1) # {text}" for text in ("7", "About 7", "[3]", "1,000", "1/3")),
        "print(1, 'a nan')  # 1",
        "for x in 2, 1: print(x)  # 1",
        "print(0.251)  # about 0.24",
        "print(2.1)  # 2",
        "print(1, float('nan'))  # 1",
        "print(1)",
        "print(1)  # 1\nx = 2  # 3",
    ):
        with pytest.raises(AssertionError):
            assert_claims(wrong)


CLAIM = stats.betaprime(2, 2.5, scale=10)
# For each example: the text before some numbers, their true values, and how far they may be off.
# The tolerances of simulated values are 5 standard errors.
EXAMPLES = {
    "demo": [("mean is", 2.11616, 1e-4), ("limit", 1.3e-3, 1e-4)],
    "textbook": [
        ("0.03:", [1, 5, 4, 1], 0),
        ("1/6:", [2 / 6, 3 / 6, 1 / 6], 0.008),
        ("5/8):", stats.binom(4, 5 / 8).cdf(range(4)), 1e-6),
        ("u = 0.5:", 0.5 ** (1 / 3), 1e-6),
        ("x^2.5):", (np.log(2) / 0.3) ** 0.4, 1e-6),
        ("generator:", stats.expon.ppf([16807**k % (2**31 - 1) / 2**31 for k in (1, 2, 3)]), 1e-6),
        ("in a box:", [135 / 64] * 2, 0.03),
        ("an exponential:", [1.2573] * 2, 0.015),
        ("fair choice:", [1.6] * 2, 0.02),
        ("rate 1.05:", 0, 1e-6),
        ("E[XY + Z]:", 0.5, 0.02),
    ],
    "greeks": [  # the barrier's are from quadrature
        ("digital price", [0.532325, 5e-4, 0.532325], [0.0025, 3e-4, 1e-5]),
        ("digital delta", [0.018762, 2e-5, 0.018762], [1e-4, 2e-5, 1e-5]),
        ("digital vega", [-0.656671, 6e-4, -0.656671], [0.003, 4e-4, 1e-5]),
        ("digital rho", [1.343877, 2e-3, 1.343877, -0.532], [0.01, 1e-3, 1e-5, 0.01]),
        ("barrier price", 9.18173, 0.07),
        ("barrier delta", 0.78159, 0.012),
        ("barrier vega", 18.0233, 0.75),
        ("barrier rho", 49.651, 0.7),
    ],
    "particle_filter": [("likelihood is off by", 0, 0.7), ("means are off by", 0, 0.015)],
    "logistic_regression": [("means are off by", 0, 0.015)],
    "gamma_poisson": [("mean of beta:", 3.897, 0.08)],
    "aggregate_loss": [
        ("median claim", [CLAIM.median(), CLAIM.isf(1e-6)], [0.05, 5]),
        ("expected loss", [56.739] * 2, [0.01, 0.3]),
        ("value at risk", [316.6] * 2, [0.2, 10]),  # this and the next are from NumPy's FFT
        ("shortfall", [426.1] * 2, [0.2, 10]),
    ],
    "queue_waits": [("customer waits", 10.02, 0.12), ("add up to over", 39.8, 1.0)],  # from NumPy
    "fit_by_gradient": [("step 30:", 1.5, 0.25)],
    "variational": [("a is within", [0, 0.5], [0.05, 0.02])],
    "portfolio": [  # from 4e6 draws in NumPy, and for the Gaussian crash from importance sampling
        ("Gaussian 95.0%:", [5.197, 0.01, 6.796], [0.05, 0.01, 0.06]),
        ("Gaussian 99.9%:", [10.94, 0.04, 12.19], [0.25, 0.03, 0.3]),
        ("Student  95.0%:", [5.051, 0.01, 7.118], [0.05, 0.01, 0.07]),
        ("Student  99.9%:", [13.34, 0.07, 15.56], [0.4, 0.04, 0.55]),
        ("Gaussian P(loss > 25)", 1.67e-9, 1.5e-9),
        ("Student  P(loss > 25)", 4.75e-6, 4e-6),
        ("correlation adds", 0.1254, 0.005),
    ],
}


@pytest.mark.parametrize("name", [slow(n) if n == "portfolio" else n for n in EXAMPLES])
@pytest.mark.thinned(5, start=1)
@pytest.mark.key_reuse
def test_examples(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    out = re.sub(r"(?<=\d),(?=\d{3})", "", capsys.readouterr().out)
    for label, want, tolerance in EXAMPLES[name]:
        found = np.array(re.findall(NUMBER, out.split(label, 1)[1])[: np.size(want)], float)
        assert len(found) == np.size(want) and (abs(found - want) <= tolerance).all(), (label, out)
    if name == "demo":  # which compares each law with SciPy's itself
        assert out.count(" ok\n") == 5


def test_every_example_is_checked():
    # The figure is looked at, and the README shows it.
    assert {path.stem for path in ROOT.glob("examples/*.py")} == {*EXAMPLES, "figure"}
