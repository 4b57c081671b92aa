"""A chunk of toys, and how its work travels to another process."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Generator, Iterator
from typing import NamedTuple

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


@contextlib.contextmanager
def as_worker(point: MassPoint) -> Iterator[None]:
    """Silent, and with BLAS on one thread: more would fight for cores, and change the last bits."""
    with (
        reporting_progress("", shown=False),
        contextlib.nullcontext() if point.is_compiled else threadpool_limits(1),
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
