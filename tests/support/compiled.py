"""Watching the compiler."""

import contextlib
import platform
import re
import shutil
import subprocess
import uuid

import jax
import pytest

from jaxsim._core.words import has_mulhi
from tests.support.keys import key

# Threefry's rotations, and Philox's products of two words.
_ON_SCALARS = r"\t(rol|ror|mulx|imul +%r\w+,%r(?!\d+d))" if has_mulhi() else r"\t(rol|ror|imul)"
_ON_VECTORS = r"\tv?p(slld|rold|muludq|mulld)"


@contextlib.contextmanager
def compilations():
    """A list that gains an item for each compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def machine_code(folder):
    return subprocess.check_output(["objdump", "-d", *folder.glob("*.o")], text=True)


def generators(call, parameter, folder):
    """The program, and for each kernel that holds a generator's rounds whether they run on vectors."""
    if platform.machine() != "x86_64" or not shutil.which("objdump"):
        pytest.skip("reading the machine code needs objdump and an x86 CPU")
    # A constant that is new at each call keeps the compilation cache, which dumps nothing, out of it.
    fresh = jax.jit(lambda *given: (call(*given), uuid.uuid4().int % 2**31))
    compiled = fresh.lower(key(), parameter).compile({"xla_dump_to": str(folder)})
    found = []
    for kernel in re.split(r"\n(?=[0-9a-f]+ <)", machine_code(folder)):
        scalar, vector = (len(re.findall(p, kernel)) for p in (_ON_SCALARS, _ON_VECTORS))
        if max(scalar, vector) >= 10:
            found.append(vector >= 10)
    return compiled.as_text(), found


def scalar_kernels(text, folder):
    """The result types of the long kernels that use no vector, in a program that `generators` made."""
    found = []
    for kernel in re.split(r"\n(?=[0-9a-f]+ <)", machine_code(folder)):
        on_scalars = len(re.findall(r"\t\w+s[sd] ", kernel))
        if on_scalars > 40 and not re.search(r"\tv?(add|mul)p[sd] ", kernel):
            name = re.escape(re.search("<(.*?)>", kernel)[1])
            found += re.findall(rf"%{name} = (\S+)", text)
    return found


@contextlib.contextmanager
def elsewhere(monkeypatch):
    """Run on this CPU what an accelerator would. The list gains an item for each choice made."""
    choices = []

    def choose(cpu, default):
        choices.append(default)
        return default()

    with monkeypatch.context() as patch, jax.default_matmul_precision("bfloat16"):
        patch.setattr(
            jax.lax, "platform_dependent", choose
        )  # the unusual setting makes jit retrace
        yield choices
