"""The latest results, so that a question that is asked again is not computed again."""

import hashlib
from collections import OrderedDict
from collections.abc import Awaitable, Callable

from epiloop.web.messages import is_event


class RecentResults:
    """A least-recently-used cache of at most `size` bytes. Every task is seeded and reads only its request.

    A request is known by its digest, so no data file is kept.
    """

    def __init__(self, size: int) -> None:
        self._free = size
        self._results: OrderedDict[tuple[str, bytes], bytes] = OrderedDict()

    async def answer(self, task: str, body: bytes, compute: Callable[[], Awaitable[bytes]]) -> bytes:
        key = (task, hashlib.sha256(body).digest())
        if key in self._results:
            self._results.move_to_end(key)
            return self._results[key]
        last = await compute()
        # An error may be a passing one, such as a lack of memory.
        if is_event(last, "result") and key not in self._results:
            self._results[key] = last
            self._free -= len(last)
            while self._free < 0:
                self._free += len(self._results.popitem(last=False)[1])
        return last
