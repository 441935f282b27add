"""Numba's machine code in the compile cache.

Numba's own cache would miss a change in a function's callees, run damaged code, and let two processes that save
at once mix up their entries. Here an entry is named by all that it depends on.
"""

import hashlib
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba

from epiloop import progress
from epiloop.compiler.code_store import load_code, save_code
from epiloop.engines.jit.fingerprint import fingerprint, with_callees


class _CompileProgress:
    """The share of the stored functions that is ready, of those that the outermost one needs.

    Numba's lock lets one thread compile at a time.
    """

    def __init__(self) -> None:
        self.stored: set[Callable[..., Any]] = set()
        self._ready: set[Callable[..., Any]] = set()
        self._needed: set[Callable[..., Any]] = set()

    def begin(self, function: Callable[..., Any]) -> None:
        if function not in self._needed or self._needed <= self._ready:
            self._needed = (self.stored.intersection(with_callees(function)) - self._ready) | {function}
            self._ready.discard(function)
            self.report()

    def report(self) -> None:
        progress.report("compiling the solver, once", len(self._needed & self._ready), len(self._needed))

    def finish(self, function: Callable[..., Any]) -> None:
        self._ready.update(with_callees(function))


_compiling = _CompileProgress()


class DiskCache:
    """One function's entries. `compiler` identifies the project's own code that steers Numba."""

    def __init__(self, function: Callable[..., Any], compiler: str) -> None:
        self.function = function
        self.compiler = compiler
        _compiling.stored.add(function)

    def _name(self, key: str) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        identity = (fingerprint(self.function), key, self.compiler, versions)
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()
        return f"{self.function.__name__}-{digest[:32]}.code"

    def load(self, key: str) -> bytes | None:
        code = load_code(self._name(key))
        if code is None:
            _compiling.begin(self.function)
        else:
            _compiling.finish(self.function)
        return code

    def save(self, key: str, code: bytes) -> None:
        save_code(self._name(key), code)
        _compiling.finish(self.function)
        _compiling.report()
