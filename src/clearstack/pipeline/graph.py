"""Running independent tasks through dask, on this computer's threads or on a cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from threading import Event
from typing import Any, TypeVar

from clearstack.model.errors import ComputeError, InputError, StoppedError

T = TypeVar("T")


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """The dask.distributed client for an address. None and a client are passed on as they are."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs dask.distributed. Install it: pip install distributed.") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {scheduler} ({error}). Check the address.") from error
    with client:
        yield client


def worker_count(client: Any) -> int:
    if client is None:
        return 1
    try:
        client.wait_for_workers(1, timeout=30)
    except TimeoutError as error:
        raise InputError("The cluster has no workers. Start them with: dask worker ADDRESS --nthreads 1.") from error
    return max(1, len(client.nthreads()))


def on_workers(question: Callable[..., T], client: Any) -> list[T]:
    """Each worker's answer to `question(dask_worker=...)`."""
    worker_count(client)
    return list(client.run(question).values())


def on_threads(tasks: Iterable[Callable[[], T]], threads: int) -> tuple[T, ...]:
    """The tasks' results, in order. With one thread they run in the caller's, where Ctrl-C reaches them."""
    import dask

    graph = [dask.delayed(task, pure=False, traverse=False)() for task in tasks]
    return dask.compute(*graph, scheduler="threads" if threads > 1 else "synchronous", num_workers=threads)


def results(tasks: Iterable[Callable[[], T]], client: Any, threads: int, cancel: Event) -> Iterator[T]:
    """The tasks' results, in order. Tasks carry their pixels, so only a few are drawn ahead of the consumer."""
    tasks = iter(tasks)
    if client is None:
        while wave := deque(on_threads(islice(tasks, threads), threads)):
            while wave:
                yield wave.popleft()
        return
    ahead = worker_count(client) + 1
    pending: deque[Any] = deque()
    try:
        while True:
            with warnings.catch_warnings():
                # Pixels travel inside the graph on purpose: scattered data would be lost with its worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                pending.extend(client.submit(_call, task, pure=False) for task in islice(tasks, ahead - len(pending)))
            if not pending:
                return
            yield _wait(pending[0], cancel)
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _call(task: Callable[[], T]) -> T:
    return task()


def _wait(future: Any, cancel: Event) -> Any:
    from distributed import KilledWorker

    while not future.done():
        if cancel.wait(0.02):
            raise StoppedError("Stopped before the cluster had a result.")
    try:
        return future.result()
    except KilledWorker as error:
        raise ComputeError("A tile killed every worker that tried it. Give a smaller memory budget.") from error
