"""Worker processes. Ending one is the only way to stop any work, compiled or not, at once."""

import asyncio
import contextlib
import os
import signal
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Awaitable, Callable

from epiloop.errors import ComputationError
from epiloop.web.messages import Limits, is_event

Send = Callable[[bytes], Awaitable[None]]

_LONGEST_ANSWER = 64_000_000
# These libraries otherwise reserve memory that they never use, which would count against the limit.
_LOW_MEMORY_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
_SMALLER = "Ask for fewer people, days or runs."


class Pool:
    """The worker that was used last is used next, because it has the model compiled."""

    def __init__(self, size: int, limits: Limits) -> None:
        self._limits = limits
        self._turns = asyncio.Semaphore(size)
        self._idle: list[Process] = []
        self._all: set[Process] = set()
        self._closed = False

    async def add_worker(self) -> None:
        if self._closed:
            raise ComputationError("X005", "the explorer is closing")
        worker = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "epiloop.web.worker", str(self._limits.memory)),
            stdin=PIPE,
            stdout=PIPE,
            env=_LOW_MEMORY_ENVIRONMENT | dict(os.environ),
            limit=_LONGEST_ANSWER,
            start_new_session=True,
        )
        self._all.add(worker)
        self._idle.insert(0, worker)

    async def ask(self, task: str, body: bytes, tell: Send) -> bytes:
        """The last event of the answer. `tell` gets those before it. Cancelling this ends the work."""
        async with self._turns:
            worker = await self._take()
            try:
                last = await _exchange(worker, task, body, tell, self._limits.seconds)
            except BaseException as error:
                self._end(worker)
                if isinstance(error, TimeoutError):
                    message = f"this was stopped at the limit of {self._limits.seconds:g} seconds"
                    raise ComputationError("X003", message, hint=_SMALLER) from None
                raise
            self._idle.append(worker)
            return last

    async def close(self) -> None:
        self._closed = True
        workers = list(self._all)
        for worker in workers:
            self._end(worker)
        for worker in workers:
            await worker.wait()

    async def _take(self) -> Process:
        while True:
            if not self._idle:
                await self.add_worker()
            elif (worker := self._idle.pop()).returncode is None:
                return worker
            else:
                self._all.discard(worker)

    def _end(self, worker: Process) -> None:
        self._all.discard(worker)
        if worker.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                if sys.platform == "win32":
                    worker.kill()
                else:
                    os.killpg(worker.pid, signal.SIGKILL)  # with the process that reads a workbook


async def _exchange(worker: Process, task: str, body: bytes, tell: Send, seconds: float) -> bytes:
    """Each finished part starts the `seconds` again, so that they limit a region and not the number of regions."""
    assert worker.stdin and worker.stdout
    async with asyncio.timeout(seconds) as deadline:
        with contextlib.suppress(ConnectionError):
            worker.stdin.write(f"{task} {len(body)}\n".encode() + body)
            await worker.stdin.drain()
        try:
            while is_event(line := await worker.stdout.readline(), "progress", "part"):
                if is_event(line, "part"):
                    deadline.reschedule(asyncio.get_running_loop().time() + seconds)
                await tell(line)
        except ValueError:
            raise ComputationError("X003", "the answer is too large to send", hint=_SMALLER) from None
    if not line.endswith(b"\n"):
        raise ComputationError("X005", "the computation ended without an answer", hint=_SMALLER)
    return line
