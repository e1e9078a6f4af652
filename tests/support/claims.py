"""Running code from the docs, and checking the values that its comments claim.

A comment on a call of `print` opens with numbers, which are the first numbers printed. They are
exact, or after "about" right within a unit of their last digit. Words may follow a comma or a
colon. Nothing printed may be NaN or infinite.
"""

import ast
import io
import re
import sys
import tokenize
from decimal import Decimal

import jax
import numpy as np

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
CLAIM = re.compile(rf"# (about )?({NUMBER}(?:, {NUMBER})*)(?:[,:] [a-z].*)?")


def code_of(text):
    return "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))


def numbers_in(values):
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(values)]
    return [float(x) for array in arrays if array.dtype.kind in "biuf" for x in array.ravel()]


def claims_in(code):
    """The claim of each call of `print` that has a comment, by the line on which the call opens."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {t.start[0]: t.string for t in tokens if t.type == tokenize.COMMENT}
    claims = {}
    for node in ast.walk(ast.parse(code)):
        is_print = isinstance(node, ast.Call) and ast.unparse(node.func) == "print"
        if is_print and (comment := comments.pop(node.end_lineno, None)):
            claims[node.lineno] = CLAIM.fullmatch(comment)
            assert claims[node.lineno], f"{comment!r} is not a claim that can be checked"
    assert not any(map(CLAIM.fullmatch, comments.values())), "a claim is not on a call of print"
    return claims


def assert_claims(code):
    """Run the code. It must claim something, and all that it claims must hold."""
    claims, checked = claims_in(code), set()

    def check(*values):
        line, found = sys._getframe(1).f_lineno, numbers_in(values)
        assert np.isfinite(found).all() and not re.search(r"\bnan\b", str(values)), values
        if claim := claims.get(line):
            claimed = [Decimal(text) for text in claim[2].split(", ")]
            for value, want in zip(found[: len(claimed)], claimed, strict=True):
                unit = 10.0 ** want.as_tuple().exponent if claim[1] else 0
                assert abs(value - float(want)) <= unit, (claim[0], found)
            checked.add(line)

    exec(code, {"print": check})
    assert checked and checked == set(claims), "no claim, or one that was never reached"
