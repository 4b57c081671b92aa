"""Running tasks on threads, on any executor, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import itertools
import os
import queue
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeVar

from wimpmass._util.arguments import check_integer
from wimpmass._util.errors import InputError

Key = TypeVar("Key")

# Enough to feed a large cluster, without holding every task of a large study at once.
_MOST_PENDING = 2048


@contextlib.contextmanager
def open_executor(executor: Any, workers: int | None) -> Iterator[futures.Executor]:
    """The user's executor or Dask client, or else a pool of threads, which is closed afterwards."""
    if executor is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        count = (
            cores
            if workers is None
            else check_integer("workers", workers, at_least=1, at_most=4096)
        )
        with futures.ThreadPoolExecutor(count) as pool:
            yield pool
    elif workers is not None:
        raise InputError("Give either a number of workers or an executor or scheduler, not both.")
    elif hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False)
    elif hasattr(executor, "submit"):
        yield executor
    else:
        raise InputError(
            f"Expected a concurrent.futures executor or a Dask client, not {executor!r}."
        )


def as_finished(
    executor: futures.Executor, tasks: Iterable[tuple[Key, Callable[[], Any]]]
) -> Generator[tuple[Key, Any], None, None]:
    """Each task's key and result, as they finish. Tasks not yet started die with the iterator."""
    waiting = iter(tasks)
    pending: dict[futures.Future[Any], Key] = {}
    finished: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
    try:
        while True:
            for key, task in itertools.islice(waiting, _MOST_PENDING - len(pending)):
                future = executor.submit(task)
                pending[future] = key
                future.add_done_callback(finished.put)
            if not pending:
                return
            future = finished.get()
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def progress_bar(total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar on standard error; by default only if that is a terminal."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda toys: None
        return
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("Toys", total=total)
        yield lambda toys: bar.advance(task, toys)
