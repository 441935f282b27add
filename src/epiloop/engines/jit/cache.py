"""Machine code on disk. A cache that is damaged, stale or unwritable costs time, and nothing else.

Numba's own would miss a change in a function's callees, run damaged code, and let two processes that save
at once mix up their entries. Here an entry is one file, named by all that it depends on, with a checksum.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from epiloop.engines.jit.fingerprint import fingerprint
from epiloop.errors import InputError
from epiloop.files import atomic

_CHECKSUM = hashlib.sha256().digest_size


def _folder() -> Path:
    if chosen := os.environ.get("EPILOOP_CACHE"):
        return Path(chosen)
    system = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(system or os.path.expanduser("~/.cache")) / "epiloop"  # noqa: PTH111


class DiskCache(NullCache):  # type: ignore[misc]
    """`compiler` identifies the project's own code that steers Numba."""

    def __init__(self, function: Callable[..., Any], compiler: str) -> None:
        self.function = function
        self.compiler = compiler

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, codegen.magic_tuple())
        key = (fingerprint(self.function), str(signature), self.compiler, tools)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        return _folder() / f"{self.function.__name__}-{digest[:32]}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(stored[_CHECKSUM:]).digest() != stored[:_CHECKSUM]:
            return None
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(stored[_CHECKSUM:]))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return  # it holds addresses of this process
        data = dumps(compiled._reduce())
        path = self._path(signature, compiled.codegen)
        with contextlib.suppress(OSError, InputError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with atomic(path) as draft:
                draft.write_bytes(hashlib.sha256(data).digest() + data)
