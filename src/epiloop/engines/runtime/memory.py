"""Memory for large results. Fresh pages can cost more than the runs that fill them, so freed ones are used again."""

import contextlib
import math
import mmap
import weakref
from collections import deque

import numpy as np

from epiloop.model.expressions.tree import Floats

# Below this the C library keeps freed memory itself.
_LEAST_BYTES = 2**24
_MOST_BYTES = 2**30
# A loop still holds its last result while it makes the next, so two take turns.
_spare: deque[mmap.mmap] = deque(maxlen=2)
# glibc keeps up to twice the largest block freed so far, of at most 32 MiB (mallopt(3), M_MMAP_THRESHOLD). Freeing
# such a block, which is never touched, spares an assessment over a third of its page faults.
np.empty(4_000_000)


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    return from_cache_line(np.zeros(math.prod(shape) + 8)).reshape(shape)


def from_cache_line(values: Floats) -> Floats:
    """All but 8 of the values, starting on a cache line."""
    return values[-values.ctypes.data % 64 // 8 :][: len(values) - 8]


def empty(count: int) -> Floats:
    size = 8 * count
    if not (_LEAST_BYTES <= size <= _MOST_BYTES and hasattr(mmap, "MADV_FREE")):
        return np.empty(count)
    pages = None
    with contextlib.suppress(IndexError):
        while pages is None or not size <= len(pages) < 2 * size:
            pages = None
            pages = _spare.pop()
    if pages is None:
        try:
            pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        except OSError:
            raise MemoryError from None
        _advise(pages, "MADV_HUGEPAGE")
    values = np.frombuffer(pages, count=count)
    weakref.finalize(values, _give_back, pages).atexit = False
    return values


def _give_back(pages: mmap.mmap) -> None:
    _advise(pages, "MADV_FREE")  # the system may take them whenever it needs them
    _spare.append(pages)


def _advise(pages: mmap.mmap, advice: str) -> None:
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(getattr(mmap, advice))
