"""The ensemble driver: order, errors, cancellation and progress."""

import threading

import numpy as np
import pytest

from epiloop import progress
from epiloop.engines import driver
from epiloop.engines.driver import batches_of, drive


@pytest.fixture
def cancel():
    return np.zeros(1, np.int64)


@pytest.mark.parametrize("threads", [0, 1, 3])
def test_every_run_is_made_once_and_results_are_in_order(threads, cancel):
    assert drive(list, batches_of(7, 2.5), threads, cancel) == [[0, 1, 2], [3, 4, 5], [6]]
    assert not cancel[0]


def test_the_first_batch_to_fail_is_reported_even_if_a_later_one_fails_sooner(cancel):
    later_failed = threading.Event()

    def work(batch):
        if batch.start == 0:
            later_failed.wait()
        later_failed.set()
        raise ValueError(f"run {batch.start}")

    with pytest.raises(ValueError, match="run 0"):
        drive(work, batches_of(2, 1), 2, cancel)


def test_progress_counts_work_under_way_and_an_interrupt_cancels_the_rest(cancel, monkeypatch):
    monkeypatch.setattr(driver, "_SECONDS_BETWEEN_REPORTS", 0.001)
    started = []
    shares = []

    def work(batch):
        started.append(batch.start)
        while batch.start and not cancel[0]:
            threading.Event().wait(0.001)

    def interrupt(_, done, total):
        shares.append(done / total)
        if len(started) == 2 and shares[-1] > 0.25:
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        drive(work, batches_of(4, 1), 1, cancel, under_way=lambda: 0.5)
    assert shares[-1] == 1.5 / 4
    assert started[:2] == [0, 1] and cancel[0]
