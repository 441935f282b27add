"""Machine code on disk. A cache that is damaged, stale or unwritable costs time, and nothing else.

Numba's own would miss a change in a function's callees, run damaged code, and let two processes that save
at once mix up their entries. Here an entry is one file, named by all that it depends on, with a checksum.
"""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba

from epiloop.engines.jit.fingerprint import fingerprint
from epiloop.errors import InputError
from epiloop.files import atomic

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _folder() -> Path:
    if chosen := os.environ.get("EPILOOP_CACHE"):
        return Path(chosen)
    system = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(system or os.path.expanduser("~/.cache")) / "epiloop"  # noqa: PTH111


class DiskCache:
    """One function's entries. `compiler` identifies the project's own code that steers Numba."""

    def __init__(self, function: Callable[..., Any], compiler: str) -> None:
        self.function = function
        self.compiler = compiler

    def _path(self, key: str) -> Path:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        identity = (fingerprint(self.function), key, self.compiler, versions)
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()
        return _folder() / f"{self.function.__name__}-{digest[:32]}.code"

    def load(self, key: str) -> bytes | None:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        code = stored[_CHECKSUM_BYTES:]
        return code if hashlib.sha256(code).digest() == stored[:_CHECKSUM_BYTES] else None

    def save(self, key: str, code: bytes) -> None:
        path = self._path(key)
        with contextlib.suppress(OSError, InputError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with atomic(path) as draft:
                draft.write_bytes(hashlib.sha256(code).digest() + code)
