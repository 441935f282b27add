"""A process that answers one request at a time, and that the server ends to stop the work.

A request on standard input is a line `TASK LENGTH`, then so many bytes: a line of JSON, and any data file.
"""

import contextlib
import functools
import os
import queue
import sys
import threading
import traceback
from collections.abc import Callable
from typing import BinaryIO

from epiloop import files, progress
from epiloop.errors import ComputationError, EpiloopError, collecting
from epiloop.web import assessing, estimating, examples, exploring, reading
from epiloop.web.messages import (
    Answer,
    AssessRequest,
    DataRequest,
    ExampleRequest,
    FitRequest,
    MeasuresRequest,
    PageRequest,
    Scenario,
    SeriesRequest,
    TypedDate,
    TypedNumber,
    event,
    failure,
    parse_request,
)
from epiloop.web.scenarios import LIBRARY

_SECONDS_BETWEEN_EVENTS = 0.1
_STD_INPUT_HANDLE = -10

_TASKS: dict[str, tuple[type[PageRequest], Callable[..., Answer]]] = {
    "describe": (Scenario, exploring.describe),
    "run": (Scenario, exploring.run),
    "stability": (Scenario, exploring.stability),
    "analyze": (Scenario, exploring.analyze),
    "stress": (Scenario, exploring.stress),
    "scenario": (Scenario, exploring.scenario_file),
    "numbers": (Scenario, exploring.numbers),
    "diagram": (Scenario, exploring.diagram),
    "example": (ExampleRequest, examples.example),
    "number": (TypedNumber, reading.number),
    "date": (TypedDate, reading.date),
    "survey": (DataRequest, reading.survey),
    "read": (DataRequest, reading.read),
    "offer": (MeasuresRequest, assessing.offer),
    "assess": (AssessRequest, assessing.assess),
    "forecast": (SeriesRequest, estimating.forecast),
    "rt": (SeriesRequest, estimating.rt),
    "nowcast": (SeriesRequest, estimating.nowcast),
    "fit": (FitRequest, estimating.fit),
}


def answer(task: str, body: bytes, send: Callable[[bytes], None]) -> None:
    def send_progress(task: str, done: int, total: int) -> None:
        send(event("progress", {"task": task, "done": done, "total": total}))

    report = progress.throttled(send_progress, _SECONDS_BETWEEN_EVENTS)
    try:
        kind, work = _TASKS[task]
        text, _, upload = body.partition(b"\n")
        request = parse_request(kind, text)
        sent = request.files(upload) if isinstance(request, DataRequest) else {}
        readable = (
            sent | LIBRARY
        )  # in this order, since what is read from the library is kept for later requests
        with files.confined(readable), progress.listening(report), collecting() as warnings:
            if isinstance(request, AssessRequest) and request.in_parts:
                work = functools.partial(
                    assessing.assess_in_parts, send=lambda part: send(event("part", part))
                )
            last = event("result", work(request) | {"warnings": warnings})
    except EpiloopError as error:
        last = failure(error)
    except MemoryError:
        hint = "Ask for fewer people, groups, days or runs."
        last = failure(ComputationError("X003", "this needs more memory than a request may take", hint=hint))
    except Exception as error:
        traceback.print_exc()
        last = failure(ComputationError("X005", f"the computation failed with {type(error).__name__}"))
    send(last)


def _take_standard_input() -> BinaryIO:
    """A private copy of standard input, whose own place the null device takes.

    On Windows, a library that inspects standard input as it loads, as IPOPT's libgfortran does, would wait behind
    the thread that is reading it.
    """
    private = os.fdopen(os.dup(0), "rb")
    null = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null, 0)
    os.close(null)
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        # Another C runtime takes its descriptor 0 from the process's standard handle, not from ours.
        ctypes.windll.kernel32.SetStdHandle(_STD_INPUT_HANDLE, ctypes.c_void_p(msvcrt.get_osfhandle(0)))
    return private


def _listen(stream: BinaryIO, requests: "queue.Queue[tuple[str, bytes]]") -> None:
    """Input ends when the server does, however it ended. The work must not outlive it."""
    try:
        while header := stream.readline():
            task, length = header.decode().split()
            requests.put((task, stream.read(int(length))))
    finally:
        os._exit(0)


def main(memory: int) -> None:
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):  # a lower limit is in force already
            resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    # Whatever a library prints must not land among the events.
    events = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def send(line: bytes) -> None:
        events.write(line)
        events.flush()

    requests: queue.Queue[tuple[str, bytes]] = queue.Queue()
    threading.Thread(target=_listen, args=(_take_standard_input(), requests), daemon=True).start()
    while True:
        answer(*requests.get(), send)


if __name__ == "__main__":
    main(int(sys.argv[1]))
