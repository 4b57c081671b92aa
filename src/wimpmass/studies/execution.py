"""Running chunks on this machine's cores, on any executor, or on a Dask cluster."""

from __future__ import annotations

import functools
import itertools
import os
import queue
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from typing import Any

from wimpmass._util.arguments import check_integer
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.studies import checkpoint
from wimpmass.studies.chunks import MassPoint
from wimpmass.studies.parcels import Chunk, Finished, as_worker, pack, run_parcel
from wimpmass.studies.plan import StudyPlan
from wimpmass.studies.processes import SharedWork

# Enough to feed a large cluster, without holding every task of a large study at once.
_MOST_PENDING = 2048


def count_workers(workers: int | None, executor: Any = None) -> int:
    """The number asked for, or else that of the cores. It also checks the executor."""
    if executor is not None and workers is not None:
        raise InputError("Give either a number of workers or an executor or scheduler, not both.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"Expected a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    if workers is not None:
        return check_integer("workers", workers, at_least=1, at_most=4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_chunks(
    plan: StudyPlan,
    points: Sequence[MassPoint],
    chunks: Sequence[Chunk],
    workers: int,
    executor: Any,
) -> Finished:
    """Each chunk with its records, as they finish. Those not yet started die with the iterator."""
    with as_worker(points[0]):
        if executor is None and all(point.is_compiled for point in points):
            with futures.ThreadPoolExecutor(workers) as threads:
                yield from _on_threads(threads, points, chunks)
        elif executor is None:
            yield from SharedWork(plan, points, chunks, workers).run()
        elif isinstance(executor, futures.ThreadPoolExecutor):
            yield from _on_threads(executor, points, chunks)
        elif hasattr(executor, "get_executor"):
            yield from _on_dask(executor, [pack(point) for point in points], chunks)
        else:
            parcels = [pack(point) for point in points]
            yield from _as_finished(functools.partial(_send, executor, run_parcel, parcels), chunks)


def _on_threads(
    threads: futures.Executor, points: Sequence[MassPoint], chunks: Iterable[Chunk]
) -> Finished:
    return _as_finished(lambda c: threads.submit(points[c.point].run, c.first, c.toys), chunks)


def _send(executor: Any, task: Callable[..., Floats], parcels: Sequence[Any], chunk: Chunk) -> Any:
    parcel = parcels[chunk.point]
    return executor.submit(task, checkpoint.TOY_FORMAT, parcel, chunk.first, chunk.toys)


def _on_dask(client: Any, parcels: list[bytes], chunks: Iterable[Chunk]) -> Finished:
    def toys(*arguments: Any) -> Floats:
        # A local function travels by value, so it runs even where wimpmass is old or missing.
        try:
            from wimpmass.studies.parcels import run_parcel
        except ImportError:
            raise ImportError("A worker lacks this version of wimpmass") from None
        return run_parcel(*arguments)

    from distributed import KilledWorker

    try:
        # Unlike scattered data, a task's result needs no worker yet and outlives any of them.
        shared = [client.submit(bytes, parcel, pure=False) for parcel in parcels]
        executor = client.get_executor(pure=False)
        yield from _as_finished(functools.partial(_send, executor, toys, shared), chunks)
    except ImportError as error:
        raise InputError(f"{error}. Install the same packages on every worker.") from None
    except Exception as error:
        if client.status == "running" and not isinstance(
            error, futures.CancelledError | KilledWorker
        ):
            raise
        raise futures.BrokenExecutor("The Dask scheduler or its workers went away") from error


def _as_finished(submit: Callable[[Chunk], Any], chunks: Iterable[Chunk]) -> Finished:
    waiting = iter(chunks)
    pending: dict[futures.Future[Floats], Chunk] = {}
    finished: queue.SimpleQueue[futures.Future[Floats]] = queue.SimpleQueue()
    try:
        while True:
            for chunk in itertools.islice(waiting, _MOST_PENDING - len(pending)):
                future = submit(chunk)
                pending[future] = chunk
                future.add_done_callback(finished.put)
            if not pending:
                return
            future = finished.get()
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
