"""What an editor and a type checker see."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import jax
import pytest
from matplotlib.axes import Axes

import jaxsim as js
from tests.released import objects, record

ROOT = Path(__file__).parents[2]


def ours(thing):
    return callable(thing) and getattr(thing, "__module__", "").startswith("jaxsim")


# What a user is handed, and never builds. Any other class is documented as a function is.
HANDED_OUT = """Chains Copula Discrete Distribution Estimate FromMasses Histogram Info Joint Kernel Mean
    Numerical Quantiles RareEvent Rejection RejectionInfo Sensitivity State TestResult Weighted""".split()  # noqa: SIM905


def exported():
    for module in record.MODULES.values():
        for name in module.__all__:
            if ours(thing := getattr(module, name)) and thing is not js.Proposal:  # a type alone
                yield name, thing


def members(kind):
    """Each public method and property of ours that a class has, as a function, with its name."""
    for part in dir(kind):
        found = inspect.getattr_static(kind, part)
        found = found.fget if isinstance(found, property) else found
        if part[0] != "_" and inspect.isfunction(found) and ours(found):
            yield part, found


def public():
    """Each public function, constructor and method once, with its own or its inherited docstring."""
    seen = set()
    for name, thing in exported():
        if not inspect.isclass(thing):
            yield pytest.param(inspect.getdoc(thing), thing, id=name)
            continue
        if name not in HANDED_OUT:
            yield pytest.param(inspect.getdoc(thing), thing.__init__, id=name)
        for part, method in members(thing):
            if method not in seen and getattr(thing, part) is method:
                seen.add(method)
                yield pytest.param(inspect.getdoc(method), method, id=f"{name}.{part}")


@pytest.mark.quick
def test_every_class_and_property_has_a_docstring():
    for name, kind in exported():
        if inspect.isclass(kind):
            assert kind.__doc__, name
            for part, _ in members(kind):
                assert inspect.getdoc(getattr(kind, part)), f"{name}.{part}"


@pytest.mark.quick
@pytest.mark.parametrize(("text", "function"), list(public()))
def test_arguments_are_typed_and_described_with_an_example(text, function):
    assert text, "it has no docstring"
    signature = inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    described = re.findall(r"^    (\w+): ", text.partition("\nArgs:\n")[2].split("\n\n")[0], re.M)
    assert described == [p.name for p in parameters]
    assert len(str(signature)) < 60 * (len(parameters) + 1)  # `help` shows no alias expanded
    hints = typing.get_type_hints(function, localns={"Axes": Axes, "NumPyroDistribution": object})
    assert set(hints) == {*described, "return"}
    assert ">>>" in text and ("\nReturns:\n" in text or hints["return"] is type(None))
    assert not re.search(
        r"(:|->) Any\b", inspect.getsource(function).partition('"""')[0].partition(":\n")[0]
    )


def test_the_api_reference_lists_every_public_name():
    pages = "".join(p.read_text() for p in (Path(__file__).parents[2] / "docs/api").iterdir())
    assert set(re.findall(r"auto\w+:: (?:jaxsim\.)?(\w+)", pages)) == set(js.__all__)


def test_every_type_that_is_handed_out_can_be_imported():
    kinds = [thing for _, thing in exported()]
    for label in "estimate", "importance", "expectation", "run", "test", "discrete":
        assert type(jax.eval_shape(objects.EVERY[label])) in kinds
    for label in "histogram", "rejection", "rejection info", "state", "step info":
        assert type(jax.eval_shape(objects.EVERY[label])) in kinds
    assert isinstance(objects.EVERY["kernel"](), js.mcmc.Kernel)
    assert re.fullmatch(r"\d+\.\d+\.\d+", js.__version__)


SCRIPT = """
import jax.numpy as jnp, numpy as np, jaxsim as js
from jaxsim import random
key = random.key(0)
x = random.gamma(key, [1, 2.5], (3, 2), np.float32)
law: js.Distribution = js.from_pdf(lambda x: jnp.exp(-x), support=(0, np.inf))
e: js.Estimate = js.estimate(key, lambda x, y: x * y, [law, js.Normal(np.zeros(2))], 10)
r: js.Rejection = js.rejection(jnp.exp, proposal=js.Uniform(), bound=3)
c: js.mcmc.Chains = js.mcmc.run(key, js.mcmc.slice(law.log_prob), 1.0, 10)
p = js.diagnostics.ks_test(r.sample(key, 5), law.cdf).pvalue
random.gamma(key, "2")  # wrong
random.normal(0)  # wrong
random.normal(key, 2.5)  # wrong
js.Normal(scale=None)  # wrong
js.from_pdf(3.0)  # wrong
js.rejection(jnp.exp, proposal=jnp.exp)  # wrong
js.estimate(key, abs, [1.0], 10)  # wrong
js.mcmc.run(key, law, 1.0, 10)  # wrong
js.truncate(jnp.exp, 0)  # wrong
e.average  # wrong
"""


def test_mypy_catches_wrong_calls_and_passes_right_ones():
    command = [
        sys.executable,
        "-m",
        "mypy",
        "-c",
        SCRIPT,
        "--ignore-missing-imports",
        "--config-file=",
    ]
    found = subprocess.run(
        [*command, "--follow-imports=silent"], cwd=ROOT, capture_output=True, text=True
    ).stdout
    wrong = {i for i, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"<string>:(\d+): error", found))) == wrong, found
