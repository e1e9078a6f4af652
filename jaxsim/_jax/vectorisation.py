"""Which operations a CPU still vectorises in a kernel of `groups.py`.

Relies on: LLVM merging the repeated arithmetic of such a kernel, and then vectorising its loop.
It does neither across a look-up, a branch or a library call, and in JAX 0.12 XLA's `log` becomes a
branch under a `where`. A break shows in `tests/jax/test_kernels.py`.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxsim._jax.walker import equations

_ARITHMETIC = frozenset(
    "add sub mul mulhi div neg abs sign max min sqrt square integer_pow floor ceil round "  # noqa: SIM905
    "eq ne lt le gt ge is_finite and or xor not select_n shift_left shift_right_logical "
    "shift_right_arithmetic convert_element_type bitcast_convert_type reduce_precision iota "
    "broadcast_in_dim reshape stop_gradient pvary jit custom_jvp_call jaxsim_retype".split()
)
_CONTROL = frozenset(["while", "scan", "cond"])


def is_arithmetic(kernel: Callable[[], object], slots: int) -> bool:
    """Whether a kernel over a vector of this many slots does only arithmetic on each.

    It may do anything else to scalars, short of a loop or a branch.
    """
    program = jax.make_jaxpr(kernel)()
    for eqn in equations(program):
        name = eqn.primitive.name
        for result in (v.aval for v in eqn.outvars):
            assert isinstance(result, jax.core.ShapedArray)
            plain = name in _ARITHMETIC or (name == "exp" and result.dtype == np.float32)
            if name in _CONTROL or not (result.size == 1 or (plain and result.size == slots)):
                return False
    return not program.effects
