"""Running chunks on threads, on any executor, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import pickle
import queue
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import cloudpickle

from wimpmass._util.arguments import check_integer
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.studies import checkpoint
from wimpmass.studies.chunks import MassPoint


class Chunk(NamedTuple):
    """Consecutive toys of the mass with the index `point`."""

    point: int
    first: int
    toys: int


Finished = Generator[tuple[Chunk, Floats], None, None]

# Enough to feed a large cluster, without holding every task of a large study at once.
_MOST_PENDING = 2048


@contextlib.contextmanager
def open_executor(executor: Any, workers: int | None) -> Iterator[Any]:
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
    elif hasattr(executor, "submit"):
        yield executor
    else:
        raise InputError(
            f"Expected a concurrent.futures executor or a Dask client, not {executor!r}."
        )


def run_chunks(executor: Any, points: Sequence[MassPoint], chunks: Iterable[Chunk]) -> Finished:
    """Each chunk with its records, as they finish. Those not yet started die with the iterator."""
    if isinstance(executor, futures.ThreadPoolExecutor):
        return _as_finished(lambda c: executor.submit(points[c.point].run, c.first, c.toys), chunks)
    parcels = [_pack(point) for point in points]
    if hasattr(executor, "get_executor"):
        return _on_dask(executor, parcels, chunks)
    return _as_finished(functools.partial(_send, executor, run_parcel, parcels), chunks)


def _pack(point: MassPoint) -> bytes:
    try:
        return bytes(cloudpickle.dumps(point))
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise InputError(
            f"The study cannot be sent to other processes ({error}). "
            "Give its functions as tables, or run it without an executor."
        ) from None


def _send(executor: Any, task: Callable[..., Floats], parcels: Sequence[Any], chunk: Chunk) -> Any:
    parcel = parcels[chunk.point]
    return executor.submit(task, checkpoint.TOY_FORMAT, parcel, chunk.first, chunk.toys)


def run_parcel(toy_format: int, parcel: bytes, first: int, toys: int) -> Floats:
    """A worker's task. Its name and arguments stay, so that other versions can be refused."""
    if toy_format != checkpoint.TOY_FORMAT:
        raise InputError(
            f"A worker makes toys of format {checkpoint.TOY_FORMAT}, and this study needs format "
            f"{toy_format}. Install the same version of wimpmass on every worker."
        )
    point: MassPoint = pickle.loads(parcel)
    return point.run(first, toys)


def _on_dask(client: Any, parcels: list[bytes], chunks: Iterable[Chunk]) -> Finished:
    def toys(*arguments: Any) -> Floats:
        # A local function travels by value, so it runs even where wimpmass is old or missing.
        try:
            from wimpmass.studies.execution import run_parcel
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
