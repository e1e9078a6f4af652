"""Running code from the docs, and checking the values that its comments claim.

A comment on a line that prints may open with numbers, which are the first numbers printed. They
are exact, or after "about" right within a unit of their last digit. No printed number may be NaN
or infinite.
"""

import ast
import re
import sys
from decimal import Decimal

import jax
import numpy as np

NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
CLAIM = re.compile(rf"  # (about )?({NUMBER}(?:, {NUMBER})*)\b")


def code_of(text):
    return "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))


def numbers_in(values):
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(values)]
    return [float(x) for array in arrays if array.dtype.kind in "biuf" for x in array.ravel()]


def assert_claims(code):
    """Run the code. It must claim something, and all that it claims must hold."""
    printed = {}

    def record(*values):
        printed[sys._getframe(1).f_lineno] = numbers_in(values)

    exec(compile(ast.parse(code), "<docs>", "exec"), {"print": record})
    lines, claims = code.split("\n"), 0
    for number, found in printed.items():
        line = lines[number - 1]
        assert np.isfinite(found).all(), (line, found)
        if claim := CLAIM.search(line):
            claimed = [Decimal(text) for text in claim[2].split(", ")]
            for value, want in zip(found[: len(claimed)], claimed, strict=True):
                unit = 10.0 ** want.as_tuple().exponent if claim[1] else 0
                assert abs(value - float(want)) <= unit, (line, found)
            claims += 1
    assert 0 < claims == len(CLAIM.findall(code)), "no claim, or one on a line that printed nothing"
