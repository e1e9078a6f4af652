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

ROOT = Path(__file__).parents[1]


def ours(thing):
    return callable(thing) and getattr(thing, "__module__", "").startswith("jaxsim")


def public():
    """Each public function and constructor, and each method where it is first defined."""
    for module in (js, *filter(inspect.ismodule, map(vars(js).get, js.__all__))):
        for name, thing in ((n, getattr(module, n)) for n in module.__all__):
            if inspect.isfunction(thing) and ours(thing):
                yield name, thing, thing
            elif inspect.isclass(thing) and ours(thing):
                if ">>>" in (thing.__doc__ or ""):
                    yield name, thing, thing.__init__
                for part, method in vars(thing).items():
                    if part[0] != "_" and inspect.isfunction(method) and method.__doc__:
                        yield f"{name}.{part}", method, method


@pytest.mark.parametrize(
    ("name", "documented", "function"), public(), ids=lambda v: v if isinstance(v, str) else ""
)
def test_arguments_are_typed_and_described_with_an_example(name, documented, function):
    text, signature = inspect.getdoc(documented), inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    described = re.findall(r"^    (\w+): ", text.partition("\nArgs:\n")[2].split("\n\n")[0], re.M)
    assert described == [p.name for p in parameters]
    assert ">>>" in text and ("\nReturns:\n" in text or signature.return_annotation is None)
    assert typing.get_type_hints(function, localns={"Axes": Axes, "NumPyroDistribution": object})
    assert not re.search(
        r"(:|->) Any\b", inspect.getsource(function).partition('"""')[0].partition(":\n")[0]
    )


def test_every_type_that_is_handed_out_can_be_imported():
    exported = [v for m in record.MODULES.values() for v in map(vars(m).get, m.__all__)]
    for label in "estimate", "importance", "expectation", "run", "test", "discrete":
        assert type(jax.eval_shape(objects.EVERY[label])) in exported
    for label in "histogram", "rejection", "rejection info", "state", "step info":
        assert type(jax.eval_shape(objects.EVERY[label])) in exported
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


@pytest.mark.exhaustive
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
