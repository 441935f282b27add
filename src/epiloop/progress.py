"""The progress of long work. Library code reports; a shell decides whether to show it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, int, int], None]
_listener: ContextVar[Listener | None] = ContextVar("progress", default=None)
_BRIEF_SECONDS = 0.25


def report(task: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(task, done, total)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def throttled(listener: Listener, every: float, after: float = 0.0) -> Listener:
    """Pass on at most one report in `every` seconds, and none in the first `after` seconds.

    Brief steps within longer work stay silent, or a bar would jump about.
    """
    next_at = time.monotonic() + after
    running: dict[str, tuple[float, float]] = {}

    def listen(task: str, done: int, total: int) -> None:
        nonlocal next_at
        now = time.monotonic()
        began, earlier = running.get(task, (0.0, math.inf))
        if done <= earlier:  # a task that starts over is a new one
            began = now
        running[task] = began, done
        if now >= max(next_at, began + _BRIEF_SECONDS):
            next_at = now + every
            listener(task, done, total)

    return listen
