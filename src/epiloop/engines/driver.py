"""The ensemble driver: every engine's threads, cancellation and progress reports."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from epiloop import progress

_Result = TypeVar("_Result")

# One integer, which compiled code polls. Any value but 0 asks it to return.
CancelFlag = NDArray[np.int64]

_SECONDS_BETWEEN_REPORTS = 0.2
_PROGRESS_PER_RUN = 100


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def batches_of(runs: int, length: float) -> list[range]:
    """The indices of so many runs, in consecutive batches of `length`, rounded up."""
    size = math.ceil(length)
    return [range(begin, min(begin + size, runs)) for begin in range(0, runs, size)]


def drive(
    work: Callable[[range], _Result],
    batches: Sequence[range],
    threads: int,
    cancel: CancelFlag,
    under_way: Callable[[], float] = lambda: 0.0,
) -> list[_Result]:
    """`work(batch)` for each batch of runs, on at most `threads` threads; with 0, on the calling thread.

    Even one worker is a thread of its own, which leaves the caller free to report progress and to notice
    Ctrl-C. Results are awaited in order, so the error raised is that of the first batch that fails, with any
    number of threads. `under_way` counts the runs done within unfinished batches, fractions included.
    """
    if not threads:
        return [work(batch) for batch in batches]
    total = _PROGRESS_PER_RUN * sum(map(len, batches))
    finished: list[int] = []

    def counted(batch: range) -> _Result:
        result = work(batch)
        finished.append(len(batch))
        return result

    def await_all(futures: list[Future[_Result]]) -> None:
        """Or until one fails."""
        while True:
            done, left = wait(futures, _SECONDS_BETWEEN_REPORTS, FIRST_EXCEPTION)
            if not left or any(future.exception() for future in done):
                return
            reached = int(_PROGRESS_PER_RUN * (sum(finished) + under_way()))
            progress.report("simulating", min(max(reached, 0), total), total)

    with ThreadPoolExecutor(min(threads, len(batches))) as pool:
        try:
            futures = [pool.submit(counted, batch) for batch in batches]
            # Waking for each batch would take the core from a worker.
            await_all(futures)
            for future in futures:
                if not future.done():
                    await_all([future])
                future.result()
        except BaseException:
            cancel[0] = 1
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]
