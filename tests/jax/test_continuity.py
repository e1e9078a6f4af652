"""Every function of floats that JAX offers is continuous, or has a switch, or is refused by name."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest

from jaxsim._functions.traced import Traced
from jaxsim._jax.dependence import discontinuities_of

pytestmark = [pytest.mark.unoptimised, pytest.mark.usefixtures("standard_promotion")]

MODULES = {"numpy": jnp, "nn": jax.nn, "special": jax.scipy.special}
# These do something other than compute with their arguments.
NOT_ARITHMETIC = {"load", "save", "savez", "fromfile", "set_printoptions", "printoptions"}
# Their jumps cannot be followed, so a gradient through them is refused or warned of.
UNKNOWN = {"frexp", "spacing", "roots", "polyfit", "poly"}
# Two operands, and the direction in which they move. Only poles lie between the grid's points.
START, DIRECTION = (
    np.array([[0.31, -0.83, 1.27], [0.9, 1.4, 0.6]]),
    np.array([[1, 0.7, -0.4], [0, 0, 0]]),
)


def traced(function):
    """It as a function of a coordinate on a line, for the first number of operands that it takes."""
    for count, pick in (1, slice(None)), (2, slice(None)), (3, slice(None)), (1, 0), (2, 0):

        def along(t, count=count, pick=pick):
            x, y = (START + t * DIRECTION).astype(np.float32)[:, pick]
            leaves = jax.tree.leaves(function(*[x, y, y + 1][:count]))
            return [jnp.real(v).astype(np.float32) for v in leaves]

        try:
            with warnings.catch_warnings(action="ignore"):
                return Traced("fn", along, jax.ShapeDtypeStruct((), np.float32))
        except Exception:
            continue
    return None


def largest_step(function, t):
    """The cell of a grid over which the values change most, among those where they are moderate."""
    leaves = jax.vmap(function.leaves_at)(jnp.asarray(t, np.float32))
    values = np.concatenate([np.reshape(v, (len(t), -1)) for v in leaves], 1)
    steps = np.nan_to_num(abs(np.diff(np.where(abs(values) < 20, values, np.nan), axis=0)))
    i = steps.max(1, initial=0).argmax()
    return t[i : i + 2], steps.max(initial=0)


def jumps(function):
    cell, _ = largest_step(function, np.linspace(-2.513, 2.487, 257))
    return largest_step(function, np.linspace(*cell, 257))[1] > 0.2


@pytest.mark.parametrize("module", MODULES)
def test_no_public_function_jumps_unseen(module):
    unknown, unseen, count = set(), set(), 0
    for name, function in vars(MODULES[module]).items():
        skip = name[0] == "_" or name in NOT_ARITHMETIC or inspect.isclass(function)
        if skip or not callable(function) or not (function := traced(function)):
            continue
        flags = (False,) * len(function.constants) + (True,)
        found = discontinuities_of(function.program, flags, flags)
        count += 1
        if found.unknown or found.unverified:
            unknown.add(name)
        elif not found.moving and jumps(function):
            unseen.add(name)
    assert count > 20 and not unseen and unknown <= UNKNOWN


def test_the_search_for_jumps_sees_one():
    assert jumps(traced(jnp.floor)) and not jumps(traced(jnp.tan))
