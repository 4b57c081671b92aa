"""A chunk of toys, and how its work travels to another process."""

from __future__ import annotations

import contextlib
import pickle
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle
from threadpoolctl import threadpool_limits

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.progress import reporting_progress
from wimpmass.studies import checkpoint
from wimpmass.studies.chunks import MassPoint


class Chunk(NamedTuple):
    """Consecutive toys of the mass with the index `point`."""

    point: int
    first: int
    toys: int


Finished = Generator[tuple[Chunk, Floats], None, None]


def pack(content: object) -> bytes:
    """Pickled, with any lambdas and functions of a script or notebook."""
    try:
        return bytes(cloudpickle.dumps(content))
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise InputError(
            f"The study cannot be sent to other processes ({error}). Give its functions as tables."
        ) from None


class _BlasLimit:
    """BLAS on one thread for as long as any of our threads asks for it.

    Some builds have one limit for the process, which only the last thread to leave may lift. Others
    have one for each thread. The first kind is set and lifted by a short-lived thread: that leaves
    the second kind alone, and threadpoolctl lets no thread lift what another living one has set.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._of_process = contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            # Each user sets it again, since SciPy may have loaded its own BLAS meanwhile.
            limit = _in_new_thread(lambda: threadpool_limits(1))
            self._of_process.callback(limit.restore_original_limits)
            self._users += 1
        try:
            with threadpool_limits(1):
                yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    _in_new_thread(self._of_process.close)


def _in_new_thread(task: Callable[[], Any]) -> Any:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(task).result()


_blas_limit = _BlasLimit()


@contextlib.contextmanager
def as_worker(point: MassPoint) -> Iterator[None]:
    """Silent, and with BLAS on one thread: more would fight for cores, and change the last bits."""
    with (
        reporting_progress("", shown=False),
        contextlib.nullcontext() if point.is_compiled else _blas_limit.held(),
    ):
        yield


def run_parcel(toy_format: int, parcel: bytes, first: int, toys: int) -> Floats:
    """A worker's task. Its name and arguments stay, so that other versions can be refused."""
    if toy_format != checkpoint.TOY_FORMAT:
        raise InputError(
            f"A worker makes toys of format {checkpoint.TOY_FORMAT}, and this study needs format "
            f"{toy_format}. Install the same version of wimpmass on every worker."
        )
    point: MassPoint = pickle.loads(parcel)
    with as_worker(point):
        return point.run(first, toys)
