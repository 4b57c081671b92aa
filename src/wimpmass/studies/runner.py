"""`study`: many toys, fitted in chunks."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator
from concurrent import futures
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.toy_batch import FIELDS
from wimpmass.studies.checkpoint import Checkpoint
from wimpmass.studies.chunks import MassPoint
from wimpmass.studies.execution import Chunk, open_executor, progress_bar, run_chunks
from wimpmass.studies.gathering import gather
from wimpmass.studies.plan import StudyPlan, as_plan
from wimpmass.studies.result import StudyResult


def study(
    plan: StudyPlan | Iterable[Experiment],
    *,
    workers: int | None = None,
    executor: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> StudyResult:
    """Fit many toys, and report the precision, bias and coverage of each method at each mass.

    Give a StudyPlan, or the experiments and then its arguments, such as `mass=[20, 50]`.
    The result does not depend on where or in how many pieces the work is done.

    Args:
        workers: the number of threads; by default one for each core.
        executor: a `concurrent.futures` executor or a Dask client to use instead.
        out: a folder for finished chunks and the result. A stopped study resumes from it.
        progress: show a bar on standard error; by default if that is a terminal.
    """
    planned = as_plan(plan, settings)
    points = [MassPoint(planned, mass) for mass in planned.masses]
    description = planned.describe()
    records = np.empty((len(points), len(points[0].fits), planned.toys, len(FIELDS)))
    with (
        open_executor(executor, workers) as pool,
        progress_bar(planned.toys * len(points), progress) as advance,
    ):
        size = _chunk_size(planned.toys, points)
        checkpoint = None if out is None else Checkpoint(out, description, size)
        size = checkpoint.chunk_size if checkpoint else size
        chunks = []
        for index in range(len(points)):
            for first in range(0, planned.toys, size):
                place = records[index, :, first : first + size]
                stored = checkpoint.load(index, first, place.shape) if checkpoint else None
                if stored is None:
                    chunks.append(Chunk(index, first, place.shape[1]))
                else:
                    place[:] = stored
                    advance(place.shape[1])
        with _advice_on_loss(out), contextlib.closing(run_chunks(pool, points, chunks)) as finished:
            for (index, first, _), chunk in finished:
                records[index, :, first : first + size] = chunk
                if checkpoint:
                    checkpoint.save(index, first, chunk)
                advance(chunk.shape[1])
    result = gather(planned, points, records)
    if checkpoint:
        checkpoint.finish(result)
    return result


@contextlib.contextmanager
def _advice_on_loss(out: str | os.PathLike[str] | None) -> Iterator[None]:
    try:
        yield
    except futures.BrokenExecutor as error:
        advice = (
            "Run the study again, with a folder (--out) so that it can resume."
            if out is None
            else f"Run the same study again to resume from {out}."
        )
        raise InputError(f"{str(error).rstrip('.')}. {advice}") from error


def _chunk_size(toys: int, points: list[MassPoint]) -> int:
    """Enough toys to outweigh a task's overhead, and few enough to share out and to lose."""
    if not points[0].is_compiled:
        return int(np.clip(toys // 64, 1, 50))
    events = max(point.source.expected.sum() for point in points)
    return int(np.clip(toys // 32, 100, 10_000).clip(1, max(1, 2e6 // (events + 1))))
