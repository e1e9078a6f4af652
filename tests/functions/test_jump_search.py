import jax
import jax.numpy as jnp
import numpy as np

from jaxsim._functions.jump_search import UNIFORMS, Line, locate_edge, measure_jump
from jaxsim._functions.moving_jumps import possible_discontinuities
from jaxsim._functions.traced import Traced


def test_the_weighted_jumps_add_up_to_all_those_on_the_line():
    def fn(t):
        steep, kink = 1e3 * t, jnp.where(t > 0.2, t - 0.2, 0)
        twice = jnp.where(t > 0.7, 2.0, 0) + jnp.where(t > 0.7, 1.0, 0)
        return jnp.stack([steep + twice, jnp.floor(1e5 * t) / 1e5, kink])

    function = Traced("fn", fn, jax.ShapeDtypeStruct((), np.float32))
    switches = possible_discontinuities(function, (True,)).switches
    line = Line(function.program, switches, lambda t: [*function.constants, t])

    def total(u):
        edge = locate_edge(line, jnp.array([0, 0.43, 1]), jnp.ones_like, u)
        jump = measure_jump(line, edge, u)
        rise = jnp.where(jump.size > 0, jump.after - jump.before, 0)
        return rise * jump.flips.astype(float) / edge.chance

    u = np.random.default_rng(0).random((10**6, UNIFORMS), np.float32)
    found = np.asarray(jax.jit(jax.vmap(total))(u), float)
    assert (abs(found.mean(0) - [3, 1, 0]) < 5 * found.std(0) / 1e3 + 1e-2).all(), found.mean(0)
