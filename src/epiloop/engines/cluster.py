"""Pieces of work on a Dask cluster. A piece's result never depends on where it ran."""

import functools
import itertools
import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.metadata import version
from typing import Any, TypeVar

from epiloop.errors import ComputationError, InputError, collecting, warn

_Shared, _Piece, _Result = TypeVar("_Shared"), TypeVar("_Piece"), TypeVar("_Result")

# An address such as "tcp://host:8786", or a `distributed.Client`.
Scheduler = Any
_CONNECT_SECONDS, _SECONDS_WITHOUT_WORKERS = 3, 20
_client: ContextVar[Any] = ContextVar("client", default=None)


def in_use() -> bool:
    return _client.get() is not None


@contextmanager
def connected(scheduler: Scheduler) -> Iterator[None]:
    """Within this, ensembles go to the scheduler. With None, they go wherever they went before."""
    if scheduler is None:
        yield
        return
    try:
        import distributed
    except ImportError:
        hint = 'Install epiloop with its "cluster" extra, or run: pip install distributed'
        raise InputError(
            "W001", "a scheduler needs Dask distributed, which is not installed", hint=hint
        ) from None
    if not isinstance(scheduler, str | distributed.Client):
        raise InputError("U001", f"scheduler must be an address or a Dask client, not {scheduler!r}")
    client = _connect(scheduler) if isinstance(scheduler, str) else scheduler
    token = _client.set(client)
    try:
        yield
    finally:
        _client.reset(token)
        if client is not scheduler:
            client.close(_CONNECT_SECONDS)


def _connect(address: str) -> Any:
    from distributed import Client

    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # Dask logs a traceback for what is reported below
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        hint = "Start one with `dask scheduler`, and give its address, as in tcp://127.0.0.1:8786."
        raise InputError("W001", f'no Dask scheduler answers at "{address}": {error}', hint=hint) from None
    finally:
        logger.setLevel(level)


def spread(
    work: Callable[[_Shared, _Piece], _Result], shared: _Shared, pieces: Iterable[_Piece]
) -> Iterator[_Result]:
    """`work(shared, piece)` for each piece, in order, with only a few results waiting at any time."""
    if (client := _client.get()) is None:
        yield from (work(shared, piece) for piece in pieces)
        return
    import cloudpickle

    # As a task and not scattered data, the parcel can be sent again when the worker that holds it dies.
    parcel = client.submit(bytes, cloudpickle.dumps((work, shared)))
    sent = (client.submit(_work_on, version("epiloop"), parcel, piece, pure=False) for piece in pieces)
    waiting = deque(itertools.islice(sent, 3 * max(sum(client.nthreads().values()), 1)))
    try:
        while waiting:
            result, cautions = _result(client, waiting.popleft())
            waiting.extend(itertools.islice(sent, 1))
            for caution in cautions:
                warn(caution)
            yield result
    finally:
        for future in waiting:
            future.release()


def _result(client: Any, future: Any) -> Any:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    staffed_at = time.monotonic()
    try:
        while True:
            try:
                return future.result(timeout=1)
            except TimeoutError:
                if client.status != "running":
                    raise ConnectionError from None
                if client.nthreads():
                    staffed_at = time.monotonic()
            if time.monotonic() - staffed_at > _SECONDS_WITHOUT_WORKERS:
                hint = f"Start some with: dask worker {client.scheduler.address}"
                raise ComputationError("W002", "the scheduler has no workers", hint=hint)
    except KilledWorker:
        hint = "The workers may be short of memory; see their logs."
        raise ComputationError(
            "W002", "every worker that took one piece of the job died", hint=hint
        ) from None
    except ModuleNotFoundError as error:
        raise ComputationError("W002", f'a worker lacks the package "{error.name}"') from None
    except (CancelledError, OSError):
        raise ComputationError("W002", "the connection to the scheduler was lost") from None


def _work_on(expected: str, parcel: bytes, piece: Any) -> tuple[Any, list[str]]:
    if (found := version("epiloop")) != expected:
        raise ComputationError("W002", f"a worker has epiloop {found}, and this is {expected}")
    work, shared = _unpacked(parcel)
    with collecting() as cautions:
        return work(shared, piece), cautions


# Pieces of one job share its model, and so its machine code.
_unpacked = functools.lru_cache(maxsize=2)(pickle.loads)
