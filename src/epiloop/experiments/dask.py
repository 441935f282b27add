"""Tasks on a Dask cluster. A task's result never depends on where it ran."""

import functools
import itertools
import logging
import pickle
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.metadata import version
from typing import Any, NamedTuple, ParamSpec, TypeVar

from epiloop import progress
from epiloop.errors import ComputationError, InputError, collecting, warn

_Shared = TypeVar("_Shared")
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")

# An address such as "tcp://host:8786", or a `distributed.Client`.
Scheduler = Any
_CONNECT_SECONDS = 3
_SECONDS_WITHOUT_WORKERS = 20
_client: ContextVar[Any] = ContextVar("client", default=None)


def threads() -> int:
    """How many tasks the cluster in use can take at once; 0 when none is in use."""
    if (client := _client.get()) is None:
        return 0
    with _cluster_errors():
        return max(int(sum(client.nthreads().values())), 1)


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
            "U003", "a scheduler needs Dask distributed, which is not installed", hint=hint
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


def on_scheduler(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a public function `connected` to its keyword argument `scheduler`."""

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if kwargs.get("scheduler") is None:
            return function(*args, **kwargs)
        with connected(kwargs["scheduler"]):
            return function(*args, **kwargs)

    return run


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


def distribute(
    work: Callable[[_Shared, _Task], _Result],
    shared: _Shared,
    tasks: Iterable[_Task],
    local_threads: int = 0,
) -> Iterator[_Result]:
    """`work(shared, task)` for each task, in order: on the cluster in use, or on threads, or on this one."""
    if (client := _client.get()) is not None:
        yield from _on_cluster(client, (work, shared), tasks)
    elif local_threads:
        with ThreadPoolExecutor(local_threads) as pool:
            for future in _ahead((pool.submit(work, shared, task) for task in tasks), local_threads + 1):
                yield future.result()
    else:
        for task in tasks:
            with progress.listening(None):
                result = work(shared, task)
            yield result


def _ahead(futures: Iterator[_Task], count: int) -> Iterator[_Task]:
    """Keep only `count` futures under way, so that results do not pile up."""
    waiting = deque(itertools.islice(futures, count))
    while waiting:
        yield waiting.popleft()
        waiting.extend(itertools.islice(futures, 1))


class _Raised(NamedTuple):
    """An exception of the work itself. It travels as a result, so it is never taken for one of Dask's."""

    error: BaseException
    trace: str


def _on_cluster(client: Any, job: object, tasks: Iterable[object]) -> Iterator[Any]:
    for result, messages in _outcomes(client, _packed(job), tasks):
        for message in messages:
            warn(message)
        if isinstance(result, _Raised):
            result.error.add_note(f"Raised on a Dask worker:\n{result.trace}")
            raise result.error
        yield result


def _outcomes(client: Any, job: bytes, tasks: Iterable[object]) -> Iterator[tuple[Any, list[str]]]:
    with _cluster_errors():
        # Submitted and not scattered, the payload can be sent again when the worker that holds it dies.
        payload = client.submit(bytes, job)
        release = version("epiloop")
        # Pickled, a task is opaque to Dask, which would otherwise search it for calls.
        sent = (client.submit(_work_on, release, payload, _packed(each), pure=False) for each in tasks)
        for future in _ahead(sent, 3 * threads()):
            yield _awaited(client, future)


def _packed(value: object) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError) as error:
        hint = "A Python rule must hold no open file, lock or connection."
        raise InputError("W001", f"the job cannot be sent to the workers: {error}", hint=hint) from None


def _awaited(client: Any, future: Any) -> Any:
    workers_seen_at = time.monotonic()
    while time.monotonic() - workers_seen_at < _SECONDS_WITHOUT_WORKERS:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if future.status == "error":
                raise
            if client.status != "running":
                raise ConnectionError from None
            if client.nthreads():
                workers_seen_at = time.monotonic()
    hint = f"Start some with: dask worker {client.scheduler.address}"
    raise ComputationError("W002", "the scheduler has no workers", hint=hint)


@contextmanager
def _cluster_errors() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except KilledWorker:
        hint = "The workers may be short of memory; see their logs."
        raise ComputationError(
            "W002", "every worker that took one piece of the job died", hint=hint
        ) from None
    except ModuleNotFoundError as error:
        raise ComputationError("W002", f'a worker lacks the package "{error.name}"') from None
    except (CancelledError, ClosedClientError, OSError):
        raise ComputationError("W002", "the connection to the scheduler was lost") from None


def _work_on(expected: str, payload: bytes, task: bytes) -> tuple[Any, list[str]]:
    if (found := version("epiloop")) != expected:
        raise ComputationError("W002", f"a worker has epiloop {found}, and this is {expected}")
    work, shared = _unpacked(payload)
    with collecting() as messages:
        arguments = (shared, pickle.loads(task))
        try:
            return work(*arguments), messages
        except (Exception, SystemExit) as error:
            return _Raised(_portable(error), traceback.format_exc()), messages


def _portable(error: BaseException) -> BaseException:
    """The exception; or, if it does not survive pickling, its text in the nearest base class that does."""
    import cloudpickle

    with suppress(Exception):
        pickle.loads(cloudpickle.dumps(error))
        return error
    for kind in type(error).__mro__:
        with suppress(Exception):
            substitute: BaseException = pickle.loads(
                cloudpickle.dumps(kind(f"{type(error).__name__}: {error}"))
            )
            return substitute
    return RuntimeError(type(error).__name__)


# Tasks of one job share its model, and so its machine code.
_unpacked = functools.lru_cache(maxsize=2)(pickle.loads)
