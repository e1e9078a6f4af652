"""Monkey-patching functions of JAX for a block or for the process, with no leak through a jit cache.

A patch is a dispatcher that reads a flag, and calls the replacement or the original. The flag is
part of every cache key of JAX's, and a block sets it for its own thread only.

Relies on: `jax.make_user_context`. A break shows in `tests/random/test_install.py`.
"""

import contextlib
import functools
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import TypeAlias

import jax

Function: TypeAlias = Callable[..., object]


class _Dispatcher:
    """Stands where a function stood, and calls its replacement while the patch is active."""

    def __init__(self, patch: "Patch", name: str, replacement: Function) -> None:
        self.original = getattr(patch.module, name)
        functools.update_wrapper(self, self.original, updated=())
        self._patch = patch
        self._path = f"{patch.module.__name__}:{name}"
        self._replacement = replacement

    def __call__(self, *arguments: object, **options: object) -> object:
        function = self._replacement if self._patch.is_active() else self.original
        return function(*arguments, **options)

    def __reduce__(self) -> tuple[Function, tuple[str]]:
        """Pickles as the public name of the original."""
        return pkgutil.resolve_name, (self._path,)


class Patch:
    """Replacements for functions of one module, which also reach names bound by `from module import`."""

    def __init__(self, module: ModuleType, replacements: Mapping[str, Function]) -> None:
        self.module = module
        dispatchers = [_Dispatcher(self, *item) for item in replacements.items()]
        self._by_id = {id(f): d for d in dispatchers for f in (d, d.original)}
        self._flag = jax.make_user_context(False)
        self._lock = threading.RLock()
        self._open_blocks = 0
        self._everywhere = False
        # For each module: its id and size when it was last scanned, and its names for our functions.
        self._scanned: dict[str, tuple[tuple[int, int], list[str]]] = {}

    def is_active(self) -> bool:
        return self._flag.value or self._everywhere

    @contextlib.contextmanager
    def in_block(self) -> Iterator[None]:
        """Activate the patch in this thread."""
        try:
            self._count_blocks(1)
            with self._flag(True):
                yield
        finally:
            self._count_blocks(-1)

    def set_everywhere(self, active: bool) -> None:
        """Activate or deactivate the patch in every thread. Open blocks stay active."""
        with self._lock:
            changed = active != self._everywhere
            self._count_blocks(1)  # so that the names are bound for as long as the flag is set
            self._everywhere = active
            if hasattr(self._flag, "set_global"):
                self._flag.set_global(active)
            elif changed:  # JAX 0.8 cannot set the flag globally, so drop the cached traces
                jax.clear_caches()
            self._count_blocks(-1)

    def _count_blocks(self, change: int) -> None:
        with self._lock:
            self._open_blocks += change
            self._rebind()

    def _rebind(self) -> None:
        """Bind each name to its dispatcher while any thread needs that, and else to the original."""
        needed = self._everywhere or self._open_blocks > 0
        for namespace, name in self._bindings():
            if dispatcher := self._by_id.get(id(namespace.get(name))):
                namespace[name] = dispatcher if needed else dispatcher.original

    def _bindings(self) -> Iterator[tuple[dict[str, object], str]]:
        """The module globals that hold one of the functions. It skips `jax._*` and `jaxsim.*`.

        Scanning every module takes tens of milliseconds, so one is scanned again only if it has
        gained or lost a name, or is the user's script or the patched module.
        """
        for path, module in sys.modules.copy().items():
            if not issubclass(type(module), ModuleType) or path.startswith(("jax._", "jaxsim.")):
                continue
            namespace = object.__getattribute__(module, "__dict__")  # which loads no lazy module
            state = id(module), len(namespace)
            seen, names = self._scanned.get(path, (None, []))
            if seen != state or path in ("__main__", self.module.__name__):
                names = [k for k, v in namespace.copy().items() if id(v) in self._by_id]
                self._scanned[path] = state, names
            for name in names:
                yield namespace, name
