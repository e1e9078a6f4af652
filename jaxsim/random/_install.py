"""Routing calls of `jax.random` to our samplers, in any library."""

import contextlib
from collections.abc import Iterator

import jax

from jaxsim._jax.patching import Patch
from jaxsim.random._lenient import SAMPLERS, lenient

# Made at import, since JAX cannot add a flag to its cache keys while another thread is using them.
_patch = Patch(jax.random, {f.__name__: lenient(f) for f in SAMPLERS})


@contextlib.contextmanager
def installed() -> Iterator[None]:
    """Make `jax.random`'s samplers use jaxsim's inside a `with` block, in this thread.

    That reaches libraries such as NumPyro, BlackJAX, Flax and Diffrax. Draws keep their distribution,
    shape and dtype, but not their values, and every argument that JAX accepts is accepted. Blocks
    nest. A jitted function is traced once inside and once outside.

    Returns:
        A context manager, which also serves as a decorator.

    Example:
        >>> import jax
        >>> with random.installed():
        ...     x = jax.random.gamma(random.key(0), 2.0)
        >>> bool(x == random.gamma(random.key(0), 2.0))
        True
    """
    with _patch.in_block():
        yield


def install() -> None:
    """Do what `installed` does for the whole process and every thread, until `uninstall`.

    Use this form if a backward pass draws its noise again after the forward pass has returned.

    Example:
        >>> import jax
        >>> random.install()
        >>> bool(jax.random.normal(random.key(0)) == random.normal(random.key(0)))
        True
        >>> random.uninstall()
    """
    _patch.set_everywhere(True)


def uninstall() -> None:
    """Undo `install`, however often that was called. An open `installed` block stays in force.

    Example:
        >>> import jax
        >>> random.uninstall()
        >>> bool(jax.random.normal(random.key(0)) == random.normal(random.key(0)))
        False
    """
    _patch.set_everywhere(False)
